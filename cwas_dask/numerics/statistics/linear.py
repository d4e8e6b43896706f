"""The linear-model core: residuals, orthonormal bases, and the t and F tests."""

from dataclasses import dataclass

import numpy as np
from scipy import special

# A column with less than this share of its norm left after a projection lay in the span projected out.
COLLINEAR = 1e-6


def residualise(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Y − B·Bᵀ·Y, for `values` Y (..., subject, column) and an orthonormal `basis` B (subject, column)."""
    return values - basis @ (basis.T @ values)


def unit_residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The residuals of `values` (..., subject, column), each column scaled to unit norm.

    The inner product of two such columns is their partial correlation. A column that the basis explains becomes zero.
    """
    return _unit(residualise(values, basis), np.linalg.norm(values, axis=-2, keepdims=True))


def orthonormal_residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Like `unit_residuals`, with each column also made orthogonal to those before it."""
    norms = np.linalg.norm(values, axis=-2, keepdims=True)
    out = residualise(values, basis)
    for column in range(out.shape[-1]):
        earlier = out[..., :column]
        this = out[..., column : column + 1]
        for _ in range(2 if column else 0):  # Gram–Schmidt needs a second sweep to reach full precision
            this -= earlier @ (earlier.swapaxes(-1, -2) @ this)
        this[...] = _unit(this, norms[..., column : column + 1])
    return out


def _unit(residuals: np.ndarray, original_norms: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(residuals, axis=-2, keepdims=True)
    return residuals / np.where(norms > COLLINEAR * original_norms, norms, np.inf)


def regress(
    values: np.ndarray, basis: np.ndarray, tested: np.ndarray, absorbed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each of `values` (subject, feature) to the `tested` columns and the covariates' `basis`, in float64.

    With X the residuals of `tested` (subject, column), the slopes are β = (XᵀX)⁻¹·Xᵀ·y, and t = β / √(s²·diag (XᵀX)⁻¹).
    Returns β and t (column, feature), and the partial R² (feature) of all tested columns together. `absorbed` counts
    any covariates that were removed before.
    """
    x = residualise(tested, basis)
    inverse = np.linalg.pinv(x)
    dof = len(x) - absorbed - basis.shape[1] - x.shape[1]
    features = values.shape[1]
    slopes = np.empty((x.shape[1], features))
    total = np.empty(features)  # sums of squares, before and after the fit
    error = np.empty(features)
    for part in feature_slices(values):
        residuals = residualise(values[:, part].astype(np.float64), basis)
        slopes[:, part] = inverse @ residuals
        total[part] = (residuals**2).sum(axis=0)
        error[part] = ((residuals - x @ slopes[:, part]) ** 2).sum(axis=0)
    varies = total > 1e-12 * len(x)
    standard_errors = np.sqrt(np.outer((inverse**2).sum(axis=1), np.maximum(error, 1e-15 * total) / dof))
    t = slopes / np.where(varies, standard_errors, np.inf)
    r2 = (total - error).clip(0) / np.where(varies, total, np.inf)
    return slopes, t, r2


def feature_slices(values: np.ndarray) -> list[slice]:
    """Parts of `values` (subject, feature) small enough to copy freely."""
    step = max(1, 2**21 // len(values))
    return [slice(low, low + step) for low in range(0, values.shape[1], step)]


def r2_to_p(r2: np.ndarray, columns: float, dof: float) -> np.ndarray:
    """The p of a partial R² of any shape, whose null law is Beta(columns/2, dof/2). It equals the F test's p."""
    return np.asarray(special.betaincc(columns / 2, dof / 2, np.clip(r2, 0, 1, dtype=np.float64)))


@dataclass(frozen=True)
class FTest:
    """How a partial R² is judged: F = gain·R² / (1 − R²), on these degrees of freedom."""

    gain: float
    columns: float
    dof: float

    @classmethod
    def ordinary(cls, columns: int, dof: int) -> "FTest":
        return cls(dof / columns, columns, dof)

    def f(self, r2: np.ndarray) -> np.ndarray:
        return r2 / np.maximum(1 - r2, 1e-15) * float(self.gain)

    def p(self, f: np.ndarray) -> np.ndarray:
        f = np.asarray(f, np.float64)
        return r2_to_p(f / (f + self.dof / self.columns), self.columns, self.dof)

    def critical_f(self, p: np.ndarray | float) -> np.ndarray:
        share = special.betainccinv(self.columns / 2, self.dof / 2, p)
        return np.asarray(share / np.maximum(1 - share, 1e-15) * (self.dof / self.columns))

    def critical_r2(self, p: np.ndarray | float) -> np.ndarray:
        f = self.critical_f(p)
        return np.asarray(f / (f + self.gain))
