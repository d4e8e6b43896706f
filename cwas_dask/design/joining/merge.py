"""Several phenotype tables as one, joined by id and session."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cwas_dask.design.phenotypes.sessions import find_session_column, session_key, traits_named_like_sessions
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.tabular.ids import ID_COLUMNS, match_ids, plain
from cwas_dask.io.tabular.tables import LineOf, Table
from cwas_dask.io.tabular.text import fold, is_blank


@dataclass(frozen=True, eq=False)
class Merged:
    """Several tables joined into one, with its columns of ids and sessions."""

    table: Table
    id_column: str
    session_column: str | None


@dataclass(frozen=True, eq=False)
class _Source:
    """One of the tables that are joined."""

    table: Table
    id_column: str
    session_column: str | None
    rows: dict[str, dict[str, list[int]]]  # by person, and then by the session's key; that is "" if there is none

    @property
    def stem(self) -> str:
        """The file's name as part of a column's."""
        name = re.split(r"[/\\]", self.table.name)[-1].removeprefix("sub-*_")
        return re.sub(r"\W+", "_", name.partition(".")[0])


@dataclass(frozen=True, eq=False)
class _JoinedRow:
    person: str
    session: str
    rows: tuple[int | None, ...]  # in each source


@dataclass(frozen=True, eq=False)
class _JoinedColumns:
    """The joined table's cells, which are taken from the sources when they are asked for."""

    sources: Sequence[_Source]
    rows: Sequence[_JoinedRow]
    # For each position in the header: its cells, or the source and name to read them from, or why it cannot be used.
    columns: list[list[str] | tuple[int, str] | InputError]

    def cells(self, position: int) -> list[str]:
        column = self.columns[position]
        if isinstance(column, InputError):
            raise InputError(str(column))
        return self.taken(*column) if isinstance(column, tuple) else column

    def taken(self, source: int, name: str) -> list[str]:
        cells = self.sources[source].table.cells(name)
        return ["" if (row := joined.rows[source]) is None else cells[row] for joined in self.rows]

    def load(self, positions: Iterable[int]) -> None:
        wanted = [column for position in positions if isinstance(column := self.columns[position], tuple)]
        for index, source in enumerate(self.sources):
            source.table.hold(name for owner, name in wanted if owner == index)


def merge_tables(tables: Sequence[Table], id_column: str | None, session_column: str | None) -> Merged:
    """A row for each person and session in any table. A table without sessions serves all of a person's rows.

    `id_column` and `session_column` are used in the tables that have them; the others have columns of usual names.
    """
    name = listing((table.name for table in tables), 4)
    for option, column in (("--id-column", id_column), ("--session-column", session_column)):
        if column and not any(table.find(column) for table in tables):
            raise InputError(f"{name}: there is no column {column!r} in any of these tables. Check {option}.")
    sources = _sources(tables, id_column, session_column)
    _warn_of_unshared_sessions(sources)
    rows = _joined_rows(sources)
    joined = _JoinedColumns(sources, rows, [[row.person for row in rows]])
    header = [sources[0].id_column]
    session_names = list(dict.fromkeys(source.session_column for source in sources if source.session_column))
    for session_name in {fold(spelling): spelling for spelling in reversed(session_names)}.values():
        header.insert(1, session_name)
        joined.columns.append([row.session for row in rows])

    holders: dict[str, list[tuple[int, str]]] = defaultdict(list)
    keys = set(map(fold, header))
    for index, source in enumerate(sources):
        for column in source.table.header:
            is_status = column == "SES" and column != source.session_column  # beside another table's `ses`
            if column and column != source.id_column and (is_status or fold(column) not in keys):
                holders[fold(column)].append((index, column))
    for index, source in enumerate(sources):
        source.table.hold(name for held in holders.values() if held[1:] for owner, name in held if owner == index)

    per_person = {header[0]}
    categorical = set()
    for held in holders.values():
        for column, content, origins in _merged_column(joined, held):
            header.append(column)
            joined.columns.append(content)
            if not any(sources[index].session_column for index, _ in origins):
                per_person.add(column)
            if any(original in sources[index].table.categorical for index, original in origins):
                categorical.add(column)
    table = Table(
        name,
        header,
        [row for source in sources for row in source.table.rows],
        [LineOf(number, _lines(sources, row)) for number, row in enumerate(rows, start=1)],
        decimal_comma=all(table.decimal_comma for table in tables),
        categorical=frozenset(categorical),
        wide=joined,
        per_person=frozenset(per_person),
        parts=len(tables),
    )
    return Merged(table, header[0], header[1] if session_names else None)


def _id_column_of(table: Table, named: str | None) -> str:
    if column := table.find(*filter(None, [named, ID_COLUMNS[0]])):
        return column
    usual = list(dict.fromkeys(filter(None, map(table.find, ID_COLUMNS))))
    if not usual:
        raise InputError(
            f"{table.name}: it has no column of ids by which to join it to the other tables. Call that column "
            "participant_id, or name it with --id-column."
        )
    table.hold(usual)
    first = table.cells(usual[0])
    for other in usual[1:]:
        alike = sum(plain(one) == plain(two) for one, two in zip(first, table.cells(other), strict=True))
        if alike < len(first) / 2:
            raise InputError(
                f"{table.name}: both {usual[0]!r} and {other!r} could hold the ids, and they disagree. "
                "Choose one with --id-column."
            )
    return usual[0]


def _sources(tables: Sequence[Table], id_column: str | None, session_column: str | None) -> list[_Source]:
    """Each table's rows by person. A person goes by the spelling in the first table that has them."""
    id_columns = [_id_column_of(table, id_column) for table in tables]
    # The NIMH Data Archive's tables describe each column in a sentence, in the row below the header.
    ids = [
        ["" if is_blank(cell) or cell.count(" ") > 2 else cell for cell in table.cells(column)]
        for table, column in zip(tables, id_columns, strict=True)
    ]
    repeats = any(count > 1 for cells in ids for count in Counter(filter(None, cells)).values())
    known_sessions: set[str] = set()
    for table, cells in zip(tables, ids, strict=True):
        rows_of_people = _rows_by_id(cells).values()
        if any(len(rows) > 1 for rows in rows_of_people):
            traits = traits_named_like_sessions(table, rows_of_people, ())
            if long_column := (session_column and table.find(session_column)) or find_session_column(
                table, True, traits
            ):
                known_sessions.update(map(session_key, table.cells(long_column)))
    people: dict[str, None] = {}
    sources: list[_Source] = []
    for table, column, cells in zip(tables, id_columns, ids, strict=True):
        found, rivals = match_ids(list(people), cells)
        if rivals:
            raise InputError(
                f"{table.name}: the ids in {column!r} do not tell {listing(rivals)} apart. Spell them alike in all "
                "the tables."
            )
        earlier_columns = {fold(name) for source in sources for name in source.table.header}
        more_subjects = len(earlier_columns.intersection(map(fold, table.header))) > max(len(table.header) / 2, 1)
        if people and not found and not more_subjects:
            raise InputError(
                f"{table.name}: no id in column {column!r} ({listing(cells, 3)}) is in the tables before it "
                f"({listing(people, 3)}). Spell them alike, or name the column of ids with --id-column."
            )
        person_of = {row: person for person, rows in found.items() for row in rows}
        sessions = session_column and table.find(session_column)
        if not sessions:
            traits = traits_named_like_sessions(table, _rows_by_id(cells).values(), known_sessions)
            sessions = find_session_column(table, repeats, traits)
        labels = table.cells(sessions) if sessions else [""] * len(cells)
        by_person: dict[str, dict[str, list[int]]] = {}
        for row, (cell, label) in enumerate(zip(cells, labels, strict=True)):
            if cell:
                by_person.setdefault(person_of.get(row, cell), {}).setdefault(session_key(label), []).append(row)
        people |= dict.fromkeys(by_person)
        sources.append(_Source(table, column, sessions, by_person))
    return sources


def _rows_by_id(ids: Sequence[str]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, name in enumerate(ids):
        if name:
            rows[name].append(row)
    return rows


def _warn_of_unshared_sessions(sources: Sequence[_Source]) -> None:
    """Two tables that each have labels which the other lacks may be spelling the same visits differently."""
    labels = {}
    for source in sources:
        if source.session_column:
            cells = source.table.cells(source.session_column)
            labels[source.table.name] = {session_key(cell): cell for cell in cells if session_key(cell)}
    for (first, first_labels), (second, second_labels) in itertools.combinations(labels.items(), 2):
        only_first = [label for key, label in first_labels.items() if key not in second_labels]
        only_second = [label for key, label in second_labels.items() if key not in first_labels]
        if only_first and only_second:
            mend = "If they are the same visits, spell them alike."
            warn(
                f"Only {first} has the sessions {listing(only_first, 4)}, and only {second} has "
                f"{listing(only_second, 4)}. {mend}",
                f"{first} and {second} each have sessions that the other lacks. {mend}",
            )
            return


def _joined_rows(sources: Sequence[_Source]) -> list[_JoinedRow]:
    """A table's duplicate rows stay duplicates, to be refused if they are a cohort's subject's."""
    spellings: dict[str, str] = {"": ""}
    for source in sources:
        for label in source.table.cells(source.session_column) if source.session_column else ():
            spellings.setdefault(session_key(label), label)
    joined = []
    for person in dict.fromkeys(person for source in sources for person in source.rows):
        visits = [source.rows.get(person, {}) for source in sources]
        keys = [key for source, rows in zip(sources, visits, strict=True) if source.session_column for key in rows]
        for key in dict.fromkeys(keys or [""]):
            choices: list[Sequence[int | None]] = [
                rows.get(key if source.session_column else "") or [None]
                for source, rows in zip(sources, visits, strict=True)
            ]
            joined += [_JoinedRow(person, spellings[key], rows) for rows in itertools.product(*choices)]
    return joined


def _lines(sources: Sequence[_Source], joined: _JoinedRow) -> str:
    places = []
    for source, row in zip(sources, joined.rows, strict=True):
        if row is not None:
            line = source.table.lines[row]
            file = re.split(r"[/\\]", source.table.name)[-1]
            places.append(str(line) if isinstance(line, LineOf) else f"{line} of {file}")
    return " / ".join(places)


def _same(first: str, second: str) -> bool:
    try:
        return float(first.replace(",", ".")) == float(second.replace(",", "."))
    except ValueError:
        return fold(first) == fold(second)


def _merged_column(
    joined: _JoinedColumns, held: list[tuple[int, str]]
) -> list[tuple[str, list[str] | tuple[int, str] | InputError, list[tuple[int, str]]]]:
    """The joined table's columns for one name: each one's name, content and origins.

    Where the tables disagree, the plain name is an error once it is used, and each table's goes by `file.name`.
    """
    name = held[0][1]
    sources = joined.sources
    if len({index for index, _ in held}) < len(held) or len(held) == 1:  # `Table.find` deals with a name used twice
        return [(origin[1], origin, [origin]) for origin in held]
    merged = [""] * len(joined.rows)
    disagreeing = set()
    with_sessions_first = sorted(held, key=lambda origin: not sources[origin[0]].session_column)
    given_by_visit: set[str] = set()
    for index, original in with_sessions_first:
        for position, cell in enumerate(joined.taken(index, original)):
            person = joined.rows[position].person
            if is_blank(cell):
                continue
            if sources[index].session_column:
                given_by_visit.add(person)
            if merged[position]:
                if not _same(merged[position], cell):
                    disagreeing.add(position)
            elif sources[index].session_column or person not in given_by_visit:
                merged[position] = cell
    if not disagreeing:
        return [(name, merged, held)]
    stems = [sources[index].stem for index, _ in held]
    if len(set(stems)) < len(stems):
        stems = [f"table_{index + 1}" for index, _ in held]
    qualified = [f"{stem}.{name}" for stem in stems]
    conflict = InputError(
        f"{listing(sources[index].table.name for index, _ in held)}: the tables disagree on {name!r} in "
        f"{counted(len(disagreeing), 'row')}, first on line {_lines(sources, joined.rows[min(disagreeing)])}. "
        f"Choose one table's by writing {' or '.join(qualified)}, or make them agree."
    )
    return [
        (name, conflict, held),
        *((column, origin, [origin]) for column, origin in zip(qualified, held, strict=True)),
    ]
