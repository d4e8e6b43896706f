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
    """MNI152 at 2 mm, from the copy that nilearn ships."""
    from nilearn.datasets import load_mni152_template

    fine = load_mni152_template(resolution=1)
    return nib.Nifti1Image(np.asarray(fine.dataobj)[::2, ::2, ::2].copy(), fine.affine @ np.diag([2, 2, 2, 1]))


def cohort_space(result: xr.Dataset) -> Space:
    """All of the cohort's nodes, with their neighbours; if its store is not at hand, the result's nodes alone."""
    record, own = provenance_of(result).get("cohort", {}), space_of(result)
    try:
        store = Store.open(Location.of(record["store"]))
    except (KeyError, InputError, OSError):
        return own
    holds_them = store.space.same_place(own) and own.addresses().isin(store.space.addresses()).all()
    return store.full_space if holds_them else own


def in_template(space: Space) -> bool:
    """Whether the nodes are a whole brain, or most of one, that lies where MNI152 does."""
    points = space.stack("xyz")
    if np.ptp(points[:, 1]) < 120:
        return False
    brain = template()
    voxels = nib.affines.apply_affine(np.linalg.inv(brain.affine), points).round().astype(int)
    return bool((brain.dataobj[tuple(voxels.clip(0, np.array(brain.shape) - 1).T)] > 0).mean() > 0.8)


def as_image(space: Space, values: np.ndarray, whole: Space) -> Any:
    """The voxels' `values`, with 0 for NaN, on a grid just large enough for those of `whole`."""
    around = whole.stack("ijk")[whole.is_voxel]
    corner, affine = around.min(axis=0) - 2, np.array(space.geometry["affine"])
    volume = np.zeros(around.max(axis=0) + 3 - corner, np.float32)
    volume[tuple((space.stack("ijk")[space.is_voxel] - corner).T)] = np.nan_to_num(values[space.is_voxel])
    affine[:3, 3] = nib.affines.apply_affine(affine, corner)
    return nib.Nifti1Image(volume, affine)


def hemispheres(whole: Space, space: Space, values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For "Left" and "Right", the points, triangles and `values`. There are no triangles without the store."""
    everywhere, found = np.full(len(whole), np.nan), {}
    everywhere[whole.addresses().get_indexer(space.addresses())] = values
    sides = whole.coords["hemisphere" if whole.kind == "surface" else "structure"]
    for name, labels in (("Left", ("L", "CORTEX_LEFT")), ("Right", ("R", "CORTEX_RIGHT"))):
        here = np.flatnonzero(
            np.array([side.removeprefix("CIFTI_STRUCTURE_") in labels for side in sides]) & ~whole.is_voxel
        )
        if len(here):
            mesh = whole.take(here)
            found[name] = mesh.stack("xyz").astype(float), triangles(mesh), everywhere[here]
    return found
