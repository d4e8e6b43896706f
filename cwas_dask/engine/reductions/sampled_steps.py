"""How the sampled reduction is cut into tasks, so that the store is read as few times as memory allows."""

from dataclasses import replace
from functools import partial

import numpy as np

from cwas_dask.engine.memory import IDLE_WORKER, Need, Plan, is_long_to_read, task_budget
from cwas_dask.engine.reductions.sampled import SUBJECTS_AT_ONCE, SampledPass
from cwas_dask.engine.reductions.sampled_costs import SampledCosts
from cwas_dask.engine.steps import Step

LEARNING, MAPPING, PROJECTING = "Learning", "Mapping", "Projecting"
_SHARE_FOR_SCORES = 0.15  # of a projecting task's memory


def _runs(whole: range, count: int) -> list[range]:
    """Cut a range into `count` consecutive runs of nearly equal length."""
    return [whole[len(whole) * run // count : len(whole) * (run + 1) // count] for run in range(count)]


def with_steps(reduction: SampledPass, plan: Plan) -> Plan:
    """The plan, with the steps that come before its blocks.

    Each block learns from the sample. Runs of blocks then map their patterns. Last, each group of blocks whose patterns
    fit in memory together projects the other subjects, a part of them in each task.
    """
    budget = task_budget(plan.resources)
    threads = plan.resources.workers * plan.resources.threads
    width = plan.width
    all_blocks = range(len(plan.blocks))
    largest_block = max(map(len, plan.blocks))
    sample = reduction.sample.scope.subjects
    others = reduction.others.subjects
    costs = SampledCosts(reduction, width)
    projection_need = reduction.projection_need(width, SUBJECTS_AT_ONCE)
    pattern_need = reduction.pattern_need(width)

    def fewest_runs(blocks: range, need: Need, share: float = 1) -> int:
        """Into how many runs the blocks must be cut, for each to fit that share of a task's memory."""
        blocks_that_fit = int(share * (budget - need.fixed) // (need.per_seed * largest_block))
        return -(-len(blocks) // max(1, blocks_that_fit))

    def seeds_of(blocks: range) -> list[np.ndarray]:
        return plan.blocks[blocks.start : blocks.stop]

    def task_bytes(need: Need, blocks: range) -> int:
        return need.fixed + need.per_seed * sum(map(len, seeds_of(blocks)))

    learning = [
        Step(LEARNING, range(block, block + 1), [seeds], sample, partial(reduction.learn, width), costs.learning)
        for block, seeds in enumerate(plan.blocks)
    ]
    mapping = []
    projecting = []
    peaks = [0]
    subject_batches = range(0, len(others), SUBJECTS_AT_ONCE)
    groups = _runs(all_blocks, fewest_runs(all_blocks, projection_need, 1 - _SHARE_FOR_SCORES))
    threads_per_group = max(1, threads // len(groups))
    for group in groups:
        run_count = fewest_runs(group, pattern_need)
        if not is_long_to_read(reduction.scope):  # then it pays to read more often and keep every thread busy
            run_count = min(len(group), max(run_count, threads_per_group))
        group_mapping = []
        for run in _runs(group, run_count):
            work = partial(reduction.patterns, width)
            learned = learning[run.start : run.stop]
            group_mapping.append(Step(MAPPING, run, seeds_of(run), sample, work, costs.mapping, after=learned))
        longest_run = max((step.blocks for step in group_mapping), key=len)
        peaks.append(task_bytes(pattern_need, longest_run))
        mapping += group_mapping

        score_bytes = 8 * len(others) * reduction.count * largest_block * len(group)
        parts = max(threads_per_group, int(score_bytes / (_SHARE_FOR_SCORES * (budget - projection_need.fixed))) + 1)
        for run in _runs(subject_batches, min(parts, len(subject_batches))):
            subjects = others[run.start : run.stop]
            work = partial(reduction.project, width, subjects)
            projecting.append(
                Step(PROJECTING, group, seeds_of(group), subjects, work, costs.projecting, after=group_mapping)
            )
            peaks.append(task_bytes(reduction.projection_need(width, len(subjects)), group))

    peak = max(plan.peak, IDLE_WORKER + plan.resources.threads * max(peaks))
    return replace(plan, peak=peak, steps=[*learning, *mapping, *projecting], given=[*learning, *projecting])
