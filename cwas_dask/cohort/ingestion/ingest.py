"""From the files people bring to a cohort store."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Literal

import numpy as np
import pandas as pd

from cwas_dask.cohort.cohort import Cohort
from cwas_dask.cohort.ingestion.cleaning import Cleaning, cleaned
from cwas_dask.cohort.ingestion.exclusion import find_excluded
from cwas_dask.cohort.ingestion.motion import mean_displacements
from cwas_dask.cohort.ingestion.subject import Subject
from cwas_dask.cohort.ingestion.writer import WriteOptions, existing_attributes, fill_store
from cwas_dask.cohort.layout import choose_bits
from cwas_dask.cohort.outdated import revision, scrubbing_rule, warn_if_outdated
from cwas_dask.cohort.records import read_records
from cwas_dask.cohort.store import Store
from cwas_dask.errors import InputError, check_choice, check_count, check_positive, warn
from cwas_dask.io.images.nifti import volume_bytes
from cwas_dask.io.images.node_maps import locations
from cwas_dask.io.images.runs import Run, Timing, check_size
from cwas_dask.io.images.volumes import VolumeReader
from cwas_dask.io.pipelines.bids import OUTLIERS, Neighbours
from cwas_dask.io.pipelines.sources import find_runs
from cwas_dask.io.readers import ReadOptions, open_reader
from cwas_dask.io.region_data.region_readers import MatrixReader
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.keys import digest

_MASK = "series/mask.nii.gz"  # the voxels read from each scan, kept so that later subjects get the same


def ingest(
    source: Pathlike | pd.DataFrame,
    store: Pathlike,
    *,
    filters: Mapping[str, str] | None = None,
    sessions: Literal["join", "apart"] = "join",
    mask: Pathlike | Sequence[Pathlike] | None = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    voxel_size: float | None = None,
    mesh: Pathlike | Sequence[Pathlike] | None = None,
    regions: Literal["rows", "columns"] | None = None,
    matrices: Literal["r", "z"] | None = None,
    confounds: str | Sequence[str] | None = None,
    band_pass: tuple[float, float] | None = None,
    scrub: float | None = None,
    fwhm: float | None = None,
    tr: float | None = None,
    min_coverage: float | None = None,
    exclude: str | Sequence[str] | None = None,
    tolerance: float = 1e-5,
    bits: Literal[16, 32] | None = None,
    append: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> Cohort:
    """Read scans into a Zarr store. Every header is checked first, and an interrupted ingest resumes.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        A folder (fMRIPrep, XCP-D, HCP, UK Biobank or flat), a glob, or a table with ``participant_id``
        and ``path``, a row per run.
    store : str or path
        The folder or URL of the store to write, such as ``"cohort.zarr"``.
    filters : dict of str to str, optional
        Which scans of a folder to take, such as ``{"space": "MNI152NLin2009cAsym", "task": "rest"}``.
    sessions : {"join", "apart"}, default "join"
        Join a subject's sessions into one series, or keep them apart, as units such as ``sub-01_ses-2``.
        They come from the ids, the files' names or folders, or the table's ``session`` column.
    mask : str, path or a sequence of them, optional
        The nodes to keep. For volumes, a mask is derived from the scans if none is given.
    mask_threshold : float, optional
        The threshold that makes a probabilistic mask binary.
    resample_mask : bool, default False
        Resample a mask that lies on another grid than the scans.
    voxel_size : float, optional
        Average volumes onto a coarser grid of this many mm.
    mesh : str, path or a sequence of them, optional
        For surface and dense CIFTI series: one mesh, or the left and the right.
    regions : {"rows", "columns"}, optional
        Where the regions lie in files of region series, if the files do not show it.
    matrices : {"r", "z"}, optional
        Whether connectivity matrices hold correlations or Fisher's z, if their values do not show it.
    confounds : str or sequence of str, optional
        The confounds to regress out of each run, such as ``"motion,wm_csf"``.
    band_pass : (float, float), optional
        The lowest and the highest frequency to keep, in Hz. 0 or infinity leaves that side open.
    scrub : float, optional
        Drop the frames whose framewise displacement exceeds this many mm.
    fwhm : float, optional
        Smooth each run with a kernel of this full width at half maximum, in mm.
    tr : float, optional
        The repetition time in seconds, for `band_pass`. By default it is read from each run's sidecar or header.
    min_coverage : float, optional
        Keep a node that this share of the subjects have; their missing connections take the cohort mean.
        By default an existing store keeps its own share, and in a new one every subject must have the node.
    exclude : str or sequence of str, optional
        Ids of subjects to leave out, or to take out of an existing store. The store records them.
    tolerance : float, default 1e-5
        How much temporal compression may change any correlation. 0 turns compression off.
    bits : {16, 32}, optional
        The size of each value of the series. 16 halves the store, and changes correlations by about 1e-5. By
        default an existing store keeps its own, and a new one has 16 if 32 would take over 30 GB.
    append : bool, default False
        Add these subjects to an existing store.
    overwrite : bool, default False
        Replace an existing store. It stays whole until the new one is complete.
    workers : int, optional
        How many subjects are read at once, when there is no active Dask client. By default one per core, up to 8.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    Cohort
        The cohort in the finished store, as `open_cohort` would give it.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.ingest("scans.csv", "study.zarr", mask="mask.nii.gz", progress=False)
    >>> len(cohort.subjects)
    30
    """
    location = Location.of(store)
    if append and overwrite:
        raise InputError("append and overwrite contradict each other. Choose one.")
    if workers is not None:
        check_count("workers", workers, 1)
    check_choice("sessions", sessions, ("join", "apart"))
    check_positive("voxel_size", voxel_size)
    if min_coverage is not None and not 0 < min_coverage <= 1:
        raise InputError(f"--min-coverage is {min_coverage}. Give a share of the subjects, such as 0.95.")
    if not 0 <= tolerance <= 0.5:
        raise InputError(f"--tolerance is {tolerance}. Give a change in correlation from 0 to 0.5.")
    choose_bits(bits, 0)
    names = confounds.split(",") if isinstance(confounds, str) else confounds or ()
    cleaning = Cleaning(tuple(name.strip() for name in names), band_pass and tuple(band_pass), scrub, fwhm, tr)
    masks, meshes = locations(mask), locations(mesh)

    # A store that exists is resumed or added to, with the mask that it was made with.
    attrs = existing_attributes(location)
    existing = attrs if attrs and attrs["settings"] and not overwrite else None
    if attrs and not masks and not overwrite and (location / _MASK).exists():
        masks = [location / _MASK]

    # Find the scans, and leave out the excluded subjects.
    stored = [record.subject for record in read_records(location)] if existing and append else []
    runs = find_runs(source, filters or {}, len(meshes), [*masks, *meshes], sessions == "apart", stored)
    excluded: frozenset[str] = frozenset()
    if exclude is not None:
        known = {run.subject for run in runs}
        if existing:
            known |= {*existing.get("excluded", ()), *(record.subject for record in read_records(location))}
        origin = "The scan list" if isinstance(source, pd.DataFrame) else Location.of(source)
        excluded = find_excluded(exclude, known, origin, sessions == "apart")
    wanted = [run for run in runs if run.subject not in excluded]
    if not wanted and not (append and existing and existing["subjects"]):
        raise InputError(f"{location}: every subject is excluded, so there is nothing to store. Exclude fewer.")
    runs = wanted or runs  # with nobody to add, the headers still say what space the store has

    # Check every header and table of confounds, before any series is read.
    neighbours = Neighbours()
    if cleaning.reads_tables:
        runs = [replace(run, confounds=run.confounds or neighbours.table(run.file)) for run in runs]
    if cleaning.scrub:
        runs = [replace(run, outliers=neighbours.table(run.file, OUTLIERS)) for run in runs]
    options = ReadOptions(masks, mask_threshold, resample_mask or None, voxel_size, meshes, regions, matrices)
    raw_reader, timings = open_reader(runs, options, cleaning.kept)
    holds_matrices = isinstance(raw_reader, MatrixReader)
    if holds_matrices and (cleaning != Cleaning() or len({run.subject for run in runs}) < len(runs)):
        raise InputError(
            f"{runs[0].file}: matrices cannot be cleaned or joined. Give one per subject, as it is; or one "
            "per session, with --sessions apart."
        )
    if holds_matrices and tolerance not in (0, 1e-5):
        warn("--tolerance is not used, since connectivity matrices are not compressed. Leave it out.")
    if holds_matrices and regions:
        warn("--regions is not used, since a connectivity matrix has regions on both sides. Leave it out.")
    if tr and not band_pass:
        warn("--tr is not used, since only --band-pass needs it. Leave it out.")
    if holds_matrices and bits == 16:
        raise InputError(f"{runs[0].file}: connectivity matrices are stored in 32 bits. Leave out --bits 16.")
    checked = cleaned(raw_reader, timings, cleaning, neighbours)
    reader = checked.reader
    motion = mean_displacements(timings, neighbours, cleaning, holds_matrices)
    subjects = _subjects(checked.left, motion, len(reader.space)) if wanted else []

    # The store records the options that shape its series, so that a later ingest cannot mix in others.
    settings = {name: value for name, value in asdict(cleaning).items() if value}
    settings |= {"voxel_size": voxel_size, "tolerance": tolerance, "matrices": getattr(raw_reader, "scale", None)}
    if sessions == "apart":
        settings["sessions"] = sessions
    earlier = existing["settings"] if existing else None
    settings |= revision(location, earlier, settings, checked.other_components, bool(subjects))
    is_from_xcp_d = checked.follows_xcp_d or any(run.outliers for run in runs)
    settings |= scrubbing_rule(location, earlier, is_from_xcp_d, checked.follows_xcp_d and bool(subjects))

    files = {}
    if isinstance(raw_reader, VolumeReader):
        files[_MASK] = volume_bytes(raw_reader.grid, raw_reader.voxels, np.ones(len(raw_reader.voxels)))
    writing = WriteOptions(append, overwrite, min_coverage, workers, progress, excluded, bits)
    fill_store(location, reader, subjects, settings, files, writing)
    filled = Store.open(location)
    warn_if_outdated(location, filled.attrs)
    return Cohort(filled)


def _subjects(left: Mapping[Run, Timing], motion: Mapping[str, float], nodes: int) -> list[Subject]:
    """Group the runs by subject. `left` has the frames that cleaning leaves of each run."""
    by_id: dict[str, list[Run]] = defaultdict(list)
    for run in left:
        by_id[run.subject].append(run)
    subjects = []
    for name, runs in by_id.items():
        frames = sum(left[run].frames for run in runs)
        check_size(runs[0].file, frames, nodes)
        stamps = [file.stamp() for run in runs for file in (*run.files, run.confounds) if file]
        subjects.append(Subject(name, tuple(runs), frames, digest(stamps), motion.get(name)))
    return subjects
