"""Quality control, against float64 definitions."""

import html
import itertools
import re

import distributed
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import cwas_dask as cw
from cwas_dask.cohort import measures
from cwas_dask.cohort.cohort import store_of
from cwas_dask.design.design import FROM_SCANS
from cwas_dask.space.space import Mesh, surface_space, volume_space
from tests import support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


def edges(series):
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.array([np.corrcoef(scan.T.astype(np.float64))[np.triu_indices(scan.shape[1], 1)] for scan in series])
    return np.arctanh(r)


def assert_noise_and_likeness(table, z):
    for subject, subject_z in enumerate(z):
        others, have = np.nanmean(np.delete(z, subject, axis=0), axis=0), np.isfinite(subject_z)
        assert table.noise[subject] == pytest.approx(np.sqrt(np.nanmean((subject_z - others) ** 2)), abs=2e-5)
        assert table.likeness[subject] == pytest.approx(stats.pearsonr(subject_z[have], others[have])[0], abs=2e-5)


def array_cohort(folder, series, names=None, **options):
    for subject, values in enumerate(series):
        np.save(folder / f"{subject}.npy", values)
    rows = [(name, f"{subject}.npy") for subject, name in enumerate(names or support.ids(len(series)))]
    return cw.ingest(support.write_list(folder, rows), folder / "c.zarr", regions="columns", progress=False, **options)


def text_of(folder):
    return html.unescape(re.sub("<[^>]*>", " ", (folder / "qc.html").read_text("utf-8")))


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    """40 subjects at three sites. Motion joins the first regions, and is greater in patients."""
    table, series = support.phenotypes(40), support.noise(40, 14, 90).astype(np.float64)
    table["fd"] = (0.1 + 0.1 * (table.group == "patient") + np.random.default_rng(3).uniform(0, 0.1, 40)).round(4)
    series[:, :, :5] += 5 * table.fd.to_numpy()[:, None, None] * support.noise(40, 1, 90, seed=1)
    series[3, :, 6:9] = series[20, :, 7] = series[:, :, 13] = 0
    series[9] = np.random.default_rng(4).standard_normal(series[9].shape) * series[9].any(axis=0)
    series = [scan[: 60 if site == "a" else 90] for scan, site in zip(series, table.site, strict=True)]
    series[30] = series[30][:25]
    table.loc[5, "fd"] = np.nan
    cohort = array_cohort(tmp_path_factory.mktemp("gappy"), series, min_coverage=0.9)
    return cohort, table, series, edges([scan[:, :13] for scan in series])


def test_each_subject_s_measures_and_outliers(gappy):
    cohort, table, series, z = gappy
    found = cw.qc(cohort, cw.Design(table, covariates="1"), motion="fd")
    assert list(found)[:7] == ["participant_id", *FROM_SCANS]
    assert found.frames.tolist() == list(map(len, series))
    np.testing.assert_allclose(found.mean_fd, table.fd)
    np.testing.assert_allclose(found.coverage, [scan.any(axis=0).sum() / 13 for scan in series])
    assert_noise_and_likeness(found, z)
    marked = {name: np.flatnonzero(found.outlier_in.str.contains(name)).tolist() for name in FROM_SCANS}
    assert (marked["frames"], marked["coverage"], marked["mean_fd"]) == ([30], [3, 20], [])
    assert (marked["temporal_dof"], marked["noise"]) == ([30], [9])
    below = found.groupby("site").likeness.transform("median") - found.likeness
    far = below > 3.5 * stats.median_abs_deviation(below, center=lambda *_, **__: 0, scale="normal")
    assert 9 in marked["likeness"] == np.flatnonzero(far).tolist()
    assert np.flatnonzero(found.outlier).tolist() == sorted(set().union(*marked.values()))


def test_temporal_dof_is_bartlett_s_sum_over_lags(gappy):
    cohort, _, series, _ = gappy
    for found, values in zip(cw.qc(cohort).temporal_dof, series, strict=True):
        x = stats.zscore(values[:, values.any(axis=0)])
        lags = np.array([np.mean(x * np.roll(x, lag, axis=0)) for lag in range(len(x))])
        expected = len(x) * (1 + np.mean(np.corrcoef(x.T) ** 2)) / (lags**2).sum() - 1
        assert found == pytest.approx(min(expected, len(x) - 1), rel=1e-4)


@pytest.mark.parametrize("shared", [0, 0.6])
def test_temporal_dof_follows_filtering_and_autocorrelation(tmp_path, shared):
    rng = np.random.default_rng(0)
    white = rng.standard_normal((3, 300, 200)) + shared * rng.standard_normal((3, 300, 1))
    band = np.fft.irfft(np.fft.rfft(white[1], axis=0) * np.isin(np.arange(151), range(6, 61))[:, None], axis=0)
    cohort = array_cohort(tmp_path, [white[0], band, signal.lfilter([1], [1, -0.5], white[2], axis=0)])
    assert store_of(cohort).ranks[1] <= 110
    np.testing.assert_allclose(cw.qc(cohort).temporal_dof, [299, 110, 300 * 0.75 / 1.25], rtol=0.05)


def test_qc_fc_sites_and_phenotypes(gappy):
    cohort, table, _, z = gappy
    places = pd.DataFrame(np.random.default_rng(0).normal(0, 30, (14, 3)), columns=list("xyz"))
    places["region"] = store_of(cohort).full_space.coords["region"]
    design = cw.Design(table, test="group", covariates="age")
    found = cw.qc(cohort, design, motion="fd", coordinates=places[::-1]).attrs
    have = np.isfinite(z) & table.fd.notna().to_numpy()[:, None]
    r, p = np.array([tuple(stats.pearsonr(edge[ok], table.fd[ok])) for edge, ok in zip(z.T, have.T, strict=True)]).T
    distances = [np.linalg.norm(a - b) for a, b in itertools.combinations(places[list("xyz")].to_numpy()[:13], 2)]
    t = stats.t.ppf(0.75, 37)
    assert found["qc_fc"] == pytest.approx(
        {
            "subjects": 39,
            "edges": 78,
            "median": np.median(r),
            "median_absolute": np.median(np.abs(r)),
            "median_absolute_by_chance": t / np.sqrt(t**2 + 37),
            "share_significant": np.mean(p <= 0.05),
            "distance_dependence": stats.spearmanr(r, distances)[0],
        },
        abs=1e-4,
    )
    tests = [stats.f_oneway(*(edge[(table.site == site) & np.isfinite(edge)] for site in "abc")) for edge in z.T]
    shares = [2 * f / (2 * f + count - 3) for (f, _), count in zip(tests, np.isfinite(z).sum(axis=0), strict=True)]
    assert found["sites"]["edges"]["mean_share"] == pytest.approx(np.mean(shares), abs=1e-5)
    assert found["sites"]["edges"]["share_significant"] == np.mean([test.pvalue <= 0.05 for test in tests])
    assert {"frames", "temporal_dof"} <= {
        record["measure"] for record in found["sites"]["measures"] if record["marked"]
    }
    by_measure = {record["measure"]: record for record in found["phenotypes"]}
    known = table.dropna()
    assert by_measure["mean_fd"]["r_alone"] == pytest.approx(stats.spearmanr(known.fd, known.group == "patient")[0])
    assert (by_measure["mean_fd"]["marked"], by_measure["frames"]["marked"]) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["volume", "surface"])
def test_many_nodes_are_sampled_and_a_large_cohort_is_read_twice(tmp_path, monkeypatch, kind):
    space = volume_space(np.ones((15, 15, 15), bool), support.AFFINE)
    space = space if kind == "volume" else surface_space({"L": Mesh(*support.sheet(58))})
    series, table = support.noise(20, len(space), 20), support.phenotypes(20).assign(mean_fd=np.arange(20) / 50)
    cohort = support.cohort_in_memory(tmp_path / "c.zarr", space, 20, lambda subject: series[subject].copy())
    monkeypatch.setattr(measures, "_MOST_STRETCHES", 2)
    monkeypatch.setattr(measures, "_MOST_HELD", 0)
    nodes = measures.sample_nodes(store_of(cohort))
    assert (len(set(nodes)), set(nodes // 1024)) == (256, {0, 3})
    found = cw.qc(cohort, cw.Design(table, test="score"))
    assert_noise_and_likeness(found, edges(series[:, :, nodes]))
    assert abs(found.attrs["qc_fc"]["distance_dependence"]) < 0.1


def test_a_store_of_matrices(tmp_path):
    series = support.noise(12, 9)
    z = np.array([np.arctanh(np.corrcoef(scan.T) - np.eye(9)) for scan in series])
    z[4, 2] = z[4, :, 2] = np.nan
    cohort = support.matrix_cohort(tmp_path, z)
    found = cw.qc(cohort, out=tmp_path / "qc")
    assert_noise_and_likeness(found, edges(np.delete(series, 2, axis=2)))
    assert found[["frames", "temporal_dof", "mean_fd"]].isna().all(axis=None)
    for words in ("frames and temporal degrees of freedom are unknown", "Motion is unknown", "Sites are unknown"):
        assert words in text_of(tmp_path / "qc")
    with refused("no column 'frames'", "time series"):
        cw.mdmr(cohort, cw.Design(support.phenotypes(12), test="score", covariates="frames"))


@pytest.mark.slow
def test_the_active_client_gives_the_same_numbers(gappy):
    alone = cw.qc(gappy[0])
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
        pd.testing.assert_frame_equal(cw.qc(gappy[0]), alone, check_exact=True)
        assert cluster.scheduler.n_tasks >= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frames", "temporal_dof", "coverage", "noise", "likeness"])
def test_measures_are_covariates_and_phenotypes(gappy, name):
    cohort, table, *_ = gappy
    copied = table.assign(copy=cw.qc(cohort)[name])

    def statistic(table, **design):
        return cw.mdmr(cohort, cw.Design(table, **design), permutations=9).statistic.values

    expected = statistic(copied, test="group", covariates="copy")
    np.testing.assert_allclose(statistic(table, test="group", covariates=name), expected, rtol=1e-4)
    np.testing.assert_allclose(statistic(table, test=name), statistic(copied, test="copy"), rtol=1e-4)
    from_table = statistic(table.assign(**{name: table.age}), test="group", covariates=name)
    np.testing.assert_allclose(from_table, statistic(table, test="group", covariates="age"), rtol=1e-4)


def test_series_are_read_only_for_a_measure_that_needs_them(gappy, monkeypatch):
    cohort, table, reads = cw.open_cohort(store_of(gappy[0]).location.url), gappy[1], []
    real = measures.Measures.read
    monkeypatch.setattr(measures.Measures, "read", lambda self: reads.append(real(self)))
    cw.glm(cohort, cw.Design(table.assign(noise=table.age), test="group", covariates="frames + coverage + noise"))
    assert not reads
    for covariates in ("noise + likeness", "temporal_dof"):
        cw.glm(cohort, cw.Design(table, test="group", covariates=covariates))
    assert len(reads) == 1


@pytest.mark.slow
def test_the_command_keeps_text_as_text_and_overwrites_nothing(cwas, tmp_path):
    names = ["=SUM(1)", "<script>x</script>", *support.ids(18)]
    series = [scan[: 10 if subject < 2 else 40] for subject, scan in enumerate(support.noise(20, 6, 40))]
    array_cohort(tmp_path, series, names)
    table = support.phenotypes(20).assign(participant_id=names, site=["<b>$\\x$", "@home"] * 10, mean_fd=range(20))
    table.rename(columns={"score": "<i>$_$"}).to_csv(tmp_path / "p.csv", index=False)
    words = ["qc", tmp_path / "c.zarr", "--out", tmp_path / "qc", "--phenotypes", tmp_path / "p.csv"]
    done = cwas(*words, "--test", "<i>$_$", "--test", "group")
    assert (done.returncode, "coordinates are unknown" in done.stdout) == (0, True)
    page, saved = (tmp_path / "qc/qc.html").read_text("utf-8"), pd.read_csv(tmp_path / "qc/qc.tsv", sep="\t")
    assert not re.search("<script|<b>|<i>|https?:", page)
    assert all(name in text_of(tmp_path / "qc") for name in ("<script>x</script>", "<b>$\\x$", "<i>$_$"))
    assert page.count("<img") == 4
    assert (saved.columns[0], len(saved)) == ("participant_id", 20)
    assert {"'=SUM(1)", "'@home"} <= {*saved.participant_id, *saved.site}
    again = cwas(*words)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)
    assert (tmp_path / "qc/qc.html").read_text("utf-8") == page
    assert cwas(*words, "--overwrite").returncode == 0
    assert (tmp_path / "qc/qc.html").read_text("utf-8").count("<img") == 3


@pytest.mark.slow
@pytest.mark.parametrize(("subjects", "nodes"), [(1, 5), (2, 2), (3, 3)])
def test_tiny_cohorts(tmp_path, subjects, nodes):
    table = support.phenotypes(subjects).assign(mean_fd=np.arange(subjects) / 7)
    cohort = array_cohort(tmp_path, support.noise(subjects, nodes))
    found = cw.qc(cohort, cw.Design(table, covariates="1"), out=tmp_path / "qc")
    assert found.noise.notna().tolist() == np.full(subjects, subjects > 1).tolist()
    assert ("There is no QC-FC" in text_of(tmp_path / "qc")) == (subjects < 3)


def test_bad_options(gappy, study, tmp_path):
    cohort, design = gappy[0], cw.Design(gappy[1], test="group")
    places = pd.DataFrame(np.ones((3, 3)), columns=list("xyz"))
    (tmp_path / "file").touch()
    for options, words in [
        ({"motion": "site"}, ["'site' holds no numbers", "--motion"]),
        ({"motion": "fdd"}, ["no column 'fdd'", "'fd'"]),
        ({"site": "age"}, ["'age' has", "levels", "--site"]),
        ({"coordinates": places}, ["3 rows for 14 regions"]),
        ({"coordinates": places.assign(y="far")}, ["line", "not a number"]),
        ({"out": tmp_path / "file"}, ["this is a file"]),
    ]:
        with refused(*words):
            cw.qc(cohort, design, **options)
    with refused("'fd'", "--phenotypes"):
        cw.qc(cohort, motion="fd")
    with refused("coordinates of their own"):
        cw.qc(study.cohort, coordinates=places)


@pytest.mark.slow
def test_abide(tmp_path):
    source, table = (
        support.shared("data/abide_cc200"),
        support.shared("data/abide_nyu/Phenotypic_V1_0b_preprocessed1.csv"),
    )
    with pytest.warns(cw.CwasWarning, match="123 nodes come back.*\n +--exclude Caltech_0051478,Caltech_0051469\n"):
        cw.ingest(source, tmp_path / "c.zarr", progress=False)
    cohort = cw.ingest(source, tmp_path / "c.zarr", exclude="Caltech_0051478,Caltech_0051469", progress=False)
    design = cw.Design(table, test="DX_GROUP", covariates="AGE_AT_SCAN + SEX + SITE_ID", id_column="FILE_ID")
    with pytest.warns(cw.CwasWarning, match=r"motion \(func_mean_fd\) goes with 'DX_GROUP'"):
        found = cw.qc(cohort, design)
    assert (cohort.n_nodes, len(found), found.site.nunique()) == (177, 570, 8)
    assert (found.temporal_dof / store_of(cohort).ranks).between(0.7, 1.05).all()  # filtered series have that rank
