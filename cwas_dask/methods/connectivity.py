"""The connectome itself, as a lazy array."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Cohort, Store, store_of
from cwas_dask.engine.results import node_coordinates
from cwas_dask.engine.tiles import Scope, Tiling, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.jit import one_thread

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class _Connectome:
    """Computes what it is indexed with. Dask folds a user's selection into that index."""

    store: Store
    dtype = np.dtype(np.float32)
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.store.subjects), len(self.store.space), len(self.store.space)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key += (slice(None),) * (self.ndim - len(key))
        picks = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        (subjects, seeds, targets), back = zip(*(np.unique(pick, return_inverse=True) for pick in picks), strict=True)
        z = np.empty((len(subjects), len(seeds), len(targets)), np.float32)
        if z.size:
            with one_thread():
                for tile in stream_tiles(Scope(self.store, subjects, targets), seeds, Tiling(_CHUNK, None)):
                    z[:, tile.seeds, tile.targets] = tile.z
        for axis in reversed(range(self.ndim)):
            z = z.take(back[axis].reshape(picks[axis].shape), axis=axis)
        return z


def connectivity(cohort: Cohort) -> xr.DataArray:
    """Fisher z of every connection, as a lazy float32 array (subject, seed, target).

    z = atanh(r), with r clipped to ±0.9999; a node's connection to itself is 0. Select before you compute:
    the whole array takes 4·subjects·nodes² bytes.
    """
    store = store_of(cohort)
    source = _Connectome(store)
    name = f"connectivity-{digest(store.attrs['key'], str(store.location))}"
    meta = np.empty((0, 0, 0), np.float32)
    z = da.from_array(source, (1, _CHUNK, _CHUNK), name=name, fancy=False, meta=meta, inline_array=True)
    nodes = np.arange(len(store.space))
    coords = node_coordinates(store, nodes, "seed") | node_coordinates(store, nodes, "target")
    coords["subject"] = np.array(store.subjects, object)
    return xr.DataArray(z, coords, ("subject", "seed", "target"), name="z")
