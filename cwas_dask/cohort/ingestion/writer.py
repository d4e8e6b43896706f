"""Filling a store: in parallel, keeping whatever an earlier attempt finished."""

import itertools
import json
import logging
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import distributed
from dask.system import CPU_COUNT

from cwas_dask.cohort.damage import check_chunks, index_problems, indexed_records, record_problems
from cwas_dask.cohort.ingestion.clearing import is_free, remove_arrays, remove_other_rows
from cwas_dask.cohort.ingestion.exclusion import remove_subjects, with_excluded
from cwas_dask.cohort.ingestion.indexing import write_index
from cwas_dask.cohort.ingestion.store_draft import DRAFT, discard_draft, is_half_replaced, put_in_place
from cwas_dask.cohort.ingestion.subject import Subject, write_subject
from cwas_dask.cohort.layout import FORMAT, MOST_BYTES_IN_FLOAT32, Layout, choose_bits, stored_bits
from cwas_dask.cohort.records import Record, read_records, record_key, remove_row, write_record
from cwas_dask.cohort.store import Store, read_attributes
from cwas_dask.errors import InputError, counted, listing, raise_all, warn
from cwas_dask.io.images.runs import Reader
from cwas_dask.io.storage import zarr_files
from cwas_dask.io.storage.checksums import Damage, checksum, is_quick_to_read
from cwas_dask.io.storage.lease import LEASE, lease
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.workers import seeing_client, watching
from cwas_dask.io.tabular.ids import natural
from cwas_dask.keys import digest
from cwas_dask.progress import progress_bar

logger = logging.getLogger("cwas_dask")

_MOST_THREADS = 8  # each holds a subject's scans


def existing_attributes(store: Location) -> dict[str, Any] | None:
    """The attributes of the store at this place, or None if the place is free. Damaged ones are an empty store's."""
    if is_free(store):
        return None
    try:
        return read_attributes(store)
    except Damage as error:
        return {"settings": {}, "damage": error}
    except InputError:
        if zarr_files.read_attributes(store).get("format") == FORMAT:
            raise
    raise InputError(f"{store}: this exists and is not a cohort store, so it is left alone. Choose a new path.")


@dataclass(frozen=True)
class WriteOptions:
    append: bool = False
    overwrite: bool = False
    min_coverage: float | None = None  # None keeps the store's, or else demands every subject
    workers: int | None = None
    progress: bool = True
    exclude: frozenset[str] = frozenset()  # none of them is among the subjects to write
    bits: int | None = None  # None keeps the store's, or else chooses by size


def fill_store(
    store: Location,
    reader: Reader,
    subjects: Sequence[Subject],
    settings: dict[str, Any],
    files: Mapping[str, bytes],
    options: WriteOptions,
) -> None:
    """`settings` are the options that shape the series; `files` are kept in a new store as they are."""
    # Through JSON, as the stored ones have been; in strict JSON, infinity is a string.
    settings = json.loads(json.dumps(settings), parse_constant=str)
    settings["mask, mesh or atlas"] = digest(reader.space.coords, reader.space.neighbours)
    existing_attributes(store)
    store.check_writable("Choose another place for the store.")
    with lease(store) as still_ours:
        if is_half_replaced(store):
            put_in_place(store)
        attrs = existing_attributes(store)
        if attrs and "damage" in attrs and not options.overwrite:
            raise attrs["damage"]
        is_replacing = bool(options.overwrite and attrs and attrs.get("subjects"))
        place = store / DRAFT if is_replacing else store
        if not is_replacing:
            discard_draft(store)
        if not attrs or not attrs["settings"] or options.overwrite:
            frames, nodes = [subject.frames for subject in subjects], len(reader.space)
            bits = 32 if settings["matrices"] else _bits(store, options.bits, sum(frames) * nodes)
            layout = Layout.choose(place, nodes, max(frames), bits)
            begun = _begun_draft(place, settings, bits) if is_replacing else None
            attrs = begun or _start(layout, settings, files)
        _fill(store, place, attrs, reader, subjects, settings, files, options, still_ours)
        if is_replacing:
            still_ours()
            put_in_place(store)


def _begun_draft(draft: Location, settings: dict[str, Any], bits: int) -> dict[str, Any] | None:
    """The attributes of a draft that an interrupted ingest with the same options left, if it can be resumed."""
    try:
        attrs = read_attributes(draft)
    except InputError:
        return None
    return attrs if (attrs["settings"], stored_bits(attrs), attrs["subjects"]) == (settings, bits, 0) else None


def _fill(
    store: Location,
    place: Location,
    attrs: dict[str, Any],
    reader: Reader,
    subjects: Sequence[Subject],
    settings: dict[str, Any],
    files: Mapping[str, bytes],
    options: WriteOptions,
    still_ours: Callable[[], None],
) -> None:
    """Write whatever `place` lacks. It is the `store` or its draft, and has the attributes `attrs`."""
    _check_settings(store, attrs["settings"], settings)
    _check_settings(store, {"bits": stored_bits(attrs)}, {"bits": options.bits or stored_bits(attrs)})
    layout = Layout.of(place, len(reader.space), attrs)
    sources = {subject.name: subject.sources for subject in subjects}
    opened, found = _opened(place), read_records(place)
    found = _with_the_lost(store, opened, found, attrs, sources)
    # A refusal must come before anyone is removed.
    _check_sources(store, _settled(found, attrs), sources, options, attrs.get("excluded", ()))
    if (after := _remove(layout, attrs, found, options.exclude)) is not attrs:
        attrs, found = after, read_records(place)
    sizes = place.file_sizes()
    adding = bool(sources.keys() - _settled(found, attrs).keys())
    # With nobody to add or remove, what an interrupted addition finished is left for it to resume.
    usable = _reusable(place, found, attrs, sources, options) if adding or options.exclude else _settled(found, attrs)
    trusted = attrs["subjects"] if adding or not attrs["complete"] else 0
    records, again = _sound(layout, usable, sizes, sources, trusted)
    earlier = set(attrs.get("excluded", ()))
    excluded = (earlier | options.exclude) - sources.keys()
    if options.exclude:
        names = listing(sorted(options.exclude, key=natural), 10)
        warn(f"{store}: excluded {counted(len(options.exclude), 'subject')}, as asked: {names}.")
    if back := sorted(earlier - excluded, key=natural):
        warn(f"{store}: adding {listing(back, 10)}, excluded earlier. Repeat --exclude to keep them out.")
    taken = {record.row for record in records.values()} | {*again.values()}
    rows = (row for row in itertools.count() if row not in taken)
    jobs = [
        (subject, again[subject.name] if subject.name in again else next(rows))
        for subject in subjects
        if subject.name not in records
    ]
    kept = {*taken, *range(attrs["subjects"])}
    if not adding and not options.exclude:  # an interrupted addition may yet resume
        kept |= {record.row for record in found if record.subject not in records and record.subject not in excluded}
    remove_other_rows(place, sizes, kept)
    coverage = options.min_coverage or attrs["min_coverage"]
    unchanged = (len(records), coverage, excluded) == (attrs["subjects"], attrs["min_coverage"], earlier)
    for name in files.keys() - sizes.keys():
        (place / name).write(files[name])
        attrs["checksums"] = attrs.get("checksums", {}) | {name: checksum(files[name])}
    indexed = opened and opened.is_checked and not index_problems(opened, sizes)
    if attrs["complete"] and not jobs and unchanged and indexed:
        return
    problems = []
    write = partial(write_subject, reader, layout, settings["tolerance"])
    with progress_bar("Reading scans", len(jobs), show=options.progress) as advance:
        for outcome in _write_all(write, jobs, store, options.workers):
            if isinstance(outcome, Record):
                records[outcome.subject] = outcome
            else:
                problems.append(outcome)
            advance(1)
    if problems:
        problems.sort()
        problems[0] += f" The other {len(records):,} subjects are kept: mend or leave out the scan, and run this again."
        raise_all(problems)
    still_ours()
    attrs = with_excluded(attrs, excluded) | {"subjects": len(records), "min_coverage": coverage}
    write_index(layout, reader.space, list(records.values()), attrs, store)


def _bits(store: Location, asked: int | None, values: int) -> int:
    bits = choose_bits(asked, values)
    if bits == 16 and not asked:
        logger.info(
            f"{store}: storing 16 bits a value, since 32 would take over {MOST_BYTES_IN_FLOAT32 / 1e9:g} GB. "
            "Correlations change by about 0.00001. To keep 32, ingest with --bits 32 --overwrite."
        )
    return bits


def _start(layout: Layout, settings: dict[str, Any], files: Mapping[str, bytes]) -> dict[str, Any]:
    """Begin an empty store, in place of any that is there."""
    attrs = layout.attributes() | {
        "settings": settings,
        "subjects": 0,
        "min_coverage": 1.0,
        "checksums": {name: checksum(data) for name, data in files.items()},
    }
    # Until the old records are gone, the store must match no request, or a resume would take them up.
    zarr_files.write_attributes(attrs | {"settings": {}}, layout.store)
    remove_arrays(layout.store)
    for name, data in files.items():
        (layout.store / name).write(data)
    zarr_files.write_attributes(attrs, layout.store)
    return attrs


def _check_settings(store: Location, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    for name in sorted(stored.keys() | asked.keys()):
        if stored.get(name) != asked.get(name):
            value = "" if " " in name else f" ({stored.get(name)}, not {asked.get(name)})"
            raise InputError(
                f"{store}: this store exists, and was made with another {name}{value}. Use the same, choose "
                "a new path, or replace the store with --overwrite."
            )


def _settled(records: Sequence[Record], attrs: dict[str, Any]) -> dict[str, Record]:
    """The records that the store had when it was last complete."""
    return {record.subject: record for record in records if record.row < attrs["subjects"]}


def _check_sources(
    store: Location, settled: dict[str, Record], sources: dict[str, str], options: WriteOptions, gone: Collection[str]
) -> None:
    staying = settled.keys() - options.exclude - set(gone)
    changed = [name for name, record in settled.items() if sources.get(name, record.sources) != record.sources]
    if settled and not options.append and (changed or staying != sources.keys()):
        left_out = [name for name in gone if name in sources]
        raise InputError(
            f"{store}: this store exists, and holds other scans. Add subjects with --append, replace it with "
            "--overwrite, or choose a new path."
            + (f" To keep {listing(left_out)} out, as before, repeat --exclude." if left_out else "")
        )
    raise_all([f"{store}: it already holds {name!r}, from other files. Leave that subject out." for name in changed])


def _opened(store: Location) -> Store | None:
    try:
        return Store.open(store)
    except InputError:  # unfinished or damaged, so the index is written again
        return None


def _with_the_lost(
    store: Location, opened: Store | None, found: list[Record], attrs: dict[str, Any], sources: dict[str, str]
) -> list[Record]:
    """The records, with a stand-in for each damaged one whose subject the index names and the scans include."""
    wrong = set(record_problems(opened, found) if opened else {*range(attrs["subjects"])} - {r.row for r in found})
    lost = [record for record in indexed_records(opened) if record.row in wrong] if opened else []
    if unknown := wrong - {record.row for record in lost if record.subject in sources}:
        problems = {record_key(row): "is missing, empty or corrupt" for row in sorted(unknown)}
        mend = f"Give the scans of {listing(each.subject for each in lost)} too, or ingest" if lost else "Ingest"
        raise Damage.of(store, problems, f"{mend} again with --overwrite.")
    stand_ins = [replace(record, sources=sources[record.subject], digest="") for record in lost]
    return [record for record in found if record.row not in wrong] + stand_ins


def _remove(layout: Layout, attrs: dict[str, Any], found: list[Record], exclude: frozenset[str]) -> dict[str, Any]:
    """Rows move with their records, so those must be whole."""
    lost = {record_key(record.row): "is missing, empty or corrupt" for record in found if not record.digest}
    if lost and exclude.intersection(_settled(found, attrs)):
        raise Damage.of(layout.store, lost, "Run the ingest that made it again, and then exclude.")
    return attrs if lost else remove_subjects(layout, attrs, exclude)


def _sound(
    layout: Layout, records: dict[str, Record], sizes: dict[str, int], sources: dict[str, str], trusted: int
) -> tuple[dict[str, Record], dict[str, int]]:
    """The records whose chunks are whole, each with checksums, and the rows of the subjects to read again.

    The first `trusted` rows are judged by their sizes alone, if they have checksums for later reads to check.
    """
    again = {name: record.row for name, record in records.items() if not record.digest}
    others = [record for name, record in records.items() if name not in again]
    quick = is_quick_to_read(layout.store, sum(sizes.values()))
    sound = {}
    for record, problems in check_chunks(
        layout, others, sizes, lambda each: not each.checksums or (quick and each.row >= trusted)
    ):
        if problems and record.subject not in sources:
            mend = f"Give the scans of {record.subject} too, or leave that subject out with --exclude."
            raise Damage.of(layout.store, problems, mend)
        if problems:
            again[record.subject] = record.row
            continue
        if record != records[record.subject]:
            write_record(layout.store, record)
        sound[record.subject] = record
    if again:
        logger.info(f"{layout.store}: the files of {listing(again)} are damaged, so those scans are read again.")
    return sound, again


def _reusable(
    store: Location, found: list[Record], attrs: dict[str, Any], sources: dict[str, str], options: WriteOptions
) -> dict[str, Record]:
    """The records to keep. Those of a store that was once complete are never given up."""
    settled = _settled(found, attrs)
    total = len(settled.keys() | sources.keys())
    records = dict(settled)
    for record in found:
        if record.row >= attrs["subjects"]:
            if sources.get(record.subject) == record.sources and record.row < total and record.subject not in records:
                records[record.subject] = record
            else:
                remove_row(store, record.row)
    unlisted = {record.subject for record in found} - records.keys() - sources.keys() - options.exclude
    if options.append and (names := sorted(unlisted - {*attrs.get("excluded", ())}, key=natural)):
        warn(
            f"{store}: an ingest that did not finish had read {counted(len(names), 'subject')} whom these scans do not "
            f"include ({listing(names)}), so they are left out. To add them, run that ingest again with --append."
        )
    return records


def _write_all(
    write: Callable[[Subject, int], Record | str],
    jobs: Sequence[tuple[Subject, int]],
    store: Location,
    workers: int | None,
) -> Iterator[Record | str]:
    """Use the active client, or else threads: unzipping and NumPy release the interpreter's lock."""
    otherwise = "The workers cannot see the scans or the store, so this machine reads them."
    client = seeing_client([store / LEASE, jobs[0][0].runs[0].file], otherwise) if jobs else None
    if not client:
        pool = ThreadPoolExecutor(workers or min(CPU_COUNT, _MOST_THREADS))
        try:
            for done in as_completed([pool.submit(write, *job) for job in jobs]):
                yield done.result()
        finally:
            pool.shutdown(cancel_futures=True)
        return
    with watching(client):
        shared = client.submit(partial, write, pure=False)  # sent once, and safe from the loss of a worker
        futures = [client.submit(operator.call, shared, *job, pure=False) for job in jobs]
        try:
            for future in distributed.as_completed(futures):
                yield future.result()
        finally:
            client.cancel(futures)
