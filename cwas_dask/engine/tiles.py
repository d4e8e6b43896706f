"""The one loop: a block of seeds against every target, a tile of Fisher z at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cwas_dask.cohort.cohort import Store
from cwas_dask.keys import digest
from cwas_dask.numerics.fisher import SEED_PANEL, correlate, fill_gaps, pack_seeds
from cwas_dask.numerics.simd import LANES, aligned_zeros
from cwas_dask.space.space import Space


@dataclass(frozen=True, eq=False)
class Scope:
    """The part of a cohort that an analysis reads."""

    store: Store
    subjects: np.ndarray
    target_subset: np.ndarray | None = None

    @property
    def targets(self) -> np.ndarray:
        return np.arange(len(self.store.space)) if self.target_subset is None else self.target_subset

    @property
    def target_space(self) -> Space:
        return self.store.space if self.target_subset is None else self.store.space.take(self.target_subset)

    @property
    def ranks(self) -> np.ndarray:
        return self.store.ranks[self.subjects]

    @property
    def key(self) -> str:
        return digest(self.store.data_key(self.subjects), self.targets)

    def bounds(self, width: int) -> list[int]:
        """Where tiles begin and end among the targets. They follow the store's chunks."""
        tile = self.store.nodes[self.targets] // width
        return [0, *(np.flatnonzero(np.diff(tile)) + 1).tolist(), len(tile)]


@dataclass(frozen=True, eq=False)
class Gaps:
    """Which nodes each subject lacks."""

    seeds: np.ndarray  # (subject, seed)
    targets: np.ndarray  # (subject, target in the tile)


@dataclass(frozen=True, eq=False)
class Tile:
    """Fisher z of a block's seeds and some targets. The next tile overwrites it."""

    index: int
    targets: slice  # among the scope's targets
    z: np.ndarray  # (group, subject, slot, lane); seed s is lane s % LANES of group s // LANES
    gaps: Gaps | None  # in a cohort that has any

    @property
    def filled(self) -> np.ndarray:
        """The slots that hold this tile, in a stream with no ring."""
        return self.z[:, :, : self.targets.stop - self.targets.start]

    def by_seed(self, seeds: int) -> np.ndarray:
        """A copy of `filled` as (seed, subject, target)."""
        z = self.filled
        return z.transpose(0, 3, 1, 2).reshape(-1, *z.shape[1:3])[:seeds]


def groups_for(seeds: int) -> int:
    return -(-seeds // SEED_PANEL) * SEED_PANEL // LANES


def stream_tiles(
    scope: Scope, seeds: np.ndarray, width: int, ring: int | None = None, *, fill: bool = True
) -> Iterator[Tile]:
    """Tiles of up to `width` targets, in order, for ascending `seeds`. A seed's z to itself is 0.

    A tile's targets take the slots from 0. With a `ring` of that many slots, target v takes slot v % ring
    instead, so the latest targets of earlier tiles are still there. A connection that a subject lacks is
    the mean of the scope's other subjects if `fill`, and otherwise 0.
    """
    store, subjects, every_target = scope.store, scope.subjects, scope.targets
    bounds = scope.bounds(width)
    seed_series, seed_gaps = [], np.zeros((len(subjects), groups_for(len(seeds)) * LANES), bool)
    for position, values in enumerate(store.read_each(subjects, seeds)):
        seed_series.append(pack_seeds(values[: 0 if store.holds_matrices else None]))
        if store.has_gaps:
            seed_gaps[position, : len(seeds)] = ~values.any(axis=0)
    z = aligned_zeros(groups_for(len(seeds)), len(subjects), ring or int(np.diff(bounds).max()), LANES)
    for index, (low, high) in enumerate(itertools.pairwise(bounds)):
        targets, first = every_target[low:high], low % ring if ring else 0
        slots = (first + np.arange(len(targets))) % z.shape[2]
        gaps = Gaps(seed_gaps, np.zeros((len(subjects), len(targets)), bool)) if store.has_gaps else None
        for position, values in enumerate(store.read_each(subjects, targets)):
            if gaps:
                gaps.targets[position] = ~values.any(axis=0)
            if store.holds_matrices:
                group, lane = np.divmod(np.arange(len(seeds))[:, None], LANES)
                z[group, position, slots, lane] = values[store.nodes[seeds]]
            else:
                correlate(seed_series[position], values, z, position, first)
        if gaps and fill:
            fill_gaps(z, slots, gaps.seeds, gaps.targets)
        _, seed, target = np.intersect1d(seeds, targets, assume_unique=True, return_indices=True)
        z[seed // LANES, :, slots[target], seed % LANES] = 0
        yield Tile(index, slice(low, high), z, gaps)
