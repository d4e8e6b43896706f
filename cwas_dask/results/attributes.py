"""What a result Dataset carries besides its values, so that it can be corrected and saved by itself."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from cwas_dask.cohort.index import costliest_subjects
from cwas_dask.cohort.outdated import warn_if_outdated
from cwas_dask.cohort.store import Store
from cwas_dask.errors import InputError, collecting_warnings
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.storage.zarr_files import ROOT, read_attributes
from cwas_dask.results import saved
from cwas_dask.results.saved import FORMAT, FORMAT_VERSION
from cwas_dask.space.space import Space, renumber

Options = ParamSpec("Options")

RESULT = saved.RESULT
PENDING = "save() computes it, and summary() gives its findings."  # ends the summary until a result is saved
_NODES = {"volume": "voxels", "surface": "vertices", "cifti": "greyordinates", "regions": "regions"}


def node_coordinates(space: Space, nodes: np.ndarray, dim: str = "node") -> dict[str, Any]:
    """Coordinates for some of a cohort's nodes. `dim` itself numbers them as the cohort does."""
    prefix = "" if dim == "node" else f"{dim}_"
    return {dim: nodes, **{prefix + name: (dim, values[nodes]) for name, values in space.coords.items()}}


def labelled(coords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Coordinates as arrays. Text is kept as objects, since Zarr has no stable type for fixed-width strings."""
    return {name: np.array(each, object if isinstance(each[0], str) else None) for name, each in coords.items()}


def phenotype_coordinates(record: Mapping[str, Any]) -> dict[str, Any]:
    """The phenotypes, and the inference rule that each got."""
    rules = record["inference_rule"]["used"]
    return {"phenotype": np.array(list(rules), object), "inference": ("phenotype", np.array([*rules.values()], object))}


def cohort_record(store: Store) -> dict[str, Any]:
    warn_if_outdated(store.location, store.attrs)  # again, so that the result and its report say so
    return {
        "store": str(store.location),
        "key": store.attrs["key"],
        "settings": store.attrs["settings"],
        "min_coverage": store.attrs.get("min_coverage", 1),
        "subjects": len(store.subjects),
        "nodes": len(store.space),
        "nodes_dropped": len(store.full_space) - len(store.space),
        "subjects_costing_most_nodes": costliest_subjects(store.index),
    }


def result_attributes(method: str, space: Space, key: str, provenance: Mapping[str, Any]) -> dict[str, Any]:
    tested = f" of {provenance['test']}, {len(provenance['subjects_used']):,} subjects" if "test" in provenance else ""
    rules = sorted(set(provenance.get("inference_rule", {}).get("used", {}).values()))
    return {
        **({"inference": " and ".join(rules)} if rules else {}),
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": method,
        "summary": f"{method}{tested}. {PENDING}",
        "key": key,
        "space": json.dumps({"kind": space.kind, "geometry": space.geometry, "coords": list(space.coords)}),
        "provenance": json.dumps(provenance),
    }


def noting_warnings(method: Callable[Options, xr.Dataset]) -> Callable[Options, xr.Dataset]:
    """Keep the warnings that a function gives in the provenance of the result that it returns."""

    @functools.wraps(method)
    def noted(*arguments: Options.args, **options: Options.kwargs) -> xr.Dataset:
        with collecting_warnings() as messages:
            result = method(*arguments, **options)
        return with_warnings(result, messages)

    return noted


def with_warnings(result: xr.Dataset, messages: list[str]) -> xr.Dataset:
    record = provenance_of(result)
    record["warnings"] = list(dict.fromkeys(record.get("warnings", []) + messages))
    return result.assign_attrs(provenance=json.dumps(record))


def open_result(result: xr.Dataset | Pathlike) -> xr.Dataset:
    """A result from a Dataset, an output folder or its `result.zarr`. One whose files are damaged is refused."""
    if isinstance(result, xr.Dataset):
        return check_result(result, nulls=False)
    place = Location.of(result)
    in_folder = any((place / name).is_visible() for name in (saved.PROVENANCE, f"{RESULT}/{ROOT}"))
    return saved.open_saved(place / RESULT if in_folder else place)


def check_result(result: object, *, nulls: bool = True) -> xr.Dataset:
    """`nulls` says whether they will be used."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("format") != FORMAT:
        raise InputError(
            f"This {type(result).__name__} is not a result. Pass the Dataset that a method such as skpcr "
            "returned, with its attributes."
        )
    saved.check_version(result.attrs.get("format_version"))
    if source := _unchecked_source(result):
        saved.open_saved(source, nulls=nulls and any(str(name).startswith("null_") for name in result))
    return result


def _unchecked_source(result: xr.Dataset) -> Location | None:
    """Where xarray read this result, if it is still there. xarray takes a missing chunk for zeros or NaN."""
    source = result.encoding.get("source")
    if not isinstance(source, str) or result.encoding.get(saved.CHECKED):
        return None
    place = Location.of(source)
    try:
        attrs = read_attributes(place) if place.name == RESULT or (place / saved.MANIFEST).exists() else {}
    except (InputError, OSError):  # it was opened with credentials or options that we lack
        return None
    return place if attrs and attrs.get("key") == result.attrs.get("key") else None


def slices_of(result: xr.Dataset, dims: Iterable[str]) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Each position along those of `dims` that a result has: its labels, and the result there."""
    present = [dim for dim in dims if dim in result.dims]
    for index in np.ndindex(*(result.sizes[dim] for dim in present)):
        one = result.isel(dict(zip(present, index, strict=True)))
        yield {dim: one[dim].item() for dim in present}, one


def provenance_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["provenance"]))


def node_noun(result: xr.Dataset) -> str:
    """What its nodes are, in the plural."""
    return _NODES[json.loads(result.attrs["space"])["kind"]]


def space_of(result: xr.Dataset) -> Space:
    """The space of a result's nodes. It has neighbours only until the result is corrected."""
    described = json.loads(result.attrs["space"])
    coords = {name: result[name].values for name in described["coords"]}
    if "neighbours" in result:
        neighbours = renumber(result.neighbours.transpose("node", ...).values, result.node.values)
    else:
        neighbours = np.full((result.sizes["node"], 1), -1, np.int32)
    return Space(described["kind"], coords, neighbours, described["geometry"])
