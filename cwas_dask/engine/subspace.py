"""The subspace reduction: leading eigenvectors of Z·W·Zᵀ, in time and memory linear in the subjects."""

from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.engine.plan import Need, stream_need
from cwas_dask.engine.rates import typical_time
from cwas_dask.engine.tiles import Scope, Tile, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.kernels import oriented
from cwas_dask.numerics.simd import padded
from cwas_dask.numerics.subspace import ritz_step
from cwas_dask.space.operators import operator_matrix
from cwas_dask.specs import Spec

_SPARE = 30  # vectors beyond those wanted, which speed their convergence
_SUBJECTS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class SubspacePass:
    """The first pass over the subjects finds the means and a start; each later one multiplies by Z·W·Zᵀ."""

    scope: Scope
    operator: Spec
    count: int
    shared = False
    passes = 6
    members = 1

    @property
    def _rank(self) -> int:
        return max(self.count, min(self.count + _SPARE, len(self.scope.subjects) - 1, len(self.scope.targets)))

    @property
    def _chunks(self) -> list[slice]:
        return [slice(low, low + _SUBJECTS_AT_ONCE) for low in range(0, len(self.scope.subjects), _SUBJECTS_AT_ONCE)]

    def _part(self, rows: slice) -> Scope:
        return replace(self.scope, subjects=self.scope.subjects[rows])

    @property
    def key(self) -> str:
        return digest("subspace", self.scope.key, str(self.operator), self.count, self.passes)

    @property
    def output(self) -> Need:
        return Need(per_seed=4 * len(self.scope.subjects) * self.count)

    def need(self, width: int) -> Need:
        subjects, targets = len(self.scope.subjects), len(self.scope.targets)
        longest = self._part(max(self._chunks, key=lambda rows: self.scope.ranks[rows].sum()))
        work = 8 * self._rank * (3 * subjects + 4 * targets) + 4 * 60 * targets
        factors = 4 * (self._rank * (subjects + 2 * targets) + 2 * targets)
        return stream_need(longest, width, padded(targets)) + Need(work, factors) + self.output

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """Components (seed, subject, component)."""
        subjects, targets = len(self.scope.subjects), len(self.scope.targets)
        weights = operator_matrix(self.operator, self.scope.target_space)
        start = np.random.default_rng(0).standard_normal((subjects, self._rank), np.float32)
        left = np.tile(start - start.mean(axis=0), (len(seeds), 1, 1))  # centred, so Z need not be yet
        means, counts = np.zeros((2, len(seeds), targets), np.float32)
        weighted = None
        for _ in range(self.passes):
            right = np.zeros((len(seeds), targets, self._rank), np.float32)
            for rows in self._chunks:
                tiles = list(stream_tiles(self._part(rows), seeds, width, padded(targets), fill=False))
                for seed in range(len(seeds)):
                    z = tiles[0].z[:, seed, :targets, 0]
                    if weighted is not None:
                        z -= means[seed]
                    lacking = _clear_missing(z, tiles, seed)
                    if weighted is None:
                        means[seed] += z.sum(axis=0)
                        counts[seed] += len(z) - lacking
                    else:
                        np.matmul(z, weighted[seed], out=left[seed, rows])
                    right[seed] += z.T @ left[seed, rows]
                del tiles, z
            if weighted is None:
                means /= np.maximum(counts, 1)
            values = [ritz_step(*factors, weights) for factors in zip(left, right, strict=True)]
            weighted = right
        out = np.empty((len(seeds), subjects, self.count), np.float32)
        for seed, own in enumerate(values):
            out[seed] = oriented(own[: self.count], left[seed, :, : self.count])
        return out

    def example(self, seeds: int) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((seeds, len(self.scope.subjects), self.count), np.float32)

    def seconds_per_seed(self) -> float:
        subjects, targets, rng = len(self.scope.subjects), len(self.scope.targets), np.random.default_rng(0)
        some = min(targets, 8192)
        z, means = np.full((_SUBJECTS_AT_ONCE, some), 0.1, np.float32), np.zeros(some, np.float32)
        left, right = (rng.standard_normal((size, self._rank), np.float32) for size in (subjects, targets))
        total, weights = right[:some].copy(), operator_matrix(self.operator, self.scope.target_space)

        def chunk() -> None:
            z[:] -= means
            total[:] += z.T @ (z @ right[:some])

        streaming = typical_time(chunk) * subjects / _SUBJECTS_AT_ONCE * targets / some
        return self.passes * (streaming + typical_time(lambda: ritz_step(left.copy(), right.copy(), weights)))


def _clear_missing(z: np.ndarray, tiles: list[Tile], seed: int) -> np.ndarray | int:
    """Zero the connections that subjects lack, which once centred is their mean; count them by target."""
    if tiles[0].gaps is None:
        return 0
    missing = np.hstack([tile.gaps.targets for tile in tiles if tile.gaps]) | tiles[0].gaps.seeds[:, seed, None]
    z[missing] = 0
    return missing.sum(axis=0)
