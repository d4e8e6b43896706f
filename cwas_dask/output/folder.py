"""The output folder: which files are ours, what may be written there, and the record of how it was made."""

import json
import platform
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import xarray as xr

from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.storage.checksums import READERS, Damage, checksum, problem_of, read_sealed, sealed
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.own_files import is_link
from cwas_dask.io.storage.zarr_files import ROOT
from cwas_dask.output import work_folder
from cwas_dask.output.work_folder import journalled_draft, read_journal, read_record
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.saved import MANIFEST, MEND, PROVENANCE, RESULT
from cwas_dask.version import __version__

REPORT = "report.html"
WORK = work_folder.WORK
FIGURES = "figures"
GROUP = "group"  # the subfolder of maps with BIDS-style names
DESCRIPTION = "dataset_description.json"
IGNORED = ".bidsignore"
EDITABLE = (DESCRIPTION, IGNORED)  # a user may have their own, or add to ours, which makes it theirs
REPLACE = "Choose another folder, or replace it with --overwrite."
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr", "nibabel", "formulaic")


def finished_record(folder: Location) -> dict[str, Any]:
    """Return the provenance of the finished result in a folder, or raise an error that says why there is none."""
    record = read_record(folder / PROVENANCE)
    if isinstance(record.get("versions"), dict):
        return record
    draft = interrupted_draft(folder)
    if draft:
        raise InputError(
            f"{folder}: a run stopped while it replaced the result here. The new result is whole in {draft}. Run the "
            "same command again, or `cwas report` on this folder, to put it in place."
        )
    if {RESULT, PROVENANCE}.intersection(folder.names()) and not read_journal(folder):
        raise Damage.of(folder, {PROVENANCE: problem_of(folder / PROVENANCE)}, MEND)
    raise InputError(f"{folder}: there is no finished result here. Give the --out folder of a completed run.")


def interrupted_draft(folder: Location) -> Location | None:
    """Return the draft that holds the whole new result, if a save stopped after it began to remove the earlier one."""
    if read_record(folder / PROVENANCE):
        return None
    draft = journalled_draft(folder)
    return draft if draft and read_record(draft / PROVENANCE) else None


def held_record(folder: Location) -> dict[str, Any]:
    """Return the provenance of the whole result that a save here would replace. It is empty if there is none."""
    return read_record((interrupted_draft(folder) or folder) / PROVENANCE)


def subfolders(names: Iterable[str]) -> set[str]:
    """Return the subfolders that these names are in, such as ``figures`` for ``figures/1-map.svg``."""
    return {name.partition("/")[0] for name in names if "/" in name}


def _is_inside(name: str) -> bool:
    """Whether this names an entry of a folder, or of one of its subfolders."""
    parts = name.split("/")
    return len(parts) <= 2 and not {"", ".", ".."}.intersection(parts) and not {"\\", ":", "\0"}.intersection(name)


def present(folder: Location, names: Iterable[str]) -> set[str]:
    """Return those of `names` that exist in a folder or in its subfolders."""
    wanted = set(filter(_is_inside, names))
    if not folder.is_listed():
        return set(folder.sizes_of(wanted))
    below = (f"{sub}/{name}" for sub in subfolders(wanted) for name in (folder / sub).names())
    return wanted.intersection([*folder.names(), *below])


def _is_barred(subfolder: Location) -> bool:
    """Whether a subfolder's name is taken by a file, or by a link, which may lead out of the folder."""
    return is_link(subfolder) or (subfolder.exists() and not subfolder.is_folder())


def reachable(folder: Location, names: Iterable[str]) -> set[str]:
    """Return those of `names` whose subfolder, if they have one, is neither a link nor a file."""
    inside = set(filter(_is_inside, names))
    barred = tuple(f"{sub}/" for sub in subfolders(inside) if _is_barred(folder / sub))
    return {name for name in inside if not name.startswith(barred)}


def _has_checksum(file: Location, expected: list[Any]) -> bool:
    """Whether a file exists and has the expected checksum."""
    return not file.is_folder() and file.exists() and checksum(file.read()) == expected


def own_files(folder: Location) -> set[str]:
    """Return the files here that an earlier save wrote, or began to. An edited description or figure is the user's."""
    record = read_record(folder / PROVENANCE) or read_journal(folder)
    if not record:
        return set()
    listed = present(folder, reachable(folder, [*record["files"], PROVENANCE]))
    # The files that a user may edit are ours only while they have a checksum that we recorded.
    editable = [(name, sums) for name, sums in record.get("checksums", {}).items() if name in EDITABLE]
    editable += [*record.get("earlier", {}).items(), *record.get(FIGURES, {}).items()]
    unedited = {name for name, sums in editable if name in listed and _has_checksum(folder / name, sums)}
    return listed.difference(EDITABLE, dict(editable)) | unedited


def edited_files(folder: Location, names: Collection[str]) -> set[str]:
    """Return those of a finished result's files `names` that differ from their checksums.

    Of `result.zarr` only the metadata are compared, which change when a variable is added to it.
    """
    checksums = read_record(folder / PROVENANCE).get("checksums", {})
    expected = {name: checksums[name] for name in names if name in checksums}
    if RESULT in names and checksums:
        manifest = read_sealed(folder / RESULT / MANIFEST).get("checksums", {})
        if ROOT in manifest:
            expected[f"{RESULT}/{ROOT}"] = manifest[ROOT]
    with ThreadPoolExecutor(READERS) as pool:
        intact = list(pool.map(lambda name: _has_checksum(folder / name, expected[name]), expected))
    return {name for name, is_intact in zip(expected, intact, strict=True) if not is_intact}


def check_folder(folder: Location, keys: Collection[str], names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder where saving files `names` would destroy something. The result is known by any of `keys`."""
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder}: this is a file. Name a folder for the output.")
    if WORK in folder.names() and not (folder / WORK).is_folder():
        raise InputError(f"{folder / WORK}: this is a file or a link, where a folder is needed. Move it away.")
    wanted = present(folder, reachable(folder, {RESULT, PROVENANCE, *names}.difference(EDITABLE)))
    for name in sorted(wanted - {RESULT}):
        if (folder / name).is_folder():
            raise InputError(f"{folder / name}: this is a folder, where a file is to be written. Move it away.")
    if not overwrite:
        held = held_record(folder)
        if "key" in held and held["key"] not in keys:
            raise InputError(f"{folder}: it already holds the result of another analysis. {REPLACE}")
        if clashes := wanted - own_files(folder):
            raise InputError(f"{folder}: it already holds {listing(sorted(clashes))}. {REPLACE}")
        if edited := edited_files(folder, wanted):
            raise InputError(f"{folder}: it already holds {listing(sorted(edited))}, changed since saving. {REPLACE}")
    folder.check_writable("Choose another folder for the output.")


def claim_file(folder: Location, name: str, figure: bytes | None = None) -> dict[str, Any]:
    """List one more file in a finished result's provenance, which is returned. Someone else's file is refused.

    `name` may be in a subfolder, as in `figures/1-map.svg`. The file may change, and goes when the result does.
    A `figure`, which is what will be written there, becomes the user's once it is edited.
    """
    record = finished_record(folder)
    if not _is_inside(name):
        raise ValueError(f"{name!r} is not in the folder or one of its subfolders")
    if not reachable(folder, [name]):
        raise InputError(f"{(folder / name).parent}: this is a file or a link, where a folder is needed. Move it away.")
    if present(folder, [name]) and name not in own_files(folder):
        raise InputError(f"{folder / name}: this exists, and cwas did not write it as it is now. Move it away.")
    is_new = name not in record["files"]
    if is_new:
        record["files"].append(name)
    if figure is not None:
        record[FIGURES] = record.get(FIGURES, {}) | {name: checksum(figure)}
    if is_new or figure is not None:
        (folder / PROVENANCE).write(json_bytes(sealed(record)))
    return record


def giving_way(folder: Location, contents: dict[str, bytes], ours: set[str]) -> dict[str, bytes]:
    """Return `contents` without the BIDS files whose places hold something of the user's, even with --overwrite.

    `contents` are the files to write, by name, and `ours` are the names of those that an earlier save wrote.
    """
    others = present(folder, contents.keys() & EDITABLE) - ours
    theirs = {name for name in others if not _has_checksum(folder / name, checksum(contents[name]))}
    if DESCRIPTION in theirs:
        warn(f"{folder / DESCRIPTION}: this is yours, so it is left as it is, and may not describe this result.")
        theirs |= {IGNORED} - ours  # it would hide files of their dataset
    if barred := contents.keys() - reachable(folder, contents):
        warn(
            f"{listing(folder / sub for sub in sorted(subfolders(barred)))}: this is a file or a link, so it is left "
            "as it is. To get the maps with BIDS-style names too, move it away and save again."
        )
    return {name: data for name, data in contents.items() if name not in theirs and name not in barred}


def provenance_bytes(result: xr.Dataset, **more: Any) -> bytes:
    """Return a result's `provenance.json`, with the time, the libraries' versions and the entries in `more`."""
    versions = {"cwas_dask": __version__, "python": platform.python_version()}
    record = {
        **{name: result.attrs[name] for name in ("format", "format_version", "method", "key")},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        **provenance_of(result),
        **more,
    }
    return json_bytes(record)


def json_bytes(record: dict[str, Any]) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode()
