"""The base of every job that works seed by seed: its reduction, and how its blocks are planned."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from dask.delayed import Delayed

from cwas_dask.engine.client import Resources
from cwas_dask.engine.graph import Block, Job, Output, Reduction
from cwas_dask.engine.memory import Need, Plan, make_plan
from cwas_dask.engine.reductions.factored import FactoredPass
from cwas_dask.engine.reductions.sampled import SampledPass
from cwas_dask.engine.reductions.sampled_steps import with_steps
from cwas_dask.engine.tiles import Scope
from cwas_dask.node_analysis.effects import NO_EFFECTS, Effects


class NodeJob(Job):
    """A job whose blocks are seeds. A new method needs no subclass: it uses `StatisticJob`."""

    reduction: Reduction
    effects: Effects = NO_EFFECTS

    @property
    @abstractmethod
    def need(self) -> Need:
        """The memory that the work after the reduction takes. The planner finds its time by trial."""

    @property
    def scope(self) -> Scope:  # type: ignore[override]
        return self.reduction.scope

    @property
    def shared(self) -> Reduction | None:
        return self.reduction if self.reduction.shared else None

    @property
    def prepared(self) -> Delayed | None:
        return self.reduction.prepared if isinstance(self.reduction, FactoredPass) else None

    def plan(self, seeds: np.ndarray, resources: Resources) -> Plan:
        """Cut the seeds into blocks that fit a worker's memory, both while reducing and while testing."""
        reduction = self.reduction
        outputs = Need(per_seed=2 * sum(output.bytes_per_seed for output in self.outputs.values()))
        testing = self.need + reduction.output + outputs
        plan = make_plan(self.scope, seeds, resources, reduction.need, testing, least=reduction.least_block)
        return with_steps(reduction, plan) if isinstance(reduction, SampledPass) else plan

    def reduced(self, block: Block) -> np.ndarray:
        """The block's summaries (seed, ...), which an earlier task may have made already."""
        if isinstance(block.given, np.ndarray):
            return block.given
        prepared = [] if block.given is None else [block.given]
        return self.reduction(block.indices, block.width, *prepared)

    def options(self) -> dict[str, Any]:
        """The options for the provenance, from which the report writes its methods sentence."""
        return {}

    def coords(self) -> dict[str, Any]:
        """Labels for the dimensions of `outputs`."""
        return {}


def allocate(outputs: Mapping[str, Output], seeds: int) -> dict[str, np.ndarray]:
    """An empty array (seed, ...) for each output."""
    return {name: np.empty((seeds, *output.sizes.values()), output.dtype) for name, output in outputs.items()}
