"""Z·W·Zᵀ for a sparse symmetric W, summed over tiles of Z that arrive in node order.

This is the matrix Xᵀ·R⁻¹·X of Gong et al. (2019), section 2.1.2. For one seed's Fisher z (subject, target), all of this
file computes

    mean = z.mean(axis=0)
    rows = np.vstack([z - mean, mean, np.ones_like(mean)])    # (n + 2, target)
    gram = rows @ W @ rows.T                                  # (n + 2, n + 2)

That is a sum of a term for each target v, ``np.outer(rows[:, v], rows @ W[:, v])``. A term needs z at v's neighbours,
some of which lie in the next tile. So z is kept in a ring that reaches back far enough, terms are added once their
neighbours are in, and no correlation is computed twice.

The mean over all subjects would take a second pass over z. So the mean of one group of them, the pivot, is subtracted
instead, and `_complete` corrects for the difference at the end. A group is LANES subjects, one in each lane of a
vector. A patch is the part of a Gram matrix that fits in the processor's registers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cwas_dask.numerics.compiled.jit import inlined, kernel
from cwas_dask.numerics.compiled.simd import (
    LANES,
    add,
    add_rows,
    aligned_zeros,
    fma,
    holds_pairs,
    load,
    load_row,
    multiply,
    outer,
    padded,
    prefetch,
    rescaled,
    rounded_pair,
    scale_and_unit,
    splat,
    spread,
    store,
    total,
    zeros,
)

# After the n centred subjects, Z has two more rows: each connection's mean, and ones. Their products
# give the uncentred Gram matrix and the row sums without float32 cancellation.
EXTRA_ROWS = 2

# Terms are summed in steps of this many nodes, counted from node 0, so that rounding is the same for any tiles.
STEP = 128
_TAPS = 6  # a voxel's neighbours; a loop of fixed length is unrolled and never mispredicted
_PANEL = (STEP + 2) * LANES  # a group's values in a step; the excess keeps groups from falling on the same cache sets
_PAIRS_PANEL = (STEP // 2 + 1) * LANES  # the same in pairs, and then their units
_PARTS = 7  # a group's cache lines are fetched during this many patches
_PART = STEP // 4  # and this many lines in each
_AHEAD = 9  # groups are fetched no further ahead, or they would push the operands out of the cache

_Steps = tuple[tuple[int, int], tuple[int, int]]  # the seed and index of this step, and of the next


def schedule(operators: Sequence[sparse.csr_array], bounds: Sequence[int]) -> tuple[np.ndarray, int]:
    """For each t, how many nodes' terms can be added once the nodes `:bounds[t]` are in; and the slots of the ring."""
    size = bounds[-1]
    lowest = np.arange(size + 1)  # the first node that each node's term needs
    highest = np.arange(size)  # and the last
    for operator in operators:
        rows, columns = operator.nonzero()
        np.minimum.at(lowest, rows, columns)
        np.maximum.at(highest, rows, columns)
    ready = np.searchsorted(np.maximum.accumulate(highest), bounds)
    ready[:-1] -= ready[:-1] % STEP
    needed_from = np.minimum.accumulate(lowest[::-1])[::-1]
    reach = int((bounds[1:] - needed_from[ready[:-1]]).max())
    # Rows are an odd number of cache lines, so that they do not fall on the same cache sets.
    odd_half = -(-reach // 2) | 1
    return ready, 2 * odd_half


class _Stencil(NamedTuple):
    """An operator, as the kernels apply it to the ring."""

    diagonal: np.ndarray  # each node's weight on itself
    offsets: np.ndarray  # of its neighbours (node, tap), padded with the node's to a multiple of _TAPS
    weights: np.ndarray  # on those neighbours (node, tap)
    plain: bool  # whether they are all −1, as in the Laplacian, and so need not be read
    sums: np.ndarray  # W·1
    lines: np.ndarray  # the offsets of the cache lines that each step reads, with some repeated to fill up


class GramAccumulator:
    """The Gram matrices of a block of seeds, one per operator. With `pairs`, factors are rounded to 16 bits."""

    def __init__(
        self,
        operators: Sequence[sparse.csr_array],
        bounds: Sequence[int],
        seeds: int,
        subjects: int,
        pairs: bool = False,
    ) -> None:
        self._ready, self.slots = schedule(operators, bounds)
        self._subjects = subjects
        size = padded(subjects + EXTRA_ROWS)
        self._stencils = [_stencil(operator, self.slots) for operator in operators]
        # A step's factors: three groups of W·z, and then all of z. Pairs are made of three groups of each in float32.
        factors = aligned_zeros(size // LANES + 5, _PAIRS_PANEL if pairs else _PANEL, pairs=pairs)
        self._right = factors[:3]
        self._left = factors[3:]
        self._floats = aligned_zeros(6, _PANEL) if pairs else factors
        self._sums = aligned_zeros(seeds, len(operators), size, size)

    def add(self, tile: int, z: np.ndarray) -> None:
        """Add the terms that a tile completes. The ring `z` is (group, seed, slot, lane), with node v in v % slots."""
        low, high = self._ready[tile : tile + 2]
        for index, stencil in enumerate(self._stencils):
            _accumulate(z, self._subjects, stencil, low, high, self._left, self._right, self._floats, self._sums, index)

    def finish(self) -> np.ndarray:
        """The symmetric matrices (seed, operator, n + 2, n + 2)."""
        _complete(self._sums.reshape(-1, *self._sums.shape[2:]), self._subjects)
        return self._sums[..., : self._subjects + EXTRA_ROWS, : self._subjects + EXTRA_ROWS]


def _stencil(operator: sparse.csr_array, slots: int) -> _Stencil:
    """Lay out W (node, node) for a ring of so many slots, with the same number of neighbours for every node."""
    others = sparse.csr_array(operator - sparse.diags_array(operator.diagonal()))
    lengths = np.diff(others.indptr)
    sums = operator.sum(axis=1).astype(np.float32)
    used = np.arange(padded(lengths.max(), _TAPS)) < lengths[:, None]
    plain = bool((others.data == -1).all())
    places = np.arange(len(used), dtype=np.int32) % slots * LANES
    offsets = np.repeat(places[:, None], used.shape[1], axis=1)
    offsets[used] = places[others.indices]
    weights = np.full(used.shape, -1 if plain else 0, np.float32)
    weights[used] = others.data
    diagonal = operator.diagonal()
    if plain:  # each spare tap subtracts the node itself, which its diagonal makes up for
        diagonal = diagonal + (~used).sum(axis=1)
    lines = np.empty((-(-len(used) // STEP), _PARTS * _PART), np.int32)
    for step, low in enumerate(range(0, len(used), STEP)):
        read = np.append(offsets[low : low + STEP], places[low : low + STEP])
        lines[step] = np.resize(np.unique(read // 16 * 16), _PARTS * _PART)
    return _Stencil(diagonal.astype(np.float32), offsets, weights, plain, sums, lines)


@kernel
def _accumulate(
    ring: np.ndarray,
    subjects: int,
    stencil: _Stencil,
    low: int,
    high: int,
    left: np.ndarray,
    right: np.ndarray,
    floats: np.ndarray,
    sums: np.ndarray,
    operator: int,
) -> None:
    """Add the terms of the nodes `low:high` to the lower triangles of `sums` (seed, operator, row, row).

    In NumPy, for each seed: ``gram += rows[:, low:high] @ (rows @ W[:, low:high]).T``.

    It takes STEP nodes at a time. `_gather` makes the two factors for three groups of subjects, and `_multiply` adds
    their product. A step goes from its last groups to its first, so each three are multiplied while they are in the
    nearest cache. `left`, `right` and `floats` are scratch space for the factors.
    """
    groups, seeds = ring.shape[:2]
    pivots = np.empty((4, STEP), np.float32)
    size = subjects + EXTRA_ROWS
    turn = 0
    for seed in range(seeds):
        for start in range(low, high, STEP):
            count = min(STEP, high - start)
            _pivots(ring, seed, subjects, stencil, start, count, pivots)
            following = (seed, start // STEP + 1) if start + STEP < high else (seed + 1, low // STEP)
            gram = sums[seed, operator]
            steps = ((seed, start // STEP), following)
            for group in range((size - 1) // (3 * LANES) * 3, -1, -3):
                centred, weighted = floats[3 if holds_pairs(left) else 3 + group :], floats[:3]
                if stencil.plain:  # a loop is compiled for each case
                    _gather(ring, seed, group, stencil, True, start, count, pivots, centred, weighted)
                else:
                    _gather(ring, seed, group, stencil, False, start, count, pivots, centred, weighted)
                for extra in range(EXTRA_ROWS):
                    extra_group, lane = divmod(subjects + extra, LANES)
                    for node in range(count if group <= extra_group < group + 3 else 0):
                        centred[extra_group - group, node * LANES + lane] = pivots[extra, node]
                        weighted[extra_group - group, node * LANES + lane] = pivots[2 + extra, node]
                if count < STEP:
                    centred[:3, count * LANES :] = weighted[:, count * LANES :] = 0
                for index in range(3 if holds_pairs(left) else 0):
                    _round(floats, index, right, index)
                    _round(floats, 3 + index, left, group + index)
                # The first and last parts of the ring that this product may fetch ahead.
                turns = max(turn, (groups - group) * _PARTS), (groups - group + min(_AHEAD, groups)) * _PARTS - 1
                turn = _multiply(left, right, group * LANES, size, gram, ring, stencil.lines, steps, turns)
            turn -= groups * _PARTS


@inlined
def _round(floats: np.ndarray, source: int, pairs: np.ndarray, group: int) -> None:
    """Round one group's factors (node, lane) to 16-bit integers, two nodes to an int32, followed by their units.

    In NumPy, it is nearly ``np.rint(factors * 32_700 / np.linalg.norm(factors, axis=0))``. Each subject's length then
    fits 16 bits, so the sums of their products fit 32.
    """
    source_start, pairs_start = source * _PANEL, group * _PAIRS_PANEL
    s0 = s1 = s2 = s3 = splat(0)
    for offset in range(source_start, source_start + STEP * LANES, 4 * LANES):
        a, b, c, d = load_row(floats, offset, LANES, 4)
        s0, s1, s2, s3 = fma(a, a, s0), fma(b, b, s1), fma(c, c, s2), fma(d, d, s3)
    scale, unit = scale_and_unit(add(add(s0, s1), add(s2, s3)))
    for offset in range(0, STEP // 2 * LANES, LANES):
        a, b = load_row(floats, source_start + 2 * offset, LANES, 2)
        store(pairs, pairs_start + offset, rounded_pair(a, b, scale))
    store(pairs, pairs_start + STEP // 2 * LANES, unit)


@kernel
def _pivots(
    ring: np.ndarray,
    seed: int,
    subjects: int,
    stencil: _Stencil,
    start: int,
    count: int,
    out: np.ndarray,
) -> None:
    """Fill `out` (4, node) with the two extra rows at `count` nodes from `start` on, and then W times them.

    In NumPy, where `pivot` is one group's mean map: ``out = [pivot, ones, W @ pivot, W @ ones]``, at those nodes.
    """
    slots = ring.shape[2]
    taps = stencil.offsets.shape[1]
    offsets = stencil.offsets.reshape(stencil.offsets.size)
    shares = np.zeros(LANES, np.float32)
    shares[:subjects] = 1 / min(subjects, LANES)
    group = max(subjects // LANES - 1, 0)  # the last full one, which is fetched first
    row = (group * ring.shape[1] + seed) * slots * LANES
    share = load(shares, 0)
    slot = start % slots
    tap = start * taps
    for node in range(count):
        out[1, node], out[3, node] = 1, stencil.sums[start + node]
        z = load(ring, row + slot * LANES)
        weighted = multiply(spread(stencil.diagonal, start + node), z)
        while tap < (start + node + 1) * taps:
            for _ in range(_TAPS):
                weighted = fma(spread(stencil.weights, tap), load(ring, row + offsets[np.uint64(tap)]), weighted)
                tap += 1
        out[0, node], out[2, node] = total(multiply(z, share)), total(multiply(weighted, share))
        slot = slot + 1 if slot + 1 < slots else 0


@inlined
def _gather(
    ring: np.ndarray,
    seed: int,
    group: int,
    stencil: _Stencil,
    plain: bool,
    start: int,
    count: int,
    pivots: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Make a step's two factors for three groups of subjects, from `group` on. This is where W is applied.

    In NumPy, at `count` nodes from `start` on: ``left = z - pivot`` and ``right = z @ W - pivot @ W``. Below, z0 to z2
    are the three groups' z at a node, and y0 to y2 their `right`. Rows past the last subject are spare.
    """
    groups, seeds, slots, _ = ring.shape
    taps = stencil.offsets.shape[1]
    offsets = stencil.offsets.reshape(stencil.offsets.size)
    diagonal = stencil.diagonal
    weights = stencil.weights
    minus = splat(-1)
    length = slots * LANES
    row0 = (min(group, groups - 1) * seeds + seed) * length
    row1 = (min(group + 1, groups - 1) * seeds + seed) * length
    row2 = (min(group + 2, groups - 1) * seeds + seed) * length
    slot, tap = start % slots * LANES, start * taps
    for node in range(count):
        z0, z1, z2 = load(ring, row0 + slot), load(ring, row1 + slot), load(ring, row2 + slot)
        self_weight, centre = spread(diagonal, start + node), multiply(spread(pivots, 2 * STEP + node), minus)
        y0, y1, y2 = fma(self_weight, z0, centre), fma(self_weight, z1, centre), fma(self_weight, z2, centre)
        while tap < (start + node + 1) * taps:
            for _ in range(_TAPS):
                weight, neighbour = minus if plain else spread(weights, tap), offsets[np.uint64(tap)]
                y0, y1 = fma(weight, load(ring, row0 + neighbour), y0), fma(weight, load(ring, row1 + neighbour), y1)
                y2, tap = fma(weight, load(ring, row2 + neighbour), y2), tap + 1
        place = node * LANES
        pivot = spread(pivots, node)
        store(right, node * LANES, y0)
        store(right, node * LANES + _PANEL, y1)
        store(right, node * LANES + 2 * _PANEL, y2)
        store(left, place, fma(pivot, minus, z0))
        store(left, place + _PANEL, fma(pivot, minus, z1))
        store(left, place + 2 * _PANEL, fma(pivot, minus, z2))
        slot = slot + LANES if slot + LANES < length else 0


@kernel
def _multiply(
    left: np.ndarray,
    right: np.ndarray,
    band: int,
    size: int,
    gram: np.ndarray,
    ring: np.ndarray,
    lines: np.ndarray,
    steps: _Steps,
    turns: tuple[int, int],
) -> int:
    """Add a step's product to three groups of columns of the lower triangle, from column `band` on.

    In NumPy, with both factors as (node, row): ``gram[band:, band : band + 3 * LANES] += left[:, band:].T @ right``.

    It goes in patches of 4 rows by 3 groups, or beside the diagonal, 8 rows by 1 group. Each patch also takes one of
    the `turns`, first to last, to fetch into the cache a part of the ring that is needed next. Returns the next turn.
    """
    width = len(gram)
    turn, last = turns
    offsets = lines.reshape(lines.size)
    panel, run = (_PAIRS_PANEL, STEP // _PART // 2) if holds_pairs(left) else (_PANEL, STEP // _PART)
    end = run * _PART * LANES
    for top in range(band, min(band + 2 * LANES, size), 8):
        for side in range(band, top + 1, LANES):
            left_start = top // LANES * panel + top % LANES
            right_start = (side - band) // LANES * panel
            narrow = zeros(8, 1)
            ahead, line = _wanted(turn, ring, steps)
            for part in range(_PART):
                prefetch(ring, ahead + offsets[np.uint64(line + part)])
                for step in range(run):
                    offset = (part * run + step) * LANES
                    narrow = outer(narrow, left, left_start + offset, (load(right, right_start + offset),))
            add_rows(
                gram,
                top * width + side,
                width,
                rescaled(narrow, left, left_start + end, (load(right, right_start + end),)),
            )
            turn = min(turn + 1, last)
    for top in range(band + 2 * LANES, size, 4):
        left_start = top // LANES * panel + top % LANES
        wide = zeros(4, 3)
        for below in range(4):
            for column in range(band, band + 3 * LANES, 16):
                prefetch(gram, (top + 4 + below) * width + column)
        ahead, line = _wanted(turn, ring, steps)
        for part in range(_PART):
            prefetch(ring, ahead + offsets[np.uint64(line + part)])
            for step in range(run):
                offset = (part * run + step) * LANES
                wide = outer(wide, left, left_start + offset, load_row(right, offset, panel, 3))
        add_rows(
            gram, top * width + band, width, rescaled(wide, left, left_start + end, load_row(right, end, panel, 3))
        )
        turn = min(turn + 1, last)
    return turn


@inlined
def _wanted(turn: int, ring: np.ndarray, steps: _Steps) -> tuple[int, int]:
    """What a turn fetches: the flat offset of a row of the ring, and where its lines begin among the stencil's."""
    groups, seeds, slots, _ = ring.shape
    place = turn // _PARTS
    seed, step = steps[0] if place < groups else steps[1]
    group = (groups if place < groups else 2 * groups) - 1 - place
    return (group * seeds + seed) * slots * LANES, (step * _PARTS + turn % _PARTS) * _PART


@kernel
def _complete(grams: np.ndarray, subjects: int) -> None:
    """Mirror each matrix's lower triangle, and change its centring from the pivot to the mean of all subjects.

    With d = mean − pivot, the subjects' rows must lose d, and the pivot's row must gain it. The products with d are
    the means over the subjects' columns, so in NumPy:

        shift = gram[:, :n].mean(axis=1)
        gram -= np.outer(signs, shift) + np.outer(shift, signs) - np.outer(signs, signs) * shift[:n].mean()
    """
    size = subjects + EXTRA_ROWS
    signs, shift = np.ones(size), np.empty(size)
    signs[subjects], signs[subjects + 1] = -1, 0
    for gram in grams:
        for side in range(0, size, 16):
            for row in range(side, size):
                for column in range(side, min(side + 16, row)):
                    gram[column, row] = gram[row, column]
        overall = 0.0
        for row in range(size):
            part = 0.0
            for column in range(subjects):
                part += gram[row, column]
            shift[row] = part / subjects
            overall += shift[row] / subjects if row < subjects else 0
        for row in range(size):
            for column in range(size):
                moved = signs[row] * shift[column] + signs[column] * shift[row] - signs[row] * signs[column] * overall
                gram[row, column] -= moved
