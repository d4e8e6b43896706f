"""What a result Dataset carries besides its values, so that it can be corrected and saved by itself."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Store
from cwas_dask.cohort.index import costliest_subjects
from cwas_dask.errors import InputError
from cwas_dask.space.space import Space, renumber

FORMAT = "cwas_dask.result"
FORMAT_VERSION = 1


def node_coordinates(store: Store, nodes: np.ndarray, dim: str = "node") -> dict[str, Any]:
    """Coordinates for some of a cohort's nodes. `dim` itself numbers them as the cohort does."""
    prefix = "" if dim == "node" else f"{dim}_"
    return {
        dim: nodes,
        **{prefix + name: (dim, values[nodes]) for name, values in store.space.coords.items()},
    }


def result_attributes(method: str, store: Store, key: str, provenance: Mapping[str, Any]) -> dict[str, Any]:
    cohort = {
        "store": str(store.location),
        "key": store.attrs["key"],
        "settings": store.attrs["settings"],
        "subjects": len(store.subjects),
        "nodes": len(store.space),
        "nodes_dropped": len(store.full_space) - len(store.space),
        "subjects_costing_most_nodes": costliest_subjects(store.index),
    }
    space = {"kind": store.space.kind, "geometry": store.space.geometry, "coords": list(store.space.coords)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": method,
        "key": key,
        "space": json.dumps(space),
        "provenance": json.dumps({**provenance, "cohort": cohort}),
    }


def check_result(result: object) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or result.attrs.get("format") != FORMAT:
        raise InputError(
            f"This {type(result).__name__} is not a result. Pass the Dataset that a method such as skpcr "
            "returned, with its attributes."
        )
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"This result has format version {result.attrs['format_version']}. Upgrade cwas_dask.")
    return result


def provenance_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["provenance"]))


def space_of(result: xr.Dataset) -> Space:
    """The space of a result's nodes. It has neighbours only until the result is corrected."""
    described = json.loads(result.attrs["space"])
    coords = {name: result[name].values for name in described["coords"]}
    if "neighbours" in result:
        neighbours = renumber(result.neighbours.transpose("node", ...).values, result.node.values)
    else:
        neighbours = np.full((result.sizes["node"], 1), -1, np.int32)
    return Space(described["kind"], coords, neighbours, described["geometry"])
