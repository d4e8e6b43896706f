"""Small Zarr groups as plain files.

Zarr reads a missing chunk as the fill value. Going through these functions, it is an error instead.
"""

import json
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr
import zarr
from zarr.buffer import cpu

from cwas_dask.io.location import Location

ROOT = "zarr.json"


@contextmanager
def consolidating() -> Iterator[None]:
    """xarray warns where consolidated metadata are absent, and Zarr where they are written."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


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
    for key in sorted(files, key=lambda key: key == ROOT):
        (folder / key).write(files[key].to_bytes())


def write_attributes(attributes: dict[str, Any], folder: Location) -> None:
    """Make `folder` a group with these attributes."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (folder / ROOT).write(json.dumps(metadata, indent=1).encode())


def read_attributes(folder: Location) -> dict[str, Any]:
    return dict(json.loads((folder / ROOT).read())["attributes"])


def read_group(folder: Location, declared: Collection[str]) -> xr.Dataset:
    """Load what `write_group` wrote, less the declared arrays."""
    files = {ROOT: (folder / ROOT).read()}
    for name, metadata in json.loads(files[ROOT])["consolidated_metadata"]["metadata"].items():
        if name not in declared:
            key = f"{name}/c" + "/0" * len(metadata["shape"])
            files[key] = (folder / key).read()
    store = zarr.storage.MemoryStore({key: cpu.Buffer.from_bytes(data) for key, data in files.items()})
    return xr.open_zarr(store, chunks=None, consolidated=True, drop_variables=list(declared)).load()
