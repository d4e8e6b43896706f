"""Kernel principal components."""

import numpy as np
import scipy.linalg

# Below this share of the largest eigenvalue, an eigenvector of a float32 Gram matrix is rounding noise.
_NOISE = 1e-6


def double_centre(matrix: np.ndarray) -> np.ndarray:
    means = matrix.mean(axis=0)
    return matrix - means - means[:, None] + means.mean()


def leading_components(matrix: np.ndarray, count: int) -> np.ndarray:
    """Unit eigenvectors (subject, component) of the centred kernel, by descending eigenvalue.

    Each has its largest entry positive. Those past the kernel's rank are zero.
    """
    size = len(matrix)
    centred = double_centre(matrix.astype(np.float64))
    if count * 8 < size:
        values, vectors = scipy.linalg.eigh(centred, subset_by_index=(size - count, size - 1))
    else:
        values, vectors = np.linalg.eigh(centred)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
    return vectors * signs * (values > _NOISE * max(values[0], 0))
