"""One subject's way into the store, and the record that marks it as finished."""

import base64
import hashlib
import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from cwas_dask.cohort.layout import Layout
from cwas_dask.errors import InputError
from cwas_dask.io.location import Location
from cwas_dask.io.runs import Reader, Run
from cwas_dask.numerics.jit import one_thread
from cwas_dask.numerics.series import standardise


@dataclass(frozen=True)
class Record:
    subject: str
    row: int
    sources: str  # a key of the files read, to tell whether they have changed since
    digest: str  # of the series as stored
    frames: int
    runs: int
    unusable: str  # the nodes that are constant or not finite, as packed bits

    def unusable_nodes(self, nodes: int) -> np.ndarray:
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.unusable)), np.uint8)
        return np.unpackbits(packed, count=nodes).astype(bool)


def record_file(store: Location, row: int) -> Location:
    # Inside the array's folder, where Zarr readers do not look for members of the group.
    return store / f"series/records/{row}.json"


def read_records(store: Location) -> list[Record]:
    folder = record_file(store, 0).parent
    return [Record(**json.loads((folder / name).read())) for name in folder.names() if name.endswith(".json")]


def write_subject(reader: Reader, layout: Layout, runs: Sequence[Run], row: int, sources: str) -> Record | str:
    """Read, standardise and store one subject. A bad scan is returned as a message, so that others go on."""
    try:
        with one_thread():
            series, usable = _join([reader.read(run) for run in runs])
    except InputError as error:
        return str(error)
    layout.write(row, series)
    record = Record(
        subject=runs[0].subject,
        row=row,
        sources=sources,
        digest=hashlib.sha256(series.data).hexdigest()[:24],
        frames=len(series),
        runs=len(runs),
        unusable=base64.b64encode(zlib.compress(np.packbits(~usable).tobytes())).decode(),
    )
    record_file(layout.store, row).write(json.dumps(asdict(record)).encode())
    return record


def _join(runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Give each run zero mean and the same variance, and the whole unit norm."""
    frames, nodes = sum(map(len, runs)), runs[0].shape[1]
    in_place = len(runs) == 1 and runs[0].dtype == np.float32 and runs[0].flags.c_contiguous
    series = runs[0] if in_place else np.empty((frames, nodes), np.float32)
    usable, start = np.ones(nodes, bool), 0
    while runs:
        run = runs.pop(0)
        usable &= standardise(run, series[start : start + len(run)], np.sqrt(len(run) / frames))
        start += len(run)
    series[:, ~usable] = 0
    return series, usable
