"""Where a cohort's series lie in the store, and how their chunks are encoded (docs/reference/store.md).

Chunks are read and written here, not through zarr: it would take a missing chunk for zeros. A chunk ends with zstd's
checksum of its values, which decoding verifies, so comparing those four bytes with the index proves its place too.
"""

import itertools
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
    key = ""


def choose_bits(bits: int | None, values: int) -> int:
    """The `bits` asked for, or else those that suit series with this many values in all."""
    if bits not in (None, 16, 32):
        raise InputError(f"--bits is {bits!r}. Give 16 or 32, or leave it out to choose by the size of the store.")
    return int(bits or (16 if 4 * values > MOST_BYTES_IN_FLOAT32 else 32))


def stored_bits(attrs: Mapping[str, Any]) -> int:
    return int(attrs.get("bits", 32))


@dataclass(frozen=True)
class Layout:
    """An array (subject, frame, node) in chunks of one subject: `series`, or `basis`, whose last axis is time."""

    store: Location
    nodes: int
    chunk_frames: int
    chunk_nodes: int
    name: str = "series"
    value_bytes: int = 4  # or 2, for series of at most unit norm

    @classmethod
    def choose(cls, store: Location, nodes: int, frames: int, bits: int = 32) -> "Layout":
        width = 2 ** int(np.clip(np.log2(_VALUES_PER_CHUNK / frames), 7, 10))
        return cls(store, nodes, frames, min(width, nodes), value_bytes=bits // 8)

    @classmethod
    def of(cls, store: Location, nodes: int, attrs: Mapping[str, Any]) -> "Layout":
        chunk_frames, chunk_nodes = attrs["chunks"]
        return cls(store, nodes, chunk_frames, chunk_nodes, value_bytes=stored_bits(attrs) // 8)

    def attributes(self) -> dict[str, Any]:
        """What `of` reads. A store has the oldest format that can hold it, so that the most releases read it."""
        version = {"format_version": 2, "bits": 16} if self.value_bytes == 2 else {"format_version": 1}
        return {"format": FORMAT, **version, "complete": False, "chunks": [self.chunk_frames, self.chunk_nodes]}

    @property
    def _dtype(self) -> str:
        return "<i2" if self.value_bytes == 2 else "<f4"

    def _empty_chunk(self) -> np.ndarray:
        return np.empty((self.chunk_frames, self.chunk_nodes), self._dtype)

    def as_stored(self, series: np.ndarray) -> np.ndarray:
        """What `write` takes."""
        if self.value_bytes == 4:
            return series
        steps = np.empty(series.shape, self._dtype)
        for frame, values in enumerate(series):
            steps[frame] = np.rint(values.astype(np.float64) * _STEPS)
        return steps

    def basis(self, frames: int) -> "Layout":
        return Layout(self.store, frames, _BASIS_CHUNK, _BASIS_CHUNK, "basis")

    def array_arguments(self, subjects: int, frames: int) -> dict[str, Any]:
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
        return f"{self.name}/c/{row}/{frame // self.chunk_frames}/{node // self.chunk_nodes}"

    @property
    def _across(self) -> int:
        return -(-self.nodes // self.chunk_nodes)

    def count(self, frames: int) -> int:
        """How many chunks a subject has."""
        return -(-frames // self.chunk_frames) * self._across

    def keys(self, row: int, frames: int) -> list[str]:
        """The chunks that a subject must have."""
        corners = itertools.product(range(0, frames, self.chunk_frames), range(0, self.nodes, self.chunk_nodes))
        return [self._key(row, frame, node) for frame, node in corners]

    def write(self, row: int, series: np.ndarray) -> list[tuple[int, int]]:
        """Write one subject's (frame, node), and return the size and checksum of each chunk."""
        codec, written = Zstd(level=_LEVEL, checksum=True), []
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
        """Fill `out` (frame, node) with one subject's series at ascending `nodes`. `checksums` follow `keys`.

        16-bit series get unit norm again, or the rounding of their lengths would swamp Fisher's z near r = 1.
        """
        stored = out if self.value_bytes == 4 else np.empty(out.shape, self._dtype)
        self._read_stored(row, nodes, stored, checksums)
        if stored is not out:
            widen(stored, out, np.empty(len(nodes), np.float32))

    def _read_stored(self, row: int, nodes: np.ndarray, out: np.ndarray, checksums: np.ndarray | None) -> None:
        chunk = self._empty_chunk()
        edges = [0, len(nodes)]
        if nodes[0] // self.chunk_nodes != nodes[-1] // self.chunk_nodes:  # a tile lies in one, and skips the search
            edges[1:1] = np.flatnonzero(np.diff(nodes // self.chunk_nodes)) + 1
        for low, high in itertools.pairwise(edges):
            columns = nodes[low:high] % self.chunk_nodes
            unbroken = columns[-1] - columns[0] == high - low - 1
            node = int(nodes[low])
            for down, frame in enumerate(range(0, len(out), self.chunk_frames)):
                key, at = self._key(row, frame, node), down * self._across + node // self.chunk_nodes
                expected = None if checksums is None else int(checksums[at])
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
        try:
            data, problem = (self.store / key).read(), ALTERED
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            data, problem = b"", MISSING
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
    """The size of a zstd frame's contents (RFC 8878), or 0 if it has no checksum. A short one would decode in part."""
    flags = data[4] if len(data) > 4 else 0
    start, width = 5 if flags & 0x20 else 6, 1 << (flags >> 6)
    return int.from_bytes(data[start : start + width], "little") + 256 * (width == 2) if flags & 0x04 else 0
