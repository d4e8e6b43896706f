"""Computing a lazy result piece by piece, so that it can resume and its nulls stay on disk."""

import logging
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import distributed
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import DataNode, Task

from cwas_dask.engine.block_cache import BlockCache, CachedBlock
from cwas_dask.engine.client import Resources, compute_each
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import call_checkpointed
from cwas_dask.engine.stated_jobs import JOBS, blocks_of, tasks_of
from cwas_dask.engine.steps import stages_of
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.workers import check_workers_see
from cwas_dask.keys import digest
from cwas_dask.progress import progress_bar
from cwas_dask.version import __version__

logger = logging.getLogger("cwas_dask")

_ONLY_PIECE = np.zeros(1, np.int32)  # what a `checkpointed_task` is filed under, in a cache of its own


def _keep(cache: BlockCache, arrays: Mapping[str, np.ndarray]) -> CachedBlock:
    """Keep what a `checkpointed_task` gave. Its files are numbered, since names such as F and f clash on some disks."""
    numbered = {str(number): np.asarray(values) for number, values in enumerate(arrays.values())}
    return cache.put(_ONLY_PIECE, numbered | {"names": np.array(list(arrays))})


def _call_and_keep(cache: BlockCache, function: Any, *inputs: Any) -> CachedBlock:
    return _keep(cache, call_checkpointed(function, *inputs))


def _read_kept(kept: CachedBlock) -> dict[str, np.ndarray]:
    return {str(name): kept[str(number)] for number, name in enumerate(kept["names"])}


def _sent(client: distributed.Client, key: Any, array: np.ndarray) -> Task:
    """A task that gives workers an array from this machine. It goes straight to one, unless there is none yet."""
    return Task(key, np.asarray, client.scatter(array, hash=False) if client.nthreads() else array)


class Checkpoints:
    """The long tasks of some lazy results: the blocks of their jobs, and any `checkpointed_task` after those."""

    def __init__(self, datasets: Sequence[xr.Dataset], folder: Location) -> None:
        self._folder = folder
        self._run = uuid.uuid4().hex
        self._needed: dict[Any, Any] = {}
        self._blocks: dict[str, Blocks] = {}
        for dataset in datasets:
            tasks = tasks_of(dataset)
            self._needed |= tasks
            self._blocks |= {blocks.name: blocks for blocks in blocks_of(dataset, tasks)}
        self._done: dict[Any, Any] = {}  # by the key of a finished task, what reads its checkpoint in its place

    @property
    def resources(self) -> Resources | None:
        """Of the resources that the blocks were planned for, those with most memory. None if there are no blocks."""
        planned = [blocks.plan.resources for blocks in self._blocks.values()]
        return max(planned, key=lambda resources: resources.memory, default=None)

    @property
    def _at_once(self) -> int:
        """How many tasks run at the same time."""
        resources = self.resources
        return resources.workers * resources.threads if resources else 1

    def check_stores(self, client: distributed.Client | None) -> None:
        """Refuse to start if the workers cannot read a cohort that the blocks need."""
        if client:
            for store in {blocks.job.scope.store.location for blocks in self._blocks.values()}:
                check_workers_see(client, store)

    def compute(
        self,
        client: distributed.Client | None,
        progress: bool,
        relay: bool,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        """Compute and keep whatever no earlier run finished.

        With `relay`, workers cannot reach the folder, so they send what they compute here to be kept.
        """
        self._compute_blocks(client, progress, relay, meanwhile)
        self._compute_permutations(client, progress, relay)

    def _compute_steps(
        self, client: distributed.Client | None, blocks: Blocks, tasks: Callable[[], dict[Any, Any]], progress: bool
    ) -> None:
        """Compute and keep what comes before some blocks, a stage at a time. `tasks` gives what is left to do."""
        for stage in stages_of(blocks.plan.steps):
            graph = tasks()
            keys = [key for key in graph if key[0] == f"{stage}-{self._keeping(blocks.name)}"]
            if keys:
                with progress_bar(stage, len(keys), show=progress, at_once=self._at_once) as advance:
                    compute_each(client, cull(graph, keys)[0], keys, finished=lambda key, value: advance(1))

    def _keeping(self, name: str) -> str:
        """The name of a task that keeps its value. It returns a checkpoint, so it needs a key of its own."""
        return f"keep-{digest(name, self._run)}"

    def _compute_blocks(
        self, client: distributed.Client | None, progress: bool, relay: bool, meanwhile: Callable[[], None]
    ) -> None:
        """Find the blocks that have checkpoints, and compute and keep the others."""
        graph: dict[Any, Any] = {}
        waiting: dict[Any, tuple[Blocks, BlockCache]] = {}
        done = 0
        for name, blocks in self._blocks.items():
            cache = BlockCache(self._folder / digest(__version__, blocks.job.key))
            wanted = [index for index in range(len(blocks.plan.blocks)) if (name, index) in self._needed]
            found = cache.find([blocks.plan.blocks[index] for index in wanted], exact=not blocks.job.outputs)
            missing = []
            for index, kept in zip(wanted, found, strict=True):
                if kept:
                    self._done[name, index] = DataNode(None, kept)
                    done += 1
                else:
                    missing.append(index)
            keeping = self._keeping(name)
            if not relay:
                self._compute_steps(client, blocks, partial(blocks.tasks, missing, keeping, cache), progress)
            graph |= blocks.tasks(missing, keeping, None if relay else cache)
            waiting |= {(keeping, index): (blocks, cache) for index in missing}
        if done:
            logger.info(f"Resuming: {done:,} of {done + len(waiting):,} blocks are already done.")
        if relay and waiting:
            logger.info(
                f"{self._folder.parent}: workers may not see this, so this machine keeps and corrects the blocks."
            )
        sizes = {key: blocks.job.size(blocks.plan.blocks[key[1]]) for key, (blocks, _) in waiting.items()}
        with progress_bar("Testing", sum(sizes.values()), show=progress, at_once=self._at_once) as advance:

            def finished(key: Any, value: Any) -> None:
                blocks, cache = waiting[key]
                _, index = key
                kept = cache.put(blocks.plan.blocks[index], value) if relay else value
                self._done[blocks.name, index] = DataNode(None, kept)
                advance(sizes[key])

            if waiting:
                compute_each(client, cull(graph, list(waiting))[0], list(waiting), finished, meanwhile)

    def _compute_permutations(self, client: distributed.Client | None, progress: bool, relay: bool) -> None:
        """Compute and keep each `checkpointed_task` that has no checkpoint. These read the blocks' checkpoints."""
        graph = self._with_checkpoints(self._needed)
        # Only the tasks that take an array from a block were rewritten, and they now read this machine's disk.
        readers = [key for key, task in graph.items() if task is not self._needed[key]]
        waiting: dict[Any, tuple[str, BlockCache]] = {}
        done = 0
        for key, task in list(graph.items()):
            if not (isinstance(task, Task) and task.func is call_checkpointed):
                continue
            cache = BlockCache(self._folder / digest(__version__, key))
            (kept,) = cache.find([_ONLY_PIECE], exact=True)
            if kept:
                self._done[key] = Task(None, _read_kept, kept)
                done += 1
            elif relay:
                waiting[key] = key, cache
            else:
                keeping = self._keeping(key)
                graph[keeping] = Task(keeping, _call_and_keep, cache, *task.args)
                waiting[keeping] = key, cache
        if done:
            logger.info(f"Resuming: {done:,} of {done + len(waiting):,} parts of the test are already done.")
        if not waiting:
            return
        graph = cull(graph, list(waiting))[0]
        if relay and client:
            graph |= {key: _sent(client, key, graph[key]()) for key in readers if key in graph}
        with progress_bar("Permuting", len(waiting), show=progress, at_once=self._at_once) as advance:

            def finished(computed: Any, value: Any) -> None:
                key, cache = waiting[computed]
                self._done[key] = Task(None, _read_kept, _keep(cache, value) if relay else value)
                advance(1)

            compute_each(client, graph, list(waiting), finished)

    def _with_checkpoints(self, tasks: Mapping[Any, Any]) -> dict[Any, Any]:
        """The same tasks, but reading a checkpoint wherever they needed a finished task."""
        rewritten = {}
        for key, task in tasks.items():
            finished = {need: self._done[need] for need in getattr(task, "dependencies", ()) if need in self._done}
            rewritten[key] = task.substitute(finished) if finished else task
        return rewritten

    def reading(self, dataset: xr.Dataset) -> xr.Dataset:
        """The same dataset, still lazy, but reading what is finished from disk. It waits for no job."""
        out = dataset.copy()
        out.attrs.pop(JOBS, None)
        for variable in out.variables.values():
            if isinstance(array := variable.data, da.Array):
                keys = list(flatten(array.__dask_keys__()))
                tasks = cull(self._with_checkpoints(tasks_of(array)), keys)[0]
                variable.data = da.Array(tasks, array.name, array.chunks, meta=array._meta)
        return out
