"""Filling a store: in parallel, keeping whatever an earlier attempt finished."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import distributed
from dask.system import CPU_COUNT

from cwas_dask.cohort.cohort import read_attributes
from cwas_dask.cohort.index import write_index
from cwas_dask.cohort.layout import FORMAT, FORMAT_VERSION, Layout
from cwas_dask.cohort.records import Record, Subject, read_records, record_file, write_subject
from cwas_dask.errors import InputError, raise_all
from cwas_dask.io import zarr_files
from cwas_dask.io.location import Location
from cwas_dask.io.runs import Reader
from cwas_dask.keys import digest
from cwas_dask.progress import progress_bar

_MOST_THREADS = 8  # each holds a subject's scans


def existing_attributes(store: Location) -> dict[str, Any] | None:
    """The attributes of the store at this place, or None if the place is free."""
    if not store.exists() or (store.is_folder() and all(".partial" in n or n[0] == "." for n in store.names())):
        return None
    try:
        ours = zarr_files.read_attributes(store).get("format") == FORMAT
    except (OSError, KeyError, ValueError):
        ours = False
    if not ours:
        raise InputError(f"{store}: this exists and is not a cohort store, so it is left alone. Choose a new path.")
    return read_attributes(store)


def fill_store(
    store: Location,
    reader: Reader,
    subjects: Sequence[Subject],
    settings: dict[str, Any],
    files: Mapping[str, bytes],
    *,
    append: bool,
    overwrite: bool,
    workers: int | None,
    progress: bool,
) -> None:
    space = reader.space
    # Through JSON, as the stored ones have been; in strict JSON, infinity is a string.
    settings = json.loads(json.dumps(settings), parse_constant=str)
    settings["mask, mesh or atlas"] = digest(space.coords, space.neighbours)
    sources = {subject.name: subject.sources for subject in subjects}
    attrs = existing_attributes(store)
    if attrs and overwrite:
        zarr_files.write_attributes(attrs | {"complete": False}, store)
        for name in sorted(set(store.names()) - {zarr_files.ROOT}):
            (store / name).remove()
    if not attrs or overwrite:
        store.check_writable("Choose another place for the store.")
        layout = Layout.choose(store, len(space), max(subject.frames for subject in subjects))
        attrs = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "complete": False,
            "chunks": [layout.chunk_frames, layout.chunk_nodes],
            "settings": settings,
            "subjects": 0,
        }
        zarr_files.write_attributes(attrs, store)
        for name, data in files.items():
            (store / name).write(data)
    _check_settings(store, attrs["settings"], settings)
    layout = Layout(store, len(space), *attrs["chunks"])
    records = _reusable(store, attrs, sources, append)
    if attrs["complete"] and len(records) == attrs["subjects"] and sources.keys() <= records.keys():
        return

    taken = {record.row for record in records.values()}
    rows = (row for row in itertools.count() if row not in taken)
    jobs = [(subject, next(rows)) for subject in subjects if subject.name not in records]
    problems = []
    with progress_bar("Reading scans", len(jobs), show=progress) as advance:
        for outcome in _write_all(reader, layout, jobs, workers):
            if isinstance(outcome, Record):
                records[outcome.subject] = outcome
            else:
                problems.append(outcome)
            advance(1)
    if problems:
        kept = f"The other {len(records):,} subjects are kept: mend or leave out the scan, and run this again."
        raise_all([f"{problem} {kept}" if not index else problem for index, problem in enumerate(sorted(problems))])
    write_index(layout, space, list(records.values()), attrs | {"subjects": len(records)})


def _check_settings(store: Location, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    for name in sorted(stored.keys() | asked.keys()):
        if stored.get(name) != asked.get(name):
            value = "" if " " in name else f" ({stored.get(name)}, not {asked.get(name)})"
            raise InputError(
                f"{store}: this store exists, and was made with another {name}{value}. Use the same, choose "
                "a new path, or replace the store with --overwrite."
            )


def _reusable(store: Location, attrs: dict[str, Any], sources: dict[str, str], append: bool) -> dict[str, Record]:
    """The records to keep. Those of a store that was once complete are never given up."""
    found = read_records(store)
    settled = {record.subject: record for record in found if record.row < attrs["subjects"]}
    if len(settled) < attrs["subjects"]:
        raise InputError(f"{store}: the store has lost some of its records. Ingest again with --overwrite.")
    changed = [name for name, record in settled.items() if sources.get(name, record.sources) != record.sources]
    if settled and not append and (changed or settled.keys() != sources.keys()):
        raise InputError(
            f"{store}: this store exists, and holds other scans. Add subjects with --append, replace it with "
            "--overwrite, or choose a new path."
        )
    raise_all([f"{store}: it already holds {name!r}, from other files. Leave that subject out." for name in changed])
    total = len(settled.keys() | sources.keys())
    records = dict(settled)
    for record in found:
        if record.row >= attrs["subjects"]:
            if sources.get(record.subject) == record.sources and record.row < total:
                records[record.subject] = record
            else:
                record_file(store, record.row).remove()
                (store / f"series/c/{record.row}").remove()
    return records


def _write_all(
    reader: Reader, layout: Layout, jobs: Sequence[tuple[Subject, int]], workers: int | None
) -> Iterator[Record | str]:
    """Use the active client, or else threads: unzipping and NumPy release the interpreter's lock."""
    try:
        client = distributed.get_client()
    except ValueError:
        pool = ThreadPoolExecutor(workers or min(CPU_COUNT, _MOST_THREADS))
        try:
            for done in as_completed([pool.submit(write_subject, reader, layout, *job) for job in jobs]):
                yield done.result()
        finally:
            pool.shutdown(cancel_futures=True)
        return
    shared = client.submit(lambda value: value, reader, pure=False)
    futures = [client.submit(write_subject, shared, layout, *job, pure=False) for job in jobs]
    try:
        for future in distributed.as_completed(futures):
            yield future.result()
    finally:
        client.cancel(futures)
