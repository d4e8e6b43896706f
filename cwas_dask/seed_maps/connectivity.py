"""The connectome itself, as a lazy array."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.slicing import normalize_index

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.store import Store
from cwas_dask.engine.tiles import Scope, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.results.attributes import node_coordinates

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class _Selection:
    """A part of the connectome, which Dask reads as it would an array.

    `picks` holds the positions of its subjects, its seeds and its targets. A pick of no dimensions is a single
    position, whose axis is dropped.
    """

    store: Store
    picks: tuple[np.ndarray, ...]
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(pick) for pick in self.picks if pick.ndim)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def narrow(self, key: tuple[Any, ...]) -> "_Selection":
        """Apply an index to each axis that is left, without reading anything."""
        indices = iter(key)
        picks = [np.asarray(pick[next(indices)]) if pick.ndim else pick for pick in self.picks]
        return _Selection(self.store, tuple(picks))

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Compute z. Where a subject lacks a node, it gets the mean of the subjects who have that connection."""
        picks = self.narrow(key).picks
        subjects, seeds, targets = (np.unique(pick) for pick in picks)
        z = _with_gaps(self.store, subjects, seeds, targets)
        if np.isnan(z).any():
            z = np.where(np.isnan(z), _mean_over_subjects(self.store, seeds, targets), z)
        # Restore the order and the repeats that were asked for. The last axis goes first, since one may be dropped.
        for axis, positions in ((2, targets), (1, seeds), (0, subjects)):
            z = z.take(np.searchsorted(positions, picks[axis]), axis=axis)
        return np.asarray(z)


def _mean_over_subjects(store: Store, seeds: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the mean z (seed, target) over all the store's subjects who have both nodes, or 0 if none has."""
    total = np.zeros((len(seeds), len(targets)))
    count = np.zeros_like(total)
    for subject in range(len(store.subjects)):
        z = _with_gaps(store, np.array([subject]), seeds, targets)[0]
        total += np.nan_to_num(z)
        count += ~np.isnan(z)
    return (total / np.maximum(count, 1)).astype(np.float32)


def _with_gaps(store: Store, subjects: np.ndarray, seeds: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Compute z (subject, seed, target), with NaN where a subject lacks either node."""
    z = np.empty((len(subjects), len(seeds), len(targets)), np.float32)
    if not z.size:
        return z
    for tile in stream_tiles(Scope(store, subjects, targets), seeds, _CHUNK, fill=False):
        z[..., tile.targets] = tile.filled
        if tile.gaps:
            z[..., tile.targets][tile.gaps.seeds[..., None] | tile.gaps.targets[:, None]] = np.nan
    return z


class _Connectome(da.Array):
    """A Dask array whose indexing narrows the selection, where Dask would compute whole chunks and cut them."""

    selection: _Selection
    origin: str  # the array's name when it was made; assigning into the array changes its name

    def __getitem__(self, key: Any) -> da.Array:
        key = normalize_index(key, self.shape)
        plain = all(isinstance(index, slice | int | np.integer | np.ndarray) for index in key)
        array_indices = sum(isinstance(index, np.ndarray) for index in key)
        if self.name != self.origin or not plain or array_indices > 1:
            return super().__getitem__(key)
        return _lazy(self.selection.narrow(key))


def _lazy(selection: _Selection) -> da.Array:
    """Wrap a selection as a Dask array, with one subject in each chunk."""
    name = f"connectivity-{digest(selection.store.attrs['key'], str(selection.store.location), selection.picks)}"
    chunks = tuple(size for size, pick in zip((1, _CHUNK, _CHUNK), selection.picks, strict=True) if pick.ndim)
    meta = np.empty((0,) * selection.ndim, np.float32)
    plain = da.from_array(selection, chunks, name=name, fancy=False, meta=meta)
    array = _Connectome(plain.dask, plain.name, plain.chunks, meta=meta)
    array.selection = selection
    array.origin = plain.name
    return array


@with_shared_text
def connectivity(cohort: Cohort) -> xr.DataArray:
    """Give the Fisher z of every connection in every subject, as a lazy array.

    z = atanh(r), with r clipped to ±0.9999. A node's connection to itself is 0. Where a subject lacks a node, z is the
    mean of the subjects who have that connection. Select before you compute, since the whole array takes
    4 · subjects · nodes² bytes.

    Parameters
    ----------
    %(cohort)s

    Returns
    -------
    xarray.DataArray
        Lazy float32 values of z, with the dimensions (subject, seed, target).

    Examples
    --------
    >>> import cwas_dask as cw
    >>> z = cw.connectivity(cw.open_cohort("cohort.zarr"))
    >>> z.isel(seed=0, target=[1, 2, 3]).values.shape
    (30, 3)
    """
    store = store_of(cohort)
    nodes = np.arange(len(store.space))
    z = _lazy(_Selection(store, (np.arange(len(store.subjects)), nodes, nodes)))
    coords = node_coordinates(store.space, nodes, "seed") | node_coordinates(store.space, nodes, "target")
    coords["subject"] = np.array(store.subjects, object)
    return xr.DataArray(z, coords, ("subject", "seed", "target"), name="z")
