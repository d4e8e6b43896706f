"""Structured kernel principal component regression (Gong et al., 2019).

For one seed, Z (subject, target) holds its connections, each centred over subjects. It is the paper's X in section
2.3, and Xᵀ in section 2.1. The paper's own Z (latent variables, then covariates) and W (weights) are other things.
The steps below are in the order in which they run. Paths are within `cwas_dask`.

1. Section 2.3.1, connectivity. z = atanh(r), made a tile of targets at a time and never held whole.
   `stream_tiles` in engine/tiles.py, which calls `correlate` in numerics/compiled/correlation.py.
2. Section 2.2, the operator. W is the paper's R⁻¹: the graph Laplacian G, its normalised form G*, or the inverse of
   the Gaussian Σ. `operator_matrix` in space/operators.py.
3. Section 2.1.2, the Gram matrix below equation 7. Z·W·Zᵀ is summed over the tiles.
   `GramPass` in engine/reductions/gram.py.
4. Section 2.1.3, the kernel. X* = Q⁻¹·Z·W·Zᵀ·Q⁻¹, and K is a function of X*.
   `KernelSet.matrices` in node_analysis/kernel_set.py, and `kernel_matrix` in numerics/statistics/kernel_pca.py.
5. Section 2.1.3, the components of equation 8. K is centred, and u_k is its k-th eigenvector.
   `double_centre` and `leading_components` in numerics/statistics/kernel_pca.py. `ComponentsJob` in
   node_analysis/components.py runs steps 1 to 5 for a block of seeds, and keeps the components for later runs.
6. Section 2.3.2, the scores. S_k = r_1² + … + r_k², where r_i is the partial correlation of u_i with the phenotype.
   `unit_components` and `scores`, here. The permuted phenotypes are `Draws.build` in design/draws.py.
7. Section 2.3.2, the minimum p. T = min(p_1, …, p_K), and its own p-value comes from the same permutations.
   `adaptive_regression`, here, which calls `omnibus` in node_analysis/node_statistic.py.
8. Section 2.3.3, multiple comparisons. `correct` in correction/correct.py.

`StatisticJob` in node_analysis/statistic_job.py runs steps 6 and 7 for each seed and phenotype.

Where the code departs from the paper:

- The observed data are draw 0 and are ranked with the M permutations, so every p has the denominator M + 1.
- The p-value of T counts the draws whose T is at most the observed one. The paper prints ≥ there.
- Many draws share each small T. A continuous statistic breaks those ties, and is the result's ``statistic``.
- With covariates, a draw permutes the phenotype's residuals, and removes the covariates again.
- The robust rule takes each subject's own noise out of K before step 5, and its draws flip signs.
- Each pair of an operator and a kernel is a *variant*. With several, T is the minimum over them too.
- The inverse of the Gaussian Σ in step 2 is a sparse approximation.
- Steps 3 to 5 are those of the exact solver. The streaming and sampled solvers approximate the same components:
  `SubspacePass` in engine/reductions/subspace.py, and `SampledPass` in engine/reductions/sampled.py.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.memory import Need
from cwas_dask.engine.tiles import Scope
from cwas_dask.node_analysis.components import ComponentOptions
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed, omnibus
from cwas_dask.numerics.compiled.simd import padded
from cwas_dask.numerics.statistics.linear import unit_residuals
from cwas_dask.numerics.statistics.minp import standardised_maximum
from cwas_dask.study.study import Study

_SEEDS_AT_ONCE = 64


def unit_components(components: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The components u_i (variant, subject, component), less their fit to the covariates and with unit length.

    `covariates` is orthonormal (subject, column). Each draw of the phenotype has had the same treatment, so its
    inner product with u_i is the partial correlation r_i of section 2.3.2.
    """
    return unit_residuals(components.astype(np.float64), covariates).astype(np.float32)


def scores(components: np.ndarray, drawn: Drawn) -> np.ndarray:
    """S_k = r_1² + … + r_k² (section 2.3.2), from `unit_components` (variant, subject, component).

    Returns (variant and k, distinct draw), with the variants one after another. For one variant and a phenotype
    y (subject, draw), this is a compiled ``np.cumsum((u.T @ y) ** 2, axis=0)``. If the phenotype has several
    columns, r_i² is their partial R².
    """
    by_variant = [drawn.running_squares(vectors) for vectors in components]
    return by_variant[0] if len(by_variant) == 1 else np.vstack(by_variant)


def adaptive_regression(components: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """T = min(p_1, …, p_K) and its p-value (section 2.3.2), from `unit_components` (variant, subject, component).

    Ties in T are broken by the largest standardised cube root of S_k. Returns what `omnibus` does, and the observed
    S_k as ``score`` (variant, component).
    """
    variants, _, count = components.shape
    sums = drawn.expand(scores(components, drawn)).reshape(variants, count, -1)  # (variant, k, draw)
    tie_breakers = np.array([standardised_maximum(variant) for variant in sums])
    return omnibus(sums, tie_breakers) | {"score": sums[:, :, 0]}


def _seed_components(seed: Seed) -> np.ndarray:
    return unit_components(seed.summary, seed.covariates)


def _first_variant(seed: Seed) -> np.ndarray:
    return seed.summary[0]


def _memory(draws: Draws, candidates: int) -> Need:
    """What the test holds, when a seed has that many scores S_k over all its variants."""
    model = draws.model
    largest_phenotype = max(columns.size for columns in model.phenotypes.values())
    packed_draws = 8 * padded(len(draws), 64) * largest_phenotype  # one phenotype's, and the next one's
    components = 4 * _SEEDS_AT_ONCE * len(model.subjects) * len(model.rules) * candidates
    ranking = 24 * len(model.phenotypes) * candidates * len(draws)
    return Need(draws.nbytes + packed_draws + components + ranking)


class SkpcrReport(EffectReport):
    """What a report says of this method."""

    title = "sKPCR"
    sentence = (
        "Each node's connectivity was tested by structured kernel principal component regression (Gong et al., 2019), "
        "with up to {components} components (kernel: {kernel}; operator: {operator}; {solver} solver).{weighting}"
    )
    references = {
        "Gong et al., 2019": "A powerful and efficient multivariate approach for voxel-level connectome-wide "
        "association studies. NeuroImage. doi:10.1016/j.neuroimage.2018.12.032.",
    }

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        facts = super().facts(result)
        weighting = ""
        if facts["subject_covariance"]:
            weighting = " The kernel was weighted by a given covariance between subjects."
        return facts | {"weighting": weighting}


@dataclass(frozen=True, eq=False, kw_only=True)
class Skpcr(EffectMethod):
    """Test each node's whole-brain connectivity against a phenotype. Nothing is computed yet."""

    report = SkpcrReport

    kernel_pca: ComponentOptions = field(default_factory=ComponentOptions)

    @property
    def obstacle(self) -> str | None:
        return self.kernel_pca.obstacle

    def operator_count(self, scope: Scope) -> int:
        return self.kernel_pca.operator_count(scope)

    def statistic(self, study: Study) -> NodeStatistic[np.ndarray]:
        components = self.kernel_pca.source(study)
        variants = components.variants.names
        count = components.count
        candidates = len(variants) * count
        return NodeStatistic(
            reduction=components,
            features=_seed_components,
            statistic=scores,
            options={"components": count, "solver": components.solver, **components.variants.options},
            test=adaptive_regression,
            observed={"score": {"variant": len(variants), "component": count}, "p_variant": {"variant": len(variants)}},
            coords={"component": range(1, count + 1), "variant": variants},
            effect_components=_first_variant,
            component_count=count,
            candidates=candidates,
            feature_bytes=4 * len(study.draws.model.subjects) * candidates,
            memory=_memory(study.draws, candidates),
            key_parts=(components.key, study.draws.key),
            seeds_at_once=_SEEDS_AT_ONCE,
        )

    def test(self, study: Study, blocks: Blocks) -> xr.Dataset:
        result = super().test(study, blocks)
        return result.assign_attrs(solver=self.report.facts(result)["solver"])
