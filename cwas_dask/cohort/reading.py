"""Reading the subjects, nodes and series that a store's index describes."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.cohort.layout import FORMAT, DamagedChunk, Layout
from cwas_dask.errors import InputError, counted
from cwas_dask.io.storage.checksums import is_intact
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.zarr_files import read_attributes
from cwas_dask.io.tabular.ids import natural, split_unit
from cwas_dask.keys import digest
from cwas_dask.space.space import Space

READ_AHEAD = 8
CHANGED = "the store has changed since it was opened. Open it again."
_NAMING_THE_CHUNKS = ("complete", "key", "chunks", "bits")  # if one of these attributes changes, so may any chunk


class StoreReader:
    """Reads the series of an open store. `Store` adds opening, pickling and the measures of quality.

    Methods take a subject by its position in `subjects`, which is in natural order; `rows` gives its row in the stored
    arrays. They take a node by its position in `space`, which has the kept nodes only; `nodes` gives its stored column.
    """

    def __init__(self, location: Location, attrs: dict[str, Any], index: xr.Dataset, layout: Layout) -> None:
        self.location = location
        self.attrs = attrs
        self.layout = layout
        ids = [str(subject) for subject in index.subject.values]
        rows = sorted(range(len(ids)), key=lambda row: natural(ids[row]))
        self.subjects = tuple(ids[row] for row in rows)
        self.excluded: tuple[str, ...] = tuple(attrs.get("excluded", ()))
        self.rows = np.array(rows)
        self.index: xr.Dataset = index.isel(subject=rows)
        self.ranks = self.index["rank"].values  # the rows stored: frames, or fewer once compressed
        self.checksums = self.index.chunk_checksum.values if "chunk_checksum" in index else None
        self.is_checked = self.checksums is not None  # by each read, or else once by `store_of`
        self.apart = self.attrs["settings"].get("sessions") == "apart"  # if so, `subjects` are their sessions
        self.holds_matrices = bool(self.attrs["settings"]["matrices"])
        coords = {}
        for name in self.attrs["node_coordinates"]:
            values = index[name].values
            is_text = values.dtype.kind in "TU"
            coords[str(name)] = values.astype(object) if is_text else values
        self.full_space = Space(self.attrs["kind"], coords, index.neighbours.values, self.attrs["geometry"])
        self.nodes = np.flatnonzero(index.kept.values)
        self.space = self.full_space.take(self.nodes)
        self.has_gaps = bool(index.unusable_in.values[self.nodes].any())  # a subject's missing node is all zeros

    @property
    def headcount(self) -> str:
        """The number of subjects in words, such as "20 subjects" or "20 subjects in 40 sessions"."""
        if not self.apart:
            return counted(len(self.subjects), "subject")
        people = {split_unit(unit)[0] for unit in self.subjects}
        return f"{counted(len(people), 'subject')} in {counted(len(self.subjects), 'session')}"

    def positions(self, subjects: tuple[str, ...]) -> np.ndarray:
        """Return the position of each of these ids in `self.subjects`."""
        lookup = {subject: position for position, subject in enumerate(self.subjects)}
        return np.array([lookup[subject] for subject in subjects])

    def data_key(self, subjects: np.ndarray) -> str:
        """Hash the series of these subjects and the nodes' layout. The key does not depend on the store's path."""
        points = [self.space.coords.get(axis) for axis in "xyz"]
        return digest(self.index.digest.values[subjects], self.nodes, self.space.neighbours, points)

    def read(self, subject: int, nodes: np.ndarray, buffer: np.ndarray | None = None) -> np.ndarray:
        """Read one subject's unit-norm series (frame, node) at ascending `nodes`, into `buffer` if one is given.

        In a store of matrices, the frames are the rows of z, over all nodes kept or not.
        """
        shape = (int(self.ranks[subject]), len(nodes))
        out = np.empty(shape, np.float32) if buffer is None else buffer[: shape[0] * shape[1]].reshape(shape)
        self._read_chunks(self.layout, subject, self.nodes[nodes], out, self._checksums(subject))
        return out

    def _read_chunks(
        self, array: Layout, subject: int, columns: np.ndarray, out: np.ndarray, checksums: np.ndarray | None
    ) -> None:
        try:
            array.read(int(self.rows[subject]), columns, out, checksums)
        except DamagedChunk:
            self.check_unchanged()
            raise

    def check_unchanged(self) -> None:
        """Refuse a store that an ingest has changed since it was opened: its rows may hold other subjects now."""
        now = read_attributes(self.location)
        if now.get("format") != FORMAT or not is_intact(now):  # that is damage, not an ingest's work
            return
        if any(now.get(name) != self.attrs.get(name) for name in _NAMING_THE_CHUNKS):
            raise InputError(f"{self.location}: {CHANGED}") from None

    def _checksums(self, subject: int, start: int = 0) -> np.ndarray | None:
        return None if self.checksums is None else self.checksums[subject, start:]

    def in_time(self, subject: int, series: np.ndarray) -> np.ndarray:
        """Turn compressed series (stored frame, node) back into time (frame, node).

        `series` is what `read` gave, or any linear combination of its columns.
        """
        frames = int(self.index.frames.values[subject])
        if len(series) == frames:
            return series
        basis = np.empty((len(series), frames), np.float32)
        checksums = self._checksums(subject, self.layout.count(len(series)))
        self._read_chunks(self.layout.basis(frames), subject, np.arange(frames), basis, checksums)
        return basis.T @ series

    def read_each(self, subjects: np.ndarray, nodes: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the series (frame, node) of each subject in turn. Each may overwrite the one before it.

        From remote storage several subjects are read at once, to hide the latency.
        """
        if self.checksums is None:  # as in version 0.1.0, so no read would notice another subject in a row
            self.check_unchanged()
        if self.location.is_local:
            buffer = np.empty(int(self.ranks[subjects].max()) * len(nodes), np.float32)
            yield from (self.read(subject, nodes, buffer) for subject in subjects)
            return
        with ThreadPoolExecutor(READ_AHEAD) as pool:
            pending: deque[Future[np.ndarray]] = deque()
            for subject in subjects:
                pending.append(pool.submit(self.read, subject, nodes))
                if len(pending) == READ_AHEAD:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
