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
    """Draws that are built once for all of a plan's trials, and that know how long that took.

    In a real run every block builds the draws, which takes seconds for a biobank.
    """

    @classmethod
    def of(cls, draws: Draws) -> "TrialDraws":
        return cls(*(getattr(draws, field.name) for field in fields(draws)))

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
    """Measure the seconds that testing a block takes: a fixed part for the block, and a part for each seed."""
    seeds = np.concatenate(plan.blocks)
    trial_seeds = min(len(seeds), 64 if len(job.scope.subjects) < 400 else 5)
    one_seed = Block(seeds[:1], plan.width, job.reduction.example(1))
    several_seeds = Block(seeds[:trial_seeds], plan.width, job.reduction.example(trial_seeds))
    job(one_seed)  # it may compile
    first_seed = work_time(lambda: job(one_seed))
    per_seed = max(work_time(lambda: job(several_seeds)) - first_seed, 0) / max(trial_seeds - 1, 1)
    return draws.seconds + max(first_seed - per_seed, 0), per_seed


def stage_costs(job: NodeJob, plan: Plan, draws: TrialDraws) -> dict[str, list[Cost]]:
    """Return the cost of each task, by stage, with the stages in the order in which they run.

    Reductions and steps describe their own work. This adds the arrays that pass between them.
    """
    reduction = job.reduction
    stages: dict[str, list[Cost]] = defaultdict(list)
    step_costs = {step: step.cost(step) for step in plan.steps}
    kept_per_seed = {step: cost.kept // sum(map(len, step.seeds)) for step, cost in step_costs.items()}
    block_sizes = list(map(len, plan.blocks))

    def fetching(steps: Sequence[Step], blocks: range) -> Cost:
        """Return the cost of reading what `steps` kept for these blocks: a file for each step and block."""
        file_sizes = []
        for step in steps:
            for block in _common(step.blocks, blocks):
                file_sizes.append(kept_per_seed[step] * block_sizes[block])
        return Cost(files=len(file_sizes), file_bytes=sum(file_sizes))

    for step, cost in step_costs.items():
        stages[step.stage].append(replace(cost, writes=len(step.blocks) + 1) + fetching(step.after, step.blocks))
    if isinstance(reduction, Prepares):
        stages["Preparing"] = reduction.preparing_costs()

    stream = TileStream(job.scope, plan.width, reduction.lanes, reduction.pairs)
    per_block, per_seed = _testing_seconds(job, plan, draws)
    # A reduction's need is that of its largest step, if it has any, and they have counted it.
    new_memory = reduction.output if plan.steps else reduction.need(plan.width)
    per_seed += reduction.seconds_per_seed() + SECONDS_PER_NEW_BYTE * new_memory.per_seed
    output_bytes_per_seed = sum(output.bytes_per_seed for output in job.outputs.values())
    for block, seeds in enumerate(plan.blocks):
        cost = Cost(per_block + len(seeds) * per_seed, kept=len(seeds) * output_bytes_per_seed)
        cost += fetching(plan.given, range(block, block + 1))
        if reduction.passes:
            cost += stream(seeds) * reduction.passes
        if isinstance(reduction, Prepares):
            cost += reduction.block_reading(seeds)
        stages["Testing"].append(cost)
    return dict(stages)


def _common(one: range, other: range) -> range:
    """Return the blocks that are in both ranges."""
    return range(max(one.start, other.start), min(one.stop, other.stop))
