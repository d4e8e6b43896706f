"""Masks and atlases that users give for the nodes of a cohort."""

import os
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.cifti import read_greyordinate_values
from cwas_dask.io.images.nifti import read_volume
from cwas_dask.io.images.runs import hemisphere
from cwas_dask.io.images.surfaces import inspect_values, read_values
from cwas_dask.io.images.volumes import binarise
from cwas_dask.io.storage.location import Location, Pathlike, read_input
from cwas_dask.io.tabular.text import decode, tidy
from cwas_dask.space.grid import Grid
from cwas_dask.space.space import Space

Mask = Pathlike | Sequence[Pathlike] | np.ndarray | xr.DataArray


def locations(files: Pathlike | Sequence[Pathlike] | None) -> list[Location]:
    """Turn one path, several or none into a list of locations."""
    if isinstance(files, str | os.PathLike):
        return [Location.of(files)]
    return [Location.of(file) for file in files or []]


def grid_of(space: Space) -> Grid:
    return Grid(tuple(space.geometry["shape"]), np.array(space.geometry["affine"]))


def select_nodes(space: Space, mask: Mask | None, option: str) -> np.ndarray:
    """Return the positions of the nodes in a mask, which is files in the cohort's format or a boolean per node.

    `option` is what messages call the mask.
    """
    if mask is None:
        return np.arange(len(space))
    if isinstance(mask, np.ndarray | xr.DataArray):
        inside = np.asarray(mask)
        name = option
        if isinstance(mask, xr.DataArray) and mask.dims == ("node",) and inside.dtype == bool:
            inside = _chosen_from_result(space, mask, option)
        if inside.dtype != bool or inside.shape != (len(space),):
            raise InputError(
                f"{option} is {inside.dtype} of shape {inside.shape}. Give a file, or {len(space):,} booleans."
            )
    else:
        files = locations(mask)
        name = listing(files)
        values, everywhere = read_node_values(space, files)
        # The nodes and the whole map are made binary together, so that one cut-off applies to both.
        binary = binarise(np.r_[values, everywhere.ravel()], name, None, "Make it binary first.")
        inside = binary[: len(space)]
        outside = int(binary[len(space) :].sum() - inside.sum())
        if outside and inside.any():
            warn(f"{name}: {counted(outside, 'node')} of the {option} are not in the cohort, and are left out.")
    if not inside.any():
        raise InputError(f"{name}: the {option} holds none of the cohort's nodes. Check that it fits the cohort.")
    return np.flatnonzero(inside)


def _chosen_from_result(space: Space, chosen: xr.DataArray, option: str) -> np.ndarray:
    """Turn a boolean per node of a result, which may hold only some nodes, into a boolean per node of the cohort."""
    nodes = chosen.node.values
    if nodes.max() >= len(space) or any(
        name in chosen.coords and (values[nodes] != chosen[name].values).any() for name, values in space.coords.items()
    ):
        raise InputError(f"The {option} comes from a result on other nodes. Use the cohort that gave the result.")
    return np.isin(np.arange(len(space)), nodes[chosen.values])


def read_node_values(space: Space, files: Sequence[Location]) -> tuple[np.ndarray, np.ndarray]:
    """Return a map's value at each node, and all of the map's values, inside the cohort or not."""
    if space.kind == "surface":
        return _surface_values(space, files)
    if len(files) != 1:
        raise InputError(f"{len(files)} files were given for one map of {space.kind}. Give one.")
    if space.kind == "regions":
        return _listed_regions(space, files[0])
    if space.kind == "cifti":
        return read_greyordinate_values(space, files[0])
    values, header = read_volume(files[0])
    grid = grid_of(space)
    if grid.onto(header.grid) is None:
        raise InputError(
            f"{files[0]}: its grid ({header.grid}) is not the cohort's ({grid}). Resample it to that grid."
        )
    return values.ravel(order="F")[grid.offsets(space.stack("ijk"), header.grid)], values


def _surface_values(space: Space, files: Sequence[Location]) -> tuple[np.ndarray, np.ndarray]:
    sizes = space.geometry["vertices"]
    sides = list(sizes) if len(files) == len(sizes) else [None] * len(files)
    values = np.zeros(len(space))
    everywhere = []
    for file, default in zip(files, sides, strict=True):
        side = hemisphere(file.name) or default
        if side not in sizes or inspect_values(file)[0] != sizes[side]:
            raise InputError(
                f"{file}: this is not a map of one of the cohort's hemispheres ({sizes} vertices). "
                "Give a file per hemisphere, named with lh/rh or hemi-L/hemi-R."
            )
        everywhere.append(read_values(file, sizes[side])[0])
        here = space.coords["hemisphere"] == side
        values[here] = everywhere[-1][space.coords["vertex"][here]]
    return values, np.concatenate(everywhere)


def _listed_regions(space: Space, file: Location) -> tuple[np.ndarray, np.ndarray]:
    """Read a list of regions' names as a map that is 1 at those regions and 0 elsewhere."""
    names = {tidy(line) for line in decode(read_input(file), str(file)).split("\n")} - {""}
    unknown = sorted(names - set(space.coords["region"]))
    if unknown:
        raise InputError(
            f"{file}: the cohort has no region {listing(map(repr, unknown), 4)}. List one name a line, "
            f"such as {space.coords['region'][0]!r}."
        )
    values = np.array([name in names for name in space.coords["region"]], float)
    return values, values
