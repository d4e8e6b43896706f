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
        """(parcel, node)."""
        nodes = np.flatnonzero(self.labels >= 0)
        return sparse.csc_array((np.ones(len(nodes)), (self.labels[nodes], nodes)), (len(self), len(self.labels)))

    def ends(self, within: bool) -> np.ndarray:
        """The edges (edge, 2); if `within`, also from each parcel that has several nodes to itself."""
        ends = np.transpose(np.triu_indices(len(self)))
        return np.ascontiguousarray(ends[(ends[:, 0] != ends[:, 1]) | (within & (self.sizes[ends[:, 0]] > 1))])


def numbered(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 in order of appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[inverse]


def grow_regions(nodes: int, ends: np.ndarray, similarity: np.ndarray, count: int) -> np.ndarray:
    """Labels of about `count` connected regions, given neighbours `ends` (pair, 2) and their similarity.

    The smallest region joins the neighbour whose shared border is most similar on average, until few enough are
    left. A region with no neighbour stays as it is, and is not counted.
    """
    borders: list[dict[int, np.ndarray]] = [{} for _ in range(nodes)]
    for (a, b), value in zip(ends.tolist(), similarity.tolist(), strict=True):
        borders[a][b] = borders[b][a] = np.array([value, 1.0])
    members = [[node] for node in range(nodes)]
    # In a scattered order, since a sweep would have each node join the large region behind it.
    turns = np.random.default_rng(0).permutation(nodes).tolist()
    waiting = sorted((1, turns[node], node) for node in range(nodes))
    left = sum(map(bool, borders))
    while waiting and left > count:
        size, _, region = heapq.heappop(waiting)
        own = borders[region]
        if size != len(members[region]) or not own:
            continue
        host = max(own, key=lambda other: own[other][0] / own[other][1])
        for other, border in own.items():
            del borders[other][region]
            if other != host:
                borders[host][other] = borders[other][host] = borders[host].get(other, 0) + border
        members[host] += members[region]
        members[region], borders[region], left = [], {}, left - 1
        heapq.heappush(waiting, (len(members[host]), turns[host], host))
    labels = np.empty(nodes, np.int32)
    for region, inside in enumerate(members):
        labels[inside] = region
    return numbered(labels)
