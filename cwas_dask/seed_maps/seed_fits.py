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
    """The model's rows in groups of whole subjects."""
    person = scope.visits.person[scope.visits.firsts] if scope.visits else np.arange(scope.rows)
    for group in range(person.max() // _SUBJECTS_AT_ONCE + 1):
        rows = np.flatnonzero(person // _SUBJECTS_AT_ONCE == group)
        yield rows, scope.part(rows)


def _maps(scope: Scope, seeds: Sequence[np.ndarray], targets: np.ndarray) -> Iterator[np.ndarray]:
    """Connectivity (scan, seed, target) with each seed's mean series, for some of the targets at a time.

    From matrices, it is the mean of the seed's own. It is 0 where a scan lacks the target, or the whole seed.
    """
    store, members = scope.store, np.unique(np.concatenate(seeds))
    shares = np.array([np.isin(members, seed) / len(seed) for seed in seeds])
    means = []
    for own in store.read_each(scope.subjects, members):
        means.append(shares @ (np.tanh(own) if store.holds_matrices and not scope.fisher else own).T)
    for nodes in np.split(targets, range(_NODES_AT_ONCE, len(targets), _NODES_AT_ONCE)):
        if store.holds_matrices:
            yield np.array([mean[:, store.nodes[nodes]] for mean in means])
            continue
        r = np.array(
            [
                mean @ series / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-30)
                for mean, series in zip(means, store.read_each(scope.subjects, nodes), strict=True)
            ]
        )
        yield exact_fisher_z(r) if scope.fisher else r


def _sums(scope: Scope, seeds: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """(channel, sum, seed, target). The sums are those of `weights` (row, sum), of products with the maps, and plain.

    The first channel is the maps'. In a cohort with gaps, the second is that of an indicator of them.
    """
    parts = []
    for z in _maps(scope, seeds, scope.targets):
        channels, rows = [z, *[(z == 0).astype(float)] * scope.store.has_gaps], scope.in_rows(z)
        sums = []
        for channel in channels:
            own = scope.in_rows(channel)
            last = [(own * rows).sum(axis=0), (own**2).sum(axis=0), channel.sum(axis=0)]
            sums.append(np.concatenate([np.tensordot(weights, own, (0, 0)), last]))
        parts.append(sums)
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class _Fit:
    scans: int
    covariates: int
    dof: int  # after the covariates
    tested: list[np.ndarray]  # each phenotype's X'X, without the covariates

    def __call__(self, sums: np.ndarray) -> dict[str, np.ndarray]:
        weighted, (_, squares, plain) = sums[0, :-3], sums[0, -3:]
        mean = plain / np.maximum(self.scans - sums[1:, -1].sum(axis=0), 1)
        for gaps in sums[1:]:  # each is filled with the mean of the other scans
            weighted, squares = weighted + mean * gaps[:-3], squares + 2 * mean * gaps[-3] + mean**2 * gaps[-2]
        left, effects = squares - (weighted[: self.covariates] ** 2).sum(axis=0), weighted[self.covariates :]
        varies, ends, t = left > 1e-12 * self.scans, np.cumsum([len(each) for each in self.tested]), []
        for products, slopes in zip(self.tested, np.split(effects, ends[:-1]), strict=True):
            error = np.maximum(left - np.einsum("a...,ab,b...", slopes, products, slopes), 1e-15 * left)
            variance = np.where(varies, error, np.inf) / (self.dof - len(products))
            t.append(slopes / np.sqrt(np.diag(np.linalg.inv(products))[:, None, None] * variance))
        return {"effect": effects.T, "t": np.concatenate(t).T, "mean": mean.T}


def seed_fits(scope: Scope, model: Model, seeds: Sequence[np.ndarray], key: str) -> Delayed:
    """``effect`` and ``t`` (target, seed, contrast), and the scans' ``mean`` (target, seed).

    Each phenotype is fitted with the covariates, as it was tested. `key` must cover the other arguments.
    """
    tested = [residualise(np.column_stack(list(each.values())), model.basis) for each in model.contrasts.values()]
    weights = np.hstack([model.basis, *(np.linalg.pinv(x).T for x in tested)])
    parts = [
        named_task(f"maps-{key}-{at}", partial(_sums, part, seeds, weights[rows]))
        for at, (rows, part) in enumerate(_parts(scope))
    ]
    covariates = model.basis.shape[1]
    fit = _Fit(len(scope.subjects), covariates, scope.rows - model.absorbed - covariates, [x.T @ x for x in tested])
    return named_task(f"fit-{key}", fit, total(parts))


@dataclass(frozen=True, eq=False)
class Connection:
    """Of a seed with a few targets."""

    seed: np.ndarray
    targets: np.ndarray
    means: np.ndarray  # each target's over scans, which fills its gaps


def _strengths(scope: Scope, connections: Sequence[Connection]) -> np.ndarray:
    targets = np.unique(np.concatenate([each.targets for each in connections]))
    z, found = np.concatenate(list(_maps(scope, [each.seed for each in connections], targets)), axis=2), []
    for at, each in enumerate(connections):
        own = z[:, at, np.searchsorted(targets, each.targets)]
        found.append(np.where(scope.store.has_gaps & (own == 0), each.means, own).mean(axis=1))
    return scope.in_rows(np.column_stack(found))


def strengths(scope: Scope, connections: Sequence[Connection], key: str) -> Delayed:
    """(row, connection): connectivity with the seed, averaged over the targets."""
    groups = list(_parts(scope))
    order = np.argsort(np.concatenate([rows for rows, _ in groups]))
    parts = [
        named_task(f"strengths-{key}-{at}", partial(_strengths, part, connections))
        for at, (_, part) in enumerate(groups)
    ]
    return named_task(f"strengths-{key}", lambda found: np.concatenate(found)[order], parts)
