"""Z·W·Zᵀ for a sparse symmetric W, summed over tiles of Z that arrive in node order.

A node's term needs z at its neighbours, some of which lie in the next tile. So z is kept in a ring that
reaches back far enough, terms are added once their neighbours are in, and no correlation is computed twice.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.numerics.jit import kernel
from cwas_dask.numerics.simd import LANES, add, aligned_zeros, fma, load, multiply, prefetch, splat, spread, store

# After the n centred subjects, Z has two more rows: each connection's mean, and ones. Their products
# give the uncentred Gram matrix and the row sums without float32 cancellation.
EXTRA_ROWS = 2

# Terms are summed in steps of this many nodes, counted from node 0, so that rounding is the same for any tiles.
STEP = 64
_TAPS = 7  # a node and its six neighbours; a loop of fixed length is unrolled and never mispredicted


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
        self._size, self._bounds = subjects + EXTRA_ROWS, bounds
        self._means = aligned_zeros(groups, self.slots, LANES)
        self._operators = [_taps(operator, self.slots) for operator in operators]
        self._left = aligned_zeros(self._size // 3 + 2, STEP, 3, LANES)
        self._right = aligned_zeros(-(-self._size // 4), STEP, 4, LANES)
        self._patches = _lower_patches(self._size)
        self._sums = aligned_zeros(groups, len(operators), len(self._patches), 3, 4, LANES)

    def add(self, tile: int, z: np.ndarray) -> None:
        """Take the ring `z` (group, subject, slot, lane), where node v is in slot v modulo `slots`."""
        low, high = self._ready[tile : tile + 2]
        arrived, count = self._bounds[tile] % self.slots, self._bounds[tile + 1] - self._bounds[tile]
        for ring, means, sums in zip(z, self._means, self._sums, strict=True):
            _average(ring, means, arrived, min(arrived + count, self.slots))
            _average(ring, means, 0, arrived + count - self.slots)
            for operator, total in zip(self._operators, sums, strict=True):
                for start in range(low, high, STEP):
                    nodes = min(STEP, high - start)
                    _gather(ring, means, *operator, start, nodes, self._left, self._right)
                    _multiply(self._left, self._right, nodes, self._patches, total)

    def finish(self, seeds: int) -> np.ndarray:
        """The symmetric matrices (seed, operator, n + 2, n + 2)."""
        grams = np.empty((seeds, len(self._operators), self._size, self._size), np.float32)
        _unpack(self._sums, self._patches, grams)
        return grams


def _taps(operator: sparse.csr_array, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's ring offsets and weights (node, tap), padded with its own offset and 0 to a multiple of _TAPS."""
    lengths = np.diff(operator.indptr)
    used = np.arange(max(1, -(-lengths.max() // _TAPS)) * _TAPS) < lengths[:, None]
    nodes, weights = np.indices(used.shape, np.int32)[0], np.zeros(used.shape, np.float32)
    nodes[used], weights[used] = operator.indices, operator.data
    return nodes % slots * LANES, weights


def _lower_patches(size: int) -> np.ndarray:
    """The 3×4 patches that cover the lower triangle, as (row // 3, column // 4), in a cache-friendly order."""
    rows, columns = np.indices((-(-size // 3), -(-size // 4))).reshape(2, -1)
    order = np.lexsort((columns, rows, columns // 2, rows // 48))
    return np.stack([rows, columns], axis=1)[order][(4 * columns <= 3 * rows + 2)[order]]


@kernel
def _average(ring: np.ndarray, means: np.ndarray, low: int, high: int) -> None:
    """The mean over subjects in slots `low:high`."""
    subjects, slots, _ = ring.shape
    for at in range(low * LANES, high * LANES, LANES):
        store(means, at, splat(0))
    for subject in range(subjects):
        row = subject * slots * LANES
        for at in range(low * LANES, high * LANES, LANES):
            prefetch(ring, row + slots * LANES + at)
            store(means, at, fma(load(ring, row + at), splat(1 / subjects), load(means, at)))


@kernel
def _gather(
    ring: np.ndarray,
    means: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    start: int,
    count: int,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Fill `left` with centred z of nodes `start : start + count`, and `right` with centred W·z."""
    subjects, slots, _ = ring.shape
    apart, own, last, taps = slots * LANES, start % slots, subjects - 1, offsets.shape[1]
    flat = offsets.reshape(offsets.size)
    minus, weighted_means = splat(-1), np.empty((2, STEP, LANES), np.float32)
    for node in range(count):
        mean = total = splat(0)
        for tap in range((start + node) * taps, (start + node + 1) * taps):
            mean = fma(spread(weights, tap), load(means, flat[tap]), mean)
            total = add(spread(weights, tap), total)
        store(weighted_means, node * LANES, mean)
        store(weighted_means, (STEP + node) * LANES, total)
    for first in range(0, subjects, 4):
        r0, r1, r2, r3 = (
            first * apart,
            min(first + 1, last) * apart,
            min(first + 2, last) * apart,
            min(first + 3, last) * apart,
        )
        for node in range(count):
            y0 = y1 = y2 = y3 = multiply(load(weighted_means, node * LANES), minus)
            tap = (start + node) * taps
            # The rows are too short for the processor to see coming, so ask for the next subjects'.
            ahead = r0 + (4 + (node & 1)) * apart + flat[np.uint64(tap)]
            prefetch(ring, ahead)
            prefetch(ring, ahead + 2 * apart)
            while tap < (start + node + 1) * taps:
                for _ in range(_TAPS):
                    weight, at = spread(weights, tap), flat[np.uint64(tap)]
                    y0, y1 = fma(weight, load(ring, r0 + at), y0), fma(weight, load(ring, r1 + at), y1)
                    y2, y3 = fma(weight, load(ring, r2 + at), y2), fma(weight, load(ring, r3 + at), y3)
                    tap += 1
            at = (first * STEP + 4 * node) * LANES
            store(right, at, y0)
            store(right, at + LANES, y1)
            store(right, at + 2 * LANES, y2)
            store(right, at + 3 * LANES, y3)
        # Rows past the last subject are spare, or are set below.
        l0, l1, l2, l3 = _row(first, 3), _row(first + 1, 3), _row(first + 2, 3), _row(first + 3, 3)
        slot = own * LANES
        for at in range(0, 3 * LANES * count, 3 * LANES):
            mean = load(means, slot)
            store(left, l0 + at, fma(mean, minus, load(ring, r0 + slot)))
            store(left, l1 + at, fma(mean, minus, load(ring, r1 + slot)))
            store(left, l2 + at, fma(mean, minus, load(ring, r2 + slot)))
            store(left, l3 + at, fma(mean, minus, load(ring, r3 + slot)))
            slot = slot + LANES if slot + LANES < apart else 0
    for node in range(count):
        store(left, _row(subjects, 3) + 3 * LANES * node, load(means, (own + node) % slots * LANES))
        store(left, _row(subjects + 1, 3) + 3 * LANES * node, splat(1))
        store(right, _row(subjects, 4) + 4 * LANES * node, load(weighted_means, node * LANES))
        store(right, _row(subjects + 1, 4) + 4 * LANES * node, load(weighted_means, (STEP + node) * LANES))


@kernel
def _row(subject: int, width: int) -> int:
    """The flat offset of a subject's first node in an array (panel, STEP, width, LANES)."""
    return (subject // width * STEP * width + subject % width) * LANES


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, count: int, patches: np.ndarray, sums: np.ndarray) -> None:
    for patch in range(len(patches)):
        here, there = patches[patch, 0] * STEP * 3 * LANES, patches[patch, 1] * STEP * 4 * LANES
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat(0)
        for line in range(0, 12 * LANES, 16):
            prefetch(sums, patch * 12 * LANES + line)
        for _ in range(count):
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
