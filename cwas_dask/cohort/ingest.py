"""From the files people bring to a cohort store."""

import os
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from cwas_dask.cohort.cohort import Cohort, Store
from cwas_dask.cohort.writer import existing_attributes, fill_store
from cwas_dask.errors import InputError, check_choice, check_count
from cwas_dask.io.location import Location, Pathlike
from cwas_dask.io.regions import open_regions
from cwas_dask.io.runs import Reader, Run, check_size, split_format
from cwas_dask.io.sources import find_runs
from cwas_dask.io.surfaces import open_surfaces
from cwas_dask.io.volumes import open_volumes


def ingest(
    source: Pathlike | pd.DataFrame,
    store: Pathlike,
    *,
    mask: Pathlike | None = None,
    mesh: Pathlike | Sequence[Pathlike] | None = None,
    regions: str | None = None,
    append: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> Cohort:
    """Read scans into a Zarr store."""
    location = Location.of(store)
    if append and overwrite:
        raise InputError("append and overwrite contradict each other. Choose one.")
    if workers is not None:
        check_count("workers", workers, 1)
    if regions is not None:
        check_choice("place for regions", regions, ("rows", "columns"))
    existing_attributes(location)
    mask_file = None if mask is None else Location.of(mask)
    meshes = [Location.of(file) for file in ([mesh] if isinstance(mesh, str | os.PathLike) else mesh or [])]
    runs = find_runs(source, len(meshes), [*meshes, *([mask_file] if mask_file else [])])
    kind = split_format(runs[0].file.name)[1]
    reader: Reader
    if kind == "nifti":
        reader, timings = open_volumes(runs, mask_file)
    elif kind in ("gifti", "mgz"):
        reader, timings = open_surfaces(runs, meshes)
    else:
        reader, timings = open_regions(runs, regions)
    subjects: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        subjects[run.subject].append(run)
    longest = max(subjects.values(), key=lambda own: sum(timings[run].frames for run in own))
    frames = sum(timings[run].frames for run in longest)
    check_size(longest[0].file, frames, len(reader.space))
    fill_store(
        location,
        reader,
        subjects,
        frames,
        {},
        append=append,
        overwrite=overwrite,
        workers=workers,
        progress=progress,
    )
    return Cohort(Store(location))
