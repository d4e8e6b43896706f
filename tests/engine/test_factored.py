"""Pearson's r as the connectivity, in its direct and its factored form."""

import json
import logging
import tracemalloc
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.cohort.dry_run import dry_run_store
from cwas_dask.engine import graph
from cwas_dask.engine.client import Resources, local_client
from cwas_dask.engine.reductions import factored
from cwas_dask.engine.tiles import Scope
from cwas_dask.node_analysis import node_method
from cwas_dask.node_analysis.components import node_components
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.space.operators import choose_operators, operator_matrix
from cwas_dask.space.space import volume_space
from tests import definitions, support

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

SPACE = volume_space(support.blob_mask((9, 9, 8)), support.AFFINE)
OPTIONS = {"connectivity": "r", "permutations": 99, "inference": "permutation"}


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """20 scans of unequal length, so short that the factored form is the cheaper; their r, with the diagonal 0."""
    rng = np.random.default_rng(0)
    series = [rng.standard_normal((frames, len(SPACE)), np.float32) for frames in [9, *rng.integers(4, 10, 19)]]
    cohort = support.cohort_in_memory(
        tmp_path_factory.mktemp("short") / "c", SPACE, 20, lambda subject: series[subject].copy()
    )
    return cohort, np.array([np.corrcoef(scan.T) - np.eye(len(SPACE)) for scan in series])


def form(result):
    return json.loads(result.attrs["provenance"])["options"]["form"]


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([None, False, True]))
def test_both_forms_equal_the_float64_definition(short, seed, masked, within):
    (cohort, r), rng = short, np.random.default_rng(seed)
    subjects, seeds = (np.sort(rng.choice(most, rng.integers(4, 20), False)) for most in (20, len(SPACE)))
    targets = np.flatnonzero(rng.random(len(SPACE)) < (0.6 if masked else 1))
    person = np.arange(len(subjects)) // 2
    scope = Scope(cohort._store, subjects, targets, None if within is None else Visits(person, within), fisher=False)
    operators = choose_operators("laplacian,identity,normalised-laplacian", scope.target_space)
    maps = r[np.ix_(subjects, seeds, targets)]
    if within is not None:
        means = np.array([maps[person == number].mean(axis=0) for number in range(person.max() + 1)])
        maps = maps - means[person] if within else means
    rows = np.concatenate([maps - maps.mean(axis=0), maps.mean(axis=0, keepdims=True), np.ones_like(maps[:1])])
    weights = np.array([operator_matrix(operator, scope.target_space).toarray() for operator in operators])
    expected = np.einsum("isa,oab,jsb->soij", rows, weights, rows, optimize=True)
    for choice in (False, True):
        assert_allclose(factored.gram_pass(replace(scope, factored=choice), operators)(seeds, 64), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("method", "method_options"),
    [
        ("skpcr", {"cache": False}),
        ("skpcr", {"cache": False, "operator": "identity", "kernel": "gaussian", "inference": "robust"}),
        ("mdmr", {}),
        ("mdmr", {"inference": "robust", "target_mask": np.arange(len(SPACE)) % 5 > 0}),
        ("lskm", {}),
        ("lskm", {"inference": "robust"}),
        ("bwas_voxel", {}),
    ],
)
def test_a_method_gives_the_same_in_both_forms(short, monkeypatch, method, method_options):
    design = cw.Design(support.phenotypes(20), test="score", covariates="age")
    options = OPTIONS | method_options
    results = [getattr(cw, method)(short[0], design, **options, workers=workers) for workers in (1, 3)]
    monkeypatch.setattr(factored, "_WORTH_FACTORING", np.inf)
    results.append(getattr(cw, method)(short[0], design, **options))
    assert list(map(form, results)) == ["factored", "factored", "direct"]
    for other in results[1:]:
        assert_allclose(other.statistic, results[0].statistic, atol=2e-3)
        assert np.mean(other.p.values != results[0].p.values) < 0.02


@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_scores_equal_the_definition_on_r_and_z_has_its_own_cache(short, tmp_path, solver):
    (cohort, r), table = short, support.phenotypes(20)
    design, options = cw.Design(table, test="score"), {"components": 4, "cache": tmp_path, "solver": solver}
    options["seed_mask"] = np.arange(len(SPACE)) < (len(SPACE) if solver == "exact" else 8)
    on_z = cw.skpcr(cohort, design, **options, **OPTIONS | {"connectivity": "z"}).score.values[5]
    maps, (operator,) = r[:, 5] - r[:, 5].mean(axis=0), choose_operators(None, SPACE)
    vectors = np.linalg.eigh(maps @ operator_matrix(operator, SPACE) @ maps.T)[1][:, ::-1]
    expected = np.cumsum([np.corrcoef(vector, table.score)[0, 1] ** 2 for vector in vectors.T[:4]])
    assert np.abs(on_z - expected).max() > 1e-2
    for _ in ("computed", "cached"):
        result = cw.skpcr(cohort, design, **options, **OPTIONS)
        assert_allclose(result.score[5], expected, atol=1e-3)


def test_mdmr_and_lskm_equal_their_definitions_on_r(short):
    (cohort, r), table = short, support.phenotypes(20)
    design, y = cw.Design(table, test="score"), (table.score - table.score.mean()).to_numpy()
    mdmr, lskm = (method(cohort, design, **OPTIONS).compute() for method in (cw.mdmr, cw.lskm))
    draws, centring = y[support.orders(design, cohort, 99)], np.eye(20) - 1 / 20
    for seed in (0, 77, len(SPACE) - 1):
        gower = centring @ np.corrcoef(np.delete(r[:, seed], seed, axis=1)) @ centring
        explained = y @ gower @ y / (y @ y)
        assert_allclose(mdmr.statistic[seed], 18 * explained / (np.trace(gower) - explained), atol=1e-3)
        forms = np.square(draws @ r[:, seed]).sum(axis=1)
        assert_allclose(lskm.statistic[seed], (forms[0] - forms.mean()) / forms.std(), atol=1e-3)


def test_components_and_the_follow_up_are_those_of_r(short, cwas, tmp_path):
    (cohort, r), table = short, support.phenotypes(20)
    design, weights = cw.Design(table, test="score"), definitions.laplacian(SPACE.adjacency().toarray())
    expected = definitions.components(definitions.gram(r[:, 5], weights), 3)
    everywhere = cw.components(cohort, components=3, connectivity="r", cache=False).values
    for found in (everywhere[5], node_components(cohort, design, 5, components=3, connectivity="r")[0]):
        assert_allclose(np.abs(found.T @ expected), np.eye(3), atol=1e-3)
    described = cw.follow_up(cohort, design, np.arange(len(SPACE)) == 5, connectivity="r")
    assert_allclose(described.mean_r[6:], r[:, 5, 6:].mean(axis=0), atol=1e-5)
    assert_allclose(described.effect[6:], np.polyfit(table.score, r[:, 5, 6:], 1)[0], atol=1e-5)
    table.to_csv(tmp_path / "table.csv", index=False)
    words = [cohort._store.location, "--phenotypes", tmp_path / "table.csv", "--test", "score"]
    assert not cwas("mdmr", *words, "--connectivity", "r", "--cluster-p", 0.05, "--out", tmp_path / "a").returncode
    done = cwas("follow-up", *words, "--result", tmp_path / "a", "--out", tmp_path / "b")
    assert not done.returncode, done.stderr
    assert "mean_r" in xr.open_zarr(tmp_path / "b/result.zarr")


def test_cached_components_need_no_factors(short, tmp_path, monkeypatch):
    designs = [cw.Design(support.phenotypes(20), test=name) for name in ("score", "age")]
    expected = cw.skpcr(short[0], designs[1], cache=False, **OPTIONS).compute()
    cw.skpcr(short[0], designs[0], cache=tmp_path / "cache", **OPTIONS).compute()
    monkeypatch.setattr(factored.FactoredPass, "_panel", lambda *_: pytest.fail("computed again"))
    found = cw.skpcr(short[0], designs[1], cache=tmp_path / "cache", **OPTIONS)
    xr.testing.assert_equal(found.compute(), expected)
    xr.testing.assert_equal(cw.save(found, tmp_path / "out", report=False), expected)


def test_a_stopped_run_resumes_from_its_blocks(short, tmp_path, monkeypatch):
    result = cw.mdmr(short[0], cw.Design(support.phenotypes(20), test="score"), workers=4, **OPTIONS)
    expected, run, ran = result.compute(), graph.run_block, []

    def stopping(*arguments):
        ran.append(True)
        if len(ran) == 3:
            raise MemoryError
        return run(*arguments)

    monkeypatch.setattr(graph, "run_block", stopping)
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(MemoryError):
            cw.save(result, tmp_path, report=False)
        xr.testing.assert_equal(cw.save(result, tmp_path, report=False), expected)
    assert (form(result), len(ran)) == ("factored", len(result.chunks["node"]) + 1)


@pytest.mark.parametrize(("inference", "frames"), [("permutation", (6, 6)), ("robust", (4, 8))])
def test_the_null_is_calibrated_also_when_a_group_is_noisier(tmp_path, inference, frames):
    group, p = np.arange(40) >= 28, []
    design = cw.Design(support.phenotypes(40).assign(y=1.0 * group), test="y", covariates="age")
    for seed in range(4):
        rng = np.random.default_rng(seed)
        series = [rng.standard_normal((frames[0] if case else frames[1], len(SPACE)), np.float32) for case in group]
        cohort = support.cohort_in_memory(tmp_path / str(seed), SPACE, 40, series.__getitem__)
        result = cw.skpcr(cohort, design, cache=False, random_state=seed, **OPTIONS | {"inference": inference})
        assert form(result) == "factored"
        p += list(result.p.values)
    for level in (0.05, 0.3):  # a cohort's nodes share their draws, which about triples the variance of its rate
        support.assert_rate(p, level, independent=len(p) // 3)


def test_gaps_take_the_direct_form(tmp_path):
    mask = support.blob_mask((9, 9, 8))
    series = support.noise(20, mask.sum(), 6)
    whole = support.volume_cohort(tmp_path / "whole", series, mask)
    series[3, :, 7] = 0
    gapped = support.volume_cohort(tmp_path / "gapped", series, mask, min_coverage=0.9)
    design = cw.Design(support.phenotypes(20), test="score")
    assert [form(cw.mdmr(cohort, design, **OPTIONS)) for cohort in (whole, gapped)] == ["factored", "direct"]


def test_matrices_take_the_direct_form(regions, tmp_path):
    matrices = support.matrix_cohort(tmp_path, regions.z)
    found, expected = (cw.mdmr(cohort, regions.design, **OPTIONS) for cohort in (matrices, regions.cohort))
    assert_allclose(found.statistic, expected.statistic, rtol=1e-3)
    assert not factored.saving(Scope(matrices._store, np.arange(30)), 12, Resources(1, 1, 10**10))


@pytest.mark.slow
def test_on_worker_processes_with_checkpoints(short, tmp_path):
    result = cw.correct(cw.skpcr(short[0], cw.Design(support.phenotypes(20), test="score"), cache=False, **OPTIONS))
    expected = result.compute()
    with local_client(Resources(2, 1, 2 * 10**9)):
        xr.testing.assert_allclose(cw.save(result, tmp_path), expected)
    assert "Connectivity was Pearson" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_planner_picks_the_form_by_cost_and_memory():
    sizes = {"subjects": 100, "nodes": 20_000, "permutations": 9, "connectivity": "r", "workers": 2}
    assert "r in the factored form" in str(cw.plan(**sizes, frames=56, memory="4GB"))
    assert cw.plan(**sizes, frames=400, memory="64GB").form == "direct"
    assert cw.plan(**sizes, frames=56, memory="600MB").form == "direct"


def test_the_choice_counts_operators_and_a_whole_brain_fits_in_4_gb():
    with dry_run_store(130, 147_072, 56, "volume") as store:
        scope, resources = Scope(store, np.arange(130)), Resources(2, 1, 4 * 10**9)
        assert [factored.on_r(scope, 147_072, resources, count).factored for count in (1, 4)] == [True, False]
        assert not factored.on_r(scope, 100, resources).factored


def test_the_factored_form_stays_within_its_need():
    with dry_run_store(60, 6000, 24, "volume") as store:
        reduction = factored.FactoredPass(Scope(store, np.arange(60)), choose_operators(None, store.space))
        reduction(np.arange(16), 64)  # compiles
        tracemalloc.start()
        reduction(np.arange(1000, 3000), 64)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        need = reduction.need(64)
    assert 0.5 < peak / (need.fixed + 2000 * need.per_seed) < 1


def test_a_long_run_on_z_says_when_r_is_much_faster(short, monkeypatch, caplog):
    design = cw.Design(support.phenotypes(20), test="score")
    with caplog.at_level(logging.INFO):
        cw.mdmr(short[0], design)
        assert "--connectivity r" not in caplog.text
        monkeypatch.setattr(node_method, "_LONG_RUN", 0)
        monkeypatch.setattr(node_method, "_WORTH_TELLING", 2)
        cw.mdmr(short[0], design)
    assert "--connectivity r" in caplog.text
