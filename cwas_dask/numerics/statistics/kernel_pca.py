"""Kernels and their principal components: from a whole matrix, or by subspace iteration."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Parameters, Spec, parse_specs
from cwas_dask.errors import InputError
from cwas_dask.numerics.compiled.eigen import leading_eigenpairs

KERNELS: Parameters = {
    "linear": {},
    "polynomial": {"degree": 2, "scale": None, "offset": 1},
    "sigmoid": {"scale": None, "offset": 1},
    "gaussian": {"sigma": None},
}

# Below this share of the largest eigenvalue, an eigenvector of a float32 Gram matrix is rounding noise.
_NOISE = 1e-6
_SHORTEST = 1e-11  # on squared lengths, so about float32's precision on lengths


def double_centre(matrix: np.ndarray) -> np.ndarray:
    means = matrix.mean(axis=0)
    centred = matrix - means
    centred -= (means - means.mean())[:, None]
    return centred


def leading_components(matrix: np.ndarray, count: int) -> np.ndarray:
    """Unit eigenvectors (subject, component) of the centred kernel, by descending eigenvalue."""
    return oriented(*leading_eigenpairs(double_centre(np.asarray(matrix, np.float64)), count, _NOISE))


def oriented(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors with their largest entries positive, and zero past the rank."""
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs * (values > _NOISE * max(values[0], 0))


def kernel_matrix(gram: np.ndarray, kernel: Spec) -> np.ndarray:
    """A kernel from the inner products of centred data (Gong et al. 2019, section 2.1.3).

    Unless given, `scale` brings the mean of the diagonal to 1, and `sigma` is the median distance.
    """
    gram = gram.astype(np.float64)
    if kernel.name == "linear":
        return gram
    if kernel.name == "gaussian":
        squares = np.maximum(np.diag(gram) + np.diag(gram)[:, None] - 2 * gram, 0)
        sigma = kernel.get("sigma") or np.median(np.sqrt(squares[np.triu_indices(len(gram), 1)])) or 1
        return np.exp(squares / (-2 * sigma**2))
    inner = gram * (kernel.get("scale") or len(gram) / (np.trace(gram) or 1)) + (kernel.get("offset") or 0)
    return np.tanh(inner) if kernel.name == "sigmoid" else inner ** int(kernel.get("degree") or 0)


def choose_kernels(texts: str | Sequence[str]) -> tuple[Spec, ...]:
    kernels = parse_specs("kernel", texts, KERNELS)
    for kernel in kernels:
        if kernel.get("degree") not in (None, *range(1, 11)):
            raise InputError(f"The kernel {kernel} needs a whole degree from 1 to 10.")
    return kernels


def ritz_step(
    left: np.ndarray, right: np.ndarray, weights: sparse.csr_array, less: sparse.csr_array | None = None
) -> np.ndarray:
    """Given `right` = Zᵀ·`left`, make `left` the best eigenvectors in its span and `right` W·Zᵀ·`left`, in place.

    It is a step of iteration on Z·W·Zᵀ, for one seed, when Z (subject, target) comes a few rows at a time.
    Returns the eigenvalues, in descending order. Z·`right` is then the next iterate. `less` is a matrix
    (subject, subject) to subtract from Z·W·Zᵀ.
    """
    wide = left.astype(np.float64)
    lengths = np.linalg.norm(wide, axis=0)
    scaling = 1 / np.where(lengths > 0, lengths, np.inf)
    squares, axes = np.linalg.eigh(wide.T @ wide * scaling * scaling[:, None])
    whitening = scaling[:, None] * axes / np.sqrt(np.where(squares > _SHORTEST * squares[-1], squares, np.inf))
    projected = right @ whitening
    weighted = weights @ projected
    own = 0 if less is None else whitening.T @ (wide.T @ (less @ wide)) @ whitening
    values, rotation = np.linalg.eigh(projected.T @ weighted - own)
    left[:] = wide @ (whitening @ rotation[:, ::-1])
    right[:] = weighted @ (rotation[:, ::-1] / (values[-1] or 1))
    return values[::-1]
