"""Fisher's z of correlations."""

import numpy as np

from cwas_dask.numerics.jit import kernel
from cwas_dask.numerics.simd import LANES, aligned_zeros, fma, load, prefetch, splat, spread, store

SEED_PANEL = 2 * LANES  # seeds are correlated two groups at a time

CLIP = np.float32(0.9999)
_ONE = np.float32(1)
_HALF_LN2 = np.float32(np.log(2) / 2)
_C3, _C5, _C7, _C9 = (np.float32(1 / k) for k in (3, 5, 7, 9))


def exact_fisher_z(r: np.ndarray) -> np.ndarray:
    """atanh(clip(r)) in the precision of `r`, for arrays too small to need `fisher_z`."""
    return np.asarray(np.arctanh(r.clip(-CLIP, CLIP)))


@kernel
def fisher_z(values: np.ndarray) -> None:
    """Replace a float32 vector of correlations by atanh(clip(r)), to within 1e-6.

    atanh(r) = ½·ln(a/b) with a = 1+r and b = 1−r. Scaling b by the power of two that brings it nearest
    to a leaves |s| ≤ 0.2 in atanh((a−b)/(a+b)), where five terms of the series suffice. Unlike the C
    library's atanh, this vectorises.
    """
    for index in range(values.size):
        r = min(max(values[index], -CLIP), CLIP)
        a = np.float32(_ONE + r)
        b_bits = np.float32(_ONE - r).view(np.int32)
        exponent = np.int32(np.int32(a.view(np.int32) - b_bits + (1 << 22)) >> 23)
        b = np.int32(b_bits + (exponent << 23)).view(np.float32)
        s = (a - b) / (a + b)
        s2 = s * s
        series = s + s * s2 * (_C3 + s2 * (_C5 + s2 * (_C7 + s2 * _C9)))
        values[index] = np.float32(exponent) * _HALF_LN2 + series


def pack_seeds(series: np.ndarray) -> np.ndarray:
    """(frame, seed) as `correlate` reads it: (panel, frame, SEED_PANEL)."""
    packed = aligned_zeros(-(-series.shape[1] // SEED_PANEL), len(series), SEED_PANEL)
    whole = series.shape[1] // SEED_PANEL
    packed[:whole] = series[:, : whole * SEED_PANEL].reshape(len(series), whole, SEED_PANEL).swapaxes(0, 1)
    packed[whole:, :, : series.shape[1] % SEED_PANEL] = series[:, whole * SEED_PANEL :]
    return packed


@kernel
def correlate(seeds: np.ndarray, targets: np.ndarray, z: np.ndarray, subject: int, first: int) -> None:
    """Write one subject's Fisher z into `z` (group, subject, slot, lane).

    `seeds` are packed, and `targets` (frame, target) are not; both have unit norm. The targets take the
    slots from `first` on, and wrap around at the end.
    """
    frames, count = targets.shape
    _, subjects, slots, _ = z.shape
    packed = np.empty(((count + 5) // 6, frames, 6), np.float32)
    for top in range(0, frames, 8):  # a few rows at a time, since all of a column falls in one cache set
        for six in range(len(packed)):
            for frame in range(top, min(top + 8, frames)):
                for index in range(6):
                    packed[six, frame, index] = targets[frame, min(6 * six + index, count - 1)]
    flat, apart = z.reshape(z.size), subjects * slots * LANES  # from a group to the next
    for panel in range(len(seeds)):
        row = (2 * panel * subjects + subject) * slots * LANES
        slot = first
        for six in range(len(packed)):
            a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = splat(0)
            here, there = panel * frames * SEED_PANEL, six * frames * 6
            for line in range(0, 6 * LANES, 16):
                prefetch(z, row + slot * LANES + line)
                prefetch(z, row + slot * LANES + line + apart)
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
                    store(z, row + slot * LANES, sums[index][0])
                    store(z, row + slot * LANES + apart, sums[index][1])
                    slot = slot + 1 if slot + 1 < slots else 0
        for group in (2 * panel, 2 * panel + 1):
            row = (group * subjects + subject) * slots * LANES
            fisher_z(flat[row + first * LANES : row + min(first + count, slots) * LANES])
            fisher_z(flat[row : row + max(0, first + count - slots) * LANES])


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
