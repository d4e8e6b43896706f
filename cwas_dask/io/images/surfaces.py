"""GIFTI, MGH and FreeSurfer files: meshes, and series on their vertices, one file a hemisphere."""

import re
import struct
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np

from cwas_dask.errors import InputError, raise_all
from cwas_dask.io.images.nifti import open_stream
from cwas_dask.io.images.runs import (
    MOST_NODES,
    MOST_VALUES,
    Run,
    Timing,
    check_size,
    hemisphere,
    inspect_all,
    split_format,
)
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Mesh, Space, surface_space

STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_FREESURFER_MAGIC = b"\xff\xff\xfe"
_SIDES = {"L": "left", "R": "right"}


def _is_mgh(file: Location) -> bool:
    return split_format(file.name)[1] == "mgz"


def _gifti(data: bytes) -> Any:
    try:
        image = nib.GiftiImage.from_bytes(data)
    except (ExpatError, AttributeError, AssertionError) as error:
        raise ValueError(f"not GIFTI: {error}") from None
    if image is None or not image.darrays:
        raise ValueError("it holds no GIFTI arrays")
    return image


def inspect_values(file: Location) -> tuple[int, Timing]:
    """Return the number of vertices and of frames that a file claims, without decoding its data."""
    with open_stream(file) as stream:
        if _is_mgh(file):
            version, *grid, frames = struct.unpack(">5i", stream.read(20))
            if version != 1 or min(*grid, frames) < 1:
                raise ValueError("not an MGH header")
            if min(grid) > 1 and len(set(grid)) < 3 and grid[0] < 1000:
                raise InputError(f"{file}: this is a volume, not a surface series. Convert it to NIfTI.")
            vertices = grid[0] * grid[1] * grid[2]
        else:
            data = stream.read()
            tags = re.findall(rb"<DataArray\b[^>]*>", data)
            if not tags or b"</GIFTI>" not in data[-200:]:
                raise ValueError("not a whole GIFTI file")
            if any(b"NIFTI_INTENT_POINTSET" in tag for tag in tags):
                raise InputError(f"{file}: this is a mesh, not a time series. Pass it with --mesh.")
            shapes = [dict(re.findall(rb"Dim([01])=[\"'](\d+)", tag)) for tag in tags]
            vertices = max(int(shape[b"0"]) for shape in shapes)
            frames = sum(int(shape.get(b"1", 1)) for shape in shapes)
            if len(tags) == 1 and frames > vertices > 2 and frames > 2500:  # one array, saved as (frame, vertex)
                vertices, frames = frames, vertices
    if vertices > MOST_NODES or vertices * frames > MOST_VALUES:
        raise InputError(
            f"{file}: the header claims {frames:,} frames of {vertices:,} vertices, over the limit "
            f"({MOST_NODES:,} vertices, {MOST_VALUES:,} values). Check that the file is sound."
        )
    return vertices, Timing(frames)


def read_values(file: Location, vertices: int) -> np.ndarray:
    """Read the values (frame, vertex) of a GIFTI or MGH file that has this many vertices."""
    with open_stream(file, fast=True) as stream:
        data = stream.read()
        if _is_mgh(file):
            return np.asarray(nib.MGHImage.from_bytes(data).dataobj).reshape(vertices, -1, order="F").T
        arrays = [array.data for array in _gifti(data).darrays]
        return np.vstack([array.T if len(array) == vertices else array for array in arrays])


def read_mesh(file: Location) -> tuple[Mesh, str | None]:
    """Read a mesh, and the hemisphere that its metadata or its name give."""
    side = hemisphere(file.name)
    with open_stream(file) as stream:
        data = stream.read()
        if data.startswith(_FREESURFER_MAGIC):
            with tempfile.TemporaryDirectory() as folder:  # nibabel reads these by name only
                (Path(folder) / "mesh").write_bytes(data)
                points, faces = nib.freesurfer.read_geometry(Path(folder) / "mesh")
        elif b"NIFTI_INTENT_POINTSET" in data and b"NIFTI_INTENT_TRIANGLE" in data:
            image = _gifti(data)
            points, faces = image.agg_data(("pointset", "triangle"))
            named = {part.meta.get("AnatomicalStructurePrimary") for part in [image, *image.darrays]}
            side = next((key for key, name in STRUCTURES.items() if name in named), side)
        else:
            raise InputError(f"{file}: it holds no mesh. Give a .surf.gii or FreeSurfer surface file.")
        if faces.ndim != 2 or faces.shape[1] != 3 or faces.min() < 0 or faces.max() >= len(points):
            raise ValueError("its triangles name vertices that it lacks")
    return Mesh(np.asarray(points), np.asarray(faces)), side


def gifti_bytes(maps: np.ndarray, side: str) -> bytes:
    """Encode `maps` (map, vertex) as a GIFTI file of the hemisphere "L" or "R"."""
    arrays = [nib.gifti.GiftiDataArray(values, datatype="float32") for values in maps.astype(np.float32)]
    meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=STRUCTURES[side])
    return nib.GiftiImage(darrays=arrays, meta=meta).to_bytes()


@dataclass(frozen=True, eq=False)
class SurfaceReader:
    """Reads surface series, with the left hemisphere's vertices before the right's."""

    space: Space

    def read(self, run: Run) -> np.ndarray:
        parts = []
        for file, (side, size) in zip(run.files, self.space.geometry["vertices"].items(), strict=True):
            vertices = self.space.coords["vertex"][self.space.coords["hemisphere"] == side]
            parts.append(read_values(file, size).take(vertices, axis=1))
        return np.hstack(parts, dtype=np.result_type(*parts, np.float32))


def read_meshes(files: Sequence[Location], only_side: str | None = None) -> dict[str, Mesh]:
    """Read meshes by hemisphere. A single one that does not say which it is belongs to `only_side`."""
    if len(files) > 2:
        raise InputError(f"{len(files)} meshes were given. Give one, or two as LEFT RIGHT.")
    read = [read_mesh(file) for file in files]
    if len(read) == 1:
        mesh, side = read[0]
        return {side or only_side or "L": mesh}
    for file, (_, side), expected in zip(files, read, "LR", strict=True):
        if side not in (None, expected):
            raise InputError(f"{file}: this is a {_SIDES[str(side)]} mesh. Give the meshes as LEFT RIGHT.")
    return {"L": read[0][0], "R": read[1][0]}


def open_surfaces(runs: Sequence[Run], mesh: Sequence[Location]) -> tuple[SurfaceReader, dict[Run, Timing]]:
    """Check that every run has a file for each mesh, with that mesh's vertices, and return their reader."""
    if not mesh:
        raise InputError(
            f"{runs[0].file}: surface series need meshes, which say what vertices are neighbours. "
            "Give them with --mesh LEFT RIGHT."
        )
    meshes = read_meshes(mesh, hemisphere(runs[0].file.name))

    def inspect(run: Run) -> Timing:
        if len(run.files) != len(meshes):
            raise InputError(
                f"{run.file}: this run has {len(run.files)} hemisphere(s), but there are {len(meshes)} "
                "mesh(es). Give a mesh and a series for each hemisphere, named with lh/rh or hemi-L/hemi-R."
            )
        timings = []
        for file, (side, surface), mesh_file in zip(run.files, meshes.items(), mesh, strict=True):
            if hemisphere(file.name) not in (None, side):
                raise InputError(f"{file}: its mesh {mesh_file} is of the other hemisphere. Give the matching one.")
            vertices, timing = inspect_values(file)
            if vertices != len(surface.points):
                raise InputError(
                    f"{file}: it has {vertices:,} vertices, but the mesh {mesh_file} has "
                    f"{len(surface.points):,}. Give the mesh of the same template."
                )
            check_size(file, timing.frames, vertices)
            timings.append(timing)
        if len(set(timings)) > 1:
            raise InputError(f"{run.file}: its frames differ from those of {run.files[1]}. Pair the same run.")
        return timings[0]

    problems: list[str] = []
    timings = inspect_all(inspect, runs, problems)
    raise_all(problems)
    return SurfaceReader(surface_space(meshes, format=split_format(runs[0].file.name)[1])), timings
