"""Structured kernel principal component regression (Gong et al. 2019, NeuroImage 188:628)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.gram import GramPass
from cwas_dask.engine.graph import Block, Output
from cwas_dask.engine.plan import Need
from cwas_dask.io.node_maps import Mask
from cwas_dask.keys import digest
from cwas_dask.methods.components import Cache, ComponentsJob, components_job
from cwas_dask.methods.nodewise import allocate, node_result, null_outputs, set_up
from cwas_dask.numerics.linear import unit_residuals
from cwas_dask.numerics.minp import minimum_p, running_sums, standardised_maximum


def scores(vectors: np.ndarray, basis: np.ndarray, drawn: Drawn) -> np.ndarray:
    """S_k (component, draw): the sum of the first k components' squared partial correlations."""
    return drawn.expand(running_sums(drawn.explained(unit_residuals(vectors.astype(np.float64), basis))))


@dataclass(frozen=True, eq=False)
class SkpcrJob:
    source: ComponentsJob
    draws: Draws

    @property
    def reduction(self) -> GramPass:
        return self.source.reduction

    @property
    def key(self) -> str:
        return digest("skpcr", self.source.key, self.draws.key)

    @property
    def outputs(self) -> dict[str, Output]:
        return null_outputs(self.draws, score={"component": self.source.count})

    @property
    def need(self) -> Need:
        return self.source.need + Need(self.draws.nbytes + 24 * self.source.count * len(self.draws))

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        return self.source.cached(blocks)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        components = self.source(block)["components"]
        out = allocate(self.outputs, len(components))
        for phenotype, drawn in enumerate(self.draws.build()):
            for seed, vectors in enumerate(components):
                sums = scores(vectors, self.draws.model.basis, drawn)
                statistic = standardised_maximum(sums)
                out["score"][seed, phenotype] = sums[:, 0]
                out["null_statistic"][seed, phenotype] = statistic
                out["null_rank"][seed, phenotype] = minimum_p(sums, statistic)
        return out


def skpcr(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    components: int | None = None,
    operator: str | None = None,
    seed_mask: Mask | None = None,
    cache: Cache = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test each node's whole-brain connectivity against a phenotype. Nothing is computed yet.

    Parameters
    ----------
    permutations, random_state
        How many permutations, and their seed. The smallest p-value is 1 / (permutations + 1).
    components
        The most components that the adaptive test may use. By default 50, or half the residual degrees of
        freedom if that is fewer.
    operator
        ``"laplacian"``, the default for voxels and vertices, or ``"identity"``, the default for regions.
    seed_mask
        The nodes to test: a mask in the cohort's format, or a boolean per node. All nodes stay targets.
    cache
        The folder that keeps components for later runs. By default it is beside the store; False keeps none.
    workers, memory
        The number of workers, and the memory of each such as ``"4GB"``. By default, those of the active
        client, or else of a local cluster sized to this machine.

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)``, ``p(node)`` and ``score(node, component)``, with the permutation nulls
        that `correct` uses.
    """
    study = set_up(cohort, design, permutations, random_state, seed_mask, workers, memory)
    source = components_job(study.scope, components, study.draws.model.residual_dof, operator, cache)
    options = {"components": source.count, "kernel": "linear", "operator": source.reduction.operators[0]}
    return node_result("skpcr", SkpcrJob(source, study.draws), study, options, component=np.arange(1, source.count + 1))
