"""Which of a cohort's subjects a design analyses, and their values."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.design.design import FROM_SCANS, USUAL_MOTION, Question
from cwas_dask.design.joining.carry import Carried, carry
from cwas_dask.design.joining.visit_order import visit_numbers
from cwas_dask.design.phenotypes.columns import Column, read_columns, warn_of_idle_codes
from cwas_dask.design.phenotypes.join import Candidates, candidate_rows, one_row_each
from cwas_dask.design.phenotypes.sessions import SESSION, by_unit, instance_columns, names_sessions
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold
from cwas_dask.provenance import Provenance

logger = logging.getLogger("cwas_dask")

LEFT_OUT = "outside the subset"
UNDECIDED = "a value that --where needs is missing"
FREE = ("mean_fd", "frames", "coverage")  # the cohort's measures that need no series read
LIKE_A_SITE = re.compile(r"(site|centre|center|scanner)([ _.-]?(id|name|code))?(_l)?", re.IGNORECASE)
_ONLY_WITH = {
    "mean_fd": "It is recorded when scans are ingested with their confounds tables.",
    "frames": "It is known for a store of time series, in an unpaired analysis.",
    "temporal_dof": "It is known for a store of time series, in an unpaired analysis.",
    SESSION: "It is known for a store that was ingested with --sessions apart.",
}


@dataclass(frozen=True, eq=False)
class Selection:
    """The units that have a row and lie in the subset. A unit is a subject, or one session of a subject."""

    asked: Question  # if sessions are apart, its table has a row for each unit
    id_column: str
    rows: dict[str, int]  # in that table
    given_rows: dict[str, int]  # in the user's
    measures: dict[str, np.ndarray]  # the cohort's own, for these units
    absent: dict[str, str]  # the other units, and why
    candidates: Candidates
    carried: Carried  # its table is the user's
    joined_by: Provenance  # a sentence on the ids and, with sessions, one on the visits

    @property
    def session_column(self) -> str | None:
        return self.candidates.visits.column if self.candidates.visits else None

    def columns(self, names: Sequence[str]) -> dict[str, Column]:
        """Read these columns or measures. One error names the problems of them all, and of the grouping columns."""
        asked = self.asked
        rows = list(self.rows.values())
        kinds = [(name, name in asked.categorical) for name in names if name in asked.table.header]
        kinds += [(name, True) for name in asked.grouping.values()]
        read = read_columns(asked.table, kinds, rows, asked.codes)
        warn_of_idle_codes(asked.table, [name for name, _ in kinds], rows, asked.codes)
        return {
            name: read.get((name, name in asked.categorical)) or _measure(asked, name, self.measures) for name in names
        }

    def labels(self, name: str) -> Column:
        """A column as it is spelled, with one spelling for each level. Missing ones are empty.

        Families are ids and not levels, so family 1e5 is not family 100000.
        """
        table = self.asked.table
        rows = list(self.rows.values())
        column = read_columns(table, [(name, True)], rows, self.asked.codes)[name, True]
        cells = table.cells(name)
        labels = ["" if position in column.missing else fold(cells[row]) for position, row in enumerate(rows)]
        if name != self.asked.grouping.get("family"):
            by_length = sorted(zip(column.values, labels, strict=True), key=lambda pair: (len(pair[1]), pair[1]))
            longest = dict(by_length)
            labels = [label and longest[level] for level, label in zip(column.values, labels, strict=True)]
        return Column(np.array(labels, object), column.missing)

    def spelled(self, name: str) -> np.ndarray:
        """`labels`, each in the letter case that it first has in the table."""
        spellings = {fold(cell): cell for cell in reversed(self.asked.table.cells(name))}
        return np.array([label and spellings[label] for label in self.labels(name).values], object)

    def dropped(self, columns: Mapping[str, Column]) -> dict[str, str]:
        """The units that lack a value, each with the first column that it lacks as the reason."""
        units = list(self.rows)
        reasons = {}
        for name, column in reversed(list(columns.items())):
            for position, cell in column.missing.items():
                reason = f"{name} is missing"
                if re.search("[0-9]", cell):
                    reason += f", coded {cell}"
                reasons[units[position]] = reason
        return reasons


def select(
    asked: Question, units: Sequence[str], scans: Mapping[str, np.ndarray], more: Sequence[str] = ()
) -> Selection:
    """Find the row of each of the cohort's `units`, and keep those that lie in the design's subset.

    `scans` is `align`'s `from_scans`, and `more` names columns that will be wanted besides the design's.
    """
    apart = getattr(scans, "apart", False)
    table = asked.table
    place = {unit: position for position, unit in enumerate(units)}
    candidates = candidate_rows(table, asked.id_column, units, apart, asked.session_column, asked.tests)
    id_column = candidates.id_column
    visits = candidates.visits
    pairs = [(unit, row) for unit in units for row in candidates.rows.get(unit, ())]
    absent = {unit: "not in the table" for unit in units if unit not in candidates.rows}
    if asked.session_column and table.parts == 1 and not (visits and visits.column):
        cause = "the ids name the sessions" if apart else "the store was not ingested with --sessions apart"
        warn(f"{table.name}: --session-column is not used to join the rows, since {cause}.")

    named = [*asked.tests, *asked.formula.columns.values()]
    needed = [*named, *asked.grouping.values(), *more, *(asked.subset.columns if asked.subset else ())]
    carried = _carried(asked, candidates, needed)
    table = carried.table
    fixed = carried.fixed | {id_column}
    asked = replace(asked, table=table)

    def measures(names: Sequence[str], of: Sequence[str]) -> dict[str, np.ndarray]:
        wanted = [*FREE, *(name for name in names if name not in table.header)]
        return {name: scans[name][[place[unit] for unit in of]] for name in wanted if name in scans}

    if asked.subset:
        names = asked.subset.columns
        from_table = [name for name in names if apart or name in table.header]
        unit_table = by_unit(table, [id_column, *from_table], pairs, visits, fixed)
        unit_measures = measures(names, [unit for unit, _ in pairs])
        truth = asked.subset.holds(_subset_columns(asked, unit_table, unit_measures))  # ½ where it is undecided
        for (unit, _), holds in zip(pairs, truth, strict=True):
            absent.setdefault(unit, UNDECIDED if holds else LEFT_OUT)
        pairs = [pair for pair, holds in zip(pairs, truth, strict=True) if holds == 1]
        absent = {unit: absent[unit] for unit in absent.keys() - dict(pairs).keys()}
        if not pairs:
            raise InputError(f"{table.name}: --where {asked.subset.text!r} leaves nobody to analyse. Widen it.")
        logger.info(f"--where keeps {len(dict(pairs)):,} of {counted(len(units), 'scan' if apart else 'subject')}.")
    if table.parts > 1:
        pairs = _without_repeats(table, needed, pairs)
    given = rows = one_row_each(table, id_column, pairs, apart, asked.session_column)
    borrowed = bool(visits and visits.borrowed.intersection(given))
    notes = [visits.rule] if visits else []
    if filled := carried.announce(set(given.values()), borrowed):
        notes.append(f"a subject's one value of {listing(map(repr, filled), 5)} served the visits that lacked it")
    if visits:
        motion = [name for name in table.header if fold(name) in ("mean_fd", *USUAL_MOTION)]
        unasked = [*motion, *filter(LIKE_A_SITE.fullmatch, table.header)]
        wanted = [id_column, *named, *asked.grouping.values(), *more, *table.usable(unasked)]
        table = by_unit(table, wanted, pairs, visits, fixed)
        sessions = [name for name in named if names_sessions(asked.table, name, visits)]
        excluded = [unit for unit in getattr(scans, "excluded", ()) if "_ses-" in unit]
        if sessions and (numbers := visit_numbers(list(dict.fromkeys([*units, *excluded])), table.name)):
            table = _with_visit_numbers(table, sessions, [numbers[unit] for unit in given])
            notes.append("sessions are named by dates or exam numbers, so each subject's were numbered in order")
        asked = replace(asked, table=table)
        rows = {unit: row for row, unit in enumerate(given)}
    joined_by: Provenance = {"ids_joined_by": candidates.rule}
    if notes:
        sentence = "; ".join(note.rstrip(".") for note in notes)
        joined_by["visits_joined_by"] = f"{sentence[0].upper()}{sentence[1:]}."
    return Selection(asked, id_column, rows, given, measures(named, list(rows)), absent, candidates, carried, joined_by)


def _carried(asked: Question, candidates: Candidates, names: Sequence[str]) -> Carried:
    """The table with each person's fixed values in all of their rows. Only a table of visits has any to fill."""
    visits = candidates.visits
    is_long = any(len(rows) > 1 for rows in candidates.people.values()) or bool(visits and visits.column)
    keys = (candidates.id_column, visits.column if visits else None)
    kinship = [name for role, name in asked.grouping.items() if role != "strata"]
    names = [name for name in names if name not in keys] if is_long else []
    return carry(asked.table, names, candidates.people, asked.codes, kinship)


def _without_repeats(table: Table, names: Sequence[str], pairs: Sequence[tuple[str, int]]) -> list[tuple[str, int]]:
    """Keep one of a unit's rows where they agree in the columns `names`. `pairs` are (unit, row).

    Joining repeats a subject's row for each of their rows in another table, whose columns may not be in use.
    """
    unit_table = by_unit(table, [table.header[0], *(name for name in names if name in table.header)], pairs)
    distinct: dict[tuple[str, ...], tuple[str, int]] = {}
    for pair, cells in zip(pairs, unit_table.rows, strict=True):
        distinct.setdefault((pair[0], *cells), pair)
    return list(distinct.values())


def _with_visit_numbers(table: Table, columns: Sequence[str], numbers: Sequence[int]) -> Table:
    """`table` has a row for each of `numbers`, which replace the labels in these columns."""
    warn(
        f"{table.name}: the sessions are named by dates or exam numbers, so {columns[0]!r} is the order of each "
        "subject's scans: 1, 2 and so on. To test the time between them, give it as a column."
    )
    rows = [
        [str(number) if name in columns else cell for name, cell in zip(table.header, row, strict=True)]
        for row, number in zip(table.rows, numbers, strict=True)
    ]
    return replace(table, rows=rows)


def _subset_columns(asked: Question, table: Table, measures: Mapping[str, np.ndarray]) -> dict[str, Column]:
    """The columns that --where compares, from a `table` with a row for each unit, or else from the `measures`."""
    assert asked.subset
    wanted = [(name, False) for name in asked.subset.columns if name in table.header]
    read = read_columns(table, wanted, range(len(table.rows)), asked.codes)
    return {name: read.get((name, False)) or _measure(asked, name, measures) for name in asked.subset.columns}


def _measure(asked: Question, name: str, measures: Mapping[str, np.ndarray]) -> Column:
    """One of the cohort's measures as a column, for a name that the table does not have."""
    if name not in measures or np.isnan(measures[name]).all():
        mend = _ONLY_WITH.get(name, "Add it to the table; `cwas qc` writes it to qc.tsv.")
        if name not in (*FROM_SCANS, SESSION):
            columns = " or ".join(instance_columns(asked.table)[name].values())
            mend = f"Name one of {columns}, or ingest with --sessions apart to give each scan its own."
        raise InputError(f"{asked.table.name}: there is no column {name!r}, and the cohort has none either. {mend}")
    return Column(measures[name], dict.fromkeys(np.flatnonzero(np.isnan(measures[name])).tolist(), ""))
