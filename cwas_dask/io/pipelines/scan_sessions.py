"""Working out each run's person and session, so that a person's sessions can be joined or kept apart."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.runs import Run, split_format
from cwas_dask.io.pipelines.scan_names import describe
from cwas_dask.io.pipelines.session_labels import certain_label, split_endings, split_sessions, split_single_session
from cwas_dask.io.storage.location import Location
from cwas_dask.io.tabular.ids import plain, split_unit, unit_name

_SESSION_IN_ID = re.compile(r"(.+?)(?:[._-]ses(?:sion)?[-_]?([A-Za-z0-9]+)|_(V[0-9]+)_MR)")  # or HCP Lifespan's


def distinct_paths(files: Sequence[Location]) -> list[str]:
    """Return each file's path without its extension, and without the folders that all the files lie in."""
    paths = [split_format(str(file))[0].replace("\\", "/").split("/") for file in files]
    shared = 0
    while all(len(parts) > shared + 1 and parts[shared] == paths[0][shared] for parts in paths):
        shared += 1
    return ["/".join(parts[shared:]) for parts in paths]


def keep_apart(source: Location | str, runs: Sequence[Run]) -> list[Run]:
    """Return the runs with the name of each one's unit, such as sub-01_ses-2, as its subject."""
    runs = _with_sessions_from_paths(source, _with_sessions_from_ids(source, runs))
    lacking = [run.file for run in runs if not run.session]
    if lacking:
        raise InputError(
            f"{source}: sessions cannot be kept apart, since {counted(len(lacking), 'scan')} has none: "
            f"{listing(lacking, 3)}. List the scans in a table with participant_id, session and path."
        )
    return [replace(run, subject=unit_name(run.subject, _bare(run.session))) for run in runs]


def _bare(session: str | None) -> str:
    return re.sub(r"(?i)^ses-|(?<=_ses)-", "", session or "")


def _visit(run: Run) -> str | None:
    """Return the run's session, unless that is only HCP's REST1 or REST2, which are days within a visit."""
    scan = describe(run.file)
    return None if scan.hcp_task and run.session == scan.tags["ses"] else run.session


def _with_sessions_from_ids(source: Location | str, runs: Sequence[Run]) -> list[Run]:
    """Move any session that is written in a run's id, as in 01_visit2, out of the id and into its session."""
    found = []
    contradicted = []
    for run in runs:
        if named := _SESSION_IN_ID.fullmatch(run.subject):
            session = named[2] or named[3]
            other = _bare(_visit(run))
            if other and plain(other) != plain(session):
                contradicted.append(f"{run.subject} is given as session {other}")
            run = replace(run, subject=named[1], session=session)
        found.append(run)
    if contradicted:
        warn(f"{source}: {listing(contradicted, 3)}. The session in the id is used. If it is wrong, take it out.")

    ids = [run.subject for run in found]
    visits = [_visit(run) for run in found]
    split = split_sessions(ids) or split_single_session(ids)
    if not split and not any(run.session for run in found):
        split = split_endings(ids)
    if not split or not (split.is_certain or split.repeats):
        return found
    # Twins F1_T1 and F1_T2 each have a first session, whereas one person's two ids have a session each.
    owners = defaultdict(set)
    for name, visit in zip(ids, visits, strict=True):
        if visit:
            owners[split.rests[name], visit].add(name)
    if any(len(names) > 1 for names in owners.values()):
        return found
    return [
        replace(run, subject=split.rests[run.subject], session=visit or split.labels.get(run.subject))
        for run, visit in zip(found, visits, strict=True)
    ]


def _with_sessions_from_paths(source: Location | str, runs: Sequence[Run]) -> list[Run]:
    """Give the runs that have no session the one that their path names."""
    paths = distinct_paths([run.file for run in runs])
    split = split_sessions(paths)
    labels = split.labels if split else {}
    are_hcp_visits = bool(split and split.is_certain and len(labels) == len(set(paths)))
    found = []
    for run, path in zip(runs, paths, strict=True):
        session = run.session or labels.get(path) or certain_label(split_format(str(run.file))[0].replace("\\", "/"))
        if are_hcp_visits and not _visit(run):
            session = labels[path]
        found.append(replace(run, session=session))

    # A file named ses-1 can lie in both baseline/ and followup/.
    if split and split.is_certain:
        labels_of_unit: dict[tuple[str, str | None], dict[str, Location]] = defaultdict(dict)
        for run, path in zip(found, paths, strict=True):
            if path in labels:
                labels_of_unit[run.subject, run.session][labels[path]] = run.file
        if mixed := [files.values() for files in labels_of_unit.values() if len(files) > 1]:
            warn(
                f"{source}: {listing(mixed[0], 3)} are joined as one session, though their paths name different "
                "ones. To part them, list the scans in a table with participant_id, session and path."
            )
    return found


def ids_of_one_person(ids: Sequence[str]) -> list[list[str]]:
    """Return the groups of ids that differ only in what may be a session."""
    split = split_sessions(ids)
    if not split or not split.repeats:
        split = split_endings(ids)
    return split.repeats if split else []


def _ids_with_one_path(runs: Sequence[Run], people: Sequence[str]) -> list[list[str]]:
    """Return the groups of people whose files' paths differ only in the session. `people` has each run's person."""
    paths = distinct_paths([run.file for run in runs])
    split = split_sessions(paths)
    if not split:
        return []
    person_of = dict(zip(paths, people, strict=True))
    groups = [list(dict.fromkeys(person_of[path] for path in group)) for group in split.repeats]
    return [group for group in groups if len(group) > 1]


def warn_of_split_people(source: Location | str, runs: Sequence[Run], stored: Collection[str], apart: bool) -> None:
    """Point out the ids that may be one person's. `stored` are those of a store that the runs are added to.

    The ids stay as they are: twins, say, are numbered in the same way, and a design may pair the scans itself.
    """
    units = [*(run.subject for run in runs), *stored]
    people = [split_unit(unit)[0] for unit in units] if apart else units
    ids = list(dict.fromkeys(people))
    spellings = defaultdict(list)
    for name in ids:
        spellings[plain(name)].append(name)
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        warn(f"{source}: {listing(alike)} are taken as different subjects. If they are one, spell the id one way.")

    mend = "list the scans in a table with one participant_id for each person, and a session column"
    if groups := ids_of_one_person(ids):
        mend = mend if apart else f"ingest with --sessions apart, or {mend}"
    else:
        groups = _ids_with_one_path(runs, people[: len(runs)])
        mend = mend if apart else f"{mend}; --sessions apart then compares the visits"
    if groups:
        count = len({name for names in groups for name in names})
        warn(
            f"{source}: {groups[0][0]} and {groups[0][1]} look like sessions of one person, but count as different "
            f"people, which would make p-values too small ({counted(count, 'id')} like these). If they are one "
            f"person's, {mend}."
        )
