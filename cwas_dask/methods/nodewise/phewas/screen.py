"""sKPCR's statistic for many phenotypes at once, and a first p from its tabulated law (docs/guides/phewas.md).

Among a phenotype's own subjects, let r² be a component's partial R². S_k sums the first k, and the statistic is the
largest standardised cube root of S_k. If everyone's components point in random directions of a space of N dimensions,
dof/N · S_k has nearly a beta law, which gives the mean and the spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from cwas_dask.methods.nodewise.phewas.panel import Phenotype
from cwas_dask.numerics.compiled.jit import kernel

_LOWEST, _STEP, _STEPS = -5.0, 0.02, 600
_SIMULATED, _AT_ONCE = 100_000, 2000
ABSENT = 1e-9  # a component with less of its sum of squares left among a phenotype's subjects is not used


@lru_cache(64)
def _moments(dimensions: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of the cube root of each beta variable."""
    part, whole = columns * np.arange(1, count + 1) / 2, columns * dimensions / 2
    mean, square = (special.poch(part, power) / special.poch(whole, power) for power in (1 / 3, 2 / 3))
    return mean, np.sqrt(np.maximum(square - mean**2, 1e-12))


@lru_cache(64)
def _law(dimensions: int, columns: int, count: int) -> np.ndarray:
    """(number of components, step): the share of simulated statistics that reach each step."""
    rng, (mean, spread) = np.random.default_rng(0), _moments(dimensions, columns, count)
    counts = np.zeros(count * _STEPS)
    for _ in range(_SIMULATED // _AT_ONCE):
        sums = rng.chisquare(columns, (_AT_ONCE, count)).cumsum(axis=1)
        sums /= sums[:, -1:] + rng.chisquare(columns * (dimensions - count), (_AT_ONCE, 1))
        steps = (np.maximum.accumulate((np.cbrt(sums) - mean) / spread, axis=1) - _LOWEST) / _STEP
        places = steps.clip(0, _STEPS - 1).astype(int) + _STEPS * np.arange(count)
        counts += np.bincount(places.ravel(), minlength=len(counts))
    return np.asarray((1 + counts.reshape(count, -1)[:, ::-1].cumsum(axis=1)[:, ::-1]) / (1 + _SIMULATED))


@dataclass(frozen=True)
class Law:
    """Of one phenotype's statistic."""

    dimensions: int
    columns: int
    count: int  # of the components that it uses
    most: int  # that any phenotype uses

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = _moments(self.dimensions, self.columns, self.most)
        return mean[: self.count], spread[: self.count]

    def p(self, statistic: np.ndarray) -> np.ndarray:
        shares = _law(self.dimensions, self.columns, self.most)[self.count - 1]
        return np.asarray(np.interp(statistic, _LOWEST + _STEP * np.arange(_STEPS), shares))


@kernel
def _sums(products: np.ndarray, squares: np.ndarray, columns: int, expected: np.ndarray, out: np.ndarray) -> None:
    """S_k in `out` (2, row, k), and what it would be on average.

    `products` (column, row, k) holds each component's with the phenotype and then with the covariates, and `squares`
    (2, row, k) its sum of squares, plain and weighted by the squared residuals.
    """
    left, explained = np.empty(out.shape[2]), np.empty(out.shape[2])
    for row in range(out.shape[1]):
        for k in range(len(left)):
            left[k], explained[k] = squares[0, row, k], 0
        for column in range(len(products)):
            if column < columns:
                for k in range(len(left)):
                    explained[k] += products[column, row, k] ** 2
            else:
                for k in range(len(left)):
                    left[k] -= products[column, row, k] ** 2
        total = usual = 0.0
        for k in range(len(left)):
            if left[k] > ABSENT:
                weight = 1 / left[k]
                total += explained[k] * weight
                usual += expected[0] + expected[1] * squares[1, row, k] * weight
            out[0, row, k], out[1, row, k] = total, usual


def screened(
    components: np.ndarray, common: np.ndarray, phenotypes: Sequence[Phenotype], laws: Sequence[Law]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each phenotype, the statistic (seed), and the gains (seed, variant, k) that bring S_k to its law's scale.

    `components` is float64 (subject, seed, variant, component), and `common` the basis of everyone's covariates.
    """
    subjects, seeds, variants, most = components.shape
    bounds = np.cumsum([0, *(each.columns + each.whitening.shape[1] for each in phenotypes)])
    linear, weights = np.zeros((bounds[-1], subjects)), np.zeros((len(phenotypes), 2, subjects))
    for each, low, high, own in zip(phenotypes, bounds, bounds[1:], weights, strict=False):
        linear[low:high, each.present] = np.hstack([each.residuals, each.basis(common)]).T
        own[0], own[1, each.present] = each.present, np.square(each.residuals).sum(axis=1)
    flat = components.reshape(subjects, -1)
    products = (linear @ flat).reshape(len(linear), -1, most)
    squares = (weights.reshape(-1, subjects) @ np.square(flat)).reshape(len(phenotypes), 2, -1, most)
    found = []
    for each, law, low, high, own in zip(phenotypes, laws, bounds, bounds[1:], squares, strict=False):
        # Sign flips keep each subject's size, so what they give a component depends on whom it weighs.
        expected = np.array([0.0, 1.0] if each.robust else [each.columns / each.dof, 0.0])
        sums = np.empty((2, seeds * variants, law.count))
        _sums(products[low:high], own, each.columns, expected, sums)
        gains, (mean, spread) = np.arange(1, law.count + 1) / law.dimensions / np.maximum(sums[1], 1e-12), law.moments
        scores = (np.cbrt(sums[0] * gains) - mean) / spread
        found.append((scores.reshape(seeds, -1).max(axis=1), gains.reshape(seeds, variants, -1)))
    return found


def limits(statistic: np.ndarray, gains: np.ndarray, law: Law) -> np.ndarray:
    """(seed, variant, k): the S_k at which a draw is as extreme. One that ties counts, however rounded."""
    mean, spread = law.moments
    return np.asarray((mean + spread * (statistic[:, None, None] - 1e-3)) ** 3 / gains, np.float32)
