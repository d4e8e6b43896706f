"""Voxel grids: when two of them are the same, and moving masks and series between them."""

import itertools
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage, sparse

from cwas_dask.errors import InputError

# How far, in voxels, rounding in a header may move a corner of the grid.
_ROUNDING = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def voxel_size(self) -> np.ndarray:
        return np.asarray(voxel_sizes(self.affine))

    def __str__(self) -> str:
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_size)
        origin = ", ".join(f"{value:.4g}" for value in self.affine[:3, 3])
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm from ({origin})"

    def onto(self, other: "Grid") -> np.ndarray | None:
        """The affine from these voxel indices to `other`'s, if both hold the same voxels in any axis order."""
        exact = np.linalg.solve(other.affine, self.affine)
        whole = exact.round()
        corners = np.array(list(itertools.product(*((-0.5, size - 0.5) for size in self.shape))))
        moved = apply_affine(whole, corners)
        same = (
            (np.abs(whole[:3, :3]).sum(axis=0) == 1).all()
            and np.abs(apply_affine(exact, corners) - moved).max() < _ROUNDING
            and (moved.min(axis=0) == -0.5).all()
            and (moved.max(axis=0) + 0.5 == other.shape).all()
        )
        return whole.astype(int) if same else None

    def offsets(self, voxels: np.ndarray, other: "Grid") -> np.ndarray:
        """Where `voxels` (node, 3) of this grid lie in a Fortran-ordered volume on the same grid `other`."""
        return np.ravel_multi_index(tuple(apply_affine(self.onto(other), voxels).T), other.shape, order="F")


def nearest(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Resample a volume onto the `target` grid by nearest neighbour. It is 0 where `source` does not reach."""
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
    overlap = sparse.csr_array([[1.0]])
    shape = []
    for length, factor in zip(grid.shape, factors, strict=True):
        edges = np.arange(np.ceil(length / factor) + 1)[:, None] * factor  # of the coarse voxels along this axis
        fine = np.arange(length)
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
