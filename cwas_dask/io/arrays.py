"""A two-dimensional array of numbers from text, with whatever labels it has."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError
from cwas_dask.io.location import Location, read_input
from cwas_dask.io.text import decode, tidy

_MISSING = {"", "n/a", "na", "nan", "null"}


@dataclass(frozen=True, eq=False)
class Labelled:
    values: np.ndarray
    columns: tuple[str, ...] | None = None
    rows: tuple[str, ...] | None = None


def read_array(file: Location) -> Labelled:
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
