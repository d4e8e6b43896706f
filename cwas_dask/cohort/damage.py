"""Finding the files of a store that are not as they were written."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain

import numpy as np

from cwas_dask.cohort.layout import MEND, DamagedChunk, Layout
from cwas_dask.cohort.records import Record, packed, read_record, record_key
from cwas_dask.cohort.store import Store
from cwas_dask.errors import warn
from cwas_dask.io.storage import checksums as sums
from cwas_dask.io.storage.checksums import Damage
from cwas_dask.io.storage.zarr_files import ROOT

logger = logging.getLogger("cwas_dask")

Problems = dict[str, str]  # what is wrong with each file, by its path in the store

_MOST_SUBJECTS_HELD = 4
_MOST_BYTES_FETCHED = 2**30
_AS_INDEXED = ("subject", "digest", "frames", "rank", "runs", "mean_fd", "fwhm")


def indexed_records(store: Store) -> list[Record]:
    """Rebuild each subject's record from the index, in the store's order of subjects."""
    columns = [store.index[field].values.tolist() for field in _AS_INDEXED]
    return [
        Record(row=int(row), sources="", unusable="", **dict(zip(_AS_INDEXED, values, strict=True)))
        for row, *values in zip(store.rows, *columns, strict=True)
    ]


def record_problems(store: Store, records: Iterable[Record]) -> dict[int, str]:
    """Say what is wrong with each row whose record is missing from `records`, or disagrees with the index."""

    def indexed_fields(record: Record) -> list[object]:
        values = [getattr(record, field) for field in _AS_INDEXED]
        # An unknown value is None in a record, and NaN in the index.
        return [None if value != value else value for value in values]

    fields_by_row = {record.row: indexed_fields(record) for record in records}
    problems = {}
    for indexed in indexed_records(store):
        if indexed.row not in fields_by_row:
            problems[indexed.row] = "is missing, empty or corrupt"
        elif fields_by_row[indexed.row] != indexed_fields(indexed):
            problems[indexed.row] = "differs from the index"
    return problems


def _read_whole(layout: Layout, record: Record) -> tuple[Record, Problems]:
    """Check the series of a record that has no checksums against its digest, and add checksums if they match."""
    chunks = [array.check(key) for array, key in record.chunks(layout)]
    series = np.empty((record.rank, layout.nodes), np.float32)
    layout.read(record.row, np.arange(layout.nodes), series)
    if hashlib.sha256(series.data).hexdigest()[:24] != record.digest:
        return record, {f"series/c/{record.row}": f"({record.subject}) has a chunk that {sums.ALTERED}"}
    return replace(record, checksums=packed(chunks)), {}


def _check(layout: Layout, sizes: Mapping[str, int], contents: bool, record: Record) -> tuple[Record, Problems]:
    """Check the sizes of one subject's chunks, and their `contents` if asked."""
    chunks = record.chunks(layout)
    problems = {}
    expected = record.sizes_and_checksums().tolist() if record.checksums else [(None, None)] * len(chunks)
    for (array, key), (size, checksum) in zip(chunks, expected, strict=True):
        if problem := sums.size_problem(sizes.get(key), size):
            problems[key] = problem
        elif contents and record.checksums:
            try:
                array.check(key, checksum)
            except DamagedChunk:
                problems[key] = sums.ALTERED
    if problems or not contents or record.checksums:
        return record, problems
    try:
        return _read_whole(layout, record)
    except DamagedChunk as error:
        return record, {error.key: sums.ALTERED}


def check_chunks(
    layout: Layout, records: Sequence[Record], sizes: Mapping[str, int], contents: Callable[[Record], bool]
) -> list[tuple[Record, Problems]]:
    """Return each record with the problems of its chunks.

    Sizes are always checked. The chunks are also read for the records where `contents(record)` is true, and such a
    record comes back with checksums even if it had none.
    """
    with ThreadPoolExecutor(_MOST_SUBJECTS_HELD) as pool:
        read_in_full = pool.map(lambda record: _check(layout, sizes, True, record), filter(contents, records))
        outcomes = []
        for record in records:
            if contents(record):
                outcomes.append(next(read_in_full))
            else:
                outcomes.append(_check(layout, sizes, False, record))
        return outcomes


def index_problems(store: Store, sizes: Mapping[str, int]) -> Problems:
    """Check the store's metadata and its mask. The index's own chunks were checked when the store was opened."""
    if "checksums" in store.attrs:
        checksums = {key: checksum for key, checksum in store.attrs["checksums"].items() if "/c/" not in key}
        return sums.find_damage(store.location, checksums, sizes, lambda _: True)
    keys = [f"{name}/zarr.json" for name in [*store.index.variables, "series", "basis"]]
    return {key: sums.problem_of(store.location / key) for key in keys if not sums.read_json(store.location / key)}


def _sizes(store: Store) -> dict[str, int]:
    """Return the size in bytes of each file that the store should have, if it is there."""
    chunks = (key for record in indexed_records(store) for _, key in record.chunks(store.layout))
    records = (record_key(int(row)) for row in store.rows)
    return store.location.file_sizes(chain([ROOT], store.attrs.get("checksums", ()), records, chunks))


def _stored_records(store: Store, sizes: Mapping[str, int]) -> list[Record]:
    """Read the intact records of the index's subjects. They are asked for by name, as storage may have no listings."""
    keys = [record_key(int(row)) for row in store.rows]
    with ThreadPoolExecutor(2 * sums.READERS) as pool:
        found = pool.map(read_record, [store.location / key for key in keys if key in sizes])
        return [record for record in found if record]


def check_whole(store: Store, verify: bool) -> tuple[int, bool]:
    """Check every file of a store, and raise `Damage` if any is not as it was written.

    The series are read if `verify` is true or the store is quick to read; otherwise only their sizes are checked.
    Returns the store's size in bytes, and whether the series were read.
    """
    sizes = _sizes(store)
    contents = verify or sums.is_quick_to_read(store.location, sum(sizes.values()))
    records = _stored_records(store, sizes)
    wrong = record_problems(store, records)
    problems = index_problems(store, sizes) | {record_key(row): problem for row, problem in wrong.items()}
    intact = [record for record in records if record.row not in wrong]
    for _, found in check_chunks(store.layout, intact, sizes, lambda _: contents):
        problems |= found
    if problems:
        raise Damage.of(store.location, problems, MEND)
    return sum(sizes.values()), contents


def check_by_digests(store: Store) -> None:
    """Check a store of version 0.1.0 by reading all its series once.

    Such a store has no checksums by which a later read could tell one chunk from another.
    """
    sizes = _sizes(store)
    mend = "Run the same ingest again to add them; it reads no scan."
    if sum(sizes.values()) > _MOST_BYTES_FETCHED:
        if not store.location.is_local:
            warn(f"{store.location}: it has no checksums, so a chunk that is out of place would go unnoticed. {mend}")
            return
        logger.info(f"{store.location}: reading the whole store to check it, since it has no checksums. {mend}")
    records = _stored_records(store, sizes)
    wrong = record_problems(store, records)
    present = {record.row for record in records}
    problems = {record_key(row): problem for row, problem in wrong.items() if row in present}
    if not problems:
        for _, found in check_chunks(store.layout, indexed_records(store), sizes, lambda _: True):
            problems |= found
    if problems:
        raise Damage.of(store.location, problems, MEND)
