"""Gaussian smoothing among a space's own nodes, and how smooth data already are."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage, sparse

from cwas_dask.space.space import Space

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_EDGES_SAMPLED = 1500


def smooth(series: np.ndarray, space: Space, fwhm: float) -> None:
    """Smooth (frame, node) in place. Nothing leaks in from outside the nodes."""
    sigma = fwhm / FWHM_PER_SIGMA
    is_voxel = space.is_voxel
    if is_voxel.any():
        voxels = space.stack("ijk")[is_voxel]
        voxels -= voxels.min(axis=0)
        box = np.zeros(voxels.max(axis=0) + 1, series.dtype)
        places = tuple(voxels.T)
        widths = sigma / voxel_sizes(np.array(space.geometry["affine"]))
        for frame in series:
            box[places] = frame[is_voxel]
            frame[is_voxel] = ndimage.gaussian_filter(box, widths, mode="constant")[places]
    if not is_voxel.all():
        step, steps = _diffusion(space.take(np.flatnonzero(~is_voxel)), sigma)
        values = np.ascontiguousarray(series[:, ~is_voxel].T)
        for _ in range(steps):
            values = step @ values
        series[:, ~is_voxel] = values.T


def _diffusion(mesh: Space, sigma: float) -> tuple[sparse.csr_array, int]:
    """A step of heat flow along a mesh's edges, and how many spread a point to a Gaussian of `sigma` mm."""
    rows, columns = mesh.adjacency().nonzero()
    points = mesh.stack("xyz")
    squares = ((points[rows] - points[columns]) ** 2).sum(axis=1)
    # Six edges at a rate of 1/(3·length²) add unit variance along each axis in unit time.
    rates = sparse.csr_array((1 / (3 * squares.clip(np.median(squares) / 4)), (rows, columns)), (len(mesh),) * 2)
    leaving = rates.sum(axis=1)
    steps = max(4, int(np.ceil(2 * sigma**2 * leaving.max())))
    step = sparse.eye_array(len(mesh)) + (rates - sparse.diags_array(leaving)) * (sigma**2 / steps)
    return sparse.csr_array(step, dtype=np.float32), steps


def estimate_fwhm(series: np.ndarray, space: Space, usable: np.ndarray) -> float | None:
    """Estimate the smoothness of unit-norm `series` (frame, node) in mm, from the correlation r between neighbours.

    White noise that is smoothed by a Gaussian has that r at a distance d if FWHM = d·√(−2·ln 2 / ln r). For a volume,
    the result is the geometric mean over the axes. Where there is a surface, it is the surface's. It is None if no two
    `usable` nodes are neighbours.
    """
    rows, slots = np.nonzero(space.neighbours > np.arange(len(space))[:, None])
    columns = space.neighbours[rows, slots]
    is_voxel = space.is_voxel
    good = usable[rows] & usable[columns] & (is_voxel.all() | ~is_voxel[rows])
    if not good.any():
        return None
    directions = slots if space.kind == "volume" else np.zeros_like(slots)
    points = space.stack("xyz")
    widths = []
    for direction in np.unique(directions[good]):
        edges = np.flatnonzero(good & (directions == direction))
        sampled = edges[:: len(edges) // _EDGES_SAMPLED + 1]
        a, b = rows[sampled], columns[sampled]
        r = float(np.einsum("tv,tv->", series.take(a, axis=1), series.take(b, axis=1), dtype=np.float64)) / len(a)
        square = ((points[a] - points[b]) ** 2).sum(axis=1).mean()
        widths.append(np.sqrt(-2 * np.log(2) * square / np.log(min(r, 1 - 1e-9))) if r > 0 else 0.0)
    return float(np.prod(widths) ** (1 / len(widths)))
