"""Repeated scans as the rows of a model: subjects' means, or each scan's deviation from its subject's mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Visits:
    """The linear map M from scans to a model's rows."""

    person: np.ndarray  # (scan,): each scan's subject, numbered from 0
    within: bool  # whether the rows are scans' deviations; otherwise they are subjects' means

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """M, as (row, scan)."""
        scans = np.arange(len(self.person))
        visit_counts = np.bincount(self.person)
        means = sparse.csr_array((1 / visit_counts[self.person], (self.person, scans)))
        if self.within:
            return sparse.csr_array(sparse.eye_array(len(scans)) - means[self.person])
        return means

    @property
    def rows(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def absorbed(self) -> int:
        """The degrees of freedom that subjects' means take, besides the intercept's."""
        return int(self.person.max()) if self.within else 0

    @property
    def firsts(self) -> np.ndarray:
        """The scan (row,) that stands for each row: the row's own, or else the subject's first."""
        return np.arange(len(self.person)) if self.within else np.unique(self.person, return_index=True)[1]

    def of(self, values: np.ndarray) -> np.ndarray:
        """M·values, which takes (scan, ...) to (row, ...)."""
        matrix = self.matrix.astype(np.result_type(values, np.float32))
        return np.asarray(matrix @ values.reshape(len(values), -1)).reshape(self.rows, *values.shape[1:])

    def variances(self, scan_variances: np.ndarray) -> np.ndarray:
        """The rows' variances Σ M²·v (row,), from those (scan,) of independent scans.

        A deviation's is divided by Σ M², so that equally noisy scans give equal values however many a subject has.
        """
        squares = self.matrix.power(2)
        variances = np.asarray(squares @ scan_variances)
        if self.within:
            return np.asarray(variances / squares.sum(axis=1))
        return variances

    def part(self, rows: np.ndarray) -> tuple[np.ndarray, "Visits"]:
        """The scans behind these ascending rows, which must hold whole subjects, and the `Visits` of those scans."""
        scans = rows if self.within else np.flatnonzero(np.isin(self.person, rows))
        return scans, Visits(np.unique(self.person[scans], return_inverse=True)[1], self.within)

    def of_grams(self, grams: np.ndarray) -> np.ndarray:
        """Take Gram matrices from (..., scan + 2, scan + 2) to (..., row + 2, row + 2), in place.

        Each holds the inner products of the centred maps, of their mean, and of a map of ones. The new maps are a
        linear function T of the old, so G becomes T·G·Tᵀ, which is then centred on the rows' mean.
        """
        rows, scans = self.matrix.shape
        # T gives the rows, their mean, the ones, and last the shift by which the rows must be centred.
        shift = sparse.csr_array(self.matrix.mean(axis=0)[None])
        from_maps = sparse.vstack([self.matrix, shift, sparse.csr_array((1, scans)), shift])
        from_mean_and_ones = np.zeros((rows + 3, 2))
        if not self.within:  # the scans' mean cancels in a deviation
            from_mean_and_ones[rows, 0] = 1
        from_mean_and_ones[rows + 1, 1] = 1
        transform = sparse.csr_array(sparse.hstack([from_maps, sparse.csr_array(from_mean_and_ones)]))
        for index in np.ndindex(grams.shape[:-2]):
            gram = transform @ (transform @ grams[index].astype(np.float64)).T
            gram[:rows] -= gram[-1]
            gram[:, :rows] -= gram[:, -1:]
            grams[index][: rows + 2, : rows + 2] = gram[:-1, :-1]
        return grams[..., : rows + 2, : rows + 2]
