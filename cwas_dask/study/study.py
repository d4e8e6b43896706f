"""A cohort and a design brought together, and the options that most methods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, cast

import numpy as np

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.store import Store
from cwas_dask.design.align import align
from cwas_dask.design.design import Design, question_of
from cwas_dask.design.draws import Draws
from cwas_dask.design.inference import NoiseSample, with_inference
from cwas_dask.design.model import Model
from cwas_dask.design.selection import LIKE_A_SITE
from cwas_dask.engine.client import Resources, find_resources
from cwas_dask.engine.reductions.noise_sample import sample_connections
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, counted
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import cohort_record

_SITE = Flag("COLUMN", "Describe each finding at each of its levels.  [default: a covariate named like site]")
_RULES = Flag("auto|permutation|robust", "robust allows for unequal noise; auto uses it where needed.")


@dataclass(frozen=True)
class Resampling:
    """The options of the null distribution."""

    permutations: Annotated[int, Flag("M", "The smallest p-value is 1/(M+1).")] = 2000
    random_state: Annotated[int, Flag("N", "The seed of every random draw.")] = 0
    inference: Annotated[str, _RULES] = "auto"

    def draws(self, model: Model, sample: Any, obstacle: str | None = None) -> Draws:
        """Choose each phenotype's rule, and define its draws. `sample` and `obstacle` are as for `with_inference`."""
        model = with_inference(model, self.inference, sample, obstacle)
        return Draws.checked(model, self.permutations, self.random_state)


@dataclass(frozen=True)
class Budget:
    """The computing resources that a run may use."""

    workers: Annotated[int | None, Flag("N", "Local workers.  [default: one per core]")] = None
    memory: Annotated[str | int | None, Flag("SIZE", "Memory per worker, such as 4GB.", str)] = None

    def resources(self) -> Resources:
        return find_resources(self.workers, self.memory)


@dataclass(frozen=True, eq=False)
class Masks:
    """The nodes that are tested, and those whose connections to them are used."""

    seed_mask: Annotated[Mask | None, Flag("FILE [RIGHT]", "Test only these nodes.", list[str])] = None
    target_mask: Annotated[Mask | None, Flag("FILE [RIGHT]", "Use only these targets.", list[str])] = None

    def seeds(self, store: Store) -> np.ndarray:
        return select_nodes(store.space, self.seed_mask, "seed mask")

    def scope(self, store: Store, subjects: np.ndarray, visits: Visits | None = None) -> Scope:
        targets = None if self.target_mask is None else select_nodes(store.space, self.target_mask, "target mask")
        if targets is not None and len(targets) < 3:
            raise InputError(f"The target mask holds {counted(len(targets), 'node')}. A pattern needs at least 3.")
        return Scope(store, subjects, targets, visits)


@dataclass(frozen=True)
class Sites:
    """The column at whose levels findings are described."""

    site: Annotated[str | None, _SITE] = None

    def column(self, design: Design) -> str | None:
        """The column that was asked for, or else a covariate or stratum that is named like a site."""
        asked = question_of(design)
        if self.site is not None:
            return asked.table.require(self.site) if self.site else None
        used = [*asked.formula.columns.values(), *asked.grouping.values()]
        return next((name for name in used if LIKE_A_SITE.fullmatch(name)), None)


@dataclass(frozen=True, eq=False)
class Aligned:
    """A design's model, and the part of a cohort that goes with it."""

    model: Model
    scope: Scope

    @classmethod
    def of(cls, store: Store, design: Design, masks: Masks | None = None, labels: Sequence[str] = ()) -> "Aligned":
        model = align(design, store.subjects, store.covariates(), labels=labels)
        return cls(model, (masks or Masks()).scope(store, store.positions(model.scans), model.visits))

    @cached_property
    def noise_sample(self) -> NoiseSample:
        """Some connections and each row's number of frames, from which unequal noise is judged."""
        frames = self.scope.store.index.frames.values[self.scope.subjects]
        if self.scope.visits:  # a row made of several scans counts as one scan that is as noisy
            frames = 1 / self.scope.visits.variances(1 / frames)
        return NoiseSample(sample_connections(self.scope), frames)

    def draws(self, resampling: Resampling, obstacle: str | None = None) -> Draws:
        return resampling.draws(self.model, lambda: self.noise_sample, obstacle)


@dataclass(frozen=True, eq=False)
class Study:
    """All that a job is made from: the data to read, the nodes to test, the draws and the resources."""

    scope: Scope
    seeds: np.ndarray  # the nodes that are tested
    draws: Draws
    resources: Resources

    def provenance(self, options: dict[str, Any]) -> Provenance:
        return provenance(self.draws, options) | {"cohort": cohort_record(self.scope.store)}


def provenance(draws: Draws, options: dict[str, Any]) -> Provenance:
    """The record of a run: its options, its random state, and how the design was read."""
    options = {"permutations": draws.permutations, **options}
    return cast(Provenance, {"options": options, "random_state": draws.random_state, **draws.model.record})
