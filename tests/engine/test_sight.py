"""What workers can see: at the start, and when one that joined later opens the store for itself."""

import asyncio
import logging
import pickle
import shutil
import threading

import distributed
import pytest

import cwas_dask as cw
from cwas_dask.cohort.store import Store
from cwas_dask.engine.checkpoints import Checkpoints
from cwas_dask.engine.client import Resources, scheduler_for
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.workers import seeing_client

PRIVATE = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}


@pytest.fixture
def client():
    """Its worker is a thread, so that patches reach it."""
    with distributed.Client(n_workers=1, threads_per_worker=1, set_as_default=False, **PRIVATE) as client:
        yield client


@pytest.fixture
def store(study, tmp_path):
    return Store.open(Location.of(shutil.copytree(study.store, tmp_path / "cohort.zarr")))


def subjects_on_a_worker(client, store):
    return client.submit(lambda sent: pickle.loads(sent).attrs["subjects"], pickle.dumps(store), pure=False).result()


def outage(*_):
    raise ConnectionError("still failing")


def test_many_tasks_make_the_requests_of_one_opening(client, store, monkeypatch):
    asked, ask = [], Location._with
    monkeypatch.setattr(Location, "_with", lambda self, action: asked.append(self.url) or ask(self, action))
    Store.open(store.location)
    once = sorted(asked)
    assert once
    asked.clear()
    assert [subjects_on_a_worker(client, store) for _ in range(10)] == [24] * 10
    assert sorted(asked) == once


def test_a_worker_that_cannot_see_the_store_is_named(client, store):
    shutil.rmtree(store.location.url)
    (worker,) = client.nthreads()
    with pytest.raises(cw.InputError, match=f"the worker {worker} cannot read this store"):
        subjects_on_a_worker(client, store)


def test_damage_is_not_blamed_on_the_worker(client, store, tmp_path):
    (tmp_path / "cohort.zarr/zarr.json").write_text("{}")
    with pytest.raises(cw.InputError, match="Copy the store again"):
        subjects_on_a_worker(client, store)


def test_an_outage_is_not_blamed_on_the_worker(client, store, monkeypatch):
    monkeypatch.setattr(Location, "_with", outage)
    with pytest.raises(ConnectionError, match="still failing"):
        subjects_on_a_worker(client, store)


def test_an_outage_after_a_failed_open_is_not_blamed_on_the_worker(client, store, tmp_path, monkeypatch):
    def damaged(_):
        monkeypatch.setattr(Location, "_with", outage)
        raise cw.InputError("damaged")

    monkeypatch.setattr(Store, "open", damaged)
    with pytest.raises(ConnectionError, match="still failing"):
        subjects_on_a_worker(client, store)


def test_off_a_worker_a_missing_store_is_just_missing(store):
    shutil.rmtree(store.location.url)
    with pytest.raises(cw.InputError, match="there is no such store"):
        _ = pickle.loads(pickle.dumps(store)).attrs


def test_the_check_at_the_start_tells_an_outage_from_a_store_out_of_sight(client, store, study, tmp_path, monkeypatch):
    result = cw.mdmr(cw.open_cohort(store.location.url), study.design, permutations=19)
    checkpoints, (worker,) = Checkpoints([result], Location.of(tmp_path / "work")), client.nthreads()
    with client.as_current():
        checkpoints.check_stores(client)
        shutil.rmtree(store.location.url)
        with pytest.raises(cw.InputError, match=f"the worker {worker} cannot read this store"):
            checkpoints.check_stores(client)
        monkeypatch.setattr(Location, "_with", outage)
        with pytest.raises(ConnectionError, match=f"still failing, on the worker {worker}"):
            checkpoints.check_stores(client)


@pytest.mark.parametrize("relay", [False, True])
def test_it_is_said_when_blocks_come_to_the_client(study, tmp_path, caplog, relay):
    checkpoints = Checkpoints([cw.mdmr(study.cohort, study.design, permutations=19)], Location.of(tmp_path / "work"))
    with caplog.at_level(logging.INFO, "cwas_dask"):
        checkpoints.compute(None, progress=False, relay=relay)
    assert ("this machine keeps and corrects the blocks" in caplog.text) == relay


class Queued(distributed.Worker):
    """It starts when its job leaves the queue."""

    released = threading.Event()

    async def start_unsafe(self):
        await asyncio.to_thread(self.released.wait, 60)
        return await super().start_unsafe()


def start_a_run():
    with scheduler_for(Resources(1, 1, 10**9)):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("begin", [start_a_run, lambda: seeing_client([], "")], ids=["run", "ingest"])
def test_work_waits_for_a_worker_only_if_one_was_asked_for(begin, caplog):
    Queued.released.clear()
    with (
        distributed.LocalCluster(n_workers=0, worker_class=Queued, silence_logs=False, **PRIVATE) as cluster,
        distributed.Client(cluster) as client,
        caplog.at_level(logging.INFO, "cwas_dask"),
    ):
        begin()  # an adaptive cluster asks for none until it has tasks
        assert "Waiting" not in caplog.text
        cluster.scale(1)
        threading.Timer(0.5, Queued.released.set).start()
        begin()
        assert client.nthreads()
        assert "Waiting for the scheduler's first worker" in caplog.text
