"""From a folder, a glob or a scan list to runs."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

import pandas as pd

from cwas_dask.errors import InputError, listing, raise_all, warn
from cwas_dask.io.images.runs import Run, hemisphere, other_hemisphere, split_format, without_hemisphere
from cwas_dask.io.pipelines.bids import confounds_beside
from cwas_dask.io.pipelines.layouts import find_in_files, find_in_folder
from cwas_dask.io.pipelines.scan_names import NATIVE_SPACES, check_copies, describe
from cwas_dask.io.pipelines.scan_sessions import keep_apart, warn_of_split_people
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.ids import ID_COLUMNS, natural
from cwas_dask.io.tabular.tables import read_table

logger = logging.getLogger("cwas_dask")

_VISIT_COLUMNS = ("visit", "visit_id", "timepoint", "wave", "eventname")


def find_runs(
    source: Pathlike | pd.DataFrame,
    filters: Mapping[str, str],
    meshes: int,
    ignore: Sequence[Location],
    apart: bool = False,
    stored: Collection[str] = (),
) -> list[Run]:
    """Find the runs in `source`, sorted by subject and then by file name. `ignore` are files known not to be scans.

    If sessions are `apart`, each run's subject is the name of its unit. `stored` are the subjects of a store
    that these runs are added to.
    """
    if isinstance(source, pd.DataFrame):
        runs = _from_table(source, Location.of(os.curdir), filters)
    elif (location := Location.of(source)).is_folder():
        runs = find_in_folder(location, filters, ignore, apart)
    elif re.search(r"[*?\[]", location.url) and not location.exists():
        runs = find_in_files(location, [file for file in location.glob() if file not in ignore], filters, apart)
    elif split_format(location.name)[1] not in (None, "text"):
        raise InputError(f"{location}: this is one scan. Give a folder, a quoted glob or a table of scans.")
    else:
        runs = _from_table(location, location.parent, filters)
    _check_formats(runs)
    name = "The scan list" if isinstance(source, pd.DataFrame) else location
    if apart:
        runs = keep_apart(name, runs)
    else:
        _tell_of_joined_sessions(name, runs, filters)
    check_copies(name, runs)
    warn_of_split_people(name, runs, stored, apart)
    _warn_of_spaces(name, runs)
    if split_format(runs[0].file.name)[1] in ("gifti", "mgz"):
        runs = _pair_hemispheres(runs, meshes)
    runs = [replace(run, confounds=run.confounds or confounds_beside(run.file)) for run in runs]
    return sorted(runs, key=lambda run: (natural(run.subject), natural(str(run.file))))


def _from_table(source: Location | pd.DataFrame, folder: Location, filters: Mapping[str, str]) -> list[Run]:
    """Read a scan list. Its relative paths start from `folder`."""
    table = read_table(source, [*ID_COLUMNS, "path"])
    subjects = table.cells(table.find(*ID_COLUMNS) or table.require("participant_id"))
    paths = table.cells(table.require("path"))
    if filters:
        raise InputError(f"{table.name}: filters choose among a folder's scans. Remove the rows you do not want.")
    column = table.find("confounds")
    confounds = [cell and folder.resolve(cell.replace("\\", "/")) for cell in table.cells(column)] if column else []
    listed = table.find("session", "session_id", "ses")
    if not listed and not any("ses" in describe(folder.resolve(path)).tags for path in paths if path):
        listed = table.find(*_VISIT_COLUMNS)
    sessions = table.cells(listed) if listed else []
    runs = []
    problems = []
    seen: dict[Location, int] = {}
    for line, subject, path, nuisance, session in zip_longest(table.lines, subjects, paths, confounds, sessions):
        file = folder.resolve(path.replace("\\", "/"))
        if not subject or not path:
            problems.append(f"{table.name}, line {line}: the id or the path is empty. Fill it in or remove the row.")
        elif seen.setdefault(file, line) != line:
            problems.append(f"{table.name}, line {line}: {path} is a duplicate of line {seen[file]}. List it once.")
        else:
            runs.append(Run(subject, (file,), nuisance or None, session if listed else describe(file).tags.get("ses")))
    raise_all(problems)
    return runs


def _warn_of_spaces(source: Location | str, runs: Sequence[Run]) -> None:
    """Warn if the names give several templates, which can share a grid. Regions need no template."""
    if split_format(runs[0].file.name)[1] not in ("nifti", "gifti", "mgz"):
        return
    files = {space: run.file.name for run in runs if (space := describe(run.file).tags.get("space"))}
    if len(files) > 1 or files.keys() & NATIVE_SPACES:
        shown = listing(f"{space} ({name})" for space, name in files.items())
        warn(
            f"{source}: by their names the scans are not all in one template space, so a node may be a different "
            f"place in different subjects: {shown}. Take the series of one template."
        )


def _tell_of_joined_sessions(source: Location | str, runs: Sequence[Run], filters: Mapping[str, str]) -> None:
    sessions = {(run.subject, run.session or "none") for run in runs}
    if len(sessions) > len({run.subject for run in runs}):
        usual = Counter(sorted(session for _, session in sessions)).most_common(1)[0][0]
        in_names = "ses" not in filters and any("ses" in describe(run.file).tags for run in runs)
        message = f"{source}: each subject's sessions are joined. To compare them, add --sessions apart."
        if in_names and split_format(str(source))[1] != "text":
            message += f" To take one, add a filter: --filter ses={usual}"
        logger.info(message.strip())


def _check_formats(runs: Sequence[Run]) -> None:
    """Refuse the runs whose format is unknown, or is not the commonest."""
    formats = [split_format(run.file.name)[1] for run in runs]
    counts = Counter(filter(None, formats))
    usual = counts.most_common(1)[0][0] if counts else None
    problems = []
    for run, kind in zip(runs, formats, strict=True):
        if not kind:
            problems.append(f"{run.file}: its extension is of no known format. Give NIfTI, CIFTI, GIFTI, MGZ or text.")
        elif kind != usual:
            problems.append(f"{run.file}: it is {kind}, and the other scans are {usual}. Ingest one format at a time.")
    raise_all(problems)


def _pair_hemispheres(runs: Sequence[Run], meshes: int) -> list[Run]:
    """Join left and right files into runs. With two meshes, an unlisted twin is taken from the same folder."""
    groups: dict[tuple[str, str], list[Run]] = defaultdict(list)
    for run in runs:
        groups[run.subject, (run.file.parent / without_hemisphere(run.file.name)).url].append(run)
    paired = []
    for group in groups.values():
        files = [run.file for run in group]
        if len(files) == 1 and meshes == 2 and hemisphere(files[0].name):
            files.append(files[0].parent / other_hemisphere(files[0].name))
        if len({hemisphere(file.name) for file in files}) < len(files):
            raise InputError(f"{listing(files)}: these are one hemisphere of one run. Keep one of them.")
        files.sort(key=lambda file: hemisphere(file.name) or "")
        paired.append(replace(group[0], files=tuple(files)))
    return paired
