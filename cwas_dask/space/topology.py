"""The shape of a set of nodes, as random-field theory and FC clusters need it."""

import itertools

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import sparse

from cwas_dask.numerics.random_field import Region
from cwas_dask.space.build import grid_neighbours
from cwas_dask.space.space import Space


def spacing(space: Space) -> float:
    """The size of a voxel or, on a surface, the median edge, in mm."""
    if space.is_voxel.all():
        return float(np.prod(voxel_sizes(np.array(space.geometry["affine"]))) ** (1 / 3))
    rows, columns = space.adjacency().nonzero()
    points = space.stack("xyz")
    return float(np.median(np.linalg.norm(points[rows] - points[columns], axis=1)))


def touching(space: Space) -> np.ndarray:
    """Neighbours (node, slot) that share a face or an edge of a voxel, 18 in all, or an edge of the mesh."""
    table = np.full((len(space), max(18, space.neighbours.shape[1])), -1, np.int32)
    table[:, : space.neighbours.shape[1]] = space.neighbours
    voxels = np.flatnonzero(space.is_voxel)
    if len(voxels):
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if np.abs(step).sum() in (1, 2)])
        table[voxels] = -1
        table[voxels, :18] = np.append(voxels, -1)[grid_neighbours(space.stack("ijk")[voxels], steps)]
    return table


def regions(space: Space, fwhm: float) -> list[Region]:
    """The voxels and the vertices, whichever there are, with their intrinsic volumes at `fwhm` mm."""
    found = []
    for nodes, volumes in ((space.is_voxel, _lattice_volumes), (~space.is_voxel, _mesh_volumes)):
        if nodes.any():
            millimetres = volumes(space.take(np.flatnonzero(nodes)))
            found.append(Region(int(nodes.sum()), millimetres / fwhm ** np.arange(len(millimetres))))
    return found


def _lattice_volumes(space: Space) -> np.ndarray:
    """Sum over the lattice's points, edges, faces and cubes, by inclusion and exclusion (Worsley et al. 1996)."""
    voxels, sizes = space.stack("ijk"), voxel_sizes(np.array(space.geometry["affine"]))
    mask = np.zeros(voxels.max(axis=0) + 2, bool)
    mask[tuple(voxels.T)] = True
    volumes = np.zeros(4)
    for spans in itertools.product((False, True), repeat=3):
        cells, own = mask, np.ones(1)
        for axis in np.flatnonzero(spans):
            cells = cells & np.roll(cells, -1, axis)
            own = np.convolve(own, [-1, sizes[axis]])  # an open edge has Euler characteristic −1
        volumes[: len(own)] += cells.sum() * own
    return volumes


def _mesh_volumes(space: Space) -> np.ndarray:
    """The Euler characteristic, half the boundary's length, and the area."""
    upper = sparse.triu(space.adjacency(), format="csr")
    a, b = upper.nonzero()
    edge, c = upper[a].multiply(upper[b]).nonzero()  # a triangle is three mutual neighbours
    points = space.stack("xyz").astype(np.float64)
    corners = points[np.stack([a[edge], b[edge], c])]
    sides = corners - np.roll(corners, 1, axis=0)
    half_boundary = np.linalg.norm(points[a] - points[b], axis=1).sum() - np.linalg.norm(sides, axis=2).sum() / 2
    return np.array(
        [len(space) - len(a) + len(c), half_boundary, np.linalg.norm(np.cross(*sides[:2]), axis=1).sum() / 2]
    )
