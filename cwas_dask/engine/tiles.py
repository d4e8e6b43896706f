"""The one loop: a block of seeds against every target, a tile of Fisher z at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cwas_dask.cohort.cohort import Store
from cwas_dask.keys import digest
from cwas_dask.numerics.fisher import correlate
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
    def frames(self) -> np.ndarray:
        return self.store.frames[self.subjects]

    @property
    def key(self) -> str:
        return digest(self.store.data_key(self.subjects), self.targets)

    def bounds(self, width: int) -> list[int]:
        """Where tiles begin and end among the targets. They follow the store's chunks."""
        tile = self.store.nodes[self.targets] // width
        return [0, *(np.flatnonzero(np.diff(tile)) + 1).tolist(), len(tile)]


@dataclass(frozen=True)
class Tiling:
    """A tile is `width` targets by `batch` seeds.

    With a `batch`, every subject's target series are held while the block's seeds pass in batches. With
    None, the whole block is one batch and one subject's targets are held at a time, which suits long scans.
    """

    width: int
    batch: int | None


@dataclass(frozen=True, eq=False)
class Tile:
    index: int
    targets: slice  # among the scope's targets
    seeds: slice  # among the block's seeds
    z: np.ndarray  # (subject, seed, target), zero from a seed to itself; the next tile overwrites it


def stream_tiles(scope: Scope, seeds: np.ndarray, tiling: Tiling) -> Iterator[Tile]:
    """Tiles in target order, for ascending `seeds`."""
    store, subjects, every_target = scope.store, scope.subjects, scope.targets
    bounds = scope.bounds(tiling.width)
    width = int(np.diff(bounds).max())
    batches = -(-len(seeds) // (tiling.batch or len(seeds)))
    batch = -(-len(seeds) // batches)
    seed_series = [store.read(subject, seeds) for subject in subjects]
    if batches > 1:
        buffers = [np.empty(frames * width, np.float32) for frames in scope.frames]
    else:
        buffers = [np.empty(scope.frames.max() * width, np.float32)] * len(subjects)
    room = np.empty(len(subjects) * batch * width, np.float32)
    for index, (low, high) in enumerate(itertools.pairwise(bounds)):
        targets = every_target[low:high]
        target_series = []
        for start in range(0, len(seeds), batch):
            part = slice(start, min(start + batch, len(seeds)))
            shape = (len(subjects), part.stop - start, len(targets))
            z = room[: np.prod(shape)].reshape(shape)
            for position, subject in enumerate(subjects):
                if start == 0:
                    target_series.append(store.read(subject, targets, buffers[position]))
                correlate(seed_series[position][:, part], target_series[position], z[position])
            _, own_seed, own_target = np.intersect1d(seeds[part], targets, True, return_indices=True)
            z[:, own_seed, own_target] = 0
            yield Tile(index, slice(low, high), part, z)
