"""Computing a result and writing it out."""

import time
from contextlib import nullcontext

import numpy as np
import xarray as xr

from cwas_dask.engine.checkpoints import Checkpoints
from cwas_dask.engine.client import scheduler_for
from cwas_dask.engine.graph import DRAW
from cwas_dask.engine.results import check_result
from cwas_dask.io.location import Location, Pathlike
from cwas_dask.keys import digest
from cwas_dask.report.folder import RESULT, WORK, check_folder, write_folder
from cwas_dask.report.maps import map_files

_NODES_PER_CHUNK = 4096


def save(result: xr.Dataset, out: Pathlike, *, overwrite: bool = False, progress: bool = True) -> xr.Dataset:
    """Compute a result and write ``result.zarr``, its maps and ``provenance.json`` to the folder `out`.

    It runs on the active client, or else on a local cluster that it starts and stops. Finished blocks are
    kept as it goes, so the same call resumes after an interruption. A different result already in `out`
    is replaced only with ``overwrite=True``.

    Returns the saved result, opened from ``result.zarr``.
    """
    folder = Location.of(out)
    # A selection from a result is another result.
    key = digest(check_result(result).attrs["key"], sorted(map(str, result.data_vars)), result.node.values)
    result = result.assign_attrs(key=key)
    check_folder(folder, key, _file_names(result), overwrite)
    started = time.monotonic()
    checkpoints = Checkpoints([result], folder / WORK)
    with scheduler_for(checkpoints.resources) if checkpoints.resources else nullcontext():
        checkpoints.compute(progress)
        result = _load_all_but_nulls(checkpoints.reading(result))
        write_folder(folder, result, map_files(result), seconds=round(time.monotonic() - started, 1))
    (folder / WORK).remove()
    return xr.open_zarr((folder / RESULT).url, chunks=None)


def _file_names(result: xr.Dataset) -> list[str]:
    """The files that a result will have, learnt from a stand-in that takes no computing."""
    one = result.isel(node=[0])
    ones = {name: (array.dims, np.ones(array.shape, array.dtype)) for name, array in one.items()}
    return [name for name, _ in map_files(one.assign(ones))]


def _load_all_but_nulls(result: xr.Dataset) -> xr.Dataset:
    nulls = [name for name, array in result.data_vars.items() if DRAW in array.dims]
    loaded = result.drop_vars(nulls).compute()
    return loaded.assign({name: result[name].variable.chunk({"node": _NODES_PER_CHUNK}) for name in nulls})
