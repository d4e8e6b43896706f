"""The one loop: a block of seeds against every target, a tile of Fisher z at a time.

Subject i's connectivity between seed u and target v is the Fisher-transformed Pearson correlation of their time series
(Gong et al. 2019, section 2.3.1). The store's series are centred and of unit norm, so that is

    z[i, u, v] = atanh(series[i][:, u] @ series[i][:, v])

For one seed, Z = z[:, u, :] is the matrix (subject, target) that section 2.3.1 calls X; the paper's Z is the
covariates. The paper leaves out the seed's own column, and here it is 0. All of z would not fit in memory, so it is
made in tiles of some seeds by some targets, and a reduction summarises each tile before the next overwrites it.
"""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cwas_dask.cohort.store import Store
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.correlation import SEED_PANEL, TARGET_PANEL, Panels, correlate, fill_gaps
from cwas_dask.numerics.compiled.simd import aligned_zeros, padded
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.space.space import Space


@dataclass(frozen=True, eq=False)
class Scope:
    """The part of a cohort that an analysis reads."""

    store: Store
    subjects: np.ndarray  # their positions in the store
    target_subset: np.ndarray | None = None  # None makes every node a target
    visits: Visits | None = None  # if sessions are apart: `subjects` are then scans, and this makes rows of them
    fisher: bool = True  # whether connectivity is Fisher's z, or else Pearson's r
    factored: bool = False  # whether Gram matrices of r take their factored form
    float32: bool = field(default_factory=lambda: os.environ.get("CWAS_FLOAT32", "0") != "0")  # never 16-bit products

    @property
    def rows(self) -> int:
        """The number of rows in the model: one for each subject, unless `visits` combines their scans."""
        return self.visits.rows if self.visits else len(self.subjects)

    def in_rows(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` (scan, ...) into the model's (row, ...)."""
        return self.visits.of(values) if self.visits else values

    def part(self, rows: np.ndarray) -> "Scope":
        """The scope of some of the model's rows, with the scans that those rows are made from."""
        if not self.visits:
            return replace(self, subjects=self.subjects[rows], visits=None)
        scans, visits = self.visits.part(rows)
        return replace(self, subjects=self.subjects[scans], visits=visits)

    @property
    def targets(self) -> np.ndarray:
        """The numbers of the nodes that seeds are correlated with, in ascending order."""
        return np.arange(len(self.store.space)) if self.target_subset is None else self.target_subset

    @property
    def target_space(self) -> Space:
        return self.store.space if self.target_subset is None else self.store.space.take(self.target_subset)

    @property
    def ranks(self) -> np.ndarray:
        """How many frames each subject has in the store, after any temporal compression."""
        return self.store.ranks[self.subjects]

    @property
    def key(self) -> str:
        """A digest of everything that the tiles' values depend on."""
        parts: list[object] = [self.store.data_key(self.subjects), self.targets]
        if self.visits:
            parts += [self.visits.person, self.visits.within]
        if not self.fisher:
            parts.append("r")
        if self.float32:
            parts.append("float32")
        return digest(*parts)

    def bounds(self, width: int) -> list[int]:
        """Where tiles begin and end among the targets. They follow the store's chunks."""
        tile_of_target = self.store.nodes[self.targets] // width
        return [0, *(np.flatnonzero(np.diff(tile_of_target)) + 1).tolist(), len(tile_of_target)]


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
    z: np.ndarray  # (group, seed, slot, lane); subject s is in lane s % lanes of group s // lanes
    gaps: Gaps | None  # in a cohort that has any

    @property
    def filled(self) -> np.ndarray:
        """Fisher z (subject, seed, target), without the spare slots. The stream must have one lane and no ring."""
        return self.z[:, :, : self.targets.stop - self.targets.start, 0]


def stream_rows(scope: Scope, seeds: np.ndarray, width: int) -> Iterator[Tile]:
    """`stream_tiles`, with the model's rows in place of scans."""
    return (replace(tile, z=scope.in_rows(tile.z)) for tile in stream_tiles(scope, seeds, width))


def stream_tiles(
    scope: Scope,
    seeds: np.ndarray,
    width: int,
    ring: int | None = None,
    *,
    lanes: int = 1,
    fill: bool = True,
    pairs: bool = False,
) -> Iterator[Tile]:
    """Yield the Fisher z of ascending `seeds` with every target, in order, in tiles of up to `width` targets.

    A tile's z is (group, seed, slot, lane). By default a group is one subject, there is one lane, and the tile's
    targets take the slots from 0, so `tile.filled` is simply (subject, seed, target). A seed's z to itself is 0.

    Parameters
    ----------
    ring
        A number of slots. Target v then takes slot v % ring, so the latest targets of earlier tiles are still there,
        for an operator that needs a target's neighbours.
    lanes
        1, or LANES to put that many subjects side by side, one in each lane of the processor's vectors.
    fill
        Whether a connection that a subject lacks is the mean of the scope's other subjects. Otherwise it is 0.
    pairs
        Whether series are rounded to 16-bit integers and multiplied two frames at a time.
    """
    store = scope.store
    subjects = scope.subjects
    all_targets = scope.targets
    bounds = scope.bounds(width)
    widest = int(np.diff(bounds).max())
    group_ranks = np.split(scope.ranks, range(lanes, len(subjects), lanes))

    # Read the seeds' series once. A store of ready connectivity matrices has nothing to correlate.
    seed_panels = []
    if not store.holds_matrices:
        seed_panels = [Panels(ranks, len(seeds), SEED_PANEL, pairs=pairs) for ranks in group_ranks]
    seed_gaps = np.zeros((len(subjects), len(seeds)), bool)
    for subject, values in enumerate(store.read_each(subjects, seeds)):
        if seed_panels:
            group, lane = divmod(subject, lanes)
            seed_panels[group].put(lane, values)
        if store.has_gaps:
            seed_gaps[subject] = ~values.any(axis=0)

    # Every tile uses the same two buffers: one for a group's target series, and one for z.
    longest_group = max((panels.starts[-1] for panels in seed_panels), default=0)
    target_buffer = aligned_zeros(longest_group * padded(widest, TARGET_PANEL), pairs=pairs)
    z_buffer = aligned_zeros(len(group_ranks) * len(seeds) * (ring or padded(widest)) * lanes)

    for index, (start, stop) in enumerate(itertools.pairwise(bounds)):
        targets = all_targets[start:stop]
        first_slot = start % ring if ring else 0
        slot_count = ring or padded(len(targets))
        slots = (first_slot + np.arange(len(targets))) % slot_count
        shape = (len(group_ranks), len(seeds), slot_count, lanes)
        z = z_buffer[: np.prod(shape)].reshape(shape)
        gaps = Gaps(seed_gaps, np.zeros((len(subjects), len(targets)), bool)) if store.has_gaps else None

        for subject, values in enumerate(store.read_each(subjects, targets)):
            group, lane = divmod(subject, lanes)
            if gaps:
                gaps.targets[subject] = ~values.any(axis=0)
            if store.holds_matrices:
                stored_z = values[store.nodes[seeds]].T
                z[group, :, slots, lane] = stored_z if scope.fisher else np.tanh(stored_z)
                continue
            if lane == 0:
                target_panels = Panels(group_ranks[group], len(targets), TARGET_PANEL, target_buffer, pairs)
            target_panels.put(lane, values)
            if lane == len(group_ranks[group]) - 1:
                # The group is complete. For each of its subjects, z = atanh(seed seriesᵀ · target series).
                correlate(seed_panels[group], target_panels, z[group], first_slot, scope.fisher)

        if gaps and fill:
            fill_gaps(z, first_slot, gaps.seeds, gaps.targets)
        _, as_seed, as_target = np.intersect1d(seeds, targets, assume_unique=True, return_indices=True)
        z[:, as_seed, slots[as_target]] = 0  # a seed's connection to itself
        yield Tile(index, slice(start, stop), z, gaps)
