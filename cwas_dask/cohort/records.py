"""The record that marks a subject in the store as finished."""

import base64
import json
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass

import numpy as np

from cwas_dask.cohort.layout import Layout
from cwas_dask.io.storage.checksums import read_sealed, sealed
from cwas_dask.io.storage.location import Location


@dataclass(frozen=True)
class Record:
    """What is known of one stored subject. It is written after the series, so a subject that has one is finished."""

    subject: str
    row: int  # along the first axis of the stored arrays
    sources: str  # a hash of the scans' files, which tells whether they have changed
    digest: str  # a hash of the series as stored
    frames: int
    rank: int  # the frames stored, which are fewer than `frames` if the series were compressed
    runs: int
    mean_fd: float | None
    fwhm: float | None
    unusable: str  # the nodes that are constant or not finite, as packed bits
    checksums: str = ""  # each chunk's size and checksum, encoded by `packed`; version 0.1.0 kept none

    def chunks(self, layout: Layout) -> list[tuple[Layout, str]]:
        """The array and the key of each of the subject's chunks."""
        arrays = [layout, layout.basis(self.frames)] if self.rank < self.frames else [layout]
        return [(array, key) for array in arrays for key in array.keys(self.row, self.rank)]

    def sizes_and_checksums(self) -> np.ndarray:
        """Decode `checksums` into an array (chunk, 2)."""
        return np.frombuffer(base64.b64decode(self.checksums), "<u4").reshape(-1, 2)

    def unusable_nodes(self, nodes: int) -> np.ndarray:
        """Decode `unusable` into a boolean array (node,)."""
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.unusable)), np.uint8)
        return np.unpackbits(packed, count=nodes).astype(bool)


def packed(sizes_and_checksums: Sequence[tuple[int, int]]) -> str:
    """Encode the size and checksum of each chunk as text, for a record."""
    return base64.b64encode(np.array(sizes_and_checksums, "<u4").tobytes()).decode()


def record_key(row: int) -> str:
    # Inside the array's folder, where Zarr readers do not look for members of the group.
    return f"series/records/{row}.json"


def record_file(store: Location, row: int) -> Location:
    return store / record_key(row)


def write_record(store: Location, record: Record) -> None:
    record_file(store, record.row).write(json.dumps(sealed(asdict(record))).encode())


def remove_row(store: Location, row: int) -> None:
    record_file(store, row).remove()
    for array in ("series", "basis"):
        (store / f"{array}/c/{row}").remove()


def read_record(file: Location) -> Record | None:
    """Read a record, or return None if it is damaged or lies in another row's file."""
    fields = read_sealed(file)
    fields.pop("seal", None)
    try:
        record = Record(**fields)
        zlib.decompress(base64.b64decode(record.unusable))
    except (TypeError, ValueError, zlib.error):
        return None
    is_counted = all(isinstance(count, int) for count in (record.row, record.frames, record.rank))
    return record if is_counted and file.name == f"{record.row}.json" else None


def read_records(store: Location) -> list[Record]:
    """Read all the records that are intact and in their own rows' files."""
    folder = record_file(store, 0).parent
    with ThreadPoolExecutor(16) as pool:
        found = pool.map(read_record, [folder / name for name in folder.names() if name.endswith(".json")])
        return [record for record in found if record]
