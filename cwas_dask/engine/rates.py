"""How fast this machine runs the engine's steps, from short trials of the steps themselves."""

import time
from collections.abc import Callable

import numpy as np

from cwas_dask.engine.tiles import Scope, groups_for
from cwas_dask.numerics.fisher import SEED_PANEL, correlate, pack_seeds
from cwas_dask.numerics.simd import LANES, aligned_zeros

_TRIAL_SECONDS = 0.5
_TRIAL_SEEDS = 16 * SEED_PANEL


def typical_time(step: Callable[[], object]) -> float:
    """The mean seconds of a step, after a first call that may compile it."""
    step()
    times: list[float] = []
    while sum(times) < _TRIAL_SECONDS:
        started = time.perf_counter()
        step()
        times.append(time.perf_counter() - started)
    return float(np.mean(times))


def correlation_seconds(scope: Scope, width: int) -> tuple[float, float]:
    """Seconds to correlate one block with every target once: for the block, and for each of its seeds."""
    rank, width, rng = max(1, int(scope.ranks.mean())), min(width, len(scope.targets)), np.random.default_rng(0)
    targets = rng.standard_normal((rank, width), np.float32) / rank**0.5
    z = aligned_zeros(groups_for(_TRIAL_SEEDS), 32, width | 1, LANES)  # as in a run, more than a cache holds
    turns = iter(range(10**9))

    def trial(seeds: int) -> float:
        packed = pack_seeds(np.resize(targets.T, (seeds, rank)).T)
        return typical_time(lambda: correlate(packed, targets, z, next(turns) % z.shape[1], 0))

    z[:] = 0
    few, many = trial(SEED_PANEL), trial(_TRIAL_SEEDS)
    per_seed = max(many - few, 0) / (_TRIAL_SEEDS - SEED_PANEL)
    tiles = len(scope.subjects) * len(scope.targets) / width
    return max(few - per_seed * SEED_PANEL, 0) * tiles, per_seed * tiles


def chunk_seconds(scope: Scope) -> float:
    """Seconds to read one subject's chunk of the store, over a spread of chunks."""
    store, rng = scope.store, np.random.default_rng()
    chunk_of = store.nodes // store.layout.chunk_nodes
    picks = [np.flatnonzero(chunk_of == chunk) for chunk in rng.choice(chunk_of, 16)]
    buffer = np.empty(int(scope.ranks.max()) * store.layout.chunk_nodes, np.float32)
    subjects = rng.choice(scope.subjects, 64)
    turns = iter(range(10**9))
    return typical_time(lambda: store.read(subjects[(turn := next(turns)) % 64], picks[turn // 64 % 16], buffer))
