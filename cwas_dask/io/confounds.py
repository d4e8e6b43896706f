"""A run's table of confounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from cwas_dask.errors import InputError, suggestion
from cwas_dask.io.arrays import read_array
from cwas_dask.io.location import Location

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
GROUPS = {
    "motion": _MOTION,
    "motion24": [name + end for name in _MOTION for end in ("", "_derivative1", "_power2", "_derivative1_power2")],
    "wm_csf": ["white_matter", "csf"],
    "acompcor": [f"a_comp_cor_{index:02d}" for index in range(5)],
    "high_pass": ["cosine*"],
    "all": ["*"],
}
DISPLACEMENT = "framewise_displacement"


@dataclass(frozen=True, eq=False)
class Confounds:
    file: Location
    columns: dict[str, np.ndarray]

    @classmethod
    def read(cls, file: Location, frames: int) -> "Confounds":
        array = read_array(file)
        if len(array.values) != frames:
            raise InputError(
                f"{file}: it has {len(array.values)} rows, but its scan has {frames} frames. Give the run's own table."
            )
        names = array.columns or [str(index + 1) for index in range(array.values.shape[1])]
        return cls(file, dict(zip(names, array.values.T, strict=True)))

    def matrix(self, asked: Sequence[str]) -> np.ndarray:
        """(frame, confound) for column names, patterns or groups."""
        names: list[str] = []
        for pattern in (member for name in asked for member in GROUPS.get(name, [name])):
            matches = [name for name in self.columns if name == pattern or fnmatchcase(name, pattern)]
            if not matches:
                mend = suggestion(pattern, [*GROUPS, *self.columns])
                raise InputError(f"{self.file}: there is no confound {pattern!r}. {mend}")
            names += matches
        return np.column_stack([self._whole(name) for name in dict.fromkeys(names)])

    def _whole(self, name: str) -> np.ndarray:
        values = self.columns[name].copy()
        if np.isnan(values[0]):  # a derivative has no value at the first frame
            values[0] = values[1]
        if not np.isfinite(values).all():
            frame = int(np.isfinite(values).argmin()) + 1
            raise InputError(f"{self.file}: {name!r} is missing at frame {frame}. Mend it, or leave that confound out.")
        return values

    def steady_frames(self, most_displacement: float | None) -> np.ndarray:
        """Whether to keep each frame: it is at steady state, and the head moved no more than this many mm."""
        kept = np.ones(len(next(iter(self.columns.values()))), bool)
        for name, values in self.columns.items():
            if name.startswith("non_steady_state_outlier"):
                kept &= values == 0
        if most_displacement is not None:
            kept[1:] &= self.matrix([DISPLACEMENT])[1:, 0] <= most_displacement
        return kept

    @property
    def displacements(self) -> np.ndarray:
        """Framewise displacement wherever it is known."""
        values = self.columns.get(DISPLACEMENT, np.empty(0))
        return values[np.isfinite(values)]
