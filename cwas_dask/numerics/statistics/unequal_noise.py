"""Each subject's own noise, and how to keep it out of a test (docs/guides/inference.md).

R = I − B·Bᵀ removes the covariates, whose orthonormal basis is B. D (subject, subject) is the covariance of the noise:
a diagonal, with a block for each family. Residuals have the covariance R·D·R, so D is estimated by matching that to
their observed products, as in Rao's (1970) MINQUE. Only the entries that D can have are kept, as an array (pair,).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cwas_dask.numerics.statistics.distance import residual_kernel
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, residualise

_MOST_STEPS = 200  # of conjugate gradients
_TOLERANCE = 1e-7
_MATCHING_STEPS = 10
_LEAST_VARIANCE = 0.02  # of the mean; an estimate from few features can fall below zero


@dataclass(frozen=True, eq=False)
class UnequalNoise:
    """Estimates of D for one set of covariates and families, and what the robust test does with them."""

    basis: np.ndarray  # orthonormal (subject, column)
    units: np.ndarray  # each subject's family, numbered from 0; units are independent

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """(unit, subject), with 1 where the subject belongs to the unit."""
        return sparse.csr_array((np.ones(len(self.units)), (self.units, np.arange(len(self.units)))))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        """(subject, subject), with 1 where D can have an entry."""
        return sparse.csr_array(self._membership.T @ self._membership).sorted_indices()

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows (pair,) and the columns (pair,) of D's entries."""
        return np.repeat(np.arange(len(self.units)), np.diff(self._pattern.indptr)), self._pattern.indices

    @property
    def dof(self) -> int:
        """The trace of R."""
        return len(self.basis) - self.basis.shape[1]

    @cached_property
    def _on_diagonal(self) -> np.ndarray:
        """Bool (pair,)."""
        return np.asarray(np.equal(*self.pairs))

    def _mean_variance(self, products: np.ndarray) -> np.floating:
        """σ² = trace(R·D·R) / trace(R), from the residuals' `products` (pair,)."""
        return products[self._on_diagonal].sum() / self.dof

    def _residual_covariance(self, entries: np.ndarray) -> np.ndarray:
        """R·D·R at `pairs`, from D's `entries` (pair,). It is D − B·Hᵀ − H·Bᵀ, with H = D·B − B·Bᵀ·D·B / 2."""
        rows, columns = self.pairs
        basis = self.basis
        half = np.add.reduceat(entries[:, None] * basis[columns], self._pattern.indptr[:-1])
        half -= basis @ (basis.T @ half) / 2
        return np.asarray(entries - (basis[rows] * half[columns] + half[rows] * basis[columns]).sum(axis=1))

    def covariance(self, products: np.ndarray) -> sparse.csr_array:
        """The D (subject, subject) whose R·D·R equals the residuals' `products` (pair,), by conjugate gradients.

        In a site of one or two, D is not unique. This finds the smallest, and every solution has the same R·D·R.
        """
        misfit = products.astype(np.float64)
        entries = np.zeros(len(misfit))
        direction = misfit.copy()
        squared_misfit = misfit @ misfit
        small_enough = _TOLERANCE**2 * squared_misfit
        for _ in range(_MOST_STEPS):
            image = self._residual_covariance(direction)
            curvature = direction @ image
            if squared_misfit <= small_enough or curvature <= 1e-9 * (direction @ direction):
                break
            step = squared_misfit / curvature
            entries += step * direction
            misfit -= step * image
            previous = squared_misfit
            squared_misfit = misfit @ misfit
            direction = misfit + squared_misfit / previous * direction
        return sparse.csr_array((entries, self._pattern.indices, self._pattern.indptr), self._pattern.shape)

    def products(self, features: np.ndarray) -> np.ndarray:
        """R·X·Xᵀ·R at `pairs`, as (pair,), where X is `features` (subject, feature)."""
        parts = [self.summed(residualise(features[:, part], self.basis)) for part in feature_slices(features)]
        return np.asarray(np.sum(parts, axis=0))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The inner products (pair, ...) of the two subjects' `values` (subject, ..., feature) in each pair."""
        rows, columns = self.pairs
        if len(rows) == len(values):  # without families the pairs are the diagonal, and nothing need be copied
            return np.asarray(np.einsum("...f,...f->...", values, values))
        return np.asarray(np.einsum("...f,...f->...", values[rows], values[columns]))

    def excess(self, products: np.ndarray) -> sparse.csr_array:
        """D − σ²·I, from `products` (pair,). Equally noisy, unrelated subjects would have none."""
        from_equal_noise = self._residual_covariance(self._on_diagonal * self._mean_variance(products))
        return self.covariance(products - from_equal_noise)

    def equalised(self, kernel: np.ndarray) -> np.ndarray:
        """R·(K − (D − σ²·I))·R for a kernel K (subject, subject): each subject's variance is replaced by the mean."""
        residual = residual_kernel(kernel.astype(np.float64), self.basis)
        residual[self.pairs] -= self.excess(residual[self.pairs]).data
        return residual_kernel(residual, self.basis)

    def standardised(self, gram: np.ndarray) -> np.ndarray:
        """A Gram matrix (subject, subject) as if every subject's residuals were equally long.

        This is for kernels that would see length as a signal. It is S·(equalised − σ²·R)·S + σ²·I, where the diagonal
        matrix S holds σ over each subject's standard deviation.
        """
        squares = np.diag(residual_kernel(gram.astype(np.float64), self.basis))
        mean_variance = squares.sum() / self.dof
        freedom = np.maximum(1 - np.square(self.basis).sum(axis=1), 1e-9)  # the diagonal of R
        scale = np.sqrt(mean_variance / np.maximum(squares / freedom, _LEAST_VARIANCE * mean_variance + 1e-300))
        shared = self.equalised(gram) - mean_variance * residualise(np.eye(len(gram)), self.basis)
        return np.asarray(shared * scale * scale[:, None] + mean_variance * np.eye(len(gram)))

    def variances(self, products: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """yᵀ·D·y / σ² (draw,), averaged over the columns y of `draws` (column, subject, draw). Equal noise gives 1."""
        return self.variance_of(products)(draws)

    def variance_of(self, products: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`variances` as a function of the draws alone, so that D is solved for once."""
        mean_variance = self._mean_variance(products)
        excess = self.excess(products).astype(np.float32)

        def variances(draws: np.ndarray) -> np.ndarray:
            forms = np.mean([np.einsum("sd,sd->d", excess @ column, column) for column in draws], axis=0, dtype=float)
            return np.maximum(1 + forms / (mean_variance or 1), _LEAST_VARIANCE)

        return variances

    def flippable(self, residuals: np.ndarray) -> np.ndarray:
        """Rescale each unit of a phenotype's `residuals` (subject, column), so that sign flips keep its size.

        Removing the covariates from a flipped phenotype evens out the units' sums of squares. A draw would then weigh
        noisy subjects differently from the observed phenotype. So the scales are iterated until the mean of
        ‖R·S·y‖² in each unit, over the random signs S, is that unit's observed sum of squares.
        """
        basis = self.basis
        membership = self._membership
        wanted = membership @ np.square(residuals).sum(axis=1)
        scaled = residuals
        for _ in range(_MATCHING_STEPS):
            expected_squares = np.zeros(len(basis))
            for column in scaled.T:
                unit_shares = membership @ (basis * column[:, None])  # (unit, covariate): each unit's part of Bᵀ·y
                expected_squares += column**2 - 2 * column * (basis * unit_shares[self.units]).sum(axis=1)
                expected_squares += (basis @ (unit_shares.T @ unit_shares) * basis).sum(axis=1)
            scaled = scaled * np.sqrt(wanted / np.maximum(membership @ expected_squares, 1e-30))[self.units, None]
        return scaled

    def f_test(self, tested: np.ndarray, features: np.ndarray) -> FTest:
        """Box's (1954) F test of orthonormal `tested` (subject, column), with D pooled over `features`.

        `features` is (subject, feature). Each sum of squares is taken as a scaled χ² on (Σλ)² / Σλ² degrees of freedom.
        The λ are the eigenvalues of yᵀ·D·y for the effect, and of R·D·R for the error, where R also removes y.
        """
        full = UnequalNoise(np.hstack([self.basis, tested]), self.units)
        products = full.products(features)
        columns = tested.shape[1]
        mean_variance = full._mean_variance(products)
        if not mean_variance > 1e-20:
            return FTest.ordinary(columns, full.dof)
        noise = full.excess(products) / mean_variance + sparse.eye_array(len(tested))  # D / σ²
        noise_basis = noise @ full.basis
        inner = full.basis.T @ noise_basis
        effect = np.maximum(np.linalg.eigvalsh(inner[-columns:, -columns:]), _LEAST_VARIANCE)
        error_squares = np.square(noise.data).sum() - 2 * np.square(noise_basis).sum() + np.square(inner).sum()
        return FTest(full.dof / effect.sum(), effect.sum() ** 2 / np.square(effect).sum(), full.dof**2 / error_squares)
