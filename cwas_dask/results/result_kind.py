"""What a report asks of a result: its title, findings, tables, pictures and methods sentence."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.results.attributes import provenance_of, slices_of

LEVEL = 0.05
NOTHING = "Nothing is significant"

Tables = dict[str, Callable[[xr.Dataset], pd.DataFrame]]  # by file name, how to make each from a computed result


class Verdict(str):
    """A line of findings that answers the question. The first always does, and each further phenotype has its own."""


@dataclass(frozen=True, eq=False)
class Chart:
    plot: str  # a function of `cwas_dask.plot`
    of: xr.Dataset
    caption: str


@dataclass(frozen=True, eq=False)
class BrainMap:
    """A variable along `node`, drawn as suits its space."""

    variable: str
    of: xr.Dataset
    caption: str
    threshold: float | None = None


Pictures = Iterator[Chart | BrainMap]


class ResultKind:
    """Saved results have no options but their provenance, so these are all class methods. `one` is one phenotype's."""

    title: ClassVar[str]
    sentence: ClassVar[str]  # for the methods paragraph; its fields are `facts`
    references: ClassVar[Mapping[str, str]] = {}  # by how `sentence` cites each
    statistic: ClassVar[str] = "standardised statistic"
    corrected: ClassVar[bool] = False  # whether its p-values come corrected, so that `correct` leaves it alone
    many_phenotypes: ClassVar[bool] = False  # whether they are too many for each to get maps

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        return dict(provenance_of(result).get("options", {}))

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        return cls.sentence.format(**cls.facts(result))

    @classmethod
    def findings(cls, result: xr.Dataset) -> list[str]:
        """Lines of text. Those that begin with spaces are rows of a table."""
        lines: list[str] = []
        for place, one in slices_of(result, ["phenotype"]):
            first, *rest = cls.verdict(one)
            lines += [Verdict("".join(f"{name}: " for name in place.values()) + first), *rest]
        return lines

    @classmethod
    def verdict(cls, one: xr.Dataset) -> list[str]:
        """The verdict, which rests on a single test or correction, and then any details."""
        raise NotImplementedError

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        """`labels` name the nodes' regions."""
        return {}

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        """For each table whose rows the verdict is about, the column of p-values that it rests on."""
        return {}

    @classmethod
    def leading(cls, result: xr.Dataset) -> list[str]:
        """Where `many_phenotypes`, the few that get maps, from the strongest down."""
        raise NotImplementedError

    @classmethod
    def more_maps(cls, result: xr.Dataset) -> Iterator[tuple[str | None, str, np.ndarray]]:
        """The phenotype, name and values of any maps besides the variables along `node`."""
        yield from ()

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        yield from ()

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        yield from ()
