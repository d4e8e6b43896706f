"""The peak link of each significant FC cluster, site by site."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cwas_dask.engine.named_tasks import TABLES
from cwas_dask.engine.tiles import Scope, stream_rows
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.study.site_effects import MOST_FINDINGS, Finding, SiteEffects

_TARGETS_AT_ONCE = 2048


def _link_values(scope: Scope, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute Fisher z (row, link) of a few links, whose ends are the nodes `first` (link) and `second` (link)."""
    seeds, seed_of_link = np.unique(first, return_inverse=True)
    targets, target_of_link = np.unique(second, return_inverse=True)
    tiles = stream_rows(replace(scope, target_subset=targets), seeds, _TARGETS_AT_ONCE)
    z = np.concatenate([tile.filled.copy() for tile in tiles], axis=2)  # (row, seed, target)
    return z[:, seed_of_link, target_of_link]


def peaks_by_site(effects: SiteEffects, scope: Scope, judged: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Describe within each site the peak link of each cluster whose size or peak is significant.

    `judged` comes from `LinkInference`. Its permutation p-values are used if it has them.
    """
    clusters = judged[TABLES].item()["fc_cluster"]
    if "p_fwe_cluster_permutation" in clusters:
        p_columns = ["p_fwe_cluster_permutation", "p_fwe_peak_permutation"]
    else:
        p_columns = ["p_fwe_cluster", "p_fwe_peak"]
    significant = clusters[(clusters[p_columns] <= LEVEL).any(axis=1)]

    def findings(phenotype: str) -> Iterator[Finding]:
        peaks = significant[significant.phenotype == phenotype] if "phenotype" in significant else significant
        peaks = peaks[:MOST_FINDINGS]
        if len(peaks):
            z = _link_values(scope, peaks.node1.to_numpy(), peaks.node2.to_numpy())
            for link, number in enumerate(peaks.cluster):
                yield Finding(f"FC cluster {number}", z[:, [link]])

    return effects(map(findings, effects.model.phenotypes))
