"""`result.zarr`: written with a checksum of each file, and checked when it is read (docs/reference/outputs.md)."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
import zarr
from nibabel.affines import apply_affine

from cwas_dask.errors import InputError
from cwas_dask.io.storage import checksums as sums
from cwas_dask.io.storage.checksums import ALTERED, MISSING, Damage
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.zarr_files import ROOT, UNREADABLE, CheckedStore, consolidated_arrays, consolidating

FORMAT = "cwas_dask.result"
FORMAT_VERSION = 1
RESULT = "result.zarr"
PROVENANCE = "provenance.json"  # written last, so it marks a whole result
MANIFEST = "node/checksums.json"  # inside an array's folder, where Zarr readers do not look for members of the group
MEND = "Copy the result again, or run the analysis again with --overwrite."
CHECKED = "checked_as_read"  # in the encoding of a dataset from `open_saved`

_NEVER_ALL_FILL = re.compile("p|p_fdr|p_fwe_(peak|cluster|mass|tfce)|statistic|tfce|null_.*|neighbours|score|r2")


def write_saved(result: xr.Dataset, place: Location) -> list[Any]:
    """Write a result where there is none, and return the checksum of its manifest."""
    store = CheckedStore(place, {}, {}, MEND, read_only=False)
    # Zarr has no stable type for fixed-width strings.
    text = {name: each.astype(object) for name, each in result.coords.variables.items() if each.dtype.kind == "U"}
    here = {"scheduler": "threads"}  # the workers may not see this folder
    with consolidating():
        result.assign_coords(text).drop_encoding().to_zarr(
            store, zarr_format=3, consolidated=True, mode="w", write_empty_chunks=True, chunkmanager_store_kwargs=here
        )
    files = store.checksums | {key: sums.checksum(data) for key, data in store.metadata.items()}
    manifest = json.dumps(sums.sealed({"checksums": dict(sorted(files.items()))})).encode()
    (place / MANIFEST).write(manifest)
    for key in sorted(store.metadata, key=lambda key: key == ROOT):
        (place / key).write(store.metadata[key])
    return sums.checksum(manifest)


def check_version(version: object) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"This result has format version {version}. Upgrade cwas_dask.")


def open_saved(place: Location, *, nulls: bool = False) -> xr.Dataset:
    """Check that every file is there, and what it holds; unless `nulls`, those are checked only when they are used."""
    root, record = sums.read_json(place / ROOT), _provenance_beside(place)
    attrs = root["attributes"] if isinstance(root.get("attributes"), dict) else {}
    if attrs.get("format") != FORMAT:
        if record or (place / MANIFEST).exists():
            raise Damage.of(place, {ROOT: sums.problem_of(place / ROOT)}, MEND)
        raise InputError(f"{place}: there is no finished result here. Give the --out folder of a completed run.")
    check_version(attrs.get("format_version"))
    sizes = place.file_sizes(_expected(root))

    def read(key: str) -> bool:
        return nulls or not key.startswith("null_")

    if "checksums" in record or MANIFEST in sizes:
        sums.read_checked(place, MANIFEST, record.get("checksums", {}).get(f"{RESULT}/{MANIFEST}"), MEND)
        files = sums.read_sealed(place / MANIFEST).get("checksums", {})
        if problems := sums.find_damage(place, files, sizes, read) if files else {MANIFEST: ALTERED}:
            raise Damage.of(place, problems, MEND)
        return _opened(place, root, files)
    if not consolidated_arrays(root):
        raise Damage.of(place, {ROOT: ALTERED}, MEND)
    try:
        if record.get("key", attrs["key"]) != attrs["key"]:
            raise Damage.of(place.parent, {RESULT: f"is not the result that {PROVENANCE} describes"}, MEND)
        if problems := dict(_unlisted_damage(place, root, sizes)):
            raise Damage.of(place, problems, MEND)
        _decode_all(place, root, sizes, [name for name in consolidated_arrays(root) if read(name)])
        result = _opened(place, root, dict.fromkeys(sizes))
        if problems := dict(_contradictions(result)):
            raise Damage.of(place, problems, MEND)
        return result
    except InputError:
        raise
    except UNREADABLE as error:
        raise Damage.of(place, {ROOT: ALTERED}, MEND) from error


def _provenance_beside(place: Location) -> dict[str, Any]:
    record = sums.read_sealed(place.parent / PROVENANCE) if place.name == RESULT else {}
    return record if record.get("format") == FORMAT else {}


def _store(place: Location, root: dict[str, Any], files: dict[str, Any]) -> CheckedStore:
    return CheckedStore(place, {ROOT: json.dumps(root).encode()}, files, MEND, read_only=True)


def _opened(place: Location, root: dict[str, Any], files: dict[str, Any]) -> xr.Dataset:
    result = xr.open_zarr(_store(place, root, files), chunks=None, consolidated=True, zarr_format=3)
    result.encoding |= {"source": place.url, CHECKED: True}
    return result


def _chunks(name: str, array: dict[str, Any]) -> Iterator[tuple[str, tuple[int, ...]]]:
    lengths = zip(array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True)
    for at in np.ndindex(*(-(-size // max(step, 1)) for size, step in lengths)):
        yield "/".join([name, "c", *map(str, at)]), at


def _expected(root: dict[str, Any]) -> Iterator[str]:
    yield from (ROOT, MANIFEST)
    with suppress(TypeError, *UNREADABLE):  # a shape that is nonsense is reported when the metadata are checked
        for name, array in consolidated_arrays(root).items():
            yield from (f"{name}/{ROOT}", *(key for key, _ in _chunks(name, array)))


def _unlisted_damage(place: Location, root: dict[str, Any], sizes: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Version 0.1.0 kept no checksums, and left out each chunk that held only zeros or NaN: some arrays have none."""
    for name, array in consolidated_arrays(root).items():
        if sums.read_json(place / f"{name}/{ROOT}") != array:
            yield f"{name}/{ROOT}", f"differs from {ROOT}" if f"{name}/{ROOT}" in sizes else MISSING
            continue
        dims = array.get("dimension_names") or []
        is_index = dims == [name] and array["shape"][0] > 1
        needed = is_index or ("node" in dims and _NEVER_ALL_FILL.fullmatch(name))
        for key, _ in _chunks(name, array):
            if (needed or key in sizes) and (problem := sums.size_problem(sizes.get(key), None)):
                yield key, problem


def _json_attribute(result: xr.Dataset, name: str) -> dict[str, Any]:
    text = result.attrs[name]
    record = json.loads(text) if isinstance(text, str) else None
    if not isinstance(record, dict):
        raise ValueError(f"the attribute {name} holds no JSON object")
    return record


def _contradictions(result: xr.Dataset) -> Iterator[tuple[str, str]]:
    """What a lost or misplaced chunk makes impossible."""
    record, space = _json_attribute(result, "provenance"), _json_attribute(result, "space")
    if not {"method", "summary", "format_version"} <= result.attrs.keys():
        yield ROOT, ALTERED
    if space["kind"] == "volume" and "node" in result.dims:
        indices, points = (np.stack([result[axis].values for axis in axes], axis=1) for axes in ("ijk", "xyz"))
        if not np.allclose(apply_affine(space["geometry"]["affine"], indices), points, atol=0.01):
            yield "i, j, k or x, y, z", ALTERED
    if {"p", "cluster"} <= result.keys() and "cluster_p" in record.get("correction", {}):
        forming = result.p <= record["correction"]["cluster_p"] * (1 - 1e-6)
        if (forming & (result.cluster == 0)).any():
            yield "cluster", "differs from p"
    if "correction" in record and {"p", "p_fdr"} <= result.keys() and (result.p_fdr < result.p * (1 - 1e-6)).any():
        yield "p_fdr", "differs from p"


def _decode_all(place: Location, root: dict[str, Any], sizes: dict[str, int], names: list[str]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        group: Any = zarr.open_group(_store(place, root, dict.fromkeys(sizes)), mode="r", zarr_format=3)
    for name in names:
        for key, at in _chunks(name, root["consolidated_metadata"]["metadata"][name]):
            try:
                group[name].blocks[at]
            except InputError:
                raise
            except UNREADABLE as error:
                raise Damage.of(place, {key: ALTERED}, MEND) from error
