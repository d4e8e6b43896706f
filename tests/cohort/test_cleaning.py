import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, ndimage, signal

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.errors import collecting_warnings
from cwas_dask.io.pipelines.confounds import GROUPS, Confounds
from cwas_dask.io.storage.location import Location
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
        table["non_steady_state_outlier00"] = np.eye(90)[0] * (len(tables) % 2)
        values += 20 * table[["trans_x"]].to_numpy(np.float32)
        table.loc[0, ["framewise_displacement", "csf_derivative1"]] = np.nan
        start = tmp_path / f"in/{name}/func/{name}_task-rest"
        support.write_volume(start.with_name(f"{start.name}_space-MNI_desc-preproc_bold.nii.gz"), values, MASK)
        start.with_name(f"{start.name}_space-MNI_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
        table.to_csv(f"{start}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a")
        tables.append(table)
    return np.float64(series), tables


def by_definition(series, confounds, kept, band):
    """Bridge the gaps, detrend, filter, drop the bridges and regress, a column at a time."""
    times = np.flatnonzero(kept)

    def prepared(values):
        if not band:
            return signal.detrend(values[kept])
        bridged = interpolate.make_interp_spline(times, values[kept])(np.arange(times[0], times[-1] + 1))
        sections = signal.butter(5, band, "bandpass", output="sos", fs=0.5)
        return signal.sosfiltfilt(sections, signal.detrend(bridged))[times - times[0]]

    series = np.column_stack([prepared(values) for values in series.T])
    model = np.column_stack([np.ones(len(times)), *(prepared(values) for values in confounds.T)])
    return series - model @ np.linalg.lstsq(model, series)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("band", "scrub"), [(None, None), ((0.01, 0.1), None), ((0.01, 0.1), 0.4), (None, 0.4)])
def test_cleaning_equals_its_definition(cwas, derivatives, tmp_path, band, scrub):
    options = [
        "--confounds",
        "motion,csf*",
        *(["--band-pass", *band] if band else []),
        *(["--scrub", scrub] if scrub else []),
    ]
    done = cwas("ingest", tmp_path / "in", tmp_path / "c.zarr", *options)
    assert done.returncode == 0, done.stderr
    expected = []
    for series, table in zip(*derivatives, strict=True):
        kept = ~(table.framewise_displacement > (scrub or np.inf)) & (table.non_steady_state_outlier00 == 0)
        expected.append(by_definition(series, table.iloc[:, :8].where(kept).bfill().to_numpy(), kept.values, band))
    assert_allclose(cw.connectivity(cw.open_cohort(tmp_path / "c.zarr")), definitions.fisher_z(expected), atol=2e-4)


def write_run(folder, subject, series, table=None, ending="desc-confounds_timeseries.tsv", sidecar=None, header=None):
    """Write a run as fMRIPrep or XCP-D would, and give the path of its sidecar."""
    start = folder / f"sub-{subject}/func/sub-{subject}_task-rest"
    scan = support.write_volume(Path(f"{start}_space-MNI_desc-preproc_bold.nii"), np.float32(series), MASK)
    if header:
        volume = nib.load(scan, mmap=False)
        volume.header["pixdim"][4] = header[0]
        volume.header.set_xyzt_units("mm", header[1])
        nib.save(volume, scan)
    if table is not None:
        pd.DataFrame(table).to_csv(f"{start}_{ending}", sep="\t", index=False, na_rep="n/a")
    if sidecar is not None:
        scan.with_suffix(".json").write_text(sidecar if isinstance(sidecar, str) else json.dumps(sidecar), "utf-8")
    return scan.with_suffix(".json")


def noise(seed=0, frames=60):
    return 1000 + 5 * np.random.default_rng(seed).standard_normal((frames, MASK.sum()))


def ingest(folder, **options):
    """The cohort, and the warnings as one text."""
    with collecting_warnings() as messages, warnings.catch_warnings():
        warnings.simplefilter("ignore", cw.CwasWarning)
        cohort = cw.ingest(folder, folder.with_suffix(".zarr"), workers=1, progress=False, **options)
    return cohort, " ".join(messages)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_values_in_dropped_frames_never_matter(tmp_path, seed):
    rng = np.random.default_rng(seed)
    options = {"scrub": 0.5, "confounds": "csf*,non_steady*"}
    options.pop([None, None, "scrub", "confounds"][seed % 4], None)
    options |= {"band_pass": [(0.01, 0.1), None, (0, 0.1), (0.02, np.inf), (0.01, 0.1)][seed % 5], "tr": 2}
    options |= {"fwhm": 6 if seed % 3 else None, "mask": support.write_volume(tmp_path / "mask.nii", MASK)}
    if seed in (0, 1, 2, 7):
        del options["mask"]
    for subject, (settling, edges) in enumerate([(0, [1, 58]), (1, [59]), (3, [3, 58, 59]), (2, [20, 39])]):
        series, table = noise(subject), pd.DataFrame(rng.standard_normal((60, 2)), columns=["csf", "csf_derivative1"])
        table["framewise_displacement"] = np.where(rng.random(60) < 0.15, 1.2, 0.1)
        table.loc[edges, "framewise_displacement"] = 1.2
        table.loc[0, ["framewise_displacement", "csf_derivative1"]] = np.nan
        table["non_steady_state_outlier00"] = 1.0 * (np.arange(60) < settling)
        dropped = (np.arange(60) < settling) | (table.framewise_displacement > options.get("scrub", np.inf)).values
        series[:, 0] = 1000  # signal in dropped frames alone does not make a node usable
        write_run(tmp_path / "calm", subject, series, table)
        wild = [1e4, -1e30, np.nan, np.inf, 0]
        series[dropped] = rng.choice(wild, series[dropped].shape)
        table.iloc[dropped, :2] = rng.choice(wild, (dropped.sum(), 2))
        write_run(tmp_path / "wild", subject, series, table)
    calm, wild = (ingest(tmp_path / name, **options)[0] for name in ("calm", "wild"))
    assert calm.n_nodes == wild.n_nodes == MASK.sum() - 1
    for subject in calm.subjects:
        assert_array_equal(wild.series(subject), calm.series(subject))


def write_table(folder, names, masks=None, name="sub-1_desc-confounds_timeseries.tsv"):
    values = np.random.default_rng(0).random((5, len(names)))
    pd.DataFrame(values, columns=names).to_csv(folder / name, sep="\t", index=False)
    if masks is not None:
        (folder / name).with_suffix(".json").write_text(masks_json(names, masks))
    return Confounds.read(Location.of(folder / name), 5)


def masks_json(names, masks):
    entries = {name: {"Mask": mask, "Retained": True} for name, mask in zip(names, masks, strict=False)}
    return json.dumps(entries | {"dropped_0": {"Mask": "combined", "Retained": False}}, sort_keys=True)


def components(count, start=0, prefix="a_comp_cor_"):
    return [f"{prefix}{number:02d}" for number in range(start, start + count)]


@pytest.mark.parametrize(
    ("names", "masks", "ending", "expected", "doubt"),
    [
        (components(6, 0, "aCompCor"), None, "bold_confounds", components(5, 0, "aCompCor"), ""),
        (components(6), None, "desc-confounds_regressors", components(5), "no JSON"),
        (components(9), ["combined"] * 6 + ["CSF"] * 3, "desc-confounds_regressors", components(5), ""),
        (components(110), ["CSF"] * 8 + ["WM"] * 90 + ["combined"] * 12, "timeseries", components(5, 98), ""),
        (components(9), ["CSF"] * 6 + ["combined"] * 3, "timeseries", components(3, 6), "fewer than five"),
        (components(9) + components(3, 0, "c_comp_cor_"), None, "timeseries", components(5), ""),
    ],
)
def test_acompcor_is_of_the_combined_mask_in_every_version(tmp_path, names, masks, ending, expected, doubt):
    table = write_table(tmp_path, names, masks, f"sub-1_{ending}.tsv")
    assert table.names(["acompcor"]) == expected
    assert [doubt in warning for warning in table.doubts(["acompcor"], high_passed=False)] == ([True] if doubt else [])


def test_acompcor_is_not_guessed(tmp_path):
    with refused("timeseries.json", "missing"):
        write_table(tmp_path, components(20)).names(["acompcor"])
    with refused("timeseries.json", "'combined'"):
        write_table(tmp_path, components(6), ["CSF"] * 6).names(["acompcor"])
    (tmp_path / "sub-1_desc-confounds_timeseries.json").write_text("{")
    with refused("timeseries.json", "not valid JSON"):
        write_table(tmp_path, components(6)).names(["acompcor"])


@pytest.mark.parametrize(
    ("asked", "high_passed", "doubt"),
    [
        ("acompcor", False, "Add high_pass"),
        ("acompcor", True, ""),
        ("acompcor,high_pass", False, ""),
        ("high_pass", True, "both remove"),
        ("a_comp_cor_0*", True, "combined mask: csf"),
        ("all", False, "advises against"),
    ],
)
def test_a_choice_against_fmripreps_advice_is_doubted(tmp_path, asked, high_passed, doubt):
    table = write_table(tmp_path, [*components(7), "cosine00", "framewise_displacement"], ["CSF"] + ["combined"] * 6)
    assert [doubt in warning for warning in table.doubts(asked.split(","), high_passed)] == ([True] if doubt else [])


def test_an_unmarked_acompcor_store_is_doubted_and_never_mixed(tmp_path):
    table = pd.DataFrame(np.random.default_rng(9).standard_normal((60, 10)), columns=components(10))

    def add(subject, masks):
        folder = write_run(tmp_path / "in", subject, noise(subject), table).parent
        (folder / f"sub-{subject}_task-rest_desc-confounds_timeseries.json").write_text(masks_json(table, masks))
        return ingest(tmp_path / "in", confounds="acompcor", append=subject > 1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(cw.ingest.__globals__, "revision", lambda *_: {})
        add(1, ["combined"] * 10)
    cohort, said = add(2, ["combined"] * 10)
    assert len(cohort.subjects) == 2
    assert "needs ingesting again" in said
    with refused("CSF alone", "--overwrite"):
        add(3, ["CSF"] * 5 + ["combined"] * 5)
    cohort, said = ingest(tmp_path / "in", confounds="acompcor", overwrite=True)
    assert not said
    assert_allclose(table.values[:, 5:].T @ cohort.series("sub-3").values, 0, atol=1e-4)


def test_fmripreps_first_names_are_read(tmp_path):
    values = np.column_stack([np.random.default_rng(1).random((60, 10)), np.eye(60)[0]])
    old = ["X", "Y", "Z", "RotX", "RotY", "RotZ", "WhiteMatter", "CSF", "Cosine00", "FramewiseDisplacement"]
    new = [*GROUPS["motion"], "white_matter", "csf", "cosine00", "framewise_displacement", "non_steady_state_outlier00"]
    old.append("NonSteadyStateOutlier00")
    write_run(tmp_path / "old", 1, noise(), pd.DataFrame(values, columns=old), "bold_confounds.tsv")
    write_run(tmp_path / "new", 1, noise(), pd.DataFrame(values, columns=new))
    options = {"confounds": "motion,wm_csf,high_pass", "scrub": 0.9}
    found, expected = (ingest(tmp_path / name, **options)[0].series("sub-1") for name in ("old", "new"))
    assert len(found) == (values[1:, 9] <= 0.9).sum()
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("csf\tcsf\n1\t2\n3\t4\n5\t6\n", "several columns"),
        ("csf\tframewise_displacement\n1\tn/a\n3\tn/a\n5\t0.1\n", "missing at frame 2"),
        ("/annex/objects/MD5E-s9--aa.tsv\n", "datalad get"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, words):
    (tmp_path / "table.tsv").write_text(text)
    with refused("table.tsv", words):
        Confounds.read(Location.of(tmp_path / "table.tsv"), 3).steady_frames(0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "datalad get"),
        ("/annex/objects/MD5E-s9--aa.json\n", "datalad get"),
        ("version https://git-lfs.github.com/spec/v1\n", "Fetch it"),
        ("", "empty"),
        ('{"RepetitionTime": 2,', "not valid JSON"),
        ("[2]", "not a JSON object"),
        ('{"VolumeTiming": [0, 2]}', "no fixed TR"),
        *[(f'{{"RepetitionTime": {value}}}', "in seconds") for value in (0, -2, 2000, "NaN", "null", "true", '"2 s"')],
    ],
)
def test_a_sidecar_that_cannot_be_read_stops_a_filter(tmp_path, text, words):
    sidecar = write_run(tmp_path / "in", 1, noise(), sidecar=text, header=(2, "sec"))
    if text is None:
        sidecar.symlink_to("absent")
    with refused(sidecar.name, words):
        ingest(tmp_path / "in", band_pass=(0.01, 0.1))
    if text is None:
        assert not ingest(tmp_path / "in", band_pass=(0.01, 0.1), tr=2)[1]
        assert not ingest(tmp_path / "in", overwrite=True)[1]


def test_the_nearest_sidecar_gives_the_tr(tmp_path):
    folder = tmp_path / "in"
    write_run(folder, 1, noise(1), sidecar='\ufeff{"RepetitionTime": 2}', header=(1, "sec"))
    write_run(folder, 2, noise(2), sidecar={"SkullStripped": False}, header=(1, "sec"))
    write_run(folder, 3, noise(3), header=(2000, "msec"))
    for name, tr in {"task-rest": 3, "sub-2/sub-2_task-rest": 2, "sub-3/sub-3": 2, "sub-2/sub-2_task-b": 4}.items():
        (folder / f"{name}_bold.json").write_text(json.dumps({"RepetitionTime": tr}))
    cohort, said = ingest(folder, band_pass=(0.01, 0.1))
    expected = [by_definition(noise(seed), np.empty((60, 0)), np.ones(60, bool), (0.01, 0.1)) for seed in (1, 2, 3)]
    assert not said
    assert_allclose(cw.connectivity(cohort), definitions.fisher_z(expected), atol=2e-4)


@pytest.mark.parametrize(
    ("sidecars", "header", "options", "words"),
    [
        ([2, 0.8], None, {"band_pass": None}, "differ: 2 s in 1 run"),
        ([2, 0.8], None, {}, "0.8 s in 1 run"),
        ([2, 2], None, {"tr": 3}, "files record 2 s in 2 runs"),
        ([2, 2], (2.5, "sec"), {}, "header's is 2.5 s"),
        ([None, None], (1, "sec"), {}, "only the header"),
    ],
)
def test_a_doubtful_tr_is_warned_of(tmp_path, sidecars, header, options, words):
    for subject, tr in enumerate(sidecars):
        write_run(tmp_path / "in", subject, noise(subject), sidecar=tr and {"RepetitionTime": tr}, header=header)
    assert words in ingest(tmp_path / "in", **{"band_pass": (0.01, 0.1)} | options)[1]


MOVED = {"framewise_displacement": np.r_[0, np.full(55, 0.1), np.full(4, 0.9)]}


def test_censored_series_keep_mean_fd(tmp_path):
    endings = ["motion.tsv", "desc-filtered_motion.tsv", "space-MNI_desc-framewisedisplacement_motion.tsv"]
    for subject, ending in enumerate(endings):
        write_run(tmp_path / "in", subject, noise(subject, 56), MOVED, ending)
    folder = write_run(tmp_path / "in", 3, noise(3)).parent
    np.savetxt(folder / "sub-3_task-rest_space-MNI_desc-framewisedisplacement_bold.tsv", *MOVED.values())
    options = {"filters": {"desc": "preproc"}, "overwrite": True}
    cohort, said = ingest(tmp_path / "in", **options)
    assert not said
    assert_allclose(store_of(cohort).index.mean_fd, 9.1 / 60)
    assert "mistimes" in ingest(tmp_path / "in", band_pass=(0, 0.1), tr=2, **options)[1]


def test_matrices_keep_mean_fd(tmp_path):
    (tmp_path / "in").mkdir()
    np.savetxt(tmp_path / "in/sub-1_task-rest_seg-A_relmat.tsv", np.corrcoef(noise()[:, :4].T), delimiter="\t")
    pd.DataFrame(MOVED).to_csv(tmp_path / "in/sub-1_task-rest_motion.tsv", index=False)
    assert_allclose(store_of(ingest(tmp_path / "in")[0]).index.mean_fd, 9.1 / 60)


def test_interpolated_frames_are_warned_of(tmp_path):
    write_run(tmp_path / "in", 1, noise(), MOVED, "motion.tsv")
    write_run(tmp_path / "in", 1, noise(), (pd.DataFrame(MOVED) > 0.3).astype(int), "outliers.tsv")
    assert "--scrub" in ingest(tmp_path / "in")[1]
    assert not ingest(tmp_path / "in", scrub=0.3, overwrite=True)[1]


def test_losing_mean_fd_is_warned_of(tmp_path):
    write_run(tmp_path / "in", 1, noise(1), MOVED)
    write_run(tmp_path / "in", 2, noise(2, 70), MOVED)
    write_run(tmp_path / "in", 3, noise(3))
    (write_run(tmp_path / "in", 4, noise(4)).parent / "sub-4_task-rest_motion.tsv").symlink_to("absent")
    cohort, said = ingest(tmp_path / "in")
    assert_allclose(store_of(cohort).index.mean_fd, [9.1 / 60, np.nan, np.nan, np.nan])
    assert all(words in said for words in ("(sub-2, sub-3, sub-4)", "60 rows for 70", "no table", "datalad get"))


def test_mean_fd_is_a_covariate(derivatives, tmp_path, study):
    cohort, table = cw.ingest(tmp_path / "in", tmp_path / "c.zarr"), support.phenotypes(8)
    with_motion = table.assign(motion=[confounds.framewise_displacement.mean() for confounds in derivatives[1]])
    found, expected = (
        cw.skpcr(cohort, cw.Design(with_motion, test="score", covariates=name), permutations=9).score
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


@pytest.mark.slow
def test_real_fmriprep_confounds():
    file = support.shared("data/tables/test-v21_desc-confounds_timeseries.tsv")
    table = pd.read_csv(file, sep="\t")
    confounds = Confounds.read(Location.of(file), len(table))
    assert_allclose(confounds.matrix(["motion24", "wm_csf"]), table[GROUPS["motion24"] + GROUPS["wm_csf"]].bfill())
    assert confounds.names(["acompcor", "high_pass"]) == [*components(5), "cosine00"]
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


@pytest.mark.slow
def test_surface_smoothing_reaches_its_width_on_a_real_mesh(tmp_path):
    mesh = support.shared("data/formats/S1200.L.midthickness_MSMAll.32k_fs_LR.surf.gii")
    support.write_surface(tmp_path / "in/a.L.func.gii", np.random.default_rng(0).standard_normal((30, 32492)))
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=mesh, fwhm=8)
    assert store_of(cohort).index.fwhm.item() == pytest.approx(8, rel=0.15)
