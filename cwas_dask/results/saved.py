"""`result.zarr`: written with a checksum of each file, and checked when it is read (docs/reference/outputs.md)."""

import json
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
from cwas_dask.results.schema.registry import NULLS, node_variable

FORMAT = "cwas_dask.result"
FORMAT_VERSION = 1
RESULT = "result.zarr"
PROVENANCE = "provenance.json"  # written last, so it marks a whole result
MANIFEST = "node/checksums.json"  # inside an array's folder, where Zarr readers do not look for members of the group
MEND = "Copy the result again, or run the analysis again with --overwrite."
CHECKED = "checked_as_read"  # in the encoding of a dataset from `open_saved`


def write_saved(result: xr.Dataset, place: Location) -> list[Any]:
    """Write a result where there is none, and return the checksum of its manifest."""
    store = CheckedStore(place, {}, {}, MEND, read_only=False)
    # Zarr has no stable type for fixed-width strings.
    text = {name: coord.astype(object) for name, coord in result.coords.variables.items() if coord.dtype.kind == "U"}
    here = {"scheduler": "threads"}  # the workers may not see this folder
    with consolidating():
        result.assign_coords(text).drop_encoding().to_zarr(
            store, zarr_format=3, consolidated=True, mode="w", write_empty_chunks=True, chunkmanager_store_kwargs=here
        )
    files = store.checksums | {key: sums.checksum(data) for key, data in store.metadata.items()}
    manifest = json.dumps(sums.sealed({"checksums": dict(sorted(files.items()))})).encode()
    (place / MANIFEST).write(manifest)
    for key in sorted(store.metadata, key=lambda key: key == ROOT):  # the root comes last
        (place / key).write(store.metadata[key])
    return sums.checksum(manifest)


def check_version(version: object) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"This result has format version {version}. Upgrade cwas_dask.")


def open_saved(place: Location, *, nulls: bool = False) -> xr.Dataset:
    """Open a `result.zarr`, after checking that every file is there and holds what was written.

    The nulls are large. Unless `nulls` is true, their contents are checked only when they are used.
    """
    root = sums.read_json(place / ROOT)
    record = _provenance_beside(place)
    attrs = root["attributes"] if isinstance(root.get("attributes"), dict) else {}
    if attrs.get("format") != FORMAT:
        if record or (place / MANIFEST).exists():
            raise Damage.of(place, {ROOT: sums.problem_of(place / ROOT)}, MEND)
        raise InputError(f"{place}: there is no finished result here. Give the --out folder of a completed run.")
    check_version(attrs.get("format_version"))
    sizes = place.file_sizes(_expected_files(root))

    def is_read_now(key: str) -> bool:
        """`key` is a variable's name, or the path of one of its files."""
        return nulls or key.partition("/")[0] not in NULLS

    if "checksums" in record or MANIFEST in sizes:
        sums.read_checked(place, MANIFEST, record.get("checksums", {}).get(f"{RESULT}/{MANIFEST}"), MEND)
        files = sums.read_sealed(place / MANIFEST).get("checksums", {})
        problems = sums.find_damage(place, files, sizes, is_read_now) if files else {MANIFEST: ALTERED}
        if problems:
            raise Damage.of(place, problems, MEND)
        return _opened(place, root, files)

    # Version 0.1.0 kept no checksums, so its files are checked by what they hold.
    if not consolidated_arrays(root):
        raise Damage.of(place, {ROOT: ALTERED}, MEND)
    try:
        if record.get("key", attrs["key"]) != attrs["key"]:
            raise Damage.of(place.parent, {RESULT: f"is not the result that {PROVENANCE} describes"}, MEND)
        if problems := dict(_unlisted_damage(place, root, sizes)):
            raise Damage.of(place, problems, MEND)
        _decode_all(place, root, sizes, [name for name in consolidated_arrays(root) if is_read_now(name)])
        result = _opened(place, root, dict.fromkeys(sizes))
        if problems := dict(_contradictions(result)):
            raise Damage.of(place, problems, MEND)
        return result
    except InputError:
        raise
    except UNREADABLE as error:
        raise Damage.of(place, {ROOT: ALTERED}, MEND) from error


def _provenance_beside(place: Location) -> dict[str, Any]:
    """The contents of the `provenance.json` beside a `result.zarr`. They are empty if it has none of ours."""
    record = sums.read_sealed(place.parent / PROVENANCE) if place.name == RESULT else {}
    return record if record.get("format") == FORMAT else {}


def _store(place: Location, root: dict[str, Any], files: dict[str, Any]) -> CheckedStore:
    return CheckedStore(place, {ROOT: json.dumps(root).encode()}, files, MEND, read_only=True)


def _opened(place: Location, root: dict[str, Any], files: dict[str, Any]) -> xr.Dataset:
    result = xr.open_zarr(_store(place, root, files), chunks=None, consolidated=True, zarr_format=3)
    result.encoding |= {"source": place.url, CHECKED: True}
    return result


def _chunks(name: str, array: dict[str, Any]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The path and the index of each chunk of an array, from the array's Zarr metadata."""
    chunk_shape = array["chunk_grid"]["configuration"]["chunk_shape"]
    counts = [-(-size // max(length, 1)) for size, length in zip(array["shape"], chunk_shape, strict=True)]
    for index in np.ndindex(*counts):
        yield "/".join([name, "c", *map(str, index)]), index


def _expected_files(root: dict[str, Any]) -> Iterator[str]:
    yield from (ROOT, MANIFEST)
    with suppress(TypeError, *UNREADABLE):  # a shape that is nonsense is reported when the metadata are checked
        for name, array in consolidated_arrays(root).items():
            yield from (f"{name}/{ROOT}", *(key for key, _ in _chunks(name, array)))


def _unlisted_damage(place: Location, root: dict[str, Any], sizes: dict[str, int]) -> Iterator[tuple[str, str]]:
    """The path and the problem of each damaged file in a result that has no checksums.

    Version 0.1.0 left out any chunk that held only zeros or NaN. So a missing chunk is damage only in an array that
    can have no such chunk.
    """
    for name, array in consolidated_arrays(root).items():
        if sums.read_json(place / f"{name}/{ROOT}") != array:
            yield f"{name}/{ROOT}", f"differs from {ROOT}" if f"{name}/{ROOT}" in sizes else MISSING
            continue
        dims = array.get("dimension_names") or []
        is_index = dims == [name] and array["shape"][0] > 1
        needed = is_index or ("node" in dims and node_variable(name).never_blank)
        for key, _ in _chunks(name, array):
            problem = sums.size_problem(sizes.get(key), None)
            if problem and (needed or key in sizes):
                yield key, problem


def _json_attribute(result: xr.Dataset, name: str) -> dict[str, Any]:
    text = result.attrs[name]
    record = json.loads(text) if isinstance(text, str) else None
    if not isinstance(record, dict):
        raise ValueError(f"the attribute {name} holds no JSON object")
    return record


def _contradictions(result: xr.Dataset) -> Iterator[tuple[str, str]]:
    """The variables whose values contradict each other, which shows that a chunk was lost or misplaced."""
    record = _json_attribute(result, "provenance")
    space = _json_attribute(result, "space")
    if not {"method", "summary", "format_version"} <= result.attrs.keys():
        yield ROOT, ALTERED
    if space["kind"] == "volume" and "node" in result.dims:
        indices = np.stack([result[axis].values for axis in "ijk"], axis=1)
        points = np.stack([result[axis].values for axis in "xyz"], axis=1)
        if not np.allclose(apply_affine(space["geometry"]["affine"], indices), points, atol=0.01):
            yield "i, j, k or x, y, z", ALTERED
    if {"p", "cluster"} <= result.keys() and "cluster_p" in record.get("correction", {}):
        forming = result.p <= record["correction"]["cluster_p"] * (1 - 1e-6)
        if (forming & (result.cluster == 0)).any():
            yield "cluster", "differs from p"
    if "correction" in record and {"p", "p_fdr"} <= result.keys() and (result.p_fdr < result.p * (1 - 1e-6)).any():
        yield "p_fdr", "differs from p"


def _decode_all(place: Location, root: dict[str, Any], sizes: dict[str, int], names: list[str]) -> None:
    """Refuse the result if any chunk of the arrays with these names cannot be decoded."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        group: Any = zarr.open_group(_store(place, root, dict.fromkeys(sizes)), mode="r", zarr_format=3)
    for name in names:
        for key, index in _chunks(name, root["consolidated_metadata"]["metadata"][name]):
            try:
                group[name].blocks[index]
            except InputError:
                raise
            except UNREADABLE as error:
                raise Damage.of(place, {key: ALTERED}, MEND) from error
