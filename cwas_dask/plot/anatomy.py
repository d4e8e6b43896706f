"""The background of a brain map: the MNI template where the nodes fit it, and the cohort's mesh."""

from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from cwas_dask.cohort.store import Store
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location
from cwas_dask.results.attributes import provenance_of, space_of
from cwas_dask.space.space import Space
from cwas_dask.space.topology import triangles


@cache
def template() -> Any:
    """Return MNI152 at 2 mm, from the copy that nilearn ships."""
    from nilearn.datasets import load_mni152_template

    fine = load_mni152_template(resolution=1)
    return nib.Nifti1Image(np.asarray(fine.dataobj)[::2, ::2, ::2].copy(), fine.affine @ np.diag([2, 2, 2, 1]))


def cohort_space(result: xr.Dataset) -> Space:
    """Return all of the cohort's nodes, with their neighbours, or only the result's if the store is not at hand."""
    cohort_record = provenance_of(result).get("cohort", {})
    result_nodes = space_of(result)
    try:
        store = Store.open(Location.of(cohort_record["store"]))
    except (KeyError, InputError, OSError):
        return result_nodes
    if store.space.same_place(result_nodes) and result_nodes.addresses().isin(store.space.addresses()).all():
        return store.full_space
    return result_nodes


def in_template(space: Space) -> bool:
    """Whether the nodes are a whole brain, or most of one, that lies where MNI152 does."""
    points = space.stack("xyz")
    if np.ptp(points[:, 1]) < 120:  # mm from front to back
        return False
    brain = template()
    voxels = nib.affines.apply_affine(np.linalg.inv(brain.affine), points).round().astype(int)
    voxels = voxels.clip(0, np.array(brain.shape) - 1)
    is_in_brain = brain.dataobj[tuple(voxels.T)] > 0
    return bool(is_in_brain.mean() > 0.8)


def as_image(space: Space, values: np.ndarray, cohort_nodes: Space) -> Any:
    """Make a NIfTI image of `values` (node,), with 0 for NaN, on a grid that just holds the cohort's voxels."""
    cohort_voxels = cohort_nodes.stack("ijk")[cohort_nodes.is_voxel]
    corner = cohort_voxels.min(axis=0) - 2  # two empty voxels are left on every side
    volume = np.zeros(cohort_voxels.max(axis=0) + 3 - corner, np.float32)
    voxels = space.stack("ijk")[space.is_voxel] - corner
    volume[tuple(voxels.T)] = np.nan_to_num(values[space.is_voxel])
    affine = np.array(space.geometry["affine"])
    affine[:3, 3] = nib.affines.apply_affine(affine, corner)
    return nib.Nifti1Image(volume, affine)


def hemispheres(
    cohort_nodes: Space, space: Space, values: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the points (vertex, xyz), triangles (triangle, 3) and values (vertex,) of "Left" and of "Right".

    `values` has one for each node of `space`, and the cohort's other vertices get NaN. There are no triangles if
    `cohort_nodes` did not come from the store.
    """
    all_values = np.full(len(cohort_nodes), np.nan)
    all_values[cohort_nodes.addresses().get_indexer(space.addresses())] = values
    structures = cohort_nodes.coords["hemisphere" if cohort_nodes.kind == "surface" else "structure"]
    meshes = {}
    for hemisphere, spellings in (("Left", ("L", "CORTEX_LEFT")), ("Right", ("R", "CORTEX_RIGHT"))):
        in_hemisphere = np.array([name.removeprefix("CIFTI_STRUCTURE_") in spellings for name in structures])
        vertices = np.flatnonzero(in_hemisphere & ~cohort_nodes.is_voxel)
        if len(vertices):
            mesh = cohort_nodes.take(vertices)
            meshes[hemisphere] = mesh.stack("xyz").astype(float), triangles(mesh), all_values[vertices]
    return meshes
