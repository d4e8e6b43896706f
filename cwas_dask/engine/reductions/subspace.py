"""The subspace reduction: leading eigenvectors of Z·W·Zᵀ, in time and memory linear in the subjects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Spec
from cwas_dask.engine.memory import Need, stream_need
from cwas_dask.engine.rates import typical_time
from cwas_dask.engine.tiles import Scope, Tile, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.simd import padded
from cwas_dask.numerics.statistics.kernel_pca import oriented, ritz_step
from cwas_dask.numerics.statistics.linear import residualise
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.space.operators import operator_matrix

_SPARE = 30  # vectors beyond those wanted, which speed their convergence
_SUBJECTS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class SubspacePass:
    """The first pass over the subjects finds the means and a start; each later one multiplies by Z·W·Zᵀ."""

    scope: Scope
    operator: Spec
    count: int
    noises: tuple[UnequalNoise | None, ...] = (None,)  # an iteration for each; None is the papers' kernel
    noise_key: str = ""
    shared = False
    passes = 6
    lanes = 1
    pairs = False
    least_block = 0

    @property
    def _rank(self) -> int:
        return max(self.count, min(self.count + _SPARE, self.scope.rows - 1, len(self.scope.targets)))

    def _chunks(self, noise: UnequalNoise | None) -> list[np.ndarray]:
        """Subjects that are read together. No family is split."""
        visits = self.scope.visits
        units = noise.units if noise else visits.person if visits and visits.within else np.arange(self.scope.rows)
        chunk = ((np.cumsum(np.bincount(units)) - 1) // _SUBJECTS_AT_ONCE)[units]
        return [np.flatnonzero(chunk == each) for each in np.unique(chunk)]

    @property
    def key(self) -> str:
        noises = [noise and self.noise_key for noise in self.noises]
        return digest("subspace", self.scope.key, str(self.operator), self.count, self.passes, noises)

    @property
    def output(self) -> Need:
        return Need(per_seed=4 * self.scope.rows * self.count * len(self.noises))

    def need(self, width: int) -> Need:
        subjects, targets = self.scope.rows, len(self.scope.targets)
        noise = self.noises[-1]
        longest = self.scope.part(max(self._chunks(noise), key=lambda rows: self.scope.part(rows).ranks.sum()))
        work = (
            8 * self._rank * (3 * subjects + 4 * targets) + 4 * (60 + (4 if noise else 1) * _SUBJECTS_AT_ONCE) * targets
        )
        factors = 4 * (self._rank * (subjects + 2 * targets) + 2 * targets)
        factors += 4 * noise.basis.shape[1] * targets + 20 * len(noise.pairs[0]) if noise else 0
        return stream_need(longest, width, padded(targets)) + Need(work, factors) + self.output

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """Components (seed, noise, subject, component)."""
        out = np.empty((len(seeds), len(self.noises), self.scope.rows, self.count), np.float32)
        for index, noise in enumerate(self.noises):
            left, values = self._iterate(seeds, width, noise)
            for seed, own in enumerate(values):
                out[seed, index] = oriented(own[: self.count], left[seed, :, : self.count])
            del left
        return out

    def _maps(self, seeds: np.ndarray, width: int, chunks: list[np.ndarray]) -> Iterator[tuple[Any, ...]]:
        """One pass: the rows of a chunk, a seed, their z (subject, target), and which of it is missing, if any."""
        targets = len(self.scope.targets)
        for rows in chunks:
            part = self.scope.part(rows)
            tiles = list(stream_tiles(part, seeds, width, padded(targets), fill=False))
            for seed in range(len(seeds)):
                missing = _missing(tiles, seed)
                if part.visits and missing is not None:  # a row lacks what any of its scans does
                    missing = abs(part.visits.matrix) @ missing > 0
                yield rows, seed, part.in_rows(tiles[0].z[:, seed, :targets, 0].copy()), missing
            del tiles

    def _iterate(self, seeds: np.ndarray, width: int, noise: UnequalNoise | None) -> tuple[np.ndarray, list[Any]]:
        subjects, targets, chunks = self.scope.rows, len(self.scope.targets), self._chunks(noise)
        weights = operator_matrix(self.operator, self.scope.target_space)
        start = np.random.default_rng(0).standard_normal((subjects, self._rank), np.float32)
        left = np.tile(start - start.mean(axis=0), (len(seeds), 1, 1))  # centred, so Z need not be yet
        means, counts = np.zeros((2, len(seeds), targets), np.float32)
        robust = _Equalising(noise, len(seeds), targets) if noise else None
        weighted = None
        for turn in range(self.passes):
            right = np.zeros((len(seeds), targets, self._rank), np.float32)
            for rows, seed, z, missing in self._maps(seeds, width, chunks):
                if weighted is not None:
                    z -= means[seed]
                if missing is not None:
                    z[missing] = 0  # once centred, that is their mean
                if weighted is None:
                    means[seed] += z.sum(axis=0)
                    counts[seed] += len(z) - (0 if missing is None else missing.sum(axis=0))
                else:
                    if robust:
                        robust.take(turn, seed, rows, z, weights)
                    left[seed, rows] = z @ weighted[seed] - (left[seed, rows] if robust else 0)
                right[seed] += z.T @ left[seed, rows]
            if weighted is None:
                means /= np.maximum(counts, 1)
            stepping = robust.step if robust else lambda _, __, *arguments: ritz_step(*arguments)
            values = [stepping(turn, seed, left[seed], right[seed], weights) for seed in range(len(seeds))]
            for seed, own in enumerate(values if robust and turn < self.passes - 1 else ()):
                assert robust
                left[seed] = robust.own_part(seed, left[seed]) / (own[0] or 1)
            weighted = right
        return left, values

    def example(self, seeds: int) -> np.ndarray:
        shape = (seeds, len(self.noises), self.scope.rows, self.count)
        return np.random.default_rng(0).standard_normal(shape, np.float32)

    def seconds_per_seed(self) -> float:
        subjects, targets, rng = self.scope.rows, len(self.scope.targets), np.random.default_rng(0)
        some = min(targets, 8192)
        z, means = np.full((_SUBJECTS_AT_ONCE, some), 0.1, np.float32), np.zeros(some, np.float32)
        left, right = (rng.standard_normal((size, self._rank), np.float32) for size in (subjects, targets))
        total, weights = right[:some].copy(), operator_matrix(self.operator, self.scope.target_space)

        def chunk() -> None:
            z[:] -= means
            total[:] += z.T @ (z @ right[:some])

        streaming = typical_time(chunk) * subjects / _SUBJECTS_AT_ONCE * targets / some
        return self.passes * (streaming + typical_time(lambda: ritz_step(left.copy(), right.copy(), weights)))


def _missing(tiles: list[Tile], seed: int) -> np.ndarray | None:
    """The connections (subject, target) that subjects lack."""
    if tiles[0].gaps is None:
        return None
    return np.hstack([tile.gaps.targets for tile in tiles if tile.gaps]) | tiles[0].gaps.seeds[:, seed, None]


class _Equalising:
    """Turns the iteration towards the robust test's kernel.

    The second pass fits the covariates, and the third measures the subjects' own noise. Later ones leave out both.
    """

    def __init__(self, noise: UnequalNoise, seeds: int, targets: int) -> None:
        self._noise, self._basis = noise, noise.basis.astype(np.float32)
        self._slopes = np.zeros((seeds, noise.basis.shape[1], targets), np.float32)
        self._products = np.zeros((seeds, len(noise.pairs[0])))
        self._excess: dict[int, sparse.csr_array] = {}

    def take(self, turn: int, seed: int, rows: np.ndarray, z: np.ndarray, weights: sparse.csr_array) -> None:
        """See a chunk of centred `z`, and remove the covariates from it once they are fitted."""
        if turn == 1:
            self._slopes[seed] += self._basis[rows].T @ z
            return
        z -= self._basis[rows] @ self._slopes[seed]
        if turn == 2:
            inside = np.flatnonzero(np.isin(self._noise.pairs[0], rows))
            first, second = (np.searchsorted(rows, ends[inside]) for ends in self._noise.pairs)
            self._products[seed, inside] = (z @ (weights @ z.T))[first, second]

    def step(self, turn: int, seed: int, left: np.ndarray, right: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
        if turn == 2:
            self._excess[seed] = self._noise.excess(self._products[seed])
        return ritz_step(left, right, weights, self._excess.get(seed))

    def own_part(self, seed: int, left: np.ndarray) -> np.ndarray:
        """What the next product must leave out."""
        return residualise(self._excess[seed] @ left, self._noise.basis) if seed in self._excess else 0 * left
