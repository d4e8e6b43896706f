"""sKPCR's statistic for many phenotypes at once, and a first p from its tabulated law (docs/guides/phewas.md).

Among a phenotype's own subjects, let r² be a component's partial R². S_k sums the first k, and the statistic is the
largest standardised cube root of S_k. If everyone's components point in random directions of a space of N dimensions,
dof/N · S_k has nearly a beta law, which gives the mean and the spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import special

from cwas_dask.design.model import Rule
from cwas_dask.methods.nodewise.phewas.panel import Phenotype
from cwas_dask.numerics.compiled.jit import kernel

# The grid of statistics on which a law is tabulated.
_LOWEST = -5.0
_STEP = 0.02
_STEPS = 600

_SIMULATED = 100_000  # statistics behind a table
_AT_ONCE = 2000
ABSENT = 1e-9  # a component with less of its sum of squares left among a phenotype's subjects is not used


@lru_cache(64)
def _moments(dimensions: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation (k,) of the cube root of B ~ Beta(a, b), for k = 1 to `count`.

    Here a = columns·k/2 and a + b = columns·dimensions/2, and E[Bᵗ] = Γ(a + t)·Γ(a + b) / (Γ(a)·Γ(a + b + t)).
    """
    a = columns * np.arange(1, count + 1) / 2
    a_plus_b = columns * dimensions / 2
    mean = special.poch(a, 1 / 3) / special.poch(a_plus_b, 1 / 3)
    square = special.poch(a, 2 / 3) / special.poch(a_plus_b, 2 / 3)
    return mean, np.sqrt(np.maximum(square - mean**2, 1e-12))


@lru_cache(64)
def _law(dimensions: int, columns: int, count: int) -> np.ndarray:
    """The share of simulated null statistics that reach each step of the grid, as (number of components, step)."""
    rng = np.random.default_rng(0)
    mean, spread = _moments(dimensions, columns, count)
    counts = np.zeros(count * _STEPS)
    for _ in range(_SIMULATED // _AT_ONCE):
        sums = rng.chisquare(columns, (_AT_ONCE, count)).cumsum(axis=1)
        sums /= sums[:, -1:] + rng.chisquare(columns * (dimensions - count), (_AT_ONCE, 1))
        steps = (np.maximum.accumulate((np.cbrt(sums) - mean) / spread, axis=1) - _LOWEST) / _STEP
        places = steps.clip(0, _STEPS - 1).astype(int) + _STEPS * np.arange(count)
        counts += np.bincount(places.ravel(), minlength=len(counts))
    reaching = counts.reshape(count, -1)[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.asarray((1 + reaching) / (1 + _SIMULATED))


@dataclass(frozen=True)
class Law:
    """The null distribution of one phenotype's statistic."""

    dimensions: int  # N, of the space in which the components lie
    columns: int  # of the phenotype
    count: int  # the components that this phenotype uses
    most: int  # the components that any phenotype uses; they all share one table

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = _moments(self.dimensions, self.columns, self.most)
        return mean[: self.count], spread[: self.count]

    def p(self, statistic: np.ndarray) -> np.ndarray:
        """The p-values (seed,), interpolated in the table."""
        shares = _law(self.dimensions, self.columns, self.most)[self.count - 1]
        return np.asarray(np.interp(statistic, _LOWEST + _STEP * np.arange(_STEPS), shares))


@kernel
def _sums(products: np.ndarray, squares: np.ndarray, columns: int, expected: np.ndarray, out: np.ndarray) -> None:
    """Write S_k to `out[0]`, and its mean under the null to `out[1]`. Both are (row, k); a row is a seed's variant.

    `products` (column, row, k) has each component's inner products with the phenotype's `columns`, and then with the
    covariates. `squares` (2, row, k) has its sum of squares, plain and weighted by the phenotype's squared residuals.
    The null mean of r² is `expected[0]`, plus `expected[1]` times the weighted sum over the residual sum of squares.
    """
    left = np.empty(out.shape[2])  # each component's sum of squares after the covariates
    explained = np.empty(out.shape[2])
    for row in range(out.shape[1]):
        for k in range(len(left)):
            left[k] = squares[0, row, k]
            explained[k] = 0
        for column in range(len(products)):
            if column < columns:
                for k in range(len(left)):
                    explained[k] += products[column, row, k] ** 2
            else:
                for k in range(len(left)):
                    left[k] -= products[column, row, k] ** 2
        total = null_mean = 0.0
        for k in range(len(left)):
            if left[k] > ABSENT:
                weight = 1 / left[k]
                total += explained[k] * weight
                null_mean += expected[0] + expected[1] * squares[1, row, k] * weight
            out[0, row, k] = total
            out[1, row, k] = null_mean


def screened(
    components: np.ndarray, common: np.ndarray, phenotypes: Sequence[Phenotype], laws: Sequence[Law]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each phenotype, the statistic (seed), and the gains (seed, variant, k) that bring S_k to its law's scale.

    `components` is float64 (subject, seed, variant, component), and `common` the basis of everyone's covariates.
    """
    subjects, seeds, variants, most = components.shape
    # Every phenotype's columns and covariates become rows of one matrix, with zeros for the subjects who lack it.
    # Two matrix products then give all the sums that the partial correlations need.
    bounds = np.cumsum([0, *(phenotype.columns + phenotype.whitening.shape[1] for phenotype in phenotypes)])
    rows = [slice(start, stop) for start, stop in pairwise(bounds)]
    regressors = np.zeros((bounds[-1], subjects))
    weights = np.zeros((len(phenotypes), 2, subjects))
    for index, phenotype in enumerate(phenotypes):
        regressors[rows[index], phenotype.present] = np.hstack([phenotype.residuals, phenotype.basis(common)]).T
        weights[index, 0] = phenotype.present
        weights[index, 1, phenotype.present] = np.square(phenotype.residuals).sum(axis=1)
    flat = components.reshape(subjects, -1)
    products = (regressors @ flat).reshape(len(regressors), -1, most)
    squares = (weights.reshape(-1, subjects) @ np.square(flat)).reshape(len(phenotypes), 2, -1, most)

    results = []
    for index, (phenotype, law) in enumerate(zip(phenotypes, laws, strict=True)):
        if phenotype.rule is Rule.ROBUST:
            # Sign flips keep each subject's size, so what they give a component depends on whom it weighs.
            expected = np.array([0.0, 1.0])
        else:
            expected = np.array([phenotype.columns / phenotype.dof, 0.0])
        sums = np.empty((2, seeds * variants, law.count))
        _sums(products[rows[index]], squares[index], phenotype.columns, expected, sums)
        observed, null_mean = sums
        gains = np.arange(1, law.count + 1) / law.dimensions / np.maximum(null_mean, 1e-12)
        mean, spread = law.moments
        scores = (np.cbrt(observed * gains) - mean) / spread
        results.append((scores.reshape(seeds, -1).max(axis=1), gains.reshape(seeds, variants, -1)))
    return results


def limits(statistic: np.ndarray, gains: np.ndarray, law: Law) -> np.ndarray:
    """The S_k (seed, variant, k) at which a draw reaches the `statistic` (seed,), with a margin so that ties count."""
    mean, spread = law.moments
    return np.asarray((mean + spread * (statistic[:, None, None] - 1e-3)) ** 3 / gains, np.float32)
