"""The least-squares kernel machine's score test (Liu et al., 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cwas_dask.design.draws import Drawn
from cwas_dask.engine.memory import Need
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.kernel_set import Kernels, KernelSet
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed, omnibus
from cwas_dask.node_analysis.residual_kernel import ResidualKernel, components_of_kernel, studentised_forms
from cwas_dask.numerics.statistics.minp import standardised
from cwas_dask.study.study import Study


def score_test(kernels: Sequence[ResidualKernel], drawn: Drawn) -> dict[str, np.ndarray]:
    """Q = yᵀ·K·y for each kernel K (subject, subject), and the minimum-p test over the kernels.

    Q is standardised over the draws, so that nodes and kernels are comparable. Returns what `omnibus` does.
    """
    scores = standardised(drawn.expand(studentised_forms(kernels, drawn)))  # (kernel, draw)
    return omnibus(scores[:, None], scores)


def _residual_kernels(variants: KernelSet, seed: Seed) -> list[ResidualKernel]:
    kernels = variants.matrices(seed.summary, seed.noise)
    return [ResidualKernel(kernel, seed.covariates, seed.noise) for kernel in kernels]


def _components(variants: KernelSet, covariates: np.ndarray, dof: int, seed: Seed) -> np.ndarray:
    first_kernel = next(variants.matrices(seed.summary, seed.noise))
    return components_of_kernel(first_kernel, seed, covariates, dof)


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
    """Test each node's connectivity with a kernel machine. Nothing is computed yet."""

    report = LskmReport

    kernel: Kernels = "linear"

    def statistic(self, study: Study) -> NodeStatistic[Sequence[ResidualKernel]]:
        variants = KernelSet.choose(study.scope, self.kernel, "identity")
        count = len(variants.names)
        kernel_bytes = 8 * len(study.draws.model.subjects) ** 2
        with_strata = study.draws.model.flipped
        return NodeStatistic(
            reduction=variants.reduction,
            features=partial(_residual_kernels, variants),
            statistic=studentised_forms,
            options=variants.options,
            test=score_test,
            observed={"p_variant": {"variant": count}},
            coords={"variant": variants.names},
            effect_components=partial(_components, variants, with_strata.basis, with_strata.residual_dof),
            candidates=count,
            feature_bytes=count * kernel_bytes,
            memory=Need(2 * study.draws.nbytes + (6 + count) * kernel_bytes),
            key_parts=(variants.keys, study.draws.key),
        )
