"""Products of 16-bit integers: their bounds, and the same kernels on other processors."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph

import cwas_dask as cw
from cwas_dask.engine.reductions import gram
from cwas_dask.numerics.compiled.correlation import SEED_PANEL, TARGET_PANEL, Panels, correlate
from cwas_dask.numerics.compiled.gram_sums import STEP, GramAccumulator
from cwas_dask.numerics.compiled.simd import CLIP, LANES, aligned_zeros, padded
from tests import definitions

seeds = st.integers(0, 2**32 - 1)


def correlations(series):
    """Of one subject's unit-norm (frame, node), in the last lane of its group."""
    ranks, nodes = np.array([5] * (LANES - 1) + [len(series)]), series.shape[1]
    panels = [Panels(ranks, nodes, width, pairs=True) for width in (SEED_PANEL, TARGET_PANEL)]
    for packed in panels:
        packed.values[:] = -1
        packed.put(LANES - 1, series.astype(np.float32))
    correlate(*panels, z := aligned_zeros(nodes, nodes, LANES), 0, fisher=False)
    return z[..., -1]


@given(seeds, st.integers(1, 300), st.integers(4, 110), st.sampled_from([1, 2, 30]))
@example(0, 4800, 50, 30)
def test_correlations_stay_within_their_bound(seed, frames, nodes, tails):
    series = np.random.default_rng(seed).standard_t(tails, (frames, nodes))
    series[:, 1], series[:, 2] = -series[:, 0], np.eye(frames)[0]  # the largest sum, and the largest value
    series /= np.linalg.norm(series, axis=0)
    series[:, 3] = 0  # a gap
    r = correlations(series)
    assert_allclose(r, series.T @ series, rtol=0, atol=min(frames**0.5 / 32_000, 1e-4))
    assert not r[3].any()


def test_fisher_z_is_accurate_where_atanh_is_steep():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((150, 1)) + rng.standard_normal((150, 96)) * np.geomspace(0.003, 3, 96)
    series /= np.linalg.norm(series, axis=0)
    ours, exact = (np.arctanh(np.float64(r).clip(-CLIP, CLIP)) for r in (correlations(series), series.T @ series))
    assert_allclose(ours, exact, rtol=0, atol=2e-3)


def grams(z, operators, bounds, subjects):
    accumulator = GramAccumulator(
        [sparse.csr_array(operator) for operator in operators], bounds, 1, subjects, pairs=True
    )
    ring = np.full((len(z), 1, accumulator.slots, LANES), np.nan, np.float32)
    for tile in range(len(bounds) - 1):
        arriving = np.arange(bounds[tile], bounds[tile + 1])
        ring[:, :, arriving % accumulator.slots] = z[:, :, arriving]
        accumulator.add(tile, ring)
    return accumulator.finish()[0]


@given(seeds, st.integers(2, 110), st.integers(2, 3 * STEP), st.sampled_from([1e-4, 1, 1e4]))
@example(0, 3 * LANES - 1, 130, 1)
def test_gram_stays_within_its_bound_however_the_nodes_are_cut(seed, subjects, nodes, size):
    rng = np.random.default_rng(seed)
    band = np.tril(np.triu(rng.random((nodes, nodes)) < 0.1), 40) * rng.standard_normal((nodes, nodes))
    operators = [size * (band + band.T), np.eye(nodes), csgraph.laplacian(np.float64(band + band.T != 0))]
    z = np.float32(rng.standard_t(2, (padded(subjects) // LANES, 1, nodes, LANES)).clip(-50, 50) / 10 + 0.3)
    found = grams(z, operators, sorted({0, nodes, *rng.integers(0, nodes, 9).tolist()}), subjects)
    assert_array_equal(found, grams(z, operators, [0, nodes], subjects))
    maps = np.float64(z[:, 0]).swapaxes(1, 2).reshape(-1, nodes)[:subjects]
    rows = np.vstack([maps - maps.mean(axis=0), maps.mean(axis=0), np.ones(nodes)])
    for matrix, weights in zip(found, operators, strict=True):
        left, right = (np.linalg.norm(factor, axis=1) for factor in (rows, rows @ weights))
        left, right = (np.maximum(norms, norms[:-1].max()) for norms in (left, right))  # centring mixes subjects
        assert (abs(matrix - rows @ weights @ rows.T) <= 1e-4 * (np.outer(left, right) + np.outer(right, left))).all()
    assert found[1, -1, -1] == pytest.approx(nodes, rel=1e-6)


def test_a_large_cohort_takes_pairs_unless_told_not_to(study, monkeypatch):
    monkeypatch.setattr(gram, "_FEWEST_FOR_PAIRS", 100)
    monkeypatch.setattr(gram, "MULTIPLIES_PAIRS", True)
    design, options = cw.Design(study.table, test="score", covariates="age"), {"inference": "permutation"}
    rounded = cw.skpcr(study.cohort, design, components=6, permutations=9, cache=False, **options).compute()
    monkeypatch.setenv("CWAS_FLOAT32", "1")
    plain = cw.skpcr(study.cohort, design, components=6, permutations=9, cache=False, **options).compute()
    weights, z = definitions.laplacian(definitions.grid_adjacency(study.mask)), definitions.fisher_z(study.series)
    vectors = (definitions.components(definitions.gram(z[:, node], weights), 6) for node in range(z.shape[1]))
    exact = np.array(
        [definitions.scores(components, study.table.score.values, study.table.age.values) for components in vectors]
    )
    errors = [abs(result.score.values - exact).max() for result in (rounded, plain)]
    assert 5 * errors[1] < errors[0] < 1e-3
    assert rounded.attrs["key"] != plain.attrs["key"]


@pytest.mark.slow
def test_the_portable_kernels_compile_for_arm(tmp_path):
    script = """
import unittest.mock
from llvmlite import binding
with unittest.mock.patch("llvmlite.binding.get_host_cpu_features", return_value={}):
    from cwas_dask.numerics.compiled import correlation, gram_sums, simd
import numpy as np
from scipy import sparse
assert (simd.LANES, simd.MULTIPLIES_PAIRS) == (8, False)
seeds, targets = (correlation.Panels(np.array([4]), 4, width) for width in (4, 24))
correlation.correlate(seeds, targets, simd.aligned_zeros(4, 8, 8), 0)
gram_sums.GramAccumulator([sparse.eye_array(4, format="csr")], [0, 4], 1, 4).add(0, simd.aligned_zeros(1, 1, 6, 8))
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
arm = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(cpu="neoverse-n1")
for kernel in (correlation._correlate, gram_sums._accumulate):
    (code,) = kernel.inspect_llvm().values()
    code = code.replace("llvm.x86.atomic", "atomic")  # numba's reference counting, as x86's back end left it
    module = binding.parse_assembly(code.replace(" immarg", ""))
    module.triple, module.data_layout = arm.triple, str(arm.target_data)
    assert arm.emit_assembly(module).count("fmla") >= 24
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False, env=os.environ | generic
    )
    assert done.returncode == 0, done.stderr
