"""What a method declares. `cwas_dask.run` takes these steps, and CONTRIBUTING.md has an example."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import xarray as xr

from cwas_dask.catalogue import name_of
from cwas_dask.cohort.cohort import open_cohort
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.engine.graph import Blocks, Job
from cwas_dask.engine.memory import Plan
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location
from cwas_dask.results.result_kind import ResultKind
from cwas_dask.study.study import Budget, Resampling, Study

Own = TypeVar("Own", bound=Study)


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC, Generic[Own]):
    """An instance is a choice of options.

    The fields become the keywords of the public function and the flags of the command. The class's docstring is the
    function's, its module's is the command's help, and both take the module's name.
    """

    report: ClassVar[type[ResultKind]]  # how its results are reported, when they are new and when they are read back
    needs_design: ClassVar[bool] = True

    resampling: Resampling = field(default_factory=Resampling)
    budget: Budget = field(default_factory=Budget)

    @property
    def name(self) -> str:
        return name_of(type(self))

    @property
    def obstacle(self) -> str | None:
        """Why these options have no sound robust test, if so."""
        return None

    def open(self, source: Location) -> Any:
        return open_cohort(source.url)

    def without_cohort(self, source: Any, design: Design) -> xr.Dataset:
        """The result for an input that is not a cohort."""
        raise InputError(f"Expected a Cohort, but got a {type(source).__name__}. Use open_cohort(store).")

    @abstractmethod
    def align(self, store: Store, design: Design) -> Own: ...

    @abstractmethod
    def job(self, study: Own) -> Job:
        """What each block's task does."""

    def plan(self, study: Own, job: Job) -> Plan:
        """How the job's work is cut into blocks."""
        return job.plan(study.seeds, study.resources)

    @abstractmethod
    def test(self, study: Own, blocks: Blocks) -> xr.Dataset:
        """The lazy result, from the blocks' outputs."""
