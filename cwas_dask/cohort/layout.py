"""Where a cohort's series lie in the store, and how their chunks are encoded (docs/reference/store.md).

Chunks are read and written here, not through zarr: it would take a missing chunk for zeros. A chunk ends with zstd's
checksum of its values, which decoding verifies, so comparing those four bytes with the index proves its place too.
"""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd

from cwas_dask.errors import InputError
from cwas_dask.io.storage.checksums import ALTERED, MISSING, Damage
from cwas_dask.io.storage.location import Location
from cwas_dask.numerics.compiled.widening import widen

FORMAT = "cwas_dask.cohort"
FORMAT_VERSION = 2  # the newest that can be read
MOST_BYTES_IN_FLOAT32 = 30 * 10**9
_STEPS = 2**15 - 1  # from 0 to 1, in a 16-bit series

# At a negative level zstd removes the zero padding and copies the rest, nearly as fast as memory.
_LEVEL = -10
_VALUES_PER_CHUNK = 2**19
_BASIS_CHUNK = 512
MEND = "Copy the store again, or delete what is named here and run the same ingest again."


class DamagedChunk(Damage):
    """A chunk is missing or not as it was written. `key` is its path in the store."""

    key = ""


def choose_bits(bits: int | None, values: int) -> int:
    """Return the `bits` asked for, or else those that suit a store with this many values in all."""
    if bits not in (None, 16, 32):
        raise InputError(f"--bits is {bits!r}. Give 16 or 32, or leave it out to choose by the size of the store.")
    if bits:
        return int(bits)
    return 16 if 4 * values > MOST_BYTES_IN_FLOAT32 else 32


def stored_bits(attrs: Mapping[str, Any]) -> int:
    return int(attrs.get("bits", 32))


@dataclass(frozen=True)
class Layout:
    """One of the store's two large arrays, in chunks that each belong to one subject.

    `series` is (subject, frame, node). `basis` is (subject, frame, time), and turns compressed series back into time.
    A subject's position along the first axis is called its row.
    """

    store: Location
    nodes: int
    chunk_frames: int
    chunk_nodes: int
    name: str = "series"
    value_bytes: int = 4  # or 2, for series of at most unit norm

    @classmethod
    def choose(cls, store: Location, nodes: int, frames: int, bits: int = 32) -> "Layout":
        """Lay out a new store, in chunks of all `frames` by 128 to 1,024 nodes."""
        width = 2 ** int(np.clip(np.log2(_VALUES_PER_CHUNK / frames), 7, 10))
        return cls(store, nodes, frames, min(width, nodes), value_bytes=bits // 8)

    @classmethod
    def of(cls, store: Location, nodes: int, attrs: Mapping[str, Any]) -> "Layout":
        """Return the layout that an existing store's attributes describe."""
        chunk_frames, chunk_nodes = attrs["chunks"]
        return cls(store, nodes, chunk_frames, chunk_nodes, value_bytes=stored_bits(attrs) // 8)

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that `of` reads.

        A store gets the oldest format version that can hold it, so that as many releases as possible can read it.
        """
        version = {"format_version": 2, "bits": 16} if self.value_bytes == 2 else {"format_version": 1}
        return {"format": FORMAT, **version, "complete": False, "chunks": [self.chunk_frames, self.chunk_nodes]}

    @property
    def _dtype(self) -> str:
        return "<i2" if self.value_bytes == 2 else "<f4"

    def _empty_chunk(self) -> np.ndarray:
        return np.empty((self.chunk_frames, self.chunk_nodes), self._dtype)

    def as_stored(self, series: np.ndarray) -> np.ndarray:
        """Convert float32 series (frame, node) to the type in which they are stored, ready for `write`."""
        if self.value_bytes == 4:
            return series
        steps = np.empty(series.shape, self._dtype)
        for frame, values in enumerate(series):
            steps[frame] = np.rint(values.astype(np.float64) * _STEPS)
        return steps

    def basis(self, frames: int) -> "Layout":
        """Return the layout of the temporal bases, for a subject with this many frames before compression."""
        return Layout(self.store, frames, _BASIS_CHUNK, _BASIS_CHUNK, "basis")

    def array_arguments(self, subjects: int, frames: int) -> dict[str, Any]:
        """Return the arguments with which zarr creates this array's metadata."""
        return {
            "shape": (subjects, frames, self.nodes),
            "chunks": (1, self.chunk_frames, self.chunk_nodes),
            "dtype": self._dtype,
            "attributes": {"scale_factor": 1 / _STEPS} if self.value_bytes == 2 else None,
            "fill_value": 0,
            "compressors": [zarr.codecs.ZstdCodec(level=_LEVEL, checksum=True)],
            "dimension_names": ("subject", "frame", "node" if self.name == "series" else "time"),
        }

    def _key(self, row: int, frame: int, node: int) -> str:
        """Return the path of the chunk that holds this frame and node of a subject."""
        return f"{self.name}/c/{row}/{frame // self.chunk_frames}/{node // self.chunk_nodes}"

    @property
    def _chunks_across(self) -> int:
        """How many chunks it takes to span the nodes."""
        return math.ceil(self.nodes / self.chunk_nodes)

    def count(self, frames: int) -> int:
        """Return the number of chunks of a subject with this many stored frames."""
        return math.ceil(frames / self.chunk_frames) * self._chunks_across

    def keys(self, row: int, frames: int) -> list[str]:
        """Return the paths of a subject's chunks, in the order in which they are written."""
        corners = itertools.product(range(0, frames, self.chunk_frames), range(0, self.nodes, self.chunk_nodes))
        return [self._key(row, frame, node) for frame, node in corners]

    def write(self, row: int, series: np.ndarray) -> list[tuple[int, int]]:
        """Write one subject's series (frame, node), and return the size and checksum of each chunk."""
        codec = Zstd(level=_LEVEL, checksum=True)
        written = []
        chunk = self._empty_chunk()
        for frame in range(0, len(series), self.chunk_frames):
            for node in range(0, series.shape[1], self.chunk_nodes):
                part = series[frame : frame + self.chunk_frames, node : node + self.chunk_nodes]
                if part.shape != chunk.shape:
                    chunk[:] = 0
                chunk[: part.shape[0], : part.shape[1]] = part
                data = codec.encode(chunk)
                (self.store / self._key(row, frame, node)).write(data)
                written.append((len(data), _checksum(data)))
        return written

    def copy(self, row: int, to: int, frames: int) -> None:
        """Put one subject's chunks in place of another's."""
        (self.store / f"{self.name}/c/{to}").remove()
        for old, new in zip(self.keys(row, frames), self.keys(to, frames), strict=True):
            with suppress(FileNotFoundError):  # it is then missing in its new place, where ingest mends it
                (self.store / new).write((self.store / old).read())

    def read(self, row: int, nodes: np.ndarray, out: np.ndarray, checksums: np.ndarray | None = None) -> None:
        """Fill `out` (frame, node) with one subject's series at ascending `nodes`.

        `checksums` has one for each of the subject's chunks, in the order of `keys`. 16-bit series are scaled to unit
        norm again, or the rounding of their lengths would swamp Fisher's z near r = 1.
        """
        stored = out if self.value_bytes == 4 else np.empty(out.shape, self._dtype)
        self._read_stored(row, nodes, stored, checksums)
        if stored is not out:
            widen(stored, out, np.empty(len(nodes), np.float32))

    def _read_stored(self, row: int, nodes: np.ndarray, out: np.ndarray, checksums: np.ndarray | None) -> None:
        """Fill `out` (frame, node) with the values as they are stored, a chunk at a time."""
        chunk = self._empty_chunk()
        # Split `nodes` where they pass from one chunk to the next. A tile lies in one chunk, and skips the search.
        edges = [0, len(nodes)]
        if nodes[0] // self.chunk_nodes != nodes[-1] // self.chunk_nodes:
            edges[1:1] = np.flatnonzero(np.diff(nodes // self.chunk_nodes)) + 1
        for low, high in itertools.pairwise(edges):
            columns = nodes[low:high] % self.chunk_nodes
            unbroken = columns[-1] - columns[0] == high - low - 1
            node = int(nodes[low])
            for chunk_row, frame in enumerate(range(0, len(out), self.chunk_frames)):
                key = self._key(row, frame, node)
                chunk_number = chunk_row * self._chunks_across + node // self.chunk_nodes
                expected = None if checksums is None else int(checksums[chunk_number])
                target = out[frame : frame + self.chunk_frames, low:high]
                if target.shape == chunk.shape and target.flags.c_contiguous:
                    self._decode(key, expected, target)
                    continue
                self._decode(key, expected, chunk)
                source = chunk[: len(target)]
                target[:] = source[:, columns[0] : columns[-1] + 1] if unbroken else source.take(columns, axis=1)

    def check(self, key: str, expected: int | None = None) -> tuple[int, int]:
        """Decode a chunk, and return its size and checksum."""
        data = self._decode(key, expected, self._empty_chunk())
        return len(data), _checksum(data)

    def _decode(self, key: str, expected: int | None, out: np.ndarray) -> bytes:
        """Decode a chunk into `out` and return its file's bytes. Raise `DamagedChunk` if it is not as `expected`."""
        problem = ALTERED
        try:
            data = (self.store / key).read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            data = b""
            problem = MISSING
        if _checked_size(data) == out.nbytes and expected in (None, _checksum(data)):
            with suppress(RuntimeError, ValueError):
                Zstd().decode(data, out)
                return data
        error = DamagedChunk(*Damage.of(self.store, {key: problem}, MEND).args)
        error.key = key
        raise error


def _checksum(data: bytes) -> int:
    return int.from_bytes(data[-4:], "little")


def _checked_size(data: bytes) -> int:
    """Read the size of a zstd frame's contents from its header (RFC 8878), or return 0 if it has no checksum.

    The size must be checked before decoding, since a short chunk would fill part of the output with no error.
    """
    flags = data[4] if len(data) > 4 else 0
    has_checksum = flags & 0x04
    if not has_checksum:
        return 0
    is_single_segment = flags & 0x20
    start = 5 if is_single_segment else 6
    width = 1 << (flags >> 6)
    size = int.from_bytes(data[start : start + width], "little")
    return size + 256 if width == 2 else size  # the format counts a two-byte size from 256
