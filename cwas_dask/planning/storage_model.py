"""How long tasks take on given storage, and what reading itself costs a core."""

import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.utils import parse_bytes, parse_timedelta

from cwas_dask.engine.block_cache import BlockCache
from cwas_dask.engine.rates import Cost, reading, typical_time, work_time
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.zarr_files import ROOT

_TRIAL_SUBJECTS, _TRIAL_REQUESTS, _TRIAL_VALUES = 16, 9, 2**21


def parse_bandwidth(bandwidth: str | float) -> float:
    try:
        rate = float(parse_bytes(bandwidth.removesuffix("/s") if isinstance(bandwidth, str) else bandwidth))
    except (ValueError, TypeError, OverflowError, AttributeError):
        rate = 0
    # Dask would read gigabits as gigabytes, and a bare unit as one of it.
    text = str(bandwidth).removesuffix("/s").strip()
    if rate < 1000 or not text[:1].isdigit() or (text.endswith("b") and not text.islower()):
        raise InputError(f"--bandwidth is {bandwidth!r}. Give bytes (not bits) a second for all workers, such as 2GB.")
    return rate


def parse_latency(latency: str | float) -> float:
    try:
        seconds = float(parse_timedelta(latency))
    except (ValueError, TypeError, LookupError, OverflowError):
        seconds = -1
    if not 0 <= seconds < 10:
        raise InputError(f"--latency is {latency!r}. Give the wait for one request, under 10 seconds, such as 30ms.")
    return seconds


def measured_latency(scope: Scope) -> float:
    """The median wait for a small file of a remote store."""
    if scope.store.location.is_local:
        return 0
    file, times = scope.store.location / "series" / ROOT, []
    for _ in range(_TRIAL_REQUESTS):
        started = time.perf_counter()
        file.read()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def chunk_seconds(scope: Scope) -> float:
    """A core's work to ask for a chunk of the store and decode it, over a spread of chunks."""
    store, rng = scope.store, np.random.default_rng(0)
    chunk_of, seconds, chunks = store.nodes // store.layout.chunk_nodes, 0.0, 0
    clock = time.thread_time if store.location.is_local else time.process_time  # other threads do remote reads
    store.read(scope.subjects[0], np.arange(1))
    for chunk in rng.choice(chunk_of, 64 if store.location.is_local else 2):
        some, nodes = Scope(store, rng.choice(scope.subjects, _TRIAL_SUBJECTS)), np.flatnonzero(chunk_of == chunk)
        started = clock()
        for _ in store.read_each(some.subjects, nodes):
            pass
        seconds, chunks = seconds + clock() - started, chunks + reading(some, nodes).chunks
        if seconds > 0.3:
            break
    return seconds / chunks


def scratch_seconds() -> tuple[float, float]:
    """A core's work to keep a byte of an array, and to read it back."""
    values = np.random.default_rng(0).standard_normal(_TRIAL_VALUES, np.float32)
    with tempfile.TemporaryDirectory() as folder:
        put = partial(BlockCache(Location.of(folder)).put, np.arange(1), {"values": values})
        kept = put()
        return work_time(put) / values.nbytes, typical_time(lambda: kept["values"]) / values.nbytes


@dataclass(frozen=True)
class Storage:
    bandwidth: float  # bytes a second, shared equally by the tasks that run
    latency: float
    reads_ahead: bool
    holds_output: bool  # and so the arrays that pass between stages
    per_chunk: float  # seconds of work, as are the next two
    per_byte_kept: float
    per_byte_fetched: float

    def work(self, cost: Cost) -> float:
        arrays = cost.kept * self.per_byte_kept + cost.file_bytes * self.per_byte_fetched
        return cost.seconds + cost.streaming + cost.chunks * self.per_chunk + arrays

    def waiting(self, cost: Cost, running: int) -> float:
        """Reading ahead hides a wait behind decoding and correlating, but not behind the work between tiles."""
        rate = self.bandwidth / running
        if self.reads_ahead:
            arriving = max(cost.store_bytes / rate, cost.rounds * self.latency)
            series = max(arriving - cost.streaming - cost.chunks * self.per_chunk, 0)
        else:
            series = cost.store_bytes / rate + cost.chunks * self.latency
        arrays = (cost.file_bytes + cost.kept) / rate + (cost.files + cost.writes) * self.latency
        return series + arrays * self.holds_output

    def wall(self, costs: Sequence[Cost], threads: int) -> tuple[float, float]:
        """The seconds of tasks that run in waves, and what they would be if nothing had to wait."""
        costs, totals = sorted(costs, key=self.work, reverse=True), np.zeros(2)
        for low in range(0, len(costs), threads):
            wave = costs[low : low + threads]
            times = np.array([(self.work(cost) + self.waiting(cost, len(wave)), self.work(cost)) for cost in wave])
            totals += times.mean(axis=0) if low + threads < len(costs) else times.max(axis=0)
        return float(totals[0]), float(totals[1])
