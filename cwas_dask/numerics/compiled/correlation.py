"""Tiles of Fisher z between seeds and targets (Gong et al. 2019, section 2.3.1).

For one subject's unit-norm series, `seeds` (frame, seed) and `targets` (frame, target), all of this file computes

    z = np.arctanh((seeds.T @ targets).clip(-CLIP, CLIP))    # (seed, target)

The series are first copied into panels a few nodes wide, in the order in which the product reads them. Each piece of
the product is then turned into z while it is still in the CPU cache.

A tile is (group, seed, slot, lane), with a slot for each target. A group is one subject, or LANES subjects side by
side, one in each lane of a vector.
"""

import itertools
import math
from typing import Any

import numpy as np

from cwas_dask.numerics.compiled.jit import inlined, kernel
from cwas_dask.numerics.compiled.simd import (
    LANES,
    aligned_zeros,
    atanh,
    load_row,
    outer,
    prefetch,
    rescaled,
    store,
    stream,
    transposed,
    zeros,
)

# The nodes in a panel. The product of a panel of seeds and a panel of targets takes twelve registers.
SEED_PANEL = 4
TARGET_PANEL = 3 * LANES
_CACHED_VALUES = 56_000  # of the seeds at a time, which then stay in the second-level cache
_FEWEST_PANELS, _MOST_PANELS = 12, 24
_LARGEST = np.float32(32_700)  # the largest value of a rounded series, which must fit 16 bits
_LONGEST = np.float32(46_000)  # its largest length, whose square must fit 32 bits
_ROW = TARGET_PANEL * LANES + 16  # the values that a seed finishes together, and a line to vary the cache set


def panel_rows(ranks: np.ndarray, pairs: bool = False) -> np.ndarray:
    """How many rows of `Panels` each subject takes, given its number of frames.

    Rows are multiplied two at a time, so their number is made even. With `pairs`, two frames share a row, and one more
    row holds the units that turn integers back into values.
    """
    frames = ranks.astype(np.int64)
    return (frames + 3) // 4 * 2 + 1 if pairs else frames + frames % 2


class Panels:
    """Some nodes' series in the subjects of one group, as `correlate` reads them: (panel, frame, node).

    With `pairs` they are rounded to 16 bits, and two frames share a row.
    """

    def __init__(
        self, ranks: np.ndarray, nodes: int, width: int, room: np.ndarray | None = None, pairs: bool = False
    ) -> None:
        self.nodes = nodes
        self._pack = _pack_pairs if pairs else _pack
        self.starts = np.array([0, *itertools.accumulate(panel_rows(ranks, pairs).tolist())])
        shape = (-(-nodes // width), int(self.starts[-1]), width)
        self.values = aligned_zeros(*shape, pairs=pairs) if room is None else room[: math.prod(shape)].reshape(shape)

    def put(self, lane: int, series: np.ndarray) -> None:
        """Copy in the `series` (frame, node) of the subject in that lane."""
        self._pack(series, self.values, self.starts[lane], self.starts[lane + 1])


@kernel
def _pack(series: np.ndarray, packed: np.ndarray, start: int, stop: int) -> None:
    """Copy `series` (frame, node) into the rows `start:stop` of `packed` (panel, row, node), and clear the spare row.

    In NumPy, with the last node repeated to fill the last panel:

        packed[:, start : start + frames] = series.reshape(frames, panels, width).swapaxes(0, 1)
    """
    frames, nodes = series.shape
    panels, length, width = packed.shape
    whole_panels = nodes // width if width == TARGET_PANEL else 0
    for top in range(0, frames, 8):  # a few rows at a time, since all of a column falls in one cache set
        for panel in range(whole_panels):
            for frame in range(top, min(top + 8, frames)):
                source, destination = frame * nodes + panel * width, (panel * length + start + frame) * width
                store(packed, destination, load_row(series, source, LANES, 3))
        for panel in range(whole_panels, panels):
            for frame in range(top, min(top + 8, frames)):
                for node in range(width):
                    packed[panel, start + frame, node] = series[frame, min(panel * width + node, nodes - 1)]
    packed[:, start + frames : stop] = 0


@kernel
def _pack_pairs(series: np.ndarray, packed: np.ndarray, start: int, stop: int) -> None:
    """As `_pack`, but round the series to 16-bit integers, and put two frames in each int32. In NumPy:

        integers = np.rint(series * scales)
        units = np.linalg.norm(series, axis=0) / np.linalg.norm(integers, axis=0)    # kept in the last row

    Each node's scale is the largest at which 16 bits hold its values and 32 bits its products. Its unit restores its
    length. So rounding changes only its direction, and correlations near ±1, where atanh is steep, hardly at all.
    """
    frames, nodes = series.shape
    panels, length, width = packed.shape
    scales = np.zeros(nodes, np.float32)
    squares = np.zeros(nodes, np.float32)
    row = np.zeros(panels * width, np.int32)
    rounded_squares = np.zeros(nodes, np.int32)
    for frame in range(frames):
        for node in range(nodes):
            square = series[frame, node] * series[frame, node]
            scales[node] = max(scales[node], square)
            squares[node] += square
    for node in range(nodes):
        scales[node] = 1 / np.sqrt(max(squares[node] / _LONGEST**2, scales[node] / _LARGEST**2, np.float32(1e-30)))
    for pair in range(stop - start):
        if 2 * pair < frames:
            first = series[2 * pair]
            second = series[min(2 * pair + 1, frames - 1)]
            has_second = np.float32(2 * pair + 1 < frames)  # 0 after an odd number of frames
            for node in range(nodes):
                low = np.int32(np.rint(first[node] * scales[node]))
                high = np.int32(np.rint(second[node] * scales[node] * has_second))
                row[node] = low & 0xFFFF | high << 16
                rounded_squares[node] += low * low + high * high
        else:
            for node in range(nodes):
                unit = np.float32(np.sqrt(squares[node] / max(rounded_squares[node], 1)))
                row[node] = unit.view(np.int32) if start + pair == stop - 1 else 0
        for panel in range(panels):
            if width == TARGET_PANEL:
                store(packed, (panel * length + start + pair) * width, load_row(row, panel * width, LANES, 3))
            else:
                for node in range(width):
                    packed[panel, start + pair, node] = row[panel * width + node]


def correlate(seeds: Panels, targets: Panels, z: np.ndarray, first: int, fisher: bool = True) -> None:
    """Write the Fisher z, or else the r, of unit-norm series into one group `z` (seed, slot, lane) of an aligned tile.

    The targets take the slots from `first` on, and wrap around at the end. Lanes past the last subject get 0.
    """
    panels = min(max(_CACHED_VALUES // seeds.values[0].size, _FEWEST_PANELS), _MOST_PANELS, len(seeds.values))
    products = aligned_zeros(panels * SEED_PANEL + 1, _ROW)
    _correlate(seeds.values, targets.values, seeds.starts, seeds.nodes, targets.nodes, products, z, first, fisher)


@kernel
def _correlate(
    seeds: np.ndarray,
    targets: np.ndarray,
    starts: np.ndarray,
    seed_count: int,
    target_count: int,
    products: np.ndarray,
    z: np.ndarray,
    first: int,
    fisher: bool,
) -> None:
    """Multiply the panels of `seeds` and `targets`, both (panel, row, node), and write the result to `z`.

    In NumPy, for the subject in each lane: ``z[:, slots, lane] = np.arctanh(seed_series.T @ target_series)``.

    The seeds take turns, as many as stay in the cache. In a turn they are multiplied with LANES panels of targets at a
    time: the same panel of every subject, or consecutive panels of the only one. `products` holds those correlations
    until `_finish` has turned them into z.
    """
    lanes = z.shape[2]
    length = seeds.shape[1]
    panels_at_once = (len(products) - 1) // SEED_PANEL
    step = LANES // lanes
    rounds = -(-len(seeds) // panels_at_once)
    for turn in range(rounds):
        low, high = len(seeds) * turn // rounds, len(seeds) * (turn + 1) // rounds
        for panel in range(0, len(targets), step):
            for part in range(min(step, len(targets) - panel) * (len(starts) - 1)):
                lane, target_panel = (0, panel + part) if lanes == 1 else (part, panel)
                start, frames = starts[lane], starts[lane + 1] - starts[lane]
                target_start = (target_panel * length + start) * TARGET_PANEL
                ahead = target_start + frames * TARGET_PANEL
                pace = -(-2 * TARGET_PANEL // (high - low))
                for seed_panel in range(low, high):
                    sums = _products(
                        seeds, (seed_panel * length + start) * SEED_PANEL, targets, target_start, frames, ahead, pace
                    )
                    ahead += frames // 2 * pace
                    place = (seed_panel - low) * SEED_PANEL * _ROW + part * TARGET_PANEL
                    store(products, place, sums[0])
                    store(products, place + _ROW, sums[1])
                    store(products, place + 2 * _ROW, sums[2])
                    store(products, place + 3 * _ROW, sums[3])
            done = panel * TARGET_PANEL
            count = min(step * TARGET_PANEL, target_count - done)
            slot = (first + done) % z.shape[1]
            _finish(products, z, low * SEED_PANEL, min(high * SEED_PANEL, seed_count), slot, count, fisher)


@inlined
def _products(
    seeds: np.ndarray, seed_offset: int, targets: np.ndarray, target_offset: int, frames: int, ahead: int, pace: int
) -> Any:
    """The correlations (seed, target) of one panel of seeds with one of targets: ``seed_panel.T @ target_panel``.

    The panels begin at the two flat offsets. Meanwhile, for every two frames, `pace` values of the next panel are
    fetched into the cache, from `ahead` on.
    """
    sums = zeros(4, 3)
    for _ in range(frames // 2):
        prefetch(targets, ahead)
        for _ in range(2):
            sums = outer(sums, seeds, seed_offset, load_row(targets, target_offset, LANES, 3))
            seed_offset, target_offset = seed_offset + SEED_PANEL, target_offset + TARGET_PANEL
        ahead += pace
    return rescaled(sums, seeds, seed_offset, load_row(targets, target_offset, LANES, 3))


@kernel
def _finish(products: np.ndarray, z: np.ndarray, low: int, high: int, slot: int, count: int, fisher: bool) -> None:
    """Put the atanh of the correlations in `count` slots of `z` (seed, slot, lane), for the seeds `low:high`.

    In NumPy, with a seed's products as (lane, target): ``z[seed, slot : slot + count] = np.arctanh(products[seed].T)``.
    The slots wrap around at the end.
    """
    seeds, slots, lanes = z.shape
    length = slots * lanes
    start = slot * lanes
    size = count * lanes
    spare = (len(products) - 1) * _ROW  # the last row of `products` is scratch space
    # A full, aligned run of slots that does not wrap around can be written straight to z.
    whole = size == TARGET_PANEL * LANES and start + size <= length and start % LANES == length % LANES == 0
    for seed in range(low, high):
        source = (seed - low) * _ROW
        if lanes > 1:
            for column in range(0, TARGET_PANEL, LANES):
                square = load_row(products, source + column, TARGET_PANEL, LANES)
                store(products, spare + column * LANES, transposed(square))
            source = spare
        # More than three at a time would spill registers, and where the stack is unluckily aligned, double the time.
        for offset in range(0, size, 3 * LANES):
            values = load_row(products, source + offset, LANES, 3)
            if fisher:
                values = atanh(values)
            if whole:
                stream(z, seed * length + start + offset, values)
            else:
                store(products, spare + offset, values)
        if not whole:
            row = z.reshape(seeds, length)[seed]
            before = min(size, length - start)  # how many values come before the ring wraps around
            for offset in range(before):
                row[np.uint64(start + offset)] = products[-1, offset]
            for offset in range(size - before):
                row[offset] = products[-1, before + offset]


def fill_gaps(z: np.ndarray, first: int, seed_gaps: np.ndarray, target_gaps: np.ndarray) -> None:
    """Where a subject lacks the seed or the target, so that z is 0, put the mean of those who have both.

    The gaps are (subject, seed) and (subject, target), and the targets take the slots from `first` on.
    """
    counts = (~seed_gaps).T.astype(np.float32) @ (~target_gaps).astype(np.float32)
    _fill_gaps(z, first, np.maximum(counts, 1), seed_gaps, np.argwhere(target_gaps))


@kernel
def _fill_gaps(z: np.ndarray, first: int, counts: np.ndarray, seed_gaps: np.ndarray, target_gaps: np.ndarray) -> None:
    """Write each connection's mean into its gaps. `target_gaps` lists pairs of a subject and a target that it lacks.

    In NumPy, with z as (subject, seed, target): ``z = np.where(missing, z.sum(axis=0) / counts, z)``.
    """
    (groups, seeds, slots, lanes), targets = z.shape, counts.shape[1]
    # `before` counts the values that come before the ring wraps around.
    rows, before = z.reshape(groups, seeds, -1), min(targets, slots - first) * lanes
    for seed in range(seeds):
        sums = np.zeros(targets * lanes, np.float32)
        for group in range(groups):
            row = rows[group, seed]
            for offset in range(before):
                sums[offset] += row[np.uint64(first * lanes + offset)]
            for offset in range(len(sums) - before):
                sums[np.uint64(before + offset)] += row[offset]
        means = sums.reshape(targets, lanes).sum(axis=1) / counts[seed]
        for subject, target in target_gaps:
            z[subject // lanes, seed, (first + target) % slots, subject % lanes] = means[target]
        for subject in np.flatnonzero(seed_gaps[:, seed]):
            for target in range(targets):
                z[subject // lanes, seed, (first + target) % slots, subject % lanes] = means[target]
