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

StudyType = TypeVar("StudyType", bound=Study)


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC, Generic[StudyType]):
    """A statistical method. An instance is a choice of its options.

    The fields become the flags of the command, and the method's function in `cwas_dask.api` has the same keywords. A
    field that is itself a dataclass stands for its fields. The method's name is its key in `catalogue.METHODS`.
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
        """The reason why these options have no sound robust test, or None if they have one."""
        return None

    def open(self, source: Location) -> Any:
        """Open the input that the command was given."""
        return open_cohort(source.url)

    def without_cohort(self, source: Any, design: Design) -> xr.Dataset:
        """The result for an input that is not a cohort."""
        raise InputError(f"Expected a Cohort, but got a {type(source).__name__}. Use open_cohort(store).")

    @abstractmethod
    def align(self, store: Store, design: Design) -> StudyType:
        """Match the design to the cohort's subjects, and choose each phenotype's inference rule."""

    @abstractmethod
    def job(self, study: StudyType) -> Job:
        """What each block's task does."""

    def plan(self, study: StudyType, job: Job) -> Plan:
        """How the job's work is cut into blocks."""
        return job.plan(study.seeds, study.resources)

    @abstractmethod
    def test(self, study: StudyType, blocks: Blocks) -> xr.Dataset:
        """The lazy result, from the blocks' outputs."""
