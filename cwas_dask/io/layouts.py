"""Subjects and runs among the files of a folder."""

import os
import re
from collections.abc import Sequence

from cwas_dask.errors import InputError
from cwas_dask.io.hemispheres import without_hemisphere
from cwas_dask.io.location import Location
from cwas_dask.io.runs import Run, split_format


def find_in_folder(folder: Location, ignore: Sequence[Location]) -> list[Run]:
    files = [folder / name for name in folder.names() if split_format(name)[1] and folder / name not in ignore]
    scans = [file for file in files if not file.name.lower().endswith(".csv")]
    return find_in_files(folder, scans or files)


def find_in_files(source: Location, files: Sequence[Location]) -> list[Run]:
    if not files:
        raise InputError(f"{source}: no scans found. Check the path, or list the scans in a table.")
    stems = [without_hemisphere(split_format(file.name)[0]) for file in files]
    suffix = re.sub(r"^[^._-]*", "", os.path.commonprefix([stem[::-1] for stem in stems])[::-1])  # noqa: RUF071
    return [Run(stem.removesuffix(suffix), (file,)) for stem, file in zip(stems, files, strict=True)]
