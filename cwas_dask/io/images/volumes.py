"""4D NIfTI scans within a mask: the user's, or one derived from the scans."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cwas_dask.errors import InputError, listing, raise_all, warn_once
from cwas_dask.io.images.nifti import Header, read_header, read_records, read_volume
from cwas_dask.io.images.runs import Run, Timing, check_size, inspect_all
from cwas_dask.io.storage.location import Location
from cwas_dask.space.grid import Grid, coarsen, nearest
from cwas_dask.space.space import Space, volume_space

logger = logging.getLogger("cwas_dask")

_SCANS_SAMPLED = 20
_FRAMES_SAMPLED = 20

KeptFrames = Callable[[Run, int], np.ndarray]  # from a run and its number of frames to whether cleaning keeps each


@dataclass(frozen=True)
class MaskOptions:
    file: Location | None
    threshold: float | None = None
    resample: bool = False


def every_frame(_: Run, frames: int) -> np.ndarray:
    return np.ones(frames, bool)


def binarise(values: np.ndarray, name: object, threshold: float | None, mend: str) -> np.ndarray:
    """Make a mask binary: the values above `threshold` or, without one, those that are not zero.

    Without a threshold, a probabilistic mask or an atlas is refused, in a message that has `name` and `mend`.
    """
    if threshold is not None:
        return np.asarray(values > threshold)
    # Scaled integers leave a residue where they mean zero.
    inside = np.abs(np.nan_to_num(values)) > 1e-6 * np.abs(np.nan_to_num(values)).max()
    levels = np.unique(values[inside].astype(np.float32))
    fractional = np.abs(levels - levels.round()).max(initial=0) > 1e-4
    if len(levels) > 1 and (fractional or len(levels) > 20 or levels[0] < 0):
        shown = f"{len(levels):,} values from {levels[0]:.3g} to {levels[-1]:.3g}"
        raise InputError(f"{name}: the mask is probabilistic or an atlas, with {shown}. {mend}")
    return np.asarray(inside)


def read_mask(file: Location, options: MaskOptions, scans: Grid) -> tuple[Grid, np.ndarray]:
    """Return a binary mask's grid and its values (i, j, k). The grid is the scans', up to flips and swaps of axes."""
    values, header = read_volume(file)
    inside = binarise(values, file, options.threshold, "Say where to cut it with --mask-threshold.")
    if header.grid.onto(scans) is not None:
        return header.grid, inside
    if not options.resample:
        raise InputError(
            f"{file}: the mask's grid ({header.grid}) is not the scans' ({scans}). If both are in the same "
            "template space, pass --resample-mask."
        )
    return scans, nearest(inside.astype(np.uint8), header.grid, scans) > 0


def derive_mask(headers: Mapping[Run, Header], grid: Grid, kept: KeptFrames) -> np.ndarray:
    """Return whether each voxel (i, j, k) holds signal in most of an evenly spaced sample of the scans."""
    every_voxel = np.argwhere(np.ones(grid.shape, bool))
    step = math.ceil(len(headers) / _SCANS_SAMPLED)
    sample = list(headers.items())[::step]
    votes = []
    for run, header in sample:
        with suppress(InputError):  # a corrupt scan is reported when its turn comes
            signal = _has_signal(run.file, header, kept(run, header.frames))
            votes.append(signal[grid.offsets(every_voxel, header.grid)])
    if not votes:
        raise InputError(f"{listing((run.file for run, _ in sample), 3)}: truncated or corrupt. Copy the scans again.")
    inside = (np.mean(votes, axis=0) > 0.5).reshape(grid.shape)
    logger.info(f"No mask given: taking the {inside.sum():,} voxels with signal in most of {len(votes)} scans.")
    return inside


def _has_signal(file: Location, header: Header, kept: np.ndarray) -> np.ndarray:
    """Return whether each voxel varies over the first kept frames and, unless the scan is centred, is bright."""
    low = np.full(header.grid.size, np.inf)
    high = np.full(header.grid.size, -np.inf)
    frames = itertools.compress(read_records(file, header, header.grid.size), kept)
    for frame in itertools.islice(frames, _FRAMES_SAMPLED):
        np.minimum(low, frame, out=low)
        np.maximum(high, frame, out=high)
    varies = np.isfinite(low) & np.isfinite(high) & (high > low)
    if not varies.any():
        return varies
    level = (high[varies] + low[varies]) / 2 * header.slope + header.intercept
    bright = np.quantile(level, 0.98)
    usual_range = np.quantile(high[varies] - low[varies], 0.9) * abs(header.slope)
    if bright > 2 * usual_range:  # the scan still has its mean, so the background is dark
        varies[varies] = level > 0.2 * bright
    return varies


@dataclass(frozen=True, eq=False)
class VolumeReader:
    """Reads the voxels of a mask from 4D NIfTI scans, a frame at a time."""

    space: Space
    grid: Grid  # of the mask, before any coarsening
    voxels: np.ndarray  # (voxel, 3), on that grid
    coarsening: sparse.csr_array | None  # (node, voxel): the weights that average voxels into coarser ones

    def read(self, run: Run) -> np.ndarray:
        header = read_header(run.file)
        offsets = self.grid.offsets(self.voxels, header.grid)
        series = np.empty((header.frames, len(self.space)), np.result_type(header.dtype, np.float32))
        for index, frame in enumerate(read_records(run.file, header, header.grid.size)):
            values = frame.take(offsets).astype(series.dtype, copy=False)
            series[index] = values if self.coarsening is None else self.coarsening @ values
        series *= header.slope  # centring removes the intercept, and adding it would only cost precision
        return series


def _inspect(run: Run) -> Header:
    header = read_header(run.file)
    if header.is_cifti:
        raise InputError(f"{run.file}: this is CIFTI. A series must be named .dtseries.nii or .ptseries.nii.")
    if len(header.shape) < 4 or header.frames != header.shape[3]:
        raise InputError(f"{run.file}: its shape is {header.shape}. Give a 4D time series.")
    check_size(run.file, header.frames, 1)
    return header


def _usual_grid(headers: Mapping[Run, Header]) -> Header:
    """Return the header of a scan whose grid is the commonest in a sample of the scans."""
    sample = list(headers.values())[:: len(headers) // 15 + 1]
    return max(sample, key=lambda one: sum(one.grid.onto(other.grid) is not None for other in sample))


def open_volumes(
    runs: Sequence[Run], mask: MaskOptions, voxel_size: float | None, kept: KeptFrames
) -> tuple[VolumeReader, dict[Run, Timing]]:
    """Check that every run is a 4D image on one grid, read or derive the mask, and return their reader."""
    problems: list[str] = []
    headers = inspect_all(_inspect, runs, problems)
    warn_once((run.file, doubt) for run, header in headers.items() if (doubt := header.orientation_doubt))
    usual = _usual_grid(headers)
    grid = usual.grid
    if mask.file is not None:
        try:
            grid, inside = read_mask(mask.file, mask, grid)
        except InputError as error:
            problems.append(str(error))
    problems += [
        f"{run.file}: its grid ({header.grid}) is not the others' ({usual.grid}). Resample it to that grid."
        for run, header in headers.items()
        if grid.onto(header.grid) is None
    ]
    raise_all(problems)
    if mask.file is None:
        inside = derive_mask(headers, grid, kept)
    final_grid, final, weights = coarsen(grid, inside, voxel_size) if voxel_size else (grid, inside, None)
    if final.sum() < 2:
        raise InputError(f"{mask.file or runs[0].file}: the mask is empty. Give one with ones where the brain is.")
    space = volume_space(final, final_grid.affine, sform_code=int(usual.fields["sform_code"]))
    reader = VolumeReader(space, grid, np.argwhere(inside), weights)
    return reader, {run: Timing(header.frames, header.tr) for run, header in headers.items()}
