"""Jobs, and their blocks as a Dask graph.

A block's task reads its own tiles from the store. If series were Dask dependencies, every block would need
every chunk, and the cluster would have to hold the cohort.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from cwas_dask.engine.block_cache import BlockCache, CachedBlock
from cwas_dask.engine.buffers import keeping_buffers
from cwas_dask.engine.client import Resources
from cwas_dask.engine.memory import Need, Plan
from cwas_dask.engine.named_tasks import UnfusedTask
from cwas_dask.engine.steps import StepTasks
from cwas_dask.engine.tiles import Scope
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.jit import one_thread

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
        """The draws of each chunk. An array without draws has one chunk."""
        draws = self.sizes.get(DRAW, 0)
        step = max(_FEWEST_DRAWS_PER_CHUNK, -(-draws // _MOST_DRAW_CHUNKS))
        return [slice(start, min(start + step, draws)) for start in range(0, draws, step)] or [slice(None)]


class Reduction(Protocol):
    """Turns a block's tiles into a small summary per seed."""

    @property
    def scope(self) -> Scope: ...
    @property
    def key(self) -> str:
        """A digest of everything that the summaries depend on."""

    @property
    def shared(self) -> bool:
        """Whether other methods can use the same summaries."""

    @property
    def output(self) -> Need:
        """The memory of the summaries."""

    @property
    def passes(self) -> int:
        """How often a block reads the store."""

    @property
    def lanes(self) -> int:
        """How many subjects its tiles interleave."""

    @property
    def pairs(self) -> bool:
        """Whether its products are of 16-bit integers."""

    @property
    def least_block(self) -> int:
        """The fewest seeds for which reading the store is worth it."""

    def need(self, width: int) -> Need:
        """The memory that a block needs, with tiles of `width` targets."""

    def seconds_per_seed(self) -> float:
        """The time to reduce a seed's tiles, from a short trial."""

    def example(self, seeds: int) -> np.ndarray:
        """Random summaries, on which to time a job."""

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """The summaries (seed, ...) of a block."""


@dataclass(frozen=True, eq=False)
class Block:
    """One task's share of a job."""

    indices: np.ndarray  # its seeds' numbers, or for a region-level job its subjects' positions in the scope
    width: int  # of a tile
    given: Any = None  # the job's `prepared` value, its `shared` reduction's summaries, or its steps' arrays


class Job(ABC):
    """Turns a block into named arrays."""

    scope: Scope

    @property
    @abstractmethod
    def key(self) -> str:
        """A digest that changes whenever the job's arrays could. Checkpoints are filed under it."""

    @abstractmethod
    def plan(self, indices: np.ndarray, /, resources: Resources) -> Plan:
        """Cut the seeds, or for a region-level job the subjects, into blocks that suit the resources."""

    @abstractmethod
    def __call__(self, block: Block) -> Mapping[str, np.ndarray]: ...

    @property
    def outputs(self) -> Mapping[str, Output]:
        """Its arrays, if they have a row per seed. They can then serve blocks that are cut differently."""
        return {}

    @property
    def prepared(self) -> Delayed | None:
        """A value that every block is given."""
        return None

    @property
    def shared(self) -> Reduction | None:
        """A reduction that gets tasks of its own, so that methods that are computed together run it only once."""
        return None

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        """For each block, whether the job can do without what it is given."""
        return [False] * len(blocks)

    def size(self, indices: np.ndarray, /) -> int:
        """A block's share of the progress bar."""
        return len(indices)


def run_block(
    job: Job, block: Block, cache: BlockCache | None, given: Any = None
) -> Mapping[str, np.ndarray] | CachedBlock:
    """Compute a block's arrays, by the names that `Blocks` asks for. With a `cache`, keep them there."""
    with one_thread(), keeping_buffers():
        arrays = job(Block(block.indices, block.width, given))
    if job.outputs:
        chunks = {}
        for name, output in job.outputs.items():
            for part, draws in enumerate(output.draw_slices()):
                chunks[f"{name}.{part}"] = np.asarray(arrays[name], output.dtype)[..., draws]
        arrays = chunks
    return cache.put(block.indices, arrays) if cache else arrays


def run_planned_block(job: Job, plan: Plan, index: int, given: Any = None) -> Mapping[str, np.ndarray] | CachedBlock:
    """A block's task in a lazy result. It carries the whole plan, so that `save` can build the job's tasks anew."""
    return run_block(job, Block(plan.blocks[index], plan.width), None, given)


def _reduce(reduction: Reduction, seeds: np.ndarray, width: int) -> np.ndarray:
    with one_thread():
        return reduction(seeds, width)


def _take(block: Any, name: str) -> np.ndarray:
    """One array of a block, which is either in memory or a checkpoint."""
    return np.ascontiguousarray(block[name])


class Blocks:
    """A job's tasks, and lazy views of their arrays. The task of block `index` has the key ``(name, index)``."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self.job, self.plan = job, plan
        self.token = digest(
            job.key, str(job.scope.store.location), plan.blocks, plan.width, *(step.name for step in plan.steps)
        )
        self.name = f"block-{self.token}"

    def _inputs(
        self, indices: Iterable[int], name: str, cache: BlockCache | None
    ) -> tuple[dict[int, list[Any]], dict[Any, Task]]:
        """What each of these blocks is given, which is nothing or one value, and the tasks that make those values."""
        job = self.job
        plan = self.plan
        indices = list(indices)
        steps = StepTasks(plan.steps, name, cache)
        prepared = job.prepared
        reducing = f"reduce-{digest(job.shared.key, plan.blocks, plan.width)}" if job.shared else None
        given: dict[int, list[Any]] = {}
        tasks = {}
        for index, cached in zip(indices, job.cached([plan.blocks[index] for index in indices]), strict=True):
            if cached:
                given[index] = []
            elif reducing:
                tasks[reducing, index] = Task((reducing, index), _reduce, job.shared, plan.blocks[index], plan.width)
                given[index] = [TaskRef((reducing, index))]
            elif plan.given:
                given[index] = [steps.inputs(plan.given, [index])]
            else:
                given[index] = [] if prepared is None else [TaskRef(prepared.key)]
        return given, tasks | steps.tasks

    def tasks(self, indices: Iterable[int], name: str, cache: BlockCache | None = None) -> dict[Any, Task]:
        """The tasks of some blocks, keyed by `name`, with all that they need. A `cache` takes their checkpoints."""
        given, tasks = self._inputs(indices, name, cache)
        for index, inputs in given.items():
            block = Block(self.plan.blocks[index], self.plan.width)
            tasks[name, index] = Task((name, index), run_block, self.job, block, cache, *inputs)
        if (prepared := self.job.prepared) is not None:
            tasks |= dict(prepared.dask)
        return tasks

    @cached_property
    def _lazy_graph(self) -> HighLevelGraph:
        given, tasks = self._inputs(range(len(self.plan.blocks)), self.name, None)
        for index, inputs in given.items():
            key = (self.name, index)
            tasks[key] = UnfusedTask(key, run_planned_block, self.job, self.plan, index, *inputs)
        prepared = self.job.prepared
        before = [] if prepared is None else [prepared]
        return HighLevelGraph.from_collections(self.name, MaterializedLayer(tasks), before)

    def _taking(self, array: str) -> tuple[str, HighLevelGraph]:
        """The name of a layer that takes one array from every block, and the graph that ends in that layer."""
        name = f"{array}-{self.token}"
        output = self.job.outputs.get(array)
        tasks = {}
        for index in range(len(self.plan.blocks)):
            block = TaskRef((self.name, index))
            if output is None:
                tasks[name, index] = Task((name, index), _take, block, array)
                continue
            for part in range(len(output.draw_slices())):
                key: Any = (name, index, *(part if dim == DRAW else 0 for dim in output.sizes))
                tasks[key] = Task(key, _take, block, f"{array}.{part}")
        layers = {**self._lazy_graph.layers, name: MaterializedLayer(tasks)}
        return name, HighLevelGraph(layers, {**self._lazy_graph.dependencies, name: {self.name}})

    def parts(self, array: str) -> list[Delayed]:
        """The array of that name from every block, each as a delayed value."""
        name, graph = self._taking(array)
        return [Delayed(key, graph, layer=name) for key in graph.layers[name]]

    def variables(self) -> dict[str, xr.Variable]:
        """The job's `outputs`, along `node`."""
        variables = {}
        for name, output in self.job.outputs.items():
            chunks = [tuple(len(seeds) for seeds in self.plan.blocks)]
            for dim, size in output.sizes.items():
                if dim == DRAW:
                    chunks.append(tuple(part.stop - part.start for part in output.draw_slices()))
                else:
                    chunks.append((size,))
            layer, graph = self._taking(name)
            variables[name] = xr.Variable(("node", *output.sizes), da.Array(graph, layer, chunks, dtype=output.dtype))
        return variables
