"""The check that two of a cohort's subjects are not one person, by their ids and by the table."""

from collections import defaultdict
from collections.abc import Mapping

from cwas_dask.design.phenotypes.sessions import find_session_column, session_key
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.tabular.ids import ID_COLUMNS, person_and_visit, plain
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import is_blank

PERSON_COLUMNS = (*ID_COLUMNS, "person", "person_id", "patient_id", "subj", "subj_id", "sub", "rid", "record_id")
_VAGUE = ("id", "subject", "participant", "sub", "subj")  # these may also count from 1 in each site or group
_MOST_VISITS = 12
_MEND = (
    "Two scans of a person are not two people. Ingest with --sessions apart, from a scan list with participant_id, "
    "session and path; or keep one visit with --where."
)


def check_people_differ(table: Table, id_column: str, session_column: str | None, rows: Mapping[str, int]) -> None:
    """Check that the table does not give two subjects as one person. `rows` has a row for each subject analysed."""
    by_id = _shared({subject: person_and_visit(subject)[0] for subject in rows})
    if by_id:
        raise InputError(f"{table.name}: by their ids, {listing(by_id[0], 3)} are visits of one person. {_MEND}")
    for name in table.usable(PERSON_COLUMNS):
        if name == id_column:
            continue
        cells = table.cells(name)
        person = {subject: plain(cells[row]) for subject, row in rows.items() if not is_blank(cells[row])}
        groups = _shared(person)
        if not groups or len(set(person.values())) < 3 or max(map(len, groups)) > _MOST_VISITS:
            continue
        sessions = session_column or find_session_column(table, repeats=True)
        labels = table.cells(sessions) if sessions else None
        visits_differ = labels is not None and all(
            len({session_key(labels[rows[subject]]) for subject in group}) == len(group) for group in groups
        )
        ids_are_people = id_column in table.usable(PERSON_COLUMNS[:2])
        found = f"{table.name}: column {name!r} gives {listing(groups[0], 3)} the same id"
        otherwise = f"If they are different people, rename {name!r}."
        if visits_differ or not (ids_are_people or name in table.usable(_VAGUE)):
            raise InputError(f"{found}, so they are visits of one person. {_MEND} {otherwise}")
        warn(
            f"{found}, and they are analysed as different people. {_MEND} {otherwise}",
            f"{table.name}: column {name!r} gives several subjects one id, and they are analysed as different people.",
        )


def _shared(person: Mapping[str, str]) -> list[list[str]]:
    """The groups of subjects that have one person."""
    groups = defaultdict(list)
    for subject, name in person.items():
        groups[name].append(subject)
    return [group for group in groups.values() if len(group) > 1]
