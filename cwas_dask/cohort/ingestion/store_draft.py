"""Replacing a store, so that at every moment the earlier one or the new one is whole.

The new store is filled as a draft, in a hidden folder of the earlier one. It stays there until it is all in place.
"""

from concurrent.futures import ThreadPoolExecutor

from cwas_dask.cohort.ingestion.clearing import remove_arrays
from cwas_dask.io.storage.checksums import READERS
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.own_files import copy_file, whole_name
from cwas_dask.io.storage.zarr_files import ROOT, read_attributes, write_attributes

DRAFT = ".cwas-new"


def put_in_place(store: Location) -> None:
    """Replace a store with its complete draft. After an interruption, another call finishes the work."""
    draft = store / DRAFT
    attrs = read_attributes(draft)
    # With no settings the store matches no request, so no ingest would resume from a mixture of the two.
    write_attributes(attrs | {"complete": False, "settings": {}, "subjects": 0}, store)
    remove_arrays(store)
    names = [name for name in draft.file_sizes() if name != ROOT and whole_name(name) == name]
    with ThreadPoolExecutor(1 if store.is_local else READERS) as pool:
        list(pool.map(lambda name: copy_file(draft / name, store / name), names))
    copy_file(draft / ROOT, store / ROOT)
    discard_draft(store)


def is_half_replaced(store: Location) -> bool:
    """Whether `put_in_place` was interrupted."""
    return read_attributes(store).get("settings") == {} and bool(read_attributes(store / DRAFT).get("complete"))


def discard_draft(store: Location) -> None:
    if DRAFT in store.names():
        (store / DRAFT / ROOT).remove()  # first, so that what a kill leaves is never taken for a store
        (store / DRAFT).remove()
