"""What the region-level methods share: their study, and the shape of their results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Draws
from cwas_dask.edge_analysis.edge_memory import EdgeNeed, check_memory
from cwas_dask.edge_analysis.parcel_choice import ParcelSource, choose_parcels
from cwas_dask.engine.graph import Blocks, Job
from cwas_dask.engine.memory import Plan
from cwas_dask.engine.named_tasks import Shapes, lazy_variables
from cwas_dask.engine.reductions.connectomes import EdgePass, stacked
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.region_join import Regions, with_join
from cwas_dask.provenance import AtlasRecord
from cwas_dask.results.attributes import labelled, node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.method import Method
from cwas_dask.study.study import Aligned, Study

_ATLAS = Flag("FILE [RIGHT]", "The parcels: an image, or a `cwas parcellate` folder.", list[str])
EDGE = ("source", "target")


@dataclass(frozen=True, eq=False)
class ParcelChoice:
    """The options that say which parcels a region-level method works on."""

    atlas: Annotated[ParcelSource | None, _ATLAS] = None
    atlas_labels: Annotated[Pathlike | None, Flag("FILE", "The atlas's numbers and names.", str)] = None
    resolutions: Annotated[Numbers | None, Flag("LIST", "Numbers of BASC parcels, such as 10,50.", str)] = None


@dataclass(frozen=True, eq=False)
class EdgeStudy(Study):
    """A study of the edges between parcels."""

    parcellations: tuple[Parcels, ...]  # one for each resolution
    atlases: list[AtlasRecord]  # their records for the provenance; empty if the cohort's regions are the parcels
    baseline: Scope | None = None  # the same subjects' other runs, which are subtracted

    @property
    def parcels(self) -> Parcels:
        """The parcels, for a method that takes only one resolution."""
        if len(self.parcellations) > 1:
            sizes = listing(map(len, self.parcellations))
            raise InputError(
                f"The atlas has the resolutions {sizes}, and only glm takes several. Choose one with --resolutions."
            )
        return self.parcellations[0]

    @property
    def finest(self) -> int:
        """The position of the resolution that has the most parcels."""
        return int(np.argmax([len(parcels) for parcels in self.parcellations]))

    def regions(self, resolution: int = 0) -> Regions:
        """Return the parcels as a user's table may list them, which includes any that were dropped."""
        store = self.scope.store
        if not self.atlases:
            return Regions.of(store.space, store.full_space.coords["region"].tolist())
        atlas = self.atlases[resolution]
        return Regions(list(atlas["coverage"]), self.parcellations[resolution].names, atlas["labels"], from_atlas=True)

    def edges(self, blocks: Blocks, name: str = "0", missing_as_zero: bool = False) -> Delayed:
        """Join the blocks' edges into one lazy float32 array (row, edge). A row is a subject, or a scan of one."""
        return stacked(blocks.parts(name), missing_as_zero, self.scope.visits)

    def result(
        self, method: str, key: str, arrays: Delayed, shapes: Shapes, options: Mapping[str, Any], **coords: Any
    ) -> xr.Dataset:
        """Make a lazy result from a task's `arrays`, whose dimensions and types `shapes` gives.

        It has the dimensions `phenotype` and `resolution` only where there are several.
        """
        space = self.scope.store.space
        model = self.draws.model
        resolutions = [len(parcels) for parcels in self.parcellations]
        # Resolutions name their parcels differently, so with several the matrices' rows are numbered.
        parcel_labels = np.arange(1, max(resolutions) + 1) if len(resolutions) > 1 else self.parcellations[0].names
        coords |= dict.fromkeys(EDGE, parcel_labels)
        coords |= {"phenotype": list(model.phenotypes), "resolution": resolutions}
        sizes = {name: len(values) for name, values in coords.items()} | {"node": len(space)}
        variables = lazy_variables(arrays, shapes, sizes) | parcel_variables(self.parcellations, "source")

        provenance = self.provenance(dict(options))
        provenance["atlases"] = self.atlases
        provenance = with_join(provenance, *(atlas["joined_by"] for atlas in self.atlases))
        coords = labelled(coords) | node_coordinates(space, np.arange(len(space)))
        coords |= phenotype_coordinates(model.record)
        result = xr.Dataset(variables, coords, result_attributes(method, space, key, provenance))
        if len(resolutions) == 1:
            result = result.drop_vars("parcel_name")
        single_dims = [dim for dim in ("phenotype", "resolution") if sizes[dim] == 1]
        return result.squeeze(single_dims, drop=True).transpose("node", ...)


def parcel_variables(parcellations: Sequence[Parcels], dim: str) -> dict[str, xr.Variable]:
    """Return each node's parcel, from 1 with 0 for none, and the parcels' names along `dim`, padded with blanks."""
    most_parcels = max(len(parcels) for parcels in parcellations)
    names = np.full((len(parcellations), most_parcels), "", object)
    for resolution, parcels in enumerate(parcellations):
        names[resolution, : len(parcels)] = parcels.names
    numbers = np.stack([parcels.labels + 1 for parcels in parcellations], axis=1)
    return {
        "parcel": xr.Variable(("node", "resolution"), numbers),
        "parcel_name": xr.Variable(("resolution", dim), names),
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionMethod(Method[EdgeStudy]):
    """A method that reduces each subject to the edges between parcels, and tests all the edges at once."""

    parcels: ParcelChoice = field(default_factory=ParcelChoice)

    def label_columns(self, design: Design) -> list[str]:
        """Name the columns of the phenotype table that the model should keep as text, such as the site."""
        return []

    def align(self, store: Store, design: Design) -> EdgeStudy:
        aligned = Aligned.of(store, design, labels=self.label_columns(design))
        return self.study(aligned.scope, aligned.draws(self.resampling, self.obstacle))

    def study(self, scope: Scope, draws: Draws, baseline: Scope | None = None) -> EdgeStudy:
        """Choose the parcels, and check that their edges fit in memory."""
        choice = self.parcels
        parcellations, atlases = choose_parcels(scope.store, choice.atlas, choice.atlas_labels, choice.resolutions)
        nodes = np.arange(len(scope.store.space))
        study = EdgeStudy(scope, nodes, draws, self.budget.resources(), parcellations, atlases, baseline)
        most_parcels = len(parcellations[study.finest])
        check_memory(self.need(study), len(scope.subjects), most_parcels, draws, study.resources)
        return study

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """The memory that the method holds besides the subjects' edges."""
        return EdgeNeed(result=EdgeNeed.result * len(study.draws.model.phenotypes))

    def plan(self, study: EdgeStudy, job: Job) -> Plan:
        """Split the subjects into blocks, where a node-wise method would split its seeds."""
        return job.plan(np.arange(len(study.scope.subjects)), study.resources)

    def job(self, study: EdgeStudy) -> Job:
        return EdgePass(study.scope, (study.parcels,))
