"""Filling a store in parallel, keeping whatever an earlier attempt finished.

`attrs["subjects"]` is the number of subjects that the store had when it was last complete. The rows below it are called
settled. Any row from there on was written by an ingest that did not finish.
"""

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
    """Return the attributes of the store at this place, or None if the place is free.

    If they are damaged, return those of an empty store, with the error under "damage".
    """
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
    """The options of `ingest` that say how a store is written."""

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
    """Write these subjects to a new store, or add them to an existing one, and complete its index.

    `settings` are the options that shape the series. `files` are kept in the store as they are, by their paths in it.
    """
    # Pass the settings through JSON, so that they compare equal to stored ones. In strict JSON, infinity is a string.
    settings = json.loads(json.dumps(settings), parse_constant=str)
    settings["mask, mesh or atlas"] = digest(reader.space.coords, reader.space.neighbours)
    existing_attributes(store)  # refuses a place that holds something else, before the lease is written there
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
            frames = [subject.frames for subject in subjects]
            nodes = len(reader.space)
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
    opened = _open_if_whole(place)
    found = _with_stand_ins(store, opened, read_records(place), attrs, sources)

    # Take out the excluded subjects. A refusal must come before anyone is removed.
    _check_sources(store, _settled(found, attrs), sources, options, attrs.get("excluded", ()))
    attrs_after_removal = _remove_excluded(layout, attrs, found, options.exclude)
    if attrs_after_removal is not attrs:
        attrs = attrs_after_removal
        found = read_records(place)

    # Decide which stored subjects stay as they are, and which must be read again.
    sizes = place.file_sizes()
    adding = bool(sources.keys() - _settled(found, attrs).keys())
    # With nobody to add or remove, what an interrupted addition finished is left for it to resume.
    usable = _reusable(place, found, attrs, sources, options) if adding or options.exclude else _settled(found, attrs)
    trusted = attrs["subjects"] if adding or not attrs["complete"] else 0
    records, rows_to_redo = _split_by_damage(layout, usable, sizes, sources, trusted)
    earlier = set(attrs.get("excluded", ()))
    excluded = (earlier | options.exclude) - sources.keys()
    if options.exclude:
        names = listing(sorted(options.exclude, key=natural), 10)
        warn(f"{store}: excluded {counted(len(options.exclude), 'subject')}, as asked: {names}.")
    returning = sorted(earlier - excluded, key=natural)
    if returning:
        warn(f"{store}: adding {listing(returning, 10)}, excluded earlier. Repeat --exclude to keep them out.")

    # Give a row to each subject that must be read, and clear the rows that nobody keeps.
    taken = {record.row for record in records.values()} | {*rows_to_redo.values()}
    free_rows = (row for row in itertools.count() if row not in taken)
    jobs = []
    for subject in subjects:
        if subject.name not in records:
            row = rows_to_redo[subject.name] if subject.name in rows_to_redo else next(free_rows)
            jobs.append((subject, row))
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

    # Read and write the scans, and then the index.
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
    """Choose the bits per value of a new store, and tell the user if its size made that 16."""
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
    """Refuse to continue a store that was made with other settings than those asked for."""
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
    """Refuse scans other than those that the store holds, unless they are new subjects to append.

    `sources` has the hash of each subject's files, and `gone` the subjects that were excluded earlier.
    """
    staying = settled.keys() - options.exclude - set(gone)
    changed = [name for name, record in settled.items() if sources.get(name, record.sources) != record.sources]
    if settled and not options.append and (changed or staying != sources.keys()):
        message = (
            f"{store}: this store exists, and holds other scans. Add subjects with --append, replace it with "
            "--overwrite, or choose a new path."
        )
        left_out = [name for name in gone if name in sources]
        if left_out:
            message += f" To keep {listing(left_out)} out, as before, repeat --exclude."
        raise InputError(message)
    raise_all([f"{store}: it already holds {name!r}, from other files. Leave that subject out." for name in changed])


def _open_if_whole(store: Location) -> Store | None:
    try:
        return Store.open(store)
    except InputError:  # unfinished or damaged, so the index is written again
        return None


def _with_stand_ins(
    store: Location, opened: Store | None, found: list[Record], attrs: dict[str, Any], sources: dict[str, str]
) -> list[Record]:
    """Replace each damaged record by a stand-in with no digest, which marks its subject to be read again.

    That needs the index to name the subject, and the scans to include it. Otherwise the damage is raised.
    """
    if opened:
        wrong = set(record_problems(opened, found))
        lost = [record for record in indexed_records(opened) if record.row in wrong]
    else:
        wrong = set(range(attrs["subjects"])) - {record.row for record in found}
        lost = []
    beyond_mending = wrong - {record.row for record in lost if record.subject in sources}
    if beyond_mending:
        problems = {record_key(row): "is missing, empty or corrupt" for row in sorted(beyond_mending)}
        mend = f"Give the scans of {listing(record.subject for record in lost)} too, or ingest" if lost else "Ingest"
        raise Damage.of(store, problems, f"{mend} again with --overwrite.")
    stand_ins = [replace(record, sources=sources[record.subject], digest="") for record in lost]
    return [record for record in found if record.row not in wrong] + stand_ins


def _remove_excluded(
    layout: Layout, attrs: dict[str, Any], found: list[Record], exclude: frozenset[str]
) -> dict[str, Any]:
    """Remove these subjects and return the new attributes. Rows move with their records, so none may be damaged."""
    lost = {record_key(record.row): "is missing, empty or corrupt" for record in found if not record.digest}
    if lost and exclude.intersection(_settled(found, attrs)):
        raise Damage.of(layout.store, lost, "Run the ingest that made it again, and then exclude.")
    return attrs if lost else remove_subjects(layout, attrs, exclude)


def _split_by_damage(
    layout: Layout, records: dict[str, Record], sizes: dict[str, int], sources: dict[str, str], trusted: int
) -> tuple[dict[str, Record], dict[str, int]]:
    """Return the records whose chunks are whole, each with checksums, and the rows of the subjects to read again.

    The first `trusted` rows are judged by their sizes alone, if they have checksums for later reads to check.
    """
    again = {name: record.row for name, record in records.items() if not record.digest}
    others = [record for name, record in records.items() if name not in again]
    quick = is_quick_to_read(layout.store, sum(sizes.values()))

    def needs_reading(record: Record) -> bool:
        return not record.checksums or (quick and record.row >= trusted)

    sound = {}
    for record, problems in check_chunks(layout, others, sizes, needs_reading):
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
    """Return the records to keep: all the settled ones, and those of an unfinished ingest that match these scans.

    The other rows of that ingest are removed.
    """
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
    """Write each subject to its row, and yield its record or its error message as it finishes.

    The work goes to the active Dask client, or else to threads: unzipping and NumPy release the interpreter's lock.
    """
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
