"""The false discovery rate, by the procedure of Benjamini and Hochberg (1995)."""

import numpy as np


def adjust(p: np.ndarray) -> np.ndarray:
    """The adjusted p-values of an array of any shape, taken as one family of m tests.

    The i-th smallest becomes the least of m·p₍ⱼ₎ / j over j ≥ i. A NaN is no test: it is not counted, and stays NaN.
    """
    tests = p.size - np.count_nonzero(np.isnan(p))
    order = np.argsort(p, axis=None)[:tests]  # NaN sorts last
    scaled = p.ravel()[order] * (tests / np.arange(1, tests + 1))
    adjusted = np.full(p.size, np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted.reshape(p.shape)


def discoveries(statistics: np.ndarray, critical: np.ndarray) -> int:
    """How many tests the procedure rejects: the largest i whose i-th highest statistic reaches `critical[i - 1]`.

    `statistics` is (test,). `critical` (rank,) holds the statistic at which p = level·i / m, so it decreases.
    """
    candidates = np.sort(statistics[statistics >= critical[-1]])[::-1]
    return int(np.flatnonzero(candidates >= critical[: len(candidates)]).max(initial=-1)) + 1
