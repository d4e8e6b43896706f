import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.sparse import csgraph
from threadpoolctl import threadpool_info, threadpool_limits

from cwas_dask.numerics.compiled.correlation import SEED_PANEL, TARGET_PANEL, Panels, correlate, fill_gaps
from cwas_dask.numerics.compiled.eigen import leading_eigenpairs
from cwas_dask.numerics.compiled.fisher import CLIP, fisher_z
from cwas_dask.numerics.compiled.gram_sums import GramAccumulator
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.compiled.simd import LANES, aligned_zeros, padded
from cwas_dask.numerics.statistics import minp
from cwas_dask.numerics.statistics.kernel_pca import leading_components
from cwas_dask.numerics.temporal import standardise
from tests import definitions

seeds = st.integers(0, 2**32 - 1)


def test_fisher_z_is_atanh_of_the_clipped_correlation():
    r = np.linspace(-1.001, 1.001, 400_001).astype(np.float32)
    z = r.copy()
    fisher_z(z)
    assert_allclose(z, np.arctanh(np.float64(r.clip(-CLIP, CLIP))), rtol=0, atol=1e-6)


@given(seeds, st.sampled_from([1, LANES]), st.integers(1, 130), st.integers(1, 500), st.sampled_from([0, 16, 37, 490]))
def test_correlate_fills_its_slots_and_no_others(seed, lanes, block, targets, first):
    rng, first = np.random.default_rng(seed), first if lanes > 1 else min(first, 512 - targets)
    ranks = rng.integers(3, 40, rng.integers(1, lanes + 1))
    seed_panels, panels = Panels(ranks, block, SEED_PANEL), Panels(ranks, targets, TARGET_PANEL)
    seed_panels.values[:] = panels.values[:] = np.nan
    z, expected = aligned_zeros(block + 1, 512, lanes), np.zeros((block, targets, lanes))
    for lane, frames in enumerate(ranks):
        series = rng.standard_normal((frames, block + targets), np.float32)
        standardise(series, series)
        seed_panels.put(lane, series[:, :block].copy())
        panels.put(lane, series[:, block:].copy())
        expected[..., lane] = np.corrcoef(series.T)[:block, block:].clip(-CLIP, CLIP)
    z[:], slots = 9, (first + np.arange(targets)) % 512
    correlate(seed_panels, panels, z, first)
    assert_allclose(np.tanh(z[:block, slots]), expected, atol=1e-6)
    z[:block, slots] = 9
    assert (z == 9).all()


@pytest.mark.slow
@given(seeds, st.sampled_from([1, LANES]), st.integers(1, 20), st.integers(0, 11))
def test_gaps_take_the_mean_of_those_who_have_both_ends(seed, lanes, subjects, first):
    rng, slots = np.random.default_rng(seed), (first + np.arange(9)) % 12
    seed_gaps, target_gaps = rng.random((subjects, 5)) < 0.2, rng.random((subjects, 9)) < 0.2
    values = np.ma.array(rng.standard_normal((subjects, 5, 9)), mask=seed_gaps[..., None] | target_gaps[:, None])
    ring = np.zeros((padded(subjects, lanes), 5, 12), np.float32)
    ring[:subjects, :, slots] = values.filled(0)
    z = ring.reshape(-1, lanes, 5, 12).transpose(0, 2, 3, 1).copy()
    fill_gaps(z, first, seed_gaps, target_gaps)
    ring[:subjects, :, slots] = np.where(values.mask, values.mean(axis=0).filled(0), values.data)
    assert_allclose(z.transpose(0, 3, 1, 2).reshape(ring.shape), ring, atol=1e-6)


@given(seeds, st.integers(2, 160), st.integers(2, 400), st.integers(0, 70))
@example(0, 3 * LANES - 1, 130, 9)  # the two extra rows fall in different bands
@example(0, 3 * LANES, 130, 9)  # they have a band to themselves
def test_gram_is_the_same_however_the_nodes_are_cut(seed, subjects, nodes, reach):
    rng = np.random.default_rng(seed)
    band = np.tril(np.triu(rng.random((nodes, nodes)) < 0.1), reach) * rng.standard_normal((nodes, nodes))
    operators = [band + band.T, np.eye(nodes), csgraph.laplacian(np.float64(band + band.T != 0))]
    bounds = sorted({0, nodes, *rng.integers(0, nodes, 9).tolist()})
    z = rng.standard_normal((padded(subjects) // LANES, 2, nodes, LANES), np.float32) + 1
    accumulator = GramAccumulator([sparse.csr_array(operator) for operator in operators], bounds, 2, subjects)
    ring = np.full((len(z), 2, accumulator.slots, LANES), np.nan, np.float32)
    for tile in range(len(bounds) - 1):
        arriving = np.arange(bounds[tile], bounds[tile + 1])
        ring[:, :, arriving % accumulator.slots] = z[:, :, arriving]
        accumulator.add(tile, ring)
    for index, grams in enumerate(accumulator.finish()):
        maps = np.float64(z[:, index]).swapaxes(1, 2).reshape(-1, nodes)[:subjects]
        rows = np.vstack([maps - maps.mean(axis=0), maps.mean(axis=0), np.ones(nodes)])
        for gram, weights, size in zip(grams, operators, (1, 1, max(1, operators[2].max())), strict=True):
            assert_allclose(gram / size, rows @ weights @ rows.T / size, atol=2e-6 * nodes + 1e-5)


@pytest.mark.slow
def test_kernels_with_the_vectors_of_other_processors():
    """They share this process's cache, as the machines of a mixed fleet can."""
    test_gram_is_the_same_however_the_nodes_are_cut()
    script = f"""
import sys, unittest.mock, pytest
with unittest.mock.patch("llvmlite.binding.get_host_cpu_features", return_value={{"avx512f": {LANES == 8}}}):
    from cwas_dask.numerics.compiled import simd
assert simd.LANES != {LANES}
tests = "fills_its_slots or nodes_are_cut or both_ends or their_bound"
sys.exit(pytest.main([{os.path.dirname(__file__)!r}, "-k", tests]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@given(seeds, st.integers(1, 6), st.integers(2, 80), st.sampled_from([0, 1, 6]))
def test_minimum_p_equals_its_definition_with_any_ties(seed, candidates, draws, decimals):
    rng = np.random.default_rng(seed)
    statistics = rng.standard_normal((candidates + 1, draws)).round(decimals).astype(np.float32)
    expected = definitions.minimum_p(statistics[1:], statistics[0])
    assert_array_equal(minp.minimum_p(minp.best_exceedances(statistics[1:]), statistics[0]), np.round(expected * draws))


def test_tie_rule_reaches_every_p_value():
    sums = np.cumsum(np.random.default_rng(0).standard_normal((50, 2001), np.float32) ** 2, axis=0)
    assert (minp.best_exceedances(sums) == 1).sum() > 5
    counts = minp.minimum_p(minp.best_exceedances(sums), minp.standardised_maximum(sums))
    assert_array_equal(np.sort(counts)[:200], np.arange(1, 201))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_standardised_maximum_equals_its_definition(scale):
    sums = np.cumsum(np.random.default_rng(0).standard_normal((9, 300)) ** 2, axis=0) * scale
    assert_allclose(minp.standardised_maximum(np.float32(sums)), definitions.standardised_maximum(sums), atol=1e-5)


@pytest.mark.parametrize("count", [2, 10])
def test_components_past_the_rank_are_zero(count):
    factors = np.random.default_rng(0).standard_normal((40, 4))
    vectors = leading_components(np.float32(factors @ factors.T), count)
    expected = definitions.components(factors @ factors.T, min(count, 4))
    assert_allclose(np.abs(vectors[:, :4]), np.abs(expected), atol=1e-5)
    assert not vectors[:, 4:].any()


@given(seeds, st.sampled_from([2, 3, 9, 40, 130, 260]), st.sampled_from(["noise", "decaying", "repeated", "blocks"]))
def test_leading_eigenpairs_equal_lapacks(seed, size, kind):
    rng = np.random.default_rng(seed)
    values = {"decaying": 0.9 ** np.arange(size), "repeated": rng.integers(1, 4, size)}.get(kind, rng.normal(size=size))
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = basis * values @ basis.T * 10.0 ** rng.integers(-30, 30)
    if kind == "blocks":
        matrix *= np.equal.outer(np.arange(size) // 3, np.arange(size) // 3)
    expected, count = np.linalg.eigvalsh(matrix)[::-1], int(rng.integers(1, min(size, 50) + 1))
    found, vectors = leading_eigenpairs(matrix, count, 1e-6)
    vectors, norm = vectors[:, found > 1e-6 * max(found[0], 0)], np.abs(expected).max()
    assert_allclose(found / norm, expected[:count] / norm, atol=1e-6)
    assert_allclose(matrix @ vectors / norm, vectors * found[: vectors.shape[1]] / norm, atol=1e-6)
    assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-5)


@given(seeds, st.integers(1, 50), st.sampled_from([1, 2, 500, 2001]), st.sampled_from([0, 2, 30]), st.integers(0, 60))
def test_best_exceedances_equal_sorting_at_any_spread(seed, rows, draws, decimals, spread):
    rng = np.random.default_rng(seed)
    values = np.float32(rng.normal(size=(rows, draws)).round(decimals) * 2.0 ** (spread * rng.random((rows, draws))))
    values[:, rng.integers(draws)] = rng.choice([np.inf, -np.inf, -0.0], rows)
    assert_array_equal(minp.best_exceedances(values), stats.rankdata(-values, "max", axis=1).min(axis=0))


def test_standardise_keeps_small_signals_and_flags_flat_or_broken_ones():
    series = np.random.default_rng(0).standard_normal((20, 6))
    series[:, 0] = 0.1
    series[3, 1], series[4, 2] = np.nan, np.inf
    series[:, 3] *= 1e-20
    series[:, 4] += 1e5
    out = np.empty(series.shape, np.float32)
    assert standardise(series, out).tolist() == [False, False, False, True, True, True]
    assert not out[:, :3].any()
    assert_allclose(out[:, 3:].T @ out[:, 3:], np.corrcoef(series[:, 3:].T), atol=1e-6)


def test_thread_limit_lasts_until_the_last_task_leaves():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second, before = one_thread(), one_thread(), threads()  # a peer may have loaded a serial BLAS too
        assert 2 in before
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
