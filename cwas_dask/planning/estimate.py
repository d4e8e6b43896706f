"""A plan's figures, and how they are shown."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from cwas_dask.display import facts_html, facts_text
from cwas_dask.errors import counted

_USUAL_RATE = 10**8  # bytes a second that a core can expect of an object store
_NOTABLE_WAIT = 0.2  # of the wall time


def _size(count: float) -> str:
    """Write a number of bytes with three digits, in MB or a larger unit."""
    # The factor makes 999.6 MB, which would round to four digits, 1 GB.
    thousands = int(np.clip(np.log10(max(count * 1.0005, 1)) // 3, 2, 6))
    unit = {2: "MB", 3: "GB", 4: "TB", 5: "PB", 6: "EB"}[thousands]
    return f"{count / 1000**thousands:.3g} {unit}"


def _hours(hours: float) -> str:
    return f"{hours:,.0f}" if hours >= 10 else f"{hours:.2g}"


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e13))))


@dataclass(frozen=True)
class Stage:
    """Tasks that run side by side, once the stage before has ended."""

    name: str
    tasks: int
    workers: int  # how many of the workers have a task
    core_hours: float
    wall_seconds: float
    bytes_read: int
    requests: int

    def __str__(self) -> str:
        return (
            f"{counted(self.tasks, 'task')} on {counted(self.workers, 'worker')}, "
            f"{_hours(self.core_hours)} core-hours, {_size(self.bytes_read)} read, {_clock(self.wall_seconds)}"
        )


@dataclass(frozen=True)
class Estimate:
    """The outcome of `plan`. Times assume running workers with cores like this machine's."""

    method: str
    solver: str
    subjects: int
    nodes: int
    seeds: int
    workers: int
    memory: int  # bytes allowed to each worker
    blocks: int
    seeds_per_block: int
    peak_memory: int  # bytes that each worker will reach
    store_bytes: int
    bytes_read: int  # from the store, and of the arrays that pass from one stage to the next
    core_hours: float  # of work, without waiting
    wall_seconds: float
    form: str | None = None  # of the Gram matrices of r: "factored" or "direct"
    bits: int = 32  # of a value in the store
    requests: int = 0  # that bring `bytes_read`
    scratch_bytes: int = 0  # under the output folder, until the run ends
    waiting_seconds: float = 0  # what storage adds to the wall time
    storage_bandwidth: float | None = None
    latency: float = 0
    stages: tuple[Stage, ...] = ()

    @property
    def bandwidth(self) -> float:
        """Bytes a second that storage must deliver to all workers together."""
        return self.bytes_read / self.wall_seconds

    @property
    def core_bandwidth(self) -> float:
        """Bytes read for each second of a core's work."""
        return self.bytes_read / (3600 * self.core_hours)

    @property
    def busy_workers(self) -> float:
        """How many workers have a task, on average over the stages' time."""
        seconds = [stage.wall_seconds for stage in self.stages]
        return float(np.average([stage.workers for stage in self.stages], weights=seconds))

    @property
    def reading_is_limit(self) -> bool:
        """Whether more than a fifth of the wall time is spent waiting for storage."""
        return self.waiting_seconds > _NOTABLE_WAIT * self.wall_seconds

    def _limit(self) -> str:
        """Say whether reading or computing limits the run's speed."""
        if self.reading_is_limit:
            return f"reading; with faster storage the run would take {_clock(self.wall_seconds - self.waiting_seconds)}"
        if self.storage_bandwidth:
            return "computing"
        likely = "reading, on most object stores" if self.core_bandwidth > _USUAL_RATE else "computing"
        return f"{likely}; the times assume that storage keeps up, so give its --bandwidth"

    def _facts(self) -> dict[str, str]:
        storage = f"{_size(self.storage_bandwidth)}/s" if self.storage_bandwidth else "any bandwidth"
        method = f"{self.method}, {self.solver} solver"
        if self.form:
            method += f", r in the {self.form} form"
        return {
            "Method": method,
            "Cohort": f"{self.subjects:,} subjects, {self.nodes:,} nodes, "
            f"{_size(self.store_bytes)} in {self.bits} bits",
            "Blocks": f"{self.blocks:,} of up to {self.seeds_per_block:,} seeds",
            "Memory": f"{_size(self.peak_memory)} per worker, of {_size(self.memory)}",
            "Scratch": _size(self.scratch_bytes),
            **{stage.name: str(stage) for stage in self.stages},
            "Read": f"{_size(self.bytes_read)} in {self.requests:,} requests, at {_size(self.bandwidth)}/s in all "
            f"and {_size(self.core_bandwidth)}/s for each busy core",
            "Storage": f"{storage}, {self.latency * 1000:,.0f} ms a request",
            "Core-hours": _hours(self.core_hours),
            "Wall time": f"{_clock(self.wall_seconds)} on {self.workers:,} workers, "
            f"{self.busy_workers:,.0f} busy on average",
            "Limit": self._limit(),
        }

    def __str__(self) -> str:
        return facts_text(self._facts())

    def _repr_html_(self) -> str:
        return facts_html("Plan (projected)", self._facts())
