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
    subject: str
    row: int
    sources: str
    digest: str  # of the series as stored
    frames: int
    rank: int  # the rows stored
    runs: int
    mean_fd: float | None
    fwhm: float | None
    unusable: str  # the nodes that are constant or not finite, as packed bits
    checksums: str = ""  # of `chunks`, from `packed`; version 0.1.0 kept none

    def chunks(self, layout: Layout) -> list[tuple[Layout, str]]:
        """The array and the key of each of the subject's chunks."""
        arrays = [layout, layout.basis(self.frames)] if self.rank < self.frames else [layout]
        return [(array, key) for array in arrays for key in array.keys(self.row, self.rank)]

    def sizes_and_checksums(self) -> np.ndarray:
        return np.frombuffer(base64.b64decode(self.checksums), "<u4").reshape(-1, 2)

    def unusable_nodes(self, nodes: int) -> np.ndarray:
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.unusable)), np.uint8)
        return np.unpackbits(packed, count=nodes).astype(bool)


def packed(sizes_and_checksums: Sequence[tuple[int, int]]) -> str:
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
    """The records that are intact and in their places."""
    folder = record_file(store, 0).parent
    with ThreadPoolExecutor(16) as pool:
        found = pool.map(read_record, [folder / name for name in folder.names() if name.endswith(".json")])
        return [record for record in found if record]
