"""The record of how a result was made."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import xarray as xr

from cwas_dask.engine.results import provenance_of
from cwas_dask.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr", "nibabel", "formulaic")


def provenance_bytes(result: xr.Dataset, **more: Any) -> bytes:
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
