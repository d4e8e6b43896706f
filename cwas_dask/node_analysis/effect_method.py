"""A node-wise method that gives a statistic, and gets effect sizes and refined p-values in return."""

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design, question_of
from cwas_dask.design.draws import Draws
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.node_analysis.effects import Effects
from cwas_dask.node_analysis.node_method import NodeMethod
from cwas_dask.node_analysis.node_statistic import NodeStatistic
from cwas_dask.node_analysis.statistic_job import StatisticJob
from cwas_dask.study.study import Aligned, Sites, Study

Joined = TypeVar("Joined")

_FOLDS = Flag("K|COLUMN", "Add r_cv, from K folds or leaving out each level of a column.", str)
_MOST = Flag("N", "Draw on where p is still small, down to 1/(N+1).")


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectMethod(NodeMethod):
    """The base of most node-wise methods. A subclass adds its options as fields, and defines `statistic`."""

    cross_validate: Annotated[int | str | None, _FOLDS] = None
    sites: Sites = field(default_factory=Sites)
    max_permutations: Annotated[int | None, _MOST] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_permutations is not None:
            shared = check_count("permutations", self.resampling.permutations, 1)
            if check_count("max_permutations", self.max_permutations, 1) <= shared:
                raise InputError(
                    f"--max-permutations is {self.max_permutations:,}, and every node gets {shared:,} permutations. "
                    "Give a larger number, or leave it out."
                )

    @abstractmethod
    def statistic(self, study: Study) -> NodeStatistic[Any]:
        """Check the options against the study, and say how each seed is reduced and tested."""

    def job(self, study: Study) -> StatisticJob:
        return self.job_of(self.statistic(study), study.draws)

    def job_of(self, statistic: NodeStatistic[Any], draws: Draws) -> StatisticJob:
        """The job that tests a statistic, with the effect sizes and the refinement that were asked for."""
        most = None if self.max_permutations is None else int(self.max_permutations)
        return StatisticJob(self.name, statistic, draws, self._effects(draws), most)

    def aligned(self, store: Store, design: Design) -> Aligned:
        return self.with_labels(design, lambda labels: Aligned.of(store, design, self.masks, labels))

    def with_labels(self, design: Design, join: Callable[[Sequence[str]], Joined]) -> Joined:
        """Call `join` with the columns that effect sizes need: the site's first, and that of the folds last.

        One column may be both.
        """
        folds = self._folds
        site = self.sites.column(design)
        labels = [question_of(design).table.require(folds)] if isinstance(folds, str) else []
        if site and self.sites.site is None:  # nobody asked for this column, so it must not stop the run
            with suppress(InputError):
                return join([site, *labels])
            site = None
        return join([site, *labels] if site else labels)

    @property
    def _folds(self) -> int | str | None:
        """`cross_validate` as a number of folds or the name of a column. The command gives both as text."""
        asked = self.cross_validate
        if asked is None:
            return None
        if isinstance(asked, str) and re.fullmatch(r"[-+]?[0-9]{1,18}", asked):
            asked = int(asked)
        if isinstance(asked, str) and asked:
            return asked
        return check_count("cross_validate", asked, 2)

    def _effects(self, draws: Draws) -> Effects:
        folds = self._folds
        labels = list(draws.model.labels)  # in the order of `with_labels`
        site = labels[0] if labels and self.sites.site != "" else None
        effects = Effects.choose(draws, labels[-1] if isinstance(folds, str) else folds, site)
        if self.sites.site and not effects.sites:
            warn(f"Sites are not described: that needs a one-column phenotype that varies at two levels of {site!r}.")
        return effects
