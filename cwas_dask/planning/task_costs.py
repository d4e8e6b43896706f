"""The cost of every task of a run, stage by stage."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.graph import Block
from cwas_dask.engine.memory import Plan
from cwas_dask.engine.rates import SECONDS_PER_NEW_BYTE, Cost, Prepares, TileStream, work_time
from cwas_dask.engine.steps import Step
from cwas_dask.node_analysis.node_job import NodeJob


@dataclass(frozen=True, eq=False)
class TrialDraws(Draws):
    """Every block builds the draws, which takes seconds for a biobank. All of a plan's trials share one build."""

    @classmethod
    def of(cls, draws: Draws) -> "TrialDraws":
        return cls(*(getattr(draws, each.name) for each in fields(draws)))

    @cached_property
    def _built(self) -> tuple[list[Drawn], float]:
        started = time.thread_time()
        return super().build(), time.thread_time() - started

    def build(self) -> list[Drawn]:
        return self._built[0]

    @property
    def seconds(self) -> float:
        return self._built[1]


def _testing_seconds(job: NodeJob, plan: Plan, draws: TrialDraws) -> tuple[float, float]:
    """To test a block's summaries: for the block, and for each of its seeds."""
    seeds = np.concatenate(plan.blocks)
    some = min(len(seeds), 64 if len(job.scope.subjects) < 400 else 5)
    one, several = (Block(seeds[:count], plan.width, job.reduction.example(count)) for count in (1, some))
    job(one)  # it may compile
    first = work_time(lambda: job(one))
    each = max(work_time(lambda: job(several)) - first, 0) / max(some - 1, 1)
    return draws.seconds + max(first - each, 0), each


def stage_costs(job: NodeJob, plan: Plan, draws: TrialDraws) -> dict[str, list[Cost]]:
    """In order. Reductions and steps describe their own work, and this adds the arrays that pass between them."""
    reduction, stages = job.reduction, defaultdict[str, list[Cost]](list)
    own = {step: step.cost(step) for step in plan.steps}
    kept_per_seed = {step: cost.kept // sum(map(len, step.seeds)) for step, cost in own.items()}
    sizes = list(map(len, plan.blocks))

    def fetching(steps: Sequence[Step], blocks: range) -> Cost:
        files = [kept_per_seed[step] * sizes[at] for step in steps for at in _common(step.blocks, blocks)]
        return Cost(files=len(files), file_bytes=sum(files))

    for step, cost in own.items():
        stages[step.stage].append(replace(cost, writes=len(step.blocks) + 1) + fetching(step.after, step.blocks))
    if isinstance(reduction, Prepares):
        stages["Preparing"] = reduction.preparing_costs()
    stream = TileStream(job.scope, plan.width, reduction.lanes, reduction.pairs)
    per_block, per_seed = _testing_seconds(job, plan, draws)
    # A reduction's need is that of its largest step, if it has any, and they have counted it.
    fresh = reduction.output if plan.steps else reduction.need(plan.width)
    per_seed += reduction.seconds_per_seed() + SECONDS_PER_NEW_BYTE * fresh.per_seed
    kept = sum(output.bytes_per_seed for output in job.outputs.values())
    for at, seeds in enumerate(plan.blocks):
        cost = Cost(per_block + len(seeds) * per_seed, kept=len(seeds) * kept) + fetching(plan.given, range(at, at + 1))
        if reduction.passes:
            cost += stream(seeds) * reduction.passes
        if isinstance(reduction, Prepares):
            cost += reduction.block_reading(seeds)
        stages["Testing"].append(cost)
    return dict(stages)


def _common(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))
