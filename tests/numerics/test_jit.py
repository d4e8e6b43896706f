"""Compiling at first use, in processes of their own with an empty cache."""

import os
import subprocess
import sys

import pytest

KERNELS = """
from cwas_dask.numerics.compiled.jit import kernel

@kernel
def double(value):
    return 2 * value

@kernel
def quadruple(value):
    return double(double(value))
"""
START = """
import logging, sys
logging.basicConfig(format="%(message)s")
logging.getLogger("cwas_dask").setLevel("INFO")
"""
CALL = """
import kernels
print("ready", flush=True)
sys.stdin.read()
print(kernels.quadruple(3), kernels.quadruple(0.25), sum(kernels.quadruple.stats.cache_misses.values()))
"""
ON_WORKERS = """
from cwas_dask.engine.client import Resources, local_client
import kernels
with local_client(Resources(2, 1, 10**9)) as client:
    print(*client.run(lambda: __import__("kernels").quadruple(3)).values())
    client.submit(__import__("time").sleep, 0.5).result()  # events travel in batches
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)

    def start(code):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.Popen([sys.executable, "-c", START + code], cwd=tmp_path, env=environment, text=True, **pipes)

    return start


def together(*processes):
    """Let them call at the same moment. Returns the numbers that each printed, and all their messages."""
    for process in processes:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
    for process in processes:
        process.stdin.close()
        process.stdin = None
    printed, said = zip(*(process.communicate() for process in processes), strict=True)
    return [line.split() for line in printed], "".join(said)


@pytest.mark.slow
def test_processes_compile_each_signature_once_and_later_ones_say_nothing(start):
    printed, said = together(start(CALL), start(CALL))
    assert [numbers[:2] for numbers in printed] == [["12", "1.0"]] * 2
    assert sum(int(numbers[2]) for numbers in printed) == 2
    assert "Compiling" in said
    assert together(start(CALL)) == ([["12", "1.0", "0"]], "")


@pytest.mark.parametrize(
    "obstacle",
    ["numba.core.caching._CacheLocator.ensure_cache_path", "locket._LockFile.acquire"],
    ids=["cache", "lock"],
)
def test_kernels_run_where_files_are_refused(start, obstacle):
    refuse = f"import unittest.mock as mock; mock.patch({obstacle!r}, side_effect=PermissionError).start()"
    printed, said = together(start(refuse + CALL))
    assert printed == [["12", "1.0", "2"]]
    assert said.count("Compiling") == 1


@pytest.mark.slow
def test_the_client_says_once_that_its_workers_compile(start):
    printed, said = start(ON_WORKERS).communicate()
    assert printed.split() == ["12", "12"], said
    assert said.count("Compiling") == 1
