"""Computing a lazy result block by block, so that it can resume and its nulls stay on disk."""

import logging
import uuid
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import dask.array as da
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Task

from cwas_dask.engine.client import Resources, compute_each
from cwas_dask.engine.graph import Work, run_block, runs, take_part, work_of
from cwas_dask.engine.shelf import Shelf, Shelved
from cwas_dask.errors import InputError, listing
from cwas_dask.io.location import Location
from cwas_dask.io.workers import active_client, blind_workers
from cwas_dask.io.zarr_files import ROOT
from cwas_dask.keys import digest
from cwas_dask.progress import progress_bar
from cwas_dask.version import __version__

logger = logging.getLogger("cwas_dask")


def _keep_block(shelf: Shelf, work: Work, *inputs: Any) -> Shelved:
    return shelf.put(work.seeds, run_block(work, *inputs))


class Checkpoints:
    """The blocks that some lazy datasets need."""

    def __init__(self, datasets: Sequence[xr.Dataset], folder: Location) -> None:
        self._folder, self._run = folder, uuid.uuid4().hex
        self._graph: dict[Any, Any] = {}
        for dataset in datasets:
            if dataset.__dask_graph__() is not None:
                self._graph |= cull(dict(dataset.__dask_graph__()), list(flatten(dataset.__dask_keys__())))[0]
        self._work: dict[Any, Work] = work_of(self._graph)
        self._done: dict[Any, Shelved] = {}

    @property
    def resources(self) -> Resources | None:
        """What the blocks were planned for; None if there are none."""
        return max((work.resources for work in self._work.values()), key=lambda r: r.memory, default=None)

    def check_stores(self) -> None:
        client = active_client()
        for store in {work.scope.store.location for work in self._work.values()}:
            if client and (blind := blind_workers(client, [store / ROOT])):
                raise InputError(
                    f"{store}: the workers {listing(blind, 3)} cannot read this store. Put it where they can, such as "
                    "on S3, and give them its credentials."
                )

    def compute(self, progress: bool, relay: bool) -> None:
        """Compute and keep the blocks that no earlier run finished.

        With `relay`, workers cannot reach the folder, so they send their blocks here to be kept.
        """
        by_job = defaultdict(list)
        for key, work in self._work.items():
            by_job[work.job].append(key)
        graph, waiting = dict(self._graph), {}
        for job, keys in by_job.items():
            shelf = Shelf(self._folder / digest(__version__, job.key))
            blocks = [self._work[key].seeds for key in keys]
            for key, found, cached in zip(
                keys, shelf.find(blocks, exact=not self._work[keys[0]].by_seed), job.cached(blocks), strict=True
            ):
                if found:
                    self._done[key] = found
                    continue
                # A shelved block is a different value, so it has its own key, in this run only.
                kept = (f"keep-{digest(key[0], self._run)}", key[1])
                inputs = self._graph[key].args[: 1 if cached else None]
                graph[kept] = Task(kept, run_block, *inputs) if relay else Task(kept, _keep_block, shelf, *inputs)
                waiting[kept] = key, shelf
        if self._done:
            logger.info(f"Resuming: {len(self._done):,} of {len(self._work):,} blocks are already done.")
        total, resources = sum(self._work[key].size for key, _ in waiting.values()), self.resources
        at_once = resources.workers * resources.threads if resources else 1
        with progress_bar("Testing", total, show=progress, at_once=at_once) as advance:

            def finished(kept: Any, block: Any) -> None:
                key, shelf = waiting[kept]
                self._done[key] = shelf.put(self._work[key].seeds, block) if relay else block
                advance(self._work[key].size)

            if waiting:
                compute_each(cull(graph, list(waiting))[0], list(waiting), finished)

    def reading(self, dataset: xr.Dataset) -> xr.Dataset:
        """The same dataset, still lazy, but reading its blocks from disk."""
        graph = {
            key: Task(key, take_part, self._done[task.args[0].key], task.args[1])
            if runs(task, take_part) and task.args[0].key in self._done
            else task
            for key, task in self._graph.items()
        }
        out = dataset.copy()
        for variable in out.variables.values():
            if isinstance(array := variable.data, da.Array):
                tasks = cull(graph, list(flatten(array.__dask_keys__())))[0]
                variable.data = da.Array(tasks, array.name, array.chunks, meta=array._meta)
        return out
