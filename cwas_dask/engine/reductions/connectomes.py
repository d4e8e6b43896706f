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


def subject_blocks(_: Job, members: np.ndarray, resources: Resources) -> Plan:
    """A job's `plan` for blocks of subjects. No resource changes how they are cut."""
    size = subjects_per_block(len(members))
    return Plan(resources, np.split(members, range(size, len(members), size)))


def parcel_sums(store: Store, subject: int, indicator: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """Each parcel's summed series (frame, parcel), and its summed squared norms, which count its usable nodes."""
    step = store.layout.chunk_nodes * max(1, _VALUES_AT_ONCE // (store.layout.chunk_nodes * int(store.ranks[subject])))
    sums, squares = np.zeros((indicator.shape[0], store.ranks[subject])), np.zeros(indicator.shape[0])
    for low in range(0, len(store.space), step):
        part = indicator[:, low : low + step]
        if part.nnz:
            series = store.read(subject, np.arange(low, low + part.shape[1])).T.astype(np.float64, order="C")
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
        counts = [each @ z.any(axis=0) for each in indicators]
        return [
            _ratio(each @ z @ each.T, np.outer(count, count) - np.diag(count))
            for each, count in zip(indicators, counts, strict=True)
        ]
    cuts = np.cumsum([len(parcels) for parcels in parcellations])[:-1]
    sums, squares = parcel_sums(store, subject, sparse.vstack(indicators, format="csc"))
    found = []
    for series, square in zip(np.split(sums, cuts, axis=1), np.split(squares, cuts), strict=True):
        products, count = series.T @ series, square.round()
        r = _ratio(products, np.sqrt(np.outer(np.diag(products), np.diag(products))))
        np.fill_diagonal(r, _ratio(np.diag(products) - square, count * (count - 1)))
        found.append(exact_fisher_z(r))
    return found


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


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
        parcels = [each.key for each in self.parcellations]
        return digest("edges", self.scope.key, parcels, self.within, self.baseline and self.baseline.key)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        ends = [tuple(parcels.ends(self.within).T) for parcels in self.parcellations]
        out = [np.zeros((len(block.indices), len(rows)), np.float32) for rows, _ in ends]
        for sign, scope in ((1, self.scope), (-1, self.baseline)):
            for row, subject in enumerate(scope.subjects[block.indices] if scope else ()):
                assert scope
                for edges, z, at in zip(out, connectomes(scope.store, subject, self.parcellations), ends, strict=True):
                    edges[row] += sign * z[at]
        return {str(index): edges for index, edges in enumerate(out)}


def _stack(blocks: list[np.ndarray], missing_as_zero: bool, visits: Visits | None) -> np.ndarray:
    edges = np.concatenate(blocks)
    for column in np.flatnonzero(np.isnan(edges.sum(axis=0))):
        missing = np.isnan(edges[:, column])
        edges[missing, column] = 0 if missing_as_zero or missing.all() else edges[~missing, column].mean()
    return visits.of(edges) if visits else edges


def stacked(blocks: list[Delayed], missing_as_zero: bool = False, visits: Visits | None = None) -> Delayed:
    """Blocks of scans as a model's rows. An edge that one lacks takes the others' mean, or 0 if that is under test."""
    key = key_of(blocks, missing_as_zero, visits and (visits.person, visits.within))
    return named_task(f"stack-{key}", _stack, blocks, missing_as_zero, visits)
