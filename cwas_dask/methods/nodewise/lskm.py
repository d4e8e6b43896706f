"""Least-squares kernel machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.graph import Block, Output
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.keys import digest
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.effects import Effects
from cwas_dask.node_analysis.kernel_set import Kernels, KernelSet
from cwas_dask.node_analysis.node_job import NodeJob, apply_test, null_outputs, omnibus
from cwas_dask.node_analysis.refinement import Refinement, Statistic, forms_of
from cwas_dask.numerics.statistics.distance import quadratic_forms, residual_kernel
from cwas_dask.numerics.statistics.minp import standardised
from cwas_dask.study.study import Study


def score_test(kernels: Sequence[np.ndarray], basis: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """yᵀ·K·y for each kernel, standardised over the draws so that nodes and kernels are comparable."""
    residuals = (residual_kernel(kernel, basis) for kernel in kernels)
    forms = np.array([drawn.expand(quadratic_forms(k, drawn.distinct) / drawn.variances(k)) for k in residuals])
    scores = standardised(forms)
    return omnibus(scores[:, None], scores)


@dataclass(frozen=True, eq=False)
class LskmJob(NodeJob):
    variants: KernelSet
    draws: Draws
    refinement: Refinement
    effects: Effects

    @property
    def reduction(self) -> GramPass:  # type: ignore[override]
        return self.variants.reduction

    @property
    def key(self) -> str:
        return digest("lskm", self.variants.keys, self.draws.key, *self.effects.key, *self.refinement.key)

    @property
    def _tested(self) -> dict[str, Output]:
        return null_outputs(self.draws, p_variant={"variant": len(self.variants.names)}) | self.effects.outputs

    @property
    def outputs(self) -> dict[str, Output]:
        return self._tested | self.refinement.outputs

    @property
    def need(self) -> Need:
        count, kernel = len(self.variants.names), 8 * len(self.draws.model.subjects) ** 2
        own = Need(2 * self.draws.nbytes + (6 + count) * kernel)
        return own + self.effects.need() + self.refinement.need(count, count * kernel)

    def options(self) -> dict[str, Any]:
        return self.variants.options | self.refinement.options

    def coords(self) -> dict[str, Any]:
        return {"variant": self.variants.names}

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        model, reduced = self.draws.model, self.reduced(block)
        kernels = (
            {robust: list(self.variants.matrices(grams, model.noise if robust else None)) for robust in model.rules}
            for grams in reduced
        )
        effects = partial(self.effects, components=lambda variants, robust: self.effects.of_kernel(variants[0], robust))

        def statistic(seed: int, basis: np.ndarray, observed: Drawn) -> Statistic:
            return forms_of(list(self.variants.matrices(reduced[seed], observed.noise)), basis, observed)

        return self.refinement(
            apply_test(kernels, score_test, self.draws, self._tested, len(reduced), effects), statistic
        )


class LskmReport(EffectReport):
    """What a report says of this method."""

    title = "LSKM"
    sentence = (
        "Each node's connectivity was tested by a least-squares kernel machine (Liu et al., 2007; kernel: {kernel})."
    )
    references = {
        "Liu et al., 2007": "Semiparametric regression of multidimensional genetic pathway data: least-squares "
        "kernel machines and linear mixed models. Biometrics 63:1079.",
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class Lskm(EffectMethod):
    """Test each node's connectivity with a kernel machine. Nothing is computed yet.

    The options are those of `skpcr`. Returns a lazy Dataset with ``statistic`` and ``p``.
    """

    report = LskmReport

    kernel: Kernels = "linear"

    def job(self, study: Study) -> LskmJob:
        variants = KernelSet.choose(study.scope, self.kernel, "identity")
        return LskmJob(variants, study.draws, self.refinement(study.draws), self.effects(study.draws))
