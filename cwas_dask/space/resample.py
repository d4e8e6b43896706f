"""Moving masks and series between voxel grids."""

import numpy as np
from scipy import ndimage, sparse

from cwas_dask.errors import InputError
from cwas_dask.space.grid import Grid


def nearest(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """A volume on the `target` grid; 0 where `source` does not reach."""
    matrix = np.linalg.solve(source.affine, target.affine)
    return ndimage.affine_transform(values, matrix, output_shape=target.shape, order=0, mode="grid-constant")


def coarsen(grid: Grid, inside: np.ndarray, size: float) -> tuple[Grid, np.ndarray, sparse.csr_array]:
    """A grid of `size` mm voxels over the same box, its mask, and the weights (coarse, fine) that average onto it.

    A coarse voxel is kept if at least half of it is in the mask, and takes the mean over that part.
    """
    factors = size / grid.voxel_size
    if not (factors > 0.999).all():
        raise InputError(f"A voxel size of {size:g} mm is finer than the scans' ({grid}). Give a coarser one.")
    factors = np.where(np.abs(factors - factors.round()) < 1e-3, factors.round(), factors)
    overlap, shape = sparse.csr_array([[1.0]]), []
    for length, factor in zip(grid.shape, factors, strict=True):
        edges, fine = np.arange(np.ceil(length / factor) + 1)[:, None] * factor, np.arange(length)
        share = (np.minimum(edges[1:], fine + 1) - np.maximum(edges[:-1], fine)).clip(0) / factor
        overlap = sparse.kron(overlap, sparse.csr_array(share), format="csr")
        shape.append(len(share))
    weights = overlap[:, np.flatnonzero(inside)]
    covered = weights.sum(axis=1)
    kept = covered >= 0.5 - 1e-9
    scaling = np.diag([*factors, 1.0])
    scaling[:3, 3] = (factors - 1) / 2
    weights = sparse.diags_array(1 / covered[kept]) @ weights[np.flatnonzero(kept)]
    return Grid(tuple(shape), grid.affine @ scaling), kept.reshape(shape), sparse.csr_array(weights, dtype=np.float32)
