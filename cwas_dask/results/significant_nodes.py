"""What a node-wise result found, by its primary correction: clusters, or single regions."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cwas_dask.results.primary import primary_of
from cwas_dask.results.result_kind import LEVEL


@dataclass(frozen=True, eq=False)
class NodeFinding:
    """A significant cluster or region."""

    kind: str  # "cluster" or "region"
    label: int | str  # the cluster's number, or the region's name
    nodes: np.ndarray  # positions in the result

    def __str__(self) -> str:
        return f"{self.kind} {self.label}"


def finding_kind(result: xr.Dataset) -> str:
    """What a finding of this result is. Regions have no neighbours, so each is a finding by itself."""
    return "region" if "region" in result.coords else "cluster"


def significant_nodes(one: xr.Dataset) -> np.ndarray:
    """Whether each node (node,) of one phenotype is significant by the primary correction.

    None is, if the result is uncorrected or if its verdict is about networks.
    """
    primary = primary_of(one)
    if primary is None or "node" not in one[primary.variable].dims:
        return np.zeros(one.sizes["node"], bool)
    return np.asarray(one[primary.variable].values <= LEVEL)


def node_findings(one: xr.Dataset, most: int | None = None) -> list[NodeFinding]:
    """The clusters that hold a significant node, from the largest; or the regions, from the most significant."""
    significant = significant_nodes(one)
    if finding_kind(one) == "region":
        order = np.lexsort([-one.statistic.values, one.p.values])
        nodes = order[significant[order]][:most]
        return [NodeFinding("region", str(one.region.values[node]), np.array([node])) for node in nodes]
    if "cluster" not in one:
        return []
    cluster = one.cluster.values
    numbers = np.unique(cluster[significant & (cluster > 0)])[:most]
    return [NodeFinding("cluster", int(number), np.flatnonzero(cluster == number)) for number in numbers]
