"""Structured kernel principal component regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.graph import Block, Blocks, Output, Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.keys import digest
from cwas_dask.node_analysis.components import ComponentOptions, ComponentsJob
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.effects import Effects
from cwas_dask.node_analysis.node_job import NodeJob, allocate, null_outputs, omnibus
from cwas_dask.node_analysis.refinement import Refinement, Statistic
from cwas_dask.numerics.compiled.draw_sums import RunningSquares
from cwas_dask.numerics.compiled.simd import padded
from cwas_dask.numerics.statistics.linear import unit_residuals
from cwas_dask.numerics.statistics.minp import standardised_maximum
from cwas_dask.study.study import Study

_SEEDS_AT_ONCE = 64


def adaptive_regression(components: np.ndarray, basis: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """Test one node's `components` (variant, subject, component), choosing k and the variant by minimum p.

    S_k sums the first k components' squared partial correlations with the phenotype; with several columns in
    the phenotype, their partial R².
    """
    return _regress(_residuals(components, basis), RunningSquares(drawn.distinct), drawn)


def _residuals(components: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return unit_residuals(components.astype(np.float64), basis).astype(np.float32)


def running_sums(components: np.ndarray, basis: np.ndarray) -> Statistic:
    """S_k of every variant, for draws that come a batch at a time."""
    residuals = _residuals(components, basis)
    if len(residuals) == 1:
        return lambda drawn: drawn.running_squares(residuals[0])
    return lambda drawn: np.vstack([drawn.running_squares(vectors) for vectors in residuals])


def _regress(residuals: np.ndarray, squares: RunningSquares, drawn: Drawn) -> dict[str, np.ndarray]:
    sums = [drawn.expand(squares(vectors)) for vectors in residuals]
    tested = omnibus(sums, np.array([standardised_maximum(scores) for scores in sums]))
    return tested | {"score": np.array([scores[:, 0] for scores in sums])}


@dataclass(frozen=True, eq=False)
class SkpcrJob(NodeJob):
    source: ComponentsJob
    draws: Draws
    refinement: Refinement
    effects: Effects

    @property
    def reduction(self) -> Reduction:  # type: ignore[override]
        return self.source.reduction

    @property
    def key(self) -> str:
        return digest("skpcr", self.source.key, self.draws.key, *self.effects.key, *self.refinement.key)

    @property
    def outputs(self) -> dict[str, Output]:
        variants = {"variant": len(self.source.variants.names)}
        score = variants | {"component": self.source.count}
        return (
            null_outputs(self.draws, score=score, p_variant=variants) | self.effects.outputs | self.refinement.outputs
        )

    @property
    def need(self) -> Need:
        model, scores = self.draws.model, self.outputs["score"]
        packed = 8 * padded(len(self.draws), 64) * max(y.size for y in model.phenotypes.values())  # one, and the next
        residuals = _SEEDS_AT_ONCE * len(model.subjects) * len(model.rules) * scores.bytes_per_seed
        candidates = len(self.source.variants.names) * self.source.count
        return (
            self.source.need
            + self.refinement.need(candidates, 4 * len(model.subjects) * candidates)
            + self.effects.need(self.source.count)
            + Need(self.draws.nbytes + packed + residuals // len(model.phenotypes))
            + Need(24 * scores.bytes_per_seed * len(self.draws) // 4)
        )

    def options(self) -> dict[str, Any]:
        own = {"components": self.source.count, "solver": self.source.solver}
        return own | self.source.variants.options | self.refinement.options

    def coords(self) -> dict[str, Any]:
        return {"component": range(1, self.source.count + 1), "variant": self.source.variants.names}

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        return self.source.cached(blocks)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        components, rules = self.source(block)["components"], self.draws.model.rules

        def statistic(seed: int, basis: np.ndarray, observed: Drawn) -> Statistic:
            return running_sums(np.split(components[seed], len(rules))[rules.index(bool(observed.noise))], basis)

        return self.refinement(self._test(components), statistic)

    def _test(self, components: np.ndarray) -> dict[str, np.ndarray]:
        """Some seeds in a row meet one phenotype's draws, which so stay in the processor's cache."""
        model, out, phenotypes = self.draws.model, allocate(self.outputs, len(components)), self.draws.build()
        bases = {bool(drawn.noise): (drawn.noise or model).basis for drawn in phenotypes}
        for low in range(0, len(components), _SEEDS_AT_ONCE):
            residuals = {}
            for seed, own in enumerate(components[low : low + _SEEDS_AT_ONCE], low):
                by_rule = dict(zip(model.rules, np.split(own, len(model.rules)), strict=True))
                residuals[seed] = {rule: _residuals(by_rule[rule], basis) for rule, basis in bases.items()}
                for name, sizes in self.effects(by_rule, lambda variants, _: variants[0]).items():
                    out[name][seed] = sizes
            for phenotype, drawn in enumerate(phenotypes):
                squares = RunningSquares(drawn.distinct)
                for seed, by_rule in residuals.items():
                    for name, values in _regress(by_rule[bool(drawn.noise)], squares, drawn).items():
                        out[name][seed, phenotype] = values
        return out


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
        facts, weighted = super().facts(result), " The kernel was weighted by a given covariance between subjects."
        return facts | {"weighting": weighted * facts["subject_covariance"]}


@dataclass(frozen=True, eq=False, kw_only=True)
class Skpcr(ComponentOptions, EffectMethod):
    """Test each node's whole-brain connectivity against a phenotype. Nothing is computed yet.

    Parameters
    ----------
    permutations, random_state
        How many permutations, and their seed. The smallest p-value is 1 / (permutations + 1).
    max_permutations
        Nodes whose p is still small get fresh draws, until 20 are as extreme as the data or this many are made. That
        refines ``p`` and ``p_fdr`` down to 1 / (max_permutations + 1), and adds each node's number of ``draws``.
    inference
        ``"permutation"`` is the papers' test, which assumes that subjects are equally noisy. ``"robust"`` does not.
        ``"auto"`` takes the robust test for each phenotype that noise goes with, after reading a sample of the store.
    connectivity
        ``"z"`` for Fisher's z, or ``"r"`` for Pearson's correlation, whose time can be linear in the nodes.
    components
        The most components that the adaptive test may use. By default 50, or half the residual degrees of
        freedom if that is fewer.
    kernel
        ``"linear"``, ``"polynomial(3)"``, ``"sigmoid"`` or ``"gaussian"``.
    operator
        ``"laplacian"`` (the default for voxels and vertices), ``"normalised-laplacian"``, ``"gaussian(2)"`` or
        ``"identity"`` (the default for regions). Lists of kernels or operators give one omnibus test over
        every pair, with each pair's own p in ``p_variant``.
    subject_covariance
        The paper's Q: a square table labelled with subject ids.
    seed_mask, target_mask
        The nodes to test, and those whose connections to them are used: each a mask in the cohort's format, or
        a boolean per node. By default, all.
    cross_validate
        A number of folds, or a column whose levels are left out in turn. It adds ``r_cv(node)``, the correlation
        of the phenotype with its prediction in held-out subjects, after covariates. At a selected peak it is inflated.
    site
        A column at whose levels each node is described, in ``r_site`` and ``r_site_left_out``. By default it is a
        covariate or stratum that is named like a site, or else the column of `cross_validate`; ``""`` is none.
    solver
        ``"exact"``, or an approximation of the linear kernel's components that is linear in the subjects:
        ``"streaming"`` iterates over them all, and ``"sampled"`` learns patterns from 2,000 and reads the others once.
        Above 3,000 subjects the default is sampled, or streaming with up to 2,048 targets. Each gives valid p-values.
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

    report = SkpcrReport

    def job(self, study: Study) -> SkpcrJob:
        draws = study.draws
        return SkpcrJob(self.source(study), draws, self.refinement(draws), self.effects(draws))

    def test(self, study: Study, blocks: Blocks) -> xr.Dataset:
        result = super().test(study, blocks)
        return result.assign_attrs(solver=self.report.facts(result)["solver"])
