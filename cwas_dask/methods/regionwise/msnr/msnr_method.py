"""Multi-scale network regression."""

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
from cwas_dask.design.model import new_directions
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


@dataclass(frozen=True, eq=False)
class _Study(EdgeStudy):
    groups: tuple[str, ...] = ()  # each parcel's community
    joined_by: str = ""  # how a table of communities was joined to the parcels


def _within_communities(study: EdgeStudy, groups: list[str]) -> _Study:
    kept, names = np.flatnonzero(np.array(groups) != ""), study.parcels.names
    if len(set(groups) - {""}) < 2:
        raise InputError("The parcels fall in fewer than 2 communities. Check that --communities fits them.")
    if outside := [name for name, group in zip(names, groups, strict=True) if not group]:
        warn(f"Left out {counted(len(outside), 'parcel')} in no community: {listing(outside)}.")
    labels = np.where(np.isin(study.parcels.labels, kept), np.searchsorted(kept, study.parcels.labels), -1)
    parcels = Parcels(labels.astype(np.int32), tuple(names[at] for at in kept))
    return replace(_Study(**vars(study)), parcellations=(parcels,), groups=tuple(groups[at] for at in kept))


_COMMUNITIES = Flag("FILE", "A table of each region's community, or an image.", list[str])


@dataclass(frozen=True, eq=False, kw_only=True)
class Msnr(RegionMethod):
    """Model each network as a low-rank mean, plus sparse effects between communities. Nothing is computed yet.

    The tested columns and the covariates are all terms of one model. Its penalties are tuned anew in every draw.

    Parameters
    ----------
    communities, community_column, community_labels
        A table with a row per region, whose column ``community`` (or `community_column`) gives its community. With
        an atlas it may be an image, such as Yeo's networks, with a file of `community_labels`.
    random_state
        The seed of the permutations, the folds, and the fifth of the subjects that is held out.

    The other options are those of `glm`.

    Returns
    -------
    xarray.Dataset
        Lazy ``gamma`` (term, community, other_community), ``theta``, each model's held-out ``error``, and ``p``,
        which tests the tested columns together.
    """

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
        model, groups = study.draws.model, study.groups
        names = sorted(set(groups), key=natural)
        tested = {name: column for each in model.contrasts.values() for name, column in each.items()}
        x = np.column_stack(list(tested.values()))
        new_directions((" + ".join(model.phenotypes), x), model.basis, model.covariates, model.record["table"])
        adjusted = {
            name + (f" [{at + 1}]" if values.shape[1] > 1 else ""): column
            for name, values in model.covariates
            for at, column in enumerate(values.T)
        }
        covariates = np.reshape(list(adjusted.values()), (len(adjusted), len(x))).T
        protocol = Protocol(study.draws, x, covariates, Communities(np.equal.outer(groups, names).astype(float)))
        key, edges = digest("msnr", blocks.job.key, study.draws.key, groups, list(adjusted)), study.edges(blocks)
        # The result's key holds for any coding of the tested terms, but the penalised fit does not.
        tasks_key = digest(key, x)
        splits, shares = named_task(f"splits-{key}", protocol.summarise, edges), min(16, len(study.draws))
        errors = [
            checkpointed_task(f"errors-{at}-{tasks_key}", partial(protocol.errors, at, shares), splits)
            for at in range(shares)
        ]
        between = ("term", "community", "other_community")
        shapes: Shapes = {
            **dict.fromkeys(["p", "lambda1", "lambda2"], ((), float)),
            **dict.fromkeys(["gamma", "community_t", "community_p_fdr"], (between, float)),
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
        coords: dict[str, Any] = {
            "term": [*tested, *adjusted],
            "community": names,
            "other_community": names,
            "model": MODELS,
        }
        coords |= {"round": range(ROUNDS), "step1": range(POINTS), "step2": range(POINTS)}
        coords |= {"permutation": range(1, len(study.draws)), "subject": model.subjects}
        arrays = named_task(f"msnr-{tasks_key}", protocol.describe, edges, splits, errors)
        result = study.result(
            self.name, key, arrays, shapes, {"communities": len(names), "tested": list(tested)}, **coords
        )
        result = result.assign_attrs(provenance=json.dumps(with_join(provenance_of(result), study.joined_by)))
        return result.drop_vars(["phenotype", "inference"], errors="ignore").assign(
            source_community=("source", np.array(groups, object))
        )
