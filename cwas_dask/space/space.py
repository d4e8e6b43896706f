"""The nodes of a cohort or a result: voxels, vertices, greyordinates or regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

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
        coords = {name: values[positions] for name, values in self.coords.items()}
        return replace(self, coords=coords, neighbours=renumber(self.neighbours[positions], positions))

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
        """The sparse matrix (node, node) that is 1 between neighbours: the A of Gong et al. (2019), section 2.2."""
        rows, slots = np.nonzero(self.neighbours >= 0)
        entries = (np.ones(len(rows)), (rows, self.neighbours[rows, slots]))
        return sparse.csr_array(entries, shape=(len(self), len(self)))


def renumber(neighbours: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Turn neighbours given as labels into positions in `labels`; those not in it become -1."""
    positions = np.full(max(neighbours.max(initial=0), labels.max(initial=0)) + 2, -1, np.int32)
    positions[labels] = np.arange(len(labels))
    return positions[neighbours]


def neighbour_table(adjacency: sparse.csr_array) -> np.ndarray:
    """Each node's neighbours (node, slot), padded with -1, from an adjacency matrix."""
    degrees = np.diff(adjacency.indptr)
    table = np.full((len(degrees), max(degrees.max(initial=0), 1)), -1, np.int32)
    table[np.arange(table.shape[1]) < degrees[:, None]] = adjacency.indices
    return table


@dataclass(frozen=True, eq=False)
class Mesh:
    points: np.ndarray  # (vertex, 3) in mm
    faces: np.ndarray  # (triangle, 3)

    def adjacency(self) -> sparse.csr_array:
        ends = (self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel())
        edges = sparse.csr_array((ends[0] != ends[1], ends), shape=(len(self.points),) * 2)
        return sparse.csr_array(edges + edges.T)


_FACES = np.concatenate([-np.eye(3, dtype=int), np.eye(3, dtype=int)])


def grid_neighbours(voxels: np.ndarray, steps: np.ndarray = _FACES) -> np.ndarray:
    """Positions of the neighbours of each of `voxels` (node, 3): by default, the six across its faces."""
    padded = voxels + 1
    grid = np.full(padded.max(axis=0) + 2, -1, np.int32)
    grid[tuple(padded.T)] = np.arange(len(voxels))
    return np.stack([grid[tuple((padded + step).T)] for step in steps], axis=1)


def volume_space(mask: np.ndarray, affine: np.ndarray, **geometry: Any) -> Space:
    """The voxels of a mask in C order, which puts every neighbour within one slice."""
    voxels = np.argwhere(mask).astype(np.int32)
    millimetres = (voxels @ affine[:3, :3].T + affine[:3, 3]).astype(np.float32)
    coords = dict(zip("ijkxyz", [*voxels.T, *millimetres.T], strict=True))
    geometry |= {"shape": list(mask.shape), "affine": affine.tolist()}
    return Space("volume", coords, grid_neighbours(voxels), geometry)


def surface_space(meshes: Mapping[str, Mesh], **geometry: Any) -> Space:
    """The vertices of each hemisphere ("L", "R"), reordered so that neighbours are close."""
    graphs = [mesh.adjacency() for mesh in meshes.values()]
    sizes = [graph.shape[0] for graph in graphs]
    points = np.concatenate([mesh.points for mesh in meshes.values()]).astype(np.float32)
    coords = {
        "hemisphere": np.repeat(list(meshes), sizes).astype(object),
        "vertex": np.concatenate([np.arange(size, dtype=np.int32) for size in sizes]),
        **dict(zip("xyz", points.T, strict=True)),
    }
    geometry |= {"vertices": dict(zip(meshes, sizes, strict=True))}
    space = Space("surface", coords, neighbour_table(sparse.block_diag(graphs, format="csr")), geometry)
    starts = np.cumsum([0, *sizes])
    orders = [reverse_cuthill_mckee(graph, symmetric_mode=True) for graph in graphs]
    return space.take(np.concatenate([order + start for order, start in zip(orders, starts, strict=False)]))


def region_space(names: Sequence[str], **geometry: Any) -> Space:
    coords = {"region": np.array(names, object)}
    return Space("regions", coords, np.full((len(names), 1), -1, np.int32), geometry)


def greyordinate_space(
    structure: np.ndarray, vertex: np.ndarray, voxel: np.ndarray, affine: np.ndarray | None, meshes: Mapping[str, Mesh]
) -> Space:
    """A CIFTI file's vertices, which are neighbours on their structure's mesh, and then its voxels."""
    points = np.empty((len(structure), 3), np.float32)
    orders = []
    graphs = []
    for name, mesh in meshes.items():
        here = np.flatnonzero((structure == name) & (vertex >= 0))
        graph = mesh.adjacency()[vertex[here]][:, vertex[here]]
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        points[here] = mesh.points[vertex[here]]
        orders.append(here[order])
        graphs.append(graph[order][:, order])
    here = np.flatnonzero(vertex < 0)
    if affine is not None and len(here):
        here = here[np.lexsort(voxel[here].T[::-1])]
        points[here] = voxel[here] @ affine[:3, :3].T + affine[:3, 3]
        orders.append(here)
        graphs.append(Space("volume", {}, grid_neighbours(voxel[here]), {}).adjacency())
    order = np.concatenate(orders)
    coords = {"structure": structure[order], "cifti_index": order.astype(np.int32)}
    coords |= dict(zip(["vertex", *"ijk"], np.column_stack([vertex, voxel])[order].astype(np.int32).T, strict=True))
    coords |= dict(zip("xyz", points[order].T, strict=True))
    geometry: dict[str, Any] = {"greyordinates": len(structure)}
    if affine is not None:
        geometry["affine"] = affine.tolist()
    return Space("cifti", coords, neighbour_table(sparse.block_diag(graphs, format="csr")), geometry)
