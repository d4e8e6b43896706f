"""NIfTI files, read a frame at a time."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, igzip_lib
from nibabel.spatialimages import HeaderDataError, ImageDataError
from nibabel.wrapstruct import WrapStructError

from cwas_dask.errors import InputError, warn
from cwas_dask.io.images.runs import MOST_GRID_VOXELS
from cwas_dask.io.storage.location import Location, unreadable
from cwas_dask.space.grid import Grid

_DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, KeyError, ValueError, OverflowError, struct.error)
_DAMAGE += (cast(type[Exception], igzip_lib.IsalError),)
_DAMAGE += (zlib.error, HeaderDataError, ImageDataError, WrapStructError)
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}  # by the time bits of xyzt_units
_BEST_DEFLATE_RATIO = 1032


@contextmanager
def open_stream(file: Location, *, fast: bool = False) -> Iterator[IO[bytes]]:
    """Open a file, unzipping it if need be. An error in reading it becomes an InputError that names the file.

    `fast` suits reading the whole file, and is wasteful for a header alone.
    """
    try:
        with file.open(2**24 if fast else 2**18) as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            unzip: Any = igzip.IGzipFile if fast else gzip.GzipFile  # igzip reads far ahead
            yield unzip(fileobj=raw) if zipped else raw
    except InputError:
        raise
    except _DAMAGE as error:
        raise unreadable(file, error) from None


@dataclass(frozen=True, eq=False)
class Header:
    """What a NIfTI header says of the data: a true value is `slope` × the stored one + `intercept`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float
    fields: Any  # nibabel's header

    @property
    def is_cifti(self) -> bool:
        return 3000 <= self.fields["intent_code"] < 3100

    @property
    def grid(self) -> Grid:
        return Grid((*self.shape, 1, 1)[:3], self.fields.get_best_affine())

    @property
    def orientation_doubt(self) -> str | None:
        """A warning that the image's left may not be the head's left, or None."""
        qform_code = int(self.fields["qform_code"])
        sform_code = int(self.fields["sform_code"])
        if not qform_code and not sform_code:
            return (
                "its qform and sform codes are both 0, so its left and right are unknown, as is its place in the "
                "template. The first axis is taken to run from right to left. Set the sform from the image that it "
                "was registered to."
            )
        if qform_code and sform_code:
            with suppress(HeaderDataError, ValueError):  # a qform that cannot be read contradicts nothing
                if np.linalg.det(self.fields.get_qform()) * np.linalg.det(self.fields.get_sform()) < 0:
                    return (
                        "its qform and sform disagree on left and right. The sform is used. Check which is right, "
                        "and set both to it."
                    )
        return None

    @property
    def frames(self) -> int:
        return int(np.prod(self.shape[3:], dtype=object))

    @property
    def tr(self) -> float | None:
        """The repetition time in seconds, or None if it or its unit is not set."""
        seconds_per_unit = _SECONDS.get(int(self.fields["xyzt_units"]) & 0x38)
        if not seconds_per_unit:
            return None
        return float(self.fields["pixdim"][4]) * seconds_per_unit or None


def read_header(file: Location) -> Header:
    """Read and check a NIfTI-1 or NIfTI-2 header. Its first four bytes give its size, in either byte order."""
    with open_stream(file) as stream:
        block = stream.read(540)
        sizes = {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}
        if not sizes & {348, 540}:
            raise InputError(f"{file}: this is not a NIfTI file. Check that it was copied whole.")
        kind = nib.Nifti1Header if 348 in sizes else nib.Nifti2Header
        # Unchecked, as nibabel refuses the zero pixdim of real CIFTI files.
        fields = kind(block[: kind.sizeof_hdr], check=False)
        if fields["pixdim"][0] == 0:
            fields["pixdim"][0] = 1
        shape = tuple(map(int, fields.get_data_shape()))
        dtype = fields.get_data_dtype()
        if dtype.kind not in "iuf" or not dtype.itemsize or min(shape, default=0) < 1:
            raise InputError(f"{file}: it holds {dtype} values of shape {shape}. Give an image of real numbers.")
        slope, intercept = fields.get_slope_inter()
        offset = max(int(fields["vox_offset"]), kind.sizeof_hdr + 4)
        header = Header(shape, dtype, offset, slope or 1.0, intercept or 0.0, fields)
        _check_claims(file, header, zipped=isinstance(stream, gzip.GzipFile))
    return header


def _check_claims(file: Location, header: Header, zipped: bool) -> None:
    """Refuse a header that cannot be true, before anything is allocated by what it says."""
    if np.prod(header.shape[:3], dtype=object) > MOST_GRID_VOXELS:
        raise InputError(
            f"{file}: the header claims a grid of {header.shape[:3]}, over the limit of {MOST_GRID_VOXELS:,} "
            "voxels. Mend the header, or resample the image."
        )
    claimed = header.offset + np.prod(header.shape, dtype=object) * header.dtype.itemsize
    if claimed > file.size() * (_BEST_DEFLATE_RATIO if zipped else 1):
        raise EOFError(f"the header claims {claimed:,} bytes for shape {header.shape}; there are {file.size():,}")
    if header.dtype.itemsize > 8:
        raise InputError(f"{file}: it holds {header.dtype} values. Save it as float32.")
    affine = header.grid.affine
    if not header.is_cifti and not (np.isfinite(affine).all() and np.linalg.det(affine)):
        raise InputError(f"{file}: its affine does not place the voxels in space. Mend the sform or qform.")


def read_records(file: Location, header: Header, size: int) -> Iterator[np.ndarray]:
    """Yield the unscaled data, `size` values at a time, in one buffer that each step overwrites."""
    buffer = np.empty(size, header.dtype)
    with open_stream(file, fast=True) as stream:
        stream.seek(header.offset)
        for _ in range(np.prod(header.shape, dtype=object) // size):
            if stream.readinto(buffer.view(np.uint8).data) < buffer.nbytes:  # type: ignore[attr-defined]
                raise EOFError("the data end early")
            yield buffer
        while stream.read(io.DEFAULT_BUFFER_SIZE):  # gzip checks its checksum at the end
            pass


def volume_bytes(grid: Grid, voxels: np.ndarray, values: np.ndarray, background: float = 0, code: int = 0) -> bytes:
    """Encode a gzipped float32 image with `values` at `voxels` (node, 3). `code` is the sform code of its template."""
    volume = np.full(grid.shape, background, np.float32)
    volume[tuple(voxels.T)] = values
    image = nib.Nifti1Image(volume, grid.affine)
    image.set_sform(grid.affine, code=code or "aligned")
    image.header.set_xyzt_units("mm")
    return gzip.compress(image.to_bytes(), 4, mtime=0)


def read_volume(file: Location) -> tuple[np.ndarray, Header]:
    """Read the scaled values (i, j, k) of a 3D image, and its header."""
    header = read_header(file)
    if header.frames != 1 or header.is_cifti:
        raise InputError(f"{file}: its shape is {header.shape}. Give a 3D NIfTI image.")
    if header.orientation_doubt:
        warn(f"{file}: {header.orientation_doubt}")
    (values,) = read_records(file, header, header.grid.size)
    return values.reshape(header.grid.shape, order="F") * np.float64(header.slope) + header.intercept, header
