"""How a design was read: each term's role, type and levels, for the provenance and the report."""

from collections.abc import Mapping

import numpy as np

from cwas_dask.design.design import Question
from cwas_dask.design.phenotypes.levels import warn_of_numbered_labels
from cwas_dask.design.phenotypes.terms import INTERACTION, LEVELS, MEASURE, NUMBER, TESTED, TRANSFORMATION, Tested
from cwas_dask.design.sample import FEWEST
from cwas_dask.provenance import TermRecord

_RARE_LEVEL = "a rare level"
_MOST_LEVELS = 50  # that are named


def warn_of_slopes(asked: Question, data: Mapping[str, np.ndarray]) -> None:
    """Warn of the columns that get a slope though they seem to hold labels. `data` is as for `describe_terms`."""
    names = [*asked.tests, *asked.formula.untransformed]
    warn_of_numbered_labels(asked.table.name, {name: data[name] for name in names if name in asked.table.header})


def describe_terms(asked: Question, data: Mapping[str, np.ndarray], person: np.ndarray) -> list[TermRecord]:
    """JSON values for each tested term, and then for each covariate.

    `data` has each column's values (scan,) for the scans analysed, and `person` numbers their subjects. Each term has
    its ``name``, ``role`` and ``type``. One with levels, or with two numbers, has ``levels`` and a ``reference``.
    Where one level is compared with the reference, that is ``compared``. An interaction has its columns as ``parts``.
    """

    def column(name: str, contrast: tuple[str, ...] = ()) -> TermRecord:
        return describe_column(name, data[name], person, from_scans=name not in asked.table.header, contrast=contrast)

    def tested(term: Tested) -> TermRecord:
        if len(term.factors) > 1:
            return {"name": term.name, "type": INTERACTION, "parts": [column(name) for name in term.factors]}
        return column(term.factors[0], term.levels_in(data[term.factors[0]])) | {"name": term.name}

    def factor(text: str, name: str | None) -> TermRecord:
        return column(name) | {"name": text} if name else {"name": text, "type": TRANSFORMATION}

    terms = [tested(term) | {"role": TESTED} for term in asked.terms]
    for factors in asked.formula.factors():
        parts = [factor(text, name) for text, name in factors]
        crossed: TermRecord = {"name": ":".join(part["name"] for part in parts), "type": INTERACTION, "parts": parts}
        terms.append((parts[0] if len(parts) == 1 else crossed) | {"role": "covariate"})
    return terms


def describe_column(
    name: str, values: np.ndarray, person: np.ndarray, *, from_scans: bool = False, contrast: tuple[str, ...] = ()
) -> TermRecord:
    """A column's type and levels. A level that under `FEWEST` subjects have is not named."""
    is_text = values.dtype == object
    found: TermRecord = {"name": name, "type": LEVELS if is_text else MEASURE if from_scans else NUMBER}
    levels = sorted(set(values.tolist()))
    if not is_text and len(levels) != 2:
        return found

    def shown(level: str | float) -> str:
        if len(np.unique(person[values == level])) < FEWEST:
            return _RARE_LEVEL
        return level if isinstance(level, str) else f"{level:.15g}"

    named = [text for text in map(shown, levels) if text != _RARE_LEVEL]
    found |= {"levels": named[:_MOST_LEVELS], "level_count": len(levels)}
    found["reference"] = shown(contrast[1] if contrast else levels[0])
    if contrast or len(levels) == 2:
        found["compared"] = shown(contrast[0] if contrast else levels[1])
    return found
