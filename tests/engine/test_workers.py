"""On real worker processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask
import psutil
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.engine.checkpoints import Checkpoints
from cwas_dask.engine.client import Resources, compute_each, local_client
from tests import definitions, support

pytestmark = pytest.mark.slow


def assert_same(result, expected):
    assert_array_equal(result.p, expected.p)
    xr.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.fixture(scope="module")
def expected(study):
    return cw.correct(cw.skpcr(study.cohort, study.design, permutations=199, cache=False)).compute()


def test_active_client_and_scheduler_flag(study, expected, tmp_path):
    with local_client(Resources(2, 2, 10**9)) as client:
        cohort = cw.ingest(study.folder / "scans.csv", tmp_path / "c.zarr", mask=study.folder / "mask.nii.gz")
        assert_allclose(cw.connectivity(cohort)[:2], definitions.fisher_z(study.series[:2]), atol=1e-5)
        result = cw.correct(cw.skpcr(cohort, study.design, permutations=199, cache=False))
        assert_same(result.compute(), expected)
        assert_same(cw.save(result, tmp_path / "api"), expected)

        def blocks_run():
            return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

        before = blocks_run()
        options = ["--permutations", 199, "--scheduler", client.scheduler.address, "--out", tmp_path / "cli"]
        done = support.command("skpcr", tmp_path / "c.zarr", *study.arguments, *options)
        assert done.returncode == 0, done.stderr
        assert blocks_run() > before
        assert_same(xr.open_zarr(tmp_path / "cli/result.zarr"), expected)

        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
        assert listening == {"127.0.0.1"}


def test_default_cluster_with_a_tight_budget(study, expected, tmp_path):
    options = ["--permutations", 199, "--workers", 1, "--memory", "500MB", "--no-cache", "--out", tmp_path]
    done = support.command("skpcr", study.store, *study.arguments, *options)
    assert done.returncode == 0, done.stderr
    assert "Starting 1 local worker" in done.stderr
    assert "Traceback" not in done.stderr
    assert_same(xr.open_zarr(tmp_path / "result.zarr"), expected)


def test_workers_start_where_no_socket_can_be_made(study, expected, tmp_path):
    (deep := tmp_path / ("long" * 30)).mkdir()
    options = ["--permutations", 199, "--workers", 1, "--out", tmp_path / "out"]
    done = support.command("skpcr", study.store, *study.arguments, *options, env=os.environ | {"TMPDIR": str(deep)})
    assert done.returncode == 0, done.stderr
    assert_same(xr.open_zarr(tmp_path / "out/result.zarr"), expected)


def test_an_interrupt_ends_every_process_quietly(study, tmp_path):
    options = ["--permutations", 50_000, "--workers", 1, "--no-cache", "--out", tmp_path]
    words = [sys.executable, "-m", "cwas_dask", "skpcr", study.store, *study.arguments, *options]
    # A background job passes on that interrupts are ignored.
    session = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with psutil.Popen(list(map(str, words)), stderr=subprocess.PIPE, text=True, **session) as process:
        while not any(tmp_path.glob(".work/*/*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        children = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        messages = process.communicate(timeout=120)[1]  # the pipe stays open while any of them lives
    assert process.returncode == 130, messages
    assert "Traceback" not in messages
    assert children
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in psutil.wait_procs(children, 5)[1])


def test_a_script_needs_no_main_guard(study, expected, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, sys\n"
        "import sklearn\n"  # it sets a variable of its own, and the report's pictures import it
        "import cwas_dask as cw\n"
        "print('ran')\n"
        "design = cw.Design(sys.argv[2], test='group', covariates='age')\n"
        "result = cw.correct(cw.skpcr(cw.open_cohort(sys.argv[1]), design, permutations=199))\n"
        "before = dict(os.environ)\n"
        "cw.save(result, 'out')\n"
        "assert dict(os.environ) == before and __file__\n"
    )
    arguments = [sys.executable, "script.py", study.store, study.folder / "participants.tsv"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=300, check=False)
    assert (done.returncode, done.stdout) == (0, "ran\n"), done.stderr
    assert_same(xr.open_zarr(tmp_path / "out/result.zarr"), expected)


def test_threads_give_the_same_result(study, expected):
    with dask.config.set(scheduler="threads"):
        assert_same(cw.correct(cw.skpcr(study.cohort, study.design, permutations=199, cache=False)).compute(), expected)


def test_a_save_outlives_one_that_began_before_it_in_another_thread(study, expected, tmp_path, monkeypatch):
    """The second starts while the first has its cluster, and computes only once the first has ended."""
    compute, arrived = Checkpoints.compute, [threading.Event(), threading.Event()]

    def in_turn(*arguments):
        is_first = not arrived[0].is_set()
        arrived[0 if is_first else 1].set()
        assert arrived[1].wait(200)
        if not is_first:
            first.result(200)
        compute(*arguments)

    def save(name):
        result = cw.skpcr(study.cohort, study.design, permutations=199, cache=False, workers=1, memory="1GB")
        return cw.save(cw.correct(result), tmp_path / name, report=False)

    monkeypatch.setattr(Checkpoints, "compute", in_turn)
    with dask.config.set(scheduler=None), ThreadPoolExecutor(2) as threads:
        before = dict(os.environ), dask.config.get("distributed.admin.tick.interval"), None
        first = threads.submit(save, "first")
        assert arrived[0].wait(200)
        second = threads.submit(save, "second")
        assert_same(second.result(200), expected)
        assert_same(first.result(), expected)
        assert (dict(os.environ), *map(dask.config.get, ["distributed.admin.tick.interval", "scheduler"])) == before


def test_an_interrupt_is_not_lost_in_code_that_swallows_it():
    def swallowing():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with local_client(Resources(1, 1, 10**9)) as client, pytest.raises(KeyboardInterrupt):
            compute_each(client, {"task": 1}, ["task"], lambda key, value: None, swallowing)
    finally:
        signal.signal(signal.SIGINT, before)
