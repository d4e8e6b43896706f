"""Voxel grids, and when two of them are the same."""

import itertools
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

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
