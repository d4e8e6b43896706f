"""Readers of region time series, and of connectivity matrices that were computed elsewhere."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError, listing, raise_all, warn
from cwas_dask.io.images.labelled import Names
from cwas_dask.io.images.runs import Run, Timing, check_size, inspect_all
from cwas_dask.io.region_data.orientation import region_axis
from cwas_dask.io.region_data.region_files import Outline, RegionFiles
from cwas_dask.numerics.compiled.fisher import exact_fisher_z
from cwas_dask.space.space import Space, region_space

_CONFOUND = re.compile(r"global_?signal|csf|white_?matter|framewise_displacement|(std_)?dvars|(trans|rot)_[xyz]", re.I)


@dataclass(frozen=True, eq=False)
class RegionReader:
    """Reads region series, with the regions in the cohort's order."""

    space: Space
    axis: int  # along which the files have their regions
    files: RegionFiles

    def read(self, run: Run) -> np.ndarray:
        array = self.files.read(run.file)
        values = array.values.T if self.axis == 0 else array.values
        names = array.rows if self.axis == 0 else array.columns
        return values[:, order_by_name(names, self.space)]


def order_by_name(names: Names, space: Space) -> list[int]:
    """Return the position of each of the cohort's regions in a file that calls its regions `names`."""
    if names is None or list(names) == list(space.coords["region"]):
        return list(range(len(space)))
    return [names.index(name) for name in space.coords["region"]]


def common_regions(outlines: Mapping[Run, Outline], axis: int, problems: list[str]) -> Space:
    """Return the space of the regions that most files have. A file with other regions is added to `problems`."""
    count = Counter(outline.shape[axis] for outline in outlines.values()).most_common(1)[0][0]
    labels = Counter(
        outline.names[axis] for outline in outlines.values() if outline.names[axis] and outline.shape[axis] == count
    )
    names = max(labels, key=labels.__getitem__, default=None) or tuple(map(str, range(1, count + 1)))
    for run, outline in outlines.items():
        run_names = outline.names[axis] or names
        if outline.shape[axis] != count:
            problems.append(
                f"{run.file}: it has {outline.shape[axis]} regions, where the others have {count}. "
                "Extract every subject with the same atlas."
            )
        elif run_names != names and (set(run_names) != set(names) or len(set(run_names)) < count):
            problems.append(
                f"{run.file}: its region names differ from the others' ({listing(set(run_names) ^ set(names), 4)}). "
                "Extract every subject with the same atlas."
            )
    first_file = next(iter(outlines)).file
    if confounds := list(filter(_CONFOUND.fullmatch, names)):
        warn(f"{first_file} and files like it: read as regions: {listing(confounds)}. Remove any that are confounds.")
    bare = [run.file for run, outline in outlines.items() if not outline.names[axis]]
    if labels and bare:
        warn(
            f"{listing(bare, 3)}: the regions have no names here, so they are taken in the order of the other files' "
            f"({listing(names, 3)}). Give every file the same header."
        )
    if labels and names == tuple(map(str, range(1, count + 1))):
        return region_space(names, numbered_in_files=True)  # these may be an atlas's labels, and ours are not
    return region_space(names)


def open_regions(
    files: RegionFiles, outlines: Mapping[Run, Outline], problems: list[str]
) -> tuple[RegionReader, dict[Run, Timing]]:
    """Check that the files hold series of the same regions, and return their reader. Any `problems` are raised."""
    if not outlines:
        raise_all(problems)
    try:
        axis = region_axis(outlines, files.axis)
    except InputError as error:
        raise_all([*problems, str(error)])
    problems += [
        f"{run.file}: its {outline.doubts[axis]} {('column', 'row')[axis]} holds whole numbers unlike the rest, which "
        "may be labels or a frame. Remove it, or write the labels as words, such as R10."
        for run, outline in outlines.items()
        if outline.doubts[axis]
    ]
    space = common_regions(outlines, axis, problems)
    inspect_all(lambda run: check_size(run.file, outlines[run].shape[1 - axis], len(space)), [*outlines], problems)
    raise_all(problems)
    return RegionReader(space, axis, files), {run: Timing(outline.shape[1 - axis]) for run, outline in outlines.items()}


@dataclass(frozen=True, eq=False)
class MatrixReader:
    """Gives Fisher z (node, node) in place of series, with NaN in the rows and columns of unusable nodes."""

    space: Space
    scale: str  # "r" or "z"
    files: RegionFiles

    def read(self, run: Run) -> np.ndarray:
        array = self.files.read(run.file)
        order = order_by_name(array.columns, self.space)
        z = array.values[np.ix_(order, order)]
        np.fill_diagonal(z, 0)
        z[~np.isfinite(z)] = np.nan
        empty = ~np.nan_to_num(z).any(axis=0)
        unusable = empty | np.isnan(z[~empty]).any(axis=0)
        z = (z + z.T) / 2
        z = exact_fisher_z(z) if self.scale == "r" else z
        z[unusable] = z[:, unusable] = np.nan
        return z


def open_matrices(
    files: RegionFiles, outlines: Mapping[Run, Outline], problems: list[str]
) -> tuple[MatrixReader, dict[Run, Timing]]:
    """Check that the files hold symmetric matrices on one scale, and return their reader. Any `problems` are raised."""
    whole = {run: outline for run, outline in outlines.items() if outline.symmetric}
    problems += [
        f"{run.file}: it is not a symmetric matrix ({outline.shape[0]} rows, {outline.shape[1]} columns). "
        "Give every subject's correlations between all pairs of regions."
        for run, outline in outlines.items()
        if run not in whole
    ]
    if not whole:
        raise_all(problems)
    scales = {outline.scale for outline in whole.values()}
    if files.scale is None and scales not in ({"r"}, {"z"}):
        run = next((run for run, outline in whole.items() if outline.scale is None), next(iter(whole)))
        raise InputError(
            f"{run.file}: these are connectivity matrices, but their diagonals do not show on what scale. "
            "Pass --matrices r for correlations, or --matrices z for values to use as they are."
        )
    scale = files.scale or str(scales.pop())
    for run, outline in whole.items():
        if scale == "r" and outline.largest > 1 + 1e-4:
            problems.append(f"{run.file}: it holds {outline.largest:.3g}, so not correlations. Pass --matrices z.")
        elif scale == "r" and outline.scale == "z":
            problems.append(f"{run.file}: it holds Fisher z, not correlations. Pass --matrices z.")
    space = common_regions(whole, 1, problems)
    raise_all(problems)
    return MatrixReader(space, scale, files), dict.fromkeys(outlines, Timing(len(space)))
