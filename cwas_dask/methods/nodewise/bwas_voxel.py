"""Voxel-based BWAS (Gong et al., section 2.2): a likelihood-ratio test of each node's principal components."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cwas_dask.design.draws import Drawn
from cwas_dask.design.model import Model, Rule
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.factored import gram_pass
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.node_analysis.components import Count
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed, Test
from cwas_dask.numerics.statistics.distance import residual_kernel
from cwas_dask.numerics.statistics.logistic import deviance
from cwas_dask.numerics.statistics.minp import exceedances, standardised_maximum
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.space.operators import IDENTITY
from cwas_dask.study.study import Study

_MOST_FOR_EFFECTS = 50  # components, unless their number is given


def principal_components(
    gram: np.ndarray, covariates: np.ndarray, noise: UnequalNoise | None, count: int | None
) -> np.ndarray:
    """The leading eigenvectors (subject, component) of R·Z·Zᵀ·R, where R removes the covariates.

    `gram` is Z·Zᵀ (subject, subject). Without a `count`, those with more than the mean eigenvalue are kept.
    """
    gram = gram.astype(np.float64)
    values, vectors = np.linalg.eigh(noise.equalised(gram) if noise else residual_kernel(gram, covariates))
    values = values[values > 1e-6 * values[-1]]
    if count is None:
        count = int((values > values.mean()).sum()) if len(values) else 0
    count = max(min(count, len(values)), 1)
    return vectors[:, ::-1][:, :count].copy()


def explained_share(components: np.ndarray, drawn: Drawn) -> np.ndarray:
    """R² = Σ_k (u_kᵀ·y)², as (1, distinct draw), from orthonormal components u (subject, component)."""
    return drawn.explained(components).sum(axis=0, keepdims=True)


def linear_test(components: np.ndarray, drawn: Drawn) -> dict[str, Any]:
    """The likelihood ratio −n·log(1 − R²) of k `components` (subject, component), against χ² on k degrees of freedom.

    The permutation p is that of R², which orders the draws as the ratio does. Under unequal noise or within
    subjects the ratio is not χ², so a χ² is scaled to the draws' mean and variance.
    """
    subjects, count = components.shape
    r2 = drawn.expand(explained_share(components, drawn)[0])
    ratios = -subjects * np.log1p(-np.minimum(r2.astype(np.float64), 1 - 1e-7))
    dof = float(count)
    scale = 1.0
    if (drawn.noise or drawn.absorbed) and ratios.var() > 0:
        scale = ratios.var() / (2 * ratios.mean())
        dof = ratios.mean() / scale
    return {
        "null_statistic": standardised_maximum(r2[None]),
        "null_rank": exceedances(r2),
        "r2": r2[0],
        "dof": count,
        "likelihood_ratio": ratios[0],
        "p_chi2": special.chdtrc(dof, ratios[0] / scale),
    }


def logistic_test(
    outcome: np.ndarray, covariates: np.ndarray, null_deviance: float, components: np.ndarray, drawn: Drawn
) -> dict[str, Any]:
    """Like `linear_test`, but the ratio is the fall in logistic deviance when the components join the covariates.

    `outcome` (subject) is 0 or 1, and `null_deviance` is that of the `covariates` (subject, column) alone.
    """
    ratio = max(null_deviance - deviance(np.hstack([covariates, components]), outcome), 0.0)
    logistic = {"likelihood_ratio": ratio, "p_chi2": special.chdtrc(components.shape[1], ratio)}
    return linear_test(components, drawn) | logistic


def _test_of(model: Model, phenotype: str) -> Test[np.ndarray]:
    """The logistic test for a binary phenotype that is permuted between subjects, and otherwise the linear one."""
    (values,) = model.contrasts[phenotype].values()
    if len(set(values)) != 2 or model.rule_of(phenotype) is Rule.ROBUST or model.within:
        return linear_test
    outcome = (values == values.max()).astype(float)
    return partial(logistic_test, outcome, model.basis, deviance(model.basis, outcome))


def _seed_components(count: int | None, seed: Seed) -> np.ndarray:
    return principal_components(seed.gram, seed.covariates, seed.noise, count)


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
    """Regress a phenotype on each node's leading principal components. Nothing is computed yet."""

    report = BwasVoxelReport

    components: Count = None

    def statistic(self, study: Study) -> NodeStatistic[np.ndarray]:
        model = study.draws.model
        subjects = len(model.subjects)
        count = self.components
        self._check(model)
        reduction = gram_pass(study.scope, (IDENTITY,))
        return NodeStatistic(
            reduction=reduction,
            features=partial(_seed_components, count),
            statistic=explained_share,
            options={"components": count or "above the mean eigenvalue"},
            test={name: _test_of(model, name) for name in model.phenotypes},
            observed={"r2": {}, "dof": {}, "likelihood_ratio": {}, "p_chi2": {}},
            component_count=count or _MOST_FOR_EFFECTS,
            feature_bytes=0,  # `memory` has room for every seed's components
            memory=Need(2 * study.draws.nbytes + 64 * subjects**2, 8 * subjects * (count or subjects)),
            key_parts=(reduction.key, study.draws.key, count),
        )

    def _check(self, model: Model) -> None:
        components = self.components
        if any(columns.shape[1] > 1 for columns in model.phenotypes.values()):
            raise InputError(
                f"{model.record['table']}: bwas-voxel tests a binary or continuous phenotype. For others, use skpcr."
            )
        if components is not None and check_count("components", components, 1) > model.residual_dof:
            raise InputError(
                f"--components is {components}, and this design leaves room for {model.residual_dof}. Ask for fewer."
            )
        has_many = components is None or components > len(model.subjects) / 10
        if has_many and Rule.PERMUTATION in model.rules and not model.within:
            warn("With this many components p_chi2 is too small. Rely on p, or use --inference robust.")
