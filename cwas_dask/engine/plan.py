"""Block and tile sizes from the memory budget."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cwas_dask.engine.client import Resources
from cwas_dask.engine.tiles import Scope, Tiling
from cwas_dask.errors import InputError

# Dask pauses a worker at 80% of its limit. The interpreter and libraries take their part before any data.
_USABLE_SHARE = 0.72
_IDLE_WORKER = 290 * 10**6

_WIDTHS = (2048, 1024, 512, 256, 128, 64, 32)
_BATCH = 128  # seeds enough for BLAS to approach its peak
_BLOCKS_PER_THREAD = 8  # enough to balance the load and to show progress
_SMALL_BLOCK = 64  # each block reads the whole store, which smaller ones would not repay


@dataclass(frozen=True)
class Need:
    """Bytes that a step of a task holds at its peak."""

    fixed: int = 0
    per_seed: int = 0

    def __add__(self, other: "Need") -> "Need":
        return Need(self.fixed + other.fixed, self.per_seed + other.per_seed)

    def bytes_for(self, seeds: int) -> int:
        return self.fixed + self.per_seed * seeds


@dataclass(frozen=True)
class Plan:
    resources: Resources
    tiling: Tiling
    bounds: tuple[int, ...]  # where blocks begin and end among the seeds
    peak: int  # bytes per worker


def _stream_need(scope: Scope, tiling: Tiling) -> Need:
    subjects, frames = len(scope.subjects), scope.frames.astype(np.int64)
    width, layout = min(tiling.width, len(scope.targets)), scope.store.layout
    reading = Need(12 * layout.chunk_frames * layout.chunk_nodes, 4 * int(frames.sum()))
    if tiling.batch is None:
        return reading + Need(4 * int(frames.max()) * width, 4 * subjects * width)
    return reading + Need(4 * width * (int(frames.sum()) + subjects * tiling.batch))


def make_plan(
    scope: Scope, seeds: int, resources: Resources, reducing: Callable[[Tiling], Need], testing: Need
) -> Plan:
    """The widest tiles, and then the largest useful blocks, that fit.

    `reducing` is held while tiles stream, and `testing` after their buffers are freed.
    """
    budget = (int(resources.memory * _USABLE_SHARE) - _IDLE_WORKER) // resources.threads
    threads = resources.workers * resources.threads
    wanted = min(seeds, max(_SMALL_BLOCK, -(-seeds // (threads * _BLOCKS_PER_THREAD))))
    tilings = [Tiling(width, batch) for width in _WIDTHS for batch in (_BATCH, None)]
    needs = {tiling: (_stream_need(scope, tiling) + reducing(tiling), testing) for tiling in tilings}

    def fitting(tiling: Tiling) -> int:
        return min(wanted, *((budget - need.fixed) // max(need.per_seed, 1) for need in needs[tiling]))

    def merit(tiling: Tiling) -> float:
        """Seeds served by one pass over the store, up to the point where reading hardly counts."""
        rereads = max(1, scope.store.layout.chunk_nodes // tiling.width)
        return min(fitting(tiling), 6 * _SMALL_BLOCK) / rereads

    def worker_bytes(tiling: Tiling, size: int) -> int:
        return _IDLE_WORKER + resources.threads * max(need.bytes_for(size) for need in needs[tiling])

    tiling = max(tilings, key=merit)
    if fitting(tiling) < 1:
        least = min(worker_bytes(tiling, 1) for tiling in tilings) / _USABLE_SHARE
        raise InputError(
            f"{scope.store.location}: {resources.memory / 1e6:,.0f} MB per worker is too little memory for this "
            f"analysis. It needs at least {int(least / 1e6) + 2}MB: raise --memory, or use fewer workers or threads."
        )
    blocks = -(-seeds // fitting(tiling))
    if blocks > 1:
        blocks = min(seeds, -(-blocks // threads) * threads)
    bounds = tuple(seeds * block // blocks for block in range(blocks + 1))
    return Plan(resources, tiling, bounds, worker_bytes(tiling, -(-seeds // blocks)))
