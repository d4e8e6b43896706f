"""The tables and maps that a result is saved as."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.report import region_tables as regions
from cwas_dask.report.clusters import cluster_table
from cwas_dask.report.links import end_maps, link_table
from cwas_dask.report.maps import map_files
from cwas_dask.report.tables import tsv_bytes

Maker = Callable[[xr.Dataset], pd.DataFrame]
_OF_METHOD: dict[str, dict[str, Maker]] = {
    "parcellate": {"parcels": regions.parcel_table},
    "glm": {"resolutions": regions.resolution_table, "edges": regions.edge_table},
    "nbs": {"subnetworks": regions.subnetwork_table, "edges": regions.edge_table},
    "taspu": {"tests": regions.level_table, "edges": regions.edge_table},
    "tanbs": {"tests": regions.level_table, "subnetworks": regions.subnetwork_table, "edges": regions.edge_table},
    "msnr": {"models": regions.model_table, "communities": regions.community_table, "edges": regions.edge_table},
}


def _dice(result: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(result.dice.values, result["map"].values, result["map"].values).reset_index(names="map")


def table_makers(result: xr.Dataset, labels: np.ndarray | None = None) -> dict[str, Maker]:
    """By name, how to make each table once the result is computed. `labels` name the nodes' regions."""
    method = result.attrs["method"]
    if method == "bwas":
        return {f"{dim}s": partial(link_table, dim=dim, labels=labels) for dim in ("fc_cluster", "link")}
    if method in _OF_METHOD:
        return _OF_METHOD[method]
    makers: dict[str, Maker] = {"clusters": partial(cluster_table, labels=labels)} if "cluster" in result else {}
    return makers | ({"dice": _dice} if "dice" in result else {})


def result_files(result: xr.Dataset, labels: np.ndarray | None) -> Iterator[tuple[str, bytes]]:
    yield from map_files(result)
    for name, make in table_makers(result, labels).items():
        yield f"{name}.tsv", tsv_bytes(make(result))
    if result.attrs["method"] == "bwas":
        yield from end_maps(result)


def file_names(result: xr.Dataset) -> list[str]:
    """The files that a result will have, with the maps' learnt from a stand-in that takes no computing."""
    one = result[[name for name, array in result.items() if "node" in array.dims]].isel(node=[0])
    ones = {name: (array.dims, np.ones(array.shape, array.dtype)) for name, array in one.items()}
    return [name for name, _ in map_files(one.assign(ones))] + [f"{name}.tsv" for name in table_makers(result)]
