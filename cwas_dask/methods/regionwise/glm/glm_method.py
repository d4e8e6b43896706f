"""The method `glm`: its options, and how its tasks make a result. The statistics are in connectome_model.py."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.cohort import Cohort, open_cohort
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.model import MEAN
from cwas_dask.edge_analysis.edge_memory import EdgeNeed
from cwas_dask.edge_analysis.edge_tests import statistic_names
from cwas_dask.edge_analysis.linear_method import Arrays, LinearMethod
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, named_task
from cwas_dask.engine.reductions.connectomes import EdgePass
from cwas_dask.errors import InputError, check_choice, warn
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.keys import digest
from cwas_dask.methods.regionwise.glm.baseline import align_paired
from cwas_dask.methods.regionwise.glm.connectome_model import ConnectomeModel, across_resolutions
from cwas_dask.methods.regionwise.glm.glm_report import GlmReport
from cwas_dask.numerics.statistics.assumptions import most_white_regressors
from cwas_dask.numerics.statistics.link_scores import EFFECT_SIZES
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.site_effects import MOST_FINDINGS

_BYTES_A_RESOLUTION = 600  # for each edge: three copies of twelve float64 matrices


def _top_discoveries(
    parcels: Parcels, resolution: int, level: float, arrays: Arrays, phenotype: int
) -> list[tuple[str, np.ndarray]]:
    """List the significant connections, from the smallest p, each with its name and its edge's number.

    An FDR discovery counts if the omnibus test passes. A connection that passes the family-wise test always counts.
    """
    ends = parcels.ends(within=True)
    p = arrays["p"][phenotype, resolution][*ends.T]
    p_fdr = arrays["p_fdr"][phenotype, resolution][*ends.T]
    p_fwe_peak = arrays["p_fwe_peak"][phenotype, resolution][*ends.T]
    omnibus_passes = arrays["p_omnibus"][phenotype] <= LEVEL
    significant = np.flatnonzero(((p_fdr <= level) & omnibus_passes) | (p_fwe_peak <= LEVEL))
    findings = []
    for edge in significant[np.argsort(p[significant], kind="stable")[:MOST_FINDINGS]]:
        source, target = ends[edge]
        findings.append((f"{parcels.names[source]} – {parcels.names[target]}", np.array([edge])))
    return findings


def _result_shapes(statistics: list[str]) -> Shapes:
    """Return the dimensions and type of each variable, for a result whose `statistics` are t, F or both."""
    by_edge = [*statistics, "p", "p_fdr", "p_fwe_peak", "p_normality", "p_homoscedasticity"]
    if "t" in statistics:
        by_edge = ["effect", *by_edge, *EFFECT_SIZES]
    by_node = ["discovery_rate", *(f"seed_{name}" for name in statistics), "p_fdr_seed"]
    return {
        **dict.fromkeys(by_edge, (("phenotype", "resolution", *EDGE), float)),
        **dict.fromkeys(by_node, (("phenotype", "resolution", "node"), float)),
        "seed": (("phenotype", "resolution", "node"), bool),
        "discoveries": (("phenotype", "resolution"), float),
        "p_omnibus": (("phenotype",), float),
    }


def _seeds(study: EdgeStudy, seed: str | None, seed_mask: Mask | None) -> list[Any]:
    """Return, for each resolution, the parcel that overlaps the user's seed the most, or None if there is no seed."""
    finest = max(study.parcellations, key=len)
    if seed is not None and seed_mask is not None:
        raise InputError("Give one seed: a parcel's name with --seed, or else --seed-mask.")
    if seed is not None:
        check_choice("parcel", seed, finest.names)
        seed_mask = finest.labels == finest.names.index(seed)
    if seed_mask is None:
        return [None] * len(study.parcellations)
    nodes = select_nodes(study.scope.store.space, seed_mask, "seed mask")
    overlaps = [parcels.indicator()[:, nodes].sum(axis=1) for parcels in study.parcellations]
    if not all(overlap.any() for overlap in overlaps):
        raise InputError("The seed mask lies outside every parcel. Check that it fits the atlas.")
    return [int(overlap.argmax()) for overlap in overlaps]


_BASELINE = Flag("STORE", "The same subjects' other runs, to subtract.", str, open_cohort)


@dataclass(frozen=True, eq=False, kw_only=True)
class Glm(LinearMethod):
    """A linear model on each connection between and within parcels, at one resolution or several."""

    report = GlmReport

    needs_design = False

    baseline: Annotated[Cohort | None, _BASELINE] = None
    fdr: Annotated[float, Flag("Q", "The level of a discovery.")] = 0.05
    seed: Annotated[str | None, Flag("PARCEL", "For the seed maps.  [default: the top one]")] = None
    seed_mask: Annotated[Mask | None, Flag("FILE [RIGHT]", "Or the parcel under this.", list[str])] = None

    def __post_init__(self) -> None:
        if not 0 < self.fdr < 1:
            raise InputError(f"--fdr is {self.fdr}. Give a level between 0 and 1, such as 0.05.")

    def align(self, store: Store, design: Design | None) -> EdgeStudy:
        if self.baseline is not None:
            return self.study(*align_paired(store, self.baseline, design, self.resampling, self.label_columns(design)))
        if design is None:
            raise InputError("There is nothing to test. Give --phenotypes and --test, or a --baseline cohort.")
        return super().align(store, design)

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """Every resolution's matrices have the size of the finest's. White's test holds its regressors."""
        model = study.draws.model
        rows = study.scope.rows
        columns = model.basis.shape[1] + max(tested.shape[1] for tested in model.phenotypes.values())
        return EdgeNeed(
            result=len(model.phenotypes) * (EdgeNeed.result + _BYTES_A_RESOLUTION * (len(study.parcellations) - 1)),
            fixed=8 * rows * most_white_regressors(rows, columns),
        )

    def job(self, study: EdgeStudy) -> EdgePass:
        return EdgePass(study.scope, study.parcellations, True, study.baseline)

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        model = study.draws.model
        if model.related:
            warn("p and p_fdr assume independent subjects. With families or blocks, rely on p_fwe_peak and p_omnibus.")
        model.warn_of_assumptions("p and p_fdr")
        seeds = _seeds(study, self.seed, self.seed_mask)
        flips = study.baseline is not None and model.record["test"] == MEAN
        finest = study.parcellations[study.finest]

        key = digest("glm", blocks.job.key, study.draws.key, self.fdr, seeds)
        # The result's key holds for a phenotype in any unit, but its slopes do not.
        tasks_key = digest(key, model.contrasts)
        edges = []
        fits = []
        for resolution, parcels in enumerate(study.parcellations):
            edges.append(study.edges(blocks, str(resolution), missing_as_zero=flips))
            fit = ConnectomeModel(study.draws, flips, self.fdr, parcels, seeds[resolution], len(finest))
            fits.append(checkpointed_task(f"glm-{resolution}-{tasks_key}", fit, edges[resolution]))
        arrays = named_task(f"glm-{tasks_key}", across_resolutions, fits)

        baseline = None if study.baseline is None else str(study.baseline.store.location)
        options = {"fdr": self.fdr, "baseline": baseline}
        result = study.result(self.name, key, arrays, _result_shapes(statistic_names(study.draws)), options)
        pick = partial(_top_discoveries, finest, study.finest, self.fdr)
        ends = finest.ends(within=True)
        return self.with_networks_and_sites(result, study, edges[study.finest], ends, pick, arrays, flips)
