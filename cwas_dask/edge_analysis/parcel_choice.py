"""From what a user gives as an atlas to the parcels of a cohort."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.cohort.store import Store
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.atlas import Atlas, AtlasMap, read_atlas
from cwas_dask.io.images.node_maps import locations
from cwas_dask.io.images.runs import hemisphere
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.region_join import Regions
from cwas_dask.io.tabular.region_lists import read_groups
from cwas_dask.provenance import AtlasRecord
from cwas_dask.results.attributes import RESULT, open_result, space_of
from cwas_dask.space.parcels import Parcels
from cwas_dask.space.space import Space

ParcelSource: TypeAlias = Atlas | xr.Dataset | pd.DataFrame
_POOR_COVERAGE = 0.5


def choose_resolutions(resolutions: Numbers) -> list[int]:
    """Parse the option `resolutions`, which lists numbers of parcels."""
    mend = "Give whole numbers of parcels, from 2, such as 10,50,100."
    counts = parse_numbers("resolutions", resolutions, lambda count: count >= 2 and count.is_integer(), mend)
    return [int(count) for count in counts]


def choose_parcels(
    store: Store, atlas: ParcelSource | None, labels: Pathlike | None, resolutions: Numbers | None = None
) -> tuple[tuple[Parcels, ...], list[AtlasRecord]]:
    """Return the parcels at each resolution, and a record for the provenance of each atlas and its coverage.

    `atlas` is a result of `parcellate`, images of labels, or tables that group regions. Without one, a cohort of
    regions has each region as a parcel, and there are no records.
    """
    space = store.space
    files = [] if isinstance(atlas, xr.Dataset | pd.DataFrame) else locations(atlas)
    is_parcellation = isinstance(atlas, xr.Dataset) or (len(files) == 1 and (files[0] / RESULT).exists())
    if labels and (is_parcellation or not files or space.kind == "regions"):
        raise InputError(f"{labels}: labels name the regions of an atlas image. Give it with --atlas.")
    labels_file = Location.of(labels) if labels else None

    if is_parcellation:
        name = str(files[0]) if files else "the parcellation"
        result = open_result(atlas if isinstance(atlas, xr.Dataset) else files[0].url)
        maps = [(name, atlas_map) for atlas_map in _from_result(space, result, name, resolutions)]
    elif resolutions is not None:
        raise InputError("resolutions chooses among those of `cwas parcellate`. Give its folder as --atlas.")
    elif space.kind == "regions":
        if isinstance(atlas, pd.DataFrame):
            maps = [("the table", _from_table(atlas, store))]
        elif files:
            maps = [(str(file), _from_table(file.url, store)) for file in files]
        else:
            regions = Parcels(np.arange(len(space), dtype=np.int32), tuple(space.coords["region"]))
            return (regions,), []
    elif not files:
        raise InputError(
            f"{store.location}: this method works on parcels, and the cohort has {len(space):,} voxels or vertices. "
            "Give --atlas: an image of labels, or the folder that `cwas parcellate` wrote."
        )
    elif space.kind == "surface":
        maps = [(listing(files), _from_hemispheres(space, files, labels_file))]
    else:
        maps = [(str(file), read_atlas(space, [file], labels_file)) for file in files]

    covered = [_covered(name, atlas_map) for name, atlas_map in maps]
    return tuple(parcels for parcels, _ in covered), [record for _, record in covered]


def _from_table(table: Pathlike | pd.DataFrame, store: Store) -> AtlasMap:
    """Group a cohort's regions into parcels by a table.

    Regions that were dropped at ingest need their rows too, since they count toward a parcel's coverage.
    """
    groups, joined_by = read_groups(table, Regions.of(store.full_space))
    distinct_groups = dict.fromkeys(group for group in groups if group)
    code_of_group = {group: code for code, group in enumerate(distinct_groups, start=1)}
    codes = np.array([code_of_group.get(group, 0) for group in groups])
    names = {code: group for group, code in code_of_group.items()}
    return AtlasMap(codes[store.nodes], names, Counter(codes.tolist()), joined_by=joined_by)


def _from_hemispheres(space: Space, files: Sequence[Location], labels: Location | None) -> AtlasMap:
    """Read a surface atlas. Many number each hemisphere from 1, so where both use a number, they are kept apart."""
    whole = read_atlas(space, files, labels)
    is_right = space.coords["hemisphere"] == "R"
    if len(files) != 2 or not np.intersect1d(whole.codes[is_right], whole.codes[~is_right]).any():
        return whole

    offset = max(whole.names)
    left_file, right_file = sorted(files, key=lambda file: hemisphere(file.name) == "R")
    names: dict[int, str] = {}
    extents: dict[int, int] = {}
    for side, file, nodes, shift in (("L", left_file, ~is_right, 0), ("R", right_file, is_right, offset)):
        geometry = {"vertices": {side: space.geometry["vertices"][side]}}
        half = read_atlas(replace(space.take(np.flatnonzero(nodes)), geometry=geometry), [file], labels)
        names |= {code + shift: f"{side} {name}" for code, name in half.names.items()}
        extents |= {code + shift: size for code, size in half.extents.items() if code}
    codes = whole.codes + np.where(is_right & (whole.codes > 0), offset, 0)
    return AtlasMap(codes, names, extents, joined_by=whole.joined_by)


def _from_result(space: Space, result: xr.Dataset, name: str, resolutions: Numbers | None) -> list[AtlasMap]:
    """Take an atlas for each of `resolutions` from a result of `parcellate`; by default, for those that it selected."""
    if result.attrs["method"] != "parcellate" or not space.same_place(space_of(result)):
        raise InputError(f"{name}: this is not a parcellation of this cohort's space. Make one with `cwas parcellate`.")
    if result.parcel.chunks:
        raise InputError("This parcellation is not computed yet. Pass it to save() first, and give what that returns.")
    known = result.resolution.values.tolist()
    if resolutions is None:
        wanted = result.resolution.values[result.selected.values]
    else:
        wanted = choose_resolutions(resolutions)
    if not set(wanted) <= set(known):
        raise InputError(f"{name}: it has the resolutions {listing(known, 40)}. Choose among them.")

    rows = space_of(result).addresses().get_indexer(space.addresses())  # -1 for a node that the result lacks
    maps = []
    for position, resolution in enumerate(known):
        if resolution in wanted:
            codes = result.parcel.isel(resolution=position).values
            parcel_names = result.parcel_name.isel(resolution=position).values[:resolution].tolist()
            names = dict(enumerate(parcel_names, start=1))
            maps.append(AtlasMap(np.where(rows < 0, 0, codes[rows]), names, Counter(codes.tolist())))
    return maps


def _covered(source: str, atlas: AtlasMap) -> tuple[Parcels, AtlasRecord]:
    """Keep the parcels that have nodes in the cohort, and record what share of each parcel the cohort covers."""
    sizes = Counter(atlas.codes.tolist())
    repeats = Counter(atlas.names.values())
    names = {code: f"{name} ({code})" if repeats[name] > 1 else name for code, name in atlas.names.items()}
    kept = sorted(code for code in names if sizes[code])
    if len(kept) < 2:
        raise InputError(
            f"{source}: {counted(len(kept), 'parcel')} of it lie in the cohort. Check that it fits the scans."
        )
    coverage = {name: round(sizes[code] / (atlas.extents.get(code) or 1), 3) for code, name in names.items()}
    empty = [name for code, name in names.items() if not sizes[code]]
    if empty:
        warn(f"{source}: left out {counted(len(empty), 'parcel')} with no node in the cohort: {listing(empty)}.")
    kept_names = tuple(names[code] for code in kept)
    poor = [f"{name} ({coverage[name]:.0%})" for name in kept_names if coverage[name] < _POOR_COVERAGE]
    if poor:
        warn(f"{source}: the cohort covers less than half of {counted(len(poor), 'parcel')}: {listing(poor)}.")
    labels = np.where(np.isin(atlas.codes, kept), np.searchsorted(kept, atlas.codes), -1).astype(np.int32)
    record: AtlasRecord = {
        "atlas": source,
        "parcels": len(kept),
        "nodes_outside": int((labels < 0).sum()),
        "coverage": coverage,
        "labels": list(names) if atlas.from_image else None,
        "joined_by": atlas.joined_by,
    }
    return Parcels(labels, kept_names), record
