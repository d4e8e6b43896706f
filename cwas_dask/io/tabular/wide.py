"""A large text table, whose columns stay in the file until they are asked for."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter

from cwas_dask.errors import InputError, warn_once
from cwas_dask.io.storage.location import Location, unreadable
from cwas_dask.io.tabular.text import cleaned, encoding_of, tidy

_CELLS_AT_ONCE = 2**18
_BETWEEN = "\0"  # separates the cells of a held column, since no text contains it


def lines_of(file: Location) -> Iterator[str]:
    """Yield a file's decoded lines, to which `cleaned` has not yet been applied."""
    try:
        with file.open(2**24) as data:
            encoding = encoding_of(data.read(2000))
            data.seek(0)
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            for line in io.TextIOWrapper(data, encoding, errors):
                line = line.rstrip("\0\n")
                if _BETWEEN in line:
                    raise UnicodeError
                yield line
    except UnicodeError:
        raise InputError(f"{file}: this is not a text file. Save it as UTF-8 text.") from None
    except OSError as error:
        raise unreadable(file, error) from None


@dataclass(eq=False)
class WideFile:
    """The columns of a large text table.

    Each `load` reads the file once. A column is then held as a few long strings, at about a byte a character.
    """

    file: Location
    delimiter: str
    header: list[str]
    first_line: int  # of the body
    lines: list[int] = field(default_factory=list)  # of the rows, from the first `load` on
    _held: dict[int, list[str]] = field(default_factory=dict)
    _stamp: list[object] | None = None

    def cells(self, position: int) -> list[str]:
        self.load([position])
        return _BETWEEN.join(self._held[position]).split(_BETWEEN)

    def load(self, positions: Iterable[int]) -> None:
        wanted = sorted(set(positions) - self._held.keys())
        if not wanted:
            return
        stamp = self.file.stamp()
        if stamp != (self._stamp or stamp):
            raise InputError(f"{self.file}: it changed after its design was made. Make the design again.")
        pick = itemgetter(*wanted, 0)  # the spare 0 makes it give a tuple even for one column
        columns: dict[int, list[str]] = {position: [] for position in wanted}
        lines: list[int] = []
        batch: list[tuple[str, ...]] = []

        def keep() -> None:
            for pieces, cells in zip(columns.values(), zip(*batch, strict=True), strict=False):
                pieces.append(_BETWEEN.join(map(tidy, cells)))
            batch.clear()

        for line, cells in self._rows(wanted[-1]):
            lines.append(line)
            batch.append(pick(cells))
            if len(batch) * len(wanted) > _CELLS_AT_ONCE:
                keep()
        keep()
        self._held |= columns
        self.lines[:] = lines  # in place, since the `Table` shares this list
        self._stamp = stamp

    def _rows(self, last: int) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number, and its cells at least as far as position `last`."""
        width = len(self.header)
        delimiter = self.delimiter
        doubts: set[str] = set()
        number = 0

        def read() -> Iterator[str]:
            nonlocal number
            for number, line in enumerate(lines_of(self.file), 1):
                if number >= self.first_line:
                    yield line if line.isascii() and "\x1a" not in line else cleaned(line, doubts.add)

        source = read()
        for line in source:
            # Only a line with quotes, too many cells or the look of a repeated header needs the slow, full parser.
            if '"' in line or line.count(delimiter) >= width or line.lstrip().startswith(self.header[0] or delimiter):
                cells = self._parsed(line, source, number)
                if not any(cell.strip() for cell in cells) or (
                    tidy(cells[0]) == self.header[0] and list(map(tidy, cells)) == self.header
                ):
                    continue
            elif line.strip(delimiter + " \t"):
                cells = line.split(delimiter, last + 1)
            else:
                continue
            if not cells[0].lstrip().startswith(("# ", "##")):
                if any(cell.strip() for cell in cells[width:]):
                    raise too_many_cells(str(self.file), number, len(cells), width)
                yield number, cells + [""] * (last + 1 - len(cells))
        warn_once((self.file, doubt) for doubt in doubts if not self._stamp)

    def _parsed(self, line: str, following: Iterator[str], number: int) -> list[str]:
        """Parse a row, which goes on through the `following` lines while a quote is open."""

        def record() -> Iterator[str]:
            yield line.rstrip(" ") + "\n"
            for more in following:
                yield more.rstrip(" ") + "\n"
            raise csv.Error("unexpected end of data")

        try:
            return next(csv.reader(record(), delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(
                f"{self.file}, line {number}: this is not a table ({error}). Look for an unclosed quote."
            ) from None


def too_many_cells(name: str, line: int, cells: int, width: int) -> InputError:
    return InputError(
        f"{name}, line {line}: {cells} cells, but the header has {width}. "
        "Give every column a name and a value, and quote cells that hold the delimiter."
    )
