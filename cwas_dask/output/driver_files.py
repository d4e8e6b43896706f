"""`drivers.nc` and `drivers.tsv`, which let a report show what drives its findings when the cohort is not at hand."""

import io
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from cwas_dask.errors import InputError
from cwas_dask.io.storage.checksums import ALTERED, Damage, checksum
from cwas_dask.io.storage.location import Location
from cwas_dask.output.files import tsv_bytes
from cwas_dask.output.folder import finished_record
from cwas_dask.results.saved import MEND
from cwas_dask.results.selected import phenotypes_of

DRIVERS = "drivers.nc"
DRIVERS_TABLE = "drivers.tsv"
Driver = tuple[dict[str, Any], xr.Dataset]  # a finding's names and sizes, and its maps and points


def driver_files(drivers: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """The name and the contents of each file, from the Dataset that `describe_drivers` returns."""
    yield DRIVERS, bytes(drivers.to_netcdf(engine="scipy"))
    yield DRIVERS_TABLE, tsv_bytes(pd.DataFrame(json.loads(drivers.attrs["findings"])).drop(columns="levels"))


def saved_drivers(result: xr.Dataset) -> list[Driver]:
    """The drivers beside a saved result, for the phenotypes that it still has. A moved `result.zarr` has none."""
    source = result.encoding.get("source")
    if not isinstance(source, str):
        return []
    folder = Location.of(source).parent
    try:
        expected = finished_record(folder).get("checksums", {}).get(DRIVERS)
    except InputError:
        return []
    if expected is None:
        return []
    data = (folder / DRIVERS).read()
    if checksum(data) != expected:
        raise Damage.of(folder, {DRIVERS: ALTERED}, MEND)
    drivers = xr.load_dataset(io.BytesIO(data), engine="scipy")
    if drivers.attrs["of"] != result.attrs["key"]:
        return []
    drivers.encoding = {}
    drivers.attrs["format_version"] = int(drivers.attrs["format_version"])  # NetCDF returns a NumPy integer
    held = phenotypes_of(result)
    return [
        (facts, drivers.isel(finding=position))
        for position, facts in enumerate(json.loads(drivers.attrs["findings"]))
        if "phenotype" not in result.coords or facts["phenotype"] in held
    ]
