"""A table's rows and columns for a cohort that has a unit for each subject and session."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.tabular.ids import natural, person_and_visit, split_unit
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold, is_blank

SESSION = "session"
_NAMES = (SESSION, "session_id", "ses", "eventname")  # BIDS's, and ABCD's
_LOOSER_NAMES = ("visit", "visit_id", "viscode", "timepoint", "instance", "redcap_event_name", "event_id", "wave")
SESSION_COLUMNS = (*_NAMES, *_LOOSER_NAMES)
_STATUS = re.compile(r"[-+]?[0-9.,]+|(low|mid|med|high|upper).*")  # a value of socioeconomic status
_INSTANCE = re.compile(r"(?:f\.)?(\d+)[-.](\d)\.0|(p\d+)_i(\d)(?:_a0)?")  # UK Biobank's 21003-2.0 and p21003_i2


@dataclass(frozen=True, eq=False)
class VisitRows:
    """The rows of a table that go with each scan, and how they were found."""

    rows: dict[str, list[int]]  # those that could be each unit's
    rule: str  # a sentence on how they were found
    column: str | None = None  # of the sessions
    borrowed: frozenset[str] = field(default_factory=frozenset)  # units whose row is of another of their visits
    unmatched: str = ""  # a sentence that names the cohort's sessions that the table lacks


def instance_columns(table: Table) -> dict[str, dict[str, str]]:
    """UK Biobank's fields, each with its column at every instance."""
    fields: dict[str, dict[str, str]] = {}
    for name in table.header:
        if found := _INSTANCE.fullmatch(name):
            fields.setdefault(found[1] or found[3], {})[found[2] or found[4]] = name
    return fields


def session_key(session: str) -> str:
    """The form in which labels are compared, as BIDS spells them: baseline_year_1_arm_1 is ses-baselineYear1Arm1."""
    if is_blank(session):
        return ""
    bare = re.sub(r"^'?ses(sion)?[-_]|[ t]00:00(:00)?$", "", fold(session))
    bare = re.sub(r"^(\d+)[.,]0+$", r"\1", bare)
    if re.fullmatch(r"-\d+|-?\d+[.,]\d", bare):  # visit 1.5 is not visit 15, nor -1 visit 1
        return bare.replace(",", ".")
    return re.sub(r"^0+(?=\d)", "", re.sub(r"[\W_]+", "", bare))


def find_session_column(table: Table, repeats: bool, traits: Collection[str] = ()) -> str | None:
    """The table's column of sessions, if any. It may have a less usual name only if the table `repeats` subjects.

    The columns in `traits` are passed over.
    """
    for name in (*_NAMES, *(_LOOSER_NAMES if repeats else ())):
        column = table.find(name)
        if column and column not in traits:
            return column
    return None


def traits_named_like_sessions(table: Table, people: Iterable[Sequence[int]], sessions: Collection[str]) -> list[str]:
    """The columns `ses` and `wave`, where they are a person's socioeconomic status and wave of recruitment.

    Such a column differs between people, and never between one person's rows. `people` has each person's rows, and
    `sessions` has the keys of the sessions that are known from the scans or from other tables.
    """
    people = list(people)
    repeats = any(len(rows) > 1 for rows in people)
    traits = []
    for column in table.usable(["ses", "wave"]):
        cells = table.cells(column)
        values_of_people = [{fold(cells[row]) for row in rows if not is_blank(cells[row])} for rows in people]
        values: set[str] = set().union(*values_of_people)
        if len(values) < 2 or any(len(person_values) > 1 for person_values in values_of_people):
            continue
        if fold(column) == "ses":
            # With a row per person, it may also say which of their visits to take.
            known = sum(session_key(value) in sessions for value in values)
            may_choose_a_visit = column != "SES" and not repeats and known > len(values) / 2
            if may_choose_a_visit or not any(map(_STATUS.fullmatch, values)):
                continue
        traits.append(column)
    return traits


def rows_by_session(
    table: Table,
    units: Sequence[str],
    people: Mapping[str, list[int]],
    id_column: str,
    named: str | None,
    tested: Collection[str],
) -> VisitRows:
    """From each subject's rows to each unit's: its session's if the table is long, or else the subject's.

    `named` is the column of sessions if the user gave one, and `tested` has the columns that are tested.
    """
    units = [unit for unit in units if split_unit(unit)[0] in people]
    repeats = any(len(rows) > 1 for rows in people.values())
    sessions = {session_key(split_unit(unit)[1]) for unit in units}
    traits = traits_named_like_sessions(table, people.values(), sessions)
    column, labels = _session_labels(table, units, id_column, named, repeats, traits)
    if column is None:
        if "SES" in traits and set(map(session_key, table.cells("SES"))) - {""} <= sessions:
            warn(
                f"{table.name}: column 'SES' is read as socioeconomic status, though its values are also the sessions' "
                "labels. If it says which visit a row is, pass --session-column SES."
            )
        rule = "The table has no column of sessions, so a subject's row serves all of their scans."
        return VisitRows({unit: people[split_unit(unit)[0]] for unit in units}, rule)
    keys = [session_key(label) for label in labels]
    rows = {}
    for unit in units:
        subject, session = split_unit(unit)
        if matching := [row for row in people[subject] if keys[row] == session_key(session)]:
            rows[unit] = matching
    if not rows:
        raise InputError(
            f"{table.name}: no session in column {column!r} ({listing(dict.fromkeys(labels), 4)}) is "
            f"the cohort's ({listing(dict.fromkeys(split_unit(unit)[1] for unit in units), 4)}). Spell them alike, or "
            "name the column that has the cohort's with --session-column."
        )
    _check_labels(table, column, labels, units, people, id_column)
    rule = f"Each scan took its subject's row with the same session label in column {column!r}"
    lacking = [unit for unit in units if unit not in rows]
    borrowing = {unit: people[split_unit(unit)[0]][:1] for unit in lacking}
    of_baseline = not repeats and table.parts == 1 and _are_baselines(list(rows), units)
    if lacking and of_baseline and {SESSION, column}.intersection(tested):
        # Visits cannot be compared by taking one of each subject, so the label says only when the row was filled in.
        rule = f"The table has one row per subject, of the session in column {column!r}; what cannot vary serves all."
        return VisitRows(rows | borrowing, rule, column, frozenset(lacking))
    unmatched = _name_unmatched(table, column, labels, units, people, repeats)
    if lacking and len(table.per_person) > 1:
        rule += "; tables without sessions serve all of a subject's scans."
        return VisitRows(rows | borrowing, rule, column, frozenset(lacking), unmatched)
    rule += f", and {counted(len(lacking), 'scan')} had none." if lacking else "."
    return VisitRows(rows, rule, column, unmatched=unmatched)


def _check_labels(
    table: Table,
    column: str,
    labels: Sequence[str],
    units: Sequence[str],
    people: Mapping[str, list[int]],
    id_column: str,
) -> None:
    """Refuse labels by which a scan could take another visit's row, or miss its own."""
    alike: dict[tuple[str, str], str] = {}
    for unit in units:
        subject, session = split_unit(unit)
        other = alike.setdefault((subject, session_key(session)), unit)
        if other != unit:
            raise InputError(
                f"{table.name}: column {column!r} cannot tell {other} from {unit}, whose labels match the same rows. "
                "Rename one of these sessions, and ingest again."
            )
    in_cohort = {key for _, key in alike}
    in_table = {session_key(labels[row]) for rows in people.values() for row in rows} - {""}
    if len(in_cohort) > 1 and all(key.isdecimal() for key in in_cohort | in_table):
        table_numbers = sorted(map(int, in_table))
        cohort_numbers = sorted(map(int, in_cohort))
        if any([number + shift for number in table_numbers] == cohort_numbers for shift in (-1, 1)):
            raise InputError(
                f"{table.name}: column {column!r} numbers the visits {listing(table_numbers)}, and the cohort "
                f"{listing(cohort_numbers)}, so they may count from different starts. Number them alike; or, if equal "
                "numbers are the same visit, remove the rows of the visit that has no scans."
            )
    for line, cell, label in zip(table.lines, table.cells(id_column), labels, strict=True):
        if not cell and session_key(label) in in_cohort - in_table:
            raise InputError(
                f"{table.name}, line {line}: the row of session {label!r} has no id in {id_column!r}, as when a "
                "spreadsheet's cells are merged. Write the subject's id in every row."
            )


def names_sessions(table: Table, name: str, visits: VisitRows) -> bool:
    """Whether a design's column is the session: the cohort's own, or the table's under any of its names."""
    if name not in table.header:
        return name == SESSION
    if visits.column is None or not (name == visits.column or name in table.usable(SESSION_COLUMNS)):
        return False
    return table.cells(name) == table.cells(visits.column)


def _are_baselines(matched: Sequence[str], units: Sequence[str]) -> bool:
    """Whether the `matched` units are all of one session, or are each their subject's first."""
    first: dict[str, str] = {}
    for unit in sorted(units, key=natural):
        first.setdefault(split_unit(unit)[0], unit)
    return len({split_unit(unit)[1] for unit in matched}) == 1 or set(matched) <= set(first.values())


def _session_labels(
    table: Table, units: Sequence[str], id_column: str, named: str | None, repeats: bool, traits: Collection[str]
) -> tuple[str | None, list[str]]:
    """The column that says which visit each row is, and its labels. It is the first that has any of the cohort's."""
    columns = [named] if named else []
    if not named and find_session_column(table, repeats, traits):
        columns = [column for column in table.usable(SESSION_COLUMNS) if column not in traits]
    choices = [(column, table.cells(column)) for column in columns]
    choices += [(column, table.value_codes[column]) for column in columns if column in table.value_codes]
    in_ids = [(id_column, [person_and_visit(cell)[1] for cell in table.cells(id_column)])]
    wanted = {session_key(split_unit(unit)[1]) for unit in units}
    for column, labels in choices if named else choices + in_ids:
        if wanted.intersection(map(session_key, set(labels))):
            return column, labels
    return choices[0] if choices else (None, [])


def _name_unmatched(
    table: Table,
    column: str,
    labels: Sequence[str],
    units: Sequence[str],
    people: Mapping[str, list[int]],
    repeats: bool,
) -> str:
    """Warn of the labels that only one side has. Returns the sentence about the cohort's, if there are any."""
    in_table = {session_key(labels[row]): labels[row] for rows in people.values() for row in rows}
    in_cohort = {session_key(split_unit(unit)[1]): split_unit(unit)[1] for unit in units}
    only_table = [label for key, label in in_table.items() if key and key not in in_cohort]
    only_cohort = [label for key, label in in_cohort.items() if key not in in_table]
    if not only_cohort:
        if only_table:
            warn(
                f"{table.name}: no scan is of the sessions {listing(only_table)} in column {column!r}, so those rows "
                "are not analysed.",
                f"{table.name}: column {column!r} has {counted(len(only_table), 'session label')} that no scan has.",
            )
        return ""
    sentence = f"The cohort's sessions {listing(only_cohort)} match no label in column {column!r}"
    if only_table:
        sentence += f", whose {listing(only_table)} match no scan. If they are the same visits, spell them alike."
    elif repeats or table.parts > 1:
        sentence += ". Add their rows."
    else:
        sentence += f". If a subject's row holds for all of their visits, remove {column!r} from the table."
    warn(  # a label may be the date of someone's scan
        f"{table.name}: {sentence[0].lower()}{sentence[1:]}",
        f"{table.name}: the cohort has {counted(len(only_cohort), 'session label')} that column {column!r} lacks.",
    )
    return sentence


def by_unit(
    table: Table,
    names: Sequence[str],
    pairs: Sequence[tuple[str, int]],
    visits: VisitRows | None = None,
    fixed: Collection[str] = (),
) -> Table:
    """A table of some columns, with a row for each pair of a unit and its row.

    `session` may be the cohort's own, and a UK Biobank field is read at the instance that is the unit's session.
    A unit that borrows another visit's row takes only the `fixed` columns from it.
    """
    fields = instance_columns(table)
    sessions = [split_unit(unit)[1] for unit, _ in pairs]
    borrowed = visits.borrowed if visits else frozenset()
    columns: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        if visits and name in table.header and name not in fixed and names_sessions(table, name, visits):
            columns[name] = _spelled_alike(table.cells(name), pairs, borrowed)
        elif name in table.header:
            cells = table.cells(name)
            columns[name] = ["" if unit in borrowed and name not in fixed else cells[row] for unit, row in pairs]
        elif name == SESSION:
            columns[name] = sessions
        elif name in fields:
            wide = {instance: table.cells(column) for instance, column in fields[name].items()}
            columns[name] = [
                wide[session_key(session)][row] if session_key(session) in wide else ""
                for session, (_, row) in zip(sessions, pairs, strict=True)
            ]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    lines = [table.lines[row] for _, row in pairs]
    return replace(table, header=list(columns), rows=rows, lines=lines, wide=None, filled={}, value_codes={})


def _spelled_alike(cells: Sequence[str], pairs: Sequence[tuple[str, int]], borrowed: Collection[str]) -> list[str]:
    """Each unit's session as the table first spells it, so that `ses-01` and `1` are one level."""
    spellings: dict[str, str] = {}
    for unit, row in pairs:
        if unit not in borrowed:
            spellings.setdefault(session_key(split_unit(unit)[1]), cells[row])
    prefix = "ses-" if all(fold(label).startswith("ses-") for label in spellings.values()) else ""
    sessions = [split_unit(unit)[1] for unit, _ in pairs]
    return [spellings.get(session_key(session), prefix + session) for session in sessions]
