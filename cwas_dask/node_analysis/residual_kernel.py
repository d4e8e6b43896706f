"""A kernel without its covariates, for the tests that are quadratic forms in the phenotype: MDMR and LSKM."""

from collections.abc import Sequence

import numpy as np

from cwas_dask.design.draws import Drawn
from cwas_dask.node_analysis.node_statistic import Seed
from cwas_dask.numerics.statistics.distance import quadratic_forms, residual_kernel
from cwas_dask.numerics.statistics.kernel_pca import leading_components
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise

_MOST_COMPONENTS = 20


class ResidualKernel:
    """R·K·R (subject, subject), where R removes the orthonormal `covariates` (subject, column).

    With `noise`, it also holds D, the part of R·K·R that is the subjects' own noise.
    """

    def __init__(self, kernel: np.ndarray, covariates: np.ndarray, noise: UnequalNoise | None = None) -> None:
        self.matrix = residual_kernel(kernel, covariates)
        self.total = np.trace(kernel)  # the variation, with the covariates' share
        self.covariate_count = covariates.shape[1]
        self._variance = noise.variance_of(self.matrix[noise.pairs]) if noise else None

    def forms(self, drawn: Drawn) -> np.ndarray:
        """yᵀ·R·K·R·y (distinct draw), summed over the columns of the phenotype y."""
        return quadratic_forms(self.matrix, drawn.distinct)

    def noise_level(self, drawn: Drawn) -> np.ndarray | float:
        """yᵀ·D·y (distinct draw), relative to equal noise. Under the permutation rule it is 1."""
        return self._variance(drawn.distinct) if self._variance else 1.0


def studentised_forms(kernels: Sequence[ResidualKernel], drawn: Drawn) -> np.ndarray:
    """yᵀ·R·K·R·y / yᵀ·D·y, as (kernel, distinct draw)."""
    return np.array([kernel.forms(drawn) / kernel.noise_level(drawn) for kernel in kernels])


def components_of_kernel(kernel: np.ndarray, seed: Seed, covariates: np.ndarray, dof: int) -> np.ndarray:
    """The leading components (subject, component) of a kernel, which give effect sizes to a test that uses none.

    `covariates` (subject, column) include the strata, and `dof` is the residual degrees of freedom that they leave.
    """
    adjusted = seed.noise.equalised(kernel) if seed.noise else residual_kernel(kernel, covariates)
    return leading_components(adjusted, max(1, min(_MOST_COMPONENTS, dof // 2)))
