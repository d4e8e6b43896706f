"""Which row of a table is which subject of a cohort."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from cwas_dask.design.phenotypes.sessions import VisitRows, find_session_column, rows_by_session
from cwas_dask.errors import InputError, listing, raise_all
from cwas_dask.io.tabular.ids import ID_COLUMNS, match_ids, plain, split_unit
from cwas_dask.io.tabular.tables import Table

_SEARCHED_IF_WIDE = 20  # the first columns of a large table, among which ids are looked for


@dataclass(frozen=True, eq=False)
class Candidates:
    """The rows of a table whose ids match the cohort's. A subject may still have several."""

    id_column: str
    rule: str  # a sentence on how the ids were matched
    people: dict[str, list[int]]  # each subject's rows
    visits: VisitRows | None  # each scan's rows, if sessions are apart

    @property
    def rows(self) -> dict[str, list[int]]:
        return self.visits.rows if self.visits else self.people


def candidate_rows(
    table: Table,
    id_column: str | None,
    units: Sequence[str],
    apart: bool,
    session_column: str | None = None,
    tested: Collection[str] = (),
) -> Candidates:
    """Find the rows that could belong to each of `units`, which are subjects, or sessions if those are `apart`."""
    listed = id_column or table.find(ID_COLUMNS[0])
    names_units = apart and listed is not None and any("_ses-" in cell for cell in table.cells(listed))
    apart = apart and not names_units
    subjects = list(dict.fromkeys(split_unit(unit)[0] for unit in units)) if apart else units
    column = id_column or _id_column(table, subjects)
    cells = table.cells(column)
    found, rivals = match_ids(subjects, cells)
    if rivals:
        raise InputError(
            f"{table.name}: the ids in {column!r} do not tell {listing(rivals)} apart. Spell them as the cohort does."
        )
    if not found:
        raise InputError(
            f"{table.name}: no id in column {column!r} ({listing(cells, 3)}) is in the cohort "
            f"({listing(subjects, 3)}). Name the column of ids with --id-column."
        )
    rule = _id_rule(table, column, found)
    if names_units:
        people: dict[str, list[int]] = defaultdict(list)
        for unit, rows in found.items():
            people[split_unit(unit)[0]] += rows
        visits = VisitRows(found, f"The ids in column {column!r} name each scan's subject and session.")
        return Candidates(column, rule, dict(people), visits)
    if apart:
        return Candidates(column, rule, found, rows_by_session(table, units, found, column, session_column, tested))
    return Candidates(column, rule, found, None)


def _id_rule(table: Table, column: str, found: Mapping[str, list[int]]) -> str:
    """A sentence for the provenance, on the loosest comparison that any id needed."""
    cells = table.cells(column)
    pairs = [(subject, cells[row]) for subject, rows in found.items() for row in rows]
    if all(subject == cell for subject, cell in pairs):
        how = "exactly as they are spelled"
    elif all(plain(subject) == plain(cell) for subject, cell in pairs):
        how = "ignoring a sub- prefix, letter case and leading zeros"
    else:
        how = "ignoring a sub- prefix, letter case, leading zeros, separators and a study's or site's prefix or suffix"
    of_tables = f" of {table.parts} joined tables" if table.parts > 1 else ""
    return f"The cohort's ids were matched to column {column!r}{of_tables}, {how}."


def one_row_each(
    table: Table, column: str, pairs: Sequence[tuple[str, int]], apart: bool, session_column: str | None = None
) -> dict[str, int]:
    """Each unit's row, from `pairs` of a unit and a candidate row. A unit with several is an error."""
    cells = table.cells(column)
    found = defaultdict(list)
    for unit, row in pairs:
        found[unit].append(row)
    mend = "Keep one row per subject."
    if apart:
        mend = "Keep one row per subject and session, with a session column; --session-column names it."
    elif sessions := session_column or find_session_column(table, len(found) < len(pairs)):
        mend += f" To take one visit's, add a --where on {sessions}; to model them all, ingest with --sessions apart."
    problems = []
    for unit, rows in found.items():
        if len(rows) > 1:
            lines = listing(f"{table.lines[row]} ({cells[row]})" for row in sorted(rows))
            problems.append(
                f"{table.name}: subject {unit!r} has duplicate rows in {column!r}, on lines {lines}. {mend}"
            )
    raise_all(problems)
    return dict(pairs)


def _id_column(table: Table, subjects: Sequence[str]) -> str:
    """Find the column of ids: participant_id, or else the one that matches most subjects.

    Only columns that are named like ids, or that spell some subject exactly as the cohort does, are considered.
    """
    standard = table.find(ID_COLUMNS[0])
    if standard:
        return standard
    named = [name for name in dict.fromkeys(table.find(name) for name in (*ID_COLUMNS, "file_id")) if name]
    worded = {subject for subject in subjects if not subject.isdigit() or len(subject) > 4}
    searched = table.header[:_SEARCHED_IF_WIDE] if table.wide else table.header
    table.hold([*named, *searched])
    spelled = [name for name in dict.fromkeys(searched) if worded.intersection(table.cells(name))]
    matches = {name: match_ids(subjects, table.cells(name))[0] for name in named + spelled}
    if not matches:
        raise InputError(
            f"{table.name}: there is no participant_id column, and none other holds the cohort's ids "
            f"({listing(subjects, 3)}). Name the column of ids with --id-column."
        )
    best = max(matches, key=lambda name: len(matches[name]))
    for name, found in matches.items():
        if any(rows != matches[best].get(subject, rows) for subject, rows in found.items()):
            raise InputError(
                f"{table.name}: both {best!r} and {name!r} could hold the ids, and they disagree. "
                "Choose one with --id-column."
            )
    return best
