"""Compression, gaps and the streaming solver."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cwas_dask as cw
from cwas_dask.arguments.options import gather
from cwas_dask.cohort.cohort import store_of
from cwas_dask.cohort.dry_run import dry_run_store
from cwas_dask.engine.client import Resources
from cwas_dask.engine.graph import Blocks
from cwas_dask.methods.nodewise.skpcr import Skpcr
from cwas_dask.numerics.temporal import standardise, temporal_basis
from tests import definitions, support
from tests.support import refused

MASK = support.blob_mask()


def band_passed(series, kept):
    spectrum = np.fft.rfft(np.float64(series), axis=-2)
    spectrum[..., kept + 1 :, :] = 0
    return np.fft.irfft(spectrum, series.shape[-2], axis=-2).astype(np.float32)


@given(st.integers(0, 1000), st.floats(0.3, 0.95), st.sampled_from([1e-5, 1e-3, 1e-1]))
def test_compression_keeps_every_correlation_within_the_tolerance(seed, decay, tolerance):
    rng = np.random.default_rng(seed)
    series = np.float32(rng.standard_normal((60, 60)) * decay ** np.arange(60) @ rng.standard_normal((60, 300)))
    series[:, 7] = rng.standard_normal(60)  # one node unlike the rest
    standardise(series, series)
    basis = temporal_basis(series, tolerance)
    rotated = np.float64(series if basis is None else basis @ series)
    assert np.abs(rotated.T @ rotated - np.float64(series.T) @ series).max() <= tolerance + 1e-6
    assert basis is not None or decay > 0.5


def test_band_passed_runs_are_compressed_and_can_be_rebuilt(tmp_path):
    runs = [band_passed(support.noise(1, MASK.sum(), 100)[0], 12), support.noise(1, MASK.sum(), 30, 1)[0]]
    rows = [("a", support.write_volume(tmp_path / f"{n}.nii", run, MASK)) for n, run in enumerate(runs)]
    rows.append(("b", support.write_volume(tmp_path / "b.nii", runs[1], MASK)))
    scans, mask = support.write_list(tmp_path, rows), support.write_volume(tmp_path / "mask.nii", MASK)
    cohort = cw.ingest(scans, tmp_path / "c.zarr", mask=mask)
    store = xr.open_zarr(tmp_path / "c.zarr")
    assert (store.frames.values.tolist(), store["rank"].values.tolist()) == ([130, 30], [24 + 30, 30])
    joined = np.vstack([stats.zscore(np.float64(run)) for run in runs]) / 130**0.5
    assert_allclose(np.tanh(cw.connectivity(cohort)), np.tanh(definitions.fisher_z([joined, runs[1]])), atol=1e-5)
    assert_allclose(cohort.series("a"), joined, atol=1e-5)
    assert_allclose(store.basis[0].values.T @ store.series[0].values, joined, atol=1e-5)
    assert store_of(cw.ingest(scans, tmp_path / "raw.zarr", mask=mask, tolerance=0)).ranks.tolist() == [130, 30]


@pytest.mark.slow
def test_real_series_keep_their_correlations(tmp_path):
    files = sorted(support.shared("data/abide_nyu").glob("*.1D"))[:10]
    cohort = cw.ingest(pd.DataFrame({"participant_id": range(10), "path": files}), tmp_path / "c.zarr")
    assert store_of(cohort).ranks.max() < 100
    expected = definitions.fisher_z([np.loadtxt(file) for file in files])
    assert_allclose(np.tanh(cw.connectivity(cohort)), np.tanh(expected), atol=1e-5)


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    """150 subjects, a few of whom lack nodes; and their z with the gaps filled."""
    series = support.noise(150, MASK.sum(), 20)
    series[:, :, :60] += support.noise(150, 1, 20, 1) * np.random.default_rng(0).uniform(0, 3, (150, 1, 1))
    z = definitions.fisher_z(series)
    for subject, nodes in ((3, slice(0, 9)), (140, slice(5, 30)), (141, [100])):
        series[subject][:, nodes] = 0
        z[subject, nodes] = z[subject][:, nodes] = np.nan
    with pytest.warns(cw.CwasWarning, match=r"kept 31 nodes.*sub-140 \(25\)"):
        cohort = support.volume_cohort(tmp_path_factory.mktemp("gappy"), series, MASK, min_coverage=0.98)
    return cohort, np.where(np.isnan(z), np.nanmean(z, axis=0), z)


def test_missing_connections_take_the_cohort_mean(gappy):
    cohort, z = gappy
    assert_allclose(cw.connectivity(cohort)[[3, 140, 7]], z[[3, 140, 7]], atol=1e-5)
    weights, vectors = (
        definitions.laplacian(definitions.grid_adjacency(MASK)),
        cw.components(cohort, components=3).values,
    )
    for seed in (6, 50, 100):
        assert_allclose(
            np.abs(vectors[seed]), np.abs(definitions.components(definitions.gram(z[:, seed], weights), 3)), atol=1e-3
        )
    seed_map = cw.follow_up(cohort, cw.Design(support.phenotypes(150), test="age"), np.arange(len(z[0])) == 6)
    assert_allclose(np.delete(seed_map.mean_z.values, 6), np.delete(z[:, 6].mean(axis=0), 6), atol=1e-5)


def test_coverage_can_be_changed_without_reading_the_scans_again(tmp_path):
    series = support.noise(10, MASK.sum())
    series[:3, :, 0] = series[:1, :, 1] = 0
    scans, mask = support.write_volumes(tmp_path, series, MASK)
    for coverage, dropped in ((None, 2), (0.9, 1), (0.7, 0)):
        with pytest.warns(cw.CwasWarning):
            assert (
                cw.ingest(scans, tmp_path / "c.zarr", mask=mask, min_coverage=coverage).n_nodes == MASK.sum() - dropped
            )


@pytest.mark.parametrize("operator", ["laplacian", "identity"])
def test_streaming_solver_finds_the_leading_components(gappy, operator):
    cohort, _ = gappy
    seeds = np.isin(np.arange(cohort.n_nodes), [6, 50, 100])
    found = cw.components(cohort, components=10, operator=operator, solver="streaming", seed_mask=seeds).values
    exact = cw.components(cohort, components=10, operator=operator, solver="exact", seed_mask=seeds).values
    assert_allclose(np.abs((found * exact).sum(axis=1)), 1, atol=1e-3)
    assert_allclose(found.swapaxes(1, 2) @ found, np.tile(np.eye(10), (3, 1, 1)), atol=1e-5)


def test_streaming_solver_copes_with_fewer_targets_than_vectors(tmp_path):
    cohort, design = (
        support.region_cohort(tmp_path, support.noise(40, 8)),
        cw.Design(support.phenotypes(40), test="age"),
    )
    found, exact = (cw.skpcr(cohort, design, permutations=9, solver=solver) for solver in ("streaming", "exact"))
    assert_allclose(found.score, exact.score, atol=1e-3)
    assert (found.attrs["solver"], exact.attrs["solver"]) == ("streaming", "exact")
    with refused("streaming solver"):
        cw.skpcr(cohort, design, solver="streaming", kernel="gaussian")


def planned(store, resources):
    table = pd.DataFrame({"participant_id": store.subjects, "y": np.sin(np.arange(len(store.subjects)))})
    method = gather(Skpcr, {"cache": False, "inference": "permutation"})  # choosing a rule would read the store
    study = method.align(store, cw.Design(table, test="y"))
    job = method.job(study)
    return method.test(study, Blocks(job, job.plan(study.seeds, resources))), job


def test_hcp_graph_is_small():
    with dry_run_store(1003, 91282, 4800, "surface") as store:
        result = cw.correct(planned(store, Resources(100, 1, 16 * 10**9))[0])
        assert len(pickle.dumps(dict(result.__dask_graph__()))) < 10e6


@pytest.mark.slow
def test_streaming_memory_is_linear_in_the_subjects():
    needs = []
    for subjects in (4000, 8000, 16000):
        with dry_run_store(subjects, 2000, 100, "volume") as store:
            result, job = planned(store, Resources(1, 1, 8 * 10**9))
            assert result.attrs["solver"] == "streaming"
            needs.append(job.reduction.need(1024).per_seed)
    assert needs[2] - needs[1] == 2 * (needs[1] - needs[0])
