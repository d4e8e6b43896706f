"""What a node-wise method gives the generic job: a reduction, and a statistic of each seed under every draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from cwas_dask.design.draws import Drawn
from cwas_dask.engine.graph import Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.node_analysis.components import ComponentsJob
from cwas_dask.numerics.statistics.minp import best_exceedances, minimum_p
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise

Features = TypeVar("Features")
Test = Callable[[Features, Drawn], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Seed:
    """One seed's reduced connectivity, and the covariates under one inference rule.

    Here and in the methods, the `subject` axis is the rows of the design. With repeated visits those are subjects'
    mean maps, or scans' deviations from them, and the reduction has already made them.
    """

    node: int
    targets: np.ndarray  # the nodes at the other end of its connections
    summary: np.ndarray  # the reduction's array for this seed
    covariates: np.ndarray  # orthonormal (subject, column), with the intercept
    noise: UnequalNoise | None  # only under the robust rule

    @property
    def gram(self) -> np.ndarray:
        """Z·W·Zᵀ (subject, subject), if the reduction is a `GramPass`. W is its first operator."""
        subjects = len(self.covariates)
        return self.summary[0, :subjects, :subjects]


@dataclass(frozen=True, eq=False, kw_only=True)
class NodeStatistic(Generic[Features]):
    """A node-wise test. Its functions go to the workers, so they are module-level functions or partials of them.

    Most methods need only the first five fields.

    Attributes
    ----------
    reduction
        Turns each seed's connections into a small summary. It is None only if the summaries are the user's input.
    features
        What the statistic needs of a `Seed`. It sees no phenotype, and is called once for each inference rule.
    statistic
        Its value (candidate, distinct draw) from the features and a phenotype's draws. Larger is more extreme, and
        several candidates are combined by their minimum p. It is also evaluated on fresh draws, to refine p.
    saved_as
        The result's variable for the observed value of a statistic with one candidate.
    options
        All that changes the numbers, as JSON values. They enter the job's key, the provenance and the report.
    test
        It replaces the minimum-p test of `statistic`, and may differ by the phenotype's name. It returns
        ``null_statistic`` (draw), ``null_rank`` (draw) and the `observed` variables.
    observed, coords
        The sizes of the other variables that `test` returns, and labels for their dimensions.
    effect_components
        A seed's components (subject, component), from which effect sizes are found. By default, the features.
    component_count
        The most of those components to use, if it is known.
    candidates, feature_bytes, memory
        For the memory plan: the statistic's rows, the size of a seed's features, and what the test works in. By
        default the features may be as large as a kernel, and the test may hold eight kernels.
    key_parts
        They replace the reduction, draws and options in the key, so that a result keeps the key that releases gave it.
    seeds_at_once
        How many seeds in a row are tested against a phenotype, so that its draws stay in the CPU cache.
    """

    reduction: Reduction | ComponentsJob | None
    features: Callable[[Seed], Features]
    statistic: Callable[[Features, Drawn], np.ndarray] | None = None
    saved_as: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    test: Test[Features] | Mapping[str, Test[Features]] | None = None
    observed: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    effect_components: Callable[[Seed], np.ndarray] | None = None
    component_count: int | None = None
    candidates: int = 1
    feature_bytes: int | None = None
    memory: Need | None = None
    key_parts: tuple[Any, ...] | None = None
    seeds_at_once: int = 1


def omnibus(statistics: Sequence[np.ndarray] | np.ndarray, continuous: np.ndarray) -> dict[str, np.ndarray]:
    """The minimum-p test (Gong et al., 2019, section 2.3.2), within each variant and over all of them.

    Of each draw j, with draw 0 the observed data: p_kʲ = #{S_k ≥ S_kʲ}/(M+1), Tʲ = min over k of p_kʲ, and
    p(Tʲ) = #{T ≤ Tʲ}/(M+1). The paper prints ≥ in that last formula, where ≤ is meant.

    Parameters
    ----------
    statistics
        S, for each variant an array (candidate, draw).
    continuous
        (variant, draw), on one scale for all variants. It breaks the ties of T.

    Returns
    -------
    dict
        ``null_statistic`` (draw), the largest of `continuous`; ``null_rank`` (draw), which is (M+1)·p(Tʲ); and
        ``p_variant`` (variant), the observed p of each variant alone.
    """
    best_by_variant = [best_exceedances(candidates) for candidates in statistics]  # (M+1)·Tʲ
    statistic = continuous.max(axis=0).astype(np.float32)
    rank = minimum_p(np.min(best_by_variant, axis=0), statistic)
    if len(best_by_variant) == 1:
        variant_ranks = [rank[0]]
    else:
        variant_ranks = [minimum_p(best, ties)[0] for best, ties in zip(best_by_variant, continuous, strict=True)]
    return {"null_statistic": statistic, "null_rank": rank, "p_variant": np.divide(variant_ranks, len(rank))}
