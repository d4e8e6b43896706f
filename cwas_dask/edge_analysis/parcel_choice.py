"""From what a user gives as an atlas to the parcels of a cohort."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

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
from cwas_dask.results.attributes import RESULT, open_result, space_of
from cwas_dask.space.parcels import Parcels
from cwas_dask.space.space import Space

ParcelSource: TypeAlias = Atlas | xr.Dataset | pd.DataFrame
_POOR_COVERAGE = 0.5


def choose_resolutions(resolutions: Numbers) -> list[int]:
    mend = "Give whole numbers of parcels, from 2, such as 10,50,100."
    return list(map(int, parse_numbers("resolutions", resolutions, lambda k: k >= 2 and k.is_integer(), mend)))


def choose_parcels(
    store: Store, atlas: ParcelSource | None, labels: Pathlike | None, resolutions: Numbers | None = None
) -> tuple[tuple[Parcels, ...], list[dict[str, Any]]]:
    """The parcels at each resolution, and for provenance, each atlas's name and its regions' coverage."""
    space = store.space
    files = [] if isinstance(atlas, xr.Dataset | pd.DataFrame) else locations(atlas)
    derived = isinstance(atlas, xr.Dataset) or (len(files) == 1 and (files[0] / RESULT).exists())
    if labels and (derived or not files or space.kind == "regions"):
        raise InputError(f"{labels}: labels name the regions of an atlas image. Give it with --atlas.")
    if derived:
        name = str(files[0]) if files else "the parcellation"
        result = open_result(atlas if isinstance(atlas, xr.Dataset) else files[0].url)
        maps = [(name, each) for each in _from_result(space, result, name, resolutions)]
    elif resolutions is not None:
        raise InputError("resolutions chooses among those of `cwas parcellate`. Give its folder as --atlas.")
    elif space.kind == "regions":
        if not files and not isinstance(atlas, pd.DataFrame):
            return (Parcels(np.arange(len(space), dtype=np.int32), tuple(space.coords["region"])),), []
        tables = [atlas] if isinstance(atlas, pd.DataFrame) else [file.url for file in files]
        names = list(map(str, files)) or ["the table"]
        maps = [(name, _from_table(table, store)) for name, table in zip(names, tables, strict=True)]
    elif not files:
        raise InputError(
            f"{store.location}: this method works on parcels, and the cohort has {len(space):,} voxels or vertices. "
            "Give --atlas: an image of labels, or the folder that `cwas parcellate` wrote."
        )
    elif space.kind == "surface":
        maps = [(listing(files), _from_hemispheres(space, files, Location.of(labels) if labels else None))]
    else:
        maps = [(str(file), read_atlas(space, [file], Location.of(labels) if labels else None)) for file in files]
    parcels, records = zip(*(_covered(name, each) for name, each in maps), strict=True)
    return parcels, list(records)


def _from_table(table: Pathlike | pd.DataFrame, store: Store) -> AtlasMap:
    """Regions that were dropped at ingest need their rows too, since they count toward a parcel's coverage."""
    groups, joined_by = read_groups(table, Regions.of(store.full_space))
    codes = {name: code + 1 for code, name in enumerate(dict.fromkeys(filter(None, groups)))}
    everywhere = np.array([codes.get(group, 0) for group in groups])
    names = {code: name for name, code in codes.items()}
    return AtlasMap(everywhere[store.nodes], names, Counter(everywhere.tolist()), joined_by=joined_by)


def _from_hemispheres(space: Space, files: Sequence[Location], labels: Location | None) -> AtlasMap:
    """Surface atlases often number each hemisphere from 1. Where both use a number, they are kept apart."""
    whole = read_atlas(space, files, labels)
    right = space.coords["hemisphere"] == "R"
    if len(files) != 2 or not np.intersect1d(whole.codes[right], whole.codes[~right]).any():
        return whole
    offset = max(whole.names)
    names: dict[int, str] = {}
    extents: dict[int, int] = {}
    for shift, side, file in zip(
        (0, offset), "LR", sorted(files, key=lambda f: hemisphere(f.name) == "R"), strict=True
    ):
        one = space.take(np.flatnonzero(right == (side == "R")))
        own = read_atlas(replace(one, geometry={"vertices": {side: space.geometry["vertices"][side]}}), [file], labels)
        names |= {code + shift: f"{side} {name}" for code, name in own.names.items()}
        extents |= {code + shift: size for code, size in own.extents.items() if code}
    return AtlasMap(whole.codes + offset * (right & (whole.codes > 0)), names, extents, joined_by=whole.joined_by)


def _from_result(space: Space, result: xr.Dataset, name: str, resolutions: Numbers | None) -> list[AtlasMap]:
    if result.attrs["method"] != "parcellate" or not space.same_place(space_of(result)):
        raise InputError(f"{name}: this is not a parcellation of this cohort's space. Make one with `cwas parcellate`.")
    if result.parcel.chunks:
        raise InputError("This parcellation is not computed yet. Pass it to save() first, and give what that returns.")
    known = result.resolution.values.tolist()
    wanted = (
        result.resolution.values[result.selected.values] if resolutions is None else choose_resolutions(resolutions)
    )
    if not set(wanted) <= set(known):
        raise InputError(f"{name}: it has the resolutions {listing(known, 40)}. Choose among them.")
    rows, maps = space_of(result).addresses().get_indexer(space.addresses()), []
    for at in [at for at, resolution in enumerate(known) if resolution in wanted]:
        codes = result.parcel.isel(resolution=at).values
        names = dict(enumerate(result.parcel_name.isel(resolution=at).values[: known[at]].tolist(), 1))
        maps.append(AtlasMap(np.where(rows < 0, 0, codes[rows]), names, Counter(codes.tolist())))
    return maps


def _covered(source: str, atlas: AtlasMap) -> tuple[Parcels, dict[str, Any]]:
    sizes, repeats = Counter(atlas.codes.tolist()), Counter(atlas.names.values())
    names = {code: f"{name} ({code})" if repeats[name] > 1 else name for code, name in atlas.names.items()}
    kept = sorted(code for code in names if sizes[code])
    if len(kept) < 2:
        raise InputError(
            f"{source}: {counted(len(kept), 'parcel')} of it lie in the cohort. Check that it fits the scans."
        )
    coverage = {name: round(sizes[code] / (atlas.extents.get(code) or 1), 3) for code, name in names.items()}
    if empty := [name for code, name in names.items() if not sizes[code]]:
        warn(f"{source}: left out {counted(len(empty), 'parcel')} with no node in the cohort: {listing(empty)}.")
    if poor := [f"{names[c]} ({coverage[names[c]]:.0%})" for c in kept if coverage[names[c]] < _POOR_COVERAGE]:
        warn(f"{source}: the cohort covers less than half of {counted(len(poor), 'parcel')}: {listing(poor)}.")
    labels = np.where(np.isin(atlas.codes, kept), np.searchsorted(kept, atlas.codes), -1).astype(np.int32)
    record = {"atlas": source, "parcels": len(kept), "nodes_outside": int((labels < 0).sum()), "coverage": coverage}
    record |= {"labels": list(names) if atlas.from_image else None, "joined_by": atlas.joined_by}
    return Parcels(labels, tuple(names[code] for code in kept)), record
