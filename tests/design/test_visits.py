"""Repeated visits: each kind of term against an independent fit, and what is refused."""

import json
import logging
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.engine.client import Resources, local_client
from cwas_dask.space.space import region_space, volume_space
from tests import definitions, support, visits
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

GRID = volume_space(np.ones((3, 3, 2), bool), np.diag([3.0, 3, 3, 1]))
PLAIN = {"inference": "permutation", "permutations": 99}


def make(folder, count, missing):
    rng = np.random.default_rng(count)
    table = visits.long_table(rng, 24, count, missing)
    series = visits.scans(rng, table, len(GRID), effect=1.5 * (table.session > 1) * (table.group == "patient"))
    return SimpleNamespace(
        table=table,
        z=definitions.fisher_z(np.array(series)),
        regions=visits.cohort_apart(folder / "r", region_space([f"R{n}" for n in range(len(GRID))]), table, series),
        voxels=visits.cohort_apart(folder / "v", GRID, table, series),
    )


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return make(tmp_path_factory.mktemp("two"), 2, 0.2)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    return make(tmp_path_factory.mktemp("three"), 3, 0.3)


def edge(result, name):
    return result[name].values[0, 1]


def test_the_paired_glm_is_the_paired_t_test(two, caplog):
    wide = two.table.assign(z=two.z[:, 0, 1]).pivot_table("z", ["person", "group"], "session").dropna()
    with caplog.at_level(logging.INFO), pytest.warns(cw.CwasWarning, match="only visit"):
        result = cw.glm(two.regions, cw.Design(two.table, test="session"), **PLAIN).compute()
    assert "'session' varies within subjects" in caplog.text
    change, paired = wide[2] - wide[1], stats.ttest_rel(wide[2], wide[1])
    assert_allclose([edge(result, name) for name in ("t", "p", "effect")], [*paired, change.mean()], rtol=1e-3)

    result = cw.glm(two.regions, cw.Design(two.table, test="group:session"), **PLAIN).compute()
    groups = stats.ttest_ind(change.xs("patient", level="group"), change.xs("control", level="group"))
    assert_allclose([edge(result, "t"), edge(result, "p")], groups, rtol=1e-3)


@pytest.mark.parametrize(
    ("test", "covariates", "formula", "term"),
    [
        ("years", "motion + age", "years + motion", "years"),
        ("group:years", "motion", "years + motion + patient:years", "patient:years"),
    ],
)
def test_a_term_within_subjects_is_the_fixed_effects_model(three, test, covariates, formula, term):
    data = three.table.assign(z=three.z[:, 0, 1], patient=(three.table.group == "patient") * 1.0)
    fit, design = (
        smf.ols(f"z ~ C(person) + {formula}", data).fit(),
        cw.Design(three.table, test=test, covariates=covariates),
    )
    expected = fit.tvalues[term], fit.pvalues[term], fit.params[term]
    result = cw.glm(three.regions, design, **PLAIN).compute()
    assert_allclose([edge(result, name) for name in ("t", "p", "effect")], expected, rtol=2e-3)
    assert_allclose(edge(cw.nbs(three.regions, design, **PLAIN), "t"), expected[0], rtol=2e-3)
    followed = cw.follow_up(three.regions, design, np.arange(len(GRID)) == 0)
    assert_allclose(followed.t[1], expected[0], rtol=2e-3)

    result = cw.bwas(three.voxels, design, cdt=0.001, inference="permutation")
    links = cw.links(result).set_index(["i1", "j1", "k1", "i2", "j2", "k2"]).z
    ends = [tuple(GRID.stack("ijk")[node]) for node in (0, 1)]
    found = links.get(ends[0] + ends[1], links.get(ends[1] + ends[0]))
    assert_allclose(found, np.sign(expected[0]) * stats.norm.isf(expected[1] / 2), rtol=2e-3)


def test_a_term_between_subjects_is_tested_on_their_means(three):
    means = three.table.assign(z=three.z[:, 0, 1]).groupby(["person", "group"]).mean(numeric_only=True).reset_index()
    fit = smf.ols("z ~ group + age + motion", means).fit()
    result = cw.glm(three.regions, cw.Design(three.table, test="group", covariates="age + motion"), **PLAIN)
    assert_allclose([edge(result, "t"), edge(result, "p")], [fit.tvalues.iloc[1], fit.pvalues.iloc[1]], rtol=1e-3)
    record = json.loads(result.attrs["provenance"])
    assert (record["visits"]["kind"], len(record["subjects_used"])) == ("between subjects", 24)


def rows_and_phenotype(case, test):
    """In float64: the maps (row, seed, target), the covariates and the tested column."""
    table, frame = case.table, pd.DataFrame(case.z.reshape(len(case.z), -1))
    frame = frame.assign(y=table.years if test == "years" else (table.group == "patient") * 1.0, x=table.motion)
    groups = frame.groupby(table.person.to_numpy())
    rows = (frame - groups.transform("mean"))[groups.y.transform("size") > 1] if test == "years" else groups.mean()
    return rows.iloc[:, :-2].to_numpy().reshape(len(rows), *case.z.shape[1:]), np.c_[np.ones(len(rows)), rows.x], rows.y


@pytest.mark.parametrize("test", ["years", "group"])
def test_node_wise_methods_see_the_same_rows(three, test, monkeypatch):
    monkeypatch.setattr("cwas_dask.engine.reductions.subspace._SUBJECTS_AT_ONCE", 7)
    z, x, y = rows_and_phenotype(three, test)
    maker, design = np.eye(len(x)) - x @ np.linalg.pinv(x), cw.Design(three.table, test=test, covariates="motion")
    e, maps = maker @ y / np.linalg.norm(maker @ y), z[:, 2] - z[:, 2].mean(axis=0)
    vectors = maker @ np.linalg.svd(maps)[0][:, :3]
    scores = np.cumsum((e @ vectors) ** 2 / (vectors**2).sum(axis=0))
    for solver in ("exact", "streaming"):
        result = cw.skpcr(three.regions, design, components=3, solver=solver, cache=False, **PLAIN)
        assert_allclose(result.score[2], scores, atol=2e-4)
    assert_allclose(cw.aspu(three.regions, design, powers=2, **PLAIN).spu[2], np.square(e @ maps).sum(), rtol=1e-3)
    centre = np.eye(len(x)) - 1 / len(x)
    gower = centre @ np.corrcoef(np.delete(z[:, 2], 2, axis=1)) @ centre
    assert_allclose(cw.mdmr(three.regions, design, **PLAIN).r2[2], e @ gower @ e / np.trace(gower), rtol=2e-3)


@pytest.mark.parametrize("family", [None, "home"])
def test_draws_flip_whole_subjects_or_families(three, family):
    table, store = three.table.assign(home=three.table.person // 2), three.regions._store
    model = align(cw.Design(table, test="years", family=family), store.subjects, store.covariates())
    units = table.set_index(pd.Index(store.subjects))[family or "person"][list(model.scans)].to_numpy()
    (drawn,) = Draws(model, 30, 0).build()
    signs = pd.DataFrame(drawn.distinct[0] / drawn.distinct[0, :, :1]).round(3).groupby(units)
    assert (signs.nunique() == 1).all(axis=None)
    assert set(np.unique(signs.first())) == {-1, 1}


@pytest.mark.parametrize("inference", ["auto", "permutation", "robust"])
@pytest.mark.parametrize("method", ["skpcr", "mdmr", "lskm", "aspu", "bwas_voxel", "nbs", "taspu"])
def test_a_planted_interaction_is_found(two, method, inference):
    table = two.table.assign(home=two.table.person // 2, site=two.table.person // 12)
    design = cw.Design(table, test="group:session", family="home", strata="site")
    options = {"nbs": {"cluster_p": 0.05}, "taspu": {"densities": 1}}.get(method, {})
    result = getattr(cw, method)(two.regions, design, inference=inference, permutations=199, **options)
    assert float(np.median(result.p.values[:4]) if "node" in result.p.dims else result.p.min()) < 0.1


def test_auto_is_robust_over_three_visits(three):
    design = cw.Design(three.table, test="years")
    assert cw.glm(three.regions, design).attrs["inference"] == "robust"
    with pytest.warns(cw.CwasWarning, match="change alike"):
        cw.glm(three.regions, design, inference="permutation")


@pytest.mark.slow
def test_on_worker_processes(three, tmp_path):
    lazy = [
        cw.correct(cw.skpcr(three.voxels, cw.Design(three.table, test=test), cache=False, permutations=99))
        for test in ("group", "group:years")
    ]
    expected = [result.compute() for result in lazy]
    with local_client(Resources(1, 1, 2 * 10**9)):
        saved = cw.save_all({tmp_path / str(index): result for index, result in enumerate(lazy)})
    for found, computed in zip(saved, expected, strict=True):
        xr.testing.assert_allclose(found, computed)
    assert "scans, within subjects" in str(cw.summary(saved[1]))
    assert "Draws flipped whole subjects" in (tmp_path / "1/report.html").read_text("utf-8")


def test_tables_long_wide_and_short_agree(two):
    def t(table, test, **options):
        return edge(cw.glm(two.regions, cw.Design(table, test=test, **options), **PLAIN), "t")

    table, expected = two.table, t(two.table, "motion")
    assert (
        t(table.sample(frac=1, random_state=0).assign(session=lambda t: "ses-0" + t.session.astype(str)), "motion")
        == expected
    )
    assert t(table.rename(columns={"session": "eventname"}), "motion") == expected
    wide = table.pivot_table("motion", "participant_id", "session").add_prefix("25741-").add_suffix(".0").reset_index()
    assert t(wide, "25741") == expected
    short = table.drop(columns="session").drop_duplicates("person")
    assert t(short, "group:session") == t(table, "group:session")
    assert t(short, "group") == t(table, "group")
    first = table.session == 1
    alone = stats.ttest_ind(*(two.z[first & (table.group == level), 0, 1] for level in ("patient", "control")))
    assert t(table, "group", where="session == 1") == pytest.approx(alone.statistic, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (
            lambda t: t.sample(frac=1, random_state=0).drop_duplicates("person"),
            {"test": "session"},
            "no subject has two",
        ),
        (lambda t: t[(t.group == "patient") | (t.session == 1)], {"test": "group:session"}, "group"),
        (lambda t: t.assign(age=t.age + (t.index == 1)), {"test": "age"}, "confounded with the subject"),
        (lambda t: t.assign(now=t.age + t.session), {"test": "session", "covariates": "now"}, "collinear with 'now'"),
        (lambda t: t, {"test": ["group", "years"]}, "a run of its own"),
        (lambda t: t.assign(session=t.session + 5), {"test": "group"}, "no session in column"),
        (lambda t: t.drop(columns="session"), {"test": "group"}, "session column"),
        (lambda t: t.assign(home=t.index // 3), {"test": "group", "family": "home"}, "differs between visits"),
    ],
)
def test_designs_that_cannot_be_tested(two, change, options, words):
    with refused(words):
        cw.skpcr(two.regions, cw.Design(change(two.table), **options))


def write_scans(folder, names):
    for name, series in zip(names, support.noise(len(names), 5), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(series, columns=list("ABCDE")).to_csv(folder / name, sep="\t", index=False)


def test_sessions_from_a_folder(tmp_path, cwas):
    sessions = {"01": ["pre", "post"], "02": ["pre"], "03": ["pre", "post"]}
    write_scans(
        tmp_path / "in",
        [
            f"sub-{who}/ses-{when}/func/sub-{who}_ses-{when}_task-rest_run-{run}_timeseries.tsv"
            for who in sessions
            for when in sessions[who]
            for run in (1, 2)
        ],
    )
    joined = cwas("ingest", tmp_path / "in", tmp_path / "joined")
    assert ("3 subjects," in joined.stdout, "sessions are joined" in joined.stderr) == (True, True)
    done = cwas("ingest", tmp_path / "in", tmp_path / "apart", "--sessions", "apart", "--exclude", "3")
    assert ("2 subjects in 3 sessions" in done.stdout, "joined" in done.stderr) == (True, False), done.stderr
    cohort = cw.open_cohort(tmp_path / "apart")
    assert cohort.subjects == ("sub-01_ses-post", "sub-01_ses-pre", "sub-02_ses-pre")
    assert len(cohort.series("sub-01_ses-pre")) == 60
    with refused("sessions"):
        cw.ingest(tmp_path / "in", tmp_path / "apart", append=True)


def test_sessions_from_a_scan_list(tmp_path, caplog):
    write_scans(tmp_path, names := [f"{n}.tsv" for n in range(4)])
    listed = pd.DataFrame(
        {
            "participant_id": list("aabb"),
            "session": ["ses-1", "2", "1", "baseline_year_1"],
            "path": [str(tmp_path / name) for name in names],
        }
    )
    cohort = cw.ingest(listed, tmp_path / "apart", sessions="apart")
    assert cohort.subjects == ("a_ses-1", "a_ses-2", "b_ses-1", "b_ses-baseline_year_1")
    with caplog.at_level(logging.INFO):
        assert cw.ingest(listed, tmp_path / "joined").subjects == ("a", "b")
    assert "--sessions apart" in caplog.text
    with refused("4 scans", "session"):
        cw.ingest(listed.drop(columns="session"), tmp_path / "none", sessions="apart")


def test_quality_control_and_the_planner_take_sessions(two, tmp_path):
    table = cw.qc(two.regions, cw.Design(two.table, test="group:session"), progress=False)
    assert tuple(table.participant_id) == two.regions.subjects
    assert cw.plan(two.regions, permutations=9).bytes_read > 0


def test_phewas_says_that_a_value_of_one_visit_meets_all_scans(two):
    table = two.table.assign(mood=two.table.motion.where(two.table.session == 1))
    with pytest.warns(cw.CwasWarning, match="in 'mood', each subject has a value at one visit only"):
        result = cw.phewas(two.regions, cw.Design(table, test=["mood", "age"]), cache=False, **PLAIN)
    assert result.n.values.tolist() == [24, 24]
