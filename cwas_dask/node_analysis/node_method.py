"""What the node-wise methods share: their study, and the shape of their results."""

import logging
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.engine.graph import DRAW, Blocks
from cwas_dask.engine.reductions.factored import direct_cost, form_of, on_r, saving
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import check_choice
from cwas_dask.keys import digest
from cwas_dask.node_analysis.node_job import NodeJob
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import labelled, node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.space.space import Space
from cwas_dask.study.method import Method
from cwas_dask.study.study import Aligned, Masks, Study

logger = logging.getLogger("cwas_dask")

_LONG_RUN = 5e13  # flops for each worker, which take about ten minutes
_WORTH_TELLING = 5  # times as fast


def _tell_if_r_is_faster(study: Study, operators: int) -> None:
    resources = study.resources
    flops_per_thread = direct_cost(study.scope, len(study.seeds), operators) / (resources.workers * resources.threads)
    if flops_per_thread <= _LONG_RUN:
        return
    saved = saving(study.scope, len(study.seeds), resources, operators)
    if saved > _WORTH_TELLING:
        logger.info(
            f"This run will be long. With --connectivity r, its longest step would be about {saved:.0f} times as "
            "fast; `cwas plan` estimates both."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NodeMethod(Method[Study]):
    """A method that gives each node a p-value, from its connections to the targets."""

    masks: Masks = field(default_factory=Masks)
    connectivity: Annotated[str, Flag("z|r", "Fisher's z, or Pearson's r, which can be many times faster.")] = "z"

    def __post_init__(self) -> None:
        check_choice("connectivity", self.connectivity, ("z", "r"))

    def aligned(self, store: Store, design: Design) -> Aligned:
        return Aligned.of(store, design, self.masks)

    def align(self, store: Store, design: Design) -> Study:
        aligned = self.aligned(store, design)
        seeds = self.masks.seeds(store)
        resources = self.budget.resources()
        draws = aligned.draws(self.resampling, self.obstacle)
        return self.on(Study(aligned.scope, seeds, draws, resources))

    def on(self, study: Study) -> Study:
        """The study of the connectivity that was asked for. For r, it takes the cheaper form of the reduction."""
        if self.connectivity == "z":
            return study
        operators = self.operator_count(study.scope)
        return replace(study, scope=on_r(study.scope, len(study.seeds), study.resources, operators))

    def operator_count(self, scope: Scope) -> int:
        """How many Gram matrices each seed has."""
        return 1

    @abstractmethod
    def job(self, study: Study) -> NodeJob: ...

    def test(self, study: Study, blocks: Blocks) -> xr.Dataset:
        """Gather the blocks, each of which tests its own seeds, into a lazy result."""
        job = blocks.job
        seeds = study.seeds
        space = study.scope.store.space
        assert isinstance(job, NodeJob)
        options = job.options() | job.effects.options
        coords = job.coords() | job.effects.coords
        if not study.scope.fisher:
            options |= {"connectivity": "r", "form": form_of(job.reduction)}
        elif isinstance(job.reduction, GramPass) and not all(job.cached(blocks.plan.blocks[:1])):
            _tell_if_r_is_faster(study, len(job.reduction.operators))
        record = study.provenance(options | {"seeds": len(seeds), "targets": len(study.scope.targets)})
        if space.kind == "regions":  # a table of networks may have a row for each, even those dropped at ingest
            record["regions"] = study.scope.store.full_space.coords["region"].tolist()
        return self.assemble(blocks.variables(), space, seeds, digest(job.key, seeds), record, **coords)

    def assemble(
        self,
        variables: dict[str, xr.Variable],
        space: Space,
        seeds: np.ndarray,
        key: str,
        record: Provenance,
        **coords: Any,
    ) -> xr.Dataset:
        """Make the result. It has the dimensions `phenotype` and `variant` only if there are several."""
        observed = {
            "statistic": variables["null_statistic"].isel({DRAW: 0}),
            "p": variables["null_rank"].isel({DRAW: 0}) / variables["null_rank"].sizes[DRAW],
        }  # a job that refines p has a variable `p`, which replaces this one
        neighbours = {"neighbours": xr.Variable(("node", "neighbour"), space.neighbours[seeds])}
        coords = labelled(coords) | phenotype_coordinates(record) | node_coordinates(space, seeds)
        result = xr.Dataset(observed | variables | neighbours, coords, result_attributes(self.name, space, key, record))
        if result.sizes.get("variant") == 1:
            result = result.drop_vars("p_variant").squeeze("variant", drop=True)
        return result.squeeze("phenotype", drop=True) if result.sizes["phenotype"] == 1 else result
