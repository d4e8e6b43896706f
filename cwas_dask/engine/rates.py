"""What tasks cost: what they read, and their time from short trials of the engine's steps on this machine."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from cwas_dask.cohort.reading import READ_AHEAD
from cwas_dask.engine.tiles import Scope
from cwas_dask.numerics.compiled.correlation import SEED_PANEL, TARGET_PANEL, Panels, correlate
from cwas_dask.numerics.compiled.simd import LANES, aligned_zeros, padded

_TRIAL_SECONDS = 0.3
_TRIAL_SEEDS = 192
SECONDS_PER_NEW_BYTE = 2.5e-10  # the system's cost of handing a task fresh memory


@dataclass(frozen=True)
class Cost:
    """What a task takes, apart from decoding what it reads."""

    seconds: float = 0  # of work during which nothing is read
    streaming: float = 0  # seconds of work while the next chunks are on their way
    chunks: int = 0  # of the store
    rounds: int = 0  # how many of those must be asked for one after another, when reading ahead
    store_bytes: int = 0
    files: int = 0  # of earlier steps' arrays
    file_bytes: int = 0
    kept: int = 0  # bytes that it leaves in the scratch folder
    writes: int = 0  # the files that hold them

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def __mul__(self, times: int) -> "Cost":
        return Cost(*(getattr(self, field.name) * times for field in fields(self)))


@runtime_checkable
class Prepares(Protocol):
    """A reduction that has tasks before its blocks, and whose blocks read something other than tiles."""

    def preparing_costs(self) -> list[Cost]: ...
    def block_reading(self, seeds: np.ndarray) -> Cost: ...


def work_time(step: Callable[[], object], clock: Callable[[], float] = time.thread_time) -> float:
    """The mean seconds that a step keeps a core busy. Other programs on the machine hardly change it."""
    started = clock()
    calls = 0
    while (spent := clock() - started) < _TRIAL_SECONDS or calls == 0:
        step()
        calls += 1
    return spent / calls


def typical_time(step: Callable[[], object]) -> float:
    """`work_time`, after a first call that may compile the step."""
    step()
    return work_time(step)


def correlation_seconds(scope: Scope, width: int, lanes: int, pairs: bool) -> tuple[float, float]:
    """Seconds to correlate one block with every target once: for the block, and for each of its seeds."""
    rank = max(1, int(scope.ranks.mean()))
    width = min(width, len(scope.targets))
    rng = np.random.default_rng(0)
    series = rng.standard_normal((rank, max(width, _TRIAL_SEEDS)), np.float32) / rank**0.5
    z = aligned_zeros(4 * LANES // lanes, _TRIAL_SEEDS, padded(width), lanes)  # more than a cache holds
    targets = series[:, :width].copy()
    ranks = np.full(lanes, rank)
    turns = itertools.count()
    room = Panels(ranks, width, TARGET_PANEL, pairs=pairs).values.ravel()

    def trial(count: int) -> float:
        """The seconds to correlate `count` seeds with one tile's targets, in one subject."""
        seeds = Panels(ranks, count, SEED_PANEL, pairs=pairs)
        for lane in range(lanes):
            seeds.put(lane, series[:, :count].copy())

        def group() -> None:
            panels = Panels(ranks, width, TARGET_PANEL, room, pairs)
            for lane in range(lanes):
                panels.put(lane, targets)
            correlate(seeds, panels, z[next(turns) % len(z)], 0)

        return typical_time(group) / lanes

    z[:] = 0
    few, many = trial(2 * LANES), trial(_TRIAL_SEEDS)
    per_seed = max(many - few, 0) / (_TRIAL_SEEDS - 2 * LANES)
    tiles = len(scope.subjects) * len(scope.targets) / width
    return max(few - per_seed * 2 * LANES, 0) * tiles, per_seed * tiles


def reading(scope: Scope, *parts: np.ndarray) -> Cost:
    """The cost of reading the scope's subjects with `read_each`, once for each array of nodes in `parts`."""
    store = scope.store
    layout = store.layout
    ranks = scope.ranks.astype(np.int64)
    node_chunks = np.concatenate([np.unique(store.nodes[nodes] // layout.chunk_nodes) for nodes in parts])
    # The last chunk's padding costs nothing to read.
    columns = int(np.minimum(layout.chunk_nodes, layout.nodes - node_chunks * layout.chunk_nodes).sum())
    frame_chunks = int((-(-ranks // layout.chunk_frames)).sum())
    rounds = round(len(node_chunks) * -(-len(ranks) // READ_AHEAD) * frame_chunks / len(ranks))
    size = layout.value_bytes * int(ranks.sum()) * columns
    return Cost(chunks=frame_chunks * len(node_chunks), rounds=rounds, store_bytes=size)


@dataclass(frozen=True, eq=False)
class TileStream:
    """The cost of `stream_tiles`, for a scope or for some of its subjects."""

    scope: Scope
    width: int
    lanes: int = 1
    pairs: bool = False

    @cached_property
    def _tiles(self) -> list[np.ndarray]:
        return np.split(self.scope.targets, self.scope.bounds(self.width)[1:-1])

    @cached_property
    def _seconds(self) -> tuple[float, float]:
        return correlation_seconds(self.scope, self.width, self.lanes, self.pairs)

    def __call__(self, seeds: np.ndarray, subjects: np.ndarray | None = None) -> Cost:
        part = self.scope if subjects is None else Scope(self.scope.store, subjects)
        per_block, per_seed = self._seconds
        share = len(part.subjects) / len(self.scope.subjects)
        return reading(part, seeds, *self._tiles) + Cost(streaming=share * (per_block + len(seeds) * per_seed))
