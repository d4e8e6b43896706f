"""The tables of the region-level methods. Each takes a computed result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import Direction, direction_of
from cwas_dask.results.attributes import provenance_of, slices_of, space_of

_OUTER = ("phenotype", "resolution", "term")
_LEVELS = {"p": "triply adaptive", "p_doubly": "doubly adaptive", "p_adaptive": "adaptive", "p_single": "single"}


def parcel_names(result: xr.Dataset) -> np.ndarray:
    """Return the parcels' names, from a result of one resolution."""
    padded = result.parcel_name if "parcel_name" in result else result.source
    names = np.array(padded.values.tolist(), object)
    return names[names != ""]


def direction_in(result: xr.Dataset) -> Direction | None:
    """Return the two levels that a result of one phenotype compares, or None if it compares none."""
    phenotype = result.phenotype.item() if "phenotype" in result.coords else None
    return direction_of(provenance_of(result), phenotype)


def _pairs(result: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """List the upper triangle of every symmetric matrix over the two `dims`, without the pairs that had no test."""
    row_dim, column_dim = dims
    variables = [name for name, array in result.items() if set(dims) <= set(array.dims)]
    used_dims = {dim for name in variables for dim in result[name].dims}
    tables = []
    for place, part in slices_of(result, [dim for dim in _OUTER if dim in used_dims]):
        names = parcel_names(part) if row_dim == "source" else np.array(part[row_dim].values.tolist(), object)
        rows, columns = np.triu_indices(len(names))
        pairs = pd.DataFrame({**place, row_dim: names[rows], column_dim: names[columns]})
        values = pd.DataFrame({name: part[name].values[rows, columns] for name in variables})
        # These two variables have a value for every pair, tested or not.
        tested = values.drop(columns=["cluster", "theta"], errors="ignore").notna().any(axis=1)
        tables.append(pairs.join(values)[tested])
    return pd.concat(tables, ignore_index=True)


def edge_table(result: xr.Dataset) -> pd.DataFrame:
    """List each edge once, with its statistics."""
    return _pairs(result, ("source", "target"))


def community_table(result: xr.Dataset) -> pd.DataFrame:
    """List each pair of MSNR's communities once, with its effects."""
    return _pairs(result, ("community", "other_community"))


def subnetwork_table(result: xr.Dataset) -> pd.DataFrame:
    """List each subnetwork, with its size, its p if it was tested, and the five regions with most of its edges."""
    edges = edge_table(result)
    statistic = next(name for name in ("t", "score", "F") if name in edges)
    identifiers = ["phenotype", "cluster"] if "phenotype" in result.dims else ["cluster"]
    columns = [*identifiers, "edges", "positive_edges", "regions"]
    if "p_fwe" in edges:
        columns += ["peak_tfce" if "tfce" in edges else "intensity", "p_fwe"]

    rows = []
    for place, subnetwork in edges[edges.cluster > 0].groupby(identifiers):
        degrees = pd.concat([subnetwork.source, subnetwork.target]).value_counts()
        row: list[Any] = [*place, len(subnetwork), int((subnetwork[statistic] > 0).sum()), len(degrees)]
        if "p_fwe" in edges:
            size = subnetwork.tfce.max() if "tfce" in edges else subnetwork.excess.sum()
            row += [size, subnetwork.p_fwe.min()]
        rows.append([*row, "; ".join(degrees.index[:5])])
    return pd.DataFrame(rows, columns=[*columns, "hubs"])


def level_table(result: xr.Dataset) -> pd.DataFrame:
    """List every test of taSPU or taNBS, from the top level down."""
    levels = _LEVELS
    if "p_fwe" in result:
        levels = {"p_fwe": "across phenotypes"} | _LEVELS
    tables = [result[name].expand_dims(level=[level]).to_dataframe("p").reset_index() for name, level in levels.items()]
    return pd.concat(tables, ignore_index=True)[["level", *result.p_single.dims, "p"]]


def resolution_table(result: xr.Dataset) -> pd.DataFrame:
    """List GLM's discoveries at each resolution, and the share of connections that fail each check at 0.05."""
    level = provenance_of(result)["options"]["fdr"]
    rows = []
    for place, part in slices_of(result, _OUTER):
        tested = np.triu(np.isfinite(part.p.values))
        row = place | {
            "resolution": len(parcel_names(part)),
            "connections": int(tested.sum()),
            "discoveries": int((part.p_fdr.values[tested] <= level).sum()),
            "share": part.discoveries.item(),
        }
        for name, check in (("not_normal", part.p_normality), ("unequal_variance", part.p_homoscedasticity)):
            p = check.values[tested]
            row[name] = np.nan if np.isnan(p).all() else np.mean(p <= 0.05)
        rows.append(row)
    return pd.DataFrame(rows)


def model_table(result: xr.Dataset) -> pd.DataFrame:
    """List MSNR's held-out error beside its rivals', and how many effects of the tested terms each model finds."""
    tested = result.sel(term=provenance_of(result)["options"]["tested"])
    effects_by_model = [tested.gamma != 0, tested.p_fdr <= 0.05, tested.community_p_fdr <= 0.05]
    counts = [int(np.triu(effects.values).sum()) for effects in effects_by_model]
    counts.append(0)  # the last model is the mean alone
    return pd.DataFrame({"model": result.model.values.tolist(), "error": result.error.values, "effects": counts})


def parcel_table(result: xr.Dataset) -> pd.DataFrame:
    """List each parcel's size and centre. An atlas's empty parcels are listed too, with no number."""
    space = space_of(result)
    atlases = provenance_of(result).get("atlases")
    first_columns = ["resolution", "parcel", "name", "nodes"]
    tables = []
    for position, (_, part) in enumerate(slices_of(result, ["resolution"])):
        names = parcel_names(part)
        by_node = {axis: space.coords[axis] for axis in "xyz" if axis in space.coords}
        if "stability" in part:
            by_node["stability"] = part.stability.values
        by_parcel = pd.DataFrame(by_node, range(len(space))).groupby(part.parcel.values)
        table = by_parcel.mean().round(3).assign(nodes=by_parcel.size()).reindex(range(1, len(names) + 1))
        table = table.reset_index(names="parcel").astype({"parcel": "Int64"}).set_axis(names)
        if atlases:
            table = pd.Series(atlases[position]["coverage"], name="coverage").to_frame().join(table)
        else:
            table["selected"] = part.selected.item()
        table = table.assign(resolution=len(names), nodes=table.nodes.fillna(0).astype(int)).reset_index(names="name")
        tables.append(table[[*first_columns, *table.columns.drop(first_columns)]])
    return pd.concat(tables, ignore_index=True)
