"""Family-wise p-values of nodes, from each draw's largest peak, cluster size, cluster mass and TFCE score.

A node's p is the share of draws whose largest value anywhere is at least the node's own (Nichols and Holmes 2002).
Peaks and TFCE use the continuous `statistic`. Clusters are formed on `rank`, the number of draws that are at least as
extreme at that node, which is its uncorrected p times the number of draws.
"""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np

from cwas_dask.keys import digest
from cwas_dask.numerics.networks.node_clusters import label_clusters, tfce
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.space.space import Space

KINDS = ("peak", "cluster", "mass", "tfce")
_COLUMNS = (*(f"p_fwe_{kind}" for kind in KINDS), "tfce", "cluster")  # of `Topology.judge`
_NODES_AT_ONCE = 64


def family_wise_columns(
    statistic: da.Array, rank: da.Array, space: Space, cluster_p: float, across_phenotypes: bool
) -> dict[str, da.Array]:
    """Return the lazy variables (node, phenotype) that `_COLUMNS` names.

    `statistic` and `rank` are (node, phenotype, draw), in chunks that hold every node.
    """
    most_rank = int(cluster_p * statistic.shape[2] + 1e-9)
    tfce_extent = 1.0 if space.kind == "surface" else 0.5
    name = f"topology-{digest(space.neighbours, most_rank, tfce_extent)}"
    topology = dask.delayed(Topology(space.neighbours, most_rank, tfce_extent), name=name, traverse=False)

    # The letters name the axes: node, phenotype (f), draw, kind and column.
    maxima = da.blockwise(
        Topology.maxima, "kfd", topology, None, statistic, "nfd", rank, "nfd",
        new_axes={"k": len(KINDS)}, concatenate=True, meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    if across_phenotypes:
        maxima = da.broadcast_to(maxima.max(axis=1, keepdims=True), maxima.shape)
    judged = da.blockwise(
        Topology.judge, "nfc", topology, None, statistic[..., 0], "nf", rank[..., 0], "nf", maxima, "kfd",
        new_axes={"c": len(_COLUMNS)}, concatenate=True, meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    columns = {column: judged[..., position] for position, column in enumerate(_COLUMNS)}
    columns["cluster"] = columns["cluster"].astype(np.int32)
    return columns


def _transposed(maps: np.ndarray) -> np.ndarray:
    """Copy `maps` (node, draw) to contiguous (draw, node), in pieces that fit the CPU cache."""
    transposed = np.empty(maps.shape[::-1], maps.dtype)
    for start in range(0, len(maps), _NODES_AT_ONCE):
        nodes = slice(start, start + _NODES_AT_ONCE)
        transposed[:, nodes] = np.ascontiguousarray(maps[nodes]).T
    return transposed


@dataclass(frozen=True, eq=False)
class Topology:
    """Measures maps on a graph of nodes. A node whose statistic is NaN was not tested."""

    neighbours: np.ndarray  # (node, slot), padded with -1
    most_rank: int  # the cluster-forming threshold, as a count of draws
    tfce_extent: float  # the power E of a cluster's size in TFCE

    def _clusters(self, statistic: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Label one draw's clusters (node) from 1, and return the size and the mass of each label too.

        A mass is the sum of the positive statistics. Label 0, for no cluster, has a size and a mass of 0.
        """
        inside = (rank <= self.most_rank) & ~np.isnan(statistic)
        labels = label_clusters(inside, self.neighbours)
        labels_inside = labels[inside]
        sizes = np.bincount(labels_inside, minlength=1)
        masses = np.bincount(labels_inside, weights=np.maximum(statistic[inside], 0), minlength=1)
        return labels, sizes, masses

    def maxima(self, statistic: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """Reduce maps (node, phenotype, draw) to their largest value of each of `KINDS` (kind, phenotype, draw)."""
        maxima = np.empty((len(KINDS), *statistic.shape[1:]))
        for phenotype in range(statistic.shape[1]):
            maps = zip(_transposed(statistic[:, phenotype]), _transposed(rank[:, phenotype]), strict=True)
            for draw, (heights, ranks) in enumerate(maps):
                _, sizes, masses = self._clusters(heights, ranks)
                enhanced = tfce(heights, self.neighbours, self.tfce_extent)
                peak = np.fmax.reduce(heights, initial=-np.inf)  # passes over NaN
                maxima[:, phenotype, draw] = peak, sizes.max(), masses.max(), enhanced.max()
        return maxima

    def judge(self, statistic: np.ndarray, rank: np.ndarray, maxima: np.ndarray) -> np.ndarray:
        """Compare the observed maps (node, phenotype) with the draws' `maxima` (kind, phenotype, draw).

        Returns (node, phenotype, column). The columns are p for each kind, the TFCE score, and the cluster's number.
        """
        judged = np.empty((*statistic.shape, len(_COLUMNS)))
        for phenotype in range(statistic.shape[1]):
            heights = statistic[:, phenotype].copy()
            labels, sizes, masses = self._clusters(heights, rank[:, phenotype])
            enhanced = tfce(heights, self.neighbours, self.tfce_extent)
            observed = np.stack([heights, sizes[labels], masses[labels], enhanced])  # (kind, node)

            columns = judged[:, phenotype]
            for kind, nulls in enumerate(maxima[:, phenotype]):
                columns[:, kind] = share_at_least(nulls, observed[kind])
            columns[:, -2] = enhanced
            columns[np.isnan(heights), :-1] = np.nan
            columns[:, -1] = _numbers_from_largest(sizes, masses)[labels]
        return judged


def _numbers_from_largest(sizes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Give each label a new number from 1, by falling size and then by falling mass. Label 0 stays 0."""
    order = np.lexsort((-masses[1:], -sizes[1:]))
    return np.concatenate([[0], np.argsort(order) + 1])
