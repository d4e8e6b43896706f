"""Distance-based tests: MDMR's Gower matrix, and quadratic forms under every draw."""

import numpy as np

from cwas_dask.numerics.statistics.kernel_pca import double_centre
from cwas_dask.numerics.statistics.linear import residualise


def gower(distances: np.ndarray) -> np.ndarray:
    """Gower's matrix G, the doubly centred −d²/2, of `distances` d (subject, subject) (Shehzad et al., 2014)."""
    return double_centre(-0.5 * distances**2)


def map_covariances(gram: np.ndarray, targets: int) -> np.ndarray:
    """Σₜ (z_it − z̄ᵢ)·(z_jt − z̄ⱼ) over that many `targets`, as (subject, subject). z̄ᵢ is the mean of a subject's map.

    `gram` is (subject + 2, subject + 2). It has the inner products of the maps less the mean map, then of the mean
    map in row n, and of a map of ones in row n + 1.
    """
    n = len(gram) - 2
    gram = gram.astype(np.float64)
    products = gram[:n, :n] + gram[n, :n] + gram[:n, n, None] + gram[n, n]
    sums = gram[n + 1, :n] + gram[n + 1, n]
    return products - np.outer(sums, sums) / targets


def map_correlations(gram: np.ndarray, targets: int) -> np.ndarray:
    """Pearson's ρ (subject, subject) between subjects' z maps. The arguments are those of `map_covariances`."""
    covariance = map_covariances(gram, targets)
    scale = np.maximum(np.diag(covariance), 1e-30) ** -0.5
    return covariance * scale * scale[:, None]


def residual_kernel(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """R·K·R for a symmetric K (subject, subject), where R = I − B·Bᵀ and B is the `basis` (subject, column)."""
    return residualise(residualise(matrix, basis).T, basis)


def quadratic_forms(matrix: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Σ yᵀ·K·y over the unit columns y of each draw, as (draw).

    `matrix` is K (subject, subject), and `draws` is float32 (column, subject, draw).
    """
    level = np.trace(matrix) / len(matrix)  # taken out, since float32 should be spent on what varies
    varying = (matrix - level * np.eye(len(matrix))).astype(np.float32)
    return np.einsum("csd,csd->d", varying @ draws, draws).astype(np.float64) + level * len(draws)
