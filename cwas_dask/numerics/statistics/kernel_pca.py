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
    """K − 1ₙ·K − K·1ₙ + 1ₙ·K·1ₙ for a symmetric K (subject, subject), where every entry of 1ₙ is 1/n.

    It is the centred kernel below equation 8 of Gong et al. (2019).
    """
    means = matrix.mean(axis=0)
    centred = matrix - means
    centred -= (means - means.mean())[:, None]
    return centred


def leading_components(matrix: np.ndarray, count: int) -> np.ndarray:
    """The principal components of a kernel `matrix` (subject, subject), by equation 8 of Gong et al. (2019).

    Returns the first `count` unit eigenvectors (subject, component) of the centred kernel, by descending eigenvalue.
    """
    centred = double_centre(np.asarray(matrix, np.float64))
    values, vectors = leading_eigenpairs(centred, count, _NOISE)
    return oriented(values, vectors)


def oriented(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Make the largest entry of each eigenvector (subject, component) positive, and zero those past the rank."""
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs * (values > _NOISE * max(values[0], 0))


def kernel_matrix(gram: np.ndarray, kernel: Spec) -> np.ndarray:
    """The kernel K (subject, subject), from the inner products X* (subject, subject) of centred data.

    These are the kernels of Gong et al. (2019), section 2.1.3, whose a, b and c are `scale`, `offset` and `degree`::

        linear       K = X*
        polynomial   K = (a·X* + b)ᶜ
        sigmoid      K = tanh(a·X* + b)
        gaussian     Kᵢⱼ = exp(−(X*ᵢᵢ − 2·X*ᵢⱼ + X*ⱼⱼ) / 2σ²)

    Unless they are given, a brings the mean of the diagonal to 1, and σ is the median distance between subjects.
    """
    gram = gram.astype(np.float64)
    if kernel.name == "linear":
        return gram
    if kernel.name == "gaussian":
        squared_distances = np.maximum(np.diag(gram) + np.diag(gram)[:, None] - 2 * gram, 0)
        pairs = np.triu_indices(len(gram), 1)
        sigma = kernel.get("sigma") or np.median(np.sqrt(squared_distances[pairs])) or 1
        return np.exp(squared_distances / (-2 * sigma**2))
    scale = kernel.get("scale") or len(gram) / (np.trace(gram) or 1)
    inner = gram * scale + (kernel.get("offset") or 0)
    if kernel.name == "sigmoid":
        return np.tanh(inner)
    return inner ** int(kernel.get("degree") or 0)


def choose_kernels(texts: str | Sequence[str]) -> tuple[Spec, ...]:
    """Read and check the `kernel` option."""
    kernels = parse_specs("kernel", texts, KERNELS)
    for kernel in kernels:
        if kernel.get("degree") not in (None, *range(1, 11)):
            raise InputError(f"The kernel {kernel} needs a whole degree from 1 to 10.")
    return kernels


def ritz_step(
    left: np.ndarray, right: np.ndarray, weights: sparse.csr_array, less: sparse.csr_array | None = None
) -> np.ndarray:
    """One Rayleigh–Ritz step of subspace iteration on Z·W·Zᵀ, for a seed whose Z (subject, target) is never held.

    On entry, `left` (subject, component) is the iterate, and `right` (target, component) is Zᵀ·`left`. Both change in
    place: `left` becomes the best eigenvectors in its span, and `right` becomes W·Zᵀ·`left` over the largest
    eigenvalue, so that Z·`right` is the next iterate. `weights` is W (target, target), and `less` (subject, subject)
    is subtracted from Z·W·Zᵀ. Returns the eigenvalues (component), in descending order.
    """
    wide = left.astype(np.float64)
    lengths = np.linalg.norm(wide, axis=0)
    scaling = 1 / np.where(lengths > 0, lengths, np.inf)
    squares, axes = np.linalg.eigh(wide.T @ wide * scaling * scaling[:, None])
    whitening = scaling[:, None] * axes / np.sqrt(np.where(squares > _SHORTEST * squares[-1], squares, np.inf))
    projected = right @ whitening
    weighted = weights @ projected
    subtracted = 0 if less is None else whitening.T @ (wide.T @ (less @ wide)) @ whitening
    values, rotation = np.linalg.eigh(projected.T @ weighted - subtracted)
    left[:] = wide @ (whitening @ rotation[:, ::-1])
    right[:] = weighted @ (rotation[:, ::-1] / (values[-1] or 1))
    return values[::-1]
