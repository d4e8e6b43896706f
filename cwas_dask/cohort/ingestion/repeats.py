"""Finding the same frames twice among a subject's runs, whatever their files are called.

Copies of a scan, however scaled or cleaned, move together in nearly every direction of space. Separate runs do so only
in the few that a task or a drift takes. So a sample of nodes is whitened, and windows of one run slide along the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import as_strided

from cwas_dask.errors import InputError
from cwas_dask.io.images.runs import Run

# The sample of nodes is a few patches of adjacent ones, which lets whitening undo some smoothing.
_PATCHES = 16
_PATCH = 8
_WINDOWS = 16
_WINDOW = 32  # frames
_FEWEST_FRAMES = 8  # fewer can be the scanner's approach to a steady state
_SHARED_DIRECTIONS = 2  # separate runs may share this many spatial directions, on top of each likeness below
# The likeness (the mean cosine between paired frames) above which frames count as repeated.
_ALIKE_THROUGHOUT = 0.3
_ALIKE_IN_A_WINDOW = 0.6
_ALIKE_IN_ONE_FILE = 0.8
_SURELY_ALIKE = 0.9
_EVIDENCE = 64  # the z² against chance that a likeness must also reach


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A whitened sample of a run's nodes, small enough to compare with another at every lag."""

    frames: np.ndarray  # (frame after the first, node): of unit length, or zero where nothing was measured
    gram: np.ndarray  # (node, node), of unit trace
    directions: float  # the effective number of independent spatial directions
    exact: frozenset[bytes]  # the frames as they are, to know a copy with some of them censored


def check_repeats(runs: Sequence[Run], series: Sequence[np.ndarray]) -> None:
    """Refuse a subject's series (frame, node) if frames recur in another of them, or later in the same one."""
    sketches = []
    for run, run_series in zip(runs, series, strict=True):
        sketch = _sketch(run_series)
        if sketch:
            sketches.append((run, sketch))
    sketches.sort(key=lambda pair: len(pair[1].frames))
    for (run, short), (other, long) in combinations_with_replacement(sketches, 2):
        lag = _repeat(short, long)
        if lag is not None and short is long:
            raise InputError(
                f"{run.file}: its frames repeat {lag:,} frames later, so it holds the same scan twice. "
                "Join its runs again, each once."
            )
        same = len(short.exact & long.exact) if short is not long else 0
        if lag is not None or same > max(len(short.frames) / 2, _FEWEST_FRAMES):
            shift = f", {abs(lag):,} frames {'later' if lag > 0 else 'earlier'}" if lag else ""
            raise InputError(
                f"{run.file}: its frames repeat in {other.file}{shift}, so {run.subject} has the same scan twice: as "
                "copies, raw and cleaned, or as a run and its concatenation. Give only one of these files."
            )


def _sketch(series: np.ndarray) -> _Sketch | None:
    """Sample, detrend and whiten a run's series (frame, node). Return None if the sample hardly varies."""
    starts = np.linspace(0, max(series.shape[1] - _PATCH, 0), _PATCHES).astype(int)
    nodes = np.unique(np.minimum(starts[:, None] + np.arange(_PATCH), series.shape[1] - 1))
    sample = series[:, nodes].astype(np.float64)
    sample[:, ~np.isfinite(sample).all(axis=0)] = 0
    steps = np.diff(sample, axis=0)
    # Censored frames are often filled with a constant or a straight line.
    bends = np.abs(np.diff(steps, axis=0, prepend=0)).sum(axis=1)
    sizes = np.abs(steps).sum(axis=1)
    measured = (sizes > 0) & (bends > 1e-3 * sizes)
    if measured.sum() < 2:
        return None
    scale = np.median(np.abs(steps[measured]), axis=0)
    steps /= np.where(scale > 0, scale, np.inf)
    # Summing the steps again, with the largest cut down and a leak, removes drift and the jumps between joined runs.
    sizes = np.linalg.norm(steps, axis=1)
    largest_step = 3 * np.median(sizes[measured])
    if not largest_step:
        return None
    steps *= (largest_step / np.maximum(sizes, largest_step))[:, None]
    for frame in range(1, len(steps)):
        steps[frame] += 0.7 * steps[frame - 1]
    steps = (steps - steps[measured].mean(axis=0)) * measured[:, None]
    values, vectors = np.linalg.eigh(steps.T @ steps)
    if values[-1] <= 0:
        return None
    whitened = np.maximum(values, 0.05 * values.mean())  # the weakest directions may be only rounding
    frames = steps @ ((vectors / np.sqrt(whitened)) @ vectors.T)
    frames = (frames / np.maximum(np.linalg.norm(frames, axis=1, keepdims=True), 1e-12)).astype(np.float32)
    exact = frozenset(frame.tobytes() for frame in sample.astype(np.float32))
    return _Sketch(frames, frames.T @ frames / measured.sum(), float((values / whitened).sum()), exact)


def _repeat(short: _Sketch, long: _Sketch) -> int | None:
    """Return how many frames later `long` repeats `short`, or None if it does not.

    For each window of `short` and each lag, the likeness r is the mean cosine between the paired frames. A repeat needs
    an r that is beyond chance, -(dof - 1) log(1 - r²) > _EVIDENCE, and higher than separate runs reach.
    """
    width = min(_WINDOW, len(short.frames))
    count = min(_WINDOWS, -(-len(short.frames) // width))
    starts = np.linspace(0, len(short.frames) - width, count).astype(int)
    lags = np.arange(-len(short.frames), len(long.frames))
    # A row for each window, and a last for all of them together.
    sums, pairs = np.zeros((2, count + 1, len(lags)))
    for row, start in enumerate(starts):
        window = short.frames[start : start + width]
        overlapping = slice(len(short.frames) - start - width + 1, len(lags) - start)  # the lags that pair any frames
        sums[row, overlapping] = _diagonal_sums(window @ long.frames.T)
        pairs[row, overlapping] = np.convolve(np.flip(window.any(axis=1)), long.frames.any(axis=1).astype(float))
    sums[-1], pairs[-1] = np.sum([sums, pairs], axis=1) * min(1, len(short.frames) / (count * width))
    likeness = np.clip(sums / np.maximum(pairs, 1), 0, 1 - 1e-7)

    # Autocorrelation in time, and correlation in space, leave fewer degrees of freedom than there are values.
    short_spectrum = _spectrum(short.frames, width)
    long_spectrum = _spectrum(long.frames, width)
    independent = pairs / max(width * (short_spectrum @ long_spectrum), 1)
    dof = independent / max(np.vdot(short.gram, long.gram), 1 / len(short.gram))
    found = (1 - dof) * np.log1p(-(likeness**2)) > _EVIDENCE
    found &= pairs >= min(_FEWEST_FRAMES, width)
    least = np.full((count + 1, 1), _ALIKE_IN_ONE_FILE if short is long else _ALIKE_IN_A_WINDOW)
    if short is long:  # a smooth series resembles itself at small lags, so look only beyond where that has faded
        found &= np.logical_or.accumulate((lags > 0) & (likeness < 0.3), axis=1)
    else:
        least[-1] = _ALIKE_THROUGHOUT
    directions = np.clip(independent, 1, min(short.directions, long.directions))
    attainable = np.sqrt(short_spectrum * long_spectrum).sum()  # a filtered copy is alike only in its band
    found &= likeness > attainable * np.minimum(least + _SHARED_DIRECTIONS / directions, _SURELY_ALIKE)
    return int(lags[(sums * found).max(axis=0).argmax()]) if found.any() else None


def _diagonal_sums(matrix: np.ndarray) -> np.ndarray:
    """Sum each diagonal of a matrix, from the lower left corner to the upper right."""
    rows, columns = matrix.shape
    padded = np.zeros((rows, columns + 2 * rows - 2), matrix.dtype)
    padded[:, rows - 1 : rows - 1 + columns] = matrix
    return np.sum(as_strided(padded, (rows, columns + rows - 1), (sum(padded.strides), padded.itemsize)), axis=0)


def _spectrum(frames: np.ndarray, width: int) -> np.ndarray:
    """Return the share of the power of `frames` (frame, node) at each of `width` frequencies, by Welch's method."""
    pieces = frames[: len(frames) // width * width].reshape(-1, width, frames.shape[1])
    power = (np.abs(np.fft.fft(pieces * np.hamming(width)[:, None], axis=1)) ** 2).sum(axis=(0, 2)) + 1e-12
    return power / power.sum()
