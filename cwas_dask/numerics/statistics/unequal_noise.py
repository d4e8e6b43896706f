"""Each subject's own noise, and how to keep it out of a test (docs/guides/inference.md).

R removes the covariates. D is the covariance between subjects: a diagonal, with a block for each family.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cwas_dask.numerics.statistics.distance import residual_kernel
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, residualise

_MOST_STEPS, _TOLERANCE = 200, 1e-7
_MATCHING_STEPS = 10
_LEAST_VARIANCE = 0.02  # of the mean; an estimate from few features can fall below zero


@dataclass(frozen=True, eq=False)
class UnequalNoise:
    basis: np.ndarray  # orthonormal (subject, column)
    units: np.ndarray  # each subject's family, numbered from 0; units are independent

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """(unit, subject)."""
        return sparse.csr_array((np.ones(len(self.units)), (self.units, np.arange(len(self.units)))))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        return sparse.csr_array(self._membership.T @ self._membership).sorted_indices()

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of D's entries."""
        return np.repeat(np.arange(len(self.units)), np.diff(self._pattern.indptr)), self._pattern.indices

    @property
    def dof(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    def _own_part(self, entries: np.ndarray) -> np.ndarray:
        """R·D·R at `pairs`, from D there."""
        (rows, columns), basis = self.pairs, self.basis
        half = np.add.reduceat(entries[:, None] * basis[columns], self._pattern.indptr[:-1])
        half -= basis @ (basis.T @ half) / 2
        return np.asarray(entries - (basis[rows] * half[columns] + half[rows] * basis[columns]).sum(axis=1))

    def covariance(self, products: np.ndarray) -> sparse.csr_array:
        """The D whose R·D·R has these `products` of residuals at `pairs`, by conjugate gradients.

        In a site of one or two, D is not unique. This finds the smallest, and every solution has the same R·D·R.
        """
        left = products.astype(np.float64)
        entries, direction, size = np.zeros(len(left)), left.copy(), left @ left
        enough = _TOLERANCE**2 * size
        for _ in range(_MOST_STEPS):
            image = self._own_part(direction)
            if size <= enough or (curvature := direction @ image) <= 1e-9 * (direction @ direction):
                break
            entries += size / curvature * direction
            left -= size / curvature * image
            size, before = left @ left, size
            direction = left + size / before * direction
        return sparse.csr_array((entries, self._pattern.indices, self._pattern.indptr), self._pattern.shape)

    def products(self, features: np.ndarray) -> np.ndarray:
        """The products at `pairs` of the residuals of `features` (subject, feature)."""
        return np.sum(
            [self.summed(residualise(features[:, part], self.basis)) for part in feature_slices(features)], axis=0
        )

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The products at `pairs` of the rows of an array (subject, ..., feature), as (pair, ...)."""
        rows, columns = self.pairs
        left, right = (values[rows], values[columns]) if len(rows) > len(values) else (values, values)
        return np.asarray(np.einsum("...f,...f->...", left, right))

    def excess(self, products: np.ndarray) -> sparse.csr_array:
        """D less the mean variance: what equally noisy, unrelated subjects would not have."""
        level = products[np.equal(*self.pairs)].sum() / self.dof
        mean_part = self._own_part(np.equal(*self.pairs) * level)
        return self.covariance(products - mean_part)

    def equalised(self, kernel: np.ndarray) -> np.ndarray:
        """A kernel without the covariates, in which each subject's own variance is replaced by the mean."""
        residual = residual_kernel(kernel.astype(np.float64), self.basis)
        residual[self.pairs] -= self.excess(residual[self.pairs]).data
        return residual_kernel(residual, self.basis)

    def standardised(self, gram: np.ndarray) -> np.ndarray:
        """Inner products as if every subject's residuals had one length, for kernels that see length as a signal."""
        own = np.diag(residual_kernel(gram.astype(np.float64), self.basis))
        level = own.sum() / self.dof
        room = np.maximum(1 - np.square(self.basis).sum(axis=1), 1e-9)
        scale = np.sqrt(level / np.maximum(own / room, _LEAST_VARIANCE * level + 1e-300))
        hollow = self.equalised(gram) - level * residualise(np.eye(len(gram)), self.basis)
        return np.asarray(hollow * scale * scale[:, None] + level * np.eye(len(gram)))

    def variances(self, products: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Σ yᵀ·D·y over the columns of each of `draws` (column, subject, draw), where equal noise gives 1."""
        return self.variance_of(products)(draws)

    def variance_of(self, products: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`variances` as a function of the draws, with D solved for once."""
        level = products[np.equal(*self.pairs)].sum() / self.dof
        excess = self.excess(products).astype(np.float32)

        def variances(draws: np.ndarray) -> np.ndarray:
            forms = np.mean([np.einsum("sd,sd->d", excess @ column, column) for column in draws], axis=0, dtype=float)
            return np.maximum(1 + forms / (level or 1), _LEAST_VARIANCE)

        return variances

    def flippable(self, residuals: np.ndarray) -> np.ndarray:
        """Rescale each unit of a phenotype, so that flipped and freed of covariates, it has its own size on average.

        Removing the covariates evens out the units' sizes. A draw would then weigh noisy subjects differently from
        the observed phenotype.
        """
        basis, gather = self.basis, self._membership
        wanted, scaled = gather @ np.square(residuals).sum(axis=1), residuals
        for _ in range(_MATCHING_STEPS):
            sizes = np.zeros(len(basis))
            for column in scaled.T:
                taken = gather @ (basis * column[:, None])
                sizes += column**2 - 2 * column * (basis * taken[self.units]).sum(axis=1)
                sizes += (basis @ (taken.T @ taken) * basis).sum(axis=1)
            scaled = scaled * np.sqrt(wanted / np.maximum(gather @ sizes, 1e-30))[self.units, None]
        return scaled

    def f_test(self, tested: np.ndarray, features: np.ndarray) -> FTest:
        """Box's (1954) F test of orthonormal `tested` columns, with D pooled over `features` (subject, feature)."""
        full = UnequalNoise(np.hstack([self.basis, tested]), self.units)
        products, columns = full.products(features), tested.shape[1]
        level = products[np.equal(*self.pairs)].sum() / full.dof
        if not level > 1e-20:
            return FTest.ordinary(columns, full.dof)
        noise = full.excess(products) / level + sparse.eye_array(len(tested))
        spread = noise @ full.basis
        inner = full.basis.T @ spread
        own = np.maximum(np.linalg.eigvalsh(inner[-columns:, -columns:]), _LEAST_VARIANCE)
        squares = np.square(noise.data).sum() - 2 * np.square(spread).sum() + np.square(inner).sum()
        return FTest(full.dof / own.sum(), own.sum() ** 2 / np.square(own).sum(), full.dof**2 / squares)
