"""Connected sets of links: FC clusters, and the subnetworks of the network-based statistic.

`ends` (link, 2) holds each link's two nodes, and `neighbours` (node, slot) is padded with -1. FC clusters keep the
`negative` (link) links apart from the others. `connected` and `paired` return two arrays (link): each link's cluster,
numbered from 0, and whether to swap its ends so that a cluster's first ends lie together.
"""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.networks.node_clusters import label_clusters, root

EXTENT_POWER = 0.5  # E of the threshold-free score
HEIGHT_POWER = 3  # H of the threshold-free score


def connected(ends: np.ndarray, negative: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the connected components of links in six dimensions, which the random-field formula for size assumes.

    Two links touch when both pairs of their ends are the same or neighbours, whichever way round.
    """
    nodes = len(neighbours)
    links = len(ends)
    # List each link both ways round, as the entries of a sparse matrix. Negative links get rows of their own.
    both_ways = np.concatenate([ends, ends[:, ::-1]]).astype(np.int64)
    rows = both_ways[:, 0] + np.where(np.tile(negative, 2), nodes, 0)
    columns = both_ways[:, 1]
    order = np.lexsort((columns, rows))
    row_starts = np.searchsorted(rows[order], np.arange(2 * nodes + 1))
    around = np.column_stack([np.arange(nodes, dtype=np.int32), neighbours])
    roots = np.empty(2 * links, np.int64)
    roots[order] = _join(rows[order], columns[order], row_starts, around)
    # Each cluster now appears twice, as mirror images.
    forward, backward = roots[:links], roots[links:]
    return np.unique(np.minimum(forward, backward), return_inverse=True)[1], backward < forward


@kernel
def _join(rows: np.ndarray, columns: np.ndarray, starts: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return the first link of each sorted link's cluster. `around` lists each node and then its neighbours."""
    nodes = len(around)
    parents = np.arange(len(rows))
    for link in range(len(rows)):
        for near in around[rows[link] % nodes]:
            row = near + rows[link] // nodes * nodes  # among the rows of this link's sign
            if near < 0 or row < rows[link] or starts[row] == starts[row + 1]:
                continue
            listed = columns[starts[row] : starts[row + 1]]
            for far in around[columns[link]]:
                position = np.searchsorted(listed, far)
                if position < len(listed) and listed[position] == far:
                    first = root(parents, link)
                    second = root(parents, starts[row] + position)
                    parents[max(first, second)] = min(first, second)
    for link in range(len(rows)):
        parents[link] = root(parents, link)
    return parents


def paired(ends: np.ndarray, negative: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cluster the ends as voxels, and gather the links between each two clusters (Gong et al. 2018, section 2.1.3)."""
    voxel_clusters = np.empty(ends.shape, np.int64)
    for same_sign in (~negative, negative):
        inside = np.zeros(len(neighbours), bool)
        inside[ends[same_sign]] = True
        voxel_clusters[same_sign] = label_clusters(inside, neighbours)[ends[same_sign]]
    pair_codes = voxel_clusters.min(axis=1) * (len(neighbours) + 1) + voxel_clusters.max(axis=1)
    labels = np.unique(pair_codes * 2 + negative, return_inverse=True)[1]
    return labels, voxel_clusters[:, 0] > voxel_clusters[:, 1]


@kernel
def largest_subnetworks(heights: np.ndarray, ends: np.ndarray, thresholds: np.ndarray, weighted: bool) -> np.ndarray:
    """Return the size of the largest subnetwork (threshold, draw), which is NBS's statistic (Zalesky et al. 2010).

    `heights` is (draw, edge), and `thresholds` ascend. A size counts the edges above the threshold or, if `weighted`,
    sums their excess over it.
    """
    nodes = ends.max() + 1
    largest = np.zeros((len(thresholds), len(heights)))
    chosen = np.empty(len(ends), np.int64)
    for draw, values in enumerate(heights):
        parents = np.arange(nodes)
        counts = np.zeros(nodes)  # a subnetwork's edges and their sum are kept at its root
        sums = np.zeros(nodes)
        ceiling = np.inf
        for level in range(len(thresholds) - 1, -1, -1):  # each lower threshold only adds edges
            floor = thresholds[level]
            found = 0
            for edge in range(len(values)):  # without a branch, which could not be predicted
                chosen[found] = edge
                found += (values[edge] > floor) & (values[edge] <= ceiling)
            for edge in chosen[:found]:
                first, second = root(parents, ends[edge, 0]), root(parents, ends[edge, 1])
                if first != second:
                    parents[second] = first
                    counts[first] += counts[second]
                    sums[first] += sums[second]
                    counts[second] = 0
                    sums[second] = 0
                counts[first] += 1
                sums[first] += values[edge]
            ceiling = floor
            largest[level, draw] = (sums - floor * counts).max() if weighted else counts.max()
    return largest


@kernel
def label_subnetworks(inside: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Give the edges of the mask `inside` (edge) a positive label, the same within a subnetwork. Others get 0."""
    parents = np.arange(ends.max() + 1)
    labels = np.zeros(len(ends), np.int64)
    for edge in np.flatnonzero(inside):
        parents[root(parents, ends[edge, 0])] = root(parents, ends[edge, 1])
    for edge in np.flatnonzero(inside):
        labels[edge] = root(parents, ends[edge, 0]) + 1
    return labels


def by_size(labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber `labels` (edge) from 1, by descending sum of `weights` (edge). A tie goes to the earlier edge.

    Returns each edge's new number, which is 0 outside every subnetwork, and its subnetwork's sum.
    """
    sizes = np.bincount(labels, np.where(labels > 0, weights, 0))
    present, first = np.unique(labels, return_index=True)
    present, first = present[present > 0], first[present > 0]
    numbers = np.zeros(len(sizes), np.int32)
    numbers[present[np.lexsort((first, -sizes[present]))]] = np.arange(1, len(present) + 1)
    return numbers[labels], sizes[labels]


def threshold_free(heights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Score each of `heights` (draw, edge) by ∫ extent(h)^E · h^H dh from 0 to that height (Baggio et al. 2018).

    The extent is the number of edges in the edge's subnetwork at threshold h. The integral is exact, with no steps.
    """
    return _integrals(heights, np.argsort(-heights, axis=1), ends)


@kernel
def _integrals(heights: np.ndarray, orders: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Add the edges from the highest down, and then sum the pieces of their integrals from the lowest up.

    The subnetwork that an edge makes keeps its extent until the next edge joins it, which is that edge's successor.
    """
    nodes = ends.max() + 1
    scores = np.zeros(heights.shape)
    extents = np.empty(len(ends))
    areas = np.empty(len(ends))  # ∫ h^H dh up to each edge's height
    successors = np.empty(len(ends), np.int64)
    for draw, values in enumerate(heights):
        parents = np.arange(nodes)
        latest = np.full(nodes, -1)  # at each root, the last edge to have joined its subnetwork
        order = orders[draw, : (values > 0).sum()]
        for edge in order:
            first, second = root(parents, ends[edge, 0]), root(parents, ends[edge, 1])
            extents[edge] = 1
            successors[edge] = -1
            areas[edge] = np.float64(values[edge]) ** (HEIGHT_POWER + 1) / (HEIGHT_POWER + 1)
            for earlier in (latest[first], latest[second] if first != second else -1):
                if earlier >= 0:
                    extents[edge] += extents[earlier]
                    successors[earlier] = edge
            parents[second] = first
            latest[first] = edge
        for edge in order[::-1]:
            successor = successors[edge]
            area_below = areas[successor] if successor >= 0 else 0.0
            score_below = scores[draw, successor] if successor >= 0 else 0.0
            scores[draw, edge] = score_below + extents[edge] ** EXTENT_POWER * (areas[edge] - area_below)
    return scores
