"""The network-based statistic."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Annotated

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.edge_analysis.edge_tests import (
    as_matrix,
    by_phenotype,
    degrees,
    edge_statistics,
    edge_tests,
    statistic_names,
)
from cwas_dask.edge_analysis.linear_method import Arrays, LinearMethod
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task
from cwas_dask.errors import InputError, check_choice, check_positive
from cwas_dask.keys import digest
from cwas_dask.methods.regionwise.nbs.nbs_report import NbsReport
from cwas_dask.numerics.networks.link_clusters import by_size, label_subnetworks, largest_subnetworks, threshold_free
from cwas_dask.numerics.statistics.linear import FTest
from cwas_dask.numerics.statistics.link_scores import EFFECT_SIZES, effect_sizes
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.site_effects import MOST_FINDINGS

_FREE = "threshold-free"


@dataclass(frozen=True, eq=False)
class NetworkTest:
    draws: Draws
    parcels: Parcels
    cluster_p: float | None
    cdt: float | None
    measure: str
    apart: bool

    def _tails(self, values: np.ndarray, columns: int) -> list[np.ndarray]:
        """t and −t if the signs are apart, and otherwise F."""
        return [values] if columns > 1 else [values, -values] if self.apart else [values**2]

    def _thresholded(
        self, ends: np.ndarray, batches: Iterable[np.ndarray], observed: np.ndarray, columns: int, test: FTest
    ) -> dict[str, np.ndarray]:
        f, weighted = float(test.critical_f(self.cluster_p or 0.5)), self.measure == "intensity"
        f = (self.cdt**2 if columns == 1 else self.cdt) if self.cdt else f
        threshold = np.array([np.sqrt(f) if self.apart and columns == 1 else f], np.float64)
        nulls = [
            np.max(
                [largest_subnetworks(each, ends, threshold, weighted) for each in self._tails(batch, columns)], axis=0
            )
            for batch in batches
        ]
        tails = self._tails(observed, columns)
        labels, excess = (
            _subnetworks([each > threshold for each in tails], ends),
            (np.max(tails, axis=0) - threshold).clip(0),
        )
        cluster, size = by_size(labels, excess if weighted else np.ones(len(ends)))
        return {"cluster": cluster, "excess": excess, "size": size, "nulls": np.hstack(nulls)[0]}

    def _free(self, ends: np.ndarray, batches: Iterable[np.ndarray], columns: int) -> dict[str, np.ndarray]:
        """Heights are |t|, or √F."""
        signed, observed, nulls = self.apart and columns == 1, [], []
        for batch in batches:
            tails = self._tails(batch, columns)
            scores = np.max([threshold_free(each if signed else np.sqrt(each), ends) for each in tails], axis=0)
            observed.append(scores[0].copy())
            nulls.append(scores.max(axis=1))
        return {"tfce": observed[0], "size": observed[0], "nulls": np.hstack(nulls)}

    def _one(self, ends: np.ndarray, unit: np.ndarray, drawn: Drawn, test: FTest) -> dict[str, np.ndarray]:
        columns, rest = len(drawn.distinct), edge_statistics(unit, drawn, test)
        first = next(rest)
        observed, batches = first[0], chain([first], rest)
        if self.measure == _FREE:
            found = self._free(ends, batches, columns)
        else:
            found = self._thresholded(ends, batches, observed, columns, test)
        f, t = observed.astype(np.float64) ** (2 if columns == 1 else 1), observed * (1 if columns == 1 else np.nan)
        found |= {"t": t, "F": f, "p": test.p(f), "nulls": drawn.expand(found["nulls"])}
        return found | effect_sizes(t / np.sqrt(f + test.gain), test)

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        ends = self.parcels.ends(within=False)
        found = by_phenotype([self._one(ends, *each) for each in edge_tests(edges, self.draws)])
        # Summed in another order, an intensity may fall a rounding error short of its tie.
        found["p_fwe"] = share_at_least(found.pop("nulls").max(axis=0), found.pop("size") * (1 - 1e-9))
        if self.measure == _FREE:  # its subnetworks are those that the significant edges form
            tails = zip(found["p_fwe"] <= LEVEL, self.apart & (found["t"] < 0), strict=True)
            labels = [_subnetworks([inside & ~falls, inside & falls], ends) for inside, falls in tails]
            found["cluster"] = np.array([by_size(each, np.ones(len(ends)))[0] for each in labels])
        size = len(self.parcels)
        out = {name: as_matrix(each, ends, size, 0 if name == "cluster" else np.nan) for name, each in found.items()}
        return out | {"degree": np.array([degrees(p <= 0.05, ends, self.parcels) for p in found["p_fwe"]])}


def _subnetworks(tails: list[np.ndarray], ends: np.ndarray) -> np.ndarray:
    """Labels of the subnetworks that the edges of each tail form apart."""
    labels = np.zeros(len(ends), np.int64)
    for inside in tails:
        own = label_subnetworks(inside, ends)
        labels = np.where(own, own + labels.max(), labels)
    return labels


def _significant(ends: np.ndarray, arrays: Arrays, phenotype: int) -> list[tuple[str, np.ndarray]]:
    cluster, p = (arrays[name][phenotype][*ends.T] for name in ("cluster", "p_fwe"))
    numbers = np.unique(cluster[p <= LEVEL])[:MOST_FINDINGS]
    return [(f"subnetwork {number:.0f}", np.flatnonzero(cluster == number)) for number in numbers]


@dataclass(frozen=True, eq=False, kw_only=True)
class Nbs(LinearMethod):
    """Test connected subnetworks of the edges that relate to a phenotype. Nothing is computed yet.

    Parameters
    ----------
    cluster_p, cdt
        The threshold that edges must pass: a two-sided p, by default 0.001, or else a |t|. For a phenotype of
        several columns, `cdt` is an F.
    measure
        A subnetwork's size: ``"extent"``, its number of edges, or ``"intensity"``, their summed excess. With
        ``"threshold-free"``, each edge gets a score, ``tfce``, from its subnetworks at all thresholds, and its own
        ``p_fwe``; the significant edges then form the clusters.
    signs
        Whether edges that rise and those that fall form subnetworks ``"apart"`` or ``"together"``. Either way
        the test is two-sided. Together, the excess is that of F = t².

    The other options are those of `glm`.

    Returns
    -------
    xarray.Dataset
        Lazy ``t``, ``p``, ``cluster`` (from 1, the largest; 0 for none), ``excess`` and the subnetwork's
        ``p_fwe`` over (source, target), and each node's ``degree`` in the subnetworks with p ≤ 0.05. Effect sizes,
        networks and sites are as for `glm`.
    """

    report = NbsReport

    cluster_p: Annotated[float | None, Flag("P", "Forms clusters.  [default: 0.001]")] = None
    cdt: Annotated[float | None, Flag("T", "A threshold on |t|, in place of --cluster-p.")] = None
    measure: Annotated[str, Flag("extent|intensity|threshold-free", "A subnetwork's size.")] = "extent"
    signs: Annotated[str, Flag("apart|together", "Of the edges in a subnetwork.")] = "apart"

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, ("extent", "intensity", _FREE))
        check_choice("signs", self.signs, ("apart", "together"))
        check_positive("cdt", self.cdt)
        if self.measure == _FREE and (self.cdt or self.cluster_p is not None):
            raise InputError("--measure threshold-free takes no threshold. Leave out --cluster-p and --cdt.")
        if self.cluster_p is not None and (self.cdt or not 0 < self.cluster_p < 1):
            raise InputError("Give one threshold: --cluster-p between 0 and 1, or else --cdt.")

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        cluster_p = None if self.cdt or self.measure == _FREE else self.cluster_p or 0.001
        options = {"cluster_p": cluster_p, "cdt": self.cdt, "measure": self.measure, "signs": self.signs}
        key = digest("nbs", blocks.job.key, study.draws.key, options)
        test = NetworkTest(study.draws, study.parcels, cluster_p, self.cdt, self.measure, self.signs == "apart")
        by_edge = ("phenotype", *EDGE)
        names = statistic_names(study.draws)
        names += ["p", "tfce" if self.measure == _FREE else "excess", "p_fwe"]
        shapes: Shapes = dict.fromkeys(names, (by_edge, float))
        shapes = {**shapes, "cluster": (by_edge, np.int32), "degree": (("phenotype", "node"), np.int32)}
        shapes = {**shapes, **dict.fromkeys(EFFECT_SIZES * ("t" in names), (by_edge, float))}
        edges, ends = study.edges(blocks), study.parcels.ends(within=False)
        arrays = checkpointed_task(f"nbs-{key}", test, edges)
        result = study.result(self.name, key, arrays, shapes, options)
        return self.completed(result, study, edges, ends, (partial(_significant, ends), arrays))
