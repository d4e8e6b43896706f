import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import image, signal
from numpy.testing import assert_allclose
from scipy import ndimage

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.io.confounds import GROUPS, Confounds
from cwas_dask.io.location import Location
from tests import definitions, support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
MASK = support.blob_mask((4, 4, 3))


@pytest.fixture
def derivatives(tmp_path):
    rng = np.random.default_rng(0)
    series, tables = 1000 + 5 * support.noise(8, MASK.sum(), 90), []
    for name, values in zip(support.ids(8), series, strict=True):
        table = pd.DataFrame(rng.standard_normal((90, 8)), columns=[*GROUPS["motion"], "csf", "csf_derivative1"])
        table["framewise_displacement"] = rng.exponential(0.2, 90)
        values += 20 * table[["trans_x"]].to_numpy(np.float32)
        table.loc[0, ["framewise_displacement", "csf_derivative1"]] = np.nan
        start = tmp_path / f"in/{name}/func/{name}_task-rest"
        support.write_volume(start.with_name(f"{start.name}_space-MNI_desc-preproc_bold.nii.gz"), values, MASK)
        start.with_name(f"{start.name}_space-MNI_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
        table.to_csv(f"{start}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a")
        tables.append(table)
    return np.float64(series), tables


@pytest.mark.parametrize(("band", "scrub"), [(None, None), ((0.01, 0.1), None), ((0.01, 0.1), 0.5), (None, 0.5)])
def test_cleaning_equals_nilearns_on_the_series_themselves(cwas, derivatives, tmp_path, band, scrub):
    options = [
        "--confounds",
        "motion,csf*",
        *(["--band-pass", *band] if band else []),
        *(["--scrub", scrub] if scrub else []),
    ]
    done = cwas("ingest", tmp_path / "in", tmp_path / "c.zarr", *options)
    assert done.returncode == 0, done.stderr
    expected = [
        signal.clean(
            series,
            confounds=table.iloc[:, :8].bfill().to_numpy(),
            sample_mask=np.flatnonzero(~(table.framewise_displacement > scrub)) if scrub else None,
            high_pass=band and band[0],
            low_pass=band and band[1],
            t_r=2,
            standardize=None,
            extrapolate=False,
        )
        for series, table in zip(*derivatives, strict=True)
    ]
    assert_allclose(cw.connectivity(cw.open_cohort(tmp_path / "c.zarr")), definitions.fisher_z(expected), atol=2e-4)


def test_mean_fd_is_a_covariate(derivatives, tmp_path, study):
    cohort, table = cw.ingest(tmp_path / "in", tmp_path / "c.zarr"), support.phenotypes(8)
    own = table.assign(motion=[each.framewise_displacement.mean() for each in derivatives[1]])
    found, expected = (
        cw.skpcr(cohort, cw.Design(own, test="score", covariates=name), permutations=9).score
        for name in ("mean_fd", "motion")
    )
    assert_allclose(found, expected, atol=1e-6)
    with refused("no column 'mean_fd'", "confounds"):
        cw.skpcr(study.cohort, cw.Design(study.table, test="score", covariates="mean_fd"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"confounds": "white_mater"}, ["8 problems", "no confound 'white_mater'"]),
        ({"scrub": 0.001}, ["frames are left"]),
        ({"band_pass": (0.01, 0.3)}, ["0.25 Hz"]),
        ({"band_pass": (0.1, 0.01)}, ["a low and a high"]),
        ({"fwhm": -1}, ["above zero"]),
    ],
)
@pytest.mark.usefixtures("derivatives")
def test_cleaning_that_cannot_work_is_refused_first(tmp_path, options, words):
    with refused(*words):
        cw.ingest(tmp_path / "in", tmp_path / "c.zarr", **options)
    assert not (tmp_path / "c.zarr").exists()


def test_cleaning_needs_its_files(study, tmp_path):
    with refused("no table of confounds"):
        cw.ingest(study.folder / "scans.csv", tmp_path / "c.zarr", confounds="motion")
    with refused("--tr"):
        cw.ingest(
            support.write_volumes(tmp_path, support.noise(2, MASK.sum(), 50), MASK)[0],
            tmp_path / "c.zarr",
            band_pass=(0.01, 0.1),
        )


def test_real_fmriprep_confounds():
    file = support.shared("data/tables/test-v21_desc-confounds_timeseries.tsv")
    table = pd.read_csv(file, sep="\t")
    confounds = Confounds.read(Location.of(file), len(table))
    assert_allclose(confounds.matrix(["motion24", "wm_csf"]), table[GROUPS["motion24"] + GROUPS["wm_csf"]].bfill())
    assert_allclose(confounds.displacements.mean(), table.framewise_displacement.mean())


def test_volume_smoothing_equals_nilearns_away_from_the_edge(tmp_path):
    mask = np.pad(support.blob_mask(), 4)
    cohort = support.volume_cohort(tmp_path, support.noise(1, mask.sum()), mask, fwhm=7)
    expected = image.smooth_img(nib.load(tmp_path / "sub-000.nii.gz"), 7).get_fdata()[mask].T
    assert_allclose(cw.connectivity(cohort), definitions.fisher_z([expected]), atol=1e-4)


@pytest.mark.parametrize("fwhm", [8, 16])
def test_smoothness_is_recovered(cwas, tmp_path, fwhm):
    sigma = fwhm / 4 / np.sqrt(8 * np.log(2))
    fields = np.random.default_rng(0).standard_normal((40, 16, 16, 16), np.float32)
    series = ndimage.gaussian_filter(fields, (0, sigma, sigma, sigma), mode="wrap").reshape(1, 40, -1)
    cohort = support.volume_cohort(tmp_path, series, np.ones((16, 16, 16), bool))
    assert store_of(cohort).index.fwhm.item() == pytest.approx(fwhm, rel=0.05)
    assert "mm FWHM" in cwas("info", tmp_path / "cohort.zarr").stdout


def test_surface_smoothing_reaches_its_width_on_a_real_mesh(tmp_path):
    mesh = support.shared("data/formats/S1200.L.midthickness_MSMAll.32k_fs_LR.surf.gii")
    support.write_surface(tmp_path / "in/a.L.func.gii", np.random.default_rng(0).standard_normal((30, 32492)))
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=mesh, fwhm=8)
    assert store_of(cohort).index.fwhm.item() == pytest.approx(8, rel=0.15)
