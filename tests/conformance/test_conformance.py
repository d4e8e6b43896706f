"""What every method in the catalogue promises, on real worker processes. A new method is tested here unasked."""

import os
import pickle
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import distributed
import numpy as np
import psutil
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.engine.checkpoints import Checkpoints
from cwas_dask.engine.client import Resources, local_client
from cwas_dask.engine.named_tasks import call_checkpointed, unboxed
from cwas_dask.engine.stated_jobs import blocks_of, tasks_of
from cwas_dask.io.storage.location import Location
from tests import support
from tests.conformance import example
from tests.conformance.cases import Case, simulate

pytestmark = [
    pytest.mark.parametrize("method", [*catalogue.methods(), example.NAME]),
    pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning"),
]


@pytest.fixture(autouse=True)
def _with_the_example(method, monkeypatch):
    if method == example.NAME:
        monkeypatch.setitem(catalogue.METHODS, example.NAME, example.ENTRY)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("small"), (6, 6, 5), 12)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Held whole, the voxels' connections would take 127 MB, which is more than the least budget has to spare."""
    return simulate(tmp_path_factory.mktemp("large"), (12, 12, 8), 200)


@pytest.fixture(scope="module")
def client():
    """It is the default only where a test makes it so."""
    with local_client(Resources(2, 1, 2 * 10**9), default=False) as client:
        yield client


def assert_same_values(result, expected):
    result, expected = unboxed(result), unboxed(expected)
    assert set(result.variables) == set(expected.variables)
    for name in expected.variables:
        if expected[name].dtype.kind == "f":
            xr.testing.assert_allclose(result[name].variable, expected[name].variable, rtol=1e-3, atol=1e-4)
        else:
            assert result[name].values.tolist() == expected[name].values.tolist(), name


def test_a_lazy_result_states_its_job_however_its_graph_is_arranged(method, small):
    result = Case(method, small).lazy(workers=2)
    (blocks,) = blocks_of(result)
    assert result.attrs["jobs"] == blocks.job.key

    flattened = result.copy()
    for variable in flattened.variables.values():
        if isinstance(array := variable.data, da.Array):
            variable.data = da.Array(tasks_of(array), array.name, array.chunks, meta=array._meta)
    for same in (flattened, pickle.loads(pickle.dumps(result)), result.isel(node=[0, 1]), xr.merge([result])):
        assert [found.name for found in blocks_of(same)] == [blocks.name]
        assert Checkpoints([same], Location.of("unused")).resources.workers == 2


@pytest.mark.slow
def test_an_optimised_result_keeps_its_long_tasks(method, small, client, tmp_path):
    """With one worker a job has the fewest blocks, so Dask has the most steps to fuse."""

    def checkpointed(result):
        return {key for key, task in tasks_of(result).items() if getattr(task, "func", None) is call_checkpointed}

    result = Case(method, small).lazy(workers=1)
    (optimised,) = dask.optimize(result)
    assert [blocks.name for blocks in blocks_of(optimised)] == [blocks.name for blocks in blocks_of(result)]
    assert checkpointed(optimised) == checkpointed(result)
    with client.as_current():
        saved = cw.save(optimised, tmp_path / "out", report=False, progress=False)
    assert_same_values(saved.compute(), result.compute())


def test_blocks_that_cannot_be_found_are_an_error(method, small, tmp_path):
    result = Case(method, small).lazy()
    for variable in result.variables.values():
        if isinstance(array := variable.data, da.Array):
            variable.data = da.from_delayed(dask.delayed(lambda values: values)(array), array.shape, array.dtype)
    with support.refused(f"blocks of this {method} result cannot be found", "Save the result as"):
        cw.save(result, tmp_path / "out")
    assert not (tmp_path / "out/result.zarr").exists()


def test_dask_computes_a_result_of_one_block(method, small):
    """With one block nothing is rechunked, so Dask has the most steps to fuse."""
    case = Case(method, small, ("group", "score"))
    case.options["permutations"] = 4
    result = case.lazy() if case.on_regions else case.lazy(workers=1, seed_mask=np.arange(180) < 16)
    assert_same_values(dask.compute(result)[0], result.compute())


@pytest.mark.slow
def test_every_way_of_computing_agrees(method, small, client, tmp_path):
    result = Case(method, small, ("group", "score")).lazy(workers=2)
    expected = result.compute()
    with client.as_current():
        assert_same_values(result.compute(), expected)
        assert_same_values(dask.compute(result)[0], expected)
        assert_same_values(client.compute(result).result(), expected)
        assert_same_values(cw.save(result, tmp_path / "lazy", report=False), expected)
        assert_same_values(cw.save(result.persist(), tmp_path / "persisted", report=False), expected)


@pytest.mark.slow
def test_workers_that_cannot_see_the_output_still_do_the_work(method, small, client, tmp_path, monkeypatch):
    result = Case(method, small).lazy(workers=2)
    expected = result.compute()
    monkeypatch.setattr("cwas_dask.saving.blind_workers", lambda *_: ["every worker"])
    with client.as_current(), distributed.get_task_stream(client) as stream:
        assert_same_values(cw.save(result, tmp_path, report=False), expected)
    ran = [task["key"] for task in stream.data]
    assert sum(key[0].startswith("keep-") for key in ran) == len(blocks_of(result)[0].plan.blocks)
    permuting = {key for key, task in tasks_of(result).items() if getattr(task, "func", None) is call_checkpointed}
    assert permuting <= set(ran)


def peak_memory(process):
    """In bytes. Linux keeps the highest value; elsewhere there is only the present one."""
    status = Path(f"/proc/{process.pid}/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(peak[1]) * 1024
    return process.memory_info().rss


def run_watched(words, folder, stop_after=None):
    """Run a command to its end, or kill all its processes once each worker has finished `stop_after` tasks."""
    folder.mkdir()
    settings = {"CWAS_WATCH": str(folder), "DASK_DISTRIBUTED__WORKER__PRELOAD": "['tests.conformance.watch']"}
    settings["PYTHONPATH"] = str(Path(__file__).parents[2])
    if stop_after:
        settings["CWAS_WATCH_STOP"] = str(stop_after)
    program = example.__name__ if words[0] == example.NAME else "cwas_dask"
    peaks = {}

    def has_ended():
        with suppress(psutil.Error, OSError):
            for process in [command, *command.children(recursive=True)]:
                peaks[process.pid] = max(peaks.get(process.pid, 0), peak_memory(process))
        return command.poll() is not None or len(list(folder.glob("waiting-*"))) == 2

    with open(folder / "messages", "w") as messages:
        command = psutil.Popen(
            [sys.executable, "-m", program, *words],
            env=os.environ | settings,
            stdout=messages,
            stderr=messages,
            start_new_session=True,
        )
        try:
            support.wait_for(has_ended, 400)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(command.pid, signal.SIGKILL)
    tasks = {
        file.name: file.read_text().split() for file in folder.iterdir() if file.name.startswith(("block", "part"))
    }
    messages = (folder / "messages").read_text()
    return SimpleNamespace(status=command.wait(), pid=command.pid, tasks=tasks, peaks=peaks, messages=messages)


def least_memory(case):
    """The smallest budget that the method accepts, as its own refusal gives it."""
    with support.refused("too little memory") as refusal:
        case.lazy(workers=2, memory="250MB")
    return int(re.search(r"at least (\d+)MB", str(refusal.value))[1]) * 10**6


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it kills a process group")
def test_a_killed_command_resumes_on_workers_within_its_least_memory_and_shows_progress(method, large, tmp_path):
    case = Case(method, large)
    budget = least_memory(case)
    words = [*case.command(), "--workers", "2", "--memory", str(budget), "--no-report", "--out", str(tmp_path / "out")]

    killed = run_watched(words, tmp_path / "killed", stop_after=1)
    assert killed.status == -signal.SIGKILL, killed.messages
    assert "Starting 2 local workers" in killed.messages
    workers = {int(pid) for pids in killed.tasks.values() for pid in pids}
    assert (len(killed.tasks), len(workers)) == (2, 2)
    assert killed.pid not in workers

    resumed = run_watched(words, tmp_path / "resumed")
    assert resumed.status == 0, resumed.messages
    expected = case.lazy(workers=2, memory=budget)
    blocks = {f"block-{indices[0]}" for indices in blocks_of(expected)[0].plan.blocks}
    assert f"Resuming: 2 of {len(blocks):,} blocks are already done." in resumed.messages
    assert {name for name in resumed.tasks if name.startswith("block")} == blocks - killed.tasks.keys()
    assert all(len(pids) == 1 for pids in resumed.tasks.values()), "A task ran twice."

    assert "Testing: 100%" in resumed.messages
    if case.on_regions:
        assert "Permuting: 100%" in resumed.messages
        assert any(name.startswith("part") for name in resumed.tasks)

    for run in (killed, resumed):
        measured = {run.pid} | {int(pid) for pids in run.tasks.values() for pid in pids}
        assert measured <= run.peaks.keys()
        assert max(run.peaks.values()) <= budget, run.peaks
    assert_same_values(xr.open_zarr(tmp_path / "out/result.zarr").load(), expected.compute())
