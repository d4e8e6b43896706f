"""Tasks that come before a job's blocks, where one pass over the store must serve many blocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from cwas_dask.engine.block_cache import BlockCache, CachedBlock
from cwas_dask.engine.rates import Cost
from cwas_dask.numerics.compiled.jit import one_thread

Arrays = Mapping[str, np.ndarray] | CachedBlock


@dataclass(frozen=True, eq=False)
class Step:
    """A task that makes an array for each of some consecutive blocks."""

    stage: str  # for the progress bar
    blocks: range
    seeds: Sequence[np.ndarray]  # those of each block
    subjects: np.ndarray  # positions in the scope
    work: Callable[[np.ndarray, Iterator[np.ndarray]], np.ndarray]  # from the seeds and the inputs, to a row per seed
    cost: Callable[["Step"], Cost]  # for the planner
    after: Sequence["Step"] = ()  # its inputs are their arrays for its blocks

    @property
    def name(self) -> np.ndarray:
        """What the step is filed under in a `BlockCache`. It changes if the blocks are cut differently."""
        return np.concatenate([self.blocks, *self.seeds, list(map(len, self.seeds)), self.subjects])


def stages_of(steps: Sequence[Step]) -> list[str]:
    """The names of the steps' stages, in order and without repeats."""
    return list(dict.fromkeys(step.stage for step in steps))


def arrays_of(inputs: Sequence[tuple[Arrays, str]]) -> Iterator[np.ndarray]:
    """Yield a step's inputs one at a time, so that each is read only when it is wanted."""
    return (arrays[name] for arrays, name in inputs)


def _run(step: Step, cache: BlockCache | None, inputs: Sequence[tuple[Arrays, str]]) -> Arrays:
    """Do a step's work, and split its rows into an array for each block, named by the block's number."""
    with one_thread():
        rows = step.work(np.concatenate(step.seeds), arrays_of(inputs))
    cuts = np.cumsum([len(seeds) for seeds in step.seeds])[:-1]
    arrays = {str(block): part for block, part in zip(step.blocks, np.split(rows, cuts), strict=True)}
    return cache.put(step.name, arrays) if cache else arrays


def _only(arrays: Arrays, name: str) -> Arrays:
    return {name: arrays[name].copy()}


class StepTasks:
    """The tasks that some blocks need. With a `cache`, arrays pass through it, and no step there is done again."""

    def __init__(self, steps: Sequence[Step], name: str, cache: BlockCache | None) -> None:
        self.tasks: dict[Any, Task] = {}
        self._keys = {step: (f"{step.stage}-{name}", number) for number, step in enumerate(steps)}
        self._caches: dict[str, BlockCache] = {}
        self._done: dict[Step, CachedBlock | None] = {}
        if cache is None:
            return
        for stage in stages_of(steps):
            self._caches[stage] = BlockCache(cache.folder / stage.lower())
            stage_steps = [step for step in steps if step.stage == stage]
            found = self._caches[stage].find([step.name for step in stage_steps], exact=True)
            self._done.update(zip(stage_steps, found, strict=True))

    def inputs(self, steps: Sequence[Step], blocks: Sequence[int]) -> List:
        """The arrays that `steps` make for `blocks`, as the argument of a task that reads them with `arrays_of`."""
        inputs = []
        for step in steps:
            for block in blocks:
                if block in step.blocks:
                    inputs.append(List(self._source(step, block), str(block)))
        return List(*inputs)

    def _source(self, step: Step, block: int) -> CachedBlock | TaskRef:
        """Where a block's array comes from: the step's checkpoint, or else a task, which is added to `tasks`."""
        if done := self._done.get(step):
            return done
        key = self._keys[step]
        cache = self._caches.get(step.stage)
        if key not in self.tasks:
            self.tasks[key] = Task(key, _run, replace(step, after=()), cache, self.inputs(step.after, step.blocks))
        if cache:
            return TaskRef(key)
        part = (f"part-{key[0]}", key[1], block)  # so that a worker is sent only the arrays that it needs
        self.tasks[part] = Task(part, _only, TaskRef(key), str(block))
        return TaskRef(part)
