"""Tables from CSV, TSV, xlsx, SPSS, Stata or a DataFrame, kept as text until a column is asked for."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import pandas as pd

from cwas_dask.errors import InputError, suggestion
from cwas_dask.io.storage.location import Location, Pathlike, read_input, unreadable
from cwas_dask.io.tabular.spss_stata import is_spss_or_stata, read_spss_or_stata
from cwas_dask.io.tabular.text import cleaned, decode, fold, tidy
from cwas_dask.io.tabular.wide import WideFile, lines_of, too_many_cells

Rows = list[tuple[int, list[str]]]  # line number, cells
_DELIMITERS = "\t;,| "
_HEADER_WITHIN = 50
LARGE = 2**23  # bytes, from which a text file may be read a few columns at a time
_HEAD = 2**21  # characters that show the form of such a file


class LazyColumns(Protocol):
    """Cells that are fetched a column at a time, by its position in the header."""

    def cells(self, position: int) -> list[str]: ...

    def load(self, positions: Iterable[int]) -> None: ...


class LineOf(int):
    """The number of a row in a table that was made from several files. It prints as its lines in those files."""

    place: str

    def __new__(cls, number: int, place: str = "") -> Self:
        line = super().__new__(cls, number)
        line.place = place
        return line

    def __str__(self) -> str:
        return self.place


@dataclass(frozen=True, eq=False)
class Table:
    """A header and rows of text. `name` and `lines`, each row's line in its file, are for messages."""

    name: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool = False  # whether the table as a whole shows that it writes 1,5
    categorical: frozenset[str] = frozenset()  # columns that a DataFrame declared so
    wide: LazyColumns | None = None  # the source of a large or joined table's cells; `rows` is then only a sample
    value_codes: dict[str, list[str]] = field(default_factory=dict)  # the numbers behind SPSS's and Stata's labels
    filled: dict[str, list[str]] = field(default_factory=dict)  # columns whose gaps were filled from other visits
    parts: int = 1  # how many tables it was joined from
    per_person: frozenset[str] = frozenset()  # the columns that came from those of them that have no sessions

    def named(self, name: str) -> "Table":
        return replace(self, name=name)

    @cached_property
    def _columns_by_key(self) -> list[dict[str, list[str]]]:
        """The columns by their names, in each of the three spellings that `find` tries."""
        found: list[dict[str, list[str]]] = [defaultdict(list) for _ in range(3)]
        for column in filter(None, self.header):
            for key, columns in zip((tidy, fold, _letters), found, strict=True):
                columns[key(column)].append(column)
        return found

    def find(self, *names: str) -> str | None:
        """Return the column with the first of these names. Failing an exact match, case and spacing are ignored."""
        for name in names:
            for key, columns in zip((tidy, fold, _letters), self._columns_by_key, strict=True):
                matches = columns.get(key(name), [])
                if len(matches) > 1:
                    raise InputError(f"{self.name}: {len(matches)} columns are named {name!r}. Rename one.")
                if matches:
                    return matches[0]
        return None

    def require(self, name: str) -> str:
        """Find a column as `find` does, but raise an error with a suggestion if there is none."""
        column = self.find(name)
        if column is None:
            mend = suggestion(name, [column for column in self.header if column])
            raise InputError(f"{self.name}: there is no column {name!r}. {mend}")
        return column

    def usable(self, names: Iterable[str]) -> list[str]:
        """Return the columns with these names, leaving out any that would be an error to use.

        This suits optional columns, which the user did not ask for.
        """
        found = []
        for name in names:
            with suppress(InputError):
                if column := self.find(name):
                    if self.parts > 1:
                        self.cells(column)  # the tables may disagree on it
                    found.append(column)
        return list(dict.fromkeys(found))

    def cells(self, column: str) -> list[str]:
        if column in self.filled:
            return self.filled[column]
        position = self.header.index(column)
        return self.wide.cells(position) if self.wide else [row[position] for row in self.rows]

    def hold(self, columns: Iterable[str]) -> None:
        """Read these columns of a large table in one pass. Its `lines` are known from then on."""
        if self.wide:
            wanted = set(columns)
            positions = [position for position, name in enumerate(self.header) if name in wanted]
            self.wide.load([0, *positions])


def _letters(name: str) -> str:
    """Strip a name of case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", fold(name))


def read_table(
    source: Pathlike | Location | pd.DataFrame, expected: Iterable[str] = (), *, lazy: bool = False
) -> Table:
    """Read a table. Column names in `expected` help to tell the header from title rows above it.

    If `lazy`, a large text file's columns are read only by `hold` and `cells`.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    file = Location.of(source)
    names = {_letters(name) for name in expected}
    if lazy and (table := _from_head(file, names)):
        return table
    data = read_input(file)
    if is_spss_or_stata(data, file):
        labelled = read_spss_or_stata(data, file)
        codes = {tidy(str(name)): list(map(_cell, column)) for name, column in labelled.codes.items()}
        return replace(_from_frame(labelled.values), name=str(file), value_codes=codes)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file}: this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = [rows for rows in _sheets(data, file) if rows]
        named = [rows for rows in sheets if _named_header(rows, names) is not None]
        return _from_rows((named or sheets or [[]])[0], str(file), names, "")
    rows, delimiter = _split(decode(data, str(file)), str(file))
    return _from_rows(rows, str(file), names, delimiter)


def _from_head(file: Location, expected: set[str]) -> Table | None:
    """Open a large text table by reading its first lines only.

    None leaves the file, and whatever is wrong with it, to the usual reader.
    """
    with suppress(OSError, TypeError, InputError):  # a web server may give no size
        if file.size() < LARGE or file.name.lower().endswith((".sav", ".zsav", ".dta")):
            return None
        lines = []
        size = 0
        quotes = 0
        for line in lines_of(file):
            lines.append(cleaned(line, lambda _: None))  # any warning is given when the columns are read
            size += len(line)
            quotes += line.count('"')
            enough = len(lines) > 250 or (size > _HEAD and len(lines) > 12)
            if enough and (quotes % 2 == 0 or size > 2 * _HEAD):
                break
        rows, delimiter = _split("\n".join(lines), str(file))
        if delimiter != " ":
            head = _from_rows(rows, str(file), expected, delimiter)
            first = 1 + next(line for line, cells in rows if cells == head.header)
            wide = WideFile(file, delimiter, head.header, first)
            return replace(head, lines=wide.lines, wide=wide)
    return None


def _cell(value: object) -> str:
    """Write a value as tidy text, which is empty if it is missing."""
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    return tidy(str(int(value) if isinstance(value, float) and value.is_integer() else value))


def _from_frame(frame: pd.DataFrame) -> Table:
    unnamed = frame.index.names == [None]
    if not (unnamed and isinstance(frame.index, pd.RangeIndex)) and frame.index.name not in frame.columns:
        frame = frame.reset_index(allow_duplicates=True)
    header = [tidy(str(name)) for name in frame.columns]
    declared = [isinstance(kind, pd.CategoricalDtype) for kind in frame.dtypes]
    categorical = frozenset(name for name, flag in zip(header, declared, strict=True) if flag)
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    return Table("the DataFrame", header, rows, list(range(1, len(rows) + 1)), categorical=categorical)


def _sheets(data: bytes, file: Location) -> list[Rows]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return [
            _filled(enumerate(sheet.iter_rows(values_only=True), start=1))
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        ]
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise unreadable(file, error) from None


def _filled(rows: Iterable[tuple[int, Sequence[object]]]) -> Rows:
    """Turn the rows' values into text, and drop the empty rows."""
    tidied = ((line, [_cell(value) for value in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in tidied if any(cells)]


def _split(text: str, name: str) -> tuple[Rows, str]:
    """Split at the delimiter that gives the most rows one number of cells."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""

    def parse(delimiter: str, part: list[str], strict: bool = False) -> Rows:
        ended = ((line.strip() if delimiter == " " else line.rstrip(" ")) + "\n" for line in part)
        reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
        return _filled((reader.line_num, cells) for cells in reader)

    def agreement(delimiter: str) -> float:
        widths = Counter(len(cells) for _, cells in parse(delimiter, lines[:200]) if len(cells) > 1)
        # Spaces are also found inside cells, so they delimit only where little else does.
        return max(widths.values(), default=0) / (2.5 if delimiter == " " else 1)

    try:
        delimiter = declared[1] if declared else max(_DELIMITERS, key=agreement)
        try:
            return parse(delimiter, lines, strict=True), delimiter
        except csv.Error:
            if text.count('"') % 2:  # else it is only a space after a closing quote
                raise
            return parse(delimiter, lines), delimiter
    except csv.Error as error:
        raise InputError(f"{name}: this is not a table ({error}). Look for an unclosed quote.") from None


def _named_header(rows: Rows, names: set[str]) -> int | None:
    """Return the position of the row that has the most of the expected `names`, or None if no row has any."""
    # A title fills the first cell alone. A header may leave it empty, above the index that pandas or R wrote.
    hits = [
        len(names.intersection(map(_letters, cells)) - {""}) if any(cells[1:]) else 0
        for _, cells in rows[:_HEADER_WITHIN]
    ]
    return hits.index(max(hits)) if any(hits) else None


def _from_rows(rows: Rows, name: str, expected: set[str], delimiter: str) -> Table:
    """Find the header below any title rows, and make a table of the rows that follow it."""
    start = _named_header(rows, expected)
    if start is None:
        filled = [sum(map(bool, cells)) for _, cells in rows[:_HEADER_WITHIN]]
        start = next((index for index, count in enumerate(filled) if count > max(filled) / 2), 0)
    if len(rows) < start + 2:
        raise InputError(f"{name}: the table has no rows. It needs a header and then a row per entry.")
    header = rows[start][1]
    width = len(header)
    body = [
        (line, cells) for line, cells in rows[start + 1 :] if cells != header and not cells[0].startswith(("# ", "##"))
    ]
    for line, cells in body:
        if any(cells[width:]) or (delimiter == " " and len(cells) < width):
            raise too_many_cells(name, line, len(cells), width)
    cells_by_row = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    decimal_comma = any(
        re.fullmatch(r"-?(\d+,(\d{1,2}|\d{4,})|0,\d+)", cell)
        for row in cells_by_row[:200]
        for cell in row
        if "," in cell
    )
    return Table(name, header, cells_by_row, [line for line, _ in body], decimal_comma)
