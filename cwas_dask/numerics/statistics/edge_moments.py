"""Statistics of each edge across subjects, from sums gathered a block of subjects at a time. NaN is missing."""

import numpy as np


class RunningCorrelation:
    """Each edge's Pearson correlation with `values` (subject), such as the subjects' motion."""

    def __init__(self, values: np.ndarray, edges: int) -> None:
        self._values = values - np.nanmean(values)
        self._sums = np.zeros((6, edges))  # n, Σx, Σx², Σy, Σy² and Σxy, with x the values and y the edge

    def add(self, subjects: slice, z: np.ndarray) -> None:
        """Add the edges `z` (subject, edge) of a block of `subjects`."""
        values = self._values[subjects]
        present = np.isfinite(z) & np.isfinite(values)[:, None]
        x = np.nan_to_num(values)
        y = np.where(present, z, 0).astype(np.float64)
        self._sums += [present.sum(axis=0), x @ present, x**2 @ present, y.sum(axis=0), (y**2).sum(axis=0), x @ y]

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return r = (nΣxy − ΣxΣy) / √((nΣx² − (Σx)²)·(nΣy² − (Σy)²)) and the number of subjects n, both (edge).

        r is NaN where either side is constant, or n is under 3.
        """
        count, sum_x, sum_xx, sum_y, sum_yy, sum_xy = self._sums
        spread_x = count * sum_xx - sum_x**2
        spread_y = count * sum_yy - sum_y**2
        varies = (count > 2) & (spread_x > 1e-12 * count * sum_xx) & (spread_y > 1e-12 * count * sum_yy)
        r = (count * sum_xy - sum_x * sum_y) / np.sqrt(np.where(varies, spread_x * spread_y, np.nan))
        return r, count


class RunningAnova:
    """The share of each edge's variance that lies between `groups` (subject), numbered from 0 with -1 for none."""

    def __init__(self, groups: np.ndarray, edges: int) -> None:
        self._groups = groups
        self._counts = np.zeros((groups.max() + 1, edges))
        self._sums = np.zeros((groups.max() + 1, edges))
        self._squares = np.zeros(edges)

    def add(self, subjects: slice, z: np.ndarray) -> None:
        """Add the edges `z` (subject, edge) of a block of `subjects`."""
        for group, row in zip(self._groups[subjects], z, strict=True):
            if group >= 0:
                values = np.nan_to_num(row).astype(np.float64)
                self._counts[group] += np.isfinite(row)
                self._sums[group] += values
                self._squares += values**2

    def result(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return η² = SS_between / SS_total, and its degrees of freedom between and within groups, all (edge).

        η² is NaN where there is nothing to compare.
        """
        count = self._counts.sum(axis=0)
        groups = np.count_nonzero(self._counts, axis=0)
        squares_of_mean = self._sums.sum(axis=0) ** 2 / count.clip(1)
        between = (self._sums**2 / self._counts.clip(1)).sum(axis=0) - squares_of_mean
        total = self._squares - squares_of_mean
        varies = (groups > 1) & (count > groups) & (total > 1e-12 * self._squares)
        return between / np.where(varies, total, np.nan), groups - 1, count - groups
