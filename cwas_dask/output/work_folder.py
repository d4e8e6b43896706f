"""`OUT/.work`: what a save keeps there until it ends. A user's files in a folder of that name are left alone."""

import json
import re
import uuid
from typing import Any

from cwas_dask.io.storage.checksums import read_json, read_sealed, sealed
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.own_files import remove_if_empty, remove_named
from cwas_dask.results.saved import FORMAT

WORK = ".work"
_JOURNAL = "cwas-writing.json"
_JOURNAL_OF_RELEASES = "writing.json"  # its name in versions 0.1.0 and 0.2.0
_CHECKPOINTS = re.compile("[0-9a-f]{24}")  # a key, from `keys.digest`
_DRAFT = re.compile("cwas-new-[0-9a-f]{8}")


def read_record(file: Location) -> dict[str, Any]:
    """Read a provenance or a journal, each of which lists `files`. The record is empty if the file is anything else."""
    record = read_sealed(file)
    names = record.get("files")
    has_files = isinstance(names, list) and all(isinstance(name, str) for name in names)
    return record if has_files and record.get("format") == FORMAT else {}


def read_journal(folder: Location) -> dict[str, Any]:
    """Read the journal, in which a save says what it will do before it changes the output folder."""
    return read_record(folder / WORK / _JOURNAL) or read_record(folder / WORK / _JOURNAL_OF_RELEASES)


def write_journal(folder: Location, journal: dict[str, Any]) -> None:
    """Record what a save is about to do, so that a later one can finish it or clear it away."""
    (folder / WORK / _JOURNAL).write(json.dumps(sealed({"format": FORMAT, **journal})).encode())


def checkpoint_folders(folder: Location) -> list[Location]:
    """Return the folders in which saves have kept their finished blocks."""
    return [folder / WORK / name for name in (folder / WORK).names() if _CHECKPOINTS.fullmatch(name)]


def new_draft(folder: Location) -> Location:
    """Name a new place to write a whole output folder, which will then replace the result in `folder`."""
    return folder / WORK / f"cwas-new-{uuid.uuid4().hex[:8]}"


def journalled_draft(folder: Location) -> Location | None:
    """Return the draft that a save has begun to put in place, if there is one."""
    name = str(read_journal(folder).get("draft"))
    return folder / WORK / name if _DRAFT.fullmatch(name) else None


def discard_drafts(folder: Location) -> None:
    """Remove the drafts of failed saves. One that is half in place stays, since the result before it is gone."""
    needed = journalled_draft(folder)
    for name in (folder / WORK).names():
        if _DRAFT.fullmatch(name) and folder / WORK / name != needed:
            (folder / WORK / name).remove()


def clear_work(folder: Location) -> None:
    """Remove all that saves have kept here."""
    work = folder / WORK
    names = work.names()
    if not names:
        return
    ours = {_JOURNAL, *(name for name in names if _CHECKPOINTS.fullmatch(name) or _DRAFT.fullmatch(name))}
    if _JOURNAL_OF_RELEASES in names and read_json(work / _JOURNAL_OF_RELEASES).get("format") == FORMAT:
        ours.add(_JOURNAL_OF_RELEASES)
    remove_named(work, ours)
    remove_if_empty(work)
