"""The tables of the region-level methods. Each takes a computed result."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import Direction, direction_of
from cwas_dask.results.attributes import provenance_of, slices_of, space_of

_OUTER = ("phenotype", "resolution", "term")
_LEVELS = {"p": "triply adaptive", "p_doubly": "doubly adaptive", "p_adaptive": "adaptive", "p_single": "single"}


def parcel_names(result: xr.Dataset) -> np.ndarray:
    """At one resolution."""
    names = np.array((result.parcel_name if "parcel_name" in result else result.source).values.tolist(), object)
    return names[names != ""]


def direction_in(one: xr.Dataset) -> Direction | None:
    """The two levels that one phenotype's result compares, if it does."""
    return direction_of(provenance_of(one), one.phenotype.item() if "phenotype" in one.coords else None)


def _pairs(result: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """A row for each pair that has values, once."""
    chosen = [name for name, array in result.items() if set(dims) <= set(array.dims)]
    tables = []
    for place, one in slices_of(result, [dim for dim in _OUTER if any(dim in result[name].dims for name in chosen)]):
        names = parcel_names(one) if dims[0] == "source" else np.array(one[dims[0]].values.tolist(), object)
        rows, columns = np.triu_indices(len(names))
        values = pd.DataFrame({name: one[name].values[rows, columns] for name in chosen})
        tested = values.drop(columns=["cluster", "theta"], errors="ignore").notna().any(axis=1)
        tables.append(pd.DataFrame({**place, dims[0]: names[rows], dims[1]: names[columns]}).join(values)[tested])
    return pd.concat(tables, ignore_index=True)


def edge_table(result: xr.Dataset) -> pd.DataFrame:
    return _pairs(result, ("source", "target"))


def community_table(result: xr.Dataset) -> pd.DataFrame:
    return _pairs(result, ("community", "other_community"))


def subnetwork_table(result: xr.Dataset) -> pd.DataFrame:
    edges, outer = edge_table(result), ["phenotype"] * ("phenotype" in result.dims)
    signed, tested = next(name for name in ("t", "score", "F") if name in edges), "p_fwe" in edges
    size = "peak_tfce" if "tfce" in edges else "intensity"

    def rows() -> Iterator[list[Any]]:
        for place, own in edges[edges.cluster > 0].groupby([*outer, "cluster"]):
            regions = pd.concat([own.source, own.target]).value_counts()
            row = [*place, len(own), int((own[signed] > 0).sum()), len(regions)]
            if tested:
                row += [own.tfce.max() if "tfce" in own else own.excess.sum(), own.p_fwe.min()]
            yield [*row, "; ".join(regions.index[:5])]

    columns = [*outer, "cluster", "edges", "positive_edges", "regions", *[size, "p_fwe"] * tested, "hubs"]
    return pd.DataFrame(rows(), columns=columns)


def level_table(result: xr.Dataset) -> pd.DataFrame:
    """Every test of taSPU or taNBS, from the top level down."""
    levels = {"p_fwe": "across phenotypes"} | _LEVELS if "p_fwe" in result else _LEVELS
    tables = [result[name].expand_dims(level=[level]).to_dataframe("p").reset_index() for name, level in levels.items()]
    return pd.concat(tables, ignore_index=True)[["level", *result.p_single.dims, "p"]]


def resolution_table(result: xr.Dataset) -> pd.DataFrame:
    """GLM's discoveries, and the share of connections whose residuals fail each check at 0.05."""
    level, rows = provenance_of(result)["options"]["fdr"], []
    for place, one in slices_of(result, _OUTER):
        upper = np.triu(np.isfinite(one.p.values))
        row = place | {"resolution": len(parcel_names(one)), "connections": int(upper.sum())}
        row |= {"discoveries": int((one.p_fdr.values[upper] <= level).sum()), "share": one.discoveries.item()}
        for name, variable in (("not_normal", one.p_normality), ("unequal_variance", one.p_homoscedasticity)):
            p = variable.values[upper]
            row[name] = np.nan if np.isnan(p).all() else np.mean(p <= 0.05)
        rows.append(row)
    return pd.DataFrame(rows)


def model_table(result: xr.Dataset) -> pd.DataFrame:
    """MSNR's held-out error beside its rivals', and how many effects of the tested terms each finds."""
    tested = result.sel(term=provenance_of(result)["options"]["tested"])
    found = [tested.gamma != 0, tested.p_fdr <= 0.05, tested.community_p_fdr <= 0.05]
    counts = [int(np.triu(each.values).sum()) for each in found]
    return pd.DataFrame({"model": result.model.values.tolist(), "error": result.error.values, "effects": [*counts, 0]})


def parcel_table(result: xr.Dataset) -> pd.DataFrame:
    """Each parcel's size and centre. An atlas's empty parcels are listed too, with no number."""
    space, atlases, tables = space_of(result), provenance_of(result).get("atlases"), []
    for at, (_, one) in enumerate(slices_of(result, ["resolution"])):
        names = parcel_names(one)
        values = {axis: space.coords[axis] for axis in "xyz" if axis in space.coords}
        values |= {"stability": one.stability.values} if "stability" in one else {}
        groups = pd.DataFrame(values, range(len(space))).groupby(one.parcel.values)
        table = groups.mean().round(3).assign(nodes=groups.size()).reindex(range(1, len(names) + 1))
        table = table.reset_index(names="parcel").astype({"parcel": "Int64"}).set_axis(names)
        if atlases:
            table = pd.Series(atlases[at]["coverage"], name="coverage").to_frame().join(table)
        else:
            table["selected"] = one.selected.item()
        table = table.assign(resolution=len(names), nodes=table.nodes.fillna(0).astype(int)).reset_index(names="name")
        first = ["resolution", "parcel", "name", "nodes"]
        tables.append(table[[*first, *table.columns.drop(first)]])
    return pd.concat(tables, ignore_index=True)
