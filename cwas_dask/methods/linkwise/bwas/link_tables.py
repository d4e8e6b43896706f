"""BWAS's tables of links and FC clusters, and the maps of the clusters' ends."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.results.attributes import open_result, provenance_of, space_of
from cwas_dask.results.result_kind import LEVEL

RULES = {"cluster": "FC-cluster size", "peak": "peak height"}
DEFAULT_RULE = "peak"
_MOST_MAPS = 100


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
    if "phenotype" in table and "phenotype" in opened.coords:  # a selection keeps every phenotype's rows
        table = table[table.phenotype.isin(opened.phenotype.values.ravel())].reset_index(drop=True)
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


def rule_of(result: xr.Dataset) -> str:
    """The one of `RULES` that gives the verdict. A result of version 0.1.0 records none."""
    return str(provenance_of(result)["options"].get("primary", DEFAULT_RULE))


def p_column(result: xr.Dataset, rule: str) -> str:
    """A rule's family-wise p: by permutation if there is such a p, or else by random fields."""
    return f"p_fwe_{rule}" + "_permutation" * bool(provenance_of(result)["options"]["permutations"])


def significant(result: xr.Dataset, clusters: pd.DataFrame) -> pd.DataFrame:
    return clusters[clusters[p_column(result, rule_of(result))] <= LEVEL]


def end_maps(result: xr.Dataset) -> Iterator[tuple[str | None, str, np.ndarray]]:
    """For each cluster that is significant by size or by the primary rule, a map of its ends: 1, 2, or 3 for both."""
    clusters, columns = link_table(result, "fc_cluster"), [p_column(result, by) for by in ("cluster", rule_of(result))]
    found = clusters[(clusters[columns] <= LEVEL).any(axis=1)].sort_values("size", ascending=False, kind="stable")
    for row in found[:_MOST_MAPS].itertuples():
        inside, phenotype = result.link_cluster.values == row.cluster, getattr(row, "phenotype", None)
        inside &= phenotype is None or result.link_phenotype.values == phenotype
        ends = sum(end * np.isin(result.node.values, result[f"link_node{end}"].values[inside]) for end in (1, 2))
        yield phenotype, f"fc_cluster-{row.cluster}", np.asarray(ends)
