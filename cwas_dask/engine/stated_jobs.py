"""The jobs that a lazy result states, and finding their blocks again when it is saved.

Dask is free to merge, flatten or cull the layers of a graph, so nothing here looks at a layer. A result names its
jobs in an attribute, and the task of each block carries its job and its plan.
"""

from collections.abc import Mapping
from typing import Any

import cloudpickle
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Task

from cwas_dask.engine.graph import Blocks, Job, run_planned_block
from cwas_dask.engine.memory import Plan
from cwas_dask.errors import InputError

JOBS = "jobs"  # the attribute: the keys of the jobs, with spaces between them


def with_job(result: xr.Dataset, job: Job) -> xr.Dataset:
    """Record in a lazy result that it is computed from the blocks of `job`."""
    return result.assign_attrs({JOBS: job.key})


def tasks_of(collection: Any) -> dict[Any, Any]:
    """The tasks that a lazy Dataset or array needs, by key."""
    graph = collection.__dask_graph__()
    if graph is None:
        return {}
    return dict(cull(dict(graph), list(flatten(collection.__dask_keys__())))[0])


def blocks_of(result: xr.Dataset, tasks: Mapping[Any, Any] | None = None) -> list[Blocks]:
    """The blocks of each job that a result still waits for. `tasks` are the result's, if they are at hand.

    A result that was computed or persisted waits for none. One whose blocks cannot be told apart from its other
    tasks is refused, since they would otherwise run here, with no memory limit and no checkpoints.
    """
    tasks = tasks_of(result) if tasks is None else tasks
    found: dict[str, Blocks] = {}
    others = []
    for key, task in tasks.items():
        is_block = isinstance(task, Task) and task.func is run_planned_block and isinstance(key, tuple)
        if not is_block:
            others.append(task)
            continue
        name = key[0]
        if name in found:
            continue
        job, plan = task.args[:2]
        blocks = Blocks(job, plan)
        if blocks.name == name:
            found[name] = blocks
        else:  # Dask gave the task another key, under which no checkpoint could take its place
            others.append(task)
    stated = set(result.attrs.get(JOBS, "").split())
    if stated - {blocks.job.key for blocks in found.values()} and _holds_a_plan(others):
        raise InputError(
            f"The blocks of this {result.attrs.get('method')} result cannot be found, so they can be neither sent to "
            "workers nor kept. Dask has wrapped them in other tasks. Save the result as the method "
            "or correct returned it, or compute it first."
        )
    return list(found.values())


class _PlanFinder(cloudpickle.Pickler):
    """Pickling visits all that a task holds, however deeply Dask has wrapped it. The bytes are thrown away."""

    def __init__(self) -> None:
        super().__init__(self, protocol=5, buffer_callback=lambda _: None)
        self.found = False

    def write(self, _: bytes) -> None:
        pass

    def persistent_id(self, value: object) -> str | None:
        if not isinstance(value, Plan):
            return None
        self.found = True
        return "plan"


def _holds_a_plan(tasks: list[Any]) -> bool:
    finder = _PlanFinder()
    finder.dump(tasks)
    return finder.found
