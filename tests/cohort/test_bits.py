"""Stores whose series have 16 bits."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cwas_dask as cw
from cwas_dask.cohort import layout
from cwas_dask.cohort.cohort import store_of
from cwas_dask.cohort.dry_run import dry_run_store
from cwas_dask.io.storage.location import Location
from tests import definitions, support
from tests.support import refused

MASK = support.blob_mask((5, 4, 3))
SERIES = support.noise(12, MASK.sum(), 40)


def through_16_bits(folder, series, chunk_frames=None):
    series = series / np.linalg.norm(series, axis=0)
    array = layout.Layout.choose(Location.of(folder), series.shape[1], chunk_frames or len(series), 16)
    array.write(0, array.as_stored(series.astype(np.float32)))
    out = np.empty(series.shape, np.float32)
    array.read(0, np.arange(series.shape[1]), out)
    return series, out, array


@pytest.mark.parametrize("frames", [20, 490, 4800])
@pytest.mark.parametrize("r", [0, 0.9, -0.999])
def test_the_error_in_r_is_as_documented(tmp_path, frames, r):
    one, other = np.random.default_rng(frames).standard_normal((2, frames, 300))
    exact, read, _ = through_16_bits(tmp_path, np.hstack([one, r * one + (1 - r**2) ** 0.5 * other]))
    true, found = ((np.float64(series[:, :300]) * series[:, 300:]).sum(axis=0) for series in (exact, read))
    error = (found - true * (1 - 8e-11 * frames)) / np.sqrt(1 - true**2)
    assert np.sqrt(np.mean(error**2)) == pytest.approx(1.25e-5, rel=0.15)
    assert np.abs(error).max() < min(3.1e-5 * frames**0.5, 6e-5)


def test_the_flattest_and_the_sharpest_series_survive(tmp_path):
    series = np.zeros((100_000, 3))
    series[:, 0], series[7, 1], series[9, 2] = np.resize([1, -1], len(series)), 1, -1
    exact, read, _ = through_16_bits(tmp_path, series, 4096)
    assert_allclose(read, exact, rtol=1e-6)


def test_a_series_reads_the_same_in_any_company(tmp_path):
    _, whole, array = through_16_bits(tmp_path, support.noise(1, 2100, 50)[0], 20)
    for nodes in (np.arange(1024), np.array([5]), np.arange(3, 2100, 7)):
        array.read(0, nodes, part := np.empty((50, len(nodes)), np.float32))
        assert_array_equal(part, whole[:, nodes])


def test_xarray_reads_floats_and_a_gap_stays_zero(tmp_path, cwas):
    series = SERIES.copy()
    series[3, :, 2] = 5
    with pytest.warns(cw.CwasWarning, match="kept 1 node"):
        cohort = support.volume_cohort(tmp_path, series, MASK, bits=16, min_coverage=0.9)
    stored = xr.open_zarr(tmp_path / "cohort.zarr")
    assert (stored.format_version, stored.series.encoding["dtype"], stored.series.dtype.kind) == (2, np.int16, "f")
    assert_allclose(stored.series[0], stats.zscore(np.float64(series[0])) / 40**0.5, atol=1.54e-5)
    assert np.flatnonzero(cohort.series("sub-003").values.any(axis=0) == 0).tolist() == [2]
    text = cwas("info", tmp_path / "cohort.zarr").stdout
    assert all(words in text for words in ("format 2", "16 bits", "the contents of every file"))


@pytest.mark.parametrize("tolerance", [1e-5, 0.02, 0.2])
def test_compression_keeps_its_tolerance(tmp_path, tolerance):
    rng = np.random.default_rng(0)
    sources = np.linalg.qr(stats.zscore(rng.standard_normal((40, 6))))[0]
    series = sources[:, :5] @ stats.zscore(rng.standard_normal((5, MASK.sum())), ddof=1) / 2
    # The worst case: two nodes that differ only in a weak direction, which holds most of the tolerance.
    weak = 0.85 * tolerance
    series[:, :2] = (1 - weak) ** 0.5 * sources[:, :1] + weak**0.5 * sources[:, 5:] * [1, -1]
    cohort = support.volume_cohort(tmp_path, [np.float32(series)], MASK, bits=16, tolerance=tolerance)
    assert store_of(cohort).ranks[0] <= 6
    read = cohort.series("sub-000").values
    assert_allclose(read.T @ read, np.corrcoef(series.T), atol=tolerance + 6e-5)


def test_analyses_agree_with_32_bits_under_other_keys(tmp_path):
    narrow, wide = (support.volume_cohort(tmp_path / str(bits), SERIES, MASK, bits=bits) for bits in (16, 32))
    assert_allclose(cw.connectivity(narrow), definitions.fisher_z(SERIES), atol=1e-4)
    stores = store_of(narrow), store_of(wide)
    assert len({store.data_key(np.arange(12)) for store in stores} | {store.attrs["key"] for store in stores}) == 4
    for name in ("noise", "likeness", "temporal_dof"):
        assert_allclose(*(store.covariates()[name] for store in stores), rtol=1e-3)
    sizes = [(tmp_path / f"{bits}/cohort.zarr/series/c/0/0/0").stat().st_size for bits in (16, 32)]
    assert sizes[0] < 0.51 * sizes[1]


def test_damage_is_found_and_mended(tmp_path, cwas):
    cohort = support.volume_cohort(tmp_path, SERIES[:3], MASK, bits=16)
    chunk = tmp_path / "cohort.zarr/series/c/1/0/0"
    sound = chunk.read_bytes()
    for wrong in (sound[:99] + bytes([sound[99] ^ 1]) + sound[100:], (chunk.parents[2] / "2/0/0").read_bytes()):
        chunk.write_bytes(wrong)
        with refused("series/c/1/0/0"):
            cohort.series("sub-001")
        assert cwas("info", tmp_path / "cohort.zarr").returncode == 2
        cw.ingest(tmp_path / "scans.csv", tmp_path / "cohort.zarr")
        assert chunk.read_bytes() == sound


def test_size_decides_and_a_store_keeps_its_own(tmp_path, monkeypatch, caplog, cwas):
    scans, mask = support.write_volumes(tmp_path, SERIES[:3], MASK)

    def bits(store, **options):
        return 8 * store_of(cw.ingest(scans, tmp_path / store, mask=mask, **options)).layout.value_bytes

    monkeypatch.setattr(layout, "MOST_BYTES_IN_FLOAT32", SERIES[:3].nbytes)
    assert bits("small") == 32
    monkeypatch.setattr(layout, "MOST_BYTES_IN_FLOAT32", SERIES[:3].nbytes - 1)
    with caplog.at_level(logging.INFO, "cwas_dask"):
        assert (bits("small"), bits("large"), bits("asked", bits=32)) == (32, 16, 32)
    assert caplog.text.count("storing 16 bits") == 1
    with refused("bits (16, not 32)", "--overwrite"):
        bits("large", bits=32)
    assert bits("large", bits=32, overwrite=True) == 32
    refusal = cwas("ingest", scans, tmp_path / "new", "--bits", 8)
    assert (refusal.returncode, "16 or 32" in refusal.stderr, (tmp_path / "new").exists()) == (2, True, False)


def test_matrices_keep_32_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MOST_BYTES_IN_FLOAT32", 0)
    assert store_of(support.matrix_cohort(tmp_path, definitions.fisher_z(SERIES[:2]))).layout.value_bytes == 4
    with refused("matrices", "--bits 16"):
        cw.ingest(tmp_path / "matrices", tmp_path / "other.zarr", matrices="z", bits=16)


@pytest.mark.parametrize(("subjects", "bits", "size"), [(130, None, 4), (1000, None, 2), (1000, 32, 4), (130, 16, 2)])
def test_a_dry_run_chooses_as_ingest_does(subjects, bits, size):
    with dry_run_store(subjects, 18_384, 490, "volume", bits) as store:
        assert store.layout.value_bytes == size
