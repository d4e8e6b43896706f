"""A run's table of confounds."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from cwas_dask.errors import InputError, listing, suggestion
from cwas_dask.io.images.runs import split_format
from cwas_dask.io.pipelines.bids import is_named, read_fetched, read_sidecar
from cwas_dask.io.region_data.arrays import read_array
from cwas_dask.io.storage.location import Location

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
FIRST_COMPONENTS = [f"a_comp_cor_{index:02d}" for index in range(5)]
GROUPS = {
    "motion": _MOTION,
    "motion24": [name + end for name in _MOTION for end in ("", "_derivative1", "_power2", "_derivative1_power2")],
    "wm_csf": ["white_matter", "csf"],
    "acompcor": FIRST_COMPONENTS,  # in a table whose components are all of the combined mask
    "high_pass": ["cosine*"],
    "all": ["*"],
}
DISPLACEMENT = "framewise_displacement"
FILTERED_DISPLACEMENT = "framewise_displacement_filtered"  # XCP-D's, with breathing filtered out of the motion
_CPAC_DISPLACEMENT = "framewise_displacement_power"  # the same measure as fMRIPrep's; C-PAC's other one is Jenkinson's
_HEADERLESS = re.compile("desc-framewisedisplacement|desc-FDPower|framewise-displacement-power")  # early XCP-D, C-PAC
_ONE_DECOMPOSITION = 6  # the components that fMRIPrep wrote while it had only the combined mask


def _usual_name(name: str) -> str:
    """Respell a column's name as fMRIPrep does since 1.2: RotX is rot_x, and aCompCor00 is a_comp_cor_00."""
    name = re.sub(r"_hash-[A-Za-z0-9+]+$", "", name)  # XCP-D's multiverse layout
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|[ -]", "_", name).lower()
    if name == _CPAC_DISPLACEMENT:
        return DISPLACEMENT
    return f"trans_{name}" if name in ("x", "y", "z") else re.sub(r"comp_cor(?=\d)", "comp_cor_", name)


@dataclass(frozen=True, eq=False)
class Confounds:
    """A table of confounds, as an array (frame,) for each column's name."""

    file: Location
    columns: dict[str, np.ndarray]

    @classmethod
    def read(cls, file: Location, frames: int | None = None) -> "Confounds":
        """Read a table, and refuse it if `frames` is given and it has another number of rows."""
        try:
            array = read_array(file)
        except InputError:
            read_fetched(file)  # which may know a better cause
            raise
        if frames is not None and len(array.values) != frames:
            censored = ""
            if len(array.values) > frames:
                censored = ", or leave out --scrub and --confounds for a censored series"
            raise InputError(
                f"{file}: it has {len(array.values)} rows, but its scan has {frames} frames. Give the run's own "
                f"table{censored}."
            )
        names = array.columns or [str(index + 1) for index in range(array.values.shape[1])]
        if list(names) == ["1"] and _HEADERLESS.search(file.name):
            names = [DISPLACEMENT]
        if repeated := [name for name, count in Counter(names).items() if count > 1 and name]:
            raise InputError(f"{file}: several columns are named {repeated[0]!r}. Rename or remove all but one.")
        return cls(file, dict(zip(names, array.values.T, strict=True)))

    @property
    def frames(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def usual_names(self) -> dict[str, str]:
        """The columns' names by their usual names. A column whose usual name another has keeps its own."""
        names = {}
        for name in self.columns:
            usual = _usual_name(name)
            names[name if usual in self.columns else usual] = name
        return names

    def _matching(self, pattern: str) -> list[str]:
        """Return the columns that match a pattern as they are spelt, or else by their usual names."""
        as_spelt = [name for name in self.columns if name == pattern or fnmatchcase(name, pattern)]
        return as_spelt or [name for usual, name in self.usual_names.items() if fnmatchcase(usual, pattern)]

    def names(self, asked: Sequence[str]) -> list[str]:
        """Return the columns that these names, patterns or groups stand for, each once."""
        names: list[str] = []
        for name in asked:
            patterns = self._combined() if name == "acompcor" else GROUPS.get(name, [name])
            for pattern in patterns:
                matches = self._matching(pattern)
                if not matches:
                    mend = suggestion(pattern, [*GROUPS, *self.columns])
                    raise InputError(f"{self.file}: there is no confound {pattern!r}. {mend}")
                names += matches
        return list(dict.fromkeys(names))

    @property
    def _sidecar(self) -> Location:
        return self.file.parent / f"{split_format(self.file.name)[0]}.json"

    @cached_property
    def _components(self) -> list[str]:
        """The anatomical CompCor columns by number, which is by variance within each mask."""
        numbers = {name: re.fullmatch(r"a_comp_cor_(\d+)", usual) for usual, name in self.usual_names.items()}
        return [name for _, name in sorted((int(number[1]), name) for name, number in numbers.items() if number)]

    @cached_property
    def _masks(self) -> dict[str, str]:
        """The mask of each component that the sidecar describes."""
        fields = read_sidecar(self._sidecar) if is_named(self._sidecar) else {}
        entries = {name: fields[name] for name in self._components if isinstance(fields.get(name), dict)}
        return {
            name: str(entry["Mask"]).lower() if entry.get("Retained", True) else "dropped"
            for name, entry in entries.items()
            if "Mask" in entry
        }

    @property
    def _all_combined(self) -> bool:
        """Whether the columns' names show that every a_comp_cor is of the combined mask.

        fMRIPrep 1.1 had no other mask, and since 21.0 the others have their own prefixes.
        """
        return bool(self._matching("[cw]_comp_cor_*") or self._matching("aCompCor*"))

    def _combined(self) -> list[str]:
        """Return the first components of the combined mask. In fMRIPrep 20.2 they follow CSF's and white matter's."""
        if not self._components:
            return FIRST_COMPONENTS  # to be refused by name
        if self._masks:
            found = [name for name, mask in self._masks.items() if mask == "combined"]
            if not found:
                raise InputError(f"{self._sidecar}: no a_comp_cor column has the Mask 'combined'. Name the columns.")
        elif self._all_combined or len(self._components) <= _ONE_DECOMPOSITION or "_regressors." in self.file.name:
            found = self._components
        else:
            raise InputError(
                f"{self._sidecar}: it is missing or gives no Mask, so the a_comp_cor columns of the combined mask "
                "are unknown. Keep fMRIPrep's JSON beside its table, or name the columns."
            )
        return found[: len(FIRST_COMPONENTS)]

    def doubts(self, asked: Sequence[str], high_passed: bool) -> list[str]:
        """Return warnings where the confounds asked for may not be those meant, or go against fMRIPrep's advice."""
        names = set(self.names(asked))
        cosines = set(self._matching("cosine*"))
        if names == set(self.columns) and {"all", "*"} & set(asked):
            advice = "`all` regresses every column, which fMRIPrep advises against. Choose, as in motion,wm_csf."
            return [advice] if DISPLACEMENT in self.usual_names else []
        doubts = []
        if "acompcor" in asked:
            if not self._masks and not self._all_combined:
                doubts.append("no JSON gives the masks, so acompcor takes the first a_comp_cor columns as combined.")
            if len(self._combined()) < len(FIRST_COMPONENTS):
                doubts.append("the combined mask has fewer than five components, and acompcor takes those.")
        if names.intersection(self._components):
            with suppress(InputError):  # columns that were named need no sidecar
                if others := sorted({self._masks[name] for name in names & self._masks.keys()} - {"combined"}):
                    doubts.append(f"the a_comp_cor columns are not all of the combined mask: {listing(others)}.")
        if names.intersection(self._matching("?_comp_cor_*")) and cosines - names and not high_passed:
            doubts.append("CompCor's components come from high-passed series. Add high_pass to the confounds.")
        if names & cosines and high_passed:
            doubts.append("the cosines and --band-pass both remove slow drifts. fMRIPrep advises using one.")
        return doubts

    def matrix(self, asked: Sequence[str], kept: np.ndarray | None = None) -> np.ndarray:
        """Return the confounds (kept frame, confound) for these names, patterns or groups."""
        frames = np.arange(self.frames) if kept is None else np.flatnonzero(kept)
        columns = [self._finite_values(name, frames) for name in self.names(asked)]
        return np.column_stack([np.empty((len(frames), 0)), *columns])

    def _finite_values(self, name: str, frames: np.ndarray) -> np.ndarray:
        """Return a column's values at these frames, and refuse it if any is missing."""
        values = self.columns[name][frames]
        if len(frames) > 1 and frames[0] == 0 and np.isnan(values[0]):  # a derivative has no value at the first frame
            values[0] = values[1]
        if not np.isfinite(values).all():
            frame = frames[np.isfinite(values).argmin()] + 1
            raise InputError(f"{self.file}: {name!r} is missing at frame {frame}. Mend it, or leave that confound out.")
        return values

    def steady_frames(self, most_displacement: float | None) -> np.ndarray:
        """Return whether to keep each frame: it is at steady state, and the head moved no more than this many mm.

        Where XCP-D filtered the motion, it judged frames by the filtered displacement, and so does this.
        """
        marks = [self.columns[name] for name in self._matching("non_steady_state_outlier*")]
        kept: np.ndarray = np.count_nonzero(np.nan_to_num(np.reshape(marks, (-1, self.frames))), axis=0) == 0
        if most_displacement is not None:
            name = self.usual_names.get(FILTERED_DISPLACEMENT) or self.names([DISPLACEMENT])[0]
            kept[1:] &= ~(self.columns[name][1:] > most_displacement)
            self._finite_values(name, np.flatnonzero(kept[1:]) + 1)  # refuses a frame whose motion is unknown
        return kept

    @property
    def displacement_column(self) -> str | None:
        return self.usual_names.get(DISPLACEMENT) or self.usual_names.get(FILTERED_DISPLACEMENT)

    @property
    def displacements(self) -> np.ndarray:
        """Framewise displacement wherever it is known."""
        values = self.columns[self.displacement_column] if self.displacement_column else np.empty(0)
        return values[np.isfinite(values)]


def marked_outliers(file: Location, frames: int) -> np.ndarray:
    """Return whether XCP-D left each frame out of its denoising. Its `exact_*` columns are only random draws."""
    table = Confounds.read(file, frames)
    names = [table.usual_names[name] for name in (DISPLACEMENT, "denoising") if name in table.usual_names]
    marks = np.array([table.columns[name] for name in names])
    if not names or not np.isin(marks, (0, 1)).all():
        raise InputError(
            f"{file}: XCP-D marks outliers in a column {DISPLACEMENT} of 0s and 1s, and this table has none. "
            "Copy it again, or move it away."
        )
    return np.asarray(marks.any(axis=0))
