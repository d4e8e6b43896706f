"""The tables and maps that a result is saved as. Maps are in the format that its scans came in."""

import gzip
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.io.images.cifti import encode_cifti
from cwas_dask.io.images.nifti import volume_bytes
from cwas_dask.io.images.node_maps import grid_of
from cwas_dask.io.images.surfaces import gifti_bytes
from cwas_dask.output.derivative import Derivative, Map
from cwas_dask.results.attributes import slices_of, space_of
from cwas_dask.results.directions import with_directions
from cwas_dask.results.network_results import network_tables
from cwas_dask.results.result_kind import Tables
from cwas_dask.results.schema.registry import MASK, TABLE, node_variable
from cwas_dask.space.space import Space

_OUTER = ("phenotype", "contrast", "resolution")  # each position along these has maps of its own
_LONGEST_PREFIX = 60


def tables_of(result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
    """How to make each of a result's tables. `labels` (node,) name the nodes' regions."""
    return network_tables(result) | kind_of(result).tables(result, labels)


def result_files(result: xr.Dataset, labels: np.ndarray | None) -> Iterator[tuple[str, bytes]]:
    """The name and the contents of every map and table. `labels` (node,) name the nodes' regions."""
    maps = _all_maps(result)
    yield from _plain_files(result, maps, labels)
    yield from Derivative(result).files(maps)


def plain_files(result: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """The files of `result_files`, without labels and without those for BIDS."""
    return _plain_files(result, _all_maps(result), None)


def _plain_files(result: xr.Dataset, maps: list[Map], labels: np.ndarray | None) -> Iterator[tuple[str, bytes]]:
    yield from _under_plain_names(maps)
    for name, make_table in tables_of(result, labels).items():
        yield f"{name}.tsv", tsv_bytes(with_directions(name, make_table(result), result))


def _under_plain_names(maps: Iterable[Map]) -> Iterator[tuple[str, bytes]]:
    for image in maps:
        if image.stem:
            for ending, data in image.files.items():
                yield image.stem + ending, data


def file_names(result: xr.Dataset) -> list[str]:
    """The files that a lazy result will have. The maps' names come from a stand-in, so that nothing is computed."""
    along_nodes = [name for name, array in result.items() if "node" in array.dims]
    stand_in = result[along_nodes].isel(node=[0])
    if has_leaders(result):
        stand_in = stand_in.isel(phenotype=0)
    ones = {name: (array.dims, np.ones(array.shape, array.dtype)) for name, array in stand_in.items()}
    maps = _variable_maps(stand_in.assign(ones))
    if has_leaders(result):  # any phenotype may turn out to lead
        maps = [
            replace(image, place={"phenotype": phenotype}, stem=prefix + image.stem if image.stem else None)
            for phenotype, prefix in _phenotype_prefixes(result).items()
            for image in maps
        ]
    map_names = [name for name, _ in _under_plain_names(maps)]
    table_names = [f"{name}.tsv" for name in tables_of(result)]
    return map_names + table_names + Derivative(result).names(maps)


def has_leaders(result: xr.Dataset) -> bool:
    """Whether the result has so many phenotypes that only the leading ones get maps."""
    return "phenotype" in result.dims and bool(kind_of(result).many_phenotypes)


def file_prefixes(labels: Iterable[object]) -> list[str]:
    """Users' names made safe to begin file names. They are numbered if any would be empty or alike."""
    names = [re.sub(r"[^\w.-]+", "_", str(label)).strip("._")[:_LONGEST_PREFIX] for label in labels]
    distinct = {name.casefold() for name in names if name}
    if len(distinct) < len(names):
        return [f"{number}_{name}_" for number, name in enumerate(names, 1)]
    return [f"{name}_" for name in names]


def _phenotype_prefixes(result: xr.Dataset) -> dict[str | None, str]:
    phenotypes = result.phenotype.values if "phenotype" in result.dims else ()
    return dict(zip(phenotypes, file_prefixes(phenotypes), strict=True))


def _label_of(place: dict[str, Any]) -> str:
    """For a file's name, as in "age_resolution-100"."""
    return "_".join(f"resolution-{label}" if dim == "resolution" else str(label) for dim, label in place.items())


def node_maps(result: xr.Dataset) -> Iterator[tuple[str, dict[str, xr.DataArray]]]:
    """For each phenotype, contrast or resolution, the prefix of its files and its variables along `node`."""
    names = [name for name, array in result.items() if set(array.dims).difference(_OUTER) == {"node"}]
    if has_leaders(result):
        prefixes = _phenotype_prefixes(result)
        for leader in kind_of(result).leading(result):
            yield prefixes[leader], {str(name): result[name].sel(phenotype=leader) for name in names}
        return
    parts = list(slices_of(result[names], _OUTER))
    labels = [_label_of(place) for place, _ in parts]
    for prefix, (place, part) in zip(file_prefixes(labels), parts, strict=True):
        yield (prefix if place else ""), {str(name): part[name] for name in names}


def _place_of(part: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The phenotype, contrast and resolution that were selected, as far as `part` names them."""
    return {dim: part[dim].item() for dim in _OUTER if dim in part.coords and not part[dim].ndim}


def _encoded(
    space: Space, variable: str, place: dict[str, Any], stem: str, values: np.ndarray, background: float = 0.0
) -> Map:
    files = encode_map(space, stem, values, background)
    return Map(variable, place, stem, {name.removeprefix(stem): data for name, data in files})


def _variable_maps(result: xr.Dataset) -> list[Map]:
    """A map of each variable along `node`, with -log10 of each p-value and a mask. Regions get a table."""
    space = space_of(result)
    declared = kind_of(result).variables
    has_images = space.kind != "regions" or "cifti" in space.geometry
    caution = "descriptive_" if "note" in result.attrs else ""
    everywhere = np.ones(len(space))
    maps = []
    for prefix, arrays in node_maps(result):
        values = {name: array.values for name, array in arrays.items()}
        place = _place_of(next(iter(arrays.values()), result))
        if space.kind == "regions":
            maps.append(Map(TABLE, place, prefix + TABLE, {".tsv": tsv_bytes(pd.DataFrame(space.coords | values))}))
        if not has_images:
            continue
        for name in arrays:
            if node_variable(name, declared).kind == "p-value":
                values[f"log{name}"] = 0.0 - np.log10(values[name].clip(1e-300))  # negation would give -0.0 for p = 1
        if "p" in values:
            values[MASK] = everywhere
        for name, by_node in values.items():
            background = node_variable(name, declared).background
            maps.append(_encoded(space, name, place, caution + prefix + name, by_node, background))
    if has_images and all(image.variable != MASK for image in maps):  # the BIDS derivative always has a mask
        maps.append(replace(_encoded(space, MASK, {}, "mask", everywhere), stem=None))
    return maps


def _all_maps(result: xr.Dataset) -> list[Map]:
    """The maps of the variables, and then any others that the report class makes."""
    kind = kind_of(result)
    space = space_of(result)
    prefixes = _phenotype_prefixes(result)
    maps = _variable_maps(result)
    for phenotype, name, values in kind.more_maps(result):
        place = _place_of(result) if phenotype is None else {"phenotype": phenotype}
        background = node_variable(name, kind.variables).background
        maps.append(_encoded(space, name, place, prefixes.get(phenotype, "") + name, values, background))
    return maps


def encode_map(space: Space, name: str, values: np.ndarray, background: float = 0.0) -> Iterator[tuple[str, bytes]]:
    """The name and the contents of each file of one map. `values` is (node,), and `background` fills the rest."""
    if "cifti" in space.geometry:
        suffix, data = encode_cifti(space, values, background, name)
        yield name + suffix, data
        return
    if space.kind == "volume":
        code = space.geometry.get("sform_code", 0)
        yield f"{name}.nii.gz", volume_bytes(grid_of(space), space.stack("ijk"), values, background, code)
        return
    for side, size in space.geometry["vertices"].items():
        on_side = space.coords["hemisphere"] == side
        surface = np.full(size, background, np.float32)
        surface[space.coords["vertex"][on_side]] = values[on_side]
        if space.geometry["format"] == "mgz":
            image = nib.MGHImage(surface[:, None, None], np.eye(4))
            yield f"{name}.{side.lower()}h.mgz", gzip.compress(image.to_bytes(), 4, mtime=0)
        else:
            yield f"{name}.{side}.func.gii", gifti_bytes(surface[None], side)


def _as_text(cell: object) -> object:
    """Keep a name from a user's file from being run as a spreadsheet formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def tsv_bytes(table: pd.DataFrame) -> bytes:
    """A table for people and spreadsheets."""
    safe = table.rename(columns=_as_text)
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = safe[name].map(_as_text)
    return safe.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n").encode()
