"""The shape of a set of nodes, as random-field theory and FC clusters need it."""

import itertools

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cwas_dask.numerics.statistics.random_field import Region
from cwas_dask.space.space import Space, grid_neighbours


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
    """The four intrinsic volumes of some voxels, from the Euler characteristic to the volume in mm³.

    They are sums over the lattice's points, edges, faces and cubes, by inclusion and exclusion (Worsley et al. 1996).
    """
    voxels = space.stack("ijk")
    sizes = voxel_sizes(np.array(space.geometry["affine"]))
    mask = np.zeros(voxels.max(axis=0) + 2, bool)
    mask[tuple(voxels.T)] = True
    volumes = np.zeros(4)
    for spans in itertools.product((False, True), repeat=3):
        cells = mask
        cell_volumes = np.ones(1)
        for axis in np.flatnonzero(spans):
            cells = cells & np.roll(cells, -1, axis)
            cell_volumes = np.convolve(cell_volumes, [-1, sizes[axis]])  # an open edge has Euler characteristic −1
        volumes[: len(cell_volumes)] += cells.sum() * cell_volumes
    return volumes


def triangles(space: Space) -> np.ndarray:
    """A mesh's faces (triangle, 3), as the triples of mutual neighbours."""
    upper = sparse.triu(space.adjacency(), format="csr")
    a, b = upper.nonzero()
    if not len(a):
        return np.empty((0, 3), int)
    edge, c = upper[a].multiply(upper[b]).nonzero()
    return np.column_stack([a[edge], b[edge], c])


def _mesh_volumes(space: Space) -> np.ndarray:
    """The Euler characteristic, half the boundary's length, and the area."""
    points = space.stack("xyz").astype(np.float64)
    a, b = sparse.triu(space.adjacency()).nonzero()  # the ends of each edge
    corners = points[triangles(space).T]
    sides = corners - np.roll(corners, 1, axis=0)
    half_boundary = np.linalg.norm(points[a] - points[b], axis=1).sum() - np.linalg.norm(sides, axis=2).sum() / 2
    area = np.linalg.norm(np.cross(*sides[:2]), axis=1).sum() / 2
    return np.array([len(space) - len(a) + corners.shape[1], half_boundary, area])


def oriented(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The same triangles, wound so that their normals point outwards."""
    count = len(faces)
    starts = faces.ravel()  # of each face's three edges
    stops = np.roll(faces, -1, axis=1).ravel()
    keys = np.minimum(starts, stops).astype(np.int64) * len(points) + np.maximum(starts, stops)
    order = keys.argsort()
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    a, b = order[shared], order[shared + 1]
    # Two faces agree if they run along their shared edge in opposite directions. Each face is listed both ways round.
    flips = np.where(starts[a] == starts[b], count, 0)
    ends = np.r_[a // 3, a // 3 + count], np.r_[b // 3 + flips, b // 3 + count - flips]
    sides = connected_components(sparse.coo_array((np.ones(len(ends[0])), ends), (2 * count,) * 2), directed=False)[1]
    volumes = np.linalg.det(points[faces] - points.mean(axis=0))
    inwards = np.bincount(sides, np.r_[volumes, -volumes])[sides[:count]] < 0
    return np.where(inwards[:, None], faces[:, ::-1], faces)
