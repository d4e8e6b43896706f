"""Per-seed arrays kept on disk, for checkpoints and for the component cache.

A piece is what one task wrote: a file per array, then a marker that lists its seeds and arrays. Pieces are found by
seed, so they serve a later run whose blocks are cut differently. Each file begins with a label of its cache,
piece and array, under the codec's checksum, so it reads back only in its own place.
"""

import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numcodecs import Zstd

from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.zarr_files import UNREADABLE
from cwas_dask.keys import digest

_MARKER = ".done"
_PIECE = re.compile(r"\d+-\d+-[0-9a-f]{8}")


class DamagedPiece(InputError):
    """A finished piece cannot be read back."""


def _name(seeds: np.ndarray) -> str:
    return f"{seeds[0]}-{seeds[-1]}-{digest(seeds)[:8]}"


def _label(folder: Location, name: str) -> bytes:
    return digest(folder.name, name).encode()


def _write(folder: Location, name: str, *arrays: np.ndarray) -> None:
    buffer = io.BytesIO()
    buffer.write(_label(folder, name))
    for array in arrays:
        np.save(buffer, array, allow_pickle=False)
    (folder / name).write(Zstd(level=-10, checksum=True).encode(buffer.getbuffer()))


def _read(folder: Location, piece: str, suffix: str) -> list[np.ndarray]:
    """The arrays in one of a piece's files. A damaged piece loses its marker."""
    label = _label(folder, piece + suffix)
    try:
        buffer = io.BytesIO(Zstd().decode((folder / (piece + suffix)).read()))
        if buffer.read(len(label)) == label:
            return [np.load(buffer, allow_pickle=False) for _ in range(2 if suffix == _MARKER else 1)]
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, EOFError, *UNREADABLE):
        pass
    with suppress(OSError, InputError):  # a cache may be read-only
        (folder / (piece + _MARKER)).remove()
    raise DamagedPiece(
        f"{folder / (piece + suffix)}: this saved block is missing or corrupt. Run the same command again to redo it."
    )


@dataclass(frozen=True, eq=False)
class CachedBlock:
    """Some seeds' arrays, read when indexed by name."""

    folder: Location
    pieces: tuple[tuple[str, np.ndarray | slice], ...]  # a piece, and the rows wanted from it
    order: np.ndarray | None = None  # puts those rows in the seeds' order

    def __getitem__(self, name: str) -> np.ndarray:
        parts = [_read(self.folder, piece, f"/{name}")[0][rows] for piece, rows in self.pieces]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self.order]


@dataclass(frozen=True)
class BlockCache:
    """A folder of pieces."""

    folder: Location

    def put(self, seeds: np.ndarray, arrays: Mapping[str, np.ndarray]) -> CachedBlock:
        """Write the seeds' arrays as one piece. Its marker comes last, so an interrupted piece is never found."""
        piece = _name(seeds)
        for name, array in arrays.items():
            _write(self.folder, f"{piece}/{name}", array)
        _write(self.folder, piece + _MARKER, seeds, np.array(list(arrays)))
        return self._whole(seeds)

    def _pieces(self) -> list[str]:
        marked = [name.removesuffix(_MARKER) for name in self.folder.names() if name.endswith(_MARKER)]
        return [piece for piece in marked if _PIECE.fullmatch(piece)]

    def drop_damaged(self) -> None:
        """Read every piece, so that none that is damaged is found again."""
        for piece in self._pieces():
            with suppress(DamagedPiece):
                for name in _read(self.folder, piece, _MARKER)[1]:
                    _read(self.folder, piece, f"/{name}")

    def _whole(self, seeds: np.ndarray) -> CachedBlock:
        return CachedBlock(self.folder, ((_name(seeds), slice(None)),))

    def find(self, blocks: Sequence[np.ndarray], *, exact: bool = False) -> list[CachedBlock | None]:
        """For each block of ascending seeds, its arrays if all its seeds are here; if `exact`, in one piece."""
        pieces = self._pieces()
        if exact:
            return [self._whole(seeds) if _name(seeds) in pieces else None for seeds in blocks]
        return [self._cover(seeds, pieces) for seeds in blocks]

    def _cover(self, seeds: np.ndarray, pieces: Sequence[str]) -> CachedBlock | None:
        """Gather the seeds' rows from whichever pieces hold them. None if some seed is in no piece."""
        missing = seeds
        chosen = []
        found = []
        for piece in pieces:
            first, last = map(int, piece.split("-")[:2])
            if not len(missing) or last < missing[0] or first > missing[-1]:
                continue
            try:
                held = _read(self.folder, piece, _MARKER)[0]
            except DamagedPiece:
                continue
            common, _, rows = np.intersect1d(missing, held, assume_unique=True, return_indices=True)
            if len(common):
                chosen.append((piece, rows))
                found.append(common)
                missing = np.setdiff1d(missing, common, assume_unique=True)
        if len(missing):
            return None
        return CachedBlock(self.folder, tuple(chosen), np.argsort(np.concatenate(found)))
