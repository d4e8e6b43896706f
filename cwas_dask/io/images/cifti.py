"""CIFTI files: dense and parcellated series and parcels' matrices in, maps out."""

import base64
import lzma
import re
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Header, Cifti2HeaderError, ParcelsAxis, ScalarAxis, SeriesAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Parser

from cwas_dask.errors import InputError, raise_all
from cwas_dask.io.images.labelled import Labelled
from cwas_dask.io.images.nifti import Header, open_stream, read_header, read_records
from cwas_dask.io.images.runs import Run, Timing, check_size, inspect_all
from cwas_dask.io.images.surfaces import read_meshes
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Space, greyordinate_space, region_space

_CORTEX = {"CORTEX_LEFT": "L", "CORTEX_RIGHT": "R"}
_XML_EXTENSION = 32
_MOST_XML_BYTES = 2**28


@lru_cache(maxsize=8)
def _axes(xml: bytes) -> tuple[Any, Any]:
    """Parse a CIFTI header into nibabel's axes for the rows and the columns."""
    parser = Cifti2Parser()
    try:
        parser.parse(string=xml)
        return parser.header.get_axis(0), parser.header.get_axis(1)
    except (ExpatError, Cifti2HeaderError, AttributeError) as error:
        raise ValueError(f"its CIFTI header cannot be read: {error}") from None


def read_axes(file: Location) -> tuple[Header, Any, Any]:
    """Read a CIFTI file's NIfTI header, and nibabel's axes for its rows and its columns."""
    header = read_header(file)
    if not header.is_cifti or len(header.shape) != 6:
        raise InputError(f"{file}: this is not a CIFTI-2 matrix. Convert it with wb_command.")
    with open_stream(file) as stream:
        stream.seek(header.fields.sizeof_hdr + 4)
        extensions = stream.read(min(header.offset - stream.tell(), _MOST_XML_BYTES))
        code = None
        while code != _XML_EXTENSION:  # each extension begins with its size and its code
            size, code = struct.unpack(f"{header.fields.endianness}2i", extensions[:8])
            xml = extensions[8:size]
            extensions = extensions[max(size, 8) :]
        # Without each file's own metadata, a cohort's headers are the same text and are parsed once.
        rows, columns = _axes(re.sub(rb"<MetaData>.*?</MetaData>", b"", xml.rstrip(b"\0"), flags=re.DOTALL))
        if (len(rows), len(columns)) != header.shape[4:]:
            raise ValueError(f"its axes do not fit its shape {header.shape[4:]}")
    return header, rows, columns


def _read_matrix(file: Location, header: Header) -> np.ndarray:
    """Read a CIFTI file's values (row, column), without the header's slope and intercept."""
    (values,) = read_records(file, header, header.frames)
    return values.reshape(header.shape[4:], order="F")


def read_parcel_matrix(file: Location) -> Labelled:
    """Read a .pconn.nii file, with the names of its parcels."""
    header, rows, columns = read_axes(file)
    if not isinstance(rows, ParcelsAxis) or not isinstance(columns, ParcelsAxis):
        raise InputError(f"{file}: it is not a matrix between parcels. Make one with wb_command -cifti-correlation.")
    check_size(file, *sorted([len(rows), len(columns)]))
    values = _read_matrix(file, header) * np.float64(header.slope) + header.intercept
    return Labelled(values, tuple(columns.name.tolist()), tuple(rows.name.tolist()))


@dataclass(frozen=True, eq=False)
class CiftiReader:
    """Reads dense or parcellated CIFTI series."""

    space: Space

    def read(self, run: Run) -> np.ndarray:
        header = read_header(run.file)
        series = _read_matrix(run.file, header).T[self.space.coords["cifti_index"]].T
        series = series.astype(np.result_type(header.dtype, np.float32), copy=False)
        series *= header.slope
        return series


def _structures(axis: Any) -> np.ndarray:
    return np.array([name.removeprefix("CIFTI_STRUCTURE_") for name in axis.name.tolist()], object)


def open_cifti(runs: Sequence[Run], mesh: Sequence[Location]) -> tuple[CiftiReader, dict[Run, Timing]]:
    """Check that every run is a CIFTI series on the same greyordinates or parcels, and return their reader."""

    def inspect(run: Run) -> tuple[Timing, Any]:
        _, rows, columns = read_axes(run.file)
        if not isinstance(rows, SeriesAxis) or not isinstance(columns, BrainModelAxis | ParcelsAxis):
            raise InputError(f"{run.file}: it is not a time series. Give a .dtseries.nii or .ptseries.nii.")
        check_size(run.file, len(rows), len(columns))
        tr = None
        if rows.unit == "SECOND":
            tr = float(rows.step) or None
        return Timing(len(rows), tr), columns

    problems: list[str] = []
    found = inspect_all(inspect, runs, problems)
    size = Counter(len(axis) for _, axis in found.values()).most_common(1)[0][0]
    usual, axis = next((run, axis) for run, (_, axis) in found.items() if len(axis) == size)
    for run, (_, run_axis) in found.items():
        if run_axis is not axis and run_axis != axis:  # most are one cached object, which saves comparing them
            problems.append(
                f"{run.file}: its {len(run_axis):,} greyordinates or parcels are not the {size:,} of "
                f"{usual.file.name}. Resample every subject to one template."
            )
    try:
        space = _dense_space(axis, mesh, usual.file) if isinstance(axis, BrainModelAxis) else _parcel_space(axis)
    except InputError as error:
        problems.append(str(error))
    raise_all(problems)
    xml = Cifti2Header.from_axes((ScalarAxis(["map"]), axis)).to_xml()
    geometry = space.geometry | {"cifti": base64.b64encode(lzma.compress(xml, preset=1)).decode()}
    return CiftiReader(replace(space, geometry=geometry)), {run: timing for run, (timing, _) in found.items()}


def _parcel_space(axis: Any) -> Space:
    space = region_space(axis.name.tolist())
    return replace(space, coords=space.coords | {"cifti_index": np.arange(len(axis), dtype=np.int32)})


def _dense_space(axis: Any, files: Sequence[Location], scan: Location) -> Space:
    """Build the space of a dense series from its axis of greyordinates and the mesh `files`."""
    sizes = {name.removeprefix("CIFTI_STRUCTURE_"): size for name, size in axis.nvertices.items()}
    given = read_meshes(files, _CORTEX.get(next(iter(sizes), ""))) if files else {}
    meshes = {name: given[side] for name, side in _CORTEX.items() if side in given and name in sizes}
    for name, size in sizes.items():
        if name not in meshes or len(meshes[name].points) != size:
            raise InputError(
                f"{scan}: {name} needs a mesh of {size:,} vertices, to say which are neighbours. Give the "
                "template's midthickness surfaces with --mesh LEFT RIGHT."
            )
    return greyordinate_space(_structures(axis), axis.vertex, axis.voxel, axis.affine, meshes)


def read_greyordinate_values(space: Space, file: Location) -> tuple[np.ndarray, np.ndarray]:
    """Return a dense map's value at each node, which is 0 where it has none, and all of the map's values."""
    header, _, axis = read_axes(file)
    cohort_axis = _stored_axis(space)
    if not isinstance(axis, BrainModelAxis) or any(
        cohort_axis.nvertices.get(structure, vertices) != vertices for structure, vertices in axis.nvertices.items()
    ):
        raise InputError(f"{file}: it is not a dense map on the cohort's surfaces. Give a .dscalar.nii or .dlabel.nii.")
    both_have_voxels = axis.affine is not None and cohort_axis.affine is not None
    if both_have_voxels and not np.allclose(axis.affine, cohort_axis.affine, atol=1e-3):
        raise InputError(f"{file}: its voxels are not on the cohort's grid. Resample it to that template.")
    values = _read_matrix(file, header)[0] * np.float64(header.slope) + header.intercept
    value_by_place = dict(zip(_places(axis), values, strict=True))
    on_cohort_axis = np.array([value_by_place.get(place, 0.0) for place in _places(cohort_axis)])
    return on_cohort_axis[space.coords["cifti_index"]], values


def _places(axis: Any) -> list[tuple[Any, ...]]:
    """Identify each greyordinate by (surface, vertex, i, j, k). A voxel is the same whatever structure it is put in."""
    surfaces = np.where(axis.surface_mask, axis.name, "")
    return list(zip(surfaces.tolist(), axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True))


def _stored_axis(space: Space) -> Any:
    """Return the axis of greyordinates or parcels that the cohort's scans had."""
    return _axes(lzma.decompress(base64.b64decode(space.geometry["cifti"])))[1]


def encode_cifti(space: Space, values: np.ndarray, background: float, name: str) -> tuple[str, bytes]:
    """Return the file ending and the bytes of a map of `values` (node,), over all greyordinates or parcels."""
    axis = _stored_axis(space)
    row = np.full((1, len(axis)), background, np.float32)
    row[0, space.coords["cifti_index"]] = values
    image = nib.Cifti2Image(row, (ScalarAxis([name]), axis))
    dense = isinstance(axis, BrainModelAxis)
    image.nifti_header.set_intent("ConnDenseScalar" if dense else "ConnParcelScalr")
    return ".dscalar.nii" if dense else ".pscalar.nii", image.to_bytes()
