"""The connectome itself, as a lazy array."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.slicing import normalize_index

from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.store import Store
from cwas_dask.engine.tiles import Scope, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.results.attributes import node_coordinates

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class _Selection:
    """Part of the connectome: for subjects, seeds and targets, some positions or a single one."""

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
        indices = iter(key)
        return _Selection(self.store, tuple(np.asarray(p[next(indices)]) if p.ndim else p for p in self.picks))

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = self.narrow(key).picks
        (subjects, seeds, targets), back = zip(*(np.unique(pick, return_inverse=True) for pick in picks), strict=True)
        z = _with_gaps(self.store, subjects, seeds, targets)
        if np.isnan(z).any():
            total, count = np.zeros((2, *z.shape[1:]))
            for subject in range(len(self.store.subjects)):
                own = _with_gaps(self.store, np.array([subject]), seeds, targets)[0]
                total, count = total + np.nan_to_num(own), count + ~np.isnan(own)
            z = np.where(np.isnan(z), np.float32(total / np.maximum(count, 1)), z)
        for axis in (2, 1, 0):
            z = z.take(back[axis].reshape(picks[axis].shape), axis=axis)
        return np.asarray(z)


def _with_gaps(store: Store, subjects: np.ndarray, seeds: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """z (subject, seed, target), with NaN where a subject lacks either node."""
    z = np.empty((len(subjects), len(seeds), len(targets)), np.float32)
    for tile in stream_tiles(Scope(store, subjects, targets), seeds, _CHUNK, fill=False) if z.size else ():
        z[..., tile.targets] = tile.filled
        if tile.gaps:
            z[..., tile.targets][tile.gaps.seeds[..., None] | tile.gaps.targets[:, None]] = np.nan
    return z


class _Connectome(da.Array):
    """A Dask array whose indexing narrows the selection, where Dask would compute whole chunks and cut them."""

    selection: _Selection
    origin: str

    def __getitem__(self, key: Any) -> da.Array:
        key = normalize_index(key, self.shape)
        plain = all(isinstance(index, slice | int | np.integer | np.ndarray) for index in key)
        if self.name != self.origin or not plain or sum(isinstance(index, np.ndarray) for index in key) > 1:
            return super().__getitem__(key)
        return _lazy(self.selection.narrow(key))


def _lazy(selection: _Selection) -> da.Array:
    name = f"connectivity-{digest(selection.store.attrs['key'], str(selection.store.location), selection.picks)}"
    chunks = tuple(size for size, pick in zip((1, _CHUNK, _CHUNK), selection.picks, strict=True) if pick.ndim)
    meta = np.empty((0,) * selection.ndim, np.float32)
    plain = da.from_array(selection, chunks, name=name, fancy=False, meta=meta)
    array = _Connectome(plain.dask, plain.name, plain.chunks, meta=meta)
    array.selection, array.origin = selection, plain.name  # assigning into the array would change its name
    return array


def connectivity(cohort: Cohort) -> xr.DataArray:
    """Fisher z of every connection, as a lazy float32 array (subject, seed, target).

    z = atanh(r), with r clipped to ±0.9999; a node's connection to itself is 0. Select before you compute:
    the whole array takes 4·subjects·nodes² bytes.
    """
    store = store_of(cohort)
    nodes = np.arange(len(store.space))
    z = _lazy(_Selection(store, (np.arange(len(store.subjects)), nodes, nodes)))
    coords = node_coordinates(store.space, nodes, "seed") | node_coordinates(store.space, nodes, "target")
    coords["subject"] = np.array(store.subjects, object)
    return xr.DataArray(z, coords, ("subject", "seed", "target"), name="z")
