"""The sampled reduction: patterns learned from some subjects, and the others' maps projected on them in one pass.

It approximates the components of Gong et al. (2019), section 2.1.2, where a Gram matrix of all subjects would be too
large. For each seed, with Z (subject, target) and W as in the Gram reduction:

1. `learn`: the leading eigenvectors U and eigenvalues Λ of the sample's Z·W·Zᵀ.
2. `patterns`: P = W·Zᵀ·U·Λ^(−½), which is (target, component).
3. `project`: the other subjects' scores Z·P, which are (subject, component).
4. `components`: the principal components of everyone's scores.

No phenotype is seen. The sample is drawn at random, and whole persons at a time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Spec
from cwas_dask.engine.memory import Need, is_long_to_read, seeds_that_repay, stream_need
from cwas_dask.engine.rates import typical_time
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.steps import Arrays, arrays_of
from cwas_dask.engine.tiles import Scope, Tile, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.eigen import leading_eigenpairs
from cwas_dask.numerics.statistics.kernel_pca import double_centre, oriented
from cwas_dask.numerics.statistics.linear import residualise
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.space.operators import operator_matrix

MOST_SAMPLED = 2000  # scans
_SHARE_SAMPLED = 2 / 3  # of the persons, at most
SUBJECTS_AT_ONCE = 64
_LEVELS = 127  # a pattern is only a direction, and in 8 bits four times as many share a pass over the store


@dataclass(frozen=True, eq=False)
class SampledPass:
    """Each seed's first `count` components, from a sample of the subjects. It is a `Reduction`."""

    scope: Scope
    operator: Spec
    count: int
    noises: tuple[UnequalNoise | None, ...] = (None,)  # components are made for each; None is the papers' test
    noise_key: str = ""
    shared = False
    passes = 0  # its steps do the reading
    lanes = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scope, self.operator, self.count, self.noises, self.noise_key)

    @cached_property
    def _persons(self) -> np.ndarray:
        """The person that each of the model's rows belongs to."""
        visits = self.scope.visits
        return visits.person if visits and visits.within else np.arange(self.scope.rows)

    @cached_property
    def _is_sampled(self) -> np.ndarray:
        """Whether each of the model's rows is in the sample."""
        share = min(MOST_SAMPLED / len(self.scope.subjects), _SHARE_SAMPLED)
        persons = self._persons.max() + 1
        return np.random.default_rng(0).permutation(persons)[self._persons] < round(share * persons)

    @cached_property
    def sample(self) -> GramPass:
        return GramPass(self.scope.part(np.flatnonzero(self._is_sampled)), (self.operator,))

    @cached_property
    def others(self) -> Scope:
        return self.scope.part(np.flatnonzero(~self._is_sampled))

    @property
    def least_block(self) -> int:
        return seeds_that_repay(self.sample.scope) if is_long_to_read(self.scope) else 0

    @property
    def pairs(self) -> bool:
        return self.sample.pairs

    @property
    def key(self) -> str:
        noises = [noise and self.noise_key for noise in self.noises]
        return digest("sampled", self.scope.key, str(self.operator), self.count, noises)

    @property
    def pattern_type(self) -> np.dtype[Any]:
        """How a seed's patterns, and then its mean map, are kept: 8-bit `values` (target, column) times `units`."""
        columns = self.count + 1
        return np.dtype([("values", np.int8, (len(self.scope.targets), columns)), ("units", np.float32, (columns,))])

    @property
    def output(self) -> Need:
        """The memory of the scores that a block is given, and of its components."""
        size = 4 * len(self.scope.subjects) * self.count
        return Need(10 * size, size * (2 + len(self.noises)))

    def learning_need(self, width: int) -> Need:
        rows = self.sample.scope.rows
        return self.sample.need(width) + Need(40 * rows**2, 8 * rows * self.count)

    def _stream_need(self, width: int) -> Need:
        longest = np.sort(self.scope.subjects[np.argsort(self.scope.ranks)[-SUBJECTS_AT_ONCE:]])
        return stream_need(replace(self.scope, subjects=longest, visits=None), width, pairs=self.pairs)

    def pattern_need(self, width: int) -> Need:
        size = self.pattern_type.itemsize
        vectors = 8 * len(self.sample.scope.subjects) * (self.count + 1)
        return self._stream_need(width) + Need(40 * size + 500 * len(self.scope.targets), 5 * size + vectors)

    def projection_need(self, width: int, subjects: int) -> Need:
        """The memory to project so many subjects. Reading patterns and keeping scores both make copies."""
        return self._stream_need(width) + Need(per_seed=self.pattern_type.itemsize + 8 * subjects * self.count)

    def need(self, width: int) -> Need:
        needs = self.learning_need(width), self.pattern_need(width), self.projection_need(width, SUBJECTS_AT_ONCE)
        return Need(max(need.fixed for need in needs), max(need.per_seed for need in needs))

    def learn(self, width: int, seeds: np.ndarray, _: object = ()) -> np.ndarray:
        """The sample's U·Λ^(−½) for each seed: (seed, row, component)."""
        return np.array([self.weights(gram[0]) for gram in self.sample(seeds, width)])

    def weights(self, gram: np.ndarray) -> np.ndarray:
        """U·Λ^(−½) (row, component), from one seed's Gram matrix of the sample.

        A person's noise says nothing of other people. So the diagonal is replaced by its mean, and the entries between
        one person's rows by 0.
        """
        persons = self._persons[self._is_sampled]
        kernel = np.where(np.equal.outer(persons, persons), 0, gram[: len(persons), : len(persons)])
        np.fill_diagonal(kernel, gram.diagonal()[: len(persons)].mean())
        values, vectors = leading_eigenpairs(double_centre(kernel), min(self.count, len(persons) - 1), 1e-6)
        out = np.zeros((len(persons), self.count), np.float32)
        out[:, : len(values)] = oriented(values, vectors) / np.sqrt(values.clip(1e-30))
        return out

    def _tiles(self, subjects: np.ndarray, seeds: np.ndarray, width: int) -> Iterator[tuple[slice, Tile]]:
        """Yield the tiles of a few subjects at a time, each with those subjects' positions in `subjects`."""
        for start in range(0, len(subjects), SUBJECTS_AT_ONCE):
            rows = slice(start, start + SUBJECTS_AT_ONCE)
            batch = replace(self.scope, subjects=subjects[rows], visits=None)
            yield from ((rows, tile) for tile in stream_tiles(batch, seeds, width, fill=False, pairs=self.pairs))

    def patterns(self, width: int, seeds: np.ndarray, learned: Iterable[np.ndarray]) -> np.ndarray:
        """Each seed's P = W·Zᵀ·U·Λ^(−½) and its mean map, as a `pattern_type`. `learned` has an array per block."""
        sample = self.sample.scope
        targets = len(self.scope.targets)
        # The weights are (seed, scan, column). Their last column is ones, which sums the maps to give their mean.
        weights = np.ones((len(seeds), len(sample.subjects), self.count + 1), np.float32)
        for seed_weights, sample_vectors in zip(weights, chain.from_iterable(learned), strict=True):
            seed_weights[:, :-1] = sample.visits.matrix.T @ sample_vectors if sample.visits else sample_vectors

        sums = np.zeros((len(seeds), targets, self.count + 1), np.float32)  # the uncentred Zᵀ times the weights
        lacks_seed = np.zeros(weights.shape[:2], bool)
        gaps = [np.empty((0, 2), int)]  # pairs of a target and a scan that lacks it
        for rows, tile in self._tiles(sample.subjects, seeds, width):
            for seed, z in enumerate(tile.filled.swapaxes(0, 1)):
                sums[seed, tile.targets] += z.T @ weights[seed, rows]
            if tile.gaps:
                lacks_seed[:, rows] = tile.gaps.seeds.T
                gaps.append(np.argwhere(tile.gaps.targets.T) + np.array([tile.targets.start, rows.start]))
        places = np.concatenate(gaps).T
        lacks_target = sparse.csr_array((np.ones(places.shape[1], np.float32), places), (targets, weights.shape[1]))

        operator = operator_matrix(self.operator, self.scope.target_space).astype(np.float32)
        out = np.empty(len(seeds), self.pattern_type)
        for seed, (seed_weights, maps, absent) in enumerate(zip(weights, sums, lacks_seed, strict=True)):
            # At each target, the sum of the weights of the scans that have the connection.
            present = seed_weights[~absent].sum(axis=0) - lacks_target @ (seed_weights * ~absent[:, None])
            maps[:, -1] /= np.maximum(present[:, -1], 1)
            maps[:, :-1] = operator @ (maps[:, :-1] - maps[:, -1:] * present[:, :-1])  # centred; a gap is the mean
            units = np.abs(maps).max(axis=0).clip(1e-30) / _LEVELS
            out["units"][seed] = units
            out["values"][seed] = np.rint(maps / units)
        return out

    def project(
        self, width: int, subjects: np.ndarray, seeds: np.ndarray, patterns: Iterable[np.ndarray]
    ) -> np.ndarray:
        """The scores Z·P (seed, scan, component) of scans outside the sample. `patterns` has an array per block."""
        seed_patterns: list[tuple[np.ndarray, np.ndarray]] = []
        for block in patterns:
            seed_patterns += zip(block["values"], block["units"], strict=True)
        scores = np.zeros((len(seeds), len(subjects), self.count), np.float32)
        for rows, tile in self._tiles(subjects, seeds, width):
            for seed, (z, (values, units)) in enumerate(zip(tile.filled.swapaxes(0, 1), seed_patterns, strict=True)):
                maps = values[tile.targets].astype(np.float32)
                if tile.gaps:  # a connection that a scan lacks takes the sample's mean
                    np.copyto(z, maps[:, -1] * units[-1], where=tile.gaps.targets | tile.gaps.seeds[:, seed, None])
                scores[seed, rows] += z @ maps[:, :-1] * units[:-1]
        return scores

    def components(self, learned: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """One seed's (noise, row, component): the principal components of everyone's scores.

        The sample's own scores would be inflated by the fit, so they get the spread that the others' have.
        """
        scores = self.others.in_rows(scores).astype(np.float64)
        joined = np.empty((self.scope.rows, self.count))
        joined[~self._is_sampled] = scores - scores.mean(axis=0)
        joined[self._is_sampled] = learned * scores.std(axis=0) / learned.std(axis=0).clip(1e-30)
        out = np.empty((len(self.noises), *joined.shape), np.float32)
        for components, noise in zip(out, self.noises, strict=True):
            centred = residualise(joined, noise.basis) if noise else joined
            values, axes = np.linalg.eigh(centred.T @ centred)
            values, axes = values[::-1], axes[:, ::-1]  # the largest first
            components[:] = oriented(values, centred @ (axes / np.sqrt(values.clip(1e-30))))
        return out

    def __call__(self, seeds: np.ndarray, width: int, given: Sequence[tuple[Arrays, str]] = ()) -> np.ndarray:
        """Components (seed, noise, row, component).

        `given` holds what the steps learned for this block, and then the scores in parts. Without it, all is done here.
        """
        if given:
            learned, *parts = arrays_of(given)
        else:
            learned = self.learn(width, seeds)
            parts = [self.project(width, self.others.subjects, seeds, [self.patterns(width, seeds, [learned])])]
        out = np.empty((len(seeds), len(self.noises), self.scope.rows, self.count), np.float32)
        for seed, seed_learned in enumerate(learned):
            out[seed] = self.components(seed_learned, np.concatenate([part[seed] for part in parts]))
        return out

    def seconds_per_seed(self) -> float:
        """The time to make a seed's components from its scores. The steps have costs of their own."""
        rng = np.random.default_rng(0)
        learned = rng.standard_normal((self.sample.scope.rows, self.count), np.float32)
        scores = rng.standard_normal((len(self.others.subjects), self.count), np.float32)
        return typical_time(lambda: self.components(learned, scores))

    def example(self, seeds: int) -> np.ndarray:
        shape = (seeds, len(self.noises), self.scope.rows, self.count)
        return np.random.default_rng(0).standard_normal(shape, np.float32)
