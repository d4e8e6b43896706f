"""Who was analysed: counts and means by group, from which no individual's values can be read."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cwas_dask.design.confounding import find_motion
from cwas_dask.design.phenotypes.columns import read_quietly
from cwas_dask.design.selection import FREE, LIKE_A_SITE, Selection
from cwas_dask.errors import InputError
from cwas_dask.provenance import Sample

FEWEST = 3  # subjects behind a level's name or a mean
RARE = "(rare levels)"
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_MOST_GROUPS = 6
_MOST_VARIABLES = 12


def _levels(values: np.ndarray, person: np.ndarray) -> np.ndarray | None:
    """Each scan's level as text, with the rare ones pooled. None for a quantity."""
    if values.dtype != object:
        if len(set(values.tolist())) > 2:
            return None
        values = np.array([f"{value:g}" for value in values], object)
    subjects = Counter(level for level, _ in set(zip(values.tolist(), person.tolist(), strict=True)))
    return np.array([level if subjects[level] >= FEWEST else RARE for level in values], object)


def in_order(levels: np.ndarray) -> list[str]:
    """The distinct levels, sorted: numbers by their value, then words, and the rare levels last."""

    def place(level: str) -> tuple[bool, float, str]:
        return level == RARE, float(level) if _NUMBER.fullmatch(level) else np.inf, level.casefold()

    return sorted(set(levels), key=place)


def _as_spelled(chosen: Selection, kept: np.ndarray, name: str, values: np.ndarray) -> np.ndarray:
    """Give a column's levels back the letter case that they have in the table."""
    if values.dtype != object or name not in chosen.asked.table.header:
        return values
    spellings = dict(zip(values, chosen.spelled(name)[kept], strict=True))
    return np.array([spellings[value] for value in values], object)


def _site(chosen: Selection, kept: np.ndarray, modelled: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A column named like a site, which need not be in the model. Nobody asked for it, so it may be unreadable."""
    asked = chosen.asked
    for name in filter(LIKE_A_SITE.fullmatch, [*modelled, *asked.grouping.values(), *asked.table.header]):
        if name in modelled and modelled[name].dtype == object:
            break
        with suppress(InputError):
            read_quietly(asked.table, name, list(chosen.rows.values()), True, asked.codes)
            return {name: np.array([label or "(missing)" for label in chosen.spelled(name)[kept]], object)}
    return {}


def _quality(chosen: Selection, kept: np.ndarray) -> dict[str, np.ndarray]:
    """The measures of quality (scan,) that are known for any of the scans analysed."""
    measures = {name: chosen.measures.get(name, np.full(len(kept), np.nan)) for name in FREE}
    motion, moved = find_motion(chosen.asked, list(chosen.rows.values()), measures.pop("mean_fd"))
    return {name: values[kept] for name, values in ({motion: moved} | measures).items() if np.isfinite(values).any()}


def groups_of(
    chosen: Selection, kept: np.ndarray, data: Mapping[str, np.ndarray], person: np.ndarray
) -> dict[str, np.ndarray]:
    """Each scan's level (scan,), for every phenotype that is one column of levels.

    A level that is rare, or not in the phenotype's contrast, is "". The arguments are as for `describe_sample`.
    """
    groups = {}
    for name, (term, *others) in chosen.asked.families.items():
        if others or len(term.factors) > 1:
            continue
        (factor,) = term.factors
        values = data[factor]
        levels = _levels(_as_spelled(chosen, kept, factor, values), person)
        if levels is not None:
            shown = np.isin(values, term.levels_in(values)) if term.levels else True
            groups[name] = np.where(shown & (levels != RARE), levels, "")
    return groups


def _mean_and_sd(values: np.ndarray) -> list[float]:
    """Both to four digits, or nothing if there are under two values."""
    if len(values) < 2:
        return []
    return [float(f"{values.mean():.4g}"), float(f"{values.std(ddof=1):.4g}")]


def describe_sample(chosen: Selection, kept: np.ndarray, data: Mapping[str, np.ndarray], person: np.ndarray) -> Sample:
    """The table of participants, as JSON values for the provenance.

    `kept` marks the scans analysed among the chosen. `data` and `person` have an entry for each of those analysed.

    Every list has an item for each of `groups`, and then one for everybody. Counts are of subjects. A mean, with
    its standard deviation, is of scans.
    """
    quality = _quality(chosen, kept)
    tests = chosen.asked.tests
    shown = [*tests[:_MOST_VARIABLES], *[name for name in data if name not in tests][:_MOST_VARIABLES]]
    shown = [name for name in shown if name in tests or name not in quality]
    variables = {name: _as_spelled(chosen, kept, name, data[name]) for name in shown} | _site(chosen, kept, data)
    factors = {name: levels for name, values in variables.items() if (levels := _levels(values, person)) is not None}
    by = next((name for name in tests if name in factors and 1 < len(set(factors[name])) <= _MOST_GROUPS), None)
    groups = in_order(factors[by]) if by else []
    columns = [*(factors[by] == level for level in groups if by), np.ones(len(person), bool)]

    def subjects(scans: np.ndarray) -> int:
        return len(np.unique(person[scans]))

    def masked(cells: list[Any], behind: list[np.ndarray]) -> list[Any]:
        """Hide each cell that has too few subjects behind it, and then everybody's, which would give it away."""
        too_few = [subjects(scans) < FEWEST for scans in behind]
        too_few[-1] = any(too_few)
        return [None if hidden else cell for cell, hidden in zip(cells, too_few, strict=True)]

    def counts(has_level: np.ndarray) -> list[int | None]:
        return masked([subjects(scans & has_level) for scans in columns], columns)

    def means(values: np.ndarray) -> list[list[float] | None]:
        known = [scans & np.isfinite(values) for scans in columns]
        return masked([_mean_and_sd(values[scans]) for scans in known], known)

    return {
        "by": by,
        "groups": groups,
        "subjects": [subjects(scans) for scans in columns],
        "scans": [int(scans.sum()) for scans in columns],
        "counts": {
            name: {level: counts(levels == level) for level in in_order(levels)}
            for name, levels in factors.items()
            if name != by
        },
        "means": {name: means(values) for name, values in variables.items() if name not in factors},
        "quality": {name: means(values) for name, values in quality.items()},
    }
