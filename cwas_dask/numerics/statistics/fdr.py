"""The false discovery rate, by Benjamini and Hochberg's procedure."""

import numpy as np


def adjust(p: np.ndarray) -> np.ndarray:
    """Adjusted p-values, over the whole array. A NaN is no test: it is not counted, and stays NaN."""
    tests = p.size - np.count_nonzero(np.isnan(p))
    order = np.argsort(p, axis=None)[:tests]  # NaN sorts last
    scaled = p.ravel()[order] * (tests / np.arange(1, tests + 1))
    adjusted = np.full(p.size, np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted.reshape(p.shape)


def discoveries(statistics: np.ndarray, critical: np.ndarray) -> int:
    """How many tests the procedure rejects, given the statistic that each rank needs, from the first down."""
    candidates = np.sort(statistics[statistics >= critical[-1]])[::-1]
    return int(np.flatnonzero(candidates >= critical[: len(candidates)]).max(initial=-1)) + 1
