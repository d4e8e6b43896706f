"""Zarr groups as checked files: small ones whole, and arrays too large to hold through `CheckedStore`.

Zarr's own stores take a missing chunk for the fill value, and some characters of a path for a pattern or a chain.
Here a missing chunk is an error. A group's attributes are sealed, and hold the checksums of its other files.
"""

import asyncio
import json
import warnings
from collections.abc import AsyncIterator, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr
import zarr
import zarr.abc.store
from zarr.buffer import cpu

from cwas_dask.errors import InputError
from cwas_dask.io.storage.checksums import ALTERED, Damage, checksum, read_checked, read_json, sealed
from cwas_dask.io.storage.location import Location
from cwas_dask.keys import digest
from cwas_dask.threads import SharedSetting

ROOT = "zarr.json"
# What nonsense raises in a file that has no checksum. A corrupt header can claim any size. TypeError and AttributeError
# are left out: they mean a fault in this package or in a library, which must not be reported as damage to the data.
UNREADABLE = (ValueError, LookupError, RuntimeError, ArithmeticError, MemoryError, SystemError)


@contextmanager
def _ignoring_consolidation() -> Iterator[None]:
    """Silence the warnings of xarray where consolidated metadata are absent, and of Zarr where they are written."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


_IGNORING_CONSOLIDATION = SharedSetting(_ignoring_consolidation)


def consolidating() -> SharedSetting:
    return _IGNORING_CONSOLIDATION


def write_group(dataset: xr.Dataset, folder: Location, declared: dict[str, dict[str, Any]]) -> None:
    """Write each variable as one chunk, and the group's own metadata last.

    `declared` gives the `create_array` arguments of arrays whose chunks the caller writes.
    """
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    compressors = [zarr.codecs.ZstdCodec(checksum=True)]
    encoding = {
        name: {"chunks": variable.shape, "compressors": compressors} for name, variable in dataset.variables.items()
    }
    dataset.to_zarr(store, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True)
    for name, arguments in declared.items():
        zarr.create_array(store, name=name, **arguments)
    with consolidating():
        zarr.consolidate_metadata(store)
    root = json.loads(files.pop(ROOT).to_bytes())
    attributes = root["attributes"]
    attributes["consolidated"] = digest(root["consolidated_metadata"])
    for key, buffer in files.items():
        (folder / key).write(buffer.to_bytes())
        attributes.setdefault("checksums", {})[key] = checksum(buffer.to_bytes())
    (folder / ROOT).write(json.dumps(root | {"attributes": sealed(attributes)}, indent=1).encode())


def write_attributes(attributes: dict[str, Any], folder: Location) -> None:
    """Make `folder` a group with these attributes."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": sealed(attributes)}
    (folder / ROOT).write(json.dumps(metadata, indent=1).encode())


def read_attributes(folder: Location) -> dict[str, Any]:
    """Read a group's attributes without checking them. They are empty if there is no group."""
    attributes = read_json(folder / ROOT).get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def consolidated_arrays(root: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each array's metadata from its group's, or nothing if those are not laid out as Zarr wrote them."""
    consolidated = root.get("consolidated_metadata")
    arrays = consolidated.get("metadata") if isinstance(consolidated, dict) else None
    expected = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": root.get("attributes"),
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    if root != expected or not isinstance(arrays, dict):
        return {}
    return arrays if all(isinstance(metadata, dict) for metadata in arrays.values()) else {}


def read_group(folder: Location, declared: Collection[str], mend: str, mend_root: str) -> xr.Dataset:
    """Load what `write_group` wrote, less the declared arrays.

    The advice in an error is `mend` for a damaged chunk, and `mend_root` for damaged metadata.
    """
    root = read_json(folder / ROOT)
    arrays = consolidated_arrays(root)
    if not arrays:
        raise Damage.of(folder, {ROOT: ALTERED}, mend_root)
    if "consolidated" in root["attributes"]:
        if root["attributes"]["consolidated"] != digest(root["consolidated_metadata"]):
            raise Damage.of(folder, {ROOT: ALTERED}, mend_root)
        return _load_group(folder, root, declared, mend)
    try:
        return _load_group(folder, root, declared, mend)
    except (InputError, ConnectionError):
        raise
    except Exception:
        # Version 0.1.0 kept no hash of the metadata, but each array's folder has a second copy to compare them with.
        if any(read_json(folder / f"{name}/{ROOT}") != metadata for name, metadata in arrays.items()):
            raise Damage.of(folder, {ROOT: ALTERED}, mend_root) from None
        raise


def _load_group(folder: Location, root: dict[str, Any], declared: Collection[str], mend: str) -> xr.Dataset:
    checksums = root["attributes"].get("checksums", {})
    keys = {
        name: f"{name}/c" + "/0" * len(metadata["shape"])
        for name, metadata in consolidated_arrays(root).items()
        if name not in declared
    }
    files = {key: read_checked(folder, key, checksums.get(key), mend) for key in keys.values()}
    files[ROOT] = json.dumps(root).encode()
    store = zarr.storage.MemoryStore({key: cpu.Buffer.from_bytes(data) for key, data in files.items()})
    options: dict[str, Any] = {"consolidated": True, "drop_variables": list(declared), "create_default_indexes": False}
    group = xr.open_zarr(store, chunks=None, **options)
    for name, key in keys.items():
        variable = group.variables[name]
        try:
            variable.load()
        except UNREADABLE as error:
            if key in checksums:  # the chunk is as it was written, so the fault lies elsewhere
                raise
            raise Damage.of(folder, {key: ALTERED}, mend) from error
    return group.assign_coords({dim: group[dim].values for dim in group.dims if dim in group.coords})


class CheckedStore(zarr.abc.store.Store):
    """A Zarr store that checks every chunk that it reads.

    Chunks are files in `folder`, and exist if they are in `checksums`. The `metadata` stay in memory.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self, folder: Location, metadata: dict[str, bytes], checksums: dict[str, Any], mend: str, *, read_only: bool
    ) -> None:
        super().__init__(read_only=read_only)
        self.folder = folder
        self.metadata = metadata
        self.checksums = checksums
        self.mend = mend

    def with_read_only(self, read_only: bool = False) -> "CheckedStore":
        return CheckedStore(self.folder, self.metadata, self.checksums, self.mend, read_only=read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and (self.folder, self.metadata) == (other.folder, other.metadata)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if byte_range is not None:  # only sharded arrays ask for one
            raise ValueError("sharded arrays are not supported")
        data = self.metadata.get(key)
        if data is None and key in self.checksums:
            data = await asyncio.to_thread(read_checked, self.folder, key, self.checksums[key], self.mend)
        return None if data is None else cpu.Buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.metadata or key in self.checksums

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        if key.endswith("zarr.json"):
            self.metadata[key] = value.to_bytes()
        else:
            await asyncio.to_thread(self._write, key, value.to_bytes())

    def _write(self, key: str, data: bytes) -> None:
        (self.folder / key).write(data)
        self.checksums[key] = checksum(data)

    async def delete(self, key: str) -> None:
        self._check_writable()
        self.metadata.pop(key, None)
        self.checksums.pop(key, None)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in [*self.metadata, *self.checksums]:
            if key.startswith(prefix):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in sorted({key.removeprefix(prefix).partition("/")[0] async for key in self.list_prefix(prefix)}):
            yield name
