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
_SEARCHED = 8  # the most subjects that are used to find the penalty for a density
_VALIDATED = 200  # the most subjects that are used to choose a penalty by cross-validation
_FOLDS = 10


def choose_densities(densities: Numbers | None) -> tuple[float, ...] | None:
    """Parse the option `densities`. Return None if it asks for cross-validation."""
    if isinstance(densities, str) and densities.lower() == "cv":
        return None
    mend = "Give shares of the edges above 0 and up to 1, such as 0.1,0.3,1; or cv."
    return parse_numbers("densities", DENSITIES if densities is None else densities, lambda c: 0 < c <= 1, mend)


def penalties_for(correlations: Sequence[np.ndarray], densities: Sequence[float]) -> np.ndarray:
    """Find the penalty λ at which the subjects' networks have each of `densities` on average.

    `correlations` holds a matrix (parcel, parcel) for each subject. λ falls along a grid until the greatest density is
    reached, and log λ is then interpolated. A density of 1 gets a penalty of 0.
    """
    paths = [LassoPath(correlation) for correlation in correlations]
    densest = max((density for density in densities if density < 1), default=0)
    reached = [0.0]  # the mean density at each penalty of the grid
    for penalty in _PENALTIES[1:]:
        if reached[-1] >= densest:
            break
        mean_density = float(np.mean([path.fit(penalty).density for path in paths]))
        reached.append(max(reached[-1] + 1e-9, mean_density))  # interpolation needs them to rise
    penalties = np.exp(np.interp(densities, reached, np.log(_PENALTIES[: len(reached)])))
    return np.where(np.array(densities) < 1, penalties, 0.0)


def validated_penalty(correlations: Sequence[np.ndarray]) -> float:
    """Choose the penalty λ by cross-validation over the subjects' `correlations`, each (parcel, parcel).

    The precision matrix Θ is fitted to the mean matrix of the training subjects. The best λ maximises the Gaussian
    log-likelihood of the held-out subjects' matrices S, which is Σ [log det Θ − tr(S·Θ)].
    """
    matrices = np.array(correlations)
    likelihood = np.zeros(len(_PENALTIES))
    for fold in range(min(_FOLDS, len(matrices))):
        held_out = np.arange(len(matrices)) % _FOLDS == fold
        path = LassoPath(matrices[~held_out].mean(axis=0))
        held_out_sum = matrices[held_out].sum(axis=0)
        for index, penalty in enumerate(_PENALTIES):
            precision = path.fit(penalty).precision
            likelihood[index] += held_out.sum() * np.linalg.slogdet(precision)[1] - (held_out_sum * precision).sum()
    return float(_PENALTIES[likelihood.argmax()])


def lasso_bytes_per_edge(scans: int, densities: tuple[float, ...] | None) -> int:
    """Return the most bytes that `LassoPass` holds for each edge, while it chooses penalties or fits a block.

    A float64 matrix takes 16 bytes an edge, since it holds each edge twice.
    """
    if densities is None:
        return 3 * 16 * min(scans, _VALIDATED)  # the subjects' matrices: listed, stacked, and without a fold
    block = 4 * len(ASSOCIATIONS) * len(densities) * subjects_per_block(scans)
    paths = 4 * 16 * _SEARCHED if min(densities) < 1 else 0  # each subject's path holds four matrices
    return max(block, paths)


@dataclass(frozen=True, eq=False)
class LassoPass(Job):
    """The pass over the subjects that estimates their networks, for each association and density."""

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
            # Subjects who have the same value in every tested column form a group.
            columns = [column for contrast in study.draws.model.contrasts.values() for column in contrast.values()]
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
        """The number of densities. Cross-validation chooses one."""
        return len(self.densities) if self.densities else 1

    @property
    def prepared(self) -> Delayed:
        return named_task(f"penalties-{self.key}", self._penalties)

    def _correlation(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a subject's correlations (parcel, parcel), and a mask of those that are missing and taken as 0."""
        store, subject = self.scope.store, self.scope.subjects[position]
        (z,) = connectomes(store, subject, [self.parcels])
        r = np.tanh(np.nan_to_num(z))
        np.fill_diagonal(r, 1)
        smallest_eigenvalue = np.linalg.eigvalsh(r)[0]
        if smallest_eigenvalue < -0.01:
            raise InputError(
                f"{store.location}: the matrix of {store.subjects[subject]} is not one of correlations, which the "
                "graphical lasso needs. Ingest the time series, or use nbs."
            )
        # Rounding can leave an eigenvalue just under 0. Shrink toward the identity until it is 0.
        deficit = min(smallest_eigenvalue, 0)
        return (r - deficit * np.eye(len(r))) / (1 - deficit), np.isnan(z)

    def _penalties(self) -> np.ndarray:
        """Choose the penalties (group, density), from subjects who are spread evenly through each group."""
        most_subjects = _SEARCHED if self.densities else _VALIDATED
        penalties = []
        for group in range(self.groups.max() + 1):
            subjects = np.flatnonzero(self.groups == group)
            picks = np.linspace(0, len(subjects) - 1, min(len(subjects), most_subjects))
            matrices = [self._correlation(position)[0] for position in subjects[picks.round().astype(int)]]
            if self.densities:
                penalties.append(penalties_for(matrices, self.densities))
            else:
                penalties.append(np.array([validated_penalty(matrices)]))
        return np.array(penalties)

    def __call__(self, work: Block) -> dict[str, np.ndarray]:
        """Estimate the networks of a block of subjects.

        Each network is Fisher z (subject, edge). ``density`` and ``penalty`` are (subject, density).
        """
        subjects = work.indices
        penalties = work.given
        sources, targets = self.parcels.ends(within=False).T
        edges = np.empty((len(ASSOCIATIONS), self.count, len(subjects), len(sources)), np.float32)
        density_reached = np.ones((len(subjects), self.count))
        for row, position in enumerate(subjects):
            r, missing = self._correlation(position)
            path = LassoPath(r)
            for density, penalty in enumerate(penalties[self.groups[position]]):
                if penalty:
                    path.fit(penalty)
                    covariance = path.covariance
                    precision = path.precision
                    density_reached[row, density] = path.density
                else:
                    covariance = r
                    precision = np.linalg.inv(r + _RIDGE * np.eye(len(r)))
                edges[0, density, row] = exact_fisher_z(covariance[sources, targets])
                edges[1, density, row] = exact_fisher_z(partial_correlations(precision)[sources, targets])
            edges[:, :, row, missing[sources, targets]] = np.nan
        networks = {
            f"{association}-{density}": edges[association, density]
            for association, density in np.ndindex(edges.shape[:2])
        }
        return networks | {"density": density_reached, "penalty": penalties[self.groups[subjects]]}

    def networks(self, blocks: Blocks) -> list[Delayed]:
        """Return lazy edges (subject, edge): the correlations at each density, then the partial correlations."""
        return [
            stacked(blocks.parts(f"{association}-{density}"), visits=self.scope.visits)
            for association, density in np.ndindex(len(ASSOCIATIONS), self.count)
        ]
