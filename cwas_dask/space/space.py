"""The nodes of a cohort or a result."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

_ADDRESS = {"volume": "ijk", "surface": ["hemisphere", "vertex"], "cifti": ["cifti_index"], "regions": ["region"]}


@dataclass(frozen=True, eq=False)
class Space:
    """Nodes in the order they are stored, which keeps neighbours close together."""

    kind: str  # "volume", "surface", "cifti" or "regions"
    coords: dict[str, np.ndarray]  # one value per node, such as i, j, k or vertex
    neighbours: np.ndarray  # (node, slot) positions, padded with -1
    geometry: dict[str, Any]  # JSON values: what it takes to write a map

    def __len__(self) -> int:
        return len(self.neighbours)

    @property
    def is_voxel(self) -> np.ndarray:
        return self.coords["i"] >= 0 if "i" in self.coords else np.zeros(len(self), bool)

    def stack(self, axes: str) -> np.ndarray:
        """Coordinates such as "ijk" or "xyz", as (node, axis)."""
        return np.stack([self.coords[axis] for axis in axes], axis=1)

    def take(self, positions: np.ndarray) -> Self:
        """The space of some nodes, in the order given."""
        return replace(
            self,
            coords={name: values[positions] for name, values in self.coords.items()},
            neighbours=renumber(self.neighbours[positions], positions),
        )

    def same_place(self, other: "Space") -> bool:
        """Whether both lie on one grid or mesh, whichever of its nodes they hold."""
        sizes = ("shape", "vertices", "greyordinates")
        if self.kind != other.kind or any(self.geometry.get(size) != other.geometry.get(size) for size in sizes):
            return False
        return bool(np.allclose(self.geometry.get("affine", 0), other.geometry.get("affine", 0), atol=1e-2))

    def addresses(self) -> pd.MultiIndex:
        """What identifies each node among spaces in the same place."""
        return pd.MultiIndex.from_arrays([self.coords[axis] for axis in _ADDRESS[self.kind]])

    def adjacency(self) -> sparse.csr_array:
        rows, slots = np.nonzero(self.neighbours >= 0)
        entries = (np.ones(len(rows)), (rows, self.neighbours[rows, slots]))
        return sparse.csr_array(entries, shape=(len(self), len(self)))


def renumber(neighbours: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Turn neighbours given as labels into positions in `labels`; those not in it become -1."""
    positions = np.full(max(neighbours.max(initial=0), labels.max(initial=0)) + 2, -1, np.int32)
    positions[labels] = np.arange(len(labels))
    return positions[neighbours]


def neighbour_table(adjacency: sparse.csr_array) -> np.ndarray:
    degrees = np.diff(adjacency.indptr)
    table = np.full((len(degrees), max(degrees.max(initial=0), 1)), -1, np.int32)
    table[np.arange(table.shape[1]) < degrees[:, None]] = adjacency.indices
    return table
