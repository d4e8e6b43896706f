"""Regression on each node's principal components, with a likelihood-ratio test."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.graph import Block, Output
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.factored import gram_pass
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.keys import digest
from cwas_dask.node_analysis.components import Count
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.effects import MOST_COMPONENTS, Effects
from cwas_dask.node_analysis.node_job import NodeJob, apply_test, null_outputs
from cwas_dask.node_analysis.refinement import Refinement, Statistic
from cwas_dask.numerics.statistics.distance import residual_kernel
from cwas_dask.numerics.statistics.logistic import deviance
from cwas_dask.numerics.statistics.minp import exceedances, standardised_maximum
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.space.operators import IDENTITY
from cwas_dask.study.study import Study


def principal_components(
    gram: np.ndarray, basis: np.ndarray, noise: UnequalNoise | None, count: int | None
) -> np.ndarray:
    """Of the connections less the covariates; by default, those with more than the mean eigenvalue."""
    gram = gram[: len(basis), : len(basis)].astype(np.float64)
    values, vectors = np.linalg.eigh(noise.equalised(gram) if noise else residual_kernel(gram, basis))
    values = values[values > 1e-6 * values[-1]]
    count = min(count or (values > values.mean()).sum() if len(values) else 0, len(values))
    return vectors[:, ::-1][:, : max(count, 1)].copy()


def explained_share(vectors: np.ndarray, _: np.ndarray, drawn: Drawn) -> dict[str, Any]:
    """Test R² on orthonormal components. It orders the draws as the linear likelihood ratio does.

    Under unequal noise or within subjects the ratio is not χ², so a χ² is scaled to the draws' mean and variance.
    """
    r2 = drawn.expand(drawn.explained(vectors).sum(axis=0))
    ratios = -len(vectors) * np.log1p(-np.minimum(r2.astype(np.float64), 1 - 1e-7))
    dof, scale = float(vectors.shape[1]), 1.0
    if (drawn.noise or drawn.absorbed) and ratios.var() > 0:
        scale = ratios.var() / (2 * ratios.mean())
        dof = ratios.mean() / scale
    return {
        "null_statistic": standardised_maximum(r2[None]),
        "null_rank": exceedances(r2),
        "r2": r2[0],
        "dof": vectors.shape[1],
        "likelihood_ratio": ratios[0],
        "p_chi2": special.chdtrc(dof, ratios[0] / scale),
    }


@dataclass(frozen=True, eq=False)
class VoxelJob(NodeJob):
    reduction: GramPass
    draws: Draws
    count: int | None
    refinement: Refinement
    effects: Effects

    @property
    def key(self) -> str:
        return digest(
            "bwas-voxel", self.reduction.key, self.draws.key, self.count, *self.effects.key, *self.refinement.key
        )

    @property
    def _outcomes(self) -> list[np.ndarray | None]:
        """Each phenotype as 0 and 1 if it is binary."""
        columns = [next(iter(contrasts.values())) for contrasts in self.draws.model.contrasts.values()]
        return [(y == y.max()).astype(float) if len(set(y)) == 2 else None for y in columns]

    @property
    def _tested(self) -> dict[str, Output]:
        return null_outputs(self.draws, r2={}, dof={}, likelihood_ratio={}, p_chi2={}) | self.effects.outputs

    @property
    def outputs(self) -> dict[str, Output]:
        return self._tested | self.refinement.outputs

    @property
    def need(self) -> Need:
        subjects = len(self.draws.model.subjects)
        own = Need(2 * self.draws.nbytes + 64 * subjects**2, 8 * subjects * (self.count or subjects))
        return own + self.effects.need(self.count or MOST_COMPONENTS) + self.refinement.need(1, 0)

    def options(self) -> dict[str, Any]:
        return {"components": self.count or "above the mean eigenvalue"} | self.refinement.options

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        model = self.draws.model
        components = [
            {
                robust: principal_components(gram, model.basis, model.noise if robust else None, self.count)
                for robust in model.rules
            }
            for gram in self.reduced(block)[:, 0]
        ]
        effects = partial(self.effects, components=lambda vectors, _: vectors[:, : self.count or MOST_COMPONENTS])
        out = apply_test(components, explained_share, self.draws, self._tested, len(components), effects)
        for phenotype, (name, outcome) in enumerate(zip(model.phenotypes, self._outcomes, strict=True)):
            if outcome is not None and name not in model.robust and not model.within:
                full = [deviance(np.hstack([model.basis, each[False]]), outcome) for each in components]
                ratio = np.maximum(deviance(model.basis, outcome) - np.array(full), 0)
                out["likelihood_ratio"][:, phenotype] = ratio
                out["p_chi2"][:, phenotype] = special.chdtrc(out["dof"][:, phenotype], ratio)

        def statistic(seed: int, _: np.ndarray, observed: Drawn) -> Statistic:
            return lambda drawn: drawn.explained(components[seed][bool(observed.noise)]).sum(axis=0, keepdims=True)

        return self.refinement(out, statistic)


class BwasVoxelReport(EffectReport):
    """What a report says of this method."""

    title = "Voxel-based BWAS"
    sentence = (
        "The phenotype was regressed on each node's principal components of connectivity (Gong et al., manuscript; "
        "components: {components})."
    )
    references = {
        "Gong et al., manuscript": "Statistical testing and power analysis for brain-wide association study, section "
        "2.2 (Voxel-based BWAS). An undated manuscript version of the article in Medical Image Analysis 47:15 (2018), "
        "whose published abstract does not mention this method.",
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class BwasVoxel(EffectMethod):
    """Regress a phenotype on each node's leading principal components. Nothing is computed yet.

    `components` fixes their number; by default a node uses those with more than the mean variance. The other
    options are those of `skpcr`.

    Returns a lazy Dataset with the permutation ``p``, and the paper's test beside it: ``likelihood_ratio``
    (logistic for a binary phenotype, or else linear), its ``dof`` (the components used), and ``p_chi2``. That
    p-value is too small unless they are far below the number of subjects. The robust test's ratio is linear, and
    its χ² is scaled to the draws.
    """

    report = BwasVoxelReport

    components: Count = None

    def job(self, study: Study) -> VoxelJob:
        model, components = study.draws.model, self.components
        if any(columns.shape[1] > 1 for columns in model.phenotypes.values()):
            raise InputError(
                f"{model.record['table']}: bwas-voxel tests a binary or continuous phenotype. For others, use skpcr."
            )
        if components is not None and check_count("components", components, 1) > model.residual_dof:
            raise InputError(
                f"--components is {components}, and this design leaves room for {model.residual_dof}. Ask for fewer."
            )
        if False in model.rules and not model.within and (components or np.inf) > len(model.subjects) / 10:
            warn("With this many components p_chi2 is too small. Rely on p, or use --inference robust.")
        reduction, draws = gram_pass(study.scope, (IDENTITY,)), study.draws
        return VoxelJob(reduction, draws, components, self.refinement(draws), self.effects(draws))
