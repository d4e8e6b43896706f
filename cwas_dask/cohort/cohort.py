"""A cohort in its store."""

from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.cohort.layout import FORMAT, FORMAT_VERSION, Layout
from cwas_dask.errors import InputError, counted
from cwas_dask.io import zarr_files
from cwas_dask.io.ids import natural
from cwas_dask.io.location import Location, Pathlike
from cwas_dask.keys import digest
from cwas_dask.space.space import Space


class Cohort:
    """Subjects' time series in a Zarr store. Get one from `ingest` or `open_cohort`.

    Attributes
    ----------
    subjects : tuple of str
        The ids, in natural order (sub-2 before sub-10).
    n_nodes : int
        The nodes that analyses use.
    """

    def __init__(self, store: "Store") -> None:
        self._store = store
        self.subjects = store.subjects
        self.n_nodes = len(store.space)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.subjects), 'subject')}, {counted(self.n_nodes, 'node')}"
        return f"<Cohort {self._store.location}: {sizes} ({self._store.space.kind})>"


class Store:
    """What the engine needs of a cohort. It pickles as its address, so a task graph carries no data."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.attrs = read_attributes(location)
        if not self.attrs["complete"]:
            raise InputError(f"{location}: the ingest did not finish. Run the same ingest again to resume it.")
        try:
            index = zarr_files.read_group(location, ["series"])
        except (FileNotFoundError, KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{location}: the store is damaged ({error}). Copy it again, or ingest again with --overwrite."
            ) from None
        ids = [str(subject) for subject in index.subject.values]
        rows = sorted(range(len(ids)), key=lambda row: natural(ids[row]))
        self.subjects = tuple(ids[row] for row in rows)
        self.rows = np.array(rows)
        self.index: xr.Dataset = index.isel(subject=rows)
        self.frames = self.index.frames.values
        self.holds_matrices = bool(self.attrs["settings"]["matrices"])
        self.layout = Layout(location, index.sizes["node"], *self.attrs["chunks"])
        coords = {str(name): index[name].values for name in self.attrs["node_coordinates"]}
        coords = {name: v.astype(object) if v.dtype.kind in "TU" else v for name, v in coords.items()}
        self.full_space = Space(self.attrs["kind"], coords, index.neighbours.values, self.attrs["geometry"])
        self.nodes = np.flatnonzero(index.kept.values)
        self.space = self.full_space.take(self.nodes)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.location, self.attrs["key"])

    def covariates(self) -> dict[str, np.ndarray]:
        """What the scans themselves tell of each subject, for designs to use."""
        return {"mean_fd": self.index.mean_fd.values}

    def positions(self, subjects: tuple[str, ...]) -> np.ndarray:
        lookup = {subject: position for position, subject in enumerate(self.subjects)}
        return np.array([lookup[subject] for subject in subjects])

    def data_key(self, subjects: np.ndarray) -> str:
        """Names the series of these subjects and the nodes' layout, wherever the store lies."""
        return digest(self.index.digest.values[subjects], self.nodes, self.space.neighbours)

    def read(self, subject: int, nodes: np.ndarray, buffer: np.ndarray | None = None) -> np.ndarray:
        """One subject's unit-norm series (frame, node) at ascending positions, in `buffer` if given.

        In a store of matrices, the frames are the rows of z, over all nodes kept or not.
        """
        shape = (int(self.frames[subject]), len(nodes))
        out = np.empty(shape, np.float32) if buffer is None else buffer[: shape[0] * shape[1]].reshape(shape)
        self.layout.read(int(self.rows[subject]), self.nodes[nodes], out)
        return out


@lru_cache(maxsize=4)
def _reopen(location: Location, key: str) -> Store:
    store = Store(location)
    if store.attrs["key"] != key:
        raise InputError(f"{location}: the store has changed since it was opened. Open it again.")
    return store


def read_attributes(location: Location) -> dict[str, Any]:
    """The attributes of a store that this release can read, complete or not."""
    try:
        attrs = zarr_files.read_attributes(location)
    except (OSError, KeyError, ValueError):
        attrs = {}
    if attrs.get("format") != FORMAT:
        cause = "this is not a cohort store" if location.exists() else "there is no such store"
        raise InputError(f"{location}: {cause}. Check the path, or make one with `cwas ingest`.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location}: the store has format version {attrs['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade cwas_dask."
        )
    return attrs


def open_cohort(store: Pathlike) -> Cohort:
    """Open a store that `ingest` wrote. No time series is read."""
    return Cohort(Store(Location.of(store)))


def store_of(cohort: Cohort) -> Store:
    if not isinstance(cohort, Cohort):
        raise InputError(f"Expected a Cohort, but got a {type(cohort).__name__}. Use open_cohort(store).")
    return cohort._store
