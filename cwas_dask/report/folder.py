"""The output folder: what may be written there, and in what order."""

import json
from collections.abc import Iterable
from typing import Any

import dask
import xarray as xr

from cwas_dask.engine.results import FORMAT, RESULT
from cwas_dask.errors import InputError, listing
from cwas_dask.io.location import Location
from cwas_dask.io.zarr_files import consolidating
from cwas_dask.report.provenance import json_bytes, provenance_bytes

PROVENANCE = "provenance.json"  # written last, so it marks a whole result
REPORT = "report.html"
WORK = ".work"
_PENDING = f"{WORK}/writing.json"  # names the files of a write that has begun


def _record(file: Location) -> dict[str, Any]:
    try:
        record = json.loads(file.read())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return record if isinstance(record, dict) and record.get("format") == FORMAT else {}


def _own_files(folder: Location) -> set[str]:
    """The files here that an earlier save wrote, or began to."""
    records = [record for name in (PROVENANCE, _PENDING) if (record := _record(folder / name))]
    named = {name for record in records for name in [*record["files"], PROVENANCE]}
    return named.intersection(folder.names())


def check_folder(folder: Location, key: str, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder where saving the result `key` in files `names` would destroy something."""
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder}: this is a file. Name a folder for the output.")
    mend = "Choose another folder, or replace it with --overwrite."
    if not overwrite:
        if _record(folder / PROVENANCE).get("key", key) != key:
            raise InputError(f"{folder}: it already holds the result of another analysis. {mend}")
        clashes = {RESULT, PROVENANCE, *names}.intersection(folder.names()) - _own_files(folder)
        if clashes:
            raise InputError(f"{folder}: it already holds {listing(sorted(clashes))}. {mend}")
    folder.check_writable("Choose another folder for the output.")


def claim_file(folder: Location, name: str) -> dict[str, Any]:
    """List one more file in a finished result's provenance, which is returned. Someone else's file is refused."""
    record = _record(folder / PROVENANCE)
    if not record:
        raise InputError(f"{folder}: there is no finished result here. Give the --out folder of a completed run.")
    if name not in record["files"]:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: this exists, and cwas did not write it. Move it away.")
        record["files"].append(name)
        (folder / PROVENANCE).write(json_bytes(record))
    return record


def write_folder(
    folder: Location, result: xr.Dataset, files: Iterable[tuple[str, bytes]], replaced: Iterable[str], **more: Any
) -> None:
    """`replaced` names files to remove besides an earlier save's."""
    contents = dict(files)
    names, old = [RESULT, *contents], _own_files(folder)
    (folder / _PENDING).write(json.dumps({"format": FORMAT, "files": [*names, *old]}).encode())
    for name in [PROVENANCE, RESULT, *old, *replaced]:
        (folder / name).remove()
    # Zarr has no stable type for fixed-width strings.
    text = {name: each.astype(object) for name, each in result.coords.variables.items() if each.dtype.kind == "U"}
    with consolidating(), dask.config.set(scheduler="threads"):  # the workers may not see this folder
        result.assign_coords(text).drop_encoding().to_zarr(
            (folder / RESULT).url, zarr_format=3, consolidated=True, mode="w"
        )
    for name, data in contents.items():
        (folder / name).write(data)
    (folder / PROVENANCE).write(provenance_bytes(result, **more, files=names))
