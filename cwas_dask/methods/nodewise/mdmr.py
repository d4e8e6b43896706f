"""Multivariate distance matrix regression (Shehzad et al., 2014), of a cohort or of a table of distances."""

from collections.abc import Callable, Sequence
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
from cwas_dask.engine.graph import Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.engine.named_tasks import lazy_variables, named_task
from cwas_dask.engine.reductions.factored import gram_pass
from cwas_dask.errors import InputError, warn
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.subject_matrix import read_subject_matrix
from cwas_dask.node_analysis.effect_method import EffectMethod
from cwas_dask.node_analysis.effect_report import EffectReport
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed
from cwas_dask.node_analysis.residual_kernel import ResidualKernel, components_of_kernel, studentised_forms
from cwas_dask.numerics.statistics.distance import gower, map_correlations, map_covariances
from cwas_dask.numerics.statistics.kernel_pca import double_centre
from cwas_dask.numerics.statistics.minp import exceedances
from cwas_dask.space.operators import IDENTITY
from cwas_dask.space.space import region_space
from cwas_dask.study.study import Study, provenance

GowerOf = Callable[[Seed], np.ndarray]


def gower_of_maps(seed: Seed) -> np.ndarray:
    """The Gower matrix G (subject, subject) of the distance √(2(1 − ρ)), which is the doubly centred ρ.

    ρ correlates two subjects' z maps, with the seed left out. Noise lowers a subject's ρ with everyone, which is a
    difference of means, so the robust test takes the maps' covariance in its place.
    """
    # The seed's own entry is 0 and adds nothing to any sum, so leaving it out only changes the count.
    targets = len(seed.targets) - int(seed.node in seed.targets)
    likeness = map_covariances if seed.noise else map_correlations
    return double_centre(likeness(seed.summary[0], targets))


def pseudo_f(kernels: Sequence[ResidualKernel], drawn: Drawn) -> dict[str, np.ndarray]:
    """F = (yᵀ·G·y / m) / ((tr G − yᵀ·G·y) / dof), for one Gower matrix G (subject, subject) less its covariates.

    The phenotype y has m orthonormal columns. Returns F as ``null_statistic`` (draw), its ``null_rank`` (draw), and
    ``r2``, the phenotype's share of the whole variation, with that of the covariates included.
    """
    (kernel,) = kernels
    forms = kernel.forms(drawn)
    explained = drawn.expand(forms / kernel.noise_level(drawn))
    columns = len(drawn.distinct)
    dof = len(kernel.matrix) - drawn.absorbed - kernel.covariate_count - columns
    error = np.maximum(np.trace(kernel.matrix) - explained, 1e-30) / dof
    statistic = (explained / columns / error).astype(np.float32)
    return {"null_statistic": statistic, "null_rank": exceedances(statistic), "r2": forms[0] / (kernel.total or 1)}


def _given_gower(seed: Seed) -> np.ndarray:
    return seed.summary


def _residual_gower(gower_of: GowerOf, seed: Seed) -> list[ResidualKernel]:
    return [ResidualKernel(gower_of(seed), seed.covariates, seed.noise)]


def _components(gower_of: GowerOf, covariates: np.ndarray, dof: int, seed: Seed) -> np.ndarray:
    return components_of_kernel(gower_of(seed), seed, covariates, dof)


def _statistic(
    reduction: Reduction | None, gower_of: GowerOf, draws: Draws, data_key: object
) -> NodeStatistic[Sequence[ResidualKernel]]:
    kernel_bytes = 8 * len(draws.model.subjects) ** 2
    with_strata = draws.model.flipped
    return NodeStatistic(
        reduction=reduction,
        features=partial(_residual_gower, gower_of),
        statistic=studentised_forms,  # the pseudo-F rises with it
        test=pseudo_f,
        observed={"r2": {}},
        effect_components=partial(_components, gower_of, with_strata.basis, with_strata.residual_dof),
        memory=Need(2 * draws.nbytes + 6 * kernel_bytes),
        key_parts=(data_key, draws.key),
    )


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
    """Test whether subjects with similar phenotypes have similar connectivity maps. Nothing is computed yet."""

    report = MdmrReport

    def statistic(self, study: Study) -> NodeStatistic[Sequence[ResidualKernel]]:
        reduction = gram_pass(study.scope, (IDENTITY,))
        return _statistic(reduction, gower_of_maps, study.draws, reduction.key)

    def open(self, source: Location) -> Any:
        is_table = source.name.lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))
        return source.url if is_table else super().open(source)

    def without_cohort(self, source: Pathlike | pd.DataFrame, design: Design) -> xr.Dataset:
        """Test a table of distances between subjects, as a result with one node."""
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

        def principal_coordinates() -> NoiseSample:
            values, vectors = np.linalg.eigh(centred)
            return NoiseSample([vectors * np.sqrt(values.clip(0))])

        draws = self.resampling.draws(model, principal_coordinates)
        job = self.job_of(_statistic(None, _given_gower, draws, distances), draws)
        nodes = np.arange(1)
        summaries = dict.fromkeys(draws.model.rules, centred[None])
        tested = named_task(f"mdmr-{job.key}", partial(job.test_seeds, nodes, nodes, summaries))

        shapes = {}
        sizes = {"node": 1}
        for variable, output in job.outputs.items():
            shapes[variable] = (("node", *output.sizes), output.dtype)
            sizes.update(output.sizes)
        variables = lazy_variables(tested, shapes, sizes)
        record = provenance(draws, job.effects.options | job.options())
        record["distances"] = name
        return self.assemble(variables, region_space(["distances"]), nodes, job.key, record, **job.effects.coords)
