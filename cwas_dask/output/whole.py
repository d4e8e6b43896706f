"""Checking a whole output folder: the result, its maps and tables, and its provenance."""

import gzip
import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from cwas_dask.engine.graph import DRAW
from cwas_dask.errors import InputError
from cwas_dask.io.storage import checksums as sums
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.zarr_files import ROOT, read_attributes
from cwas_dask.output.files import plain_files
from cwas_dask.output.folder import EDITABLE, REPORT, WORK, finished_record, interrupted_draft, present
from cwas_dask.results.saved import FORMAT, MANIFEST, MEND, PROVENANCE, RESULT, open_saved
from cwas_dask.results.schema.registry import NULLS

_IMAGES: dict[str, Any] = {
    ".nii.gz": nib.Nifti1Image,
    ".nii": nib.Nifti2Image,
    ".mgz": nib.MGHImage,
    ".gii": nib.GiftiImage,
}


def is_result(place: Location) -> bool:
    """Whether this is an output folder or its `result.zarr`, whole or not."""
    if present(place, [RESULT, PROVENANCE, MANIFEST]):
        return True
    if kind := read_attributes(place).get("format"):  # a store may hold a `.work` of the user's
        return bool(kind == FORMAT)
    return bool(present(place, [WORK]))


def check_output(folder: Location, *, nulls: bool) -> xr.Dataset:
    """Open the result in a folder, if every file is as it was saved. The report, figures and description may change.

    The contents of the null draws, which can be large, are checked only if `nulls` is true.
    """
    record = finished_record(folder)
    result = open_saved(folder / RESULT, nulls=nulls)
    names = [name for name in record["files"] if name not in (RESULT, REPORT, *EDITABLE)]
    if "checksums" in record:
        names = [name for name in names if name in record["checksums"]]
    else:  # version 0.1.0 kept no checksums, and wrote no subfolders
        names = [name for name in names if "/" not in name]
    with ThreadPoolExecutor(sums.READERS) as pool:
        sizes = dict(pool.map(lambda name: (name, (folder / name).size()), present(folder, names)))
    if "checksums" in record:
        problems = sums.find_damage(folder, {name: record["checksums"][name] for name in names}, sizes, lambda _: True)
    else:
        problems = {}
        for name in names:
            problem = sums.size_problem(sizes.get(name), None)
            if problem:
                problems[name] = problem
        if not problems:
            problems = dict(_copies_that_differ(folder, result, names))
    if problems:
        raise sums.Damage.of(folder, problems, MEND)
    return result


def _values(name: str, data: bytes) -> dict[Any, np.ndarray]:
    """Read the numbers in a file's bytes: a table's numeric columns by name, or an image's array."""
    if name.endswith(".tsv"):
        table = pd.read_csv(io.BytesIO(data), sep="\t").select_dtypes("number")
        return {column: table[column].to_numpy(float) for column in table}
    kind = next(kind for suffix, kind in _IMAGES.items() if name.endswith(suffix))
    image = kind.from_bytes(gzip.decompress(data) if name.endswith("gz") else data)
    return {name: np.asarray(image.agg_data() if kind is nib.GiftiImage else image.dataobj)}


def _copies_that_differ(folder: Location, result: xr.Dataset, names: list[str]) -> Iterator[tuple[str, str]]:
    """Yield the name and the problem of each map or table that disagrees with `result.zarr`.

    Version 0.1.0 kept no checksums, but its maps and tables are a second copy of the values.
    """
    loaded = result.drop_dims(DRAW, errors="ignore").load()
    try:
        copies = {name: data for name, data in plain_files(loaded) if name in names}
    except (IndexError, KeyError, ValueError):
        yield RESULT, sums.ALTERED
        return
    for name, data in copies.items():
        saved = (folder / name).read()
        wanted = _values(name, data)
        try:
            found = _values(name, saved)
        except Exception:  # nibabel and its parsers raise many kinds of error
            yield name, sums.ALTERED
            continue
        same = [_agree(found[key], wanted[key]) for key in found.keys() & wanted.keys()]
        if not all(same) or (found and not same):
            yield name, f"differs from {RESULT}"


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-3, atol=0, equal_nan=True)


def _files_in_manifest(group: Location) -> Iterator[str]:
    """Yield the names of the files of a `result.zarr`, for storage that cannot list them."""
    yield ROOT
    if (group / MANIFEST).is_visible():
        yield MANIFEST
        yield from sums.read_sealed(group / MANIFEST).get("checksums", {})


def describe_result(place: Location, verify: bool) -> dict[str, str]:
    """Check an output folder or a `result.zarr`, and return its description as headings with their text."""
    in_folder = bool(present(place, [RESULT, PROVENANCE, WORK]))
    group = place / RESULT if in_folder else place
    sizes = group.file_sizes(_files_in_manifest(group))
    if in_folder and (place / WORK).is_visible() and not (place / PROVENANCE).is_visible():
        if interrupted_draft(place):
            finished_record(place)  # its refusal says how to put the draft in place
        raise InputError(f"{place}: the run did not finish. Run the same command again to resume it.")
    nulls = verify or sums.is_quick_to_read(place, sum(sizes.values()))
    result = check_output(place, nulls=nulls) if in_folder else open_saved(place, nulls=nulls)
    checked = "the contents of every file"
    if not nulls and any(file.partition("/")[0] in NULLS for file in sizes):
        checked = "of the nulls, presence and sizes only. Add --verify to check their contents"
    if MANIFEST not in sizes:
        checked += ", as far as is possible without checksums"
    return {
        "Result": f"{place} (format {result.attrs['format_version']}, {format_bytes(sum(sizes.values()))})",
        "Analysis": result.attrs["summary"].partition("\n")[0],
        "Variables": ", ".join(sorted(map(str, result.data_vars))),
        "Checked": checked,
    }
