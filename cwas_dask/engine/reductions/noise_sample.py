"""A fixed sample of every subject's connections, which shows how noisy each is before a run."""

import dask
import numpy as np

from cwas_dask.engine.rates import Cost, reading, typical_time
from cwas_dask.engine.tiles import Scope
from cwas_dask.numerics.compiled.fisher import exact_fisher_z

_PATCHES, _PATCH_NODES, _SEEDS = 4, 256, 48
_MOST_VALUES = 2**25
_MOST_READ_HERE, _SUBJECTS_AT_ONCE = 2000, 250  # a larger cohort is read by Dask


def _patches(scope: Scope, size: int) -> np.ndarray:
    """Runs of neighbouring targets, spread over the space, each within a chunk of the store."""
    targets = scope.targets
    store = scope.store
    if len(targets) <= _PATCHES * size:
        return targets
    chunk = store.nodes[targets] // store.layout.chunk_nodes
    found = []
    for middle in (np.arange(_PATCHES) * 2 + 1) * len(targets) // (2 * _PATCHES):
        inside = np.flatnonzero(chunk == chunk[middle])
        found.append(inside[np.argsort(np.abs(inside - middle), kind="stable")[:size]])
    return targets[np.unique(np.concatenate(found))]


def _read(scope: Scope, nodes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Fisher z (subject, seed, node), with NaN where a subject lacks either end. `seeds` are positions in `nodes`."""
    store = scope.store
    z = np.empty((len(scope.subjects), len(seeds), len(nodes)), np.float32)
    for subject_z, values in zip(z, store.read_each(scope.subjects, nodes), strict=True):
        if store.holds_matrices:
            subject_z[:] = values[store.nodes[nodes[seeds]]]
        else:
            subject_z[:] = values[:, seeds].T @ values
            subject_z[:] = exact_fisher_z(subject_z)
        lacking = np.count_nonzero(values, axis=0) == 0
        subject_z[:, lacking] = np.nan
        subject_z[lacking[seeds]] = np.nan
    return z


def _chosen(scope: Scope) -> tuple[np.ndarray, np.ndarray, list[Scope]]:
    """The nodes, the seeds among them, and the subjects of each task."""
    count = len(scope.subjects)
    shrink = min(1, _MOST_VALUES / (count * _PATCHES * _PATCH_NODES * _SEEDS)) ** 0.5
    nodes = _patches(scope, max(8, int(_PATCH_NODES * shrink)))
    seeds = np.unique(np.linspace(0, len(nodes) - 1, max(4, int(_SEEDS * shrink))).astype(int))
    cuts = range(_SUBJECTS_AT_ONCE, count, _SUBJECTS_AT_ONCE) if count > _MOST_READ_HERE else []
    return nodes, seeds, [Scope(scope.store, block) for block in np.split(scope.subjects, cuts)]


def sampling_costs(scope: Scope) -> list[Cost]:
    """The cost of each task of `sample_connections`."""
    nodes, seeds, parts = _chosen(scope)
    values = np.full((int(scope.ranks.mean()), len(nodes)), 0.5 / scope.ranks.mean() ** 0.5, np.float32)
    subject_seconds = typical_time(lambda: exact_fisher_z(values[:, seeds].T @ values))
    return [reading(part, nodes) + Cost(streaming=subject_seconds * len(part.subjects)) for part in parts]


def sample_connections(scope: Scope) -> list[np.ndarray]:
    """Fisher z (subject, connection); and where nodes have neighbours, its steps between neighbouring targets.

    The steps are what the Laplacian sees. As in a run, a connection that a subject lacks is the others' mean.
    """
    nodes, seeds, parts = _chosen(scope)
    if len(parts) == 1:
        z = _read(scope, nodes, seeds)
    else:
        z = np.concatenate(dask.compute(*(dask.delayed(_read)(part, nodes, seeds) for part in parts)))
    z[:, np.arange(len(seeds)), seeds] = 0
    missing = np.isnan(z)
    if missing.any():
        means = np.nansum(z, axis=0) / np.maximum((~missing).sum(axis=0), 1)
        z = np.where(missing, means, z).astype(np.float32)
    z = scope.in_rows(z)
    neighbour = scope.store.space.take(nodes).neighbours.max(axis=1)
    steps = z[..., neighbour >= 0] - z[..., neighbour[neighbour >= 0]]
    return [values.reshape(len(z), -1) for values in (z, steps) if values.size]
