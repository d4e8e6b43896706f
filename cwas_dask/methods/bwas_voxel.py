"""Voxel-based BWAS: regression of the phenotype on each node's principal components (Gong et al. 2018, 2.2)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.gram import GramPass
from cwas_dask.engine.graph import Block, Output, Uncached
from cwas_dask.engine.plan import Need
from cwas_dask.engine.results import noting_warnings
from cwas_dask.errors import InputError, check_count
from cwas_dask.io.node_maps import Mask
from cwas_dask.keys import digest
from cwas_dask.methods.nodewise import apply_test, node_result, null_outputs, set_up
from cwas_dask.numerics.distance import residual_kernel
from cwas_dask.numerics.logistic import deviance
from cwas_dask.numerics.minp import exceedances, standardised_maximum
from cwas_dask.space.operators import IDENTITY


def explained_share(vectors: np.ndarray, _: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """Test R² on orthonormal components. It orders the draws as the linear likelihood ratio does."""
    r2 = drawn.expand(drawn.explained(vectors).sum(axis=0))
    return {"null_statistic": standardised_maximum(r2[None]), "null_rank": exceedances(r2), "r2": r2[0]}


@dataclass(frozen=True, eq=False)
class VoxelJob(Uncached):
    reduction: GramPass
    draws: Draws
    count: int | None

    @property
    def key(self) -> str:
        return digest("bwas-voxel", self.reduction.key, self.draws.key, self.count, self._outcomes)

    @property
    def _outcomes(self) -> list[np.ndarray | None]:
        """Each phenotype as 0 and 1 if it is binary."""
        columns = [next(iter(contrasts.values())) for contrasts in self.draws.model.contrasts.values()]
        return [(y == y.max()).astype(float) if len(set(y)) == 2 else None for y in columns]

    @property
    def outputs(self) -> dict[str, Output]:
        return null_outputs(self.draws, r2={}, dof={}, likelihood_ratio={}, p_chi2={})

    @property
    def need(self) -> Need:
        subjects = len(self.draws.model.subjects)
        return Need(2 * self.draws.nbytes + 64 * subjects**2, 8 * subjects * (self.count or subjects))

    def _components(self, gram: np.ndarray) -> np.ndarray:
        """Of the connections less the covariates; by default, those with more than the mean eigenvalue."""
        basis = self.draws.model.basis
        values, vectors = np.linalg.eigh(residual_kernel(gram[: len(basis), : len(basis)].astype(np.float64), basis))
        values = values[values > 1e-6 * values[-1]]
        count = min(self.count or (values > values.mean()).sum() if len(values) else 0, len(values))
        return vectors[:, ::-1][:, : max(count, 1)].copy()

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        basis, components = self.draws.model.basis, [self._components(gram) for gram in block.reduced()[:, 0]]
        out = apply_test(components, explained_share, self.draws, null_outputs(self.draws, r2={}), len(components))
        k = np.array([[vectors.shape[1]] * out["r2"].shape[1] for vectors in components])
        ratio = -len(basis) * np.log1p(-np.minimum(out["r2"].astype(np.float64), 1 - 1e-7))
        for phenotype, outcome in enumerate(self._outcomes):
            if outcome is not None:
                full = [deviance(np.hstack([basis, vectors]), outcome) for vectors in components]
                ratio[:, phenotype] = np.maximum(deviance(basis, outcome) - np.array(full), 0)
        return out | {"dof": k, "likelihood_ratio": ratio, "p_chi2": special.chdtrc(k, ratio)}


@noting_warnings
def bwas_voxel(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    components: int | None = None,
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Regress a phenotype on each node's leading principal components. Nothing is computed yet.

    `components` fixes their number; by default a node uses those with more than the mean variance. The other
    options are those of `skpcr`.

    Returns a lazy Dataset with the permutation ``p``, and the paper's test beside it: ``likelihood_ratio``
    (logistic for a binary phenotype, or else linear), its ``dof`` (the components used), and ``p_chi2``. That
    p-value is too small unless they are far below the number of subjects.
    """
    study = set_up(cohort, design, permutations, random_state, seed_mask, target_mask, workers, memory)
    model = study.draws.model
    if any(columns.shape[1] > 1 for columns in model.phenotypes.values()):
        raise InputError(
            f"{model.record['table']}: bwas-voxel tests a binary or continuous phenotype. For others, use skpcr."
        )
    if components is not None and check_count("components", components, 1) > model.residual_dof:
        raise InputError(
            f"components is {components}, and this design leaves room for {model.residual_dof}. Ask for fewer."
        )
    job = VoxelJob(GramPass(study.scope, (IDENTITY,)), study.draws, components)
    return node_result("bwas-voxel", job, study, {"components": components or "above the mean eigenvalue"})
