"""Rows and columns at an array's edges that hold numbers but no data: labels, counters, times and coordinates.

A "line" here is one such row or column. Each rule is written for the first columns, and is applied to the other three
edges by turning the array. The edges are numbered 0 to 3: left, top, right and bottom.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwas_dask.io.images.labelled import BACKGROUND, FRAME_TITLE, REGION_TITLE, Labelled, are_words, is_title

Shared = tuple[np.ndarray, ...]  # for each edge, the lines that every subject has there

_DEEPEST = 7  # 3dmaskdump's index, i, j, k, x, y and z
_SHORTEST_COUNTER = 8  # fewer values can be evenly spaced by chance
_CHANCE = 1e-6
_WIDEST_GRID = 512


def _turned(array: Labelled, edge: int, back: bool = False) -> Labelled:
    """Turn an array so that this edge is at the left or, with `back`, undo that turn."""
    is_top_or_bottom = edge in (1, 3)
    is_right_or_bottom = edge in (2, 3)
    if is_top_or_bottom and not back:
        array = array.transposed()
    if is_right_or_bottom:
        array = replace(array, values=array.values[:, ::-1], columns=array.columns and array.columns[::-1])
    if is_top_or_bottom and back:
        array = array.transposed()
    return array


def _whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == values.round()).all())


def _rises(line: np.ndarray) -> bool:
    return bool((line[1:] > line[:-1]).all())


def _distinct(lines: np.ndarray) -> bool:
    return len(np.unique(lines, axis=0)) == len(lines)


def _oddly_whole(lines: np.ndarray, rest: np.ndarray) -> bool:
    """Tell whether `lines` are all whole numbers, where that many values of the `rest` would not be by chance."""
    if not _whole(lines):
        return False
    rest = rest[np.isfinite(rest) & (rest != 0) & (rest != 1)]
    share_whole = ((rest == rest.round()).sum() + 1) / (rest.size + 1)
    return bool(share_whole**lines.size < _CHANCE)


def _counts(line: np.ndarray, tolerance: float) -> bool:
    """Tell whether a line is a counter: most steps are equal, and the others skip frames or start a run again."""
    if len(line) > 4 and line[0] in (0, 1) and (np.diff(line) == 1).all():
        return True
    if len(line) < _SHORTEST_COUNTER or not np.isfinite(line).all():
        return False
    steps = np.diff(line)
    step = np.sort(steps)[len(steps) // 2]
    if step <= 0:
        return False
    multiples = np.maximum(np.round(steps / step), 1)
    even = np.abs(steps / step - multiples) <= tolerance * multiples
    return bool((even | (line[1:] == line[0])).all() and (even & (multiples == 1)).mean() > 0.5)


def _is_index(line: np.ndarray, rest: np.ndarray, may_label: bool) -> bool:
    """Tell whether a line is a counter, or, if it `may_label`, rising labels, unlike the `rest` of the array."""
    typical = rest[:, rest.shape[1] // 2]
    # Times are rounded; but where the data rise too, only an exact count stands out.
    tolerance = 1e-6 if _rises(typical) else 0.02
    if _counts(line, tolerance) and not _counts(typical, tolerance):
        return True
    return may_label and line[0] >= 0 and _rises(line) and _oddly_whole(line, rest)


def _are_voxels(lines: np.ndarray) -> bool:
    """Tell whether three columns could be the i, j and k of distinct voxels."""
    return lines.shape[1] == 3 and _whole(lines) and 0 <= lines.min() <= lines.max() < _WIDEST_GRID and _distinct(lines)


def _labelled_by(array: Labelled, line: np.ndarray, title: str = "") -> Labelled:
    """Name the rows by a line that was taken out, or learn from it that they are frames."""
    if FRAME_TITLE.fullmatch(title) or (not _whole(line) and _rises(line)):
        return replace(array, axis=1)
    if not _whole(line) or not _distinct(line) or are_words(array.rows):
        return array
    rows = tuple(f"{label:.0f}" for label in line)
    if REGION_TITLE.fullmatch(title):
        return replace(array, rows=rows, axis=0)
    only_counts = (np.diff(line) == 1).all()
    if array.rows and only_counts:
        return array
    return replace(array, rows=rows)


def _without_first(array: Labelled, depth: int) -> Labelled:
    """Remove the first `depth` columns, and keep what they tell of the rows."""
    lines = array.values[:, :depth]
    titles = (array.columns or [""] * depth)[:depth]
    rest = array.with_columns(range(depth, array.values.shape[1]))
    unknown = [title for title in titles if are_words((title,)) and not is_title(title)]
    rest = replace(rest, left_out=(*rest.left_out, *unknown))
    if _are_voxels(lines[:, :3]) and not any(map(is_title, titles)):
        return rest if _counts(lines[:, 0], 0) else replace(rest, axis=0)  # a count may be of frames
    for line, title in zip(lines.T, titles, strict=True):
        rest = _labelled_by(rest, line, title)
    return rest


def _fits_title(line: np.ndarray, title: str) -> bool:
    """Tell whether a line's values suit a title such as "time" or "label".

    A region may be called TR or ID, so a title of two letters counts only above values that seldom fall.
    """
    orderly = (line[1:] >= line[:-1]).sum() > 0.8 * (len(line) - 1)
    return bool(orderly or (len(title) > 2 and _whole(np.nan_to_num(line))))


def _without_titled(array: Labelled) -> Labelled:
    """Remove the columns whose titles say that they are the background or not data, wherever they stand."""
    for column, title in reversed(list(enumerate(array.columns or ()))):
        line = array.values[:, column]
        is_background = bool(BACKGROUND.fullmatch(title))
        if is_background or (is_title(title) and _fits_title(line, title)):
            other_columns = [*range(column), *range(column + 1, array.values.shape[1])]
            array = array.with_columns(other_columns, report=is_background)
            if not is_background:
                array = _labelled_by(array, line, title)
    return array


def _index_depth(array: Labelled, leading: bool, of_frames: bool) -> int:
    """Return how many of the first columns are an index: 3 for voxels, 1 for a counter or labels, or else 0.

    `leading` says that this is the left or the top edge, and `of_frames` that the rows are known to be frames.
    """
    values = array.values
    if min(values.shape) < 3:
        return 0
    may_label = not of_frames and not are_words(array.columns and array.columns[:1])
    if leading and may_label and _are_voxels(values[:, :3]) and _oddly_whole(values[:, :3], values[:, 3:]):
        return 3
    return int(_is_index(values[:, 0], values[:, 1:], may_label))


def _has_corner(values: np.ndarray) -> bool:
    """Tell whether the first row and the first column are both indices, whatever stands where they meet."""
    if min(values.shape) < 4:
        return False
    top = values[0, 1:]
    left = values[1:, 0]
    rest = values[1:, 1:]
    if np.array_equal(top, left) and _distinct(top) and _oddly_whole(top, rest):
        return True
    return _is_index(left, rest, True) and _is_index(top, rest.T, True)


def without_margins(array: Labelled, shared: Shared, axis: int | None) -> Labelled:
    """Remove the margins that the subjects share, and then those that this array shows by itself.

    `axis` is that of the regions, if it is known.
    """
    for edge, lines in enumerate(shared):
        turned = _turned(array, edge)
        if lines.size and _same_lines(turned.values, lines) == lines.shape[1]:
            array = _turned(_without_first(turned, lines.shape[1]), edge, back=True)
    array = _without_titled(_without_titled(array).transposed()).transposed()
    if _has_corner(array.values):
        array = _without_first(array.transposed(), 1).transposed()
        array = _without_first(array, 1)
    for _ in range(_DEEPEST):
        shape = array.values.shape
        for edge in range(4):
            turned = _turned(array, edge)
            region_axis_if_frames = 1 - edge % 2  # the regions' axis, if this edge runs along the frames
            depth = _index_depth(turned, leading=edge < 2, of_frames=axis == region_axis_if_frames)
            if depth:
                array = _turned(_without_first(turned, depth), edge, back=True)
        if array.values.shape == shape:
            break
    return array


def _same_lines(one: np.ndarray, other: np.ndarray) -> int:
    """Count the first columns that agree in two arrays, either as far as both go or in another order."""
    length = min(len(one), len(other))
    width = min(one.shape[1], other.shape[1], _DEEPEST + 1)
    for column in range(width):
        line = one[:, column]
        other_line = other[:, column]
        begin_alike = np.array_equal(line[:length], other_line[:length], equal_nan=True)
        if not begin_alike and not np.array_equal(np.sort(line), np.sort(other_line)):
            return column
    return width


def shared_margins(arrays: Sequence[Labelled]) -> Shared:
    """Find the lines at each edge that these subjects' arrays have in common.

    No measurement is the same in every subject, so this finds what one file cannot show: labels among integer data.
    """
    if len(arrays) < 2:
        return ()
    shared = []
    for edge in range(4):
        first, *others = [_turned(array, edge).values for array in arrays]
        lines = first[:, : min(_same_lines(first, other) for other in others)]
        lines = lines[:, : _margin_depth(lines, first.shape[1])].copy()
        shared.append(lines)
        if lines.size:
            arrays = [
                _turned(_without_first(_turned(array, edge), lines.shape[1]), edge, back=True) for array in arrays
            ]
    return tuple(shared)


def _varies(line: np.ndarray) -> bool:
    """Tell whether a line varies so much that subjects would not share it by chance."""
    counts = np.unique(line, return_counts=True)[1]
    return bool(counts.max() < 0.75 * len(line) and (len(counts) >= max(3, len(line) - 1) or len(line) >= 16))


def _margin_depth(lines: np.ndarray, width: int) -> int:
    """Return how many of the `lines` that subjects share are a margin, in arrays of this `width`.

    Not all need be: empty regions and censored frames are also alike in everyone, and so are copies of one file.
    """
    varied = [column for column, line in enumerate(lines.T) if _varies(line)]
    if lines.shape[1] > min(_DEEPEST, width - 2):
        return 0
    if _are_voxels(lines[:, :3]) and lines[:, 1:3].any():
        return max([2, *varied]) + 1
    if not varied:
        return 0
    first = lines[1:, varied[0]]  # below any corner
    return varied[-1] + 1 if _whole(first) or _rises(first) or varied == [0, 1, 2] else 0


def doubtful_edge(values: np.ndarray) -> str | None:
    """Return "first" or "last" if that column of `values` (region, frame) looks like labels, and otherwise None."""
    if min(values.shape) <= 2:
        return None
    for name, turned in (("first", values), ("last", values[:, ::-1])):
        line = turned[:, 0]
        rest = turned[:, 1:]
        if not _whole(line) or not _distinct(line):
            continue
        low = rest.min(axis=1)
        high = rest.max(axis=1)
        apart = np.mean((line < 2 * low - high) | (line > 2 * high - low)) > 0.5
        if _oddly_whole(line, rest) or (apart and _rises(line) and not _rises(rest[:, 0]) and rest.shape[1] > 8):
            return name
    return None
