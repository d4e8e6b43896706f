"""Parcels: groups of nodes, from an atlas or grown from the data."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cwas_dask.keys import digest


@dataclass(frozen=True, eq=False)
class Parcels:
    labels: np.ndarray  # each node's parcel, from 0; -1 for none
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def key(self) -> str:
        return digest(self.labels, self.names)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self))

    def indicator(self) -> sparse.csc_array:
        """A sparse matrix (parcel, node) that is 1 where the node is in the parcel."""
        nodes = np.flatnonzero(self.labels >= 0)
        return sparse.csc_array((np.ones(len(nodes)), (self.labels[nodes], nodes)), (len(self), len(self.labels)))

    def ends(self, within: bool) -> np.ndarray:
        """The two parcels of each edge (edge, 2). With `within`, a parcel of several nodes has an edge to itself."""
        ends = np.transpose(np.triu_indices(len(self)))
        kept = ends[:, 0] != ends[:, 1]
        if within:
            kept |= self.sizes[ends[:, 0]] > 1
        return np.ascontiguousarray(ends[kept])


def numbered(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 in order of appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[inverse]


def grow_regions(nodes: int, ends: np.ndarray, similarity: np.ndarray, count: int) -> np.ndarray:
    """Labels of about `count` connected regions, given neighbours `ends` (pair, 2) and their similarity.

    The smallest region joins the neighbour whose shared border is most similar on average, until few enough are
    left. A region with no neighbour stays as it is, and is not counted.
    """
    # For each region and each of its neighbours: the summed similarity across their border, and its number of pairs.
    borders: list[dict[int, np.ndarray]] = [{} for _ in range(nodes)]
    for (a, b), value in zip(ends.tolist(), similarity.tolist(), strict=True):
        borders[a][b] = borders[b][a] = np.array([value, 1.0])
    region_nodes = [[node] for node in range(nodes)]
    # In a scattered order, since a sweep would have each node join the large region behind it.
    turns = np.random.default_rng(0).permutation(nodes).tolist()
    waiting = sorted((1, turns[node], node) for node in range(nodes))
    remaining = sum(map(bool, borders))
    while waiting and remaining > count:
        size, _, region = heapq.heappop(waiting)
        region_borders = borders[region]
        if size != len(region_nodes[region]) or not region_borders:
            continue
        host = max(region_borders, key=lambda other: region_borders[other][0] / region_borders[other][1])
        for other, border in region_borders.items():
            del borders[other][region]
            if other != host:
                borders[host][other] = borders[other][host] = borders[host].get(other, 0) + border
        region_nodes[host] += region_nodes[region]
        region_nodes[region] = []
        borders[region] = {}
        remaining -= 1
        heapq.heappush(waiting, (len(region_nodes[host]), turns[host], host))
    labels = np.empty(nodes, np.int32)
    for region, inside in enumerate(region_nodes):
        labels[inside] = region
    return numbered(labels)
