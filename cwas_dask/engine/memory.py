"""Block and tile sizes from the memory budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.cohort.reading import READ_AHEAD
from cwas_dask.engine.client import Resources
from cwas_dask.engine.steps import Step
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError
from cwas_dask.numerics.compiled.correlation import TARGET_PANEL, panel_rows
from cwas_dask.numerics.compiled.simd import padded

# Dask pauses a worker at 80% of its limit. The interpreter and libraries take their part before any data.
_USABLE_SHARE = 0.72
IDLE_WORKER = 290 * 10**6

_PANEL = 16  # seeds in the widest vector, so that blocks are cut alike and suit the workers on any processor
_WIDTHS = (1024, 512, 256, 128, 64)
_BLOCKS_PER_THREAD = 8  # enough to balance the load and to show progress
_SMALL_BLOCK = 64  # each block reads the whole store, which smaller ones would not repay
_AMPLE_BLOCK = 512  # from here on, reading hardly counts
# Bytes as float32: five minutes for a core that gets 100 MB/s, and more than a machine keeps in memory.
_LONG_READ = 30 * 10**9
_FLOPS_PER_BYTE = 2000  # at which a core needs under 100 MB/s


@dataclass(frozen=True)
class Need:
    """Bytes that a step of a task holds at its peak."""

    fixed: int = 0
    per_seed: int = 0
    held: int = 0  # the part of `per_seed` that stays until the task ends

    def __add__(self, other: "Need") -> "Need":
        return Need(self.fixed + other.fixed, self.per_seed + other.per_seed, self.held + other.held)


@dataclass(frozen=True, eq=False)
class Plan:
    """How a job is cut into tasks, and the memory that they take."""

    resources: Resources
    blocks: list[np.ndarray]  # each block's seeds or, for a region-level job, its subjects
    width: int = 0  # targets in a tile
    peak: int = 0  # bytes per worker
    steps: Sequence[Step] = ()  # that come before the blocks, in order
    given: Sequence[Step] = ()  # those whose arrays the blocks are given


def stream_need(scope: Scope, width: int, slots: int | None = None, lanes: int = 1, pairs: bool = False) -> Need:
    """The memory that `stream_tiles` holds, with a ring of `slots` if it is given. A value takes four bytes."""
    frames = panel_rows(scope.ranks)
    packed_rows = panel_rows(scope.ranks, pairs)
    layout = scope.store.layout
    width = min(width, len(scope.targets))
    readers = 1 if scope.store.location.is_local else READ_AHEAD + 1
    chunk_bytes = 12 * layout.chunk_frames * layout.chunk_nodes * readers
    target_bytes = 4 * int(frames.max() * readers + packed_rows.max() * lanes) * padded(width, TARGET_PANEL)
    tile_values = padded(len(frames), lanes) * (slots or padded(width))
    if scope.visits and not slots:
        tile_values += 2 * scope.rows * padded(width)  # the model's rows of this tile, and of the one before
    seed_bytes = 4 * int(packed_rows.sum() + frames.max() * readers + tile_values)
    return Need(fixed=chunk_bytes + target_bytes, per_seed=seed_bytes)


def is_long_to_read(scope: Scope) -> bool:
    """Whether one pass over the scope's series takes minutes, and cannot come from the machine's memory."""
    return 4 * int(scope.ranks.sum(dtype=np.int64)) * len(scope.targets) > _LONG_READ


def seeds_that_repay(scope: Scope) -> int:
    """How many seeds' Gram matrices make a pass over a large store worth its reading, even if workers stay idle."""
    frames = float(scope.ranks.mean())
    return round(_FLOPS_PER_BYTE * scope.store.layout.value_bytes * frames / (2 * frames + len(scope.subjects)))


def task_budget(resources: Resources) -> int:
    """The bytes that one task may hold."""
    return (int(resources.memory * _USABLE_SHARE) - IDLE_WORKER) // resources.threads


def make_plan(
    scope: Scope,
    seeds: np.ndarray,
    resources: Resources,
    reducing: Callable[[int], Need],
    testing: Need,
    blocks_per_thread: int = _BLOCKS_PER_THREAD,
    least: int = 0,
) -> Plan:
    """Cut `seeds` into blocks. Choose the widest tiles, and then the largest useful blocks, that fit in memory.

    `reducing(width)` is the memory needed while tiles stream, and `testing` is needed afterwards. Blocks are whole
    panels of seeds, and have at least `least` seeds if so many fit.
    """
    budget = task_budget(resources)
    threads = resources.workers * resources.threads
    panel_count = -(-len(seeds) // _PANEL)
    ample = min(_AMPLE_BLOCK, len(seeds) / (2 * threads))
    balanced = len(seeds) / (threads * blocks_per_thread)
    wanted = min(panel_count, int(np.ceil(max(least, _SMALL_BLOCK, ample, balanced) / _PANEL)))

    needs = {}  # by the tiles' width: the memory while reducing, and the memory while testing
    for width in _WIDTHS:
        need = reducing(width)
        needs[width] = (need, testing + Need(per_seed=need.held))

    def fitting(width: int) -> int:
        """How many panels of seeds fit in a block, up to the number wanted."""
        return min(wanted, *((budget - need.fixed) // max(need.per_seed * _PANEL, 1) for need in needs[width]))

    def merit(width: int) -> float:
        """Seeds served by one pass over the store."""
        rereads = max(1, scope.store.layout.chunk_nodes // width)
        return min(fitting(width) * _PANEL, max(least, _AMPLE_BLOCK)) / rereads

    def worker_bytes(width: int, panels: int) -> int:
        """A worker's peak memory, with blocks of so many panels."""
        task = max(need.fixed + need.per_seed * _PANEL * panels for need in needs[width])
        return IDLE_WORKER + resources.threads * task

    width = max(_WIDTHS, key=merit)
    if fitting(width) < 1:
        needed = min(worker_bytes(width, 1) for width in _WIDTHS) / _USABLE_SHARE
        raise InputError(
            f"{resources.memory / 1e6:,.0f} MB per worker is too little memory for {len(scope.subjects):,} subjects "
            f"and {len(scope.targets):,} targets. It needs at least {int(needed / 1e6) + 2}MB: raise --memory, or use "
            "fewer workers, threads or permutations."
        )
    block_count = -(-panel_count // fitting(width))
    if block_count > 1 and (not least or block_count > 4 * threads):
        block_count = min(panel_count, padded(block_count, threads))  # so that no thread is idle in the last round
    cuts = [panel_count * block // block_count * _PANEL for block in range(1, block_count)]
    peak = worker_bytes(width, -(-panel_count // block_count))
    return Plan(resources, np.split(seeds.astype(np.int32), cuts), width, peak)
