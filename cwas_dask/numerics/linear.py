"""The linear-model core: residuals and orthonormal bases."""

import numpy as np

# A column with less than this share of its norm left after a projection lay in the span projected out.
COLLINEAR = 1e-6


def residualise(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`values` (..., subject, column) less their projection on orthonormal `basis` (subject, column)."""
    return values - basis @ (basis.T @ values)


def unit_residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Residuals scaled to unit norm, column by column; zero where the basis explains a column."""
    return _unit(residualise(values, basis), np.linalg.norm(values, axis=-2, keepdims=True))


def orthonormal_residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Like `unit_residuals`, with each column also made orthogonal to those before it."""
    norms = np.linalg.norm(values, axis=-2, keepdims=True)
    out = residualise(values, basis)
    for column in range(out.shape[-1]):
        earlier, this = out[..., :column], out[..., column : column + 1]
        for _ in range(2 if column else 0):  # Gram–Schmidt needs a second sweep to reach full precision
            this -= earlier @ (earlier.swapaxes(-1, -2) @ this)
        this[...] = _unit(this, norms[..., column : column + 1])
    return out


def _unit(residuals: np.ndarray, original_norms: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(residuals, axis=-2, keepdims=True)
    return residuals / np.where(norms > COLLINEAR * original_norms, norms, np.inf)
