"""What a report asks of a result: its title, variables, findings, tables, pictures and methods sentence."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.results.attributes import provenance_of, slices_of
from cwas_dask.results.schema.findings import Findings, Verdict
from cwas_dask.results.schema.variable import ResultVariable

LEVEL = 0.05
NOTHING = "Nothing is significant"

Tables = dict[str, Callable[[xr.Dataset], pd.DataFrame]]  # by file name, how to make each from a computed result


@dataclass(frozen=True, eq=False)
class Chart:
    """A picture for the report.

    `plot` is the name of a function of `cwas_dask.plot`, or else a function ``draw(axes, result)`` that draws on the
    empty Matplotlib axes that it is given.
    """

    plot: str | Callable[[Any, xr.Dataset], object]
    of: xr.Dataset
    caption: str
    is_qq: bool = False  # if so, it takes the place of the usual Q-Q plot


@dataclass(frozen=True, eq=False)
class BrainMap:
    """A variable along `node`, drawn as suits its space."""

    variable: str
    of: xr.Dataset
    caption: str
    threshold: float | None = None


Pictures = Iterator[Chart | BrainMap]


class ResultKind:
    """The base of every report class.

    A saved result has no options but those in its provenance, so these are all class methods. A parameter named `one`
    is the part of a result that belongs to one phenotype.
    """

    title: ClassVar[str]
    sentence: ClassVar[str]  # for the methods paragraph; its fields are `facts`
    references: ClassVar[Mapping[str, str]] = {}  # by how `sentence` cites each
    statistic: ClassVar[str] = "standardised statistic"  # what the variable of that name holds
    variables: ClassVar[Sequence[ResultVariable]] = ()  # the method's own, besides those in schema/registry.py
    corrected: ClassVar[bool] = False  # whether its p-values come corrected, so that `correct` leaves it alone
    many_phenotypes: ClassVar[bool] = False  # whether they are too many for each to get maps

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        """The values for the fields of `sentence`. By default, these are the method's options."""
        return dict(provenance_of(result).get("options", {}))

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        """The method's part of the methods paragraph."""
        return cls.sentence.format(**cls.facts(result))

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        """By default, the `verdict` on each phenotype in turn."""
        verdicts = []
        for labels, one in slices_of(result, ["phenotype"]):
            verdicts.append(replace(cls.verdict(one), phenotype=labels.get("phenotype")))
        return Findings(tuple(verdicts))

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        """The verdict on one phenotype. A report class defines either this or `findings`."""
        raise NotImplementedError

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        """The tables to save. `labels` (node,) name the nodes' regions."""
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
        """The phenotype, name and values (node,) of any maps besides the variables along `node`."""
        yield from ()

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        """Pictures of the whole result, which come first."""
        yield from ()

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        """Pictures of one phenotype."""
        yield from ()
