"""The question asked of a cohort."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cwas_dask.design.columns import Column, read_column
from cwas_dask.design.formula import parse_formula
from cwas_dask.design.join import join
from cwas_dask.design.model import Model, covariate_basis, new_directions
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.ids import ID_COLUMNS
from cwas_dask.io.location import Pathlike
from cwas_dask.io.tables import read_table

_FEWEST_DOF = 2
_FROM_SCANS = ("mean_fd",)


class Design:
    """A phenotype to test and the covariates to adjust for.

    Parameters
    ----------
    table
        A CSV, TSV or xlsx file, or a DataFrame, with a row per subject. It is joined to the cohort by id.
    test
        The column to test: binary or continuous.
    covariates
        A formula such as ``"age + C(site) + I(age**2)"``, or a list of its terms. Text columns are
        categorical. An intercept is always included. ``mean_fd`` is the cohort's mean framewise displacement,
        unless the table has such a column.
    id_column
        The column of subject ids. By default ``participant_id``, or else the one that holds the cohort's.
    missing
        Codes that mean "missing", besides blanks and ``n/a``. By default, outlying values such as -9999
        are taken as missing, and doubtful ones such as 999 are an error.

    Subjects with a missing value, or without a row, are dropped with a warning and listed in provenance.
    """

    def __init__(
        self,
        table: Pathlike | pd.DataFrame,
        *,
        test: str,
        covariates: str | Sequence[str] | None = None,
        id_column: str | None = None,
        missing: str | float | Sequence[str | float] | None = None,
    ) -> None:
        self._covariates = covariates if isinstance(covariates, str) else " + ".join(covariates or ())
        self._table = read_table(table, [*ID_COLUMNS, test, id_column or ""])
        self._test = self._column(test)
        self._id_column = self._table.require(id_column) if id_column else None
        self._formula = parse_formula(self._covariates, self._table.header, self._column)
        codes = [missing] if isinstance(missing, str | float | int) else missing
        self._codes = None if codes is None else [str(code) for code in codes]
        if self._test in self._formula.columns.values():
            raise InputError(
                f"{self._table.name}: {self._test!r} is both tested and a covariate, so it is collinear "
                "with itself. Leave it out of the covariates."
            )

    def _column(self, name: str) -> str:
        return self._table.find(name) or (name if name in _FROM_SCANS else self._table.require(name))

    def __repr__(self) -> str:
        return f"Design({self._table.name!r}, test={self._test!r}, covariates={self._covariates!r})"


def align(design: Design, subjects: Sequence[str], from_scans: Mapping[str, np.ndarray] | None = None) -> Model:
    """Join a design to a cohort's subjects, and check that it can be estimated."""
    if not isinstance(design, Design):
        raise InputError(f"Expected a Design, but got a {type(design).__name__}. Make one with Design(...).")
    table, formula = design._table, design._formula
    id_column, rows = join(table, design._id_column, subjects)

    def column(name: str) -> Column:
        if name in table.header:
            categorical = name in formula.categorical
            return read_column(table, name, list(rows.values()), categorical=categorical, codes=design._codes)
        values = (from_scans or {}).get(name, np.full(len(subjects), np.nan))[[each in rows for each in subjects]]
        if np.isnan(values).all():
            raise InputError(
                f"{table.name}: there is no column {name!r}, and the cohort has none either. It is recorded when "
                "scans are ingested with their confounds tables."
            )
        return Column(values, dict.fromkeys(np.flatnonzero(np.isnan(values)).tolist(), ""))

    columns = {name: column(name) for name in [design._test, *formula.columns.values()]}
    dropped = _dropped(subjects, list(rows), columns)
    kept = np.array([subject not in dropped for subject in rows])
    count = int(kept.sum())
    summary = listing((f"{subject} ({reason})" for subject, reason in dropped.items()), 10)
    if dropped:
        warn(f"{table.name}: dropped {len(dropped):,} of {counted(len(subjects), 'subject')}: {summary}.")
    data = {name: column.values[kept] for name, column in columns.items()}
    _check_size(count, 2, table.name, summary)
    for name, values in data.items():
        _check_levels(name, values, table.name)
        _warn_of_lone_levels(name, values, table.name)

    terms = formula.terms(data, count)
    tested = _indicators(data[design._test])
    if tested.shape[1] > 1:
        raise InputError(
            f"{table.name}: {design._test!r} has more than two levels "
            f"({listing(sorted(set(data[design._test])))}). Test a binary or continuous column."
        )
    _check_size(count, 1 + tested.shape[1] + sum(term.shape[1] for _, term in terms), table.name, summary)
    basis = covariate_basis(terms, count, table.name)
    used = tuple(subject for subject in rows if subject not in dropped)
    record = {
        "table": table.name,
        "id_column": id_column,
        "test": design._test,
        "covariates": design._covariates,
        "subjects_used": list(used),
        "subjects_dropped": dropped,
    }
    phenotypes = {design._test: new_directions((design._test, tested), basis, terms, table.name)}
    return Model(used, basis, phenotypes, record)


def _dropped(subjects: Sequence[str], matched: Sequence[str], columns: dict[str, Column]) -> dict[str, str]:
    reasons = dict.fromkeys(set(subjects) - set(matched), "not in the table")
    for name, column in columns.items():
        for position, cell in column.missing.items():
            code = f", coded {cell}" if re.search("[0-9]", cell) else ""
            reasons.setdefault(matched[position], f"{name} is missing{code}")
    return {subject: reasons[subject] for subject in subjects if subject in reasons}


def _check_size(subjects: int, columns: int, source: str, dropped: str) -> None:
    if subjects < columns + _FEWEST_DOF:
        raise InputError(
            f"{source}: {counted(subjects, 'subject')} cannot support a model of {columns} columns. "
            f"Use fewer covariates or more subjects.{f' Dropped: {dropped}.' if dropped else ''}"
        )


def _check_levels(name: str, values: np.ndarray, source: str) -> None:
    levels = sorted(set(values))
    if len(levels) == 1:
        raise InputError(f"{source}: {name!r} is constant among the {len(values)} subjects analysed. Leave it out.")
    if values.dtype == object and len(levels) > max(len(values) / 2, 2):
        raise InputError(
            f"{source}: {name!r} is read as categorical, with {len(levels)} levels among {len(values)} "
            f"subjects ({listing(levels, 3)}). If it is a quantity, write it as plain numbers."
        )


def _warn_of_lone_levels(name: str, values: np.ndarray, source: str) -> None:
    lone = [level for level, count in Counter(values.tolist()).items() if count == 1]
    if values.dtype == object and lone:
        warn(f"{source}: in {name!r}, only one subject has the level {listing(map(repr, lone))}. Is it a typo?")


def _indicators(values: np.ndarray) -> np.ndarray:
    """A column as a matrix: itself, or an indicator of each level but the first."""
    if values.dtype != object:
        return values[:, None]
    return (values[:, None] == np.array(sorted(set(values))[1:], object)).astype(np.float64)
