"""A table's cells as numbers or as levels. Nothing doubtful is read silently."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cwas_dask.design.phenotypes.codes import SURE, Codes, flag, for_column, is_code, suspects
from cwas_dask.design.phenotypes.levels import Spelling, is_named_like_a_label, read_spelling, warn_of_spellings
from cwas_dask.errors import InputError, listing, raise_all, warn
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold

_MISSING = {"", "n/a", "na", "n.a.", "n.a", "nan", "<na>", "null", "missing", ".", "?", "#n/a", "#null!"}
_MISSING |= {"#value!", "#div/0!", "#ref!", "#num!", "#name?", "--", "–", "—"}
_MISSING_AMONG_NUMBERS = {"none", "unknown", "-"}  # among words, these can be real levels
_NO_ANSWER = re.compile(r"(refused?|declined?|prefer not)( to \w+)?|(don.?t|do not) know|no answer|not answered")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


@dataclass(frozen=True, eq=False)
class Column:
    """Floats, or for a categorical column its levels as text. `missing` maps a position to what it held."""

    values: np.ndarray
    missing: dict[int, str]
    spelling: Spelling = field(default_factory=Spelling)

    @property
    def categorical(self) -> bool:
        return self.values.dtype == object


@dataclass(frozen=True, eq=False)
class _Reading:
    """A column, and all that was doubtful in reading it."""

    name: str
    column: Column
    numbers: np.ndarray  # before any was taken as missing
    problems: list[str]
    suspect: dict[float, int]  # each undeclared code, and the first line that holds it
    kept: list[str]  # numbers that were taken as real, and could be codes


def read_column(table: Table, name: str, rows: Sequence[int], *, categorical: bool, codes: Codes) -> Column:
    """Read some rows of one column."""
    return read_columns(table, [(name, categorical)], rows, codes)[name, categorical]


def read_columns(
    table: Table, wanted: Sequence[tuple[str, bool]], rows: Sequence[int], codes: Codes
) -> dict[tuple[str, bool], Column]:
    """Read some rows of these columns, each with whether it must be categorical. One error has all their problems."""
    readings = {request: _read(table, *request, rows, codes) for request in dict.fromkeys(wanted)}
    for reading in readings.values():
        name = reading.name
        _warn_of_no_answers(table, name, reading.column, codes)
        kept = reading.kept
        if not kept:
            continue
        warn(
            f"{table.name}: column {name!r} is used with {listing(kept)} as real, though some studies write that for a "
            f"missing value. Pass {flag('missing', kept, name)} or {flag('real', kept, name)} to say which it is.",
            None if all(is_code(float(number)) for number in kept) else _unquoted(table, name),
        )
    warn_of_spellings(table.name, {reading.name: reading.column.spelling for reading in readings.values()})
    problems = [problem for reading in readings.values() for problem in reading.problems]
    raise_all(problems + _undeclared(table, list(readings.values())))
    return {request: reading.column for request, reading in readings.items()}


def _warn_of_no_answers(table: Table, name: str, column: Column, codes: Codes) -> None:
    """Warn of levels such as Refused, which is how an SPSS or Stata file shows a code that it does not declare."""
    if not column.categorical:
        return
    levels = set(np.delete(column.values, list(column.missing))) - for_column(codes.real, name)
    if found := sorted(filter(_NO_ANSWER.fullmatch, levels)):
        warn(
            f"{table.name}: column {name!r} is used with {listing(map(repr, found))} as a level like the others. Pass "
            f"{flag('missing', found, name)} or {flag('real', found, name)} to say whether it means missing.",
            f"{table.name}: column {name!r} is used with a level that may mean no answer. Pass --missing or --real to "
            "say which it is.",
        )


def _unquoted(table: Table, name: str) -> str:
    """The warning for results and reports, where an odd number could be one subject's real value."""
    return (
        f"{table.name}: column {name!r} is used with a number as real that lies far from the others, though some "
        "studies write that for a missing value. Pass --missing or --real to say which it is."
    )


def read_quietly(table: Table, name: str, rows: Sequence[int], categorical: bool, codes: Codes) -> tuple[Column, bool]:
    """A column, and whether a number that it takes as real could be a code. An error quotes no subject's value."""
    reading = _read(table, name, categorical, rows, codes)
    if reading.suspect:
        found = listing(f"{code:.15g}" for code in sorted(reading.suspect))
        raise InputError(f"suspect codes for missing values ({found}); settle them with --missing or --real")
    if reading.column.spelling.words_and_numbers:
        raise InputError("its levels are written both as words and as numbers; write them in one way")
    if reading.problems:
        raise InputError("a cell cannot be read as a number like the others; mend it, or declare it with --missing")
    return reading.column, bool(reading.kept)


def warn_of_idle_codes(table: Table, names: Sequence[str], rows: Sequence[int], codes: Codes) -> None:
    """Warn of the codes given as --missing that occur nowhere in these columns and rows."""
    idle = {code for code in codes.missing if fold(code[1]) not in _MISSING}
    for name in names if idle else ():
        cells = _folded(table, name, rows)
        numbers = _numbers(cells, table.decimal_comma)
        idle = {code for code in idle if not _among(cells, numbers, for_column([code], name), table).any()}
    if idle:
        typed = listing(sorted(f"{column}:{code}" if column else code for column, code in idle))
        warn(f"{table.name}: --missing {typed!r} matches nothing in the columns and rows that the design uses.")


def _folded(table: Table, name: str, rows: Sequence[int]) -> list[str]:
    """A column's cells in these rows, in the form in which they are compared."""
    every = table.cells(name)
    return [fold(every[row]).replace("−", "-") for row in rows]


def _among(cells: Sequence[str], numbers: np.ndarray, codes: set[str], table: Table) -> np.ndarray:
    """Which cells are one of the `codes`, either as text or as a number."""
    spelled = np.array([cell in codes for cell in cells], bool)
    return spelled | np.isin(numbers, _numbers(sorted(codes), table.decimal_comma))


def _read(table: Table, name: str, categorical: bool, rows: Sequence[int], codes: Codes) -> _Reading:
    """Decide whether a column holds numbers or levels, and which cells are missing. Each mask is (row,)."""
    every = table.cells(name)
    cells = _folded(table, name, rows)
    raw = [every[row] for row in rows]
    numbers = _numbers(cells, table.decimal_comma)
    vouched = _among(cells, numbers, for_column(codes.real, name), table)
    declared = _among(cells, numbers, for_column(codes.missing, name), table) & ~vouched
    blank = declared | np.array([cell in _MISSING for cell in cells], bool)
    weak = np.array([cell in _MISSING_AMONG_NUMBERS for cell in cells], bool)
    words = np.isnan(numbers) & ~blank & ~weak
    real = ~np.isnan(numbers) & ~blank
    sure_codes = [number for number in set(numbers[numbers < -998]) if SURE.fullmatch(f"{number:.15g}")]
    sure = np.isin(numbers, sure_codes) & ~vouched  # such as -9999, which means missing without being declared
    worded = bool(words.sum() > (real & ~sure).sum())
    categorical = categorical or worded or name in table.categorical

    # Declared codes stay in as evidence, so that declaring one of several leaves the rest as suspect.
    evidence = real | np.isin(numbers, [number for number in set(numbers[declared]) if is_code(number)])
    likely, possible = suspects(
        numbers[evidence], among_words=worded, are_labels=categorical or is_named_like_a_label(name)
    )
    coded = real & ~vouched & (np.isin(numbers, list(likely)) | (sure & categorical))
    if codes.all_real:
        possible = possible | set(numbers[coded])
        coded = np.zeros_like(coded)
    kept = [f"{number:.15g}" for number in sorted(possible.intersection(numbers[real & ~vouched]))]
    blank |= coded & sure
    suspect = {
        float(numbers[position]): table.lines[rows[position]] for position in np.flatnonzero(coded & ~sure)[::-1]
    }
    if categorical:
        blank |= np.array([cell == "-" for cell in cells], bool) & ("+" not in cells)
        levels = [
            f"{number:.15g}" if is_real else cell.rstrip(".")
            for cell, number, is_real in zip(cells, numbers, real, strict=True)
        ]
        spelling = read_spelling({levels[position] for position in np.flatnonzero(~blank & ~coded)})
        renamed = spelling.renamed
        values = np.array([renamed.get(level, level) for level in levels], object)
        column = Column(values, {int(position): raw[position] for position in np.flatnonzero(blank)}, spelling)
        mixed = [_words_and_numbers(table, name, values[~blank])] if spelling.words_and_numbers else []
        return _Reading(name, column, numbers, mixed, suspect, kept)

    def problem(position: int, cause: str) -> str:
        return f"{table.name}, line {table.lines[rows[position]]}: column {name!r} holds {raw[position]!r}, {cause}"

    first_of_each_word = {cells[position]: int(position) for position in np.flatnonzero(words)[::-1]}
    problems = []
    for position in sorted(first_of_each_word.values()):
        cause = (
            f"which is not a number like the others. Mend the cell, pass {flag('missing', [raw[position]])} if it "
            f"means missing, or write C({name}) if the column is categorical."
        )
        problems.append(problem(position, cause))
    doubtful = _doubtful_separator(cells, real, table.decimal_comma)
    if doubtful is not None:
        problems.append(problem(doubtful, "where the separator may mark thousands or decimals. Write 1234 or 1.2340."))
    real &= ~blank
    column = Column(
        np.where(real, numbers, np.nan), {int(position): raw[position] for position in np.flatnonzero(~real)}
    )
    return _Reading(name, column, numbers, problems, suspect, kept)


def _words_and_numbers(table: Table, name: str, levels: np.ndarray) -> str:
    numbers = sorted({level for level in levels if level.isdigit()})
    return (
        f"{table.name}: column {name!r} has its levels both as words and as numbers "
        f"({listing(sorted(set(levels)))}), and nothing tells which number is which word. Write them in one way in "
        f"the table, or pass {flag('missing', numbers, name)} if the numbers mean missing."
    )


def _undeclared(table: Table, readings: Sequence[_Reading]) -> list[str]:
    """The message, if any, that names every suspect code and the options that settle them all."""
    found = {reading.name: dict(sorted(reading.suspect.items())) for reading in readings if reading.suspect}
    if not found:
        return []
    every = sorted({code for codes in found.values() for code in codes})
    places = "; ".join(
        f"column {name!r} holds {', '.join(f'{code:.15g} (line {line})' for code, line in codes.items())}"
        for name, codes in found.items()
    )
    # A code given for every column would also take the -1 of a contrast.
    real_elsewhere = any(
        code in reading.numbers and code not in reading.suspect for reading in readings for code in every
    )
    scopes = found.items() if real_elsewhere else [(None, every)]
    missing, real = (
        " ".join(flag(option, (f"{code:.15g}" for code in codes), name) for name, codes in scopes)
        for option in ("missing", "real")
    )
    return [
        f"{table.name}: {places}. Such a number looks like a code for a missing value. If so, add {missing} to the "
        f"options; for real values, add {real} instead."
    ]


def _has_decimal_comma(cells: Sequence[str], table_has: bool) -> bool:
    """Whether a comma marks decimals in these cells. `table_has` is what the rest of the table suggests."""
    cells = [cell for cell in cells if "," in cell]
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
    marked = [int(position) for position in np.flatnonzero(real) if mark in cells[int(position)]]
    doubtful = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", cells[position]) for position in marked)
    return marked[0] if marked and doubtful else None
