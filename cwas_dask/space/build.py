"""Spaces of voxels, vertices and regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cwas_dask.space.space import Space, neighbour_table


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


def region_space(names: Sequence[str]) -> Space:
    return Space("regions", {"region": np.array(names, object)}, np.full((len(names), 1), -1, np.int32), {})


def greyordinate_space(
    structure: np.ndarray, vertex: np.ndarray, voxel: np.ndarray, affine: np.ndarray | None, meshes: Mapping[str, Mesh]
) -> Space:
    """CIFTI's vertices, neighbours on their structure's mesh, then its voxels, neighbours on the grid."""
    points = np.empty((len(structure), 3), np.float32)
    orders, graphs = [], []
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
    geometry = {"greyordinates": len(structure)} | ({} if affine is None else {"affine": affine.tolist()})
    return Space("cifti", coords, neighbour_table(sparse.block_diag(graphs, format="csr")), geometry)
