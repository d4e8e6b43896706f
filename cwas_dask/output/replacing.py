"""Putting a result in its folder, so that at every moment the earlier result or the new one is whole.

Where a folder holds no earlier result, the new one is written straight into it. Otherwise:

1. `write_folder` writes a draft: a whole output folder, inside `OUT/.work`. Nothing else changes.
2. `put_in_place` notes in a journal which files are ours, and removes the earlier provenance and then those files.
3. It copies the draft's files in, and the provenance last. The draft stays whole until `clear_work`.
"""

import json
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import xarray as xr

from cwas_dask import catalogue
from cwas_dask.errors import listing, warn
from cwas_dask.io.storage.checksums import READERS, checksum, sealed
from cwas_dask.io.storage.lease import lease
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.own_files import (
    ZARR_2_METADATA,
    copy_file,
    is_link,
    remove_if_empty,
    remove_named,
    whole_name,
)
from cwas_dask.io.storage.zarr_files import ROOT
from cwas_dask.output import folder as outputs
from cwas_dask.output.work_folder import clear_work, discard_drafts, new_draft, read_journal, write_journal
from cwas_dask.results.saved import MANIFEST, PROVENANCE, RESULT, write_saved

ALSO = "also"  # in a provenance: by method, the key of each result that was saved with this one, in OUT/METHOD
_ZARR_METADATA = {ROOT, *ZARR_2_METADATA}


def write_folder(
    folder: Location, result: xr.Dataset, files: Iterable[tuple[str, bytes]], later: Collection[str], **more: Any
) -> Location | None:
    """Write a result with its `files`, and `more` in its provenance. `later` names files that will follow it.

    Returns the draft to `put_in_place`, or None if there was nothing to replace and the result is finished.
    """
    ours = outputs.own_files(folder)
    contents = outputs.giving_way(folder, dict(files), ours)
    names = [RESULT, *contents]
    checksums = {name: checksum(data) for name, data in contents.items()}
    discard_drafts(folder)
    is_taken = ours or outputs.interrupted_draft(folder) or outputs.present(folder, [*names, *later, PROVENANCE])
    if is_taken:
        draft = new_draft(folder)
    else:
        draft = None
        write_journal(folder, {"files": names, "checksums": checksums})
    place = draft or folder
    checksums = {f"{RESULT}/{MANIFEST}": write_saved(result, place / RESULT)} | checksums
    with _pool(folder) as pool:
        list(pool.map(lambda name: (place / name).write(contents[name]), contents))
    record = json.loads(outputs.provenance_bytes(result, **more, files=names, checksums=checksums))
    (place / PROVENANCE).write(outputs.json_bytes(sealed(record)))
    return draft


def put_in_place(folder: Location, draft: Location, later: Collection[str] = ()) -> None:
    """Replace the result in `folder` with a whole draft. After an interruption, another call finishes the work.

    `later` names files that will follow it, whose places are cleared too.
    """
    record = outputs.finished_record(draft)
    _remove_result(folder, [*record["files"], *later], {"checksums": record["checksums"], "draft": draft.name})
    arrays = [f"{RESULT}/{name}" for name in (draft / RESULT).file_sizes() if name != ROOT]
    others = [name for name in record["files"] if name != RESULT]
    others = sorted(set(others) - outputs.present(folder, outputs.EDITABLE))  # any that is still there is the user's
    with _pool(folder) as pool:
        list(pool.map(lambda name: copy_file(draft / name, folder / name), [*arrays, *others]))
    for name in (f"{RESULT}/{ROOT}", PROVENANCE):  # the first lets xarray open the result, and the second lets us
        copy_file(draft / name, folder / name)


def _pool(folder: Location) -> ThreadPoolExecutor:
    """Make the threads that write or remove files: many for remote storage, where each request waits."""
    return ThreadPoolExecutor(1 if folder.is_local else READERS)


def _remove_result(folder: Location, incoming: Collection[str], journal: dict[str, Any]) -> None:
    """Remove the files that an earlier save wrote, except edited ones whose names are not `incoming`."""
    ours = outputs.own_files(folder)
    if edited := outputs.edited_files(folder, ours.difference(incoming, [RESULT])):
        warn(
            f"{folder}: these files of the earlier result were changed after it was saved, so they are left as they "
            f"are: {listing(sorted(edited))}. They do not describe the new result, so move them away."
        )
    ours -= edited
    # A description is known for ours only by its checksum, and the provenance that holds that is about to go.
    earlier = {name: checksum((folder / name).read()) for name in ours.intersection(outputs.EDITABLE)}
    write_journal(folder, journal | {"files": sorted({*incoming, *ours}), "earlier": earlier})
    (folder / PROVENANCE).remove()
    _remove_zarr(folder / RESULT)
    to_remove = (ours | set(incoming).difference(outputs.EDITABLE)) - {RESULT, PROVENANCE}
    to_remove = outputs.reachable(folder, to_remove)
    with _pool(folder) as pool:
        list(pool.map(lambda name: (folder / name).remove(), outputs.present(folder, to_remove)))
    remove_named(folder, {PROVENANCE, *to_remove})  # what killed writes left
    for subfolder in outputs.subfolders(to_remove):
        remove_named(folder / subfolder, {name.removeprefix(f"{subfolder}/") for name in to_remove if "/" in name})
        remove_if_empty(folder / subfolder)


def _remove_zarr(place: Location) -> None:
    """Remove a Zarr group's metadata and arrays. Anything else in its folder, such as `.git`, stays."""
    if is_link(place) or not place.is_folder():
        place.remove()
        return
    remove_named(place, _ZARR_METADATA)  # first, or xarray would open what is left and take missing chunks for zeros
    for name in place.names():
        inside = set(map(whole_name, (place / name).names()))
        is_unfinished_array = bool(inside) and inside <= {"c", MANIFEST.rpartition("/")[2]}
        if inside & _ZARR_METADATA or is_unfinished_array:
            (place / name).remove()
        else:
            remove_if_empty(place / name)
    remove_if_empty(place)


def companions(folder: Location) -> dict[str, str]:
    """Return, by method, the keys of the results in subfolders that are named after a method, as `--also` does."""
    keys: dict[str, str] = {}
    for method in sorted(set(folder.names()).intersection(catalogue.methods("nodewise"))):
        record = outputs.held_record(folder / method) or read_journal(folder / method)  # its removal may have begun
        if "key" in record:
            keys[method] = record["key"]
    return keys


def remove_companions(folder: Location, saved_now: Collection[Location]) -> None:
    """Remove the results that were saved together with the one in `folder`, which another is about to replace.

    Any other result that would look like one of the new result's is left, with a warning.
    """
    saved_together = outputs.held_record(folder).get(ALSO, {})
    for name, key in companions(folder).items():
        subfolder = folder / name
        if subfolder in saved_now:
            continue
        if saved_together.get(name) != key or is_link(subfolder):
            warn(
                f"{subfolder}: this holds the result of an earlier run, which does not belong to the new one in "
                f"{folder}. Move it away or delete it, so that the two are not confused."
            )
            continue
        with lease(subfolder):
            _remove_result(subfolder, [], {"key": key})
            clear_work(subfolder)
        remove_if_empty(subfolder)
