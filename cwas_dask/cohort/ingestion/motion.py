"""Each subject's mean framewise displacement."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from cwas_dask.cohort.ingestion.cleaning import Cleaning
from cwas_dask.errors import InputError, counted, listing, warn, warn_once
from cwas_dask.io.images.runs import Run, Timing, inspect_all
from cwas_dask.io.pipelines.bids import OUTLIERS, Neighbours
from cwas_dask.io.pipelines.confounds import DISPLACEMENT, Confounds, marked_outliers
from cwas_dask.io.storage.location import Location

logger = logging.getLogger("cwas_dask")

_ABOUT_MOTION = re.compile(r"displacement|motion|(?<![a-z])(fd|rms|rmsd|trans|rot)(?![a-z])")


def mean_displacements(
    timings: Mapping[Run, Timing], neighbours: Neighbours, cleaning: Cleaning, matrices: bool
) -> dict[str, float]:
    """Return the mean over all frames, censored or not, of each subject whose runs all record displacement.

    A faulty table gives a warning here, not an error: if cleaning needed it, it has already been refused.
    """
    faults: dict[Run, str] = {}
    doubts: dict[Run, str | None] = {}

    def displacements(run: Run) -> np.ndarray:
        try:
            table = _motion_table(run, neighbours, cleaning)
            if table is None:
                return np.empty(0)
            if not matrices:
                doubts[run] = _doubt(table, timings[run].frames, neighbours.table(run.file, OUTLIERS), cleaning)
            if not len(table.displacements):
                raise InputError(f"{table.file}: its {DISPLACEMENT} has no values. Mend it.")
            return table.displacements
        except InputError as error:
            faults[run] = str(error)
            return np.empty(0)

    found = inspect_all(displacements, list(timings), [])
    warn_once((run.file, doubt) for run in timings if (doubt := doubts.get(run)))
    by_subject = defaultdict(list)
    for run, values in found.items():
        by_subject[run.subject].append(values)
    means = {name: float(np.concatenate(runs).mean()) for name, runs in by_subject.items() if all(map(len, runs))}
    lacking = [run for run, values in found.items() if not len(values)]
    if faults or 0 < len(lacking) < len(found):
        names = [name for name in by_subject if name not in means]
        causes = [faults[run] for run in lacking if run in faults][:3]
        causes += [f"{run.file}: no table gives its {DISPLACEMENT}." for run in lacking if run not in faults][:1]
        warn(
            f"mean_fd is unknown for {counted(len(names), 'subject')} ({listing(names)}), whom a design that uses it "
            f"leaves out. {' '.join(causes)}"
        )
    elif lacking and cleaning.confounds:
        logger.info(f"mean_fd is unknown, since the tables of confounds have no {DISPLACEMENT}.")
    return means


def _motion_table(run: Run, neighbours: Neighbours, cleaning: Cleaning) -> Confounds | None:
    """Read the first of the run's tables that has framewise displacement.

    Returns None if nothing suggests that motion was recorded. If something does, but no table has it, that is an error.
    """
    tables = []
    for file in dict.fromkeys(filter(None, [run.confounds, *neighbours.tables(run.file)])):
        tables.append(Confounds.read(file))
        if tables[-1].displacement_column:
            return tables[-1]
    for table in tables:
        is_only_regressors = cleaning.confounds and not any(map(_ABOUT_MOTION.search, table.usual_names))
        if not is_only_regressors:
            raise InputError(
                f"{table.file}: no table gives its run's {DISPLACEMENT}; this one has {listing(table.columns, 5)}. "
                "Give that name to the column of displacements in mm, or put mean motion in the phenotype table."
            )
    if not tables and (names := neighbours.motion_files(run.file)):
        raise InputError(
            f"{run.file}: no table gives its {DISPLACEMENT}, since {listing(names, 3)} beside it is not named as this "
            "run's. Give one with that column under `confounds` in a scan list, or put mean motion in the phenotype "
            "table."
        )
    return None


def _doubt(table: Confounds, frames: int, outliers: Location | None, cleaning: Cleaning) -> str | None:
    """Compare a table's length with its run's `frames`, and return a warning or None.

    XCP-D keeps a row for each frame that it censors or interpolates, so its tables may be the longer.
    """
    if table.frames < frames:
        raise InputError(f"{table.file}: it has {table.frames} rows for {frames} frames. Give the run's own table.")
    if table.frames > frames:
        if cleaning.band_pass:
            return "it has fewer frames than its table has rows. If any were censored, the filter mistimes the rest."
        if not table.file.name.endswith("_motion.tsv"):
            return "it has fewer frames than its table has rows, and mean_fd is over all rows. Check the table."
    elif outliers and not cleaning.scrub:
        with suppress(InputError):
            if marked_outliers(outliers, frames).any():
                return (
                    "it keeps the frames that XCP-D marked as outliers and interpolated. Drop them with --scrub, "
                    "at the `--fd-thresh` that XCP-D was given."
                )
    return None
