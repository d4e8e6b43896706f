"""Bootstrap analysis of stable clusters (Bellec et al. 2010), and the choice of its resolutions.

A stability matrix says how often two items fall in one cluster. It is kept as its upper triangle, row by row.
"""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel

FULL = 255  # a stability of 1, as a byte


def ward(products: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
    """Cut Ward's hierarchy into labels (resolution, item), for vectors with the inner `products` (item, item)."""
    from scipy.cluster.hierarchy import linkage  # slow to import

    return _cut(linkage(_distances(products), "ward")[:, :2].astype(np.int64), resolutions)


@kernel
def _distances(products: np.ndarray) -> np.ndarray:
    """Return the Euclidean distances (pair), from ‖a − b‖² = a·a + b·b − 2·a·b."""
    size = len(products)
    squares = np.diag(products)
    distances = np.empty(size * (size - 1) // 2)
    pair = 0
    for row in range(size):
        for column in range(row + 1, size):
            distances[pair] = np.sqrt(max(squares[row] + squares[column] - 2 * products[row, column], 0))
            pair += 1
    return distances


@kernel
def _cut(merges: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
    """Label each item (resolution, item) by the top of its tree, when the `merges` stop at that many clusters."""
    size = len(merges) + 1
    labels = np.empty((len(resolutions), size), np.int32)
    for row, clusters in enumerate(resolutions):
        top = np.arange(2 * size)
        for merge in range(size - clusters - 1, -1, -1):
            top[merges[merge, 0]] = top[merges[merge, 1]] = top[size + merge]
        labels[row] = top[:size]
    return labels


@kernel
def _tally(labels: np.ndarray, together: np.ndarray) -> None:
    """Add 1 to `together` (resolution, pair) for each pair of items that share one of `labels` (resolution, item)."""
    for resolution, clusters in enumerate(labels):
        start = 0
        for row in range(len(clusters)):
            later = clusters[row + 1 :]
            counts = together[resolution, start : start + len(later)]
            for index in range(len(later)):
                counts[index] += later[index] == clusters[row]
            start += len(later)


def circular_blocks(rng: np.random.Generator, frames: int) -> np.ndarray:
    """Resample the frames in blocks of √frames that wrap around, which keeps their autocorrelation."""
    length = round(frames**0.5)
    starts = rng.integers(frames, size=-(-frames // length))
    return (starts[:, None] + np.arange(length)).ravel()[:frames] % frames


def individual_stability(
    series: np.ndarray, resolutions: np.ndarray, bootstraps: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the share of bootstrap samples of one subject's `series` (frame, item) in which two items cluster.

    The shares are bytes (resolution, pair), in which `FULL` stands for 1.
    """
    frames, size = series.shape
    together = np.zeros((len(resolutions), size * (size - 1) // 2), np.int32)
    for _ in range(bootstraps):
        sample = series[circular_blocks(rng, frames)]
        sample -= sample.mean(axis=0)
        sample /= np.maximum(np.linalg.norm(sample, axis=0), 1e-30)
        _tally(ward(sample.T @ sample, resolutions), together)
    return np.round(together * (FULL / bootstraps)).astype(np.uint8)


def consensus(stability: np.ndarray, resolution: int) -> np.ndarray:
    """Cluster the rows of a `stability` matrix (pair) into `resolution` clusters, as labels (1, item)."""
    from scipy.spatial.distance import squareform

    matrix = squareform(stability, checks=False)
    np.fill_diagonal(matrix, 1)
    return ward(matrix @ matrix.T, np.array([resolution]))


def group_stability(individual: np.ndarray, resolution: int, bootstraps: int, rng: np.random.Generator) -> np.ndarray:
    """Return the share (pair) of bootstrap samples of the subjects in which two items cluster.

    Each sample is clustered by the `consensus` of its mean `individual` stability (subject, pair).
    """
    subjects, pairs = individual.shape
    weights = rng.multinomial(subjects, np.full(subjects, 1 / subjects), bootstraps).astype(np.float32)
    together = np.zeros((1, pairs), np.int32)
    for batch in np.array_split(weights, -(-bootstraps // 50)):
        totals = np.zeros((len(batch), pairs), np.float32)
        for start in range(0, subjects, 64):
            totals += batch[:, start : start + 64] @ individual[start : start + 64].astype(np.float32)
        for total in totals:
            _tally(consensus(total / (FULL * subjects), resolution), together)
    return (together[0] / bootstraps).astype(np.float32)


def msteps(stability: np.ndarray, residual: float = 0.05) -> np.ndarray:
    """Select a few resolutions that stand for all, by MSTEPS (Bellec 2013). Returns a mask (resolution).

    Regression on the selected rows of `stability` (resolution, pair) leaves at most the share `residual` of the
    variance of all rows. Each step adds the row that explains most, then swaps rows for as long as that explains more.
    """
    centred = stability - stability.mean(axis=1, keepdims=True, dtype=np.float64)
    products = centred @ centred.T
    total = np.trace(products)
    rows = range(len(stability))

    def unexplained(chosen: list[int]) -> float:
        if not total:
            return 0
        with_chosen = products[chosen]
        explained = (with_chosen * (np.linalg.pinv(with_chosen[:, chosen], hermitian=True) @ with_chosen)).sum()
        return float(1 - explained / total)

    def with_best_row(chosen: list[int]) -> list[int]:
        candidates = [[*chosen, row] for row in rows if row not in chosen]
        return min(candidates, key=unexplained)

    def with_best_swap(chosen: list[int]) -> list[int]:
        candidates = []
        for dropped in chosen:
            others = [row for row in chosen if row != dropped]
            candidates.append(with_best_row(others))
        return min(candidates, key=unexplained)

    chosen: list[int] = []
    while not chosen or (unexplained(chosen) > residual and len(chosen) < len(rows)):
        chosen = with_best_row(chosen)
        while True:
            swapped = with_best_swap(chosen)
            if unexplained(swapped) >= unexplained(chosen) - 1e-12:
                break
            chosen = swapped
    return np.isin(rows, chosen)
