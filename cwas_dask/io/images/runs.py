"""What every scan reader has in common: runs, limits, and the format and hemisphere that a file's name gives."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from cwas_dask.errors import InputError, raise_all
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Space

Item = TypeVar("Item")
Found = TypeVar("Found")

# Limits on what a header may claim, checked before anything is allocated (docs/guides/inputs.md).
MOST_FRAMES = 100_000
MOST_GRID_VOXELS = 2**26
MOST_NODES = 4_000_000
MOST_VALUES = 2**32  # nodes × frames of one subject
FEWEST_FRAMES = 3

_FORMATS = {
    "dtseries": r"\.dtseries\.nii",
    "ptseries": r"\.ptseries\.nii",
    "pconn": r"\.pconn\.nii",
    "nifti": r"\.nii(\.gz)?",
    "gifti": r"(\.func|\.time)?\.gii",
    "mgz": r"\.mg[zh]",
    "text": r"\.(1d|txt|tsv|csv|netts|netcc)",
    "array": r"\.(npy|mat)",
}
_MARK = re.compile(r"(?:^|(?<=[._-]))(?:hemi-(?P<bids>[LR])|(?P<word>lh|rh|left|right|L|R))(?=[._-]|$)", re.IGNORECASE)
_OPPOSITE = {"l": "r", "lh": "rh", "left": "right"}
_OPPOSITE |= {right: left for left, right in _OPPOSITE.items()}


@dataclass(frozen=True)
class Run:
    """One acquisition: a file, or a file for each hemisphere."""

    subject: str
    files: tuple[Location, ...]
    confounds: Location | None = None
    session: str | None = None
    outliers: Location | None = None  # XCP-D's marks of the frames that it interpolated, for scrubbing

    @property
    def file(self) -> Location:
        return self.files[0]


@dataclass(frozen=True)
class Timing:
    """The length and the repetition time of a run."""

    frames: int
    tr: float | None = None  # seconds


class Reader(Protocol):
    """Reads runs whose headers have been checked. It is sent to the workers."""

    @property
    def space(self) -> Space: ...

    def read(self, run: Run) -> np.ndarray:
        """Return the run's series as floats (frame, node), which the caller may overwrite."""


def split_format(name: str) -> tuple[str, str | None]:
    """Return a file name without its extension, and the format that the extension means, or None if it is unknown."""
    for kind, pattern in _FORMATS.items():
        match = re.search(pattern + "$", name, re.IGNORECASE)
        if match:
            return name[: match.start()], kind
    return name, None


def check_size(file: Location, frames: int, nodes: int) -> None:
    """Refuse a series that is too short to correlate, or too large to be true."""
    if frames < FEWEST_FRAMES:
        raise InputError(
            f"{file}: it has {frames} frame(s), and a correlation needs {FEWEST_FRAMES}. Give the time series."
        )
    if frames > MOST_FRAMES or nodes > MOST_NODES or frames * nodes > MOST_VALUES:
        raise InputError(
            f"{file}: {frames:,} frames of {nodes:,} nodes is over the limit ({MOST_FRAMES:,} frames, "
            f"{MOST_NODES:,} nodes, {MOST_VALUES:,} values). If the header is right, use a smaller mask."
        )


def inspect_all(inspect: Callable[[Item], Found], items: Sequence[Item], problems: list[str]) -> dict[Item, Found]:
    """Call `inspect` on every item, in threads, and return what it found for those that passed.

    The message of each InputError is added to `problems`. They are raised here only if no item passed.
    """

    def attempt(item: Item) -> Found | InputError:
        try:
            return inspect(item)
        except InputError as error:
            return error

    with ThreadPoolExecutor(4) as pool:
        outcomes = dict(zip(items, pool.map(attempt, items), strict=True))
    problems += [str(outcome) for outcome in outcomes.values() if isinstance(outcome, InputError)]
    found = {item: outcome for item, outcome in outcomes.items() if not isinstance(outcome, InputError)}
    if not found:
        raise_all(problems)
    return found


def _mark(name: str) -> re.Match[str] | None:
    """Find the mark of a hemisphere in a file's name: the longest one, and of those the last."""
    marks = list(_MARK.finditer(name))
    return max(reversed(marks), key=lambda mark: len(mark[0]), default=None)


def hemisphere(name: str) -> str | None:
    """Return the hemisphere that a file's name gives: "L", "R" or None."""
    mark = _mark(name)
    return (mark["bids"] or mark["word"])[0].upper() if mark else None


def without_hemisphere(name: str) -> str:
    """Remove the mark of a hemisphere, and one separator, from a file's name."""
    mark = _mark(name)
    if not mark:
        return name
    if mark.start() == 0:
        return name[mark.end() + 1 :]
    return name[: mark.start() - 1] + name[mark.end() :]


def other_hemisphere(name: str) -> str:
    """Return the name that the opposite hemisphere's file would have."""
    mark = _mark(name)
    if not mark:
        return name
    group = "bids" if mark["bids"] else "word"
    word = mark[group]
    other = _OPPOSITE[word.lower()]
    if word.isupper():
        other = other.upper()
    elif word.istitle():
        other = other.title()
    return name[: mark.start(group)] + other + name[mark.end(group) :]
