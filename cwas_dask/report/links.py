"""BWAS's tables of links and FC clusters, and the maps of the clusters' ends."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.engine.results import TABLES, open_result, provenance_of, space_of
from cwas_dask.errors import InputError
from cwas_dask.io.location import Pathlike
from cwas_dask.report.maps import encode_map, file_prefixes

_MOST_MAPS = 100


def unboxed(result: xr.Dataset) -> xr.Dataset:
    """Spread a computed result's tables into variables, along the dimensions `link` and `fc_cluster`.

    Their lengths are unknown until then, which xarray does not allow of lazy variables.
    """
    if TABLES not in result:
        return result
    tables = result[TABLES].compute().item()
    variables = {
        f"{dim}_{name}": (dim, column.to_numpy(object if name == "phenotype" else None))
        for dim, table in tables.items()
        for name, column in table.items()
    }
    columns = {f"{dim}_columns": list(table.columns) for dim, table in tables.items()}
    return result.drop_vars(TABLES).assign(variables).assign_attrs(columns)


def link_table(result: xr.Dataset | Pathlike, dim: str, labels: np.ndarray | None = None) -> pd.DataFrame:
    opened = unboxed(open_result(result))
    if f"{dim}_columns" not in opened.attrs:
        raise InputError(f"This is a result of {opened.attrs['method']}, which has no links. They come from bwas.")
    table = pd.DataFrame(
        {
            name: opened[f"{dim}_{name}"].values.tolist() if name == "phenotype" else opened[f"{dim}_{name}"].values
            for name in opened.attrs[f"{dim}_columns"]
        }
    )
    coords = space_of(opened).coords | ({} if labels is None else {"label": labels})
    rows = {end: opened.indexes["node"].get_indexer(table.pop(f"node{end}")) for end in "12"}
    if any((at < 0).any() for at in rows.values()):
        raise InputError("This result lacks some of its links' nodes. Select from the table, not from the result.")
    in_mm = sorted(coords, key=lambda name: name in ("x", "y", "z", "label"))
    ends = {f"{name}{end}": coords[name][at] for end, at in rows.items() for name in in_mm}
    return pd.concat([table, pd.DataFrame(ends)], axis=1)


def links(result: xr.Dataset | Pathlike) -> pd.DataFrame:
    """The links that `bwas` kept, from the highest |z| down, with their FC cluster, p-values and both ends."""
    return link_table(result, "link")


def fc_clusters(result: xr.Dataset | Pathlike) -> pd.DataFrame:
    """The FC clusters that `bwas` found, from the largest down, with their p-values and their peak link's ends."""
    return link_table(result, "fc_cluster")


def significant(result: xr.Dataset, clusters: pd.DataFrame) -> pd.DataFrame:
    """The clusters with family-wise p ≤ 0.05: by permutation if there is such a p, or else by random fields."""
    permuted = provenance_of(result)["options"]["permutations"]
    return clusters[clusters["p_fwe_cluster_permutation" if permuted else "p_fwe_cluster"] <= 0.05]


def end_maps(result: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """For each significant cluster, a map that is 1 at its first end, 2 at its second, and 3 at both."""
    clusters, space = link_table(result, "fc_cluster"), space_of(result)
    several = "phenotype" in clusters
    prefixes = (
        dict(zip(result.phenotype.values, file_prefixes(result.phenotype.values), strict=True)) if several else {}
    )
    for row in (
        significant(result, clusters).sort_values("size", ascending=False, kind="stable")[:_MOST_MAPS].itertuples()
    ):
        inside = result.link_cluster.values == row.cluster
        inside &= result.link_phenotype.values == row.phenotype if several else True
        ends = sum(end * np.isin(result.node.values, result[f"link_node{end}"].values[inside]) for end in (1, 2))
        yield from encode_map(
            space, f"{prefixes[row.phenotype] if several else ''}fc_cluster-{row.cluster}", np.asarray(ends)
        )
