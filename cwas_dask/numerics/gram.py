"""Z·W·Zᵀ for a sparse symmetric W, summed over tiles of Z that arrive in node order.

A node's term needs z at its neighbours, some of which lie in the next tile. So z is kept in a ring that
reaches back far enough, terms are added once their neighbours are in, and no correlation is computed twice.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.numerics.jit import kernel
from cwas_dask.numerics.simd import LANES, add, aligned_zeros, fma, load, prefetch, splat, spread, store

# After the n centred subjects, Z has two more rows: each connection's mean, and ones. Their products
# give the uncentred Gram matrix and the row sums without float32 cancellation.
EXTRA_ROWS = 2

# Terms are summed in steps of this many nodes, counted from node 0, so that rounding is the same for any tiles.
STEP = 64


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
        self._operators = [
            (op.indptr.astype(np.int64), op.indices.astype(np.int64) % self.slots * LANES, op.data.astype(np.float32))
            for op in operators
        ]
        self._left = aligned_zeros(-(-self._size // 3), STEP, 3, LANES)
        self._right = aligned_zeros(-(-self._size // 4), STEP, 4, LANES)
        self._patches = _lower_patches(self._size)
        self._sums = aligned_zeros(groups, len(operators), len(self._patches), 3, 4, LANES)

    def add(self, tile: int, z: np.ndarray) -> None:
        """Take the ring `z` (group, subject, slot, lane), where node v is in slot v modulo `slots`."""
        low, high = self._ready[tile : tile + 2]
        for ring, sums in zip(z, self._sums, strict=True):
            for operator, total in zip(self._operators, sums, strict=True):
                _add_terms(ring, *operator, low, high, self._left, self._right, self._patches, total)

    def finish(self, seeds: int) -> np.ndarray:
        """The symmetric matrices (seed, operator, n + 2, n + 2)."""
        grams = np.empty((seeds, len(self._operators), self._size, self._size), np.float32)
        _unpack(self._sums, self._patches, grams)
        return grams


def _lower_patches(size: int) -> np.ndarray:
    """The 3×4 patches that cover the lower triangle, as (row // 3, column // 4), in a cache-friendly order."""
    rows, columns = np.indices((-(-size // 3), -(-size // 4))).reshape(2, -1)
    order = np.lexsort((columns, rows, columns // 2, rows // 48))
    return np.stack([rows, columns], axis=1)[order][(4 * columns <= 3 * rows + 2)[order]]


@kernel
def _add_terms(
    ring: np.ndarray,
    indptr: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    low: int,
    high: int,
    left: np.ndarray,
    right: np.ndarray,
    patches: np.ndarray,
    sums: np.ndarray,
) -> None:
    for start in range(low, high, STEP):
        count = min(STEP, high - start)
        _gather(ring, indptr, offsets, weights, start, count, left, right)
        _multiply(left, right, count, patches, sums)


@kernel
def _gather(
    ring: np.ndarray,
    indptr: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    start: int,
    count: int,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Fill `left` with centred z of nodes `start : start + count`, and `right` with centred W·z."""
    subjects, slots, _ = ring.shape
    apart = slots * LANES
    for first in range(0, subjects, 4):
        s0, s1, s2, s3 = first, min(first + 1, subjects - 1), min(first + 2, subjects - 1), min(first + 3, subjects - 1)
        for node in range(count):
            y0 = y1 = y2 = y3 = splat(0)
            for entry in range(indptr[start + node], indptr[start + node + 1]):
                weight, at = spread(weights, entry), offsets[entry]
                y0 = fma(weight, load(ring, s0 * apart + at), y0)
                y1 = fma(weight, load(ring, s1 * apart + at), y1)
                y2 = fma(weight, load(ring, s2 * apart + at), y2)
                y3 = fma(weight, load(ring, s3 * apart + at), y3)
            at = _row(first, 4) + 4 * LANES * node
            store(right, at, y0)
            store(right, at + LANES, y1)
            store(right, at + 2 * LANES, y2)
            store(right, at + 3 * LANES, y3)
        for subject in range(first, s3 + 1):
            slot, row = start % slots, _row(subject, 3)
            for node in range(count):
                store(left, row + 3 * LANES * node, load(ring, subject * apart + slot * LANES))
                slot = slot + 1 if slot + 1 < slots else 0
    _centre(left, subjects, count)
    _centre(right, subjects, count)
    for node in range(count):
        store(left, _row(subjects + 1, 3) + 3 * LANES * node, splat(1))
        store(
            right,
            _row(subjects + 1, 4) + 4 * LANES * node,
            splat(weights[indptr[start + node] : indptr[start + node + 1]].sum()),
        )


@kernel
def _row(subject: int, width: int) -> int:
    """The flat offset of a subject's first node in an array (panel, STEP, width, LANES)."""
    return (subject // width * STEP * width + subject % width) * LANES


@kernel
def _centre(panels: np.ndarray, subjects: int, count: int) -> None:
    """Take the mean of the subjects' rows from each of them, and put it in the row after."""
    width = panels.shape[2]
    mean, step = _row(subjects, width), width * LANES
    for node in range(count):
        store(panels, mean + step * node, splat(0))
    for subject in range(subjects):
        row = _row(subject, width)
        for at in range(0, step * count, step):
            store(panels, mean + at, fma(load(panels, row + at), splat(1 / subjects), load(panels, mean + at)))
    for subject in range(subjects):
        row = _row(subject, width)
        for at in range(0, step * count, step):
            store(panels, row + at, fma(load(panels, mean + at), splat(-1), load(panels, row + at)))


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
