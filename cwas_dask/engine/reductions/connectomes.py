"""Region-level connectomes: small enough to keep, so their tasks are blocks of subjects, not of seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from cwas_dask.cohort.store import Store
from cwas_dask.engine.client import Resources
from cwas_dask.engine.graph import Block, Job
from cwas_dask.engine.memory import Plan
from cwas_dask.engine.named_tasks import key_of, named_task
from cwas_dask.engine.tiles import Scope
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.fisher import exact_fisher_z
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.space.parcels import Parcels

_VALUES_AT_ONCE = 2**22


def subjects_per_block(subjects: int) -> int:
    return int(np.clip(subjects // 256, 4, 32))


def subject_blocks(_: Job, subjects: np.ndarray, resources: Resources) -> Plan:
    """Cut `subjects` into blocks, as a job's `plan`. The blocks are the same whatever the resources."""
    size = subjects_per_block(len(subjects))
    return Plan(resources, np.split(subjects, range(size, len(subjects), size)))


def parcel_sums(store: Store, subject: int, indicator: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """Each parcel's summed series (frame, parcel), and its summed squared norms, which count its usable nodes."""
    step = store.layout.chunk_nodes * max(1, _VALUES_AT_ONCE // (store.layout.chunk_nodes * int(store.ranks[subject])))
    sums = np.zeros((indicator.shape[0], store.ranks[subject]))
    squares = np.zeros(indicator.shape[0])
    for start in range(0, len(store.space), step):
        part = indicator[:, start : start + step]
        if part.nnz:
            series = store.read(subject, np.arange(start, start + part.shape[1])).T.astype(np.float64, order="C")
            sums += part @ series
            squares += part @ np.einsum("vt,vt->v", series, series)
    return sums.T, squares


def connectomes(store: Store, subject: int, parcellations: Sequence[Parcels]) -> list[np.ndarray]:
    """One subject's Fisher z (parcel, parcel) at each resolution, with NaN where it has none.

    Between parcels it is of the correlation of their mean series, and within one, of its nodes' mean correlation.
    From a store of matrices, both are means of z.
    """
    indicators = [parcels.indicator() for parcels in parcellations]
    if store.holds_matrices:
        z = store.read(subject, np.arange(len(store.space)))[store.nodes].astype(np.float64)
        means = []
        for indicator in indicators:
            node_counts = indicator @ z.any(axis=0)
            link_counts = np.outer(node_counts, node_counts) - np.diag(node_counts)
            means.append(_ratio(indicator @ z @ indicator.T, link_counts))
        return means
    cuts = np.cumsum([len(parcels) for parcels in parcellations])[:-1]
    sums, squares = parcel_sums(store, subject, sparse.vstack(indicators, format="csc"))
    found = []
    for series, square in zip(np.split(sums, cuts, axis=1), np.split(squares, cuts), strict=True):
        products = series.T @ series
        count = square.round()  # of usable nodes, since each has unit norm
        r = _ratio(products, np.sqrt(np.outer(np.diag(products), np.diag(products))))
        # The squared norm of a parcel's sum is its nodes' squared norms, plus r for each ordered pair of them.
        np.fill_diagonal(r, _ratio(np.diag(products) - square, count * (count - 1)))
        found.append(exact_fisher_z(r))
    return found


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with NaN wherever the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


@dataclass(frozen=True, eq=False)
class EdgePass(Job):
    """Each subject's edges at the resolutions "0", "1" and so on; with a `baseline`, their change from it."""

    scope: Scope
    parcellations: tuple[Parcels, ...]
    within: bool = False
    baseline: Scope | None = None
    plan = subject_blocks

    @property
    def key(self) -> str:
        parcel_keys = [parcels.key for parcels in self.parcellations]
        return digest("edges", self.scope.key, parcel_keys, self.within, self.baseline and self.baseline.key)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        """Fisher z (subject, edge) of the block's subjects, at each resolution."""
        edge_ends = [tuple(parcels.ends(self.within).T) for parcels in self.parcellations]
        out = [np.zeros((len(block.indices), len(first_ends)), np.float32) for first_ends, _ in edge_ends]
        for sign, scope in ((1, self.scope), (-1, self.baseline)):
            if scope is None:
                continue
            for row, subject in enumerate(scope.subjects[block.indices]):
                matrices = connectomes(scope.store, subject, self.parcellations)
                for edges, z, ends in zip(out, matrices, edge_ends, strict=True):
                    edges[row] += sign * z[ends]
        return {str(resolution): edges for resolution, edges in enumerate(out)}


def _stack(blocks: list[np.ndarray], missing_as_zero: bool, visits: Visits | None) -> np.ndarray:
    edges = np.concatenate(blocks)
    for column in np.flatnonzero(np.isnan(edges.sum(axis=0))):
        missing = np.isnan(edges[:, column])
        edges[missing, column] = 0 if missing_as_zero or missing.all() else edges[~missing, column].mean()
    return visits.of(edges) if visits else edges


def stacked(blocks: list[Delayed], missing_as_zero: bool = False, visits: Visits | None = None) -> Delayed:
    """Join blocks of edges (scan, edge) into the model's (row, edge).

    An edge that a scan lacks takes the mean of the other scans. With `missing_as_zero`, which is for a test of that
    very mean, it is 0.
    """
    key = key_of(blocks, missing_as_zero, visits and (visits.person, visits.within))
    return named_task(f"stack-{key}", _stack, blocks, missing_as_zero, visits)
