"""Subjects who are added to a store in waves, by ingests that may be killed."""

import logging
import re
import subprocess
import sys

import distributed
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.cohort.ingestion import exclusion
from cwas_dask.io.storage.location import Location
from tests import support
from tests.cohort import waves
from tests.support import refused

FIRST, SECOND, THIRD = waves.numbers(6, 3)


@pytest.fixture
def ingest(tmp_path):
    waves.write_scans(tmp_path, FIRST)
    waves.write_scans(tmp_path, SECOND + THIRD, waves.LONGER)

    def run(numbers, store=tmp_path / "c.zarr", **options):
        options = {"mask": tmp_path / "mask.nii", "workers": 1, "tolerance": 0} | options
        return cw.ingest(waves.write_list(tmp_path, numbers), store, **options)

    return run


@pytest.fixture
def touched(monkeypatch):
    """The rows whose chunks have been read or written."""
    rows = set()

    def recording(original):
        def method(self, *arguments):
            rows.update(map(int, re.findall(r"/(?:series|basis)/c/(\d+)/", self.url)))
            return original(self, *arguments)

        return method

    for name in ("read", "write"):
        monkeypatch.setattr(Location, name, recording(getattr(Location, name)))
    return rows


def interrupt(monkeypatch, file_ending, action):
    """Stop `action` as it is about to write a file whose path ends so."""
    original = Location.write

    def write(self, data):
        if self.url.endswith(file_ending):
            raise KeyboardInterrupt
        original(self, data)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", write)
        with pytest.raises(KeyboardInterrupt):
            action()


@pytest.mark.parametrize("bits", [16, 32])
def test_a_wave_touches_no_earlier_chunk(ingest, touched, bits):
    key = store_of(ingest(FIRST, bits=bits)).data_key(np.arange(6))
    for numbers, rows in ((SECOND, {6, 7, 8}), (FIRST + SECOND + THIRD, {9, 10, 11})):
        touched.clear()
        cohort = ingest(numbers, append=True)
        assert touched == rows
    assert cohort.subjects == tuple(map(waves.name, sorted(FIRST + SECOND + THIRD)))
    waves.assert_holds(cohort, FIRST, SECOND + THIRD)
    store = store_of(cohort)
    assert (store.data_key(store.positions(tuple(map(waves.name, FIRST)))), store.layout.value_bytes) == (key, bits / 8)


@pytest.mark.parametrize("file_ending", ["records/8.json", "series/zarr.json", "kept/c/0"])
def test_an_interrupted_wave_loses_nothing(ingest, touched, monkeypatch, file_ending):
    ingest(FIRST, bits=16)
    interrupt(monkeypatch, file_ending, lambda: ingest(SECOND, append=True))
    if "records" in file_ending:  # as a script does that runs each wave's command in turn
        waves.assert_holds(ingest(FIRST), FIRST, [])
    touched.clear()
    cohort = ingest(SECOND, append=True)
    assert not touched & set(range(6))
    waves.assert_holds(cohort, FIRST, SECOND)


def test_an_earlier_command_leaves_an_interrupted_wave_alone(ingest, monkeypatch, tmp_path):
    ingest(FIRST)
    interrupt(monkeypatch, "records/8.json", lambda: ingest(SECOND, append=True))
    ingest(FIRST)
    assert (tmp_path / "c.zarr/series/records/7.json").exists()


def test_an_abandoned_wave_is_named_and_leaves_no_frames(ingest, monkeypatch, tmp_path):
    ingest(FIRST[:3] + THIRD[:1], bits=16)
    waves.write_scans(tmp_path, SECOND, 3 * waves.LONGER)
    interrupt(monkeypatch, "records/6.json", lambda: ingest(SECOND, append=True))
    with pytest.warns(cw.CwasWarning, match=f"had read 2 subjects.*sub-{SECOND[0]}, "):
        ingest(FIRST[3:], append=True)
    ingest(SECOND, append=True)
    assert_allclose((xr.open_zarr(tmp_path / "c.zarr").series ** 2).sum("frame"), 1, atol=1e-4)


def test_a_wave_can_cost_a_node_until_its_subject_is_excluded(ingest, tmp_path):
    ingest(FIRST)
    lacking = waves.series(1, waves.LONGER) * (np.arange(12) > 0)
    support.write_volume(tmp_path / "sub-1.nii", lacking, np.ones(waves.GRID, bool))
    with pytest.warns(cw.CwasWarning, match="dropped 1 of 12"):
        assert ingest(SECOND, append=True).n_nodes == 11
    with pytest.warns(cw.CwasWarning, match="excluded 1"):
        waves.assert_holds(ingest(SECOND, append=True, exclude="1"), FIRST, SECOND[1:])


def test_withdrawals_are_not_each_matched_against_everyone(monkeypatch):
    known = {f"sub-{number}_ses-{session}" for number in range(50) for session in (2, 3)}
    with refused("could be any of"):
        exclusion.find_excluded("7", known | {"sub-07_ses-2"}, "list", apart=True)
    monkeypatch.delattr(exclusion, "match_ids")
    found = exclusion.find_excluded("7,9_ses-3", known, "list", apart=True)
    assert found == {"sub-7_ses-2", "sub-7_ses-3", "sub-9_ses-3"}


@pytest.mark.slow
def test_a_killed_ingest_resumes(tmp_path):
    store, numbers = tmp_path / "c.zarr", range(150)
    waves.write_scans(tmp_path, numbers)
    listed, mask = waves.write_list(tmp_path, numbers), tmp_path / "mask.nii"
    command = [sys.executable, "-m", "cwas_dask", "ingest", listed, store, "--mask", mask, "--bits", "16"]
    waves.kill_at_row(subprocess.Popen(command), store, 20)
    finished = {file: file.stat().st_ino for file in store.glob("series/records/*.json")}
    cohort = cw.ingest(listed, store)
    assert finished == {file: file.stat().st_ino for file in finished}
    assert store_of(cohort).layout.value_bytes == 2
    waves.assert_holds(cohort, numbers, [])


@pytest.mark.slow
def test_a_wave_on_s3_from_a_worker_process(ingest, s3, caplog):
    def requests(action):
        caplog.clear()
        with caplog.at_level(logging.INFO, "werkzeug"):
            action()
        return [record.getMessage() for record in caplog.records if record.name == "werkzeug"]

    store = "s3://study/c.zarr"
    ingest(FIRST, store, bits=16)
    before = requests(lambda: cw.open_cohort(store))
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        asked = requests(lambda: ingest(SECOND + THIRD, store, append=True))
    assert set(re.findall(r"/series/c/(\d+)/", " ".join(asked))) == set(map(str, range(6, 12)))
    assert 0 < len(requests(lambda: cw.open_cohort(store))) == len(before) <= 25
    waves.assert_holds(cw.open_cohort(store), FIRST, SECOND + THIRD)
