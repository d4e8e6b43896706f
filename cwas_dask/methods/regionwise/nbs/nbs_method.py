"""The method `nbs`: its options, and how its task makes a result. The statistic is in network_test.py."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.edge_analysis.edge_tests import statistic_names
from cwas_dask.edge_analysis.linear_method import Arrays, LinearMethod
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task
from cwas_dask.errors import InputError, check_choice, check_positive
from cwas_dask.keys import digest
from cwas_dask.methods.regionwise.nbs.nbs_report import NbsReport
from cwas_dask.methods.regionwise.nbs.network_test import THRESHOLD_FREE, NetworkTest
from cwas_dask.numerics.statistics.link_scores import EFFECT_SIZES
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.study.site_effects import MOST_FINDINGS

_USUAL_THRESHOLD = 0.001


def _significant(ends: np.ndarray, arrays: Arrays, phenotype: int) -> list[tuple[str, np.ndarray]]:
    """List the significant subnetworks, from the largest, each with its name and the numbers of its edges."""
    cluster = arrays["cluster"][phenotype][*ends.T]
    p_fwe = arrays["p_fwe"][phenotype][*ends.T]
    numbers = np.unique(cluster[p_fwe <= LEVEL])[:MOST_FINDINGS]
    return [(f"subnetwork {number:.0f}", np.flatnonzero(cluster == number)) for number in numbers]


def _result_shapes(statistics: list[str], measure: str) -> Shapes:
    """Return the dimensions and type of each variable, for a result whose `statistics` are t, F or both."""
    by_edge = ("phenotype", *EDGE)
    score = "tfce" if measure == THRESHOLD_FREE else "excess"
    effects = EFFECT_SIZES if "t" in statistics else ()
    return {
        **dict.fromkeys([*statistics, "p", score, "p_fwe"], (by_edge, float)),
        "cluster": (by_edge, np.int32),
        "degree": (("phenotype", "node"), np.int32),
        **dict.fromkeys(effects, (by_edge, float)),
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class Nbs(LinearMethod):
    """The network-based statistic, which tests connected subnetworks of the edges that relate to a phenotype."""

    report = NbsReport

    cluster_p: Annotated[float | None, Flag("P", "Forms clusters.  [default: 0.001]")] = None
    cdt: Annotated[float | None, Flag("T", "A threshold on |t|, in place of --cluster-p.")] = None
    measure: Annotated[str, Flag("extent|intensity|threshold-free", "A subnetwork's size.")] = "extent"
    signs: Annotated[str, Flag("apart|together", "Of the edges in a subnetwork.")] = "apart"

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, ("extent", "intensity", THRESHOLD_FREE))
        check_choice("signs", self.signs, ("apart", "together"))
        check_positive("cdt", self.cdt)
        if self.measure == THRESHOLD_FREE and (self.cdt or self.cluster_p is not None):
            raise InputError("--measure threshold-free takes no threshold. Leave out --cluster-p and --cdt.")
        if self.cluster_p is not None and (self.cdt or not 0 < self.cluster_p < 1):
            raise InputError("Give one threshold: --cluster-p between 0 and 1, or else --cdt.")

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        cluster_p = self.cluster_p
        if cluster_p is None and not self.cdt and self.measure != THRESHOLD_FREE:
            cluster_p = _USUAL_THRESHOLD
        options = {"cluster_p": cluster_p, "cdt": self.cdt, "measure": self.measure, "signs": self.signs}
        key = digest("nbs", blocks.job.key, study.draws.key, options)

        test = NetworkTest(study.draws, study.parcels, cluster_p, self.cdt, self.measure, apart=self.signs == "apart")
        edges = study.edges(blocks)
        arrays = checkpointed_task(f"nbs-{key}", test, edges)
        shapes = _result_shapes(statistic_names(study.draws), self.measure)
        result = study.result(self.name, key, arrays, shapes, options)
        ends = study.parcels.ends(within=False)
        return self.with_networks_and_sites(result, study, edges, ends, partial(_significant, ends), arrays)
