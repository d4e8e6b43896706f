"""The graphical lasso (Friedman, Hastie and Tibshirani 2008) on correlation matrices, which may be singular.

It maximises log det Θ − tr(S·Θ) − λ·Σ|θ_ij| over i ≠ j. The covariance W = Θ⁻¹ starts positive definite and within λ of
S, and each column's lasso is solved exactly, which keeps it so. Coordinate descent alone stalls on band-passed series.
"""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel

_TOLERANCE = 1e-4  # on the largest change of W in a sweep, as a share of λ
_MOST_SWEEPS = 2000
_MOST_STEPS = 5000


class LassoPath:
    """The estimates for one `correlation` matrix S (parcel, parcel) at falling penalties. Each starts from the last.

    `covariance` is the present W. Row j of the slopes is β, the lasso regression of parcel j on the others.
    """

    def __init__(self, correlation: np.ndarray) -> None:
        self._sample = np.ascontiguousarray(correlation, np.float64)
        self.covariance = np.eye(len(correlation))
        self._slopes = np.zeros_like(self.covariance)
        self._penalty = max(float(np.abs(self._sample - self.covariance).max()), 1e-12)

    def fit(self, penalty: float) -> "LassoPath":
        """Move to the estimate at `penalty`, if that is lower than the present penalty."""
        if penalty < self._penalty:
            self.covariance = self._sample + (self.covariance - self._sample) * (penalty / self._penalty)
            self._penalty = penalty
            if not _solve(self._sample, self.covariance, self._slopes, penalty):
                raise ArithmeticError(f"the graphical lasso did not converge at a penalty of {penalty:.3g}")
        return self

    @property
    def precision(self) -> np.ndarray:
        """Θ (parcel, parcel), from θ_jj = 1 / (1 − w_jᵀ·β) and θ_j = −β·θ_jj. An entry is 0 if either slope is."""
        diagonal = 1 / (1 - np.einsum("ij,ij->i", self._slopes, self.covariance))
        rows = (np.eye(len(diagonal)) - self._slopes) * diagonal[:, None]
        return np.where((rows != 0) & (rows.T != 0), (rows + rows.T) / 2, 0)

    @property
    def density(self) -> float:
        """The share of the entries of Θ off its diagonal that are not 0."""
        size = len(self._slopes)
        return (np.count_nonzero(self.precision) - size) / (size * (size - 1))


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    """Return −θ_ij / √(θ_ii·θ_jj) for a `precision` matrix (parcel, parcel), with 1 on the diagonal."""
    scale = np.diag(precision) ** -0.5
    return 2 * np.eye(len(scale)) - precision * scale * scale[:, None]


@kernel
def _solve(sample: np.ndarray, covariance: np.ndarray, slopes: np.ndarray, penalty: float) -> bool:
    """Solve each column's lasso in turn, updating `covariance` and `slopes` in place. Return whether W converged."""
    size = len(sample)
    fitted = np.empty(size)
    factor = np.empty((size, size))
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for column in range(size):
            beta = slopes[column]
            for _ in range(_MOST_STEPS):
                _newton(covariance, sample[column], beta, penalty, factor)
                if _descend(covariance, sample[column], beta, column, penalty, fitted) < 0.1 * _TOLERANCE * penalty:
                    break
            fitted[column] = 1
            for row in range(size):
                change = max(change, abs(fitted[row] - covariance[column, row]))
                covariance[column, row] = covariance[row, column] = fitted[row]
        if change < _TOLERANCE * penalty:
            return True
    return False


@kernel
def _descend(
    covariance: np.ndarray, target: np.ndarray, beta: np.ndarray, column: int, penalty: float, fitted: np.ndarray
) -> float:
    """Make one sweep of coordinate descent on ½·βᵀ·W·β − βᵀ·target + λ‖β‖₁, which finds the slopes that are not 0.

    The slope of `column` on itself stays 0. This leaves W·β in `fitted`, and returns the largest step.
    """
    fitted[:] = 0
    for row in range(len(beta)):
        if beta[row] != 0:
            weight = beta[row]
            values = covariance[row]
            for index in range(len(beta)):
                fitted[index] += weight * values[index]
    largest = 0.0
    for row in range(len(beta)):
        unpenalised = target[row] - fitted[row] + beta[row]
        step = max(unpenalised - penalty, 0) + min(unpenalised + penalty, 0) - beta[row]
        if row != column and step != 0:
            beta[row] += step
            largest = max(largest, abs(step))
            values = covariance[row]
            for index in range(len(beta)):
                fitted[index] += step * values[index]
    return largest


@kernel
def _newton(covariance: np.ndarray, target: np.ndarray, beta: np.ndarray, penalty: float, factor: np.ndarray) -> None:
    """Move to the best slopes that have the present signs, dropping each one that reaches zero on the way.

    On the set A of slopes that are not 0, the best ones solve W_AA·β = target_A − λ·sign(β). `factor` is room for the
    Cholesky factor of W_AA, which is kept with its diagonal inverted.
    """
    active = np.flatnonzero(beta)
    count = len(active)
    factored = 0  # the rows of the factor that are still right
    forward = np.empty(count)
    goal = np.empty(count)
    while True:
        # Cholesky's factor, and forward substitution.
        for row in range(factored, count):
            factor_row = factor[row]
            values = covariance[active[row]]
            for column in range(row + 1):
                total = values[active[column]]
                earlier_row = factor[column]
                for index in range(column):
                    total -= factor_row[index] * earlier_row[index]
                factor_row[column] = total * earlier_row[column] if column < row else 1 / np.sqrt(max(total, 1e-14))
            total = target[active[row]] - penalty * np.sign(beta[active[row]])
            for index in range(row):
                total -= factor_row[index] * forward[index]
            forward[row] = total * factor_row[row]

        # Back substitution, which also finds the first slope to change sign, and the share of the way to that point.
        for row in range(count):
            goal[row] = forward[row]
        share = 1.0
        leaving = -1
        for row in range(count - 1, -1, -1):
            factor_row = factor[row]
            now = beta[active[row]]
            value = goal[row] * factor_row[row]
            goal[row] = value
            for index in range(row):
                goal[index] -= value * factor_row[index]
            if value * now < 0 and now / (now - value) < share:
                share = now / (now - value)
                leaving = row
        for row in range(count):
            beta[active[row]] += share * (goal[row] - beta[active[row]])
        if leaving < 0:
            return

        beta[active[leaving]] = 0
        count -= 1
        factored = leaving
        for row in range(leaving, count):
            active[row] = active[row + 1]
