"""Per-seed arrays kept on disk, for checkpoints and for the component cache.

A piece is what one task wrote: a file per array, then a marker that lists its seeds. Pieces are found by
seed, so they serve a later run whose blocks are cut differently.
"""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numcodecs import Zstd

from cwas_dask.errors import InputError
from cwas_dask.io.location import Location
from cwas_dask.keys import digest

_MARKER = ".done"


class DamagedPiece(InputError):
    """A finished piece cannot be read back."""


def _name(seeds: np.ndarray) -> str:
    return f"{seeds[0]}-{seeds[-1]}-{digest(seeds)[:8]}"


def _encode(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return bytes(Zstd(level=-10, checksum=True).encode(buffer.getbuffer()))


def _read(folder: Location, piece: str, suffix: str) -> np.ndarray:
    try:
        return np.load(io.BytesIO(Zstd().decode((folder / (piece + suffix)).read())), allow_pickle=False)
    except (FileNotFoundError, RuntimeError, ValueError, EOFError):
        (folder / (piece + _MARKER)).remove()
        raise DamagedPiece(
            f"{folder / piece}: this saved block is missing or corrupt. Run the same command again to redo it."
        ) from None


@dataclass(frozen=True, eq=False)
class Shelved:
    """Some seeds' arrays, read when indexed by name."""

    folder: Location
    pieces: tuple[tuple[str, np.ndarray | slice], ...]  # a piece, and the rows wanted from it
    order: np.ndarray | None = None  # puts those rows in the seeds' order

    def __getitem__(self, name: str) -> np.ndarray:
        parts = [_read(self.folder, piece, f"/{name}")[rows] for piece, rows in self.pieces]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self.order]


@dataclass(frozen=True)
class Shelf:
    folder: Location

    def put(self, seeds: np.ndarray, arrays: Mapping[str, np.ndarray]) -> Shelved:
        piece = _name(seeds)
        for name, array in arrays.items():
            (self.folder / f"{piece}/{name}").write(_encode(array))
        (self.folder / (piece + _MARKER)).write(_encode(seeds))
        return self._whole(seeds)

    def _whole(self, seeds: np.ndarray) -> Shelved:
        return Shelved(self.folder, ((_name(seeds), slice(None)),))

    def find(self, blocks: Sequence[np.ndarray], *, exact: bool = False) -> list[Shelved | None]:
        """For each block of ascending seeds, its arrays if all its seeds are here; if `exact`, in one piece."""
        pieces = [name.removesuffix(_MARKER) for name in self.folder.names() if name.endswith(_MARKER)]
        if exact:
            return [self._whole(seeds) if _name(seeds) in pieces else None for seeds in blocks]
        return [self._cover(seeds, pieces) for seeds in blocks]

    def _cover(self, seeds: np.ndarray, pieces: Sequence[str]) -> Shelved | None:
        missing, chosen, found = seeds, [], []
        for piece in pieces:
            first, last = map(int, piece.split("-")[:2])
            if not len(missing) or last < missing[0] or first > missing[-1]:
                continue
            try:
                held = _read(self.folder, piece, _MARKER)
            except DamagedPiece:
                continue
            common, _, rows = np.intersect1d(missing, held, True, return_indices=True)
            if len(common):
                chosen.append((piece, rows))
                found.append(common)
                missing = np.setdiff1d(missing, common, True)
        return None if len(missing) else Shelved(self.folder, tuple(chosen), np.argsort(np.concatenate(found)))
