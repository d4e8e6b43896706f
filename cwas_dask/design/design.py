"""The question asked of a cohort."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cwas_dask.design.blocks import read_palm
from cwas_dask.design.joining.merge import merge_tables
from cwas_dask.design.joining.same_person import PERSON_COLUMNS
from cwas_dask.design.phenotypes.codes import Codes
from cwas_dask.design.phenotypes.columns import read_quietly
from cwas_dask.design.phenotypes.formula import Formula, parse_formula
from cwas_dask.design.phenotypes.patterns import expand_tests
from cwas_dask.design.phenotypes.sessions import SESSION, SESSION_COLUMNS, instance_columns
from cwas_dask.design.phenotypes.subset import Subset
from cwas_dask.design.phenotypes.terms import Tested, parse_tests
from cwas_dask.display import facts_html
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.ids import ID_COLUMNS
from cwas_dask.io.tabular.table_sources import read_tables
from cwas_dask.io.tabular.tables import Table

FROM_SCANS = ("frames", "temporal_dof", "mean_fd", "coverage", "noise", "likeness")
USUAL_MOTION = ("func_mean_fd", "fd_mean", "mean_framewise_displacement")  # ABIDE's, MRIQC's, and in full


@dataclass(frozen=True, eq=False)
class Question:
    """A design's options, checked against its table."""

    table: Table
    terms: tuple[Tested, ...]
    joint: bool
    covariates: str
    formula: Formula
    categorical: frozenset[str]
    id_column: str | None
    codes: Codes
    grouping: dict[str, str]  # the columns given as strata, family and zygosity
    palm: tuple[Location, np.ndarray] | None
    subset: Subset | None
    passed_over: dict[str, str]  # what a pattern matched or a file listed, and why it is not among the terms
    session_column: str | None = None

    @property
    def tests(self) -> tuple[str, ...]:
        """The columns that the tested terms are made of."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.factors))

    @property
    def families(self) -> dict[str, tuple[Tested, ...]]:
        """The terms of each phenotype, by its name. A joint test has one phenotype, of all the terms."""
        groups = [self.terms] if self.joint and self.terms else [(term,) for term in self.terms]
        return {" + ".join(term.name for term in terms): terms for terms in groups}


class Design:
    """Phenotypes to test, the covariates to adjust for, and which subjects are exchangeable.

    Every method takes a design together with a cohort. Subjects with a missing value, or without a row, are then
    dropped with a warning and listed in the provenance.

    Parameters
    ----------
    table : path, DataFrame, or list of them
        A CSV, TSV, xlsx, SPSS or Stata file, or a DataFrame, with a row per subject, or per subject and ``session``.
        It is joined to the cohort by id. A list of tables, a glob or a BIDS dataset's folder gives several, which
        are joined by id and session.
    test : str, path, or list of them
        The column to test, or a list of them. Text is categorical; write ``"C(site)"`` for numbered levels.
        ``"group:age"`` is an interaction, whose main effects join the covariates, and ``"group: patient vs control"``
        is one level against another. A pattern such as ``"y*"`` stands for the columns that it matches, and a text
        file for the names on its lines. Only a paired `glm` does without a test.
    joint : bool, default False
        Test the listed columns together as one multivariate phenotype, instead of each in turn.
    covariates : str or list of str, optional
        A formula such as ``"age + C(site) + I(age**2)"``, or a list of its terms. An intercept is always
        included. ``frames``, ``temporal_dof``, ``mean_fd``, ``coverage``, ``noise`` and ``likeness`` are the
        cohort's measures of quality (see `qc`), unless the table has such a column.
    where : str, optional
        The subjects to analyse, such as ``"age < 18 and site != 'NYU'"``.
    strata : str, optional
        A column, such as site, within whose levels to permute.
    family, zygosity : str, optional
        Columns that keep relatives, and twins among them, together under permutation.
    blocks : path, optional
        A PALM block file in place of those three, with a row for each row of the table.
    id_column : str, optional
        The column of subject ids. By default ``participant_id``, or else the one that holds the cohort's.
    session_column : str, optional
        The column that says which visit a row is. By default ``session``, ``session_id`` or another usual name.
    missing : str, float, or list of them, optional
        Codes that mean "missing", besides blanks, ``n/a`` and outlying values such as -9999: ``[777, 999]``,
        ``"777,999"``, or ``"sleep:-1,-3"`` for one column. Any other number that looks like a code is an error.
    real : str, float, or list of them, optional
        Numbers that look like such codes and are real values, written in the same ways.

    References
    ----------
    Freedman and Lane (1983). A nonstochastic interpretation of reported significance levels. Journal of Business and
    Economic Statistics 1:292.

    Winkler et al. (2015). Multi-level block permutation. NeuroImage 123:253.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    Design('...participants.tsv', test=['diagnosis'], covariates='age + sex')

    Test whether the slope of age differs between diagnoses, permuting within sites:

    >>> design = cw.Design("participants.tsv", test="diagnosis:age", covariates="C(site)", strata="site")
    """

    def __init__(
        self,
        table: Pathlike | pd.DataFrame | Sequence[Pathlike | pd.DataFrame],
        *,
        test: Pathlike | Sequence[Pathlike] = (),
        joint: bool = False,
        covariates: str | Sequence[str] | None = None,
        where: str | None = None,
        strata: str | None = None,
        family: str | None = None,
        zygosity: str | None = None,
        blocks: Pathlike | None = None,
        id_column: str | None = None,
        session_column: str | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        real: str | float | Sequence[str | float] | None = None,
    ) -> None:
        typed = [test] if isinstance(test, str | os.PathLike) else list(test)
        tables = read_tables(table, [*ID_COLUMNS, *map(str, typed), id_column or "", session_column or ""])
        read = tables[0]
        if len(tables) > 1:
            if blocks:
                raise InputError(
                    f"{blocks}: a block file follows the rows of one table, and there are {len(tables)}. Join them "
                    "into one, or use --strata, --family and --zygosity."
                )
            merged = merge_tables(tables, id_column, session_column)
            read, id_column, session_column = merged.table, merged.id_column, merged.session_column
        session_column = read.require(session_column) if session_column else None
        fields = instance_columns(read)
        others = [*FROM_SCANS, SESSION, *fields]

        def column(name: str) -> str:
            """The table's spelling of a name, unless it is one of those that need no column."""
            return read.find(name) or (name if name in others else read.require(name))

        text = covariates if isinstance(covariates, str) else " + ".join(covariates or ())
        formula = parse_formula(text, [*read.header, *fields], column)
        named = {"strata": strata, "family": family, "zygosity": zygosity}
        grouping = {role: read.require(name) for role, name in named.items() if name}
        ids = [read.require(id_column)] if id_column else _present(read, ID_COLUMNS)
        in_use = {*ids, *filter(None, [session_column]), *formula.columns.values(), *grouping.values()}
        expanded, passed_over = expand_tests(typed, read, in_use)
        if passed_over:
            left = listing((f"{name!r} ({reason})" for name, reason in passed_over.items()), 5)
            if not expanded:
                raise InputError(f"{read.name}: nothing is left to test: {left}. Name other columns.")
            warn(f"{read.name}: not tested: {left}.")
        terms, categorical = parse_tests(expanded, read, column)
        if (not terms and not covariates) or len(set(terms)) < len(terms):
            tests = [term.name for term in terms]
            raise InputError(f"{read.name}: the tested columns are {tests}. Name at least one, and each once.")
        for term in terms:
            if len(term.factors) == 1 and term.factors[0] in formula.columns.values():
                raise InputError(
                    f"{read.name}: {term.factors[0]!r} is both tested and a covariate, so it is collinear with itself. "
                    "Leave it out of the covariates."
                )
        if (blocks and grouping) or (zygosity and not family):
            raise InputError("Give blocks alone, or else any of strata, family, and zygosity with family.")
        subset = None if where is None else Subset.parse(where, [*read.header, *others], column)
        used = [*in_use, *(name for term in terms for name in term.factors), *(subset.columns if subset else ())]
        used += [instance for name in used for instance in fields.get(name, {}).values()]
        read.hold([*used, *_present(read, [*SESSION_COLUMNS, *PERSON_COLUMNS, "mean_fd", *USUAL_MOTION])])
        self._question = Question(
            table=read,
            terms=tuple(terms),
            joint=joint,
            covariates=text,
            formula=formula,
            categorical=formula.categorical | categorical,
            id_column=read.require(id_column) if id_column else None,
            codes=Codes.parse(read, missing, real),
            grouping=grouping,
            palm=(Location.of(blocks), read_palm(Location.of(blocks), len(read.lines))) if blocks else None,
            subset=subset,
            passed_over=passed_over,
            session_column=session_column,
        )

    def __repr__(self) -> str:
        asked = self._question
        return (
            f"Design({asked.table.name!r}, test={[term.name for term in asked.terms]}, covariates={asked.covariates!r})"
        )

    def _repr_html_(self) -> str:
        asked = self._question
        limits = ", ".join(f"{role} {name}" for role, name in asked.grouping.items())
        values = [f"{name}: {_values(asked, name)}" for name in asked.tests[:5] if name in asked.table.header]
        tested = listing((term.name for term in asked.terms), 10) or "nothing"
        if asked.joint:
            tested += " (jointly)"
        facts = {"Table": f"{asked.table.name} ({len(asked.table.lines):,} rows)", "Tested": tested}
        if values:
            facts["In the table"] = "\n".join(values)
        facts["Covariates"] = asked.covariates or "none"
        facts["Permutations"] = f"within the blocks of {asked.palm[0]}" if asked.palm else limits or "free"
        if asked.subset:
            facts["Subset"] = asked.subset.text
        return facts_html("Design", facts)


def _values(asked: Question, name: str) -> str:
    """A column's levels or its range, over all the table's rows."""
    rows = range(len(asked.table.lines))
    try:
        column, _ = read_quietly(asked.table, name, rows, name in asked.categorical, asked.codes)
    except InputError as error:
        return str(error)
    known = np.delete(column.values, list(column.missing))
    levels, counts = np.unique(known, return_counts=True)
    if column.categorical or len(levels) <= 2:
        names = levels if column.categorical else [f"{level:g}" for level in levels]
        text = listing((f"{level} ({count:,})" for level, count in zip(names, counts, strict=True)), 6)
    else:
        text = f"median {np.median(known):.4g}, from {levels[0]:.4g} to {levels[-1]:.4g}"
    parts = [text] if text else []
    if column.missing:
        parts.append(f"{len(column.missing):,} missing")
    return "; ".join(parts)


def _present(table: Table, names: Sequence[str]) -> list[str]:
    """The columns that have one of these usual names."""
    found = []
    for name in names:
        with suppress(InputError):  # two of one name are an error only once they are used
            found.append(table.find(name))
    return [name for name in found if name]


def untested(design: Design) -> Design:
    """The same subjects, covariates and exchangeability, with nothing to test."""
    other = Design.__new__(Design)
    other._question = replace(question_of(design), terms=())
    return other


def question_of(design: Design) -> Question:
    """What a design asks. Anything but a `Design` is refused."""
    if not isinstance(design, Design):
        raise InputError(f"Expected a Design, but got a {type(design).__name__}. Make one with Design(...).")
    return design._question
