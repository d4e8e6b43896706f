"""Which axis of a study's files holds the regions (0 for rows, 1 for columns), and so which is time."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from cwas_dask.errors import InputError, warn
from cwas_dask.io.images.labelled import are_frames, are_words
from cwas_dask.io.images.runs import Run
from cwas_dask.io.region_data.region_files import Outline

_AXES = ("rows", "columns")
_ANY_COLUMN = re.compile(r"(V|X|Var|Column|col)[ _]?[0-9]+")  # what R, MATLAB and spreadsheets call one
_CLEARLY_SMOOTHER = 0.2  # a difference between two correlations of neighbouring values


def region_axis(outlines: Mapping[Run, Outline], given: int | None) -> int:
    """Return the axis of the regions, or refuse to guess it.

    The evidence, from the strongest: the axis `given` by the user; the files' names and labels; the length that every
    file shares; and z-scored series that are smooth in time.
    """
    shown = _named_axes(outlines)
    first_run, first = next(iter(outlines.items()))
    if given is not None:
        if shown == {1 - given}:
            warn(
                f"{first_run.file}: its name or its labels put the regions in {_AXES[1 - given]}, but its "
                f"{_AXES[given]} are read as regions, as --regions says. Leave that out if they are frames."
            )
        return given
    if len(shown) == 1:
        return shown.pop()
    if not shown:
        counted_axes = {axis for axis in (0, 1) if _are_counted(outlines, axis)}
        if len(counted_axes) == 1:
            axis = counted_axes.pop()
            if _smooth_axis(outlines) != 1 - axis:
                _warn_of_guess(first_run, first, axis, "its header only counts them")
            return axis
        coded_axes = {axis for axis in (0, 1) if _are_codes(outlines, axis)}
        if len(coded_axes) == 1:
            return coded_axes.pop()
    shared = [axis for axis in (0, 1) if len({outline.shape[axis] for outline in outlines.values()}) == 1]
    if len(shared) == 1:
        _check_lengths(outlines, shared[0])
        return shared[0]
    # Either sign alone could mislead: neighbouring regions can be alike, and frames can be z-scored across regions.
    smooth = _smooth_axis(outlines)
    standardised = {outline.standardised for outline in outlines.values()}
    if shared and not shown and smooth is not None and standardised == {1 - smooth}:
        return 1 - smooth
    raise InputError(
        f"{first_run.file}: it has {first.shape[0]} rows and {first.shape[1]} columns, and neither a header nor "
        "the other files show which are the regions. Say which with --regions columns or --regions rows."
    )


def _named_axes(outlines: Mapping[Run, Outline]) -> set[int]:
    """Return the axes on which a tool's format, the names of regions or the names of frames put the regions."""
    shown = {outline.axis for outline in outlines.values() if outline.axis is not None}
    for axis in (0, 1):
        for names in filter(None, {outline.names[axis] for outline in outlines.values()}):
            if are_frames(names):
                shown.add(1 - axis)
            elif are_words(names) and not all(map(_ANY_COLUMN.fullmatch, names)):
                shown.add(axis)
    return shown


def _are_counted(outlines: Mapping[Run, Outline], axis: int) -> bool:
    """Tell whether some file's names along this axis only count, as V1, V2, V3 do."""
    headers = filter(None, {outline.names[axis] for outline in outlines.values()})
    return any(all(map(_ANY_COLUMN.fullmatch, names)) for names in headers)


def _are_codes(outlines: Mapping[Run, Outline], axis: int) -> bool:
    """Tell whether the numbers along this axis are an atlas's, which have wider gaps than frames or seconds do."""
    names, count = Counter(outline.names[axis] for outline in outlines.values()).most_common(1)[0]
    if not names or len(names) < 2 or not all(map(str.isdecimal, names)):
        return False
    steps = np.abs(np.diff([float(name) for name in names]))
    if steps.min() == steps.max():
        return bool(axis == 1 and 5 < steps[0] < 200 and int(names[0]))  # neither seconds nor milliseconds
    # Tables usually have a row per frame, and censoring leaves gaps among those.
    return axis == 1 or bool(count > len(outlines) / 2 and steps.mean() > 3 * steps.min())


def _smooth_axis(outlines: Mapping[Run, Outline]) -> int | None:
    """Return the axis along which neighbouring values are clearly more alike, as BOLD signals are in time, or None."""
    along_rows, along_columns = np.median([outline.smoothness for outline in outlines.values()], axis=0)
    if abs(along_rows - along_columns) < _CLEARLY_SMOOTHER:
        return None
    return int(along_columns > along_rows)


def _check_lengths(outlines: Mapping[Run, Outline], axis: int) -> None:
    """Warn or refuse if it is doubtful that the regions lie along `axis`, the only one of the same length in all files.

    The other axis may differ because scans differ in length, but also because some subjects lack regions.
    """
    lengths = Counter(outline.shape[1 - axis] for outline in outlines.values())
    usual, files_with_usual = lengths.most_common(1)[0]
    shortest, longest = min(lengths), max(lengths)
    odd_run, odd = next((run, outline) for run, outline in outlines.items() if outline.shape[1 - axis] != usual)
    # A tool that drops empty regions loses a few, and mostly in few subjects.
    close = shortest >= 0.75 * longest or longest - shortest <= 2
    like_lost_regions = close and (files_with_usual >= len(outlines) / 2 or shortest >= 0.9 * longest)
    smooth = _smooth_axis(outlines)
    if smooth == 1 - axis and (axis == 1 or not like_lost_regions):
        return
    # Tables usually have a row per frame, and seldom twice as many regions as frames.
    unusual = axis == 0 or odd.shape[axis] > 2 * longest
    if like_lost_regions and (smooth == axis or (smooth is None and unusual)):
        raise InputError(
            f"{odd_run.file}: it has {odd.shape[1 - axis]} {_AXES[1 - axis]}, where others have {usual}. So it has "
            f"{odd.shape[1 - axis]} regions where they have {usual}, or else a scan of another length, and the files "
            "do not show which are the regions. Extract every subject with the same regions, or say where they are "
            "with --regions columns or --regions rows."
        )
    if like_lost_regions or unusual or smooth == axis:
        _warn_of_guess(odd_run, odd, axis, f"the only sign is that the files differ in their {_AXES[1 - axis]}")


def _warn_of_guess(run: Run, outline: Outline, axis: int, weakness: str) -> None:
    warn(
        f"{run.file}: its {outline.shape[axis]} {_AXES[axis]} are taken for the regions, though {weakness}. "
        f"Confirm it with --regions {_AXES[axis]}, or pass --regions {_AXES[1 - axis]}."
    )
