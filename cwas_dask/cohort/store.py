"""Opening a store, here or on a worker."""

from functools import cached_property, lru_cache
from typing import Any

import xarray as xr

from cwas_dask.cohort.index import index_key
from cwas_dask.cohort.layout import FORMAT, FORMAT_VERSION, MEND, Layout
from cwas_dask.cohort.measures import Measures
from cwas_dask.cohort.reading import CHANGED, StoreReader
from cwas_dask.errors import InputError
from cwas_dask.io.storage import zarr_files
from cwas_dask.io.storage.checksums import ALTERED, Damage, is_intact, problem_of
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.workers import check_sight
from cwas_dask.keys import digest
from cwas_dask.version import __version__

MEND_ROOT = "Copy the store again, or ingest again with --overwrite."
_ATTRIBUTES = {"format_version": int, "complete": bool, "chunks": list, "settings": dict, "subjects": int}


class Store(StoreReader):
    """What the engine needs of a cohort. It pickles as its address, so a task graph carries no data."""

    @classmethod
    def open(cls, location: Location) -> "Store":
        """Read and check the index of a complete store."""
        attrs = read_attributes(location)
        if not attrs["complete"]:
            raise InputError(f"{location}: the ingest did not finish. Run the same ingest again to resume it.")
        index = zarr_files.read_group(location, ["series", "basis"], MEND, MEND_ROOT)
        if "checksums" in attrs:  # all that was read is as it was written, so no error from here on means damage
            return cls(location, attrs, index, Layout.of(location, index.sizes["node"], attrs))
        try:
            if not _fits_its_keys(index, attrs):
                raise Damage.of(location, {"the index": f"differs from {zarr_files.ROOT}"}, MEND_ROOT)
            return cls(location, attrs, index, Layout.of(location, index.sizes["node"], attrs))
        except InputError:
            raise
        except zarr_files.UNREADABLE as error:
            raise Damage.of(location, {zarr_files.ROOT: ALTERED}, MEND_ROOT) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.location, self.attrs["key"], __version__)

    def covariates(self) -> Measures:
        """Return each subject's measures of quality, which a design may use as covariates."""
        return self._measures

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self)


class _Reopened(Store):
    """A store in another process. It opens at first use, so the scheduler needs no access to it."""

    def __init__(self, location: Location, key: str, version: str) -> None:
        self.location = location
        self._address = (location, key, version)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, self._address

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        vars(self).update(vars(_open_again(*self._address)))
        return object.__getattribute__(self, name)


@lru_cache(maxsize=4)
def _open_again(location: Location, key: str, version: str) -> Store:
    """Open a store on a worker, and check that it and the package are those that the run began with."""
    if version != __version__:  # a worker that joined after the check at the start
        raise InputError(f"A worker has cwas_dask {__version__}, not {version}. Install the same version on each.")
    try:
        store = Store.open(location)
    except InputError:
        check_sight(location)
        raise
    if store.attrs["key"] != key:
        raise InputError(f"{location}: {CHANGED}")
    return store


def _fits_its_keys(index: xr.Dataset, attrs: dict[str, Any]) -> bool:
    """Check the index of a store of version 0.1.0, which has no checksums, against two hashes that cover most of it."""
    names = attrs["node_coordinates"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        return False
    if not isinstance(attrs["geometry"], dict) or not isinstance(attrs.get("excluded", []), list):
        return False
    space = digest({name: index[name].values for name in names}, index.neighbours.values)
    # A mesh's points may have been hashed in another byte order.
    same_space = attrs["kind"] != "volume" or space == attrs["settings"]["mask, mesh or atlas"]
    return same_space and index_key(index) == attrs["key"] and index.sizes["subject"] == attrs["subjects"]


def read_attributes(location: Location) -> dict[str, Any]:
    """Read the attributes of a store, complete or not. Refuse one that is damaged or too new for this release."""
    attrs = zarr_files.read_attributes(location)
    if attrs.get("format") != FORMAT and not {"records", "c"} <= set((location / "series").names()):
        cause = "this is not a cohort store" if location.exists() else "there is no such store"
        raise InputError(f"{location}: {cause}. Check the path, or make one with `cwas ingest`.")
    version = attrs.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{location}: the store has format version {version}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade cwas_dask."
        )
    is_formed = all(isinstance(attrs.get(name), kind) for name, kind in _ATTRIBUTES.items())
    if attrs.get("format") != FORMAT or not is_formed or not is_intact(attrs):
        raise Damage.of(location, {zarr_files.ROOT: problem_of(location / zarr_files.ROOT)}, MEND_ROOT)
    return attrs
