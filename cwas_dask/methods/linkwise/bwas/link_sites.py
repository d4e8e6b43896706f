"""The peak link of each significant FC cluster, site by site."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cwas_dask.engine.named_tasks import TABLES
from cwas_dask.engine.tiles import Scope, stream_rows
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.study.site_effects import MOST_FINDINGS, Finding, SiteEffects

_WIDTH = 2048


def _link_values(scope: Scope, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Fisher z (row, link) of a few links."""
    (seeds, rows), (targets, columns) = (np.unique(ends, return_inverse=True) for ends in (first, second))
    tiles = stream_rows(replace(scope, target_subset=targets), seeds, _WIDTH)
    return np.concatenate([tile.filled.copy() for tile in tiles], axis=2)[:, rows, columns]


def peaks_by_site(effects: SiteEffects, scope: Scope, judged: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A cluster counts if its size or its peak is significant: by permutation, if there are such p-values."""
    clusters = judged[TABLES].item()["fc_cluster"]
    how = "_permutation" * ("p_fwe_cluster_permutation" in clusters)
    found = clusters[(clusters[[f"p_fwe_cluster{how}", f"p_fwe_peak{how}"]] <= LEVEL).any(axis=1)]

    def findings(phenotype: str) -> Iterator[Finding]:
        own = (found[found.phenotype == phenotype] if "phenotype" in found else found)[:MOST_FINDINGS]
        if len(own):
            values = _link_values(scope, own.node1.to_numpy(), own.node2.to_numpy())
            yield from (Finding(f"FC cluster {number}", values[:, [at]]) for at, number in enumerate(own.cluster))

    return effects(map(findings, effects.model.phenotypes))
