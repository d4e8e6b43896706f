"""Permutation p-values of every draw, for one statistic or for the best of several.

Draw 0, the observed data, is ranked together with the others, so all are exchangeable under the null.
"""

import numpy as np

from cwas_dask.numerics.compiled.draw_sums import WINDOW, at_least, less, lowest_bit
from cwas_dask.numerics.compiled.jit import inlined, kernel

_THIRD = np.float32(1 / 3)
_TWO = np.float32(2)
_TINY = np.float32(1e-30)


def exceedances(statistic: np.ndarray) -> np.ndarray:
    """#{S ≥ Sʲ} for each draw j of a `statistic` S (draw). A draw counts itself, so this over M + 1 is its p."""
    return best_exceedances(statistic[None])


def best_exceedances(statistics: np.ndarray) -> np.ndarray:
    """The minimum over k of #{S_k ≥ S_kʲ}, for each draw j of `statistics` S (candidate, draw).

    The result (draw) is M + 1 times Tʲ = min(p_1ʲ, …, p_Kʲ) of Gong et al. (2019), section 2.3.2.
    """
    bits = np.ascontiguousarray(statistics, np.float32).view(np.int32)
    rows, draws = bits.shape
    width = draws + WINDOW + 1
    fewest = np.zeros(width, np.int32)
    fewest[:draws] = draws
    _fewest_at_least(bits, np.empty((rows, 2, width), np.int32), np.empty((4, width), np.int32), fewest)
    return fewest[:draws]


def share_at_least(nulls: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The p of observed `values` against a statistic's `nulls` (draw), such as its maxima. Draw 0 always counts."""
    return (len(nulls) - np.searchsorted(np.sort(nulls[1:]), values)) / len(nulls)


def standardised(statistics: np.ndarray) -> np.ndarray:
    """(S − mean) / sd over the draws of `statistics` (..., draw), so that different statistics are comparable."""
    spread = statistics.std(axis=-1, keepdims=True)
    return ((statistics - statistics.mean(axis=-1, keepdims=True)) / np.where(spread > 0, spread, 1)).astype(np.float32)


def minimum_p(best: np.ndarray, tie_breaker: np.ndarray) -> np.ndarray:
    """#{T ≤ Tʲ} for each draw j, from `best` (draw), which is `best_exceedances`.

    The result (draw) is M + 1 times p(T), the last formula of Gong et al. (2019), section 2.3.2.

    Many draws share each small minimum p. Counted against each other they would make p ≤ 0.001
    unreachable, so the larger `tie_breaker` (draw) is taken as the more extreme.
    """
    spare = np.zeros((4, len(best) + 2), np.int32)
    return _no_later(np.ascontiguousarray(best, np.int32), exceedances(tie_breaker), spare).astype(np.int64)


@kernel
def standardised_maximum(sums_of_squares: np.ndarray) -> np.ndarray:
    """The maximum over k of S_k^(1/3), standardised over the draws. S is (candidate, draw), and the result (draw).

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


@inlined
def _ordered(bits: int) -> int:
    """An integer that sorts as the float with these bits does."""
    return np.int32(bits if bits >= 0 else -(bits & 0x7FFFFFFF))  # type: ignore[return-value]


@kernel
def _fewest_at_least(bits: np.ndarray, table: np.ndarray, spare: np.ndarray, fewest: np.ndarray) -> None:
    """Fill `fewest` (draw) with `best_exceedances`, from the statistics' float32 `bits` (candidate, draw).

    No row is sorted. A histogram bounds each rank, and only ranks that could be a draw's best are made exact.

    For each row, `table` gets each draw's least possible rank, and the keys by bucket from the highest down. Each
    has a window of padding, whose last place keeps the row's scale. Padding in `fewest` is 0.
    """
    rows, draws = bits.shape
    width = table.shape[2]
    one = np.uint64(1)
    keys, buckets, slots, counts = spare[0], spare[1], spare[2], spare[3]
    # First pass: put each row's values in buckets, which bound every draw's rank from both sides.
    for row in range(rows):
        least, grouped = table[row, 0], table[row, 1]
        low, high, shift = np.int32(2**31 - 1), np.int32(-(2**31)), 0
        for draw in range(draws):
            key = keys[draw] = np.int32(_ordered(bits[row, draw]))
            low, high = min(low, key), max(high, key)
        while (high - low) >> shift >= draws:
            shift += 1
        for draw in range(draws):
            buckets[draw], counts[draw + 1] = np.uint32(high - keys[draw]) >> np.uint32(shift & 31), 0
        for draw in range(draws):
            bucket = np.uint32(buckets[draw]) + one
            slot = slots[draw] = counts[bucket]
            counts[bucket] = slot + 1
        total = counts[0] = 0
        for index in range(((high - low) >> shift) + 1):
            total += counts[index + 1]
            counts[index + 1] = total
        for draw in range(draws):
            bucket = np.uint64(np.uint32(buckets[draw]))
            start, end = counts[bucket], counts[bucket + one]
            grouped[np.uint32(start + slots[draw])] = keys[draw]
            least[draw], fewest[draw] = start + 1, min(fewest[draw], end)
        for draw in range(draws, width):
            least[draw], grouped[draw] = draws, -(2**31)
        least[width - 1], grouped[width - 1] = high, shift
    # Second pass: where a rank could beat the draw's best so far, count within its bucket.
    for draw in range(draws):
        slots[draw] = -1
    for row in range(rows):
        high, shift, origin = table[row, 0, width - 1], table[row, 1, width - 1], (2 * row + 1) * width
        for first in range(0, draws, WINDOW):
            open_ = less(table, 2 * row * width + first, fewest, first)
            while open_:
                open_draw = np.uint64(first + lowest_bit(open_))
                open_ &= open_ - 1
                key, start = np.int32(_ordered(bits[row, open_draw])), np.uint32(table[row, 0, open_draw] - 1)
                floor = max(high - ((((high - key) >> shift) + 1) << shift), -(2**31))  # just under the bucket
                total = start + at_least(table, origin + start, key)
                if table[row, 1, np.uint64(start + WINDOW)] > floor:
                    if slots[start] != row or keys[start] != key:  # so that many ties are counted once
                        position = start + WINDOW
                        while table[row, 1, position] > floor:
                            total += at_least(table, origin + position, key)
                            position += WINDOW
                        slots[start], keys[start], counts[start] = row, key, total
                    total = counts[start]
                fewest[open_draw] = min(fewest[open_draw], total)


@kernel
def _no_later(first: np.ndarray, second: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """For each draw, how many come no later when sorted by `first` and then `second`. Both are counts (draw)."""
    draws = len(first)
    before, placed, order, counts = spare[0], spare[1], spare[2], spare[3]
    for draw in range(draws):
        before[first[draw] + 1] += 1
        order[second[draw] - 1 - placed[second[draw]]] = draw
        placed[second[draw]] += 1
    for value in range(draws):
        before[value + 1] += before[value]
    start = 0
    while start < draws:
        end = second[order[start]]
        for position in range(start, end):
            before[first[order[position]]] += 1
        for position in range(start, end):
            counts[order[position]] = before[first[order[position]]]
        start = end
    return counts[:draws]
