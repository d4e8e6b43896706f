"""Z·W·Zᵀ for a sparse symmetric W, summed over tiles of Z that arrive in node order.

A node's term needs z at its neighbours, some of which lie in the next tile. So z is kept in a ring that
reaches back far enough, terms are added once their neighbours are in, and no correlation is computed twice.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.numerics.jit import inlined, kernel
from cwas_dask.numerics.simd import LANES, add, aligned_zeros, fma, load, multiply, prefetch, splat, spread, store

# After the n centred subjects, Z has two more rows: each connection's mean, and ones. Their products
# give the uncentred Gram matrix and the row sums without float32 cancellation.
EXTRA_ROWS = 2

# Terms are summed in steps of this many nodes, counted from node 0, so that rounding is the same for any tiles.
STEP = 64
_TAPS = 7  # a node and its six neighbours; a loop of fixed length is unrolled and never mispredicted
_PIVOT = 8  # subjects whose mean stands in for everyone's until the end, which spares a pass over the ring


def schedule(operators: Sequence[sparse.csr_array], bounds: Sequence[int]) -> tuple[np.ndarray, int]:
    """How many nodes' terms can be added once nodes `:bounds[t]` are in, and the ring size that takes."""
    size = bounds[-1]
    lowest, highest = np.arange(size + 1), np.arange(size)
    for operator in operators:
        rows, columns = operator.nonzero()
        np.minimum.at(lowest, rows, columns)
        np.maximum.at(highest, rows, columns)
    ready = np.searchsorted(np.maximum.accumulate(highest), bounds)
    ready[:-1] -= ready[:-1] % STEP
    needed_from = np.minimum.accumulate(lowest[::-1])[::-1]
    # An odd size keeps the subjects' rows from falling on the same cache sets.
    return ready, int((bounds[1:] - needed_from[ready[:-1]]).max()) | 1


class GramAccumulator:
    """The Gram matrices of a block of seeds, one per operator."""

    def __init__(
        self, operators: Sequence[sparse.csr_array], bounds: Sequence[int], groups: int, subjects: int
    ) -> None:
        self._ready, self.slots = schedule(operators, bounds)
        self._size = subjects + EXTRA_ROWS
        self._pivots, self._bounds = aligned_zeros(groups, self.slots, LANES), bounds
        self._operators = [_taps(operator, self.slots) for operator in operators]
        self._left = aligned_zeros(self._size // 3 + 4, STEP, 3, LANES)
        self._right = aligned_zeros(2, STEP, 4, LANES)
        self._patches, self._bands = _lower_patches(self._size)
        self._sums = aligned_zeros(groups, len(operators), len(self._patches), 3, 4, LANES)

    def add(self, tile: int, z: np.ndarray) -> None:
        """Take the ring `z` (group, subject, slot, lane), where node v is in slot v modulo `slots`."""
        low, high = self._ready[tile : tile + 2]
        work = self._left, self._right, self._patches, self._bands
        for ring, pivots, sums in zip(z, self._pivots, self._sums, strict=True):
            _average(ring, pivots, self._bounds[tile], self._bounds[tile + 1])
            for (offsets, weights, lines), total in zip(self._operators, sums, strict=True):
                _accumulate(ring, pivots, offsets, weights, lines, low, high, *work, total)

    def finish(self, seeds: int) -> np.ndarray:
        """The symmetric matrices (seed, operator, n + 2, n + 2)."""
        grams = np.empty((seeds, len(self._operators), self._size, self._size), np.float32)
        _unpack(self._sums, self._patches, grams)
        _centre(grams.reshape(-1, self._size, self._size))
        return grams


def _taps(operator: sparse.csr_array, slots: int) -> tuple[np.ndarray, ...]:
    """Each node's ring offsets and weights (node, tap), padded with its own offset and 0 to a multiple of _TAPS.

    Then the offsets of the cache lines that each step reads, 2·STEP for each, with some repeated to fill up.
    """
    lengths = np.diff(operator.indptr)
    used = np.arange(max(1, -(-lengths.max() // _TAPS)) * _TAPS) < lengths[:, None]
    nodes, weights = np.indices(used.shape, np.int32)[0], np.zeros(used.shape, np.float32)
    nodes[used], weights[used] = operator.indices, operator.data
    offsets = nodes % slots * LANES
    lines = [np.unique(offsets[low : low + STEP] // 16 * 16) for low in range(0, len(offsets), STEP)]
    return offsets, weights, np.concatenate([np.resize(each, 2 * STEP) for each in [*lines, lines[-1]]])


def _lower_patches(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The 3×4 patches that cover the lower triangle, as (row // 3, column // 4); and where each 8 columns' begin."""
    rows, columns = np.indices((-(-size // 3), -(-size // 4))).reshape(2, -1)
    order = np.lexsort((columns, rows, columns // 2))
    patches = np.stack([rows, columns], axis=1)[order][(4 * columns <= 3 * rows + 2)[order]]
    return patches, np.searchsorted(patches[:, 1] // 2, np.arange(-(-size // 8) + 1))


@kernel
def _average(ring: np.ndarray, pivots: np.ndarray, low: int, high: int) -> None:
    """The mean of the first few subjects at nodes `low:high`."""
    count, slots = min(len(ring), _PIVOT), ring.shape[1]
    for node in range(low, high):
        at, mean = node % slots * LANES, splat(0)
        for subject in range(count):
            mean = fma(load(ring, subject * slots * LANES + at), splat(1 / count), mean)
        store(pivots, at, mean)


@kernel
def _accumulate(
    ring: np.ndarray,
    pivots: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    low: int,
    high: int,
    left: np.ndarray,
    right: np.ndarray,
    patches: np.ndarray,
    bands: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the terms of nodes `low:high`, for a band of eight columns at a time.

    From the last band down, the rows of `left` (centred z) that a band needs are ready, its own `right` (centred W·z)
    never leaves the first-level cache, and the next band's part of the ring is fetched during the products.
    """
    subjects, slots, _ = ring.shape
    apart, taps, flat = slots * LANES, offsets.shape[1], offsets.reshape(offsets.size)
    extra = np.empty((2, STEP, LANES), np.float32)  # W·pivot and W·1
    for start in range(low, high, STEP):
        count = min(STEP, high - start)
        for node in range(count):
            mean = total = splat(0)
            for tap in range((start + node) * taps, (start + node + 1) * taps):
                mean = fma(spread(weights, tap), load(pivots, flat[tap]), mean)
                total = add(spread(weights, tap), total)
            store(extra, node * LANES, mean)
            store(extra, (STEP + node) * LANES, total)
        for band in range(len(bands) - 2, -1, -1):
            for first in range(8 * band, min(8 * band + 8, subjects), 4):
                _gather(ring, pivots, flat, weights, extra, first, start, count, left, right)
            for row in range(max(8 * band, subjects), min(8 * band + 8, subjects + EXTRA_ROWS)):
                for node in range(count):
                    own = load(pivots, (start + node) % slots * LANES) if row == subjects else splat(1)
                    store(left, _row(row, 3) + 3 * LANES * node, own)
                    store(
                        right,
                        _row(row % 8, 4) + 4 * LANES * node,
                        load(extra, ((row - subjects) * STEP + node) * LANES),
                    )
            ahead, step = (8 * band - 8, start // STEP) if band else (subjects - 8, start // STEP + 1)
            for patch in range(bands[band], bands[band + 1]):
                turn = min(patch - bands[band], 31)  # a quarter of a subject's lines with each patch
                row, line = (ahead + turn // 4) * apart, (4 * step + turn % 4) * (STEP // 2)
                _multiply(left, right, count, patches, patch, sums, ring, lines, row, line)


@inlined
def _gather(
    ring: np.ndarray,
    pivots: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    extra: np.ndarray,
    first: int,
    start: int,
    count: int,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Fill four subjects' rows of `left` and `right`. Rows past the last subject are spare, or are set later."""
    subjects, slots, _ = ring.shape
    apart, last, taps, minus = slots * LANES, subjects - 1, weights.shape[1], splat(-1)
    r0, r1, r2, r3 = (
        first * apart,
        min(first + 1, last) * apart,
        min(first + 2, last) * apart,
        min(first + 3, last) * apart,
    )
    for node in range(count):
        y0 = y1 = y2 = y3 = multiply(load(extra, node * LANES), minus)
        tap = (start + node) * taps
        while tap < (start + node + 1) * taps:
            for _ in range(_TAPS):
                weight, at = spread(weights, tap), offsets[np.uint64(tap)]
                y0, y1 = fma(weight, load(ring, r0 + at), y0), fma(weight, load(ring, r1 + at), y1)
                y2, y3 = fma(weight, load(ring, r2 + at), y2), fma(weight, load(ring, r3 + at), y3)
                tap += 1
        at = (first % 8 * STEP + 4 * node) * LANES
        store(right, at, y0)
        store(right, at + LANES, y1)
        store(right, at + 2 * LANES, y2)
        store(right, at + 3 * LANES, y3)
    l0, l1, l2, l3 = _row(first, 3), _row(first + 1, 3), _row(first + 2, 3), _row(first + 3, 3)
    slot = start % slots * LANES
    for at in range(0, 3 * LANES * count, 3 * LANES):
        pivot = load(pivots, slot)
        store(left, l0 + at, fma(pivot, minus, load(ring, r0 + slot)))
        store(left, l1 + at, fma(pivot, minus, load(ring, r1 + slot)))
        store(left, l2 + at, fma(pivot, minus, load(ring, r2 + slot)))
        store(left, l3 + at, fma(pivot, minus, load(ring, r3 + slot)))
        slot = slot + LANES if slot + LANES < apart else 0


@kernel
def _row(subject: int, width: int) -> int:
    """The flat offset of a subject's first node in an array (panel, STEP, width, LANES)."""
    return (subject // width * STEP * width + subject % width) * LANES


@inlined
def _multiply(
    left: np.ndarray,
    right: np.ndarray,
    count: int,
    patches: np.ndarray,
    patch: int,
    sums: np.ndarray,
    ring: np.ndarray,
    lines: np.ndarray,
    row: int,
    line: int,
) -> None:
    """Add to one patch, and meanwhile fetch `lines` from `line` on, in the ring's `row`."""
    here, there = patches[patch, 0] * STEP * 3 * LANES, patches[patch, 1] % 2 * STEP * 4 * LANES
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat(0)
    for at in range(0, 12 * LANES, 16):
        prefetch(sums, patch * 12 * LANES + at)
    for node in range(count):
        prefetch(ring, row + lines[np.uint64(line + (node >> 1))])
        a, b, c = load(left, here), load(left, here + LANES), load(left, here + 2 * LANES)
        y = load(right, there)
        a0, b0, c0 = fma(a, y, a0), fma(b, y, b0), fma(c, y, c0)
        y = load(right, there + LANES)
        a1, b1, c1 = fma(a, y, a1), fma(b, y, b1), fma(c, y, c1)
        y = load(right, there + 2 * LANES)
        a2, b2, c2 = fma(a, y, a2), fma(b, y, b2), fma(c, y, c2)
        y = load(right, there + 3 * LANES)
        a3, b3, c3 = fma(a, y, a3), fma(b, y, b3), fma(c, y, c3)
        here, there = here + 3 * LANES, there + 4 * LANES
    parts = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3)
    for index in range(12):
        at = (12 * patch + index) * LANES
        store(sums, at, add(load(sums, at), parts[index]))


@kernel
def _unpack(sums: np.ndarray, patches: np.ndarray, grams: np.ndarray) -> None:
    seeds, operators, size, _ = grams.shape
    for seed in range(seeds):
        for operator in range(operators):
            gram, source = grams[seed, operator], sums[seed // LANES, operator]
            for patch in range(len(patches)):
                top, side = 3 * patches[patch, 0], 4 * patches[patch, 1]
                for row in range(top, min(top + 3, size)):
                    for column in range(side, min(side + 4, row + 1)):
                        gram[row, column] = gram[column, row] = source[patch, row - top, column - side, seed % LANES]


@kernel
def _centre(grams: np.ndarray) -> None:
    """Move the subjects' mean difference from the pivot out of their rows, and into the pivot's."""
    size = grams.shape[1]
    subjects, signs, shift = size - EXTRA_ROWS, np.ones(size), np.empty(size)
    signs[subjects], signs[subjects + 1] = -1, 0
    for gram in grams:
        overall = 0.0
        for row in range(size):
            total = 0.0
            for column in range(subjects):
                total += gram[row, column]
            shift[row] = total / subjects
            overall += shift[row] / subjects if row < subjects else 0
        for row in range(size):
            for column in range(size):
                moved = signs[row] * shift[column] + signs[column] * shift[row] - signs[row] * signs[column] * overall
                gram[row, column] -= moved
