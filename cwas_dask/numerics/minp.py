"""Permutation p-values of every draw, for one statistic or for the best of several.

Draw 0, the observed data, is ranked together with the others, so all are exchangeable under the null.
"""

import numpy as np

from cwas_dask.numerics.jit import kernel

_THIRD, _TWO = np.float32(1 / 3), np.float32(2)
_TINY = np.float32(1e-30)


def exceedances(statistic: np.ndarray) -> np.ndarray:
    """For each draw, how many draws have a statistic at least as large, itself included."""
    return best_exceedances(statistic[None])


def best_exceedances(statistics: np.ndarray) -> np.ndarray:
    """The fewest `exceedances` of each draw over the rows of `statistics` (candidate, draw)."""
    keys = _sort_keys(np.ascontiguousarray(statistics, np.float32))
    keys.sort(axis=1)  # several times faster than argsort, so each key carries its draw
    return _fewest_at_least(keys)


def share_at_least(nulls: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The p of observed `values` against a statistic's `nulls` (draw), such as its maxima. Draw 0 always counts."""
    return (len(nulls) - np.searchsorted(np.sort(nulls[1:]), values)) / len(nulls)


def standardised(statistics: np.ndarray) -> np.ndarray:
    """(..., draw) with zero mean and unit variance over the draws, so that different statistics are comparable."""
    spread = statistics.std(axis=-1, keepdims=True)
    return ((statistics - statistics.mean(axis=-1, keepdims=True)) / np.where(spread > 0, spread, 1)).astype(np.float32)


def minimum_p(best: np.ndarray, tie_breaker: np.ndarray) -> np.ndarray:
    """Exceedance counts of the minimum-p test, from each draw's `best_exceedances`.

    Many draws share each small minimum p. Counted against each other they would make p ≤ 0.001
    unreachable, so the larger `tie_breaker` (draw) is taken as the more extreme.
    """
    keys = best.astype(np.int64) * (len(best) + 1) + exceedances(tie_breaker)
    return np.searchsorted(np.sort(keys), keys, side="right")


@kernel
def standardised_maximum(sums_of_squares: np.ndarray) -> np.ndarray:
    """Per draw, the largest cube root in float32 (candidate, draw), each row standardised over draws.

    The cube root of a sum of squares is close to normal (Wilson and Hilferty), so the rows are comparable.
    """
    draws = sums_of_squares.shape[1]
    best = np.full(draws, -np.inf, np.float32)
    roots = np.empty(draws, np.float32)
    for row in range(len(sums_of_squares)):
        for draw in range(draws):
            value = np.float32(max(sums_of_squares[row, draw], _TINY))
            # A third of the bit pattern is within 4% of the root; each Newton step squares the error.
            root = np.int32(np.int32(np.float32(value.view(np.int32)) * _THIRD) + 709921077).view(np.float32)
            root = (_TWO * root + value / (root * root)) * _THIRD
            root = (_TWO * root + value / (root * root)) * _THIRD
            roots[draw] = (_TWO * root + value / (root * root)) * _THIRD
        total = squares = 0.0
        for draw in range(draws):
            total += roots[draw]
        mean = total / draws
        for draw in range(draws):
            squares += (roots[draw] - mean) ** 2
        spread = np.sqrt(squares / draws)
        centre, scale = np.float32(mean), np.float32(1 / spread if spread > 1e-6 * mean else 0)
        for draw in range(draws):
            best[draw] = max(best[draw], (roots[draw] - centre) * scale)
    return best


@kernel
def _sort_keys(statistics: np.ndarray) -> np.ndarray:
    """Integers that sort as the floats do, with the draw's index in the low half."""
    keys = np.empty(statistics.shape, np.int64)
    bits = statistics.view(np.int32)
    for row in range(len(keys)):
        for draw in range(statistics.shape[1]):
            value = np.int64(bits[row, draw])
            keys[row, draw] = ((value if value >= 0 else -(value & 0x7FFFFFFF)) << 32) + draw
    return keys


@kernel
def _fewest_at_least(keys: np.ndarray) -> np.ndarray:
    draws = keys.shape[1]
    fewest = np.full(draws, draws, np.int32)
    for row in keys:
        count = draws
        for position in range(draws):
            if position and row[position] >> 32 != row[position - 1] >> 32:
                count = draws - position
            draw = row[position] & 0xFFFFFFFF
            fewest[draw] = min(fewest[draw], count)
    return fewest


@kernel
def running_sums(values: np.ndarray) -> np.ndarray:
    """`cumsum` down the rows of a matrix, in place; NumPy's does not vectorise along this axis."""
    for row in range(1, len(values)):
        this, above = values[row], values[row - 1]
        for column in range(this.size):
            this[column] += above[column]
    return values
