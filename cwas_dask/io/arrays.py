"""A two-dimensional array of numbers from text, NumPy or MATLAB, with whatever labels it has."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError, listing
from cwas_dask.io.location import Location, read_input
from cwas_dask.io.nifti import open_stream
from cwas_dask.io.runs import check_size, split_format
from cwas_dask.io.text import decode, tidy

_MISSING = {"", "n/a", "na", "nan", "null"}


Names = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Labelled:
    values: np.ndarray
    columns: Names = None
    rows: Names = None


@dataclass(frozen=True)
class Outline:
    """A file without its values."""

    shape: tuple[int, ...]
    names: tuple[Names, Names]  # of its rows and of its columns
    symmetric: bool
    scale: str | None = None  # "r" or "z", if it is a matrix whose diagonal shows which
    largest: float = 0  # off the diagonal

    @classmethod
    def of(cls, array: Labelled) -> "Outline":
        values = array.values
        if len(values) != values.shape[1] or not np.allclose(values, values.T, 1e-3, 1e-4, equal_nan=True):
            return cls(values.shape, (array.rows, array.columns), False)
        diagonal, others = np.diag(values), values[~np.eye(len(values), dtype=bool) & np.isfinite(values)]
        largest, scale = float(np.abs(others).max(initial=0)), None
        diagonal = diagonal[np.nan_to_num(diagonal) != 0]
        if len(diagonal) and np.allclose(diagonal, 1, atol=1e-4):
            scale = "r" if largest <= 1 + 1e-4 else None
        elif np.isinf(diagonal).all() and (len(diagonal) or largest > 1 + 1e-4):
            scale = "z"
        names = array.columns or array.rows
        return cls(values.shape, (names, names), True, scale, largest)


def read_array(file: Location) -> Labelled:
    if split_format(file.name)[1] != "array":
        return _read_text(file)
    with open_stream(file) as stream:
        data = stream.read()
        values = _npy(data) if data.startswith(b"\x93NUMPY") else _mat(data, file)
    if values.ndim != 2 or values.dtype.kind not in "iuf" or min(values.shape) < 2:
        raise InputError(f"{file}: it holds {values.dtype} of shape {values.shape}. Give one subject's 2D array.")
    return Labelled(values.astype(np.float64))


def _npy(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the header's word."""
    stream, reading = io.BytesIO(data), np.lib.format
    read_header = reading.read_array_header_1_0 if reading.read_magic(stream)[0] == 1 else reading.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")


def _mat(data: bytes, file: Location) -> np.ndarray:
    from scipy.io.matlab import MatReadError, loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{file}: this is a v7.3 MAT-file. Save it again with save(..., '-v7').")
    try:
        found = {
            name: shape
            for name, shape, kind in whosmat(io.BytesIO(data))
            if len(shape) == 2 and min(shape) > 1 and kind in ("double", "single")
        }
        if len(found) != 1:
            raise InputError(f"{file}: it holds {len(found)} matrices ({listing(found)}). Save exactly one per file.")
        ((name, shape),) = found.items()
        check_size(file, *sorted(shape))
        return np.asarray(loadmat(io.BytesIO(data), variable_names=[name])[name])
    except (MatReadError, IndexError, TypeError) as error:
        raise ValueError(str(error)) from None


def _read_text(file: Location) -> Labelled:
    text = decode(read_input(file), str(file))
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip(" \t,;")]
    body = [(number, line) for number, line in lines if not line.lstrip().startswith("#")]
    if len(body) < 2:
        raise InputError(f"{file}: it holds no array of numbers. Give a row per frame and a column per region.")
    delimiter = next((mark for mark in "\t;," if mark in body[-1][1]), " ")
    cells = [_split(line, delimiter) for _, line in body]
    if all(not row[-1] for row in cells):  # a delimiter ends each line
        cells = [row[:-1] for row in cells]
    width = len(cells[-1])
    rows = None
    if any(_is_word(row[0]) for row in cells[1:]) and all(not _is_number(row[0]) for row in cells[1:]):
        rows = [row[0] for row in cells]
    header: list[str] | None = None
    if _is_header(cells[0][bool(rows) and len(cells[0]) == width :], cells[1:], bool(rows)):
        header, cells, body = cells[0], cells[1:], body[1:]
        # pandas leaves the corner above its index empty, and R leaves it out.
        if rows or not header[0] or (len(header) == width - 1 and _counts([row[0] for row in cells])):
            rows, header = [row[0] for row in cells], header[len(header) == width :]
    elif lines[0][0] < body[0][0]:
        comment = [line for number, line in lines if number < body[0][0]][-1]
        names = [name.lstrip("# ") for name in _split(comment.lstrip("# ").rstrip(), delimiter)]
        header = names if len(names) == width and not rows else None
    values = _values([row[bool(rows) :] for row in cells], [number for number, _ in body], file)
    if header and len(header) != values.shape[1]:
        raise InputError(
            f"{file}: the header has {len(header)} names for {values.shape[1]} columns. Mend or remove it."
        )
    return Labelled(values, tuple(header) if header else None, tuple(rows) if rows else None)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [tidy(cell) for cell in cells]


def _number(cell: str) -> float:
    return np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".").replace("−", "-"))


def _is_number(cell: str) -> bool:
    return not _is_word(cell) and cell.lower() not in _MISSING


def _is_word(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return True
    return False


def _counts(cells: list[str]) -> bool:
    """Whether these are whole numbers that rise, as labels do and measurements do not."""
    return all(re.fullmatch("[0-9]+", cell) for cell in cells) and bool((np.diff(list(map(int, cells))) > 0).all())


def _is_header(first: list[str], rest: list[list[str]], labelled: bool) -> bool:
    names = first[not first[0] :]
    if sum(map(_is_word, names)) > len(names) / 2:
        return True
    return len(names) > 1 and _counts(names) and not any(_counts(row[labelled:]) for row in rest[:3])


def _values(cells: list[list[str]], lines: list[int], file: Location) -> np.ndarray:
    values = np.empty((len(cells), len(cells[0])))
    for index, (line, row) in enumerate(zip(lines, cells, strict=True)):
        if len(row) != values.shape[1]:
            raise InputError(
                f"{file}, line {line}: {len(row)} values, where line {lines[0]} has {values.shape[1]}. "
                "Check that the file is whole."
            )
        try:
            values[index] = row
        except ValueError:
            word = next(filter(_is_word, row), None)
            if word is not None:
                raise InputError(f"{file}, line {line}: {word[:40]!r} is not a number. Mend the cell.") from None
            values[index] = [_number(cell) for cell in row]
    return values
