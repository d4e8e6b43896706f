"""Removing from a store's folder what ingest wrote there, and nothing else."""

import re
from collections.abc import Collection, Iterable

from cwas_dask.cohort.records import remove_row
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.own_files import ZARR_2_METADATA, remove_if_empty, remove_named, whole_name
from cwas_dask.io.storage.zarr_files import ROOT

_IN_AN_ARRAY = {ROOT, "c", "records", "mask.nii.gz"}
_ROW = re.compile(r"(?:series/c|basis/c|series/records)/([0-9]+)[/.]")
# Every array that a store can have (docs/reference/store.md). A damaged or unfinished store does not list its own.
_ARRAYS = {
    *("series", "basis"),
    *("subject", "frames", "rank", "runs", "mean_fd", "fwhm", "digest", "chunk_checksum", "nodes_lost"),
    *("unusable_in", "kept", "neighbours"),
    *("i", "j", "k", "x", "y", "z", "hemisphere", "vertex", "structure", "cifti_index", "region"),
}


def is_free(place: Location) -> bool:
    """Whether a new store may be made here. Hidden files, such as those of git and DataLad, stay beside it."""
    if not place.exists():
        return True
    if not place.is_folder():
        return False
    for name in place.names():
        is_hidden = name.startswith(".") and name not in ZARR_2_METADATA
        is_from_killed_start = name != ROOT and whole_name(name) == ROOT
        if not is_hidden and not is_from_killed_start:
            return False
    return True


def remove_arrays(store: Location) -> None:
    """Remove the series and the index."""
    for name in sorted(_ARRAYS.intersection(store.names())):
        remove_named(store / name, _IN_AN_ARRAY)
        remove_if_empty(store / name)


def remove_other_rows(store: Location, files: Iterable[str], kept: Collection[int]) -> None:
    """Remove every row among the store's `files` that is not `kept`, whether or not it has a record.

    A kill can leave an excluded subject's series behind, or a longer scan's frames in a row that a shorter one gets.
    """
    rows = {int(found[1]) for name in files if (found := _ROW.match(name))}
    for row in sorted(rows.difference(kept)):
        remove_row(store, row)
