"""The job of a node-wise method: a reduction, and a test of each seed's summary under every draw."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.client import Resources
from cwas_dask.engine.graph import DRAW, Block, Job, Output, Reduction
from cwas_dask.engine.memory import Need, Plan, make_plan
from cwas_dask.engine.reductions.factored import FactoredPass
from cwas_dask.engine.reductions.sampled import SampledPass
from cwas_dask.engine.reductions.sampled_steps import with_steps
from cwas_dask.engine.tiles import Scope
from cwas_dask.node_analysis.effects import NO_EFFECTS, Effects
from cwas_dask.numerics.statistics.minp import best_exceedances, minimum_p

Summary = TypeVar("Summary")


class NodeJob(Job):
    reduction: Reduction
    effects: Effects = NO_EFFECTS

    @property
    @abstractmethod
    def need(self) -> Need:
        """The memory that the test takes. The planner finds its time by trial."""

    @property
    def scope(self) -> Scope:  # type: ignore[override]
        return self.reduction.scope

    @property
    def shared(self) -> Reduction | None:
        return self.reduction if self.reduction.shared else None

    @property
    def prepared(self) -> Delayed | None:
        return self.reduction.prepared if isinstance(self.reduction, FactoredPass) else None

    def plan(self, members: np.ndarray, resources: Resources) -> Plan:
        outputs = Need(per_seed=2 * sum(output.bytes_per_seed for output in self.outputs.values()))
        reduction, testing = self.reduction, self.need + self.reduction.output + outputs
        plan = make_plan(self.scope, members, resources, reduction.need, testing, least=reduction.least_block)
        return with_steps(reduction, plan) if isinstance(reduction, SampledPass) else plan

    def reduced(self, block: Block) -> np.ndarray:
        if isinstance(block.given, np.ndarray):
            return block.given
        return self.reduction(block.indices, block.width, *([] if block.given is None else [block.given]))

    def options(self) -> dict[str, Any]:
        """For the provenance, and so for the methods sentence."""
        return {}

    def coords(self) -> dict[str, Any]:
        """Labels for the dimensions of `outputs`."""
        return {}


def null_outputs(draws: Draws, **observed: Mapping[str, int]) -> dict[str, Output]:
    """The outputs of a test: its statistic and rank under every draw, and whatever else it observed."""
    phenotypes = {"phenotype": len(draws.model.phenotypes)}
    return {
        "null_statistic": Output(np.float32, {**phenotypes, DRAW: len(draws)}),
        "null_rank": Output(np.min_scalar_type(len(draws)), {**phenotypes, DRAW: len(draws)}),
        **{
            name: Output(np.float64 if name.startswith("p_") else np.float32, {**phenotypes, **sizes})
            for name, sizes in observed.items()
        },
    }


def allocate(outputs: Mapping[str, Output], seeds: int) -> dict[str, np.ndarray]:
    return {name: np.empty((seeds, *output.sizes.values()), output.dtype) for name, output in outputs.items()}


def apply_test(
    summaries: Iterable[Mapping[bool, Summary]],
    test: Callable[[Summary, np.ndarray, Drawn], Mapping[str, np.ndarray]],
    draws: Draws,
    outputs: Mapping[str, Output],
    seeds: int,
    effects: Callable[[Mapping[bool, Summary]], Mapping[str, np.ndarray]] = lambda _: {},
) -> dict[str, np.ndarray]:
    """Apply `test` to each seed and each phenotype. A seed has a summary for each of the model's `rules`.

    `effects` gives those of a seed's outputs that the test does not, for all phenotypes.
    """
    out, phenotypes = allocate(outputs, seeds), draws.build()
    for seed, summary in enumerate(summaries):
        sizes = effects(summary)
        for phenotype, drawn in enumerate(phenotypes):
            tested = test(summary[bool(drawn.noise)], (drawn.noise or draws.model).basis, drawn)
            for name, array in out.items():
                array[seed, phenotype] = sizes[name][phenotype] if name in sizes else tested[name]
    return out


def omnibus(statistics: Sequence[np.ndarray] | np.ndarray, continuous: np.ndarray) -> dict[str, np.ndarray]:
    """The minimum-p test over each variant's `statistics` (candidate, draw), and over all variants.

    `continuous` (variant, draw) is on one scale for all variants. It breaks ties, and its maximum is the statistic.
    """
    best = [best_exceedances(candidates) for candidates in statistics]
    statistic = continuous.max(axis=0).astype(np.float32)
    rank = minimum_p(np.min(best, axis=0), statistic)
    own = [minimum_p(*variant)[0] for variant in zip(best, continuous, strict=True)] if len(best) > 1 else rank[:1]
    return {"null_statistic": statistic, "null_rank": rank, "p_variant": np.divide(own, len(rank))}
