"""Removing and copying our own files in a folder that may also hold a user's."""

import os
import re
from collections.abc import Collection
from contextlib import suppress

from cwas_dask.io.storage.location import Location

ZARR_2_METADATA = {".zarray", ".zattrs", ".zgroup", ".zmetadata"}
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial$")


def whole_name(name: str) -> str:
    """Return the name that a half-written file of `Location.write` was going to have. Other names stay the same."""
    return _PARTIAL.sub("", name)


def is_link(place: Location) -> bool:
    return place.is_local and os.path.islink(place.url)


def remove_named(folder: Location, names: Collection[str]) -> None:
    """Remove these entries of a folder, and any half-written copies of them."""
    for name in folder.names():
        if whole_name(name) in names:
            (folder / name).remove()


def remove_if_empty(folder: Location) -> None:
    if folder.is_local:
        with suppress(OSError):  # it holds something, is a link, or is not there
            os.rmdir(folder.url)
    elif not folder.names() and folder.is_folder():
        folder.remove()


def copy_file(source: Location, target: Location) -> None:
    """Copy a file whole or not at all. A hard link takes neither time nor room, so it is tried first."""
    if source.is_local:
        with suppress(OSError):  # some file systems have no hard links
            os.makedirs(target.parent.url, exist_ok=True)
            os.link(source.url, target.url)
            return
    target.write(source.read())
