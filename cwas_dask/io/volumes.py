"""4D NIfTI scans within a mask."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError, raise_all
from cwas_dask.io.location import Location
from cwas_dask.io.nifti import Header, read_header, read_records, read_volume
from cwas_dask.io.runs import Run, Timing, check_size, inspect_all
from cwas_dask.space.build import volume_space
from cwas_dask.space.grid import Grid
from cwas_dask.space.space import Space


@dataclass(frozen=True, eq=False)
class VolumeReader:
    space: Space
    grid: Grid
    voxels: np.ndarray

    def read(self, run: Run) -> np.ndarray:
        header = read_header(run.file)
        offsets = self.grid.offsets(self.voxels, header.grid)
        series = np.empty((header.frames, len(offsets)), np.result_type(header.dtype, np.float32))
        for index, frame in enumerate(read_records(run.file, header, header.grid.size)):
            series[index] = frame.take(offsets)
        series *= header.slope  # centring removes the intercept, and adding it would only cost precision
        return series


def _inspect(run: Run) -> Header:
    header = read_header(run.file)
    if len(header.shape) < 4 or header.frames != header.shape[3]:
        raise InputError(f"{run.file}: its shape is {header.shape}. Give a 4D time series.")
    check_size(run.file, header.frames, 1)
    return header


def open_volumes(runs: Sequence[Run], mask: Location | None) -> tuple[VolumeReader, dict[Run, Timing]]:
    if mask is None:
        raise InputError(f"{runs[0].file}: volumes need a mask. Give one with --mask.")
    problems: list[str] = []
    headers = inspect_all(_inspect, runs, problems)
    values, mask_header = read_volume(mask)
    grid, inside = mask_header.grid, values > 0
    if not inside.any():
        raise InputError(f"{mask}: the mask is empty. Give one with ones where the brain is.")
    problems += [
        f"{run.file}: its grid ({header.grid}) is not the mask's ({grid}). Resample it to that grid."
        for run, header in headers.items()
        if grid.onto(header.grid) is None
    ]
    raise_all(problems)
    reader = VolumeReader(volume_space(inside, grid.affine), grid, np.argwhere(inside))
    return reader, {run: Timing(header.frames, header.tr) for run, header in headers.items()}
