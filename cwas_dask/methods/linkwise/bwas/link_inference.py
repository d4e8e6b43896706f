"""From the links that BWAS kept to its p-values, FC clusters and voxel summaries (Gong et al. 2018, section 2.1).

`links` is a structured array (link) with the fields ``phenotype``, ``draw``, ``ends`` and ``z``. Draw 0 is the
observed data.
"""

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
    neighbours: np.ndarray  # (node, slot), padded with -1
    fields: Sequence[LinkField]  # one for each phenotype
    peaks: Sequence[float]  # each phenotype's threshold on |z| for a significant link
    clustering: str  # "connected" or "paired"
    across_phenotypes: bool

    def __call__(
        self, parts: list[np.ndarray], maxima: list[np.ndarray], squares: np.ndarray, histogram: np.ndarray
    ) -> dict[str, Any]:
        """Judge what the blocks of seeds found: their links, and their largest |z| (phenotype, draw).

        Besides the tables, it returns three summaries (phenotype, node) of a voxel's links, which section 2.2.2
        compares. ``ma`` counts the significant ones, ``socs`` is `squares`, their Σ z², and ``gtfce`` is a
        threshold-free score.
        """
        check_kept(sum(len(part) for part in parts))
        links = np.concatenate(parts)
        links["ends"].sort(axis=1)
        first, second = links["ends"].T
        links = links[np.lexsort((second, first, links["draw"], links["phenotype"]))]
        by_phenotype = np.split(links, np.searchsorted(links["phenotype"], range(1, len(self.fields))))
        nulls = self._nulls(by_phenotype, np.max(maxima, axis=0))

        ma = []
        gtfce = []
        link_tables = []
        cluster_tables = []
        for phenotype, kept in enumerate(by_phenotype):
            observed = kept[kept["draw"] == 0]
            nodes = observed["ends"].ravel()  # each link is listed once for each end
            z = observed["z"].repeat(2)
            ma.append(np.bincount(nodes[np.abs(z) >= self.peaks[phenotype]], minlength=len(self.neighbours)))
            gtfce.append(global_tfce(histogram[phenotype], self.reduction.level, nodes, z))
            above_cdt = observed[np.abs(observed["z"]) >= self.reduction.null_level]
            link_table, cluster_table = self._tables(phenotype, above_cdt, nulls)
            link_tables.append(link_table)
            cluster_tables.append(cluster_table)

        tables = np.empty((), object)  # their lengths are not known in advance, so they travel as one object
        tables[()] = {
            "link": pd.concat(link_tables, ignore_index=True),
            "fc_cluster": pd.concat(cluster_tables, ignore_index=True),
        }
        return {"ma": np.array(ma, np.int32), "socs": squares, "gtfce": np.array(gtfce), TABLES: tables}

    def _cluster(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each link's FC cluster, from 0, and whether to swap its ends. The two signs are kept apart."""
        find_clusters = connected if self.clustering == "connected" else paired
        return find_clusters(links["ends"], links["z"] < 0, self.neighbours)

    def _nulls(self, by_phenotype: list[np.ndarray], peaks: np.ndarray) -> np.ndarray | None:
        """Stack each draw's highest |z| and largest cluster as (2, phenotype, draw). Without draws, return None."""
        if not self.reduction.draws:
            return None
        sizes = np.zeros(peaks.shape)
        for phenotype, (kept, drawn) in enumerate(zip(by_phenotype, self.reduction.draws.build(), strict=True)):
            # Only the observed links can have been kept from below the cluster-defining threshold.
            above_cdt = kept[(kept["draw"] > 0) | (np.abs(kept["z"]) >= self.reduction.null_level)]
            draws, starts = np.unique(above_cdt["draw"], return_index=True)
            for draw, links in zip(draws, np.split(above_cdt, starts[1:]), strict=False):
                labels, _ = self._cluster(links)
                sizes[phenotype, draw] = np.bincount(labels).max()
            distinct_draws = drawn.distinct.shape[2]
            sizes[phenotype] = drawn.expand(sizes[phenotype, :distinct_draws].copy())
        nulls = np.stack([peaks, sizes])
        if self.across_phenotypes:
            return np.broadcast_to(nulls.max(axis=1, keepdims=True), nulls.shape)
        return nulls

    def _tables(self, phenotype: int, links: np.ndarray, nulls: np.ndarray | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Tabulate one phenotype's observed links and their clusters, which are numbered from 1, the largest."""
        link_table = self._link_table(phenotype, links, nulls)
        clusters = self._cluster_table(phenotype, link_table, nulls)
        link_table["cluster"] = clusters.index.get_indexer(link_table.cluster) + 1
        clusters = clusters.set_axis(pd.RangeIndex(1, len(clusters) + 1, name="cluster")).reset_index()
        if len(self.fields) > 1:
            name = list(self.reduction.model.phenotypes)[phenotype]
            link_table.insert(0, "phenotype", name)
            clusters.insert(0, "phenotype", name)
        return link_table, clusters

    def _link_table(self, phenotype: int, links: np.ndarray, nulls: np.ndarray | None) -> pd.DataFrame:
        """List the links from the highest |z| down, with peak-level inference (section 2.1.2)."""
        heights = np.abs(links["z"], dtype=np.float64)
        labels, swap = self._cluster(links)
        ends = np.where(swap[:, None], links["ends"][:, ::-1], links["ends"])
        table = pd.DataFrame({"node1": ends[:, 0], "node2": ends[:, 1], "z": links["z"], "cluster": labels})
        table["p_fwe_peak"] = self.fields[phenotype].peak_p(heights)
        if nulls is not None:  # the observed z and the draws' are rounded differently, and a tie must count against
            table["p_fwe_peak_permutation"] = share_at_least(nulls[0, phenotype], heights * (1 - 1e-5))
        test = self.reduction.tests[phenotype]
        table = table.assign(**effect_sizes(partial_correlations(links["z"], test), test))
        return table.iloc[np.argsort(-heights, kind="stable")]

    def _cluster_table(self, phenotype: int, link_table: pd.DataFrame, nulls: np.ndarray | None) -> pd.DataFrame:
        """List the clusters from the largest down, with their peak link and cluster-level inference (section 2.1.3)."""
        by_cluster = link_table.groupby("cluster", sort=False)
        clusters = by_cluster.first().drop(columns=list(EFFECT_SIZES)).rename(columns={"z": "peak_z"})
        clusters.insert(0, "size", by_cluster.size())
        clusters.insert(1, "size1", by_cluster.node1.nunique())
        clusters.insert(2, "size2", by_cluster.node2.nunique())
        sizes = clusters["size"].to_numpy()
        p_fwe, p = self.fields[phenotype].cluster_p(sizes, self.reduction.null_level)
        clusters["p_fwe_cluster"] = p_fwe
        clusters["p_cluster"] = p
        if self.clustering == "paired":  # the formula is for connected clusters, which are smaller
            clusters[["p_fwe_cluster", "p_cluster"]] = np.nan
        if nulls is not None:
            clusters["p_fwe_cluster_permutation"] = share_at_least(nulls[1, phenotype], sizes)
        clusters["peak_r"] = by_cluster.r.first()
        return clusters.sort_values("size", ascending=False, kind="stable")
