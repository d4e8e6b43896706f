"""Seeds' connectivity maps, fitted to a design in one pass. Only sums are kept, so memory does not grow with n."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from cwas_dask.design.model import Model
from cwas_dask.engine.named_tasks import named_task, total
from cwas_dask.engine.tiles import Scope
from cwas_dask.numerics.compiled.fisher import exact_fisher_z
from cwas_dask.numerics.statistics.linear import residualise

_SUBJECTS_AT_ONCE = 32
_NODES_AT_ONCE = 8192


def _parts(scope: Scope) -> Iterator[tuple[np.ndarray, Scope]]:
    """Split the model's rows into groups of whole subjects, and yield each group's rows and scope."""
    person = scope.visits.person[scope.visits.firsts] if scope.visits else np.arange(scope.rows)
    for group in range(person.max() // _SUBJECTS_AT_ONCE + 1):
        rows = np.flatnonzero(person // _SUBJECTS_AT_ONCE == group)
        yield rows, scope.part(rows)


def _maps(scope: Scope, seeds: Sequence[np.ndarray], targets: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the connectivity (scan, seed, target) with each seed's mean series, for some of the targets at a time.

    Each seed is an array of nodes. In a store of matrices, its connectivity is the mean of its nodes'. It is 0 where a
    scan lacks the target, or the whole seed.
    """
    store = scope.store
    seed_nodes = np.unique(np.concatenate(seeds))
    averaging = np.array([np.isin(seed_nodes, seed) / len(seed) for seed in seeds])  # (seed, seed node)
    seed_means = []  # for each scan, (seed, frame); or (seed, node) in a store of matrices
    for values in store.read_each(scope.subjects, seed_nodes):
        if store.holds_matrices and not scope.fisher:
            seed_means.append(averaging @ np.tanh(values).T)
        else:
            seed_means.append(averaging @ values.T)

    for nodes in np.split(targets, range(_NODES_AT_ONCE, len(targets), _NODES_AT_ONCE)):
        if store.holds_matrices:
            yield np.array([mean[:, store.nodes[nodes]] for mean in seed_means])
            continue
        # The store's series are centred and have unit length, so only the seeds' means need scaling.
        correlations = []
        for mean, series in zip(seed_means, store.read_each(scope.subjects, nodes), strict=True):
            correlations.append(mean @ series / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-30))
        r = np.array(correlations)
        del correlations  # it is as large as r, and would be held while the caller works
        yield exact_fisher_z(r) if scope.fisher else r


def _sums(scope: Scope, seeds: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Return the sums over some scans that `_Fit` needs, as an array (channel, sum, seed, target).

    The first channel is the maps, z. In a cohort with gaps, the second is 1 in a gap and 0 elsewhere. For a channel c
    and `weights` W (row, column), the sums are W'c, one for each column, and then Σ c·z, Σ c² and Σ c. The last is
    over the scans, and the others are over the model's rows.
    """
    parts = []
    for z in _maps(scope, seeds, scope.targets):
        channels = [z]
        if scope.store.has_gaps:
            channels.append((z == 0).astype(float))
        z_rows = scope.in_rows(z)
        sums = []
        for channel in channels:
            rows = scope.in_rows(channel)
            weighted = np.tensordot(weights, rows, (0, 0))
            unweighted = [(rows * z_rows).sum(axis=0), (rows**2).sum(axis=0), channel.sum(axis=0)]
            sums.append(np.concatenate([weighted, unweighted]))
        parts.append(sums)
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class _Fit:
    """Ordinary least squares of each connection on each phenotype, from the total of `_sums`.

    Q (row, covariate) is an orthonormal basis of the covariates, and X (row, contrast) is one phenotype's columns with
    the covariates regressed out. For a connection z (row,)::

        β = (X'X)⁻¹ X'z
        σ² = (z'z − |Q'z|² − β'X'Xβ) / (dof − contrasts)
        t = β / √(σ² diag((X'X)⁻¹))
    """

    scans: int
    covariates: int  # the columns of Q
    dof: int  # the degrees of freedom that the covariates leave
    tested: list[np.ndarray]  # each phenotype's X'X

    def __call__(self, sums: np.ndarray) -> dict[str, np.ndarray]:
        weighted = sums[0, :-3]  # Q'z and then β: (covariate + contrast, seed, target)
        _, squares, plain = sums[0, -3:]
        gap_counts = sums[1:, -1].sum(axis=0)
        mean = plain / np.maximum(self.scans - gap_counts, 1)
        # Each gap is filled with the mean of the other scans, which makes z + mean · g for the gaps' indicator g.
        for gap_sums in sums[1:]:
            gap_products, gap_squares, _ = gap_sums[-3:]
            weighted = weighted + mean * gap_sums[:-3]
            squares = squares + 2 * mean * gap_products + mean**2 * gap_squares

        after_covariates = squares - (weighted[: self.covariates] ** 2).sum(axis=0)
        effects = weighted[self.covariates :]
        varies = after_covariates > 1e-12 * self.scans  # a connection that does not vary gets a t of 0
        ends = np.cumsum([len(products) for products in self.tested])
        t = []
        for products, slopes in zip(self.tested, np.split(effects, ends[:-1]), strict=True):
            explained = np.einsum("a...,ab,b...", slopes, products, slopes)
            residual = np.maximum(after_covariates - explained, 1e-15 * after_covariates)
            variance = np.where(varies, residual, np.inf) / (self.dof - len(products))
            t.append(slopes / np.sqrt(np.diag(np.linalg.inv(products))[:, None, None] * variance))
        return {"effect": effects.T, "t": np.concatenate(t).T, "mean": mean.T}


def seed_fits(scope: Scope, model: Model, seeds: Sequence[np.ndarray], key: str) -> Delayed:
    """Make the task that gives ``effect`` and ``t`` (target, seed, contrast), and the scans' ``mean`` (target, seed).

    Each phenotype is fitted with the covariates, as it was tested; `_Fit` has the equations. `key` must cover the
    other arguments.
    """
    tested = []
    for contrasts in model.contrasts.values():
        tested.append(residualise(np.column_stack(list(contrasts.values())), model.basis))
    weights = np.hstack([model.basis, *(np.linalg.pinv(x).T for x in tested)])
    parts = [
        named_task(f"maps-{key}-{number}", partial(_sums, part, seeds, weights[rows]))
        for number, (rows, part) in enumerate(_parts(scope))
    ]
    covariates = model.basis.shape[1]
    dof = scope.rows - model.absorbed - covariates
    fit = _Fit(len(scope.subjects), covariates, dof, [x.T @ x for x in tested])
    return named_task(f"fit-{key}", fit, total(parts))


@dataclass(frozen=True, eq=False)
class Connection:
    """The connection of a seed with a few targets."""

    seed: np.ndarray
    targets: np.ndarray
    means: np.ndarray  # each target's mean connectivity over the scans, which fills its gaps


def _strengths(scope: Scope, connections: Sequence[Connection]) -> np.ndarray:
    """Compute `strengths` (row, connection) for some of the subjects."""
    seeds = [connection.seed for connection in connections]
    targets = np.unique(np.concatenate([connection.targets for connection in connections]))
    maps = np.concatenate(list(_maps(scope, seeds, targets)), axis=2)
    columns = []
    for position, connection in enumerate(connections):
        z = maps[:, position, np.searchsorted(targets, connection.targets)]  # (scan, target)
        is_gap = scope.store.has_gaps & (z == 0)
        columns.append(np.where(is_gap, connection.means, z).mean(axis=1))
    return scope.in_rows(np.column_stack(columns))


def strengths(scope: Scope, connections: Sequence[Connection], key: str) -> Delayed:
    """Make the task that gives each seed's connectivity, averaged over its targets, as an array (row, connection)."""
    groups = list(_parts(scope))
    order = np.argsort(np.concatenate([rows for rows, _ in groups]))
    parts = [
        named_task(f"strengths-{key}-{number}", partial(_strengths, part, connections))
        for number, (_, part) in enumerate(groups)
    ]
    return named_task(f"strengths-{key}", lambda results: np.concatenate(results)[order], parts)
