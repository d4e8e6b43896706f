"""The subspace reduction: leading eigenvectors of Z·W·Zᵀ, in time and memory linear in the subjects.

These are the components of Gong et al. (2019), section 2.1.2, found without forming the n×n matrix. Z (subject, target)
and W are as in the Gram reduction. For each seed, subspace iteration starts from a random `left` (subject, rank), and
repeats

    right = W @ Z.T @ left    # (target, rank)
    left = Z @ right

Between the two, a Rayleigh–Ritz step turns `left` into the best eigenvectors in its span.
"""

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
    """Each seed's first `count` components, by subspace iteration. It is a `Reduction`.

    The first pass over the subjects finds the means and a start. Each later one multiplies by Z·W·Zᵀ.
    """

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
        """How many vectors are iterated."""
        return max(self.count, min(self.count + _SPARE, self.scope.rows - 1, len(self.scope.targets)))

    def _chunks(self, noise: UnequalNoise | None) -> list[np.ndarray]:
        """The model's rows, in groups that are read together. No family or person is split."""
        visits = self.scope.visits
        if noise:
            units = noise.units
        elif visits and visits.within:
            units = visits.person
        else:
            units = np.arange(self.scope.rows)
        chunk_of_unit = (np.cumsum(np.bincount(units)) - 1) // _SUBJECTS_AT_ONCE
        chunk_of_row = chunk_of_unit[units]
        return [np.flatnonzero(chunk_of_row == chunk) for chunk in np.unique(chunk_of_row)]

    @property
    def key(self) -> str:
        noises = [noise and self.noise_key for noise in self.noises]
        return digest("subspace", self.scope.key, str(self.operator), self.count, self.passes, noises)

    @property
    def output(self) -> Need:
        return Need(per_seed=4 * self.scope.rows * self.count * len(self.noises))

    def need(self, width: int) -> Need:
        subjects = self.scope.rows
        targets = len(self.scope.targets)
        noise = self.noises[-1]
        longest = self.scope.part(max(self._chunks(noise), key=lambda rows: self.scope.part(rows).ranks.sum()))
        work = (
            8 * self._rank * (3 * subjects + 4 * targets) + 4 * (60 + (4 if noise else 1) * _SUBJECTS_AT_ONCE) * targets
        )
        factors = 4 * (self._rank * (subjects + 2 * targets) + 2 * targets)
        if noise:
            factors += 4 * noise.basis.shape[1] * targets + 20 * len(noise.pairs[0])
        return stream_need(longest, width, padded(targets)) + Need(work, factors) + self.output

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """Components (seed, noise, subject, component)."""
        out = np.empty((len(seeds), len(self.noises), self.scope.rows, self.count), np.float32)
        for index, noise in enumerate(self.noises):
            left, values = self._iterate(seeds, width, noise)
            for seed, eigenvalues in enumerate(values):
                out[seed, index] = oriented(eigenvalues[: self.count], left[seed, :, : self.count])
            del left
        return out

    def _maps(self, seeds: np.ndarray, width: int, chunks: list[np.ndarray]) -> Iterator[tuple[Any, ...]]:
        """One pass over the store. For each chunk of rows and each seed, yield (rows, seed, z, missing).

        z is (row, target). `missing` marks the connections that those rows lack, or is None in a cohort without gaps.
        """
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
        """The eigenvectors (seed, subject, rank), and each seed's eigenvalues (rank), the largest first."""
        subjects = self.scope.rows
        targets = len(self.scope.targets)
        chunks = self._chunks(noise)
        weights = operator_matrix(self.operator, self.scope.target_space)
        start = np.random.default_rng(0).standard_normal((subjects, self._rank), np.float32)
        left = np.tile(start - start.mean(axis=0), (len(seeds), 1, 1))  # centred, so Z need not be yet
        means, counts = np.zeros((2, len(seeds), targets), np.float32)
        equalising = _Equalising(noise, len(seeds), targets) if noise else None
        weighted = None  # W·Zᵀ·left, from the pass before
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
                elif equalising:
                    equalising.take(turn, seed, rows, z, weights)
                    left[seed, rows] = z @ weighted[seed] - left[seed, rows]  # which held the noise's part
                else:
                    left[seed, rows] = z @ weighted[seed]
                right[seed] += z.T @ left[seed, rows]
            if weighted is None:
                means /= np.maximum(counts, 1)

            values = []
            for seed in range(len(seeds)):
                if equalising:
                    eigenvalues = equalising.step(turn, seed, left[seed], right[seed], weights)
                    if turn < self.passes - 1:
                        left[seed] = equalising.noise_part(seed, left[seed]) / (eigenvalues[0] or 1)
                else:
                    eigenvalues = ritz_step(left[seed], right[seed], weights)
                values.append(eigenvalues)
            weighted = right
        return left, values

    def example(self, seeds: int) -> np.ndarray:
        shape = (seeds, len(self.noises), self.scope.rows, self.count)
        return np.random.default_rng(0).standard_normal(shape, np.float32)

    def seconds_per_seed(self) -> float:
        subjects = self.scope.rows
        targets = len(self.scope.targets)
        rng = np.random.default_rng(0)
        trial_targets = min(targets, 8192)
        z = np.full((_SUBJECTS_AT_ONCE, trial_targets), 0.1, np.float32)
        means = np.zeros(trial_targets, np.float32)
        left = rng.standard_normal((subjects, self._rank), np.float32)
        right = rng.standard_normal((targets, self._rank), np.float32)
        total = right[:trial_targets].copy()
        weights = operator_matrix(self.operator, self.scope.target_space)

        def chunk() -> None:
            z[:] -= means
            total[:] += z.T @ (z @ right[:trial_targets])

        streaming = typical_time(chunk) * subjects / _SUBJECTS_AT_ONCE * targets / trial_targets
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
        self._noise = noise
        self._basis = noise.basis.astype(np.float32)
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
        """The Rayleigh–Ritz step, less the subjects' noise once that is measured. Returns the eigenvalues."""
        if turn == 2:
            self._excess[seed] = self._noise.excess(self._products[seed])
        return ritz_step(left, right, weights, self._excess.get(seed))

    def noise_part(self, seed: int, left: np.ndarray) -> np.ndarray:
        """What the subjects' noise adds to Z·W·Zᵀ·left (subject, rank), which the next product must leave out."""
        if seed not in self._excess:
            return 0 * left
        return residualise(self._excess[seed] @ left, self._noise.basis)
