"""Clusters and threshold-free cluster enhancement on any graph of nodes.

`neighbours` is (node, slot), padded with -1.
"""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel

TFCE_HEIGHT = 2  # the power H of the height
_DIGITS = 2**11  # the values of one digit of the radix sort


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
            labels[start] = count
            stack[0] = start
            depth = 1
            while depth:
                depth -= 1
                for other in neighbours[stack[depth]]:
                    if other >= 0 and inside[other] and not labels[other]:
                        labels[other] = count
                        stack[depth] = other
                        depth += 1
    return labels


def tfce(heights: np.ndarray, neighbours: np.ndarray, extent_power: float) -> np.ndarray:
    """Enhance each of `heights` (node) to ∫ size(h)^E · h² dh, from 0 to that height (Smith and Nichols 2009).

    size(h) counts the nodes in its cluster at threshold h, and E is `extent_power`. The integral is exact: a size
    changes only at the height of some node.
    """
    order = _from_highest(heights)
    successor, size = _merges(_contacts(order, neighbours), len(order))
    return _integrate(heights, order, successor, size, extent_power)


def _from_highest(heights: np.ndarray) -> np.ndarray:
    """List the nodes of positive height, from the highest down."""
    nodes = np.flatnonzero(heights > 0)
    if heights.dtype != np.float32:
        return nodes[np.argsort(-heights[nodes])]
    # Positive floats sort as their bits do. A key holds the inverted bits in its upper half, and the node in its lower.
    keys = (~heights[nodes].view(np.uint32)).astype(np.int64) << 32 | nodes
    return _by_upper_half(keys, np.empty_like(keys), np.zeros((3, _DIGITS), np.uint32)) & 0xFFFFFFFF


@kernel
def _by_upper_half(keys: np.ndarray, spare: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sort `keys` by their upper 32 bits, unsigned. This radix sort is several times as quick as `argsort`."""
    for position in range(len(keys)):
        for digit in range(3):
            starts[digit, keys[position] >> (32 + 11 * digit) & (_DIGITS - 1)] += 1
    for digit in range(3):
        next_place = starts[digit]  # the counts of each value become the places where those values start
        total = 0
        for value in range(_DIGITS):
            next_place[value], total = total, total + next_place[value]
        for position in range(len(keys)):
            key = keys[position]
            value = key >> (32 + 11 * digit) & (_DIGITS - 1)
            place = next_place[value]
            spare[place] = key
            next_place[value] = place + 1
        keys, spare = spare, keys
    return keys


# Below, nodes are numbered from the highest down, in unsigned integers that need no check for a negative index.


@kernel
def _contacts(order: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Pair each node with each of its higher neighbours (pair, 2).

    Every pair is written, and the count moves on only past those that are wanted. That avoids a branch, which the CPU
    could not predict.
    """
    number = np.full(len(neighbours) + 1, len(order), np.uint32)  # the first entry serves the padding
    for node in range(len(order)):
        number[order[node] + 1] = node
    pairs = np.empty((len(order) * neighbours.shape[1] + 1, 2), np.uint32)
    count = np.uint64(0)
    for node in range(len(order)):
        for slot in range(neighbours.shape[1]):
            other = number[np.uint64(neighbours[np.uint64(order[node]), slot] + 1)]
            pairs[count, 0], pairs[count, 1] = node, other
            count += np.uint64(other < node)
    return pairs[:count]


@kernel
def _merges(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lower the threshold node by node, and join the clusters that touch.

    Each node's arrival makes a cluster. Returns two arrays (node): the next node to join that cluster, or `count` if
    none does, and that cluster's size.
    """
    parent = np.arange(count).astype(np.uint32)
    successor = np.full(count, count, np.uint32)
    size = np.ones(count, np.uint32)
    newest = parent.copy()  # at each root, the last node to have joined its cluster
    root_size = np.ones(count, np.uint32)  # at each root, its cluster's present size
    for pair in range(len(pairs)):
        node, other = pairs[pair, 0], pairs[pair, 1]
        node_root = parent[node]
        other_root = parent[parent[other]]
        while parent[other_root] != other_root:
            parent[other_root] = parent[parent[other_root]]
            other_root = parent[other_root]
        larger = other_root if root_size[other_root] >= root_size[node_root] else node_root
        # The product avoids a branch: nothing is added if the two are already in one cluster.
        size[node] = root_size[larger] = root_size[node_root] + root_size[other_root] * (node_root != other_root)
        parent[node_root] = parent[other_root] = parent[node] = parent[other] = larger
        successor[newest[other_root]] = node
        successor[node] = count
        newest[larger] = node
    return successor, size


@kernel
def _integrate(
    heights: np.ndarray, order: np.ndarray, successor: np.ndarray, size: np.ndarray, extent_power: float
) -> np.ndarray:
    """Work from the lowest node up. A node's score is its successor's, plus size^E · ∫ h² dh between their heights."""
    levels = np.zeros(len(order) + 1)  # ∫ h² dh up to each node's height; the last entry is for "no successor"
    sums = np.zeros(len(order) + 1)
    enhanced = np.zeros(len(heights))
    for node in range(len(order) - 1, -1, -1):
        levels[node] = np.float64(heights[order[node]]) ** (TFCE_HEIGHT + 1) / (TFCE_HEIGHT + 1)
        extent = np.sqrt(size[node]) if extent_power == 0.5 else size[node] ** extent_power
        sums[node] = enhanced[order[node]] = sums[successor[node]] + extent * (levels[node] - levels[successor[node]])
    return enhanced
