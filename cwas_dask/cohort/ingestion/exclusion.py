"""Leaving subjects out of a store, whether or not it already holds them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from cwas_dask.cohort.layout import Layout
from cwas_dask.cohort.records import read_records, remove_row, write_record
from cwas_dask.errors import InputError, listing, raise_all, suggestion
from cwas_dask.io.storage import zarr_files
from cwas_dask.io.storage.location import Location
from cwas_dask.io.tabular.ids import match_ids, natural, plain, split_unit


def find_excluded(
    typed: str | Sequence[str], known: Collection[str], source: Location | str, apart: bool = False
) -> frozenset[str]:
    """Return the subjects among `known` that were `typed`, as ids or as lists of ids with commas.

    If sessions are `apart`, an id names one unit, or all of a subject's.
    """
    texts = [typed] if isinstance(typed, str) else list(map(str, typed))
    names = []
    for text in texts:
        parts = [text] if text in known else text.split(",")  # an id may itself have a comma
        names += [part.strip() for part in parts if part.strip()]
    subjects = sorted(known, key=natural)
    people = sorted({split_unit(unit)[0] for unit in known}) if apart else []

    # Matching goes through every subject, so the usual spellings of a long list of withdrawals are looked up first.
    # This maps a plain spelling to the ids that have it, and each of those to its units.
    by_spelling: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for unit in subjects:
        ids_of_unit = {unit, split_unit(unit)[0]} if apart else {unit}
        for full_id in ids_of_unit:
            by_spelling[plain(full_id)][full_id].append(unit)

    excluded: set[str] = set()
    problems = []
    for name in dict.fromkeys(names):
        units_by_id = by_spelling.get(plain(name), {})
        if len(units_by_id) == 1:
            excluded.update(*units_by_id.values())
            continue
        if name in known:
            excluded.add(name)
            continue
        matches, rivals = match_ids(subjects, [name])
        found = list(matches)
        if people and not found and not rivals:
            matched_people, rivals = match_ids(people, [name])
            found = [unit for unit in subjects if split_unit(unit)[0] in matched_people]
        excluded.update(found)
        if rivals:
            problems.append(f"{source}: --exclude {name!r} could be any of {listing(rivals)}. Spell it in full.")
        elif not found:
            problems.append(f"{source}: there is no subject {name!r} to exclude. {suggestion(name, subjects)}")
    raise_all(problems)
    return frozenset(excluded)


def with_excluded(attrs: dict[str, Any], excluded: Collection[str]) -> dict[str, Any]:
    """Return a copy of a store's attributes that lists these subjects as `excluded`. An empty list is left out."""
    updated = {name: value for name, value in attrs.items() if name != "excluded"}
    if excluded:
        updated["excluded"] = sorted(excluded, key=natural)
    return updated


def remove_subjects(layout: Layout, attrs: dict[str, Any], excluded: Collection[str]) -> dict[str, Any]:
    """Take these subjects out of a store that was once complete, and return its new attributes.

    The last rows move into the gaps, so no scan is read. The subjects are named in the attributes before any chunk
    changes, so the next call finishes an interrupted one, whatever it is asked to exclude.
    """
    store = layout.store
    leaving = {*excluded, *attrs.get("excluded", ())}
    if not leaving:
        return attrs
    settled = [record for record in read_records(store) if record.row < attrs["subjects"]]
    settled.sort(key=lambda record: record.row)
    # An interrupted move leaves a subject in two rows. The lower one counts.
    staying = {record.subject: record for record in reversed(settled) if record.subject not in leaving}
    if len(settled) < attrs["subjects"] or len(staying) == len(settled):  # the caller refuses lost records
        return attrs
    if not staying:
        raise InputError(f"{store}: this would exclude every subject that it holds. Replace it with --overwrite.")
    attrs = with_excluded(attrs, leaving) | {"complete": False}
    zarr_files.write_attributes(attrs, store)
    gaps = [record.row for record in settled[: len(staying)] if record.subject in leaving]
    moving = [record for record in staying.values() if record.row >= len(staying)]
    for row, record in zip(gaps, moving, strict=True):
        layout.copy(record.row, row, record.rank)
        basis_frames = record.rank if record.rank < record.frames else 0  # only compressed series have a basis
        layout.basis(record.frames).copy(record.row, row, basis_frames)
        write_record(store, replace(record, row=row))
    attrs["subjects"] = len(staying)
    zarr_files.write_attributes(attrs, store)
    for record in settled[len(staying) :]:
        remove_row(store, record.row)
    return attrs
