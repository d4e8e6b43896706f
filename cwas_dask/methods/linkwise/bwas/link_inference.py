"""From the links that BWAS kept to its p-values, FC clusters and voxel summaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cwas_dask.engine.named_tasks import TABLES
from cwas_dask.engine.reductions.links import LinkPass, check_kept
from cwas_dask.numerics.networks.link_clusters import connected, paired
from cwas_dask.numerics.statistics.link_scores import EFFECT_SIZES, effect_sizes, global_tfce, partial_correlations
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.numerics.statistics.random_field import LinkField


@dataclass(frozen=True, eq=False)
class LinkInference:
    reduction: LinkPass
    neighbours: np.ndarray
    fields: Sequence[LinkField]  # a field and a peak threshold for each phenotype
    peaks: Sequence[float]
    clustering: str
    across_phenotypes: bool

    def __call__(
        self, parts: list[np.ndarray], maxima: list[np.ndarray], squares: np.ndarray, histogram: np.ndarray
    ) -> dict[str, Any]:
        check_kept(sum(map(len, parts)))
        links = np.concatenate(parts)
        links["ends"].sort(axis=1)
        links = links[np.lexsort((*links["ends"].T[::-1], links["draw"], links["phenotype"]))]
        by_phenotype = np.split(links, np.searchsorted(links["phenotype"], range(1, len(self.fields))))
        nulls = self._nulls(by_phenotype, np.max(maxima, axis=0))
        ma, gtfce, tables = [], [], []
        for phenotype, own in enumerate(by_phenotype):
            own = own[own["draw"] == 0]
            ends, z = own["ends"].ravel(), own["z"].repeat(2)
            ma.append(np.bincount(ends[np.abs(z) >= self.peaks[phenotype]], minlength=len(self.neighbours)))
            gtfce.append(global_tfce(histogram[phenotype], self.reduction.level, ends, z))
            tables.append(self._tables(phenotype, own[np.abs(own["z"]) >= self.reduction.null_level], nulls))
        boxed = np.empty((), object)
        boxed[()] = dict(
            zip(
                ("link", "fc_cluster"),
                (pd.concat(each, ignore_index=True) for each in zip(*tables, strict=True)),
                strict=True,
            )
        )
        return {"ma": np.array(ma, np.int32), "socs": squares, "gtfce": np.array(gtfce), TABLES: boxed}

    def _cluster(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rule = connected if self.clustering == "connected" else paired
        return rule(links["ends"], links["z"] < 0, self.neighbours)

    def _nulls(self, by_phenotype: list[np.ndarray], peaks: np.ndarray) -> np.ndarray | None:
        """The highest |z| and the largest cluster (2, phenotype, draw)."""
        if not self.reduction.draws:
            return None
        sizes = np.zeros(peaks.shape)
        for phenotype, (own, drawn) in enumerate(zip(by_phenotype, self.reduction.draws.build(), strict=True)):
            own = own[(own["draw"] > 0) | (np.abs(own["z"]) >= self.reduction.null_level)]
            draws, starts = np.unique(own["draw"], return_index=True)
            for draw, links in zip(draws, np.split(own, starts[1:]), strict=False):
                sizes[phenotype, draw] = np.bincount(self._cluster(links)[0]).max()
            sizes[phenotype] = drawn.expand(sizes[phenotype, : drawn.distinct.shape[2]].copy())
        nulls = np.stack([peaks, sizes])
        return np.broadcast_to(nulls.max(axis=1, keepdims=True), nulls.shape) if self.across_phenotypes else nulls

    def _tables(self, phenotype: int, links: np.ndarray, nulls: np.ndarray | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        field, heights = self.fields[phenotype], np.abs(links["z"], dtype=np.float64)
        labels, swap = self._cluster(links)
        ends = np.where(swap[:, None], links["ends"][:, ::-1], links["ends"])
        table = pd.DataFrame({"node1": ends[:, 0], "node2": ends[:, 1], "z": links["z"], "cluster": labels})
        table["p_fwe_peak"] = field.peak_p(heights)
        if nulls is not None:  # the observed z and the draws' are rounded differently, and a tie must count against
            table["p_fwe_peak_permutation"] = share_at_least(nulls[0, phenotype], heights * (1 - 1e-5))
        test = self.reduction.tests[phenotype]
        table = table.assign(**effect_sizes(partial_correlations(links["z"], test), test))
        table = table.iloc[np.argsort(-heights, kind="stable")]
        groups = table.groupby("cluster", sort=False)
        clusters = groups.first().drop(columns=list(EFFECT_SIZES)).rename(columns={"z": "peak_z"})
        clusters.insert(0, "size", groups.size())
        clusters.insert(1, "size1", groups.node1.nunique())
        clusters.insert(2, "size2", groups.node2.nunique())
        sizes = clusters["size"].to_numpy()
        clusters["p_fwe_cluster"], clusters["p_cluster"] = field.cluster_p(sizes, self.reduction.null_level)
        if self.clustering == "paired":  # the formula is for connected clusters, which are smaller
            clusters[["p_fwe_cluster", "p_cluster"]] = np.nan
        if nulls is not None:
            clusters["p_fwe_cluster_permutation"] = share_at_least(nulls[1, phenotype], sizes)
        clusters["peak_r"] = groups.r.first()
        clusters = clusters.sort_values("size", ascending=False, kind="stable")
        table["cluster"] = clusters.index.get_indexer(table.cluster) + 1
        clusters = clusters.set_axis(pd.RangeIndex(1, len(clusters) + 1, name="cluster")).reset_index()
        if len(self.fields) > 1:
            for each in (table, clusters):
                each.insert(0, "phenotype", list(self.reduction.model.phenotypes)[phenotype])
        return table, clusters
