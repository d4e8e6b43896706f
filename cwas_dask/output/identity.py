"""Telling whether a result is the one that a folder already holds, so that no other replaces that unasked."""

import numpy as np
import xarray as xr

from cwas_dask.engine.graph import DRAW
from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.checksums import Damage
from cwas_dask.io.storage.location import Location
from cwas_dask.keys import digest
from cwas_dask.output.folder import REPLACE, held_record, interrupted_draft
from cwas_dask.output.work_folder import read_record
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.saved import PROVENANCE, RESULT, open_saved

# Blocks of other sizes round float32 sums differently.
_RELATIVE_ROUNDING = 1e-3
_ROUNDING_OF_LARGEST = 1e-4


def saving_keys(result: xr.Dataset) -> tuple[str, str]:
    """Return the key that a result is saved under, and the one that versions 0.1.0 and 0.2.0 gave it.

    A selection from a result, along any dimension, is another result, and so has another key.
    """
    if "node" in result.coords and not result.node.ndim:
        raise InputError("This selection has lost the dimension node. Select with a list, as in isel(node=[0]).")
    selected = {name: result[name].values for name in ("node", "phenotype", "resolution") if name in result.coords}
    key_of_releases = digest(result.attrs["key"], sorted(map(str, result.data_vars)), selected)
    scalars = [name for name, coordinate in result.coords.items() if not coordinate.ndim and not coordinate.chunks]
    labels = {str(name): _as_text(result[name].values) for name in [*result.dims, *scalars]}
    return digest(key_of_releases, labels, provenance_of(result).get("correction")), key_of_releases


def key_to_save(folder: Location, keys: tuple[str, ...]) -> str:
    """Choose among a result's `saving_keys`. If the folder holds this same analysis, it keeps the key that it has.

    The keys of later steps, such as a meta-analysis, are made from this one. If it changed, their folders would seem
    to hold other analyses when a script is run again.
    """
    held_key: str = held_record(folder).get("key", "")
    return held_key if held_key in keys else keys[0]


def check_same_values(folder: Location, result: xr.Dataset) -> None:
    """Refuse to replace a saved result with a computed one of the same key whose values differ.

    A key cannot tell what was done to a Dataset after a method returned it, such as arithmetic on its values.
    """
    place = interrupted_draft(folder) or folder
    if not read_record(place / PROVENANCE):
        return
    try:
        saved = open_saved(place / RESULT)
    except Damage:  # saving it again mends it
        return
    shared = [name for name in result.data_vars if name in saved and DRAW not in result[name].dims]
    if differing := [str(name) for name in shared if not _agree(saved[name].values, result[name].values)]:
        raise InputError(
            f"{folder}: it already holds the result of another analysis, with other values of {listing(differing)}. "
            f"{REPLACE}"
        )


def _as_text(values: np.ndarray) -> list[str]:
    """Return values as a list of strings, which is the same for all the types that NumPy and Zarr keep text in."""
    return [str(value) for value in values.ravel().tolist()]


def _agree(saved: np.ndarray, new: np.ndarray) -> bool:
    """Whether two arrays are equal, apart from the rounding of floats."""
    if saved.shape != new.shape:
        return False
    if saved.dtype.kind != "f" or new.dtype.kind != "f":
        return _as_text(saved) == _as_text(new)
    largest = np.abs(saved[np.isfinite(saved)]).max(initial=0)
    return np.allclose(saved, new, rtol=_RELATIVE_ROUNDING, atol=_ROUNDING_OF_LARGEST * largest, equal_nan=True)
