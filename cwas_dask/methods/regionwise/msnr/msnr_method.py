"""The method `msnr`: its options, and how its tasks make a result. The statistics are in protocol.py."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.inference import as_one_test
from cwas_dask.design.model import Model, new_directions
from cwas_dask.edge_analysis.edge_memory import EdgeNeed
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy, RegionMethod
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, named_task
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.atlas import Atlas
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.ids import natural
from cwas_dask.io.tabular.region_join import with_join
from cwas_dask.keys import digest
from cwas_dask.methods.regionwise.msnr.msnr_report import MsnrReport
from cwas_dask.methods.regionwise.msnr.protocol import MODELS, Protocol
from cwas_dask.numerics.networks.network_regression import POINTS, ROUNDS, Communities
from cwas_dask.results.attributes import provenance_of
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.network_choice import NetworkChoice

_MOST_TASKS = 16  # that share the draws
_BY_COMMUNITY = ("term", "community", "other_community")
_SHAPES: Shapes = {
    **dict.fromkeys(["p", "lambda1", "lambda2"], ((), float)),
    **dict.fromkeys(["gamma", "community_t", "community_p_fdr"], (_BY_COMMUNITY, float)),
    **dict.fromkeys(["t", "p_fdr"], (("term", *EDGE), float)),
    "grid_lambda1": (("round", "step1"), float),
    "grid_lambda2": (("round", "step2"), float),
    "grid_error": (("round", "step1", "step2"), float),
    "theta": (EDGE, float),
    "rank": ((), np.int32),
    "error": (("model",), float),
    "permuted_error": (("permutation",), float),
    "held_out": (("subject",), bool),
}


@dataclass(frozen=True, eq=False)
class _Study(EdgeStudy):
    groups: tuple[str, ...] = ()  # each parcel's community
    joined_by: str = ""  # how a table of communities was joined to the parcels


def _within_communities(study: EdgeStudy, groups: list[str]) -> _Study:
    """Keep the parcels that lie in a community. `groups` names each parcel's, and is blank for none."""
    if len(set(groups) - {""}) < 2:
        raise InputError("The parcels fall in fewer than 2 communities. Check that --communities fits them.")
    names = study.parcels.names
    outside = [name for name, group in zip(names, groups, strict=True) if not group]
    if outside:
        warn(f"Left out {counted(len(outside), 'parcel')} in no community: {listing(outside)}.")
    kept = np.flatnonzero(np.array(groups) != "")
    labels = np.where(np.isin(study.parcels.labels, kept), np.searchsorted(kept, study.parcels.labels), -1)
    parcels = Parcels(labels.astype(np.int32), tuple(names[parcel] for parcel in kept))
    return replace(_Study(**vars(study)), parcellations=(parcels,), groups=tuple(groups[parcel] for parcel in kept))


def _tested_terms(model: Model) -> dict[str, np.ndarray]:
    """Return each tested column (subject) by name, as the user gave it."""
    terms: dict[str, np.ndarray] = {}
    for columns in model.contrasts.values():
        terms |= columns
    return terms


def _covariate_terms(model: Model) -> dict[str, np.ndarray]:
    """Return each covariate's column (subject) by name. The columns of a wider covariate are numbered from 1."""
    terms = {}
    for name, values in model.covariates:
        for number, column in enumerate(values.T, start=1):
            label = f"{name} [{number}]" if values.shape[1] > 1 else name
            terms[label] = column
    return terms


_COMMUNITIES = Flag("FILE", "A table of each region's community, or an image.", list[str])


@dataclass(frozen=True, eq=False, kw_only=True)
class Msnr(RegionMethod):
    """Multi-scale network regression: a low-rank mean network, plus sparse effects between communities."""

    report = MsnrReport

    communities: Annotated[Atlas | pd.DataFrame, _COMMUNITIES]
    community_column: Annotated[str | None, Flag("NAME", "In the table.  [default: community]")] = None
    community_labels: Annotated[Pathlike | None, Flag("FILE", "The image's numbers and names.", str)] = None

    def align(self, store: Store, design: Design) -> EdgeStudy:
        study = super().align(store, design)
        if study.draws.model.within:
            raise InputError(
                "MSNR predicts other subjects' networks, so it tests no change within one. Use glm or nbs."
            )
        if study.scope.rows < 15:
            raise InputError(f"{study.scope.rows} subjects cannot fill five folds and a held-out set. MSNR needs 15.")
        study = replace(study, draws=replace(study.draws, model=as_one_test(study.draws.model)))
        choice = NetworkChoice(self.communities, self.community_column, self.community_labels)
        groups, joined_by = choice.groups(store.space, study.parcels, study.regions(), "--community-column")
        return replace(_within_communities(study, groups), joined_by=joined_by)

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """Each term of the model, a covariate too, has its own matrices and its own rows of edges.tsv."""
        model = study.draws.model
        terms = model.basis.shape[1] - 1 + sum(tested.shape[1] for tested in model.phenotypes.values())
        return EdgeNeed(working=400 + 100 * terms, result=300 * terms)

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        assert isinstance(study, _Study)
        model = study.draws.model
        tested_terms = _tested_terms(model)
        covariate_terms = _covariate_terms(model)
        tested = np.column_stack(list(tested_terms.values()))
        covariates = np.reshape(list(covariate_terms.values()), (len(covariate_terms), len(tested))).T
        # The phenotypes enter one model, so this refuses any that are collinear with each other.
        new_directions((" + ".join(model.phenotypes), tested), model.basis, model.covariates, model.record["table"])
        communities = sorted(set(study.groups), key=natural)
        membership = np.equal.outer(study.groups, communities).astype(float)
        protocol = Protocol(study.draws, tested, covariates, Communities(membership))

        key = digest("msnr", blocks.job.key, study.draws.key, study.groups, list(covariate_terms))
        # The result's key holds for any coding of the tested terms, but the penalised fit does not.
        tasks_key = digest(key, tested)
        edges = study.edges(blocks)
        splits = named_task(f"splits-{key}", protocol.summarise, edges)
        tasks = min(_MOST_TASKS, len(study.draws))
        errors = [
            checkpointed_task(f"errors-{task}-{tasks_key}", partial(protocol.errors, task, tasks), splits)
            for task in range(tasks)
        ]
        arrays = named_task(f"msnr-{tasks_key}", protocol.describe, edges, splits, errors)

        coords: dict[str, Any] = {
            "term": [*tested_terms, *covariate_terms],
            "community": communities,
            "other_community": communities,
            "model": MODELS,
            "round": range(ROUNDS),
            "step1": range(POINTS),
            "step2": range(POINTS),
            "permutation": range(1, len(study.draws)),
            "subject": model.subjects,
        }
        options = {"communities": len(communities), "tested": list(tested_terms)}
        result = study.result(self.name, key, arrays, _SHAPES, options, **coords)
        result = result.assign_attrs(provenance=json.dumps(with_join(provenance_of(result), study.joined_by)))
        result = result.drop_vars(["phenotype", "inference"], errors="ignore")
        return result.assign(source_community=("source", np.array(study.groups, object)))
