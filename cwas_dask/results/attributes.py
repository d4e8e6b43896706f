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
from cwas_dask.provenance import CohortRecord, Provenance
from cwas_dask.results import saved
from cwas_dask.results.saved import FORMAT, FORMAT_VERSION
from cwas_dask.results.schema.registry import NULLS
from cwas_dask.space.space import Space, renumber

Options = ParamSpec("Options")

RESULT = saved.RESULT
PENDING = "save() computes it, and summary() gives its findings."  # ends the summary until a result is saved
_NODES = {"volume": "voxels", "surface": "vertices", "cifti": "greyordinates", "regions": "regions"}


def node_coordinates(space: Space, nodes: np.ndarray, dim: str = "node") -> dict[str, Any]:
    """Coordinates for some of a cohort's nodes. `dim` itself numbers them as the cohort does."""
    prefix = "" if dim == "node" else f"{dim}_"
    coords: dict[str, Any] = {dim: nodes}
    for axis, values in space.coords.items():
        coords[prefix + axis] = (dim, values[nodes])
    return coords


def labelled(coords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Coordinates as arrays. Text is kept as objects, since Zarr has no stable type for fixed-width strings."""
    arrays = {}
    for name, values in coords.items():
        arrays[name] = np.array(values, object if isinstance(values[0], str) else None)
    return arrays


def phenotype_coordinates(record: Provenance) -> dict[str, Any]:
    """The phenotypes, and the inference rule that each got."""
    rules = record["inference_rule"]["used"]
    return {
        "phenotype": np.array(list(rules), object),
        "inference": ("phenotype", np.array(list(rules.values()), object)),
    }


def cohort_record(store: Store) -> CohortRecord:
    """What the provenance says about the store that was read."""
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


def result_attributes(method: str, space: Space, key: str, provenance: Provenance) -> dict[str, Any]:
    """The attributes of a new result. `key` is a digest of everything that its values depend on."""
    subject = method
    if "test" in provenance:
        subject += f" of {provenance['test']}, {len(provenance['subjects_used']):,} subjects"
    attrs: dict[str, Any] = {}
    if rules := rules_used(provenance):
        attrs["inference"] = rules
    return attrs | {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": method,
        "summary": f"{subject}. {PENDING}",
        "key": key,
        "space": json.dumps({"kind": space.kind, "geometry": space.geometry, "coords": list(space.coords)}),
        "provenance": json.dumps(provenance),
    }


def rules_used(record: Provenance) -> str:
    """The attribute ``inference``, such as "permutation and robust". It is empty if no rule is recorded."""
    if "inference_rule" not in record:
        return ""
    return " and ".join(sorted(set(record["inference_rule"]["used"].values())))


def saved_findings(result: xr.Dataset) -> list[str] | None:
    """The lines that `save` stored under the title in the attribute ``summary``, or None if it has stored none.

    Every release marks an unsaved result only by the placeholder `PENDING` in that attribute.
    """
    stored: str = result.attrs["summary"]
    if stored.endswith(PENDING):
        return None
    return stored.splitlines()[1:]


def noting_warnings(method: Callable[Options, xr.Dataset]) -> Callable[Options, xr.Dataset]:
    """Keep the warnings that a function gives in the provenance of the result that it returns."""

    @functools.wraps(method)
    def noted(*arguments: Options.args, **options: Options.kwargs) -> xr.Dataset:
        with collecting_warnings() as messages:
            result = method(*arguments, **options)
        return with_warnings(result, messages)

    return noted


def with_warnings(result: xr.Dataset, messages: list[str]) -> xr.Dataset:
    """The result, with these messages added to the warnings in its provenance, each only once."""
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
    """Refuse anything but a whole result of ours. With `nulls`, the files of its nulls are checked too."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("format") != FORMAT:
        raise InputError(
            f"This {type(result).__name__} is not a result. Pass the Dataset that a method such as skpcr "
            "returned, with its attributes."
        )
    saved.check_version(result.attrs.get("format_version"))
    if source := _unchecked_source(result):
        saved.open_saved(source, nulls=nulls and not NULLS.isdisjoint(result.data_vars))
    return result


def _unchecked_source(result: xr.Dataset) -> Location | None:
    """Where xarray read this result, if it is still there. xarray takes a missing chunk for zeros or NaN."""
    source = result.encoding.get("source")
    if not isinstance(source, str) or result.encoding.get(saved.CHECKED):
        return None
    place = Location.of(source)
    try:
        if place.name != RESULT and not (place / saved.MANIFEST).exists():
            return None
        attrs = read_attributes(place)
    except (InputError, OSError):  # it was opened with credentials or options that we lack
        return None
    return place if attrs and attrs.get("key") == result.attrs.get("key") else None


def slices_of(result: xr.Dataset, dims: Iterable[str]) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Each position along those of `dims` that a result has: its labels, and the result there."""
    present = [dim for dim in dims if dim in result.dims]
    for index in np.ndindex(*(result.sizes[dim] for dim in present)):
        one = result.isel(dict(zip(present, index, strict=True)))
        yield {dim: one[dim].item() for dim in present}, one


def provenance_of(result: xr.Dataset) -> Provenance:
    """A fresh copy of the result's provenance, which the caller may change."""
    record: Provenance = json.loads(result.attrs["provenance"])
    return record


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
