"""Optional cleaning of each run on its way in, and the repetition time that its filter needs."""

import logging
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from cwas_dask.errors import InputError, check_positive, counted, listing, raise_all, warn, warn_once
from cwas_dask.io.images.runs import Reader, Run, Timing, inspect_all
from cwas_dask.io.pipelines.bids import Neighbours, read_sidecar
from cwas_dask.io.pipelines.confounds import (
    DISPLACEMENT,
    FILTERED_DISPLACEMENT,
    FIRST_COMPONENTS,
    Confounds,
    marked_outliers,
)
from cwas_dask.io.storage.location import Location
from cwas_dask.numerics.temporal import standardise
from cwas_dask.space.smoothing import smooth
from cwas_dask.space.space import Space

logger = logging.getLogger("cwas_dask")

_FEWEST_DOF = 10
_FEWEST_FILTERED = 34  # frames that nilearn's Butterworth filter needs for its padding
_nilearn = threading.Lock()  # catching its warnings is not thread-safe
_SHORTEST, _LONGEST = 0.02, 30  # seconds; anything else is in the wrong unit
_SAME = 0.01  # repetition times within this share of each other count as the same


@dataclass(frozen=True)
class Cleaning:
    """The cleaning options of `ingest`, and the steps that apply them to a run."""

    confounds: tuple[str, ...] = ()
    band_pass: tuple[float, ...] | None = None  # Hz; 0 or inf leaves a side open
    scrub: float | None = None  # mm of framewise displacement
    fwhm: float | None = None  # mm
    tr: float | None = None

    def __post_init__(self) -> None:
        for name in ("scrub", "fwhm", "tr"):
            check_positive(name, getattr(self, name))
        if self.band_pass and not (len(self.band_pass) == 2 and 0 <= self.band_pass[0] < self.band_pass[1]):
            raise InputError(
                f"--band-pass is {self.band_pass}. Give a low and a high frequency, such as --band-pass 0.01 0.1."
            )

    @property
    def reads_tables(self) -> bool:
        return bool(self.confounds or self.scrub)

    @property
    def temporal(self) -> bool:
        return bool(self.reads_tables or self.band_pass)

    def _table(self, run: Run, frames: int) -> Confounds:
        if run.confounds is None:
            raise InputError(
                f"{run.file}: it has no table of confounds. Keep fMRIPrep's *_desc-confounds_timeseries.tsv beside "
                "it, or add a `confounds` column to the scan list."
            )
        return Confounds.read(run.confounds, frames)

    def _steady_frames(self, run: Run, table: Confounds) -> np.ndarray:
        """Return whether each frame survives the table's own marks, scrubbing, and XCP-D's marks."""
        kept = table.steady_frames(self.scrub)
        if self.scrub and run.outliers:
            kept &= ~marked_outliers(run.outliers, table.frames)
        return kept

    def _follows_xcp_d(self, table: Confounds, kept: np.ndarray) -> bool:
        """Tell whether XCP-D's marks or motion filter made `kept` differ from what the threshold alone would keep."""
        if not self.scrub:
            return False
        if DISPLACEMENT not in table.usual_names:
            return FILTERED_DISPLACEMENT in table.usual_names
        by_threshold = table.steady_frames(None)
        by_threshold[1:] &= ~(table.columns[table.usual_names[DISPLACEMENT]][1:] > self.scrub)
        return not np.array_equal(kept, by_threshold)

    def kept(self, run: Run, frames: int) -> np.ndarray:
        """Return whether to keep each frame. A run that `check` will refuse keeps them all."""
        with suppress(InputError):
            kept, _ = self.nuisance(run, frames)
            if kept.sum() >= _FEWEST_DOF:
                return kept
        return np.ones(frames, bool)

    def nuisance(self, run: Run, frames: int) -> tuple[np.ndarray, np.ndarray]:
        """Return whether to keep each frame (frame,), and the confounds (kept frame, confound)."""
        if not self.reads_tables:
            return np.ones(frames, bool), np.empty((frames, 0))
        table = self._table(run, frames)
        kept = self._steady_frames(run, table)
        return kept, _varying(table.matrix(self.confounds, kept))

    def check(self, run: Run, timing: Timing) -> "_Checked":
        """Refuse a run that cannot be cleaned, from its header and table alone. Return what cleaning will leave."""
        kept = np.ones(timing.frames, bool)
        confounds = 0
        doubts = []
        other_components = False
        follows_xcp_d = False
        if self.reads_tables:
            table = self._table(run, timing.frames)
            kept = self._steady_frames(run, table)
            follows_xcp_d = self._follows_xcp_d(table, kept)
            confounds = _varying(table.matrix(self.confounds, kept)).shape[1]
            doubts = table.doubts(self.confounds, high_passed=bool(self.band_pass and self.band_pass[0]))
            other_components = "acompcor" in self.confounds and table.names(["acompcor"]) != FIRST_COMPONENTS
        least = max(_FEWEST_DOF + confounds, _FEWEST_FILTERED if self.band_pass else 0)
        if kept.sum() < least:
            raise InputError(
                f"{run.file}: {kept.sum()} of its {timing.frames} frames are left, and this cleaning needs {least}. "
                "Leave the run out, raise --scrub, or use fewer confounds."
            )
        if self.band_pass:
            tr = timing.tr
            if not tr:
                raise InputError(f"{run.file}: its repetition time is not recorded. Give it in seconds with --tr.")
            if max(edge for edge in self.band_pass if np.isfinite(edge)) >= 0.5 / tr:
                raise InputError(
                    f"{run.file}: at a TR of {tr:g} s, frequencies end at {0.5 / tr:.3g} Hz. Lower --band-pass, or "
                    "correct the TR with --tr."
                )
        return _Checked(Timing(int(kept.sum()), timing.tr), doubts, other_components, follows_xcp_d)

    def operator(self, kept: np.ndarray, confounds: np.ndarray, tr: float | None) -> np.ndarray:
        """Return the matrix C (kept frame, kept frame) for which C @ series is the cleaned series.

        `kept` is boolean (frame,), and `confounds` is (kept frame, confound). Detrending, filtering and regression are
        linear in the signal, so C is `nilearn.signal.clean` of the identity, and serves every node.
        """
        from nilearn.signal import clean

        times = np.flatnonzero(kept) - kept.argmax()
        signal = np.eye(len(times))
        sample_mask = None
        if self.band_pass and times[-1] >= len(times):
            # A filter needs the gaps bridged. nilearn would do it, but 0.14 leaves some of them as they came.
            bridge = CubicSpline(times, signal)(np.arange(times[-1] + 1))
            signal = bridge
            confounds = bridge @ confounds
            sample_mask = times
        low, high = self.band_pass or (0, np.inf)
        with _nilearn, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its changing defaults, all of which are given here
            matrix = clean(
                signal,
                detrend=True,
                standardize=None,
                confounds=confounds if confounds.size else None,
                sample_mask=sample_mask,
                high_pass=low or None,
                low_pass=high if np.isfinite(high) else None,
                t_r=tr if self.band_pass else None,
                extrapolate=False,
            )
        return np.asarray(matrix, np.float32)


@dataclass(frozen=True)
class _Checked:
    """The outcome of `Cleaning.check` for one run. `Cleaned` explains the fields."""

    left: Timing
    doubts: list[str]
    other_components: bool
    follows_xcp_d: bool


@dataclass(frozen=True)
class Cleaned:
    """The reader of the cleaned runs, and what checking them showed."""

    reader: Reader  # cleans each run as it reads it
    left: dict[Run, Timing]  # the frames that cleaning leaves of each run
    other_components: bool = False  # whether `acompcor` is ever not the first five columns
    follows_xcp_d: bool = False  # whether XCP-D's marks or motion filter ever change which frames are scrubbed


def _varying(confounds: np.ndarray) -> np.ndarray:
    """Drop the constant columns of `confounds` (frame, confound). Filtered and scaled, they would be rounding error."""
    return confounds[:, (confounds != confounds[:1]).any(axis=0)]


@dataclass(frozen=True, eq=False)
class CleaningReader:
    """A reader that scrubs, smooths, filters and regresses each run that `source` reads."""

    source: Reader
    cleaning: Cleaning
    trs: Mapping[Run, float | None]

    @property
    def space(self) -> Space:
        return self.source.space

    def read(self, run: Run) -> np.ndarray:
        series = self.source.read(run)
        kept, confounds = self.cleaning.nuisance(run, len(series))
        if not kept.all():  # before any other step, so that none can see a dropped frame
            series = series[kept]
        if self.cleaning.fwhm:
            usable = standardise(series, np.empty(series.shape, np.float32))
            series[:, ~usable] = 0
            series -= series.mean(axis=0)
            smooth(series, self.space, self.cleaning.fwhm)
            series[:, ~usable] = 0  # neighbours must not stand in for a node with no signal
        if self.cleaning.temporal:
            standardise(series, series)
            series = self.cleaning.operator(kept, confounds, self.trs[run]) @ series
        return series


def cleaned(reader: Reader, timings: dict[Run, Timing], cleaning: Cleaning, neighbours: Neighbours) -> Cleaned:
    """Check that every run can be cleaned, and wrap `reader` in one that cleans."""
    trs = repetition_times(timings, neighbours, cleaning.tr, needed=bool(cleaning.band_pass))
    if replace(cleaning, tr=None) == Cleaning():
        return Cleaned(reader, timings)
    if cleaning.fwhm and reader.space.kind == "regions":
        raise InputError(f"{next(iter(timings)).file}: regions cannot be smoothed. Leave out --fwhm.")
    if not cleaning.temporal:
        return Cleaned(CleaningReader(reader, cleaning, trs), timings)
    problems: list[str] = []
    checked = inspect_all(lambda run: cleaning.check(run, replace(timings[run], tr=trs[run])), [*timings], problems)
    raise_all(problems)
    warn_once((run.confounds, doubt) for run, outcome in checked.items() for doubt in outcome.doubts)
    left = {run: outcome.left for run, outcome in checked.items()}
    other_components = any(outcome.other_components for outcome in checked.values())
    follows_xcp_d = any(outcome.follows_xcp_d for outcome in checked.values())
    if follows_xcp_d:
        logger.info(
            "--scrub drops the frames that XCP-D marked as outliers, and any others over the threshold, by "
            f"{FILTERED_DISPLACEMENT} where the table has it."
        )
    return Cleaned(CleaningReader(reader, cleaning, trs), left, other_components, follows_xcp_d)


def _seconds(value: object, file: Location, field: str) -> float:
    """Parse a repetition time, and refuse one that cannot be in seconds."""
    try:
        seconds = float(str(value))
    except ValueError:
        seconds = math.nan
    if not _SHORTEST <= seconds <= _LONGEST:
        raise InputError(
            f"{file}: its {field} is {str(value)[:40]}, which is not a repetition time in seconds "
            f"({_SHORTEST} to {_LONGEST}). Mend it, or give the TR with --tr."
        )
    return seconds


def _recorded(scan: Location, header: float | None, neighbours: Neighbours) -> tuple[float | None, str | None]:
    """Return the TR of the nearest sidecar that has one, or else the header's, and a warning about it or None."""
    for file in neighbours.sidecars(scan):
        fields = read_sidecar(file)
        if "RepetitionTime" in fields:
            tr = _seconds(fields["RepetitionTime"], file, "RepetitionTime")
            if not header or header == 1 or math.isclose(tr, header, rel_tol=_SAME):
                return tr, None
            return tr, f"the sidecar's TR of {tr:g} s is used, but the header's is {header:g} s. Check which is right."
        if "VolumeTiming" in fields:
            raise InputError(f"{file}: its frames have a VolumeTiming and no fixed TR. Leave out --band-pass.")
    if header == 1:
        return 1, "only the header gives a TR, and its 1 s is also what tools write for none. Confirm it with --tr."
    return header and _seconds(header, scan, "header's TR"), None


def repetition_times(
    timings: Mapping[Run, Timing], neighbours: Neighbours, given: float | None, needed: bool
) -> dict[Run, float | None]:
    """Return each run's repetition time in seconds: the one `given`, or else the one that its files record.

    A TR that cannot be read is an error only if it is `needed`, for a filter, and none was given.
    """

    def recorded(run: Run) -> tuple[float | None, str | None]:
        try:
            return _recorded(run.file, timings[run].tr, neighbours)
        except InputError:
            if needed and not given:
                raise
            return None, None

    problems: list[str] = []
    found = inspect_all(recorded, list(timings), problems)
    raise_all(list(dict.fromkeys(problems)))  # runs may share a sidecar
    groups: dict[float, list[Run]] = defaultdict(list)
    for run, (tr, _) in found.items():
        if tr:
            group_tr = next((known for known in groups if math.isclose(tr, known, rel_tol=_SAME)), tr)
            groups[group_tr].append(run)
    shown = listing(
        (f"{tr:g} s in {counted(len(runs), 'run')} (such as {runs[0].file})" for tr, runs in groups.items()), 5
    )
    if needed and given:
        if len(groups) > 1 or any(tr != 1 and not math.isclose(tr, given, rel_tol=_SAME) for tr in groups):
            warn(f"Every run is filtered at the TR given, {given:g} s, but the files record {shown}. Check --tr.")
    elif len(groups) > 1:
        warn(f"The repetition times differ: {shown}. Check each TR, and allow for the protocols in the design.")
    if needed and not given:
        warn_once((run.file, doubt) for run, (_, doubt) in found.items() if doubt)
    return {run: given or tr for run, (tr, _) in found.items()}
