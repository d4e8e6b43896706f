"""Region time series."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError, listing, raise_all
from cwas_dask.io.arrays import Names, Outline, read_array
from cwas_dask.io.runs import Run, Timing, check_size, inspect_all
from cwas_dask.space.build import region_space
from cwas_dask.space.space import Space


@dataclass(frozen=True, eq=False)
class RegionReader:
    space: Space
    axis: int  # along which the files have their regions

    def read(self, run: Run) -> np.ndarray:
        array = read_array(run.file)
        values = array.values.T if self.axis == 0 else array.values
        return values[:, order_by_name((array.rows, array.columns)[self.axis], self.space)]


def order_by_name(names: Names, space: Space) -> list[int]:
    """Where each of the cohort's regions stands in a file that calls its regions `names`."""
    if names is None or list(names) == list(space.coords["region"]):
        return list(range(len(space)))
    return [names.index(name) for name in space.coords["region"]]


def common_regions(outlines: Mapping[Run, Outline], axis: int, problems: list[str]) -> Space:
    """The regions that most files have. Those that have others are problems."""
    count = Counter(outline.shape[axis] for outline in outlines.values()).most_common(1)[0][0]
    labels = Counter(o.names[axis] for o in outlines.values() if o.names[axis] and o.shape[axis] == count)
    names = max(labels, key=labels.__getitem__, default=None) or tuple(map(str, range(1, count + 1)))
    for run, outline in outlines.items():
        own = outline.names[axis] or names
        if outline.shape[axis] != count:
            problems.append(
                f"{run.file}: it has {outline.shape[axis]} regions, where the others have {count}. "
                "Extract every subject with the same atlas."
            )
        elif own != names and (set(own) != set(names) or len(set(own)) < count):
            problems.append(
                f"{run.file}: its region names differ from the others' ({listing(set(own) ^ set(names), 4)}). "
                "Extract every subject with the same atlas."
            )
    return region_space(names)


def _region_axis(outlines: Mapping[Run, Outline]) -> int:
    """Regions lie along the axis that is labelled, or the one whose length every file shares."""

    def labelled(axis: int, by_words: bool) -> bool:
        labels = [outline.names[axis] for outline in outlines.values()]
        return any(names and (not by_words or not "".join(names).isdigit()) for names in labels)

    def shared(axis: int) -> bool:
        return len({outline.shape[axis] for outline in outlines.values()}) == 1

    def not_numbered(axis: int) -> bool:  # atlas codes, which unlike frame numbers have gaps
        names = next(iter(outlines.values())).names[axis]
        return bool(names and int(names[-1]) - int(names[0]) >= len(names))

    if labelled(0, True) != labelled(1, True):
        return int(labelled(1, True))
    if not labelled(0, True) and not labelled(0, False) and labelled(1, False) and not_numbered(1):
        return 1
    if shared(0) != shared(1):
        return int(shared(1))
    run, outline = next(iter(outlines.items()))
    raise InputError(
        f"{run.file}: it has {outline.shape[0]} rows and {outline.shape[1]} columns, and neither a header nor "
        "the other files show which are the regions. Say which with --regions columns or --regions rows."
    )


def open_regions(
    outlines: Mapping[Run, Outline], regions: str | None, problems: list[str]
) -> tuple[RegionReader, dict[Run, Timing]]:
    try:
        axis = ("rows", "columns").index(regions) if regions else _region_axis(outlines)
    except InputError as error:
        raise_all([*problems, str(error)])
    space = common_regions(outlines, axis, problems)
    inspect_all(lambda run: check_size(run.file, outlines[run].shape[1 - axis], len(space)), [*outlines], problems)
    raise_all(problems)
    return RegionReader(space, axis), {run: Timing(outline.shape[1 - axis]) for run, outline in outlines.items()}
