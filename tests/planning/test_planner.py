"""The plan: its counts against real runs, and its bytes and memory at biobank size. Nothing here is timed."""

import re
from types import SimpleNamespace
from typing import get_args, get_type_hints

import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.engine import rates
from cwas_dask.engine.rates import Cost
from cwas_dask.io.storage.location import Location
from cwas_dask.planning import task_costs
from cwas_dask.planning.storage_model import Storage
from tests import support
from tests.benchmarks.scale import noise_cohort
from tests.support import refused

PLANNED = re.compile(r"/series/c/|/\.work/[^/]+/[a-z]+/[^/]+/\d+$")  # chunks, and the arrays of steps
SMALL = {"subjects": 40, "nodes": 3000, "frames": 50, "permutations": 9, "workers": 2, "memory": "2GB"}


@pytest.fixture(autouse=True)
def _short_trials(monkeypatch):
    monkeypatch.setattr(rates, "_TRIAL_SECONDS", 0)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its last chunk is mostly padding."""
    cohort = noise_cohort(tmp_path_factory.mktemp("wide"), 36, 1200, 40, "volume")
    return SimpleNamespace(cohort=cohort, design=cw.Design(support.phenotypes(36), test="age"))


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "sampled"},
        pytest.param({"solver": "streaming"}, marks=pytest.mark.slow),
        pytest.param({"method": "aspu", "inference": "permutation"}, marks=pytest.mark.slow),
        pytest.param({"method": "mdmr", "connectivity": "r"}, marks=pytest.mark.slow),
    ],
)
def test_plan_counts_the_blocks_bytes_and_requests_of_the_run(wide, monkeypatch, tmp_path, options):
    options = options | {"workers": 2, "memory": "2GB", "permutations": 19}
    options |= {} if "connectivity" in options else {"seed_mask": np.abs(np.arange(1200) - 1000) < 70}
    estimate, read, sizes = cw.plan(wide.cohort, **options), Location.read, []

    def counting(file):
        data = read(file)
        if PLANNED.search(file.url):
            sizes.append(len(data))
        return data

    monkeypatch.setattr(Location, "read", counting)
    options |= {} if options.pop("method", None) else {"cache": False}
    result = getattr(cw, estimate.method)(wide.cohort, wide.design, **options)
    cw.save(result, tmp_path, report=False, progress=False)
    assert estimate.form == ("factored" if "connectivity" in options else None)
    assert estimate.blocks == len(result.p.chunks[0]) > 1
    assert estimate.requests == len(sizes)
    assert estimate.bytes_read == pytest.approx(sum(sizes), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "solver", "terabytes"),
    [
        ({"subjects": 40000, "nodes": 18384, "frames": 490, "workers": 512}, "sampled", 15),
        ({"subjects": 1003, "nodes": 91282, "frames": 624, "workers": 512, "space": "surface"}, "exact", 20),
    ],
)
def test_biobanks_are_read_a_few_times_within_the_memory(monkeypatch, sizes, solver, terabytes):
    monkeypatch.setattr(task_costs, "_testing_seconds", lambda *_: (0, 0))  # the slowest trial
    estimate = cw.plan(**sizes, memory="16GB")
    assert (estimate.solver, estimate.bits) == (solver, 16)
    assert estimate.store_bytes == 2 * sizes["subjects"] * sizes["nodes"] * sizes["frames"]
    assert estimate.store_bytes < estimate.bytes_read < terabytes * 10**12
    assert estimate.peak_memory < 0.8 * estimate.memory


def test_slow_storage_is_named_as_the_limit():
    fast, slow = (cw.plan(**SMALL, bits=bits, bandwidth=rate) for bits, rate in ((32, "1TB"), (16, "10kB/s")))
    assert (fast.reading_is_limit, slow.reading_is_limit) == (False, True)
    assert (fast.bytes_read, fast.requests) == (2 * slow.bytes_read, slow.requests)
    assert slow.bandwidth == pytest.approx(10**4, rel=0.05)
    assert re.search(r"Limit: +reading", str(slow))


def test_reading_ahead_hides_waiting_behind_streaming_only():
    cost = Cost(seconds=5, streaming=3, chunks=80, rounds=10, store_bytes=1000)

    def wall(bandwidth, latency, ahead=True):
        return Storage(bandwidth, latency, ahead, True, 0, 0, 0).wall([cost] * 4, 2)

    assert wall(1000, 0.1) == (16, 16)
    assert wall(100, 0.1) == (2 * (5 + 20), 16)  # two tasks share the bandwidth
    assert wall(1000, 1) == (2 * (5 + 10), 16)
    assert wall(1000, 1, ahead=False) == (2 * (8 + 2 + 80), 16)


def test_arrays_wait_only_for_storage_that_holds_the_output():
    cost = Cost(files=3, file_bytes=100, kept=50, writes=1)
    assert [Storage(10, 1, True, holds, 0, 0, 0).waiting(cost, 2) for holds in (False, True)] == [0, 30 + 4]


@pytest.mark.parametrize(
    "option",
    [{"bandwidth": bandwidth} for bandwidth in ("fast", "10Gb", "GB", "", 0, -1, float("nan"), True)]
    + [{"latency": latency} for latency in ("soon", -1, 30, float("nan"))]
    + [{"bits": 8}, {"inference": "none"}],
)
def test_bad_options_are_refused(option):
    with refused(*option):
        cw.plan(**SMALL, **option)


def test_a_store_has_its_own_bits(wide):
    with refused("--bits"):
        cw.plan(wide.cohort, bits=16)


@pytest.mark.slow
def test_plan_from_sizes_alone(cwas):
    sizes = ["--subjects", 200, "--nodes", 30000, "--frames", 1200, "--workers", 50]
    done = cwas("plan", *sizes, "--memory", "64GB", "--bandwidth", "2GB", "--latency", "30ms")
    for words in ("exact solver", "28.8 GB in 32 bits", "of 64 GB", "on 50 workers", "2 GB/s, 30 ms", "requests"):
        assert words in done.stdout, done.stderr
    done = cwas("plan", *sizes, "--memory", "450MB")
    assert (done.returncode, "needs at least" in done.stderr) == (2, True)
    assert cwas("plan", "--subjects", 200).returncode == 2


def test_the_signature_offers_every_node_wise_method():
    assert set(get_args(get_type_hints(cw.plan)["method"])) == set(catalogue.methods("nodewise"))
