"""The atlas region of each node."""

from collections.abc import Sequence
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from cwas_dask.errors import InputError, listing
from cwas_dask.io.images.cifti import read_axes
from cwas_dask.io.images.nifti import read_volume
from cwas_dask.io.images.node_maps import grid_of, read_node_values
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.labels import read_labels
from cwas_dask.space.grid import nearest
from cwas_dask.space.space import Space

Atlas = Pathlike | Sequence[Pathlike]


@dataclass(frozen=True, eq=False)
class AtlasMap:
    """An atlas, sampled at the nodes of a cohort."""

    codes: np.ndarray  # each node's region; 0 for none
    names: dict[int, str]  # of every region that the atlas has
    extents: dict[int, int]  # each one's size in the cohort's grid or mesh, inside the cohort or not
    from_image: bool = False  # whether the codes are the labels of an image, which a table may list
    joined_by: str = ""  # how a table gave the regions their names or their groups

    def node_names(self) -> np.ndarray:
        """Return the name of each node's region, which is empty outside the atlas."""
        return np.array([self.names.get(code, "") for code in self.codes.tolist()], object)


def read_atlas(space: Space, files: Sequence[Location], labels: Location | None) -> AtlasMap:
    """Read an atlas's label at each node, with the regions' names from `labels` or else from the atlas's own files.

    A volume atlas may be on any grid of the same template.
    """
    if space.kind == "volume" and len(files) == 1:
        original, header = read_volume(files[0])
        everywhere = nearest(original, header.grid, grid_of(space))
        values = everywhere[tuple(space.stack("ijk").T)]
    else:
        values, everywhere = read_node_values(space, files)
        original = everywhere
    present = np.unique(np.nan_to_num(original))
    if np.abs(present - present.round()).max() > 1e-3:
        raise InputError(f"{listing(files)}: its values are not whole numbers. Give an atlas of labels.")
    if labels:
        given, joined_by = read_labels(labels, _whole(present).tolist())
    else:
        given = _embedded_labels(files)
        joined_by = ""
    names = {code: given.get(code, str(code)) for code in _whole(present).tolist() if code}
    codes, counts = np.unique(_whole(everywhere), return_counts=True)
    extents = dict(zip(codes.tolist(), counts.tolist(), strict=True))
    return AtlasMap(_whole(values), names, extents, from_image=True, joined_by=joined_by)


def _whole(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values).round().astype(int)


def atlas_names(space: Space, files: Sequence[Location], labels: Location | None) -> np.ndarray:
    """Read an atlas, and return the name of each node's region, which is empty outside the atlas."""
    if space.kind == "regions":
        raise InputError(f"{listing(files)}: these nodes are regions already. Leave out the atlas.")
    return read_atlas(space, files, labels).node_names()


def _embedded_labels(files: Sequence[Location]) -> dict[int, str]:
    """Return the names that a CIFTI or GIFTI atlas gives its labels. If two hemispheres differ, both are given."""
    if files[0].name.endswith(".dlabel.nii"):
        return {code: name for code, (name, _) in read_axes(files[0])[1].label[0].items()}
    if all(file.name.endswith(".label.gii") for file in files):
        tables = [nib.GiftiImage.from_bytes(file.read()).labeltable.get_labels_as_dict() for file in files]
        codes = {code for table in tables for code in table}
        return {code: " / ".join(dict.fromkeys(table[code] for table in tables if code in table)) for code in codes}
    return {}
