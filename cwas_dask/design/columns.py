"""A table's cells as numbers or as levels. Nothing doubtful is read silently."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError
from cwas_dask.io.tables import Table
from cwas_dask.io.text import fold

_MISSING = {"", "n/a", "na", "n.a.", "n.a", "nan", "<na>", "null", "missing", ".", "?", "#n/a", "#null!"}
_MISSING |= {"#value!", "#div/0!", "#ref!", "#num!", "#name?", "--", "–", "—"}
_MISSING_AMONG_NUMBERS = {"none", "unknown", "-"}  # among words, these can be real levels
_SURE_CODE = re.compile(r"-9{3,}")
_DOUBTFUL_CODE = re.compile(r"-?(9{2,}[78]?|8{2,}|7{2,})|-9|-1")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


@dataclass(frozen=True, eq=False)
class Column:
    """Floats, or for a categorical column its levels as text. `missing` maps a position to what it held."""

    values: np.ndarray
    missing: dict[int, str]

    @property
    def categorical(self) -> bool:
        return self.values.dtype == object


def read_column(
    table: Table, name: str, rows: Sequence[int], *, categorical: bool, codes: Collection[str] | None
) -> Column:
    """Read some rows of a column. `codes` are the user's missing-value codes; None means look for them."""
    every = table.cells(name)
    raw = [every[row] for row in rows]
    cells = [fold(cell).replace("−", "-") for cell in raw]

    def problem(position: int, cause: str) -> InputError:
        where = f"{table.name}, line {table.lines[rows[position]]}"
        return InputError(f"{where}: column {name!r} holds {raw[position]!r}, {cause}")

    declared = {fold(code) for code in codes or ()}
    blank = np.array([cell in _MISSING or cell in declared for cell in cells], bool)
    weak = np.array([cell in _MISSING_AMONG_NUMBERS for cell in cells], bool)
    numbers = _numbers(cells, table.decimal_comma)
    blank |= np.isin(numbers, _numbers(sorted(declared), table.decimal_comma))
    words = np.isnan(numbers) & ~blank & ~weak
    real = ~np.isnan(numbers) & ~blank
    sure = _matching(numbers, _SURE_CODE) & (codes is None)
    if categorical or name in table.categorical or words.sum() > (real & ~sure).sum():
        blank |= sure | np.array([cell == "-" and "+" not in cells for cell in cells], bool)
        levels = [
            f"{number:.15g}" if is_real else cell.rstrip(".")
            for cell, number, is_real in zip(cells, numbers, real, strict=True)
        ]
        return Column(np.array(levels, object), {int(at): raw[at] for at in np.flatnonzero(blank)})

    if words.any():
        raise problem(
            int(words.argmax()),
            "which is not a number like the others. Mend the cell, declare it with --missing, "
            f"or write C({name}) if the column is categorical.",
        )
    doubtful = _doubtful_separator(cells, real, table.decimal_comma)
    if doubtful is not None:
        raise problem(doubtful, "where the separator may mark thousands or decimals. Write 1234 or 1.2340.")
    if codes is None:
        suspects = _matching(numbers, _DOUBTFUL_CODE)
        outliers = suspects & _far_from(numbers, numbers[real & ~suspects])
        if (outliers & ~sure).any():
            position = int((outliers & ~sure).argmax())
            raise problem(
                position,
                "which looks like a code for a missing value. If it is, pass "
                f"--missing={numbers[position]:g}; if it is a real value, pass --missing=n/a.",
            )
        real &= ~outliers
    return Column(np.where(real, numbers, np.nan), {int(at): raw[at] for at in np.flatnonzero(~real)})


def _has_decimal_comma(cells: Sequence[str], table_has: bool) -> bool:
    if any(re.fullmatch(r"[+-]?[0-9]{1,3}((,[0-9]{3})+\.[0-9]*|(,[0-9]{3}){2,})", cell) for cell in cells):
        return False
    pattern = r"[+-]?([0-9. ]*,([0-9]{1,2}|[0-9]{4,})|(0?|[0-9]{4,}),[0-9]+)(e[+-]?[0-9]+)?"
    return table_has or any(re.fullmatch(pattern, cell) for cell in cells)


def _numbers(cells: Sequence[str], table_has_decimal_comma: bool) -> np.ndarray:
    """Each cell's value, or NaN."""
    comma = _has_decimal_comma(cells, table_has_decimal_comma)
    grouped = re.compile(r"[+-]?[1-9][0-9]{0,2}([ '’%s][0-9]{3})+(%s[0-9]*)?" % ((".", ",") if comma else (",", r"\.")))
    values = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        if grouped.fullmatch(cell) and not (_NUMBER.fullmatch(cell) and "." in cell):
            cell = re.sub("[ '’.]" if comma else "[ '’,]", "", cell)
        if comma:
            cell = cell.replace(",", ".")
        if _NUMBER.fullmatch(cell) and np.isfinite(float(cell)):
            values[position] = float(cell)
    return values


def _doubtful_separator(cells: Sequence[str], real: np.ndarray, table_has_decimal_comma: bool) -> int | None:
    """The first cell like 1,234 or 1.234 that the rest of its column does not settle."""
    mark = "." if _has_decimal_comma(cells, table_has_decimal_comma) else ","
    marked = [int(at) for at in np.flatnonzero(real) if mark in cells[int(at)]]
    doubtful = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", cells[at]) for at in marked)
    return marked[0] if marked and doubtful else None


def _matching(numbers: np.ndarray, pattern: re.Pattern[str]) -> np.ndarray:
    return np.array([bool(pattern.fullmatch(f"{number:.15g}")) for number in numbers], bool)


def _far_from(numbers: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each number stands apart from `others`: a whole range beyond them, or of the other sign."""
    if len(set(others)) < 2:  # as in a column coded -1 and 1
        return np.abs(numbers) > 1
    low, high = others.min(), others.max()
    beyond = (numbers < low - (high - low)) | (numbers > high + (high - low))
    contrast = (numbers == -1) & (high <= 1)  # the coding -1, 0, 1
    return (beyond | ((numbers < 0) & (low >= 0))) & ~contrast
