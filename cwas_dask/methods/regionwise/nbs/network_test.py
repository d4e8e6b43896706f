"""The network-based statistic (Zalesky et al. 2010), and its threshold-free form (Baggio et al. 2018).

Edges whose statistic passes a threshold form connected subnetworks. A subnetwork's family-wise p is the share of draws
whose largest subnetwork is at least as large.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.edge_analysis.edge_tests import as_matrix, by_phenotype, degrees, edge_statistics, edge_tests
from cwas_dask.numerics.networks.link_clusters import by_size, label_subnetworks, largest_subnetworks, threshold_free
from cwas_dask.numerics.statistics.linear import FTest
from cwas_dask.numerics.statistics.link_scores import effect_sizes
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.space.parcels import Parcels

THRESHOLD_FREE = "threshold-free"


@dataclass(frozen=True, eq=False)
class NetworkTest:
    """The test of subnetworks. Its methods take `ends` (edge, 2), and the number of the phenotype's `columns`."""

    draws: Draws
    parcels: Parcels
    cluster_p: float | None  # the threshold as a two-sided p
    cdt: float | None  # or as a |t|, or an F for a phenotype of several columns
    measure: str  # "extent", "intensity" or THRESHOLD_FREE
    apart: bool  # whether edges that rise and edges that fall form separate subnetworks

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """Test `edges` (subject, edge). Returns matrices (phenotype, parcel, parcel) and a degree (phenotype, node)."""
        ends = self.parcels.ends(within=False)
        by_edge = by_phenotype(
            [self._test_phenotype(ends, unit, drawn, test) for unit, drawn, test in edge_tests(edges, self.draws)]
        )
        largest = by_edge.pop("nulls").max(axis=0)  # (draw), over all phenotypes
        # Summed in another order, an intensity may fall a rounding error short of its tie.
        by_edge["p_fwe"] = share_at_least(largest, by_edge.pop("size") * (1 - 1e-9))
        if self.measure == THRESHOLD_FREE:
            by_edge["cluster"] = self._significant_subnetworks(ends, by_edge["p_fwe"], by_edge["t"])

        arrays = {}
        for name, values in by_edge.items():
            background = 0 if name == "cluster" else np.nan
            arrays[name] = as_matrix(values, ends, len(self.parcels), background)
        arrays["degree"] = np.array([degrees(p <= 0.05, ends, self.parcels) for p in by_edge["p_fwe"]])
        return arrays

    def _test_phenotype(self, ends: np.ndarray, unit: np.ndarray, drawn: Drawn, test: FTest) -> dict[str, np.ndarray]:
        """Return one phenotype's statistics (edge), and as ``nulls`` the largest size in each draw (draw)."""
        columns = len(drawn.distinct)
        later_batches = edge_statistics(unit, drawn, test)
        first_batch = next(later_batches)
        observed = first_batch[0]
        batches = chain([first_batch], later_batches)
        if self.measure == THRESHOLD_FREE:
            arrays = self._threshold_free(ends, batches, columns)
        else:
            arrays = self._thresholded(ends, batches, observed, columns, test)

        if columns == 1:
            t = observed
            f = observed.astype(np.float64) ** 2
        else:
            t = np.full_like(observed, np.nan)
            f = observed.astype(np.float64)
        arrays |= {"t": t, "F": f, "p": test.p(f), "nulls": drawn.expand(arrays["nulls"])}
        return arrays | effect_sizes(t / np.sqrt(f + test.gain), test)

    def _tails(self, statistics: np.ndarray, columns: int) -> list[np.ndarray]:
        """Return the heights that form subnetworks: t and −t if the signs are kept apart, and otherwise F."""
        if columns > 1:
            return [statistics]
        if self.apart:
            return [statistics, -statistics]
        return [statistics**2]

    def _threshold(self, columns: int, test: FTest) -> float:
        """Return the threshold on the scale of `_tails`."""
        if self.cdt:
            f = self.cdt**2 if columns == 1 else self.cdt
        else:
            assert self.cluster_p is not None
            f = float(test.critical_f(self.cluster_p))
        return float(np.sqrt(f)) if self.apart and columns == 1 else f

    def _thresholded(
        self, ends: np.ndarray, batches: Iterable[np.ndarray], observed: np.ndarray, columns: int, test: FTest
    ) -> dict[str, np.ndarray]:
        """Measure subnetworks by their extent, the number of edges, or their intensity, Σ (height − threshold).

        `batches` are the statistics (distinct draw, edge), and `observed` (edge) is their first row.
        """
        threshold = np.array([self._threshold(columns, test)], np.float64)
        weighted = self.measure == "intensity"
        nulls = []
        for batch in batches:
            largest = [largest_subnetworks(tail, ends, threshold, weighted) for tail in self._tails(batch, columns)]
            nulls.append(np.max(largest, axis=0))

        tails = self._tails(observed, columns)
        labels = _subnetworks([tail > threshold for tail in tails], ends)
        excess = (np.max(tails, axis=0) - threshold).clip(0)
        cluster, size = by_size(labels, excess if weighted else np.ones(len(ends)))
        return {"cluster": cluster, "excess": excess, "size": size, "nulls": np.hstack(nulls)[0]}

    def _threshold_free(self, ends: np.ndarray, batches: Iterable[np.ndarray], columns: int) -> dict[str, np.ndarray]:
        """Score each edge over all thresholds, from `batches` (distinct draw, edge). The heights are |t|, or √F."""
        first_rows = []
        nulls = []
        for batch in batches:
            tails = self._tails(batch, columns)
            if columns > 1 or not self.apart:
                tails = [np.sqrt(f) for f in tails]
            scores = np.max([threshold_free(tail, ends) for tail in tails], axis=0)
            first_rows.append(scores[0].copy())
            nulls.append(scores.max(axis=1))
        observed = first_rows[0]
        return {"tfce": observed, "size": observed, "nulls": np.hstack(nulls)}

    def _significant_subnetworks(self, ends: np.ndarray, p_fwe: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Number the subnetworks that the significant edges form, from the largest. Arrays are (phenotype, edge)."""
        clusters = []
        for significant, falling in zip(p_fwe <= LEVEL, t < 0, strict=True):
            tails = [significant & ~falling, significant & falling] if self.apart else [significant]
            numbers, _ = by_size(_subnetworks(tails, ends), np.ones(len(ends)))
            clusters.append(numbers)
        return np.array(clusters)


def _subnetworks(tails: list[np.ndarray], ends: np.ndarray) -> np.ndarray:
    """Label (edge) the subnetworks that each of the masks `tails` (edge) forms by itself. Other edges get 0."""
    labels = np.zeros(len(ends), np.int64)
    for inside in tails:
        tail_labels = label_subnetworks(inside, ends)
        labels = np.where(tail_labels, tail_labels + labels.max(), labels)
    return labels
