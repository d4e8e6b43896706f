"""A file of region series or a connectivity matrix, without whatever in it is not data."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.errors import InputError
from cwas_dask.io.images.cifti import read_parcel_matrix
from cwas_dask.io.images.labelled import Labelled, Names, are_words
from cwas_dask.io.images.runs import Run, split_format
from cwas_dask.io.region_data.arrays import read_array
from cwas_dask.io.region_data.margins import Shared, doubtful_edge, shared_margins, without_margins
from cwas_dask.io.region_data.text_arrays import parse_region_text
from cwas_dask.io.storage.location import Location, read_input
from cwas_dask.io.tabular.text import decode

# The axis of the regions, by the names that tools give their files.
_AXIS_BY_FILE_NAME = {r".*\.netts": 0, r"(ROISignals|dr_stage1)_.*": 1}
_COMPARED = 8  # subjects whose files are compared to find shared margins


@dataclass(frozen=True)
class Outline:
    """What must be known of a file to decide how a study's files are read, without holding its values."""

    shape: tuple[int, ...]
    names: tuple[Names, Names]  # of its rows and of its columns
    left_out: tuple[str, ...]
    matrix: bool
    symmetric: bool = False
    scale: str | None = None  # "r" or "z", if it is a matrix that shows which
    largest: float = 0  # off the diagonal
    axis: int | None = None  # of the regions, if the file says
    doubts: tuple[str | None, ...] = (None, None)  # were the regions along each axis: the frame that looks like labels
    smoothness: tuple[float, float] = (0, 0)  # how alike successive rows are, and successive columns
    standardised: int | None = None  # the only axis whose every member has mean 0 and the same spread, if there is one

    @classmethod
    def of(cls, array: Labelled) -> "Outline":
        values = array.values
        names = (array.rows, array.columns)
        if not is_symmetric(values):
            return cls(
                values.shape,
                names,
                array.left_out,
                doubts=(doubtful_edge(values), doubtful_edge(values.T)),
                matrix=bool(array.scale) or has_diagonal(values),
                axis=array.axis,
                smoothness=smoothness(values),
                standardised=standardised_axis(values),
            )
        off_diagonal = values[~np.eye(len(values), dtype=bool) & np.isfinite(values)]
        largest = float(np.abs(off_diagonal).max(initial=0))
        scale = array.scale or diagonal_scale(np.diag(values), largest)
        return cls(values.shape, names, array.left_out, matrix=True, symmetric=True, scale=scale, largest=largest)


@dataclass(frozen=True, eq=False)
class RegionFiles:
    """How one study's files are read."""

    axis: int | None  # of the regions, if the user gave it
    scale: str | None  # of the matrices, if the user gave it
    shared: Shared = ()

    def fitted(self, runs: Sequence[Run]) -> "RegionFiles":
        """Return a copy that knows the margins which a few of these subjects' files have in common."""
        files = list({run.subject: run.file for run in runs}.values())
        arrays = []
        for file in files[:: math.ceil(len(files) / _COMPARED)]:
            with suppress(InputError):  # it is reported with the other files' problems
                arrays.append(self._whole(file))
        if any(is_symmetric(without_margins(array, (), self.axis).values) for array in arrays):
            return self
        return replace(self, shared=shared_margins(arrays))

    def read(self, file: Location) -> Labelled:
        """Read a file's series or matrix, without its margins."""
        array = without_margins(self._whole(file), self.shared, self.axis)
        if not array.values.size:
            raise InputError(f"{file}: it holds only labels and counters. Give the regions' series or their matrix.")
        return squared(array)

    def _whole(self, file: Location) -> Labelled:
        """Read a file with its margins, and add what its name tells of its scale or its axes."""
        kind = split_format(file.name)[1]
        if kind == "text":
            array = parse_region_text(decode(read_input(file), str(file)), file, self.scale)
        else:
            array = read_parcel_matrix(file) if kind == "pconn" else read_array(file)
        if file.name.startswith("ROICorrelation_FisherZ_"):
            return replace(array, scale="z")
        if array.axis is None and not are_words(array.rows) and not are_words(array.columns):
            for pattern, axis in _AXIS_BY_FILE_NAME.items():
                if re.fullmatch(pattern, file.name):
                    return replace(array, axis=axis)
        return array


def standardised_axis(values: np.ndarray) -> int | None:
    """Return 0 if each row is z-scored and the columns are not, 1 for the reverse, and otherwise None."""
    found = []
    for axis, series in enumerate([values, values.T]):
        usable = series[np.isfinite(series).all(axis=1) & (np.ptp(np.nan_to_num(series), axis=1) > 0)]
        if len(usable) > 2:
            usable = usable / np.abs(usable).max()
            spreads = usable.std(axis=1)
            if max(np.ptp(spreads), np.abs(usable.mean(axis=1)).max()) < 0.01 * spreads.mean():
                found.append(axis)
    return found[0] if len(found) == 1 else None


def smoothness(values: np.ndarray) -> tuple[float, float]:
    """Return the correlation of each value with that in the next row, and with that in the next column.

    The means of rows and columns are taken out first, so that neither baselines nor the global signal count.
    """
    values = np.where(np.isfinite(values), values, 0)
    values = values / (np.abs(values).max() or 1)
    values = values - values.mean(axis=0)
    values = values - values.mean(axis=1, keepdims=True)
    total = (values**2).sum()
    if not total:
        return 0, 0
    # Centring n independent values leaves a correlation of about -1/n between neighbours.
    rows = (values[1:] * values[:-1]).sum() / total + 1 / values.shape[0]
    columns = (values[:, 1:] * values[:, :-1]).sum() / total + 1 / values.shape[1]
    return float(rows), float(columns)


def is_symmetric(values: np.ndarray) -> bool:
    return len(values) == values.shape[1] and np.allclose(values, values.T, 1e-3, 1e-4, equal_nan=True)


def has_diagonal(values: np.ndarray) -> bool:
    """Tell whether the diagonal holds what tools write for a region with itself (1, NaN or inf), among fractions."""
    marked = ~np.isfinite(values) | (np.abs(values - 1) < 1e-4)
    fractional = (np.isfinite(values) & (values != values.round())).mean() > 0.5
    return bool(min(values.shape) > 2 and np.diag(marked).all() and fractional)


def squared(array: Labelled) -> Labelled:
    """Cut a connectivity matrix down to the regions that are both its rows and its columns, in one order.

    An array that cannot be made symmetric in this way, such as one of series, is returned as it is.
    """
    wide = array if len(array.values) <= array.values.shape[1] else array.transposed()
    size, width = wide.values.shape
    rows = wide.rows or ()
    columns = wide.columns or ()
    column_by_name = {name: column for column, name in enumerate(columns)}
    names_are_distinct = len(column_by_name) == len(columns) and 1 < len(set(rows)) == size
    by_name = names_are_distinct and set(rows) <= set(column_by_name)

    # Try the columns that are named as the rows are, and then the first columns.
    orders = [list(range(size))]
    if by_name:
        orders.insert(0, [column_by_name[name] for name in rows])
    for order in orders:
        square = wide.with_columns(order, report=True)
        values = _mirrored(square.values)
        has_zero_diagonal = size > 2 and not np.diag(values).any() and (values != values.round()).mean() > 0.5
        # Only words count here, since numbers on both sides may just count frames and regions.
        named = by_name and are_words(rows) and order is orders[0]
        if is_symmetric(values) and (size == width or named or has_zero_diagonal or has_diagonal(values)):
            names = max(square.columns, square.rows, key=lambda side: (are_words(side), side is not None))
            unnamed = () if columns else tuple(f"target {column + 1}" for column in range(size, width))
            return replace(square, values=values, columns=names, rows=names, left_out=(*square.left_out, *unnamed))
    return array


def _mirrored(values: np.ndarray) -> np.ndarray:
    """Fill in a triangle that was left empty."""
    if len(values) <= 3:
        return values
    below = np.tri(len(values), k=-1, dtype=bool)
    for matrix in (values, values.T):
        if not np.nan_to_num(matrix[below]).any() and (np.nan_to_num(matrix.T[below]) != 0).mean() > 0.5:
            return np.where(below, matrix.T, matrix)
    return values


def diagonal_scale(diagonal: np.ndarray, largest: float) -> str | None:
    """Return "r" or "z" if a matrix's diagonal and the `largest` value off it show its scale, and otherwise None."""
    diagonal = diagonal[np.nan_to_num(diagonal) != 0]
    if len(diagonal) and np.allclose(diagonal, 1, atol=1e-4):
        return "r" if largest <= 1 + 1e-4 else None
    # atanh(1) is infinite, or between 17 and 19 after a rounding error.
    infinite = np.isinf(diagonal) | ((np.abs(diagonal - 18) < 1) & (largest < 5))
    return "z" if infinite.all() and (len(diagonal) or largest > 1 + 1e-4) else None
