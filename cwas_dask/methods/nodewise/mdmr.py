"""Multivariate distance matrix regression. STORE may be a table of distances between subjects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.design.align import align
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.inference import NoiseSample
from cwas_dask.engine.graph import Block, Output
from cwas_dask.engine.memory import Need
from cwas_dask.engine.named_tasks import lazy_variables, named_task
from cwas_dask.engine.reductions.factored import gram_pass
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.errors import InputError, warn
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.subject_matrix import read_subject_matrix
from cwas_dask.keys import digest
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.effects import Effects
from cwas_dask.node_analysis.node_job import NodeJob, apply_test, null_outputs
from cwas_dask.node_analysis.refinement import Refinement, Statistic, forms_of
from cwas_dask.numerics.statistics.distance import (
    gower,
    map_correlations,
    map_covariances,
    quadratic_forms,
    residual_kernel,
)
from cwas_dask.numerics.statistics.kernel_pca import double_centre
from cwas_dask.numerics.statistics.minp import exceedances
from cwas_dask.space.operators import IDENTITY
from cwas_dask.space.space import region_space
from cwas_dask.study.study import Study, provenance


def pseudo_f(centred: np.ndarray, basis: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """Test a Gower matrix. R² is the phenotype's share of the whole variation, covariates' included."""
    residual = residual_kernel(centred, basis)
    forms = quadratic_forms(residual, drawn.distinct)
    explained = drawn.expand(forms / drawn.variances(residual))
    columns = len(drawn.distinct)
    error = np.maximum(np.trace(residual) - explained, 1e-30) / (len(basis) - drawn.absorbed - basis.shape[1] - columns)
    statistic = (explained / columns / error).astype(np.float32)
    return {
        "null_statistic": statistic,
        "null_rank": exceedances(statistic),
        "r2": forms[0] / (np.trace(centred) or 1),
    }


def _test(
    centred: Callable[[int, bool], np.ndarray], seeds: int, effects: Effects, refinement: Refinement
) -> dict[str, np.ndarray]:
    """`centred` gives a seed's Gower matrix under a rule. The pseudo-F rises with its quadratic form."""
    draws, sized = refinement.draws, partial(effects, components=effects.of_kernel)
    matrices = ({robust: centred(seed, robust) for robust in draws.model.rules} for seed in range(seeds))
    tested = apply_test(matrices, pseudo_f, draws, null_outputs(draws, r2={}) | effects.outputs, seeds, sized)

    def statistic(seed: int, basis: np.ndarray, observed: Drawn) -> Statistic:
        return forms_of([centred(seed, bool(observed.noise))], basis, observed)

    return refinement(tested, statistic)


@dataclass(frozen=True, eq=False)
class MdmrJob(NodeJob):
    reduction: GramPass
    draws: Draws
    refinement: Refinement
    effects: Effects

    @property
    def key(self) -> str:
        return digest("mdmr", self.reduction.key, self.draws.key, *self.effects.key, *self.refinement.key)

    @property
    def outputs(self) -> dict[str, Output]:
        return null_outputs(self.draws, r2={}) | self.effects.outputs | self.refinement.outputs

    @property
    def need(self) -> Need:
        kernel = 8 * len(self.draws.model.subjects) ** 2
        return Need(2 * self.draws.nbytes + 6 * kernel) + self.effects.need() + self.refinement.need(1, kernel)

    def options(self) -> dict[str, Any]:
        return self.refinement.options

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        # A seed's own entry is 0 and adds nothing to any sum, so leaving it out only changes the count.
        targets = self.reduction.scope.targets
        counts = len(targets) - np.isin(block.indices, targets)
        # The distance is √(2(1−ρ)), whose Gower matrix is the centred ρ. Noise lowers a subject's ρ with everyone,
        # which is a difference of means, so the robust test does not divide maps by their own spread.
        likeness, grams = {False: map_correlations, True: map_covariances}, self.reduced(block)[:, 0]

        def centred(seed: int, robust: bool) -> np.ndarray:
            return double_centre(likeness[robust](grams[seed], counts[seed]))

        return _test(centred, len(counts), self.effects, self.refinement)


class MdmrReport(EffectReport):
    """What a report says of this method."""

    title = "MDMR"
    sentence = "Association was tested by multivariate distance matrix regression (Shehzad et al., 2014)."
    references = {
        "Shehzad et al., 2014": "A multivariate distance-based analytic framework for connectome-wide association "
        "studies. NeuroImage 93:74.",
    }
    statistic = "pseudo-F"


@dataclass(frozen=True, eq=False, kw_only=True)
class Mdmr(EffectMethod):
    """Test whether subjects with similar phenotypes have similar connectivity maps. Nothing is computed yet.

    In place of a cohort, it takes a table of distances between subjects, labelled with their ids; the result
    then has one node. The options are those of `skpcr`.

    Returns a lazy Dataset with the pseudo-F as ``statistic``, its ``p``, and ``r2``.
    """

    report = MdmrReport

    def job(self, study: Study) -> MdmrJob:
        draws = study.draws
        return MdmrJob(gram_pass(study.scope, (IDENTITY,)), draws, self.refinement(draws), self.effects(draws))

    def open(self, source: Location) -> Any:
        return source.url if source.name.lower().endswith((".csv", ".tsv", ".txt", ".xlsx")) else super().open(source)

    def without_cohort(self, source: Pathlike | pd.DataFrame, design: Design) -> xr.Dataset:
        if self.connectivity != "z":
            raise InputError("A distance matrix has no connectivity to choose. Leave out --connectivity.")
        if self.masks.seed_mask is not None or self.masks.target_mask is not None:
            raise InputError("A distance matrix has no nodes to mask. Leave out the masks.")
        if self.budget.workers is not None or self.budget.memory is not None:
            warn("A distance matrix is tested in one task, so --workers and --memory are not used. Leave them out.")
        name, ids, distances = read_subject_matrix(source)
        if distances.min() < 0 or np.diag(distances).max() > 1e-6 * distances.max() or not distances.any():
            raise InputError(f"{name}: these are not distances. They must be positive, and 0 on the diagonal.")
        model = self.with_labels(design, lambda labels: align(design, ids, labels=labels))
        used = np.isin(ids, model.subjects)
        centred = gower(distances[np.ix_(used, used)])

        def coordinates() -> NoiseSample:
            values, vectors = np.linalg.eigh(centred)
            return NoiseSample([vectors * np.sqrt(values.clip(0))])

        draws = self.resampling.draws(model, coordinates)
        effects, refinement = self.effects(draws), self.refinement(draws)
        outputs = null_outputs(draws, r2={}) | effects.outputs | refinement.outputs
        key = digest("mdmr", distances, draws.key, *effects.key, *refinement.key)
        shapes = {label: (("node", *out.sizes), out.dtype) for label, out in outputs.items()}
        tested = named_task(f"mdmr-{key}", partial(_test, lambda *_: centred, 1, effects, refinement))
        sizes = {dim: size for out in outputs.values() for dim, size in out.sizes.items()}
        variables = lazy_variables(tested, shapes, {"node": 1, **sizes})
        record = provenance(draws, effects.options | refinement.options) | {"distances": name}
        return self.assemble(variables, region_space(["distances"]), np.arange(1), key, record, **effects.coords)
