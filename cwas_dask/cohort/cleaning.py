"""Optional cleaning of each run on its way in."""

import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.errors import InputError, check_positive, raise_all
from cwas_dask.io.bids import sidecar_tr
from cwas_dask.io.confounds import Confounds
from cwas_dask.io.runs import Reader, Run, Timing, inspect_all
from cwas_dask.numerics.series import standardise
from cwas_dask.space.smoothing import smooth
from cwas_dask.space.space import Space

_FEWEST_DOF = 10
_FEWEST_FILTERED = 34  # frames that nilearn's Butterworth filter needs for its padding
_nilearn = threading.Lock()  # catching its warnings is not thread-safe


@dataclass(frozen=True)
class Cleaning:
    confounds: tuple[str, ...] = ()
    band_pass: tuple[float, ...] | None = None  # Hz; 0 or inf leaves a side open
    scrub: float | None = None  # mm of framewise displacement
    fwhm: float | None = None  # mm
    tr: float | None = None

    def __post_init__(self) -> None:
        for name in ("scrub", "fwhm", "tr"):
            check_positive(name, getattr(self, name))
        if self.band_pass and not (len(self.band_pass) == 2 and 0 <= self.band_pass[0] < self.band_pass[1]):
            raise InputError(f"band_pass is {self.band_pass}. Give a low and a high frequency, such as 0.01 0.1.")

    @property
    def temporal(self) -> bool:
        return bool(self.confounds or self.band_pass or self.scrub)

    def nuisance(self, run: Run, frames: int) -> tuple[np.ndarray | None, np.ndarray]:
        """A run's confounds (frame, confound), and which frames to keep."""
        if not self.confounds and not self.scrub:
            return None, np.ones(frames, bool)
        if run.confounds is None:
            raise InputError(
                f"{run.file}: it has no table of confounds. Keep fMRIPrep's *_desc-confounds_timeseries.tsv beside "
                "it, or add a `confounds` column to the scan list."
            )
        table = Confounds.read(run.confounds, frames)
        return table.matrix(self.confounds) if self.confounds else None, table.steady_frames(self.scrub)

    def check(self, run: Run, timing: Timing) -> Timing:
        """What will be left of a run."""
        confounds, kept = self.nuisance(run, timing.frames)
        least = _FEWEST_DOF + (0 if confounds is None else confounds.shape[1])
        least = max(least, _FEWEST_FILTERED) if self.band_pass else least
        if kept.sum() < least:
            raise InputError(
                f"{run.file}: {kept.sum()} of its {timing.frames} frames are left, and this cleaning needs {least}. "
                "Leave the run out, raise --scrub, or use fewer confounds."
            )
        tr = self.tr or sidecar_tr(run.file) or timing.tr
        if self.band_pass:
            if not tr:
                raise InputError(f"{run.file}: its repetition time is not recorded. Give it in seconds with --tr.")
            if max(edge for edge in self.band_pass if np.isfinite(edge)) >= 0.5 / tr:
                raise InputError(
                    f"{run.file}: at a TR of {tr:g} s, frequencies end at {0.5 / tr:.3g} Hz. Lower --band-pass, or "
                    "correct the TR with --tr."
                )
        return Timing(int(kept.sum()), tr)

    def operator(self, run: Run, frames: int, tr: float | None) -> np.ndarray:
        """The matrix (kept frame, frame) that cleans a series.

        nilearn's cleaning is linear in the signal, so cleaning the identity once serves every node.
        """
        from nilearn.signal import clean

        confounds, kept = self.nuisance(run, frames)
        low, high = self.band_pass or (0, np.inf)
        with _nilearn, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its changing defaults, all of which are given here
            matrix = clean(
                np.eye(frames),
                detrend=True,
                standardize=None,
                confounds=confounds,
                sample_mask=None if kept.all() else np.flatnonzero(kept),
                high_pass=low or None,
                low_pass=high if np.isfinite(high) else None,
                t_r=tr,
                extrapolate=False,
            )
        return np.asarray(matrix, np.float32)


@dataclass(frozen=True, eq=False)
class CleaningReader:
    source: Reader
    cleaning: Cleaning
    trs: Mapping[Run, float | None]

    @property
    def space(self) -> Space:
        return self.source.space

    def read(self, run: Run) -> np.ndarray:
        series = self.source.read(run)
        if self.cleaning.fwhm:
            usable = standardise(series, np.empty(series.shape, np.float32))
            series[:, ~usable] = 0
            series -= series.mean(axis=0)
            smooth(series, self.space, self.cleaning.fwhm)
            series[:, ~usable] = 0  # neighbours must not stand in for a node with no signal
        if self.cleaning.temporal:
            standardise(series, series)
            series = self.cleaning.operator(run, len(series), self.trs[run]) @ series
        return series


def cleaned(reader: Reader, timings: dict[Run, Timing], cleaning: Cleaning) -> tuple[Reader, dict[Run, Timing]]:
    """Check that every run can be cleaned, and give a reader that does it."""
    if replace(cleaning, tr=None) == Cleaning():
        return reader, timings
    if cleaning.fwhm and reader.space.kind == "regions":
        raise InputError(f"{next(iter(timings)).file}: regions cannot be smoothed. Leave out --fwhm.")
    if cleaning.temporal:
        problems: list[str] = []
        timings = inspect_all(lambda run: cleaning.check(run, timings[run]), list(timings), problems)
        raise_all(problems)
    return CleaningReader(reader, cleaning, {run: timing.tr for run, timing in timings.items()}), timings


def mean_displacement(runs: Mapping[Run, Timing]) -> float | None:
    """A subject's mean framewise displacement before scrubbing, if every run records it."""
    try:
        known = [Confounds.read(run.confounds, t.frames).displacements for run, t in runs.items() if run.confounds]
    except InputError:  # no cleaning asked for this table, so it is no reason to stop
        return None
    return float(np.concatenate(known).mean()) if len(known) == len(runs) and all(map(len, known)) else None
