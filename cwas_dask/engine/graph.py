"""Seed blocks to a Dask graph.

A block's task reads its own tiles from the store. If series were Dask dependencies, every block would need
every chunk, and the cluster would have to hold the cohort.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from cwas_dask.engine.client import Resources
from cwas_dask.engine.holding import holding
from cwas_dask.engine.plan import Need, Plan, make_plan
from cwas_dask.engine.tiles import Scope
from cwas_dask.keys import digest
from cwas_dask.numerics.jit import one_thread

DRAW = "draw"
_MOST_DRAW_CHUNKS = 32
_FEWEST_DRAWS_PER_CHUNK = 128


@dataclass(frozen=True)
class Output:
    """An array with a row per seed. If its last dimension is `draw`, it is chunked along that too."""

    dtype: Any
    sizes: Mapping[str, int]

    @property
    def bytes_per_seed(self) -> int:
        return np.dtype(self.dtype).itemsize * int(np.prod(list(self.sizes.values())))

    def draw_slices(self) -> list[slice]:
        draws = self.sizes.get(DRAW, 0)
        step = max(_FEWEST_DRAWS_PER_CHUNK, -(-draws // _MOST_DRAW_CHUNKS))
        return [slice(low, min(low + step, draws)) for low in range(0, draws, step)] or [slice(None)]


class Reduction(Protocol):
    """Turns a block's tiles into a small summary per seed."""

    @property
    def scope(self) -> Scope: ...
    @property
    def key(self) -> str: ...
    @property
    def shared(self) -> bool: ...
    @property
    def output(self) -> Need: ...
    @property
    def passes(self) -> int:
        """How often a block reads the store."""

    @property
    def members(self) -> int:
        """How many subjects its tiles interleave."""

    def need(self, width: int) -> Need: ...
    def seconds_per_seed(self) -> float:
        """The time to reduce a seed's tiles, from a short trial."""

    def example(self, seeds: int) -> np.ndarray:
        """Random summaries, on which to time a job."""

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Block:
    """What a job gets: seeds, and their summaries on request."""

    seeds: np.ndarray
    reduction: Reduction
    width: int
    given: np.ndarray | None

    def reduced(self) -> np.ndarray:
        return self.reduction(self.seeds, self.width) if self.given is None else self.given


class Job(Protocol):
    """Turns summaries into outputs. `key` must change whenever they could."""

    @property
    def reduction(self) -> Reduction: ...
    @property
    def key(self) -> str: ...
    @property
    def outputs(self) -> Mapping[str, Output]: ...
    @property
    def need(self) -> Need: ...
    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        """For each block, whether the job can do without its summaries."""

    def __call__(self, block: Block) -> Mapping[str, np.ndarray]: ...


class Uncached:
    """A job that always needs its summaries."""

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        return [False] * len(blocks)


@dataclass(frozen=True, eq=False)
class Work:
    """One block of one job, as a task carries it."""

    job: Job
    plan: Plan
    seeds: np.ndarray
    by_seed = True  # its arrays have a row per seed, so they can serve blocks that are cut differently

    @property
    def scope(self) -> Scope:
        return self.job.reduction.scope

    @property
    def size(self) -> int:
        return len(self.seeds)

    @property
    def resources(self) -> Resources:
        return self.plan.resources

    def run(self, reduced: np.ndarray | None = None) -> dict[str, np.ndarray]:
        arrays = self.job(Block(self.seeds, self.job.reduction, self.plan.width, reduced))
        return {
            f"{name}.{part}": np.asarray(arrays[name], output.dtype)[..., draws]
            for name, output in self.job.outputs.items()
            for part, draws in enumerate(output.draw_slices())
        }


class WholeJob(Protocol):
    """Turns a block of seeds, or of subjects, into arrays that describe the block as a whole."""

    @property
    def scope(self) -> Scope: ...
    @property
    def key(self) -> str: ...
    def cached(self, blocks: list[np.ndarray]) -> list[bool]: ...
    @property
    def __call__(self) -> Callable[..., dict[str, np.ndarray]]: ...


@dataclass(frozen=True, eq=False)
class WholeWork:
    """One block of a `WholeJob`. The job is called with the block, `arguments`, and the task's input if it has one."""

    job: WholeJob
    resources: Resources
    seeds: np.ndarray
    size: int  # its share of the progress bar
    arguments: tuple[Any, ...] = ()
    by_seed = False

    @property
    def scope(self) -> Scope:
        return self.job.scope

    def run(self, *inputs: Any) -> dict[str, np.ndarray]:
        return self.job(self.seeds, *self.arguments, *inputs)


def run_block(work: Work | WholeWork, *inputs: Any) -> dict[str, np.ndarray]:
    """A block's outputs, by the names that `take_part` asks for."""
    with one_thread(), holding():
        return work.run(*inputs)


def runs(task: Any, function: Any) -> bool:
    return isinstance(task, Task) and task.func is function


def work_of(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: task.args[0] for key, task in graph.items() if runs(task, run_block)}


def take_part(block: Any, name: str) -> np.ndarray:
    return np.ascontiguousarray(block[name])


def _reduce(reduction: Reduction, seeds: np.ndarray, width: int) -> np.ndarray:
    with one_thread():
        return reduction(seeds, width)


def plan_job(job: Job, seeds: int, resources: Resources) -> Plan:
    outputs = Need(per_seed=2 * sum(output.bytes_per_seed for output in job.outputs.values()))
    return make_plan(
        job.reduction.scope, seeds, resources, job.reduction.need, job.need + job.reduction.output + outputs
    )


def map_seeds(job: Job, seeds: np.ndarray, resources: Resources) -> dict[str, xr.Variable]:
    """A job's outputs as lazy variables along `node`."""
    plan = plan_job(job, len(seeds), resources)
    cut = (seeds, plan.bounds, plan.width)
    token = digest(job.key, str(job.reduction.scope.store.location), *cut)
    reduce_name = f"reduce-{digest(job.reduction.key, *cut)}"
    blocks = np.split(seeds.astype(np.int32), plan.bounds[1:-1])
    reductions, tasks = {}, {}
    for index, (block, cached) in enumerate(zip(blocks, job.cached(blocks), strict=True)):
        inputs = []
        if job.reduction.shared and not cached:  # methods computed together meet at these keys
            key = (reduce_name, index)
            reductions[key] = Task(key, _reduce, job.reduction, block, plan.width)
            inputs.append(TaskRef(key))
        key = (f"block-{token}", index)
        tasks[key] = Task(key, run_block, Work(job, plan, block), *inputs)

    variables = {}
    for name, output in job.outputs.items():
        array_name = f"{name}-{token}"
        layers = {f"block-{token}": tasks, array_name: dict(_parts(array_name, name, output, list(tasks)))}
        dependencies: dict[str, set[str]] = {f"block-{token}": set(), array_name: {f"block-{token}"}}
        if reductions:
            layers[reduce_name] = reductions
            dependencies |= {reduce_name: set(), f"block-{token}": {reduce_name}}
        chunks = [tuple(map(len, blocks))] + [
            tuple(part.stop - part.start for part in output.draw_slices()) if dim == DRAW else (size,)
            for dim, size in output.sizes.items()
        ]
        array = da.Array(HighLevelGraph(layers, dependencies), array_name, chunks, dtype=output.dtype)
        variables[name] = xr.Variable(("node", *output.sizes), array)
    return variables


def map_blocks(works: Sequence[WholeWork], names: Sequence[str], *inputs: Delayed) -> dict[str, list[Delayed]]:
    """For each name, that array of every block. The job's key must cover its `inputs`."""
    cut = [(work.seeds, work.arguments) for work in works]
    token = digest(works[0].job.key, str(works[0].scope.store.location), cut)
    tasks = {}
    for index, work in enumerate(works):
        key = (f"block-{token}", index)
        tasks[key] = Task(key, run_block, work, *(TaskRef(each.key) for each in inputs))
    blocks = Delayed(key, HighLevelGraph.from_collections(key[0], tasks, inputs), layer=key[0])
    parts = {}
    for name in names:
        layer = f"{name}-{token}"
        own = {(layer, key[1]): Task((layer, key[1]), take_part, TaskRef(key), name) for key in tasks}
        graph = HighLevelGraph.from_collections(layer, own, [blocks])
        parts[name] = [Delayed(part, graph, layer=layer) for part in own]
    return parts


def _parts(array_name: str, name: str, output: Output, blocks: list[Any]) -> Iterator[tuple[Any, Task]]:
    for index, block in enumerate(blocks):
        for part in range(len(output.draw_slices())):
            key = (array_name, index, *(part if dim == DRAW else 0 for dim in output.sizes))
            yield key, Task(key, take_part, TaskRef(block), f"{name}.{part}")
