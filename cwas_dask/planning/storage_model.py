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

_TRIAL_SUBJECTS = 16
_TRIAL_REQUESTS = 9
_TRIAL_VALUES = 2**21


def parse_bandwidth(bandwidth: str | float) -> float:
    """Return the bytes a second that a number, or a text such as "2GB" or "2GB/s", stands for."""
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
    """Return the seconds that a number, or a text such as "30ms", stands for."""
    try:
        seconds = float(parse_timedelta(latency))
    except (ValueError, TypeError, LookupError, OverflowError):
        seconds = -1
    if not 0 <= seconds < 10:
        raise InputError(f"--latency is {latency!r}. Give the wait for one request, under 10 seconds, such as 30ms.")
    return seconds


def measured_latency(scope: Scope) -> float:
    """Measure the median wait, in seconds, for a small file of a remote store. It is 0 for a local one."""
    if scope.store.location.is_local:
        return 0
    file = scope.store.location / "series" / ROOT
    times = []
    for _ in range(_TRIAL_REQUESTS):
        started = time.perf_counter()
        file.read()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def chunk_seconds(scope: Scope) -> float:
    """Measure the seconds that a core takes to ask for one chunk of the store and decode it, over random chunks."""
    store = scope.store
    rng = np.random.default_rng(0)
    chunk_of_node = store.nodes // store.layout.chunk_nodes
    clock = time.thread_time if store.location.is_local else time.process_time  # other threads do remote reads
    store.read(scope.subjects[0], np.arange(1))  # the first read is slower, and is not timed
    seconds = 0.0
    chunks_read = 0
    for chunk in rng.choice(chunk_of_node, 64 if store.location.is_local else 2):
        trial = Scope(store, rng.choice(scope.subjects, _TRIAL_SUBJECTS))
        nodes = np.flatnonzero(chunk_of_node == chunk)
        started = clock()
        for _ in store.read_each(trial.subjects, nodes):
            pass
        seconds += clock() - started
        chunks_read += reading(trial, nodes).chunks
        if seconds > 0.3:
            break
    return seconds / chunks_read


def scratch_seconds() -> tuple[float, float]:
    """Measure the seconds that a core takes to write one byte of a scratch array, and to read it back."""
    values = np.random.default_rng(0).standard_normal(_TRIAL_VALUES, np.float32)
    with tempfile.TemporaryDirectory() as folder:
        put = partial(BlockCache(Location.of(folder)).put, np.arange(1), {"values": values})
        kept = put()
        return work_time(put) / values.nbytes, typical_time(lambda: kept["values"]) / values.nbytes


@dataclass(frozen=True)
class Storage:
    """A model of the storage that a run reads from, and of the work that reading takes."""

    bandwidth: float  # bytes a second, shared equally by the tasks that run
    latency: float  # seconds of waiting for each request
    reads_ahead: bool  # whether the next chunks are asked for while one is being used
    holds_output: bool  # whether the output is here too, and with it the arrays that pass between stages
    per_chunk: float  # seconds of work to decode a chunk of the store
    per_byte_kept: float  # seconds of work to write a byte of such an array
    per_byte_fetched: float  # seconds of work to read it back

    def work(self, cost: Cost) -> float:
        """Return the seconds for which a task keeps its core busy."""
        array_seconds = cost.kept * self.per_byte_kept + cost.file_bytes * self.per_byte_fetched
        return cost.seconds + cost.streaming + cost.chunks * self.per_chunk + array_seconds

    def waiting(self, cost: Cost, running: int) -> float:
        """Return the seconds for which a task waits for storage, while `running` tasks share the bandwidth.

        Reading ahead hides a wait behind decoding and correlating, but not behind the work between tiles.
        """
        rate = self.bandwidth / running
        if self.reads_ahead:
            arriving = max(cost.store_bytes / rate, cost.rounds * self.latency)
            seconds = max(arriving - cost.streaming - cost.chunks * self.per_chunk, 0)
        else:
            seconds = cost.store_bytes / rate + cost.chunks * self.latency
        if self.holds_output:
            seconds += (cost.file_bytes + cost.kept) / rate + (cost.files + cost.writes) * self.latency
        return seconds

    def wall(self, costs: Sequence[Cost], threads: int) -> tuple[float, float]:
        """Return the wall time of some tasks in seconds, and what it would be if nothing had to wait.

        The tasks run in waves of `threads`, the longest first. A thread that ends early takes a task of the next
        wave, so a wave counts for its mean time. The last wave lasts as long as its slowest task.
        """
        costs = sorted(costs, key=self.work, reverse=True)
        totals = np.zeros(2)
        for first in range(0, len(costs), threads):
            wave = costs[first : first + threads]
            times = np.array([(self.work(cost) + self.waiting(cost, len(wave)), self.work(cost)) for cost in wave])
            is_last_wave = first + threads >= len(costs)
            totals += times.max(axis=0) if is_last_wave else times.mean(axis=0)
        return float(totals[0]), float(totals[1])
