"""Tests of whole networks, by the mean of their nodes' statistic in every draw."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from cwas_dask.keys import digest
from cwas_dask.numerics.networks.network_means import group_means, judge_means
from cwas_dask.space.parcels import Parcels


def _tested_means(statistic: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average `statistic` (node, phenotype, draw) over each network's nodes, to (network, phenotype, draw).

    NaN is left out, and a network that has only NaN gets NaN. `labels` (node) number the networks, with -1 for none.
    """
    untested = np.isnan(statistic)
    if not untested.any():
        return group_means(statistic, labels)
    share_tested = group_means(~untested, labels)
    return group_means(np.where(untested, 0, statistic), labels) / np.where(share_tested > 0, share_tested, np.nan)


def _judge_tested(means: np.ndarray, across_phenotypes: bool) -> np.ndarray:
    """Apply `judge_means` to `means` (network, phenotype, draw), of which some may be NaN.

    A network without a mean gets a p of NaN. It is held constant over the draws, so that it is never the extreme one.
    """
    untested = np.isnan(means).any(axis=-1)
    judged = judge_means(np.where(untested[..., None], 0, means), across_phenotypes)
    return np.where(untested, np.nan, judged)


def network_columns(statistic: da.Array, networks: Parcels, across_phenotypes: bool) -> dict[str, da.Array]:
    """From nulls (node, phenotype, draw), whose chunks hold every node, to variables (network, phenotype)."""
    labels = dask.delayed(networks.labels, name=f"networks-{digest(networks.labels)}", traverse=False)
    common: dict[str, Any] = {"concatenate": True, "meta": np.empty((0, 0, 0))}
    # The letters name the axes: node, phenotype (f), draw, network (k) and column.
    means = da.blockwise(_tested_means, "kfd", statistic, "nfd", labels, None, new_axes={"k": len(networks)}, **common)
    judged = da.blockwise(_judge_tested, "ckf", means, "kfd", across_phenotypes, None, new_axes={"c": 2}, **common)
    return {"network_statistic": means[..., 0], "p_network": judged[0], "p_fwe_network": judged[1]}
