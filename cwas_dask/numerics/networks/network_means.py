"""Tests of whole networks, or pairs of them, by the mean statistic of their nodes or edges (Noble et al. 2022)."""

import numpy as np
from scipy import sparse

_TIE = 1e-5  # of a standard deviation; the draws are in float32, and a tie must count against


def group_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average `values` (item, ...) into float64 (group, ...). `labels` (item) number the groups, with -1 for none."""
    grouped = np.flatnonzero(labels >= 0)
    groups = labels[grouped]
    weights = sparse.csr_array((1 / np.bincount(groups)[groups], (groups, grouped)), (labels.max() + 1, len(labels)))
    return np.asarray(weights @ values.reshape(len(labels), -1)).reshape(-1, *values.shape[1:])


def judge_means(means: np.ndarray, across_phenotypes: bool = True) -> np.ndarray:
    """Return the p and the family-wise p (2, group, phenotype) of `means` (group, phenotype, draw), in the upper tail.

    A small group's mean varies more, so each is standardised over the draws, the observed one among them. p is the
    share of draws that reach the observed score, and the family-wise p is the share whose largest score does.
    """
    spread = means.std(axis=-1, keepdims=True)
    varies = spread > 1e-9 * np.abs(means).max(axis=-1, keepdims=True)
    scores = (means - means.mean(axis=-1, keepdims=True)) / np.where(varies, spread, np.inf)
    largest = scores.max(axis=(0, 1) if across_phenotypes else 0, keepdims=True)
    observed = scores[..., :1] - _TIE
    p = (scores >= observed).mean(axis=-1)
    p_fwe = (largest >= observed).mean(axis=-1)
    return np.stack([p, p_fwe])
