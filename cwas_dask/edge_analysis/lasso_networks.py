"""Each subject's correlations and partial correlations at several densities (Kim and Pan 2015, section 2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.edge_analysis.region_method import EdgeStudy
from cwas_dask.engine.graph import Block, Blocks, Job
from cwas_dask.engine.named_tasks import named_task
from cwas_dask.engine.reductions.connectomes import connectomes, stacked, subject_blocks, subjects_per_block
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, check_choice, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.fisher import exact_fisher_z
from cwas_dask.numerics.networks.graphical_lasso import LassoPath, partial_correlations
from cwas_dask.space.parcels import Parcels

ASSOCIATIONS = ("correlation", "partial correlation")
DENSITIES = (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 1)
_PENALTIES = np.geomspace(1, 0.001, 25)
_RIDGE = 0.01  # at density 1, added to the diagonal before inverting, since the matrix may be singular
_SEARCHED, _VALIDATED, _FOLDS = 8, 200, 10  # the subjects that choose a penalty by density and by validation


def choose_densities(densities: Numbers | None) -> tuple[float, ...] | None:
    """None stands for cross-validation."""
    if isinstance(densities, str) and densities.lower() == "cv":
        return None
    mend = "Give shares of the edges above 0 and up to 1, such as 0.1,0.3,1; or cv."
    return parse_numbers("densities", DENSITIES if densities is None else densities, lambda c: 0 < c <= 1, mend)


def penalties_for(correlations: Sequence[np.ndarray], densities: Sequence[float]) -> np.ndarray:
    """The penalties at which these subjects' mean density is each of `densities`; 0 for a density of 1."""
    paths, reached = [LassoPath(each) for each in correlations], [0.0]
    for penalty in _PENALTIES[1:]:
        if reached[-1] < max((density for density in densities if density < 1), default=0):
            reached.append(max(reached[-1] + 1e-9, float(np.mean([path.fit(penalty).density for path in paths]))))
    return np.exp(np.interp(densities, reached, np.log(_PENALTIES[: len(reached)]))) * (np.array(densities) < 1)


def validated_penalty(correlations: Sequence[np.ndarray]) -> float:
    """The penalty at which a fit to the other subjects' mean matrix best predicts each fold's."""
    stack, likelihood = np.array(correlations), np.zeros(len(_PENALTIES))
    for fold in range(min(_FOLDS, len(stack))):
        held = np.arange(len(stack)) % _FOLDS == fold
        path, total = LassoPath(stack[~held].mean(axis=0)), stack[held].sum(axis=0)
        for index, penalty in enumerate(_PENALTIES):
            precision = path.fit(penalty).precision
            likelihood[index] += held.sum() * np.linalg.slogdet(precision)[1] - (total * precision).sum()
    return float(_PENALTIES[likelihood.argmax()])


def lasso_bytes_per_edge(scans: int, densities: tuple[float, ...] | None) -> int:
    """What `LassoPass` holds while it chooses its penalties, or else in a block. A float64 matrix is 16 an edge."""
    if densities is None:
        return 3 * 16 * min(scans, _VALIDATED)  # the subjects' matrices: listed, stacked, and without a fold
    block = 4 * len(ASSOCIATIONS) * len(densities) * subjects_per_block(scans)
    paths = 4 * 16 * _SEARCHED if min(densities) < 1 else 0  # each subject's path holds four matrices
    return max(block, paths)


@dataclass(frozen=True, eq=False)
class LassoPass(Job):
    scope: Scope
    parcels: Parcels
    densities: tuple[float, ...] | None  # None for cross-validation
    groups: np.ndarray  # subjects in one group share their penalties
    plan = subject_blocks

    @classmethod
    def choose(cls, study: EdgeStudy, densities: Numbers | None, penalty: str) -> "LassoPass":
        check_choice("penalty", penalty, ("pooled", "group"))
        groups = np.zeros(len(study.scope.subjects), int)
        if penalty == "group" and study.scope.visits:
            raise InputError("A penalty for each group has no meaning over visits. Use the pooled penalty.")
        if penalty == "group":
            columns = [column for each in study.draws.model.contrasts.values() for column in each.values()]
            groups = np.unique(np.transpose(columns), axis=0, return_inverse=True)[1].ravel()
            if np.bincount(groups).min() < 3:
                raise InputError("A penalty for each group needs groups of 3 subjects or more. Use the pooled penalty.")
            warn(
                "A penalty for each group lets the labels leak into the networks, so p can be far too small. "
                "--penalty pooled gives a valid test."
            )
        return cls(study.scope, study.parcels, choose_densities(densities), groups)

    @property
    def key(self) -> str:
        return digest("lasso", self.scope.key, self.parcels.key, self.densities, self.groups)

    @property
    def count(self) -> int:
        return len(self.densities or [0])

    @property
    def prepared(self) -> Delayed:
        return named_task(f"penalties-{self.key}", self._penalties)

    def _correlation(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """A subject's matrix, and which of its entries are missing and taken as 0."""
        store, subject = self.scope.store, self.scope.subjects[position]
        (z,) = connectomes(store, subject, [self.parcels])
        r = np.tanh(np.nan_to_num(z))
        np.fill_diagonal(r, 1)
        least = np.linalg.eigvalsh(r)[0]
        if least < -0.01:
            raise InputError(
                f"{store.location}: the matrix of {store.subjects[subject]} is not one of correlations, which the "
                "graphical lasso needs. Ingest the time series, or use nbs."
            )
        return (r - min(least, 0) * np.eye(len(r))) / (1 - min(least, 0)), np.isnan(z)  # semidefinite despite rounding

    def _penalties(self) -> np.ndarray:
        """(group, density), from subjects spread evenly through each group."""
        found = []
        for group in range(self.groups.max() + 1):
            members = np.flatnonzero(self.groups == group)
            picks = np.linspace(0, len(members) - 1, min(len(members), _SEARCHED if self.densities else _VALIDATED))
            matrices = [self._correlation(position)[0] for position in members[picks.round().astype(int)]]
            found.append(penalties_for(matrices, self.densities) if self.densities else [validated_penalty(matrices)])
        return np.array(found)

    def __call__(self, work: Block) -> dict[str, np.ndarray]:
        block, penalties = work.indices, work.given
        at = tuple(self.parcels.ends(within=False).T)
        edges = np.empty((len(ASSOCIATIONS), self.count, len(block), len(at[0])), np.float32)
        reached = np.ones((len(block), self.count))
        for row, position in enumerate(block):
            r, missing = self._correlation(position)
            path = LassoPath(r)
            for index, penalty in enumerate(penalties[self.groups[position]]):
                if penalty:
                    covariance, precision, reached[row, index] = (
                        path.fit(penalty).covariance,
                        path.precision,
                        path.density,
                    )
                else:
                    covariance, precision = r, np.linalg.inv(r + _RIDGE * np.eye(len(r)))
                edges[:, index, row] = [
                    exact_fisher_z(each[at]) for each in (covariance, partial_correlations(precision))
                ]
            edges[:, :, row, missing[at]] = np.nan
        out = {f"{a}-{c}": edges[a, c] for a, c in np.ndindex(edges.shape[:2])}
        return out | {"density": reached, "penalty": penalties[self.groups[block]]}

    def networks(self, blocks: Blocks) -> list[Delayed]:
        """Edges (subject, edge) for each association and density in turn."""
        return [
            stacked(blocks.parts(f"{a}-{c}"), visits=self.scope.visits)
            for a, c in np.ndindex(len(ASSOCIATIONS), self.count)
        ]
