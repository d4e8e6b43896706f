"""The leading eigenvectors of a symmetric matrix: the components of Gong et al. (2019), section 2.1.3.

The result is that of ``np.linalg.eigh(matrix)``, cut to the largest eigenvalues. LAPACK reduces the matrix to
tridiagonal form. Its solvers for that form take one eigenvalue at a time, and cost three times the reduction at a
hundred subjects. The kernels here work on one eigenvalue in each vector lane.
"""

import numpy as np
import scipy.linalg

from cwas_dask.numerics.compiled.jit import kernel

_SINGLE_FROM = 256  # here the reduction is bound by memory; float32 rounds it about as much as the Gram matrix is
_HALVINGS = 44
_LEAST_GAP = 1e-8  # of the norm; inverse iteration keeps no closer eigenvalues' vectors orthogonal
_TINY = 1e-30


def leading_eigenpairs(matrix: np.ndarray, count: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of `matrix` (row, row), in descending order, and their unit vectors (row, count).

    The vectors of eigenvalues under `noise` times the first need not be accurate or orthogonal.
    """
    size = len(matrix)
    scale = np.abs(matrix).max()
    if size > 2 and scale:
        scaled = (matrix / scale).astype(np.float32 if size >= _SINGLE_FROM else np.float64, copy=False)
        reduce, restore = scipy.linalg.get_lapack_funcs(("sytrd", "ormqr"), (scaled,))
        reflectors, diagonal, beside, factors, _ = reduce(scaled.T, lower=1, lwork=16 * size, overwrite_a=1)
        diagonal, beside = diagonal.astype(np.float64), beside.astype(np.float64)
        norm = np.abs(diagonal).max() + 2 * np.abs(beside).max()
        values = _bisect(diagonal / norm, beside / norm, -(-(count + 1) // 8) * 8)
        well_apart = -np.diff(values[: count + 1]) > _LEAST_GAP
        above_noise = values[:count] > noise * max(values[0], 0)
        if well_apart[above_noise].all():
            vectors = _inverse_iteration(diagonal / norm, beside / norm, values)[:, :count]
            vectors[1:] = restore("L", "N", reflectors[1:, :-1], factors, vectors[1:], 64 * (count + 65))[0]
            return values[:count] * norm * scale, vectors
    values, vectors = scipy.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


@kernel
def _pivot(value: float) -> float:
    """The value, kept away from zero so that it can divide."""
    return value if abs(value) > _TINY else -_TINY


@kernel
def _bisect(diagonal: np.ndarray, beside: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest eigenvalues of a tridiagonal matrix T of norm at most 1, by bisection.

    It gives ``np.linalg.eigvalsh(T)[::-1][:count]``, where T has that `diagonal`, and `beside` next to it. The number
    of positive pivots of T − shift·I is the number of eigenvalues above the shift (Sylvester's law of inertia).
    """
    values, pivots, above, step = np.zeros(count), np.empty(count), np.empty(count), 0.5
    for _ in range(_HALVINGS):
        for value in range(count):
            pivots[value], above[value] = 1, 0
        for row in range(len(diagonal)):
            entry, square = diagonal[row], beside[row - 1] ** 2 if row else 0.0
            for value in range(count):
                pivot = _pivot(entry - values[value] - square / pivots[value])
                pivots[value] = pivot
                above[value] += 1.0 if pivot > 0 else 0.0
        for value in range(count):
            values[value] += step if above[value] > value else -step
        step /= 2
    return values


@kernel
def _inverse_iteration(diagonal: np.ndarray, beside: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The unit eigenvectors (row, value) of the same tridiagonal matrix T, for its eigenvalues `values`.

    They are those columns of ``np.linalg.eigh(T)[1]``, up to sign. Each solves (T − value·I)·x = 0 outwards from the
    row where x is largest, which is a twisted factorisation (Parlett and Dhillon 1997).
    """
    size, count = len(diagonal), len(values)
    down, up, vectors = np.empty((size, count)), np.empty((size, count)), np.empty((size, count))
    for value in range(count):
        down[0, value], up[-1, value] = _pivot(diagonal[0] - values[value]), _pivot(diagonal[-1] - values[value])
    for row in range(1, size):
        back = size - 1 - row
        for value in range(count):
            down[row, value] = _pivot(diagonal[row] - values[value] - beside[row - 1] ** 2 / down[row - 1, value])
            up[back, value] = _pivot(diagonal[back] - values[value] - beside[back] ** 2 / up[back + 1, value])
    for value in range(count):
        twist, least, squares = 0, np.inf, 1.0
        for row in range(size):
            residual = abs(down[row, value] + up[row, value] - diagonal[row] + values[value])
            if residual < least:
                twist, least = row, residual
        vectors[twist, value] = 1
        for row in range(twist - 1, -1, -1):
            vectors[row, value] = vectors[row + 1, value] * (-beside[row] / down[row, value])
            squares += vectors[row, value] ** 2
        for row in range(twist + 1, size):
            vectors[row, value] = vectors[row - 1, value] * (-beside[row - 1] / up[row, value])
            squares += vectors[row, value] ** 2
        for row in range(size):
            vectors[row, value] *= 1 / np.sqrt(squares)
    return vectors
