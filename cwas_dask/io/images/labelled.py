"""An array with the names of its rows and columns, and what such names tell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

Names = tuple[str, ...] | None


def _any_of(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that ignores case, and in which a space stands for any one separator or none."""
    return re.compile(pattern.replace(" ", "[ ._-]?"), re.IGNORECASE)


# Titles of columns that count frames, that identify regions, and that are neither these nor data.
_COUNT = "( (index|idx|id|no|num|number|nr|label|name|code))?"
_FRAME = "t|tp|tr|time( ?(point|stamp))?|frame|vol|volume|scan|sample"
FRAME_TITLE = _any_of(rf"(({_FRAME})s?{_COUNT}|sub brick|onset|sec(ond)?s?)( [(\[]?(s|ms|sec|seconds)[)\]]?)?")
REGION_TITLE = _any_of(f"(roi|region|parcel|node|label|name|code)s?{_COUNT}")
OTHER_TITLE = _any_of(
    rf"unnamed: \d+(\.\d+)?|level \d|index|idx|id|row|file|(subject|subj|participant|run|session|task){_COUNT}"
)
BACKGROUND = _any_of(r"(b')?background'?")
_FRAME_NAME = _any_of(rf"({_FRAME}) \d+|.*\d:\d\d.*")


@dataclass(frozen=True, eq=False)
class Labelled:
    """A two-dimensional array, with whatever its file says of its rows and columns."""

    values: np.ndarray
    columns: Names = None
    rows: Names = None
    axis: int | None = None  # along which the regions lie, if the file says
    scale: str | None = None  # "r" or "z", if the file says that it is such a matrix
    left_out: tuple[str, ...] = ()  # what a user might have expected among the regions

    def transposed(self) -> "Labelled":
        axis = None if self.axis is None else 1 - self.axis
        return replace(self, values=self.values.T, columns=self.rows, rows=self.columns, axis=axis)

    def with_columns(self, kept: Sequence[int], report: bool = False) -> "Labelled":
        """Keep the columns at these positions. With `report`, the names of the others are noted as left out."""
        if not self.columns:
            return replace(self, values=self.values[:, kept])
        others = [str(name) for name in np.delete(self.columns, kept)] if report else []
        names = tuple(self.columns[column] for column in kept)
        return replace(self, values=self.values[:, kept], columns=names, left_out=(*self.left_out, *others))


def are_words(names: Names) -> bool:
    """Tell whether any of these names is more than a number."""
    return any(not re.fullmatch(r"[-+]?[0-9.,]*([eE][-+]?[0-9]+)?", name) for name in names or ())


def are_frames(names: Names) -> bool:
    """Tell whether these name frames: like t0, t1, …, or times of day, or evenly spaced seconds."""
    if names and len(names) > 2 and all(re.fullmatch(r"[0-9]+\.[0-9]+", name) for name in names):
        steps = np.diff([float(name) for name in names])
        return bool(np.isclose(steps, np.median(steps), rtol=0.02).mean() > 0.5)
    return names is not None and all(map(_FRAME_NAME.fullmatch, names))


def is_title(name: str) -> bool:
    """Tell whether this is the title of a column that holds no measurements, such as "time", "region" or "index"."""
    return any(title.fullmatch(name) for title in (FRAME_TITLE, REGION_TITLE, OTHER_TITLE))
