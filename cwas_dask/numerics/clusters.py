"""Clusters and threshold-free cluster enhancement on any graph of nodes.

`neighbours` is (node, slot), padded with -1.
"""

import numpy as np

from cwas_dask.numerics.jit import kernel

TFCE_HEIGHT = 2


@kernel
def root(parents: np.ndarray, item: int) -> int:
    """The representative of an item's set, in a union-find forest."""
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@kernel
def label_clusters(inside: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Number the connected components of the nodes `inside` from 1; the other nodes get 0."""
    labels = np.zeros(len(inside), np.int32)
    stack = np.empty(len(inside), np.int32)
    count = 0
    for start in range(len(inside)):
        if inside[start] and not labels[start]:
            count += 1
            labels[start], stack[0], depth = count, start, 1
            while depth:
                depth -= 1
                for other in neighbours[stack[depth]]:
                    if other >= 0 and inside[other] and not labels[other]:
                        labels[other], stack[depth] = count, other
                        depth += 1
    return labels


def tfce(heights: np.ndarray, neighbours: np.ndarray, extent_power: float) -> np.ndarray:
    """∫ size(h)^E · h² dh from 0 to each node's height (Smith and Nichols 2009), exactly, with no steps."""
    order = np.flatnonzero(heights > 0)
    return _enhance(heights, order[np.argsort(-heights[order])], neighbours, extent_power)


@kernel
def _enhance(heights: np.ndarray, order: np.ndarray, neighbours: np.ndarray, extent_power: float) -> np.ndarray:
    # Nodes join from the highest down. Each stands for the cluster that its arrival makes, which lasts until
    # its `successor` joins that cluster. `latest` finds a cluster's newest node, by union-find.
    latest = np.full(len(heights), -1, np.int32)
    successor = np.full(len(heights), -1, np.int32)
    size = np.ones(len(heights), np.int32)
    for node in order:
        latest[node] = node
        for other in neighbours[node]:
            if other >= 0 and latest[other] >= 0:
                while latest[other] != other:
                    latest[other] = latest[latest[other]]
                    other = latest[other]
                if other != node:
                    latest[other] = successor[other] = node
                    size[node] += size[other]
    enhanced = np.zeros(len(heights))
    power = TFCE_HEIGHT + 1
    for node in order[::-1]:
        below = successor[node]
        floor, base = (np.float64(heights[below]), enhanced[below]) if below >= 0 else (0.0, 0.0)
        extent = np.sqrt(size[node]) if extent_power == 0.5 else size[node] ** extent_power
        enhanced[node] = base + extent * (np.float64(heights[node]) ** power - floor**power) / power
    return enhanced
