"""XCP-D's and C-PAC's records of motion, and images that do not say which side is left."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.io.images.nifti import read_volume
from cwas_dask.io.storage.location import Location
from tests import support
from tests.cohort.test_cleaning import MASK, ingest, noise, write_run
from tests.support import refused

UNFILTERED = np.r_[0, np.tile([0.1, 0.4], 30)[:59]]  # breathing moves every other frame
FILTERED = np.r_[0, np.full(50, 0.1), np.full(4, 0.25), np.full(5, 0.45)]


def write_xcp_d(folder, subject, tag=""):
    start = folder / f"sub-{subject}/func/sub-{subject}{tag}_task-rest"
    support.write_volume(start.with_name(f"{start.name}_desc-denoised_bold.nii"), np.float32(noise(subject)), MASK)
    motion = {f"framewise_displacement{tag}": UNFILTERED, f"framewise_displacement_filtered{tag}": FILTERED}
    marks = {f"framewise_displacement{tag}": (FILTERED > 0.3).astype(int), f"exact_40{tag}": np.arange(60) % 2}
    pd.DataFrame(motion).to_csv(f"{start}_motion.tsv", sep="\t", index=False)
    pd.DataFrame(marks).to_csv(f"{start}_outliers.tsv", sep="\t", index=False)


@pytest.mark.parametrize("tag", ["", "_hash-0f30aB2f+0ef9c88a"])
@pytest.mark.parametrize(("scrub", "frames"), [(0.3, 55), (0.5, 55), (0.2, 51)])
def test_scrubbing_follows_xcp_d(tmp_path, tag, scrub, frames):
    write_xcp_d(tmp_path / "in", 1, tag)
    assert "--scrub" in ingest(tmp_path / "in")[1]
    cohort, said = ingest(tmp_path / "in", scrub=scrub, overwrite=True)
    assert not said
    assert store_of(cohort).index.frames.item() == frames
    assert_allclose(store_of(cohort).index.mean_fd, UNFILTERED.mean())


def test_two_rules_of_scrubbing_are_never_mixed(tmp_path):
    write_run(tmp_path / "in", 1, noise(1), {"framewise_displacement": UNFILTERED})
    ingest(tmp_path / "in", scrub=0.3)
    for subject in (2, 3):
        write_xcp_d(tmp_path / f"wave{subject}", subject)
    options = {"scrub": 0.3, "progress": False}
    with refused("framewise_displacement alone", "--overwrite"):
        cw.ingest(tmp_path / "wave2", tmp_path / "in.zarr", append=True, **options)
    cw.ingest(tmp_path / "wave2", tmp_path / "new.zarr", **options)
    assert len(cw.ingest(tmp_path / "wave3", tmp_path / "new.zarr", append=True, **options).subjects) == 2


@pytest.mark.parametrize("ending", ["motion.tsv", "desc-FDPower_motion.1D", "framewise-displacement-power.1D"])
def test_c_pacs_displacement_is_powers(tmp_path, ending):
    start = tmp_path / "in/sub-1/func/sub-1_task-rest"
    scan = start.with_name(f"{start.name}_space-MNI_reg-36P_desc-preproc_bold.nii")
    support.write_volume(scan, np.float32(noise()), MASK)
    pd.DataFrame({"MeanFD_Power": [9.0]}).to_csv(f"{start}_desc-summary_motion.tsv", sep="\t", index=False)
    if ending == "motion.tsv":
        table = pd.DataFrame({"Framewise displacement Jenkinson": FILTERED, "Framewise displacement power": UNFILTERED})
        table.to_csv(f"{start}_{ending}", sep="\t", index=False)
    else:
        np.savetxt(f"{start}_{ending}", UNFILTERED)
    cohort, said = ingest(tmp_path / "in", scrub=0.3)
    assert not said
    assert_allclose(store_of(cohort).index.mean_fd, UNFILTERED.mean())
    assert store_of(cohort).index.frames.item() == 31


@pytest.mark.parametrize(
    ("column", "ending", "words"),
    [("FD_Jenkinson", "motion.tsv", "FD_Jenkinson"), ("framewise_displacement", "run-9_motion.tsv", "run-9_motion")],
)
def test_motion_that_cannot_be_read_for_anyone_is_warned_of(tmp_path, column, ending, words):
    write_run(tmp_path / "in", 1, noise(), {column: UNFILTERED}, ending)
    said = ingest(tmp_path / "in")[1]
    assert "mean_fd is unknown" in said
    assert words in said


def save(file, values, qform_code, sform_code):
    image = nib.Nifti1Image(np.float32(values), None)
    image.set_qform(np.diag([-2.0, 2, 2, 1]), qform_code)
    image.set_sform(np.diag([2.0, 2, 2, 1]), sform_code)
    file.parent.mkdir(exist_ok=True)
    nib.save(image, file)


@pytest.mark.parametrize(("codes", "words"), [((0, 0), "both 0"), ((1, 4), "disagree on left and right")])
def test_unknown_left_and_right_are_warned_of(tmp_path, codes, words):
    for subject in range(2):
        save(tmp_path / f"in/s{subject}.nii", np.random.default_rng(subject).random((3, 3, 3, 20)), *codes)
    assert ingest(tmp_path / "in")[1].count(words) == 1
    save(tmp_path / "atlas.nii", np.ones((3, 3, 3)), *codes)
    with pytest.warns(cw.CwasWarning, match=f"atlas.nii.*{words}"):
        read_volume(Location.of(tmp_path / "atlas.nii"))
