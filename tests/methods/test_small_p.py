"""p-values refined by sequential stopping."""

import json
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws, FreshDraws
from cwas_dask.engine.client import Resources, local_client
from cwas_dask.methods.nodewise.skpcr import scores, unit_components
from cwas_dask.node_analysis.refinement import Refinement
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.statistics.sequential import batches
from cwas_dask.report.methods_paragraph import methods_paragraph
from cwas_dask.space.space import region_space
from tests import definitions, support, visits
from tests.validation import small_p

METHODS = {"skpcr": {"cache": False}, "mdmr": {}, "lskm": {}, "bwas_voxel": {"components": 2}}


def assert_agrees_with_the_long_run(method, cohort, design, **options):
    """Where they overlap, refined p-values are those of a plain run with as many draws, but for chance."""
    run, options = getattr(cw, method), METHODS[method] | options
    plain = cw.correct(run(cohort, design, permutations=19, **options), cluster_p=0.05).compute()
    refined = cw.correct(
        run(cohort, design, permutations=19, max_permutations=2999, **options), cluster_p=0.05
    ).compute()
    long = run(cohort, design, permutations=2999, **options).p.values
    xr.testing.assert_equal(refined.drop_vars(["p", "p_fdr", "draws"]), plain.drop_vars(["p", "p_fdr"]))
    assert refined.p.min() < 0.02
    assert np.abs(np.log((refined.p.values + 0.003) / (long + 0.003))).max() < 1.2


@pytest.mark.parametrize("inference", ["permutation", "robust"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_with_several_phenotypes(regions, method, inference):
    tested = ["group", "score"] if method == "bwas_voxel" else ["group", "score", "site"]
    design = cw.Design(regions.table, test=tested, covariates="age")
    assert_agrees_with_the_long_run(method, regions.cohort, design, inference=inference)


@pytest.mark.parametrize("inference", ["permutation", "robust"])
@pytest.mark.parametrize("method", ["skpcr", "lskm"])
def test_omnibus_tests_within_strata(regions, method, inference):
    design = cw.Design(regions.table, test="group", strata="site")
    assert_agrees_with_the_long_run(method, regions.cohort, design, kernel="linear,gaussian", inference=inference)


@pytest.mark.parametrize("inference", ["permutation", "robust"])
def test_families_move_whole(regions, inference):
    table = regions.table.assign(family=regions.table.sort_values("group").assign(at=np.arange(30) // 3)["at"])
    design = cw.Design(table, test="group", family="family")
    assert_agrees_with_the_long_run("mdmr", regions.cohort, design, inference=inference)


@pytest.mark.parametrize("inference", ["permutation", "robust"])
def test_visits(tmp_path, inference):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 16, 2)
    series = visits.scans(rng, table, 12, effect=2.0 * (table.session - 1))
    cohort = visits.cohort_apart(tmp_path / "c.zarr", region_space(list("abcdefghijkl")), table, series)
    assert_agrees_with_the_long_run("skpcr", cohort, cw.Design(table, test="years"), inference=inference)


def test_skpcr_matches_its_definition(regions):
    options = {"permutations": 39, "components": 5, "inference": "permutation", "cache": False}
    plain = cw.skpcr(regions.cohort, regions.design, **options).p.values
    found = cw.skpcr(regions.cohort, regions.design, max_permutations=4999, **options).compute()
    model, age = align(regions.design, regions.cohort.subjects), regions.table.age.to_numpy()
    y = definitions.residuals(1.0 * (regions.table.group == "patient").to_numpy(), age)

    def drawn(stream, count):
        orders = [
            model.blocks.shuffled(np.random.default_rng(np.random.SeedSequence(0, spawn_key=(stream, b.start))), len(b))
            for b in batches(count, 2048)
        ]
        return y[np.vstack(orders)].T

    def sums(vectors, phenotypes):
        a, b = (stats.zscore(definitions.residuals(values, age)) for values in (vectors, phenotypes))
        return np.cumsum((a.T @ b / len(y)) ** 2, axis=0).T

    expected, reference, counted = [], drawn(1, 2048), np.c_[y, drawn(2, 4999)]
    for seed, p in enumerate(plain):
        vectors = definitions.components(definitions.gram(regions.z[:, seed], np.eye(12)), 5)
        null = sums(vectors, reference)
        shape = 4 / stats.skew(null) ** 2
        gamma = shape + shape**0.5 * (sums(vectors, counted) - null.mean(axis=0)) / null.std(axis=0)
        statistic = ((np.cbrt(gamma / shape) - 1 + 1 / (9 * shape)) * 3 * shape**0.5).max(axis=1)
        hits = 1 + np.flatnonzero(statistic[1:] >= statistic[0])
        finer, taken = (20 / hits[19], hits[19]) if len(hits) >= 20 else ((len(hits) + 1) / 5000, 4999)
        expected.append((min(finer, 0.5), max(taken, 39)) if p <= 0.5 else (p, 39))
    assert_allclose(np.c_[found.p, found.draws], expected, rtol=1e-9)
    assert len({39, 4999} & set(found.draws.values)) == 2 < len(set(found.draws.values))


@pytest.mark.parametrize("method", METHODS)
def test_few_distinct_permutations_tie(tmp_path, method):
    """Four patients among eight split them in 35 ways, and these data's is the most extreme."""
    series, table = support.noise(8, 12, 200), support.phenotypes(8)
    series[table.group == "patient", :, :4] += 4 * support.noise(4, 1, 200, seed=1)
    cohort, design = support.region_cohort(tmp_path, series), cw.Design(table, test="group")
    options = METHODS[method] | {"permutations": 99, "max_permutations": 99_999, "inference": "permutation"}
    with pytest.warns(UserWarning, match="distinct permutations"):
        found = getattr(cw, method)(cohort, design, **options).compute()
    assert 0.5 / 35 < found.p.min() < 2 / 35


@pytest.mark.parametrize("method", ["skpcr", "mdmr"])
def test_few_distinct_sign_flips_tie(regions, method):
    """Ten families flip in 512 ways."""
    design = cw.Design(regions.table.assign(family=np.arange(30) // 3), test="group", covariates="age", family="family")
    options = METHODS[method] | {"permutations": 99, "max_permutations": 99_999, "inference": "robust"}
    assert 0.5 / 512 < getattr(cw, method)(regions.cohort, design, **options).p.values.min() < 2 / 512


def test_null_rates_on_both_sides_of_the_seam():
    with one_thread():
        p = small_p.independent_nulls(4, 4000, 19_999, permutations=499)
    for level in (0.1, 0.04, 0.02, 0.001, 0.0002):
        support.assert_rate(p, level)
    assert (p < 1 / 500).any()


def test_a_node_does_not_depend_on_the_others(regions):
    options = {"permutations": 99, "max_permutations": 2999, "cache": False}
    whole = cw.skpcr(regions.cohort, regions.design, **options)[["p", "draws"]].compute()
    some = cw.skpcr(regions.cohort, regions.design, seed_mask=np.arange(12) % 2 == 1, **options)[["p", "draws"]]
    xr.testing.assert_equal(some.compute(), whole.isel(node=slice(1, None, 2)))


def test_a_distance_matrix(regions):
    names, patient = regions.table.participant_id, (regions.table.group == "patient").to_numpy()
    points = np.random.default_rng(0).standard_normal((30, 3)) + 5 * patient[:, None]
    distances = pd.DataFrame(np.linalg.norm(points[:, None] - points, axis=-1), names, names)
    found = cw.mdmr(distances, regions.design, permutations=99, max_permutations=9999).compute()
    assert (found.p.item(), found.draws.item()) == (1e-4, 9999)


def test_the_command_records_it(regions, cwas, tmp_path):
    options = [*regions.arguments, "--permutations", 99, "--max-permutations", 4999, "--no-cache"]
    done = cwas("skpcr", regions.store, *options, "--also", "mdmr", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    for folder in (tmp_path, tmp_path / "mdmr"):
        result = xr.open_zarr(folder / "result.zarr").compute()
        assert result.p.min() == 1 / 5000
        assert_allclose(result.p_fdr, stats.false_discovery_control(result.p))
        assert json.loads((folder / "provenance.json").read_text())["options"]["max_permutations"] == 4999
        paragraph, works = methods_paragraph(result, "")
        assert "of 0.2 or less were refined" in paragraph
        assert any("Sequential Monte Carlo" in work for work in works)
    assert cw.plot.qq(result).axes[0].lines[-1].get_label() == "limit of 4,999 permutations"
    done = cwas("skpcr", regions.store, *options, "--also", "aspu", "--out", tmp_path / "other")
    assert (done.returncode, "aspu has no --max-permutations" in done.stderr) == (2, True)


@pytest.mark.parametrize("most", [2000, 0, 1e6, 10**10])
def test_bad_limits_are_refused(regions, most):
    with support.refused("--max-permutations"):
        cw.skpcr(regions.cohort, regions.design, max_permutations=most)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_memory_at_40000_subjects(robust):
    table, rng = support.phenotypes(40_000), np.random.default_rng(0)
    model = align(cw.Design(table, test="score", covariates="age"), list(table.participant_id))
    model = replace(model, robust=frozenset(["score"] if robust else []))
    components = rng.standard_normal((2, 1, 40_000, 10), np.float32) + model.phenotypes["score"] * 100
    scores(unit_components(components[0], model.basis), FreshDraws(model, "score", 0).observed)  # compiles
    tracemalloc.start()
    found = Refinement(Draws(model, 99, 0), 300)(
        {"null_rank": np.ones((2, 1, 1))},
        lambda seed, _: partial(scores, unit_components(components[seed], model.basis)),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    need = Refinement(Draws(model, 99, 0), 10**6).need(10, 4 * 40_000 * 10)
    assert_array_equal(found["draws"], 300)
    assert need.fixed / 2 < peak < need.fixed + 2 * need.per_seed


@pytest.mark.slow
def test_real_workers_and_resuming(study, tmp_path, monkeypatch):
    def result(**options):
        options = {"permutations": 99, "max_permutations": 4999, "cache": False} | options
        return cw.correct(cw.skpcr(study.cohort, study.design, **options), cluster_p=0.01)

    expected, refine, calls = result(workers=1).compute(), Refinement.__call__, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return refine(*arguments)

    with local_client(Resources(2, 1, 10**9)):
        found = cw.save(result(), tmp_path / "workers")
    monkeypatch.setattr(Refinement, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cw.save(lazy := result(workers=2), tmp_path / "resumed")
    resumed = cw.save(lazy, tmp_path / "resumed")
    assert len(calls) == len(lazy.statistic.chunks[0]) + 1
    assert lazy.attrs["key"] != result(max_permutations=9999).attrs["key"]
    for saved in (found, resumed):
        assert_array_equal(np.c_[saved.p, saved.draws], np.c_[expected.p, expected.draws])
