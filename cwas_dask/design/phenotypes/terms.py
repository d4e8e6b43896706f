"""What `--test` names: a column, an interaction of columns, or one level against another."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from cwas_dask.design.phenotypes.levels import find_level
from cwas_dask.errors import InputError, suggestion
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold
from cwas_dask.provenance import Provenance, TermRecord

Data = Mapping[str, np.ndarray]
_MOST_FACTORS = 3

# The words of the provenance's `terms`.
TESTED = "tested"
NUMBER, LEVELS, INTERACTION, TRANSFORMATION, MEASURE = "number", "levels", "interaction", "transformation", "measure"


@dataclass(frozen=True)
class Tested:
    """One tested term."""

    factors: tuple[str, ...]  # its columns in the table; several make an interaction
    levels: tuple[str, ...] = ()  # of the one factor: the first is compared with the second

    @property
    def name(self) -> str:
        name = ":".join(self.factors)
        if self.levels:
            return f"{name}: {' vs '.join(self.levels)}"
        return name

    def levels_in(self, values: np.ndarray) -> tuple[str, ...]:
        """`levels`, as they are spelled among these values of the factor."""
        return tuple(find_level(level, set(values.tolist()) - {None}) for level in self.levels)

    def columns(self, data: Data, source: str) -> dict[str, np.ndarray]:
        """The term's columns (subject,), each under a label that says what a positive effect means."""
        if not self.levels:
            return reduce(_crossed, (_contrasts(name, data[name]) for name in self.factors))
        (name,) = self.factors
        levels = self.levels_in(data[name])
        known = sorted(set(data[name]))
        for level in levels:
            if level not in known:
                raise InputError(f"{source}: no subject analysed has {name} {level!r}. {suggestion(level, known)}")
        if levels[0] == levels[1]:
            raise InputError(f"{source}: {self.name!r} names one level twice. Compare two different levels.")
        return {self.name: (data[name] == levels[0]).astype(np.float64)}

    def nuisance(self, data: Data, source: str, beside: Sequence["Tested"]) -> Iterator[tuple[str, np.ndarray]]:
        """What the covariates must span: an interaction's lower terms not tested `beside` it, or the other levels."""
        for size in range(1, len(self.factors)):
            for some in itertools.combinations(self.factors, size):
                if not any(set(some) == set(other.factors) for other in beside):
                    yield ":".join(some), np.column_stack(list(Tested(some).columns(data, source).values()))
        if self.levels:
            values = data[self.factors[0]]
            for level in sorted(set(values) - set(self.levels_in(values))):
                yield f"{self.factors[0]}[{level}]", (values == level).astype(np.float64)[:, None]


@dataclass(frozen=True)
class Direction:
    """The two levels of a tested term. A positive effect is higher in `compared` than in `reference`."""

    compared: str
    reference: str

    @classmethod
    def of(cls, term: Mapping[str, Any]) -> "Direction | None":
        """From an entry of the provenance's `terms`. A level that is a number is given with its column's name."""
        if "compared" not in term:
            return None
        column = term["name"].partition(": ")[0] if " vs " in term["name"] else term["name"]
        levels = (term["compared"], term["reference"])
        return cls(*(level if re.search(r"[^\W\d_]", level) else f"{column} = {level}" for level in levels))

    def higher(self, effect: float) -> str | None:
        """The level that is higher, given a signed statistic. None if that is 0 or NaN."""
        if effect > 0:
            return self.compared
        return self.reference if effect < 0 else None

    def tally(self, positive: int, negative: int) -> str:
        """Which level is higher in some findings, from the numbers with each sign."""
        if positive and negative:
            return f"{positive:,} higher in {self.compared}, {negative:,} in {self.reference}"
        return f"higher in {self.compared if positive else self.reference}"


def tested_terms(record: Provenance) -> dict[str, TermRecord]:
    """The tested terms of a model's record or of a provenance, by name. Results of earlier releases have none."""
    return {term["name"]: term for term in record.get("terms", ()) if term["role"] == TESTED}


def direction_of(record: Provenance, phenotype: str | None = None) -> Direction | None:
    """The two levels that a phenotype compares, or None. It need not be named if the record has only one."""
    name = phenotype or record.get("test")
    if isinstance(name, list) and len(name) == 1:
        (name,) = name
    term = tested_terms(record).get(name) if isinstance(name, str) else None
    return Direction.of(term) if term else None


def _contrasts(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """A column itself, or an indicator of each of its levels against the first."""
    if values.dtype != object:
        return {name: values}
    first, *others = sorted(set(values))
    return {f"{name}: {level} vs {first}": (values == level).astype(np.float64) for level in others}


def _crossed(left: dict[str, np.ndarray], right: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns of an interaction: every product of one from each side."""
    return {f"{a} × {b}": left[a] * right[b] for a in left for b in right}


def parse_tests(typed: Sequence[str], table: Table, resolve: Callable[[str], str]) -> tuple[list[Tested], set[str]]:
    """The terms, and the columns that they make categorical. `resolve` gives the column for a name, or raises."""
    categorical: set[str] = set()

    def factor(text: str) -> str:
        wrapped = None if table.find(text) else re.fullmatch(r"C\((.+)\)", text.strip())
        name = resolve((wrapped[1] if wrapped else text.strip()).strip("`"))
        if wrapped:
            categorical.add(name)
        return name

    def term(text: str) -> Tested:
        if table.find(text) or table.find(text.strip().removeprefix("C(").removesuffix(")")):
            return Tested((factor(text),))
        if contrast := re.fullmatch(r"(.+?):(.+) vs\.? (.+)", text):
            name = factor(contrast[1])
            categorical.add(name)
            found = Tested((name,), (fold(contrast[2]), fold(contrast[3])))
        else:
            found = Tested(tuple(map(factor, text.split(":"))))
        repeats = len(set(found.factors)) < len(found.factors) or len(set(found.levels)) < len(found.levels)
        if repeats or len(found.factors) > _MOST_FACTORS:
            raise InputError(
                f'--test {text!r} cannot be tested. Cross two or three different columns, as in "group:age", or '
                'compare two different levels, as in "group: patient vs control".'
            )
        return found

    terms: list[Tested] = []
    for text in typed:
        parts = [text] if table.find(text) else text.split(",")  # a column's name may have a comma
        terms += map(term, parts)
    return terms, categorical
