"""Fisher's z of correlations."""

import numpy as np

from cwas_dask.numerics.jit import kernel
from cwas_dask.numerics.simd import CLIP, LANES, aligned_zeros, atanh, fma, load, prefetch, splat, spread, store

SEED_PANEL = 2 * LANES  # seeds are correlated two groups at a time
_PACKED_VALUES = 2**15  # of the targets at a time, which then stay in the second-level cache


def exact_fisher_z(r: np.ndarray) -> np.ndarray:
    """atanh(clip(r)) in the precision of `r`, for arrays too small to need `fisher_z`."""
    return np.asarray(np.arctanh(r.clip(-CLIP, CLIP)))


@kernel
def fisher_z(values: np.ndarray) -> None:
    """Replace a float32 vector of correlations by atanh(clip(r)), to within 1e-6."""
    whole = values.size - values.size % LANES
    _transform(values, 0, whole)
    rest = np.zeros(LANES, np.float32)
    for index in range(whole, values.size):
        rest[index - whole] = values[index]
    _transform(rest, 0, LANES)
    for index in range(whole, values.size):
        values[index] = rest[index - whole]


@kernel
def _transform(values: np.ndarray, low: int, high: int) -> None:
    """`fisher_z` of the whole vectors between two flat offsets."""
    last = high - LANES
    for a in range(low, high, 4 * LANES):
        b, c, d = min(a + LANES, last), min(a + 2 * LANES, last), min(a + 3 * LANES, last)
        z = atanh((load(values, a), load(values, b), load(values, c), load(values, d)))
        store(values, a, z[0])
        store(values, b, z[1])
        store(values, c, z[2])
        store(values, d, z[3])


def pack_seeds(series: np.ndarray) -> np.ndarray:
    """(frame, seed) as `correlate` reads it: (panel, frame, SEED_PANEL)."""
    packed = aligned_zeros(-(-series.shape[1] // SEED_PANEL), len(series), SEED_PANEL)
    whole = series.shape[1] // SEED_PANEL
    packed[:whole] = series[:, : whole * SEED_PANEL].reshape(len(series), whole, SEED_PANEL).swapaxes(0, 1)
    packed[whole:, :, : series.shape[1] % SEED_PANEL] = series[:, whole * SEED_PANEL :]
    return packed


def correlate(seeds: np.ndarray, targets: np.ndarray, z: np.ndarray, subject: int, first: int) -> None:
    """Write one subject's Fisher z into `z` (group, subject, slot, lane).

    `seeds` are packed, and `targets` (frame, target) are not; both have unit norm. The targets take the
    slots from `first` on, and wrap around at the end.
    """
    (frames, count), slots, low = targets.shape, z.shape[2], 0
    packed = np.empty((max(11, _PACKED_VALUES // (6 * frames)), frames + 2, 6), np.float32)
    while low < count:
        slot = (first + low) % slots
        high = min(count, low + 6 * len(packed), low + slots - slot)
        _pack_targets(targets, low, high, packed)
        _correlate_packed(seeds, packed, high - low, z, subject, slot)
        low = high


@kernel
def _pack_targets(targets: np.ndarray, low: int, high: int, packed: np.ndarray) -> None:
    """Copy columns six at a time. A vector's excess is overwritten by the next frame's, or lands in two spare ones."""
    frames, count = targets.shape
    for top in range(0, frames, 8):  # a few rows at a time, since all of a column falls in one cache set
        for six in range((high - low + 5) // 6):
            column = low + 6 * six
            for frame in range(top, min(top + 8, frames)):
                if column + LANES <= count:
                    store(packed, (six * (frames + 2) + frame) * 6, load(targets, frame * count + column))
                else:
                    for index in range(6):
                        packed[six, frame, index] = targets[frame, min(column + index, count - 1)]


@kernel
def _correlate_packed(
    seeds: np.ndarray, packed: np.ndarray, count: int, z: np.ndarray, subject: int, slot: int
) -> None:
    _, subjects, slots, _ = z.shape
    frames, sixes, apart = seeds.shape[1], (count + 5) // 6, subjects * slots * LANES  # from a group to the next
    for panel in range(len(seeds)):
        start = ((2 * panel * subjects + subject) * slots + slot) * LANES
        for six in range(sixes):
            a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = splat(0)
            here, there, at = panel * frames * SEED_PANEL, six * (frames + 2) * 6, start + 6 * six * LANES
            for line in range(at, at + 6 * LANES, 16):
                prefetch(z, line)
                prefetch(z, line + apart)
            for frame in range(frames + six, 2 * frames, sixes):
                prefetch(seeds, here + frame * SEED_PANEL)  # the next panel
            for _ in range(frames):
                a, b = load(seeds, here), load(seeds, here + LANES)
                x = spread(packed, there)
                a0, b0 = fma(a, x, a0), fma(b, x, b0)
                x = spread(packed, there + 1)
                a1, b1 = fma(a, x, a1), fma(b, x, b1)
                x = spread(packed, there + 2)
                a2, b2 = fma(a, x, a2), fma(b, x, b2)
                x = spread(packed, there + 3)
                a3, b3 = fma(a, x, a3), fma(b, x, b3)
                x = spread(packed, there + 4)
                a4, b4 = fma(a, x, a4), fma(b, x, b4)
                x = spread(packed, there + 5)
                a5, b5 = fma(a, x, a5), fma(b, x, b5)
                here, there = here + SEED_PANEL, there + 6
            sums = ((a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4), (a5, b5))
            for index in range(6):
                if 6 * six + index < count:
                    store(z, at + index * LANES, sums[index][0])
                    store(z, at + index * LANES + apart, sums[index][1])
        _transform(z, start, start + count * LANES)
        _transform(z, start + apart, start + apart + count * LANES)


@kernel
def fill_gaps(z: np.ndarray, slots: np.ndarray, seed_gaps: np.ndarray, target_gaps: np.ndarray) -> None:
    """Where a subject lacks the seed or the target, so that z is 0, put the mean of those who have both."""
    groups, subjects, _, _ = z.shape
    totals, counts = np.empty((len(slots), LANES), np.float32), np.empty((len(slots), LANES), np.float32)
    for group in range(groups):
        lacks_seed = seed_gaps[:, group * LANES : (group + 1) * LANES]
        totals[:] = counts[:] = 0
        for subject in range(subjects):
            for target in range(len(slots)):
                if not target_gaps[subject, target]:
                    for lane in range(LANES):
                        totals[target, lane] += z[group, subject, slots[target], lane]
                        counts[target, lane] += not lacks_seed[subject, lane]
        for subject in range(subjects):
            lacks_any = lacks_seed[subject].any()
            for target in range(len(slots)):
                if lacks_any or target_gaps[subject, target]:
                    for lane in range(LANES):
                        if lacks_seed[subject, lane] or target_gaps[subject, target]:
                            z[group, subject, slots[target], lane] = totals[target, lane] / max(counts[target, lane], 1)
