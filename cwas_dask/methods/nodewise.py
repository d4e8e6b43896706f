"""What the node-wise permutation tests share: their set-up, and the shape of their results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.design.design import Design, align
from cwas_dask.design.draws import Draws
from cwas_dask.engine.client import Resources, find_resources
from cwas_dask.engine.graph import DRAW, Job, Output, map_seeds
from cwas_dask.engine.results import node_coordinates, result_attributes
from cwas_dask.engine.tiles import Scope
from cwas_dask.io.node_maps import Mask, select_nodes
from cwas_dask.keys import digest


@dataclass(frozen=True, eq=False)
class Study:
    scope: Scope
    seeds: np.ndarray
    draws: Draws
    resources: Resources


def set_up(
    cohort: Cohort,
    design: Design,
    permutations: int,
    random_state: int,
    seed_mask: Mask | None,
    workers: int | None,
    memory: str | int | None,
) -> Study:
    store = store_of(cohort)
    draws = Draws(align(design, store.subjects, store.covariates()), permutations, random_state)
    scope = Scope(store, store.positions(draws.model.subjects))
    return Study(scope, select_nodes(store.space, seed_mask, "seed mask"), draws, find_resources(workers, memory))


def null_outputs(draws: Draws, **observed: Mapping[str, int]) -> dict[str, Output]:
    """The outputs of a test: its statistic and rank under every draw, and whatever else it observed."""
    phenotypes = {"phenotype": len(draws.model.phenotypes)}
    return {
        "null_statistic": Output(np.float32, {**phenotypes, DRAW: len(draws)}),
        "null_rank": Output(np.min_scalar_type(len(draws)), {**phenotypes, DRAW: len(draws)}),
        **{name: Output(np.float32, {**phenotypes, **sizes}) for name, sizes in observed.items()},
    }


def allocate(outputs: Mapping[str, Output], seeds: int) -> dict[str, np.ndarray]:
    return {name: np.empty((seeds, *output.sizes.values()), output.dtype) for name, output in outputs.items()}


def node_result(method: str, job: Job, study: Study, options: dict[str, Any], **coords: Any) -> xr.Dataset:
    store, draws, seeds = study.scope.store, study.draws, study.seeds
    variables = map_seeds(job, seeds, study.resources)
    observed = {
        "statistic": variables["null_statistic"].isel({DRAW: 0}),
        "p": variables["null_rank"].isel({DRAW: 0}) / len(draws),
    }
    neighbours = {"neighbours": xr.Variable(("node", "neighbour"), store.space.neighbours[seeds])}
    coords |= node_coordinates(store, seeds) | {"phenotype": np.array(list(draws.model.phenotypes), object)}
    options = {
        "permutations": draws.permutations,
        **options,
        "seeds": len(seeds),
        "targets": len(study.scope.targets),
    }
    provenance = {"options": options, "random_state": draws.random_state, **draws.model.record}
    attrs = result_attributes(method, store, digest(job.key, seeds), provenance)
    result = xr.Dataset(observed | variables | neighbours, coords, attrs)
    return result.squeeze("phenotype", drop=True) if len(draws.model.phenotypes) == 1 else result
