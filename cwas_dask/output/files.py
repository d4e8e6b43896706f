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
from cwas_dask.output.derivative import MASK, TABLE, Derivative, Map
from cwas_dask.results.attributes import slices_of, space_of
from cwas_dask.results.directions import with_directions
from cwas_dask.results.network_results import network_tables
from cwas_dask.results.result_kind import Tables
from cwas_dask.space.space import Space

_OUTER = ("phenotype", "contrast", "resolution")


def tables_of(result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
    return network_tables(result) | kind_of(result).tables(result, labels)


def result_files(result: xr.Dataset, labels: np.ndarray | None) -> Iterator[tuple[str, bytes]]:
    """`labels` name the nodes' regions."""
    maps = _all_maps(result)
    yield from _plain_files(result, maps, labels)
    yield from Derivative(result).files(maps)


def plain_files(result: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """Without those for BIDS."""
    return _plain_files(result, _all_maps(result), None)


def _plain_files(result: xr.Dataset, maps: list[Map], labels: np.ndarray | None) -> Iterator[tuple[str, bytes]]:
    yield from _named(maps)
    for name, make in tables_of(result, labels).items():
        yield f"{name}.tsv", tsv_bytes(with_directions(name, make(result), result))


def _named(maps: Iterable[Map]) -> Iterator[tuple[str, bytes]]:
    return ((each.stem + ending, data) for each in maps if each.stem for ending, data in each.files.items())


def file_names(result: xr.Dataset) -> list[str]:
    """The files that a result will have, with the maps' learnt from a stand-in that takes no computing."""
    one = result[[name for name, array in result.items() if "node" in array.dims]].isel(node=[0])
    one = one.isel(phenotype=0) if has_leaders(result) else one
    ones = {name: (array.dims, np.ones(array.shape, array.dtype)) for name, array in one.items()}
    maps = _variable_maps(one.assign(ones))
    if has_leaders(result):  # any of them may turn out to lead
        maps = [
            replace(each, place={"phenotype": phenotype}, stem=each.stem and prefix + each.stem)
            for phenotype, prefix in _prefixes(result).items()
            for each in maps
        ]
    plain = [name for name, _ in _named(maps)] + [f"{name}.tsv" for name in tables_of(result)]
    return plain + Derivative(result).names(maps)


def has_leaders(result: xr.Dataset) -> bool:
    return "phenotype" in result.dims and bool(kind_of(result).many_phenotypes)


def _is_p(name: str) -> bool:
    return name == "p" or name.startswith("p_")


def file_prefixes(labels: Iterable[object]) -> list[str]:
    """Users' names made safe and distinct, to begin file names."""
    names = [re.sub(r"[^\w.-]+", "_", str(label)).strip("._")[:60] for label in labels]
    if len({name.casefold() for name in names} - {""}) < len(names):
        return [f"{at + 1}_{name}_" for at, name in enumerate(names)]
    return [f"{name}_" for name in names]


def _prefixes(result: xr.Dataset) -> dict[str | None, str]:
    phenotypes = result.phenotype.values if "phenotype" in result.dims else ()
    return dict(zip(phenotypes, file_prefixes(phenotypes), strict=True))


def node_maps(result: xr.Dataset) -> Iterator[tuple[str, dict[str, xr.DataArray]]]:
    """For each phenotype, contrast or resolution, the prefix of its files and its variables along `node`."""
    names = [name for name, array in result.items() if set(array.dims).difference(_OUTER) == {"node"}]
    if has_leaders(result):
        prefixes = _prefixes(result)
        for leader in kind_of(result).leading(result):
            yield prefixes[leader], {str(name): result[name].sel(phenotype=leader) for name in names}
        return
    parts = list(slices_of(result[names], _OUTER))
    labels = [
        "_".join(f"{'resolution-' * (dim == 'resolution')}{at}" for dim, at in place.items()) for place, _ in parts
    ]
    for prefix, (place, part) in zip(file_prefixes(labels), parts, strict=True):
        yield prefix * bool(place), {str(name): part[name] for name in names}


def _place(of: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    return {dim: of[dim].item() for dim in _OUTER if dim in of.coords and not of[dim].ndim}


def _encoded(space: Space, variable: str, place: dict[str, Any], stem: str, values: np.ndarray) -> Map:
    files = encode_map(space, stem, values, background=float(_is_p(variable)))
    return Map(variable, place, stem, {name.removeprefix(stem): data for name, data in files})


def _variable_maps(result: xr.Dataset) -> list[Map]:
    """Where no node was tested, p maps hold 1 and the others 0."""
    space, found = space_of(result), []
    has_images = space.kind != "regions" or "cifti" in space.geometry
    for prefix, variables in node_maps(result):
        maps = {name: array.values for name, array in variables.items()}
        place = _place(next(iter(variables.values()), result))
        if space.kind == "regions":
            found.append(Map(TABLE, place, prefix + TABLE, {".tsv": tsv_bytes(pd.DataFrame(space.coords | maps))}))
        if has_images:
            maps |= {f"log{name}": 0.0 - np.log10(p.clip(1e-300)) for name, p in maps.items() if _is_p(name)}
            maps |= {MASK: np.ones(len(space))} if "p" in maps else {}
            label = "descriptive_" if "note" in result.attrs else ""
            found += [_encoded(space, name, place, label + prefix + name, values) for name, values in maps.items()]
    if has_images and all(each.variable != MASK for each in found):
        found.append(replace(_encoded(space, MASK, {}, "mask", np.ones(len(space))), stem=None))
    return found


def _all_maps(result: xr.Dataset) -> list[Map]:
    maps, space, prefixes = _variable_maps(result), space_of(result), _prefixes(result)
    for phenotype, name, values in kind_of(result).more_maps(result):
        place = _place(result) if phenotype is None else {"phenotype": phenotype}
        maps.append(_encoded(space, name, place, prefixes.get(phenotype, "") + name, values))
    return maps


def encode_map(space: Space, name: str, values: np.ndarray, background: float = 0.0) -> Iterator[tuple[str, bytes]]:
    """The file names and contents of one map."""
    if "cifti" in space.geometry:
        suffix, data = encode_cifti(space, values, background, name)
        yield name + suffix, data
        return
    if space.kind == "volume":
        code = space.geometry.get("sform_code", 0)
        yield f"{name}.nii.gz", volume_bytes(grid_of(space), space.stack("ijk"), values, background, code)
        return
    for side, size in space.geometry["vertices"].items():
        here = space.coords["hemisphere"] == side
        surface = np.full(size, background, np.float32)
        surface[space.coords["vertex"][here]] = values[here]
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
