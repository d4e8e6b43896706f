"""Z·W·Zᵀ for a sparse symmetric W, summed over tiles of Z that arrive in node order.

A node's term needs z at its neighbours, some of which lie in the next tile. So each seed carries a
window of its latest nodes from tile to tile, and no correlation is computed twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cwas_dask.numerics.jit import kernel

# After the n centred subjects, Z has two more rows: each connection's mean, and ones. Their products
# give the uncentred Gram matrix and the row sums without float32 cancellation.
EXTRA_ROWS = 2


@dataclass(frozen=True)
class Window:
    """With nodes `first:stop` at hand, the terms of nodes `done:ready` can be added."""

    first: int
    start: int  # where the new tile begins
    stop: int
    done: int
    ready: int
    keep: int  # the next window's `first`


def windows(operators: Sequence[sparse.csr_array], bounds: Sequence[int]) -> list[Window]:
    """The window for each tile `bounds[t]:bounds[t + 1]`."""
    size = bounds[-1]
    lowest, highest = np.arange(size + 1), np.arange(size)
    for operator in operators:
        rows, columns = operator.nonzero()
        np.minimum.at(lowest, rows, columns)
        np.maximum.at(highest, rows, columns)
    needed_from = np.minimum.accumulate(lowest[::-1])[::-1]
    ready = np.searchsorted(np.maximum.accumulate(highest), bounds)
    keep = needed_from[ready]
    return [
        Window(*map(int, (keep[t], bounds[t], bounds[t + 1], ready[t], ready[t + 1], keep[t + 1])))
        for t in range(len(bounds) - 1)
    ]


def carried(steps: Sequence[Window]) -> int:
    """The most nodes that a seed carries between two tiles."""
    return max(step.stop - step.keep for step in steps)


class GramAccumulator:
    """The Gram matrices of a block of seeds, one per operator."""

    def __init__(self, operators: Sequence[sparse.csr_array], bounds: Sequence[int], seeds: int, subjects: int) -> None:
        size = subjects + EXTRA_ROWS
        self._steps = windows(operators, bounds)
        self._operators = [
            (op.indptr.astype(np.int64), op.indices.astype(np.int64), op.data.astype(np.float32)) for op in operators
        ]
        widest = max(step.stop - step.first for step in self._steps)
        self._window = np.empty((widest, size), np.float32)
        self._weighted = np.empty((widest, size), np.float32)
        self._carry = np.empty((seeds, carried(self._steps), size), np.float32)
        self._gram = np.zeros((seeds, len(operators), size, size), np.float32)
        self._panels = _panels(size)

    def add(self, tile: int, first_seed: int, z: np.ndarray) -> None:
        """Take z (subject, seed, target) of one tile, for consecutive seeds."""
        step = self._steps[tile]
        window = self._window[: step.stop - step.first]
        old = step.start - step.first
        ready = window[step.done - step.first : step.ready - step.first]
        weighted = self._weighted[: len(ready)]
        for offset in range(z.shape[1]):
            carry = self._carry[first_seed + offset]
            window[:old] = carry[:old]
            _centre_by_node(z, offset, window[old:])
            for gram, operator in zip(self._gram[first_seed + offset], self._operators, strict=True):
                _apply_rows(*operator, step.done, step.first, window, weighted)
                for low, high in self._panels:
                    gram[low:high, :high] += ready[:, low:high].T @ weighted[:, :high]
            carry[: step.stop - step.keep] = window[step.keep - step.first :]

    def finish(self) -> np.ndarray:
        """The symmetric matrices (seed, operator, n + 2, n + 2)."""
        _mirror(self._gram.reshape(-1, *self._gram.shape[2:]))
        return self._gram


def _panels(size: int) -> list[tuple[int, int]]:
    """Row ranges whose products cover the lower triangle, since BLAS has no portable call for it."""
    height = 48 if size < 400 else 192
    return [(low, min(low + height, size)) for low in range(0, size, height)]


@kernel
def _centre_by_node(z: np.ndarray, seed: int, out: np.ndarray) -> None:
    """Transpose one seed's z into `out` (node, subject + 2), centred across subjects."""
    subjects, _, nodes = z.shape
    whole = subjects - subjects % 8
    for low in range(0, whole, 8):
        for node in range(nodes):
            for lane in range(8):
                out[node, low + lane] = z[low + lane, seed, node]
    for subject in range(whole, subjects):
        for node in range(nodes):
            out[node, subject] = z[subject, seed, node]
    for node in range(nodes):
        row = out[node]
        total = np.float32(0)
        for subject in range(subjects):
            total += row[subject]
        mean = total / np.float32(subjects)
        for subject in range(subjects):
            row[subject] -= mean
        row[subjects] = mean
        row[subjects + 1] = 1


@kernel
def _apply_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    first_row: int,
    first_node: int,
    window: np.ndarray,
    out: np.ndarray,
) -> None:
    """Rows `first_row:` of a CSR matrix times `window`, whose row 0 is node `first_node`."""
    for row in range(len(out)):
        total = out[row]
        total[:] = 0
        for entry in range(indptr[first_row + row], indptr[first_row + row + 1]):
            weight, source = weights[entry], window[indices[entry] - first_node]
            for column in range(total.size):
                total[column] += weight * source[column]


@kernel
def _mirror(matrices: np.ndarray) -> None:
    for matrix in matrices:
        for row in range(len(matrix)):
            for column in range(row):
                matrix[column, row] = matrix[row, column]
