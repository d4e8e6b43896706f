"""The tables that a design names: files, DataFrames, globs and BIDS datasets."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import pandas as pd

from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.ids import ID_COLUMNS
from cwas_dask.io.tabular.tables import LineOf, Table, read_table

TableSource: TypeAlias = Pathlike | pd.DataFrame
_SESSIONS_OF_SUBJECT = re.compile(r"(sub-[^_]+)_sessions\.tsv")
_BIDS_TABLES = ("participants.tsv", "sessions.tsv", "sub-*/sub-*_sessions.tsv", "phenotype/*.tsv")


def read_tables(sources: TableSource | Sequence[TableSource], expected: Iterable[str]) -> list[Table]:
    """Read each table once. The subjects' own `sub-*_sessions.tsv` files become one table, which comes last."""
    if isinstance(sources, str | os.PathLike | pd.DataFrame) or not isinstance(sources, Sequence):
        sources = [sources]
    if not sources:
        raise InputError("The list of phenotype tables is empty. Give at least one.")
    expected = list(expected)
    tables: list[Table] = []
    sessions: list[tuple[str, Table]] = []
    seen: set[Location] = set()
    for number, source in enumerate(sources, start=1):
        if isinstance(source, pd.DataFrame):
            table = read_table(source)
            tables.append(table.named(f"DataFrame {number}") if len(sources) > 1 else table)
            continue
        for file in _files(Location.of(source)):
            if file in seen:
                continue
            seen.add(file)
            if subject := _SESSIONS_OF_SUBJECT.fullmatch(file.name):
                sessions.append((subject[1], read_table(file, ["session_id"])))
            else:
                tables.append(read_table(file, expected, lazy=True))
    if sessions:
        tables.append(_stacked(sessions))
    return tables


def _files(place: Location) -> list[Location]:
    """Return the files that a path means: itself, the matches of a glob, or the tables of a BIDS dataset."""
    if place.url.startswith(("http://", "https://")):  # a web server lists nothing, and ? starts a query
        return [place]
    if glob.has_magic(place.url) and not place.exists():
        if found := [file for file in place.glob() if not file.name.endswith(".json")]:
            return found
        raise InputError(f"{place}: no such file, and none matches it as a pattern. Check the path.")
    if not place.is_local and "." in place.name:
        return [place]
    if not place.is_folder():
        return [place]
    patterns = ("*.tsv",) if place.name == "phenotype" else _BIDS_TABLES
    if found := [file for pattern in patterns for file in (place / pattern).glob()]:
        return found
    raise InputError(
        f"{place}: this is a folder, and it has no participants.tsv, sessions.tsv or phenotype/ tables as a BIDS "
        "dataset does. Name a file in it."
    )


def _stacked(sessions: Sequence[tuple[str, Table]]) -> Table:
    """Stack each subject's table of sessions into one, with the ids from the files' names as its first column."""
    names = dict.fromkeys(name for _, table in sessions for name in table.header if name)
    header = [ID_COLUMNS[0], *(name for name in names if name != ID_COLUMNS[0])]
    rows: list[list[str]] = []
    lines: list[int] = []
    for subject, table in sessions:
        for name in filter(None, table.header):
            table.find(name)  # two columns of one name are an error
        for line, cells in zip(table.lines, table.rows, strict=True):
            by_name = dict(zip(table.header, cells, strict=True))
            rows.append([subject, *(by_name.get(name, "") for name in header[1:])])
            lines.append(LineOf(len(rows), f"{line} of {subject}_sessions.tsv"))
    return Table("sub-*_sessions.tsv", header, rows, lines)
