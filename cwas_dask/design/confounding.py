"""The warnings that motion, frames, coverage or being dropped goes with a phenotype."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter

import numpy as np

from cwas_dask.design.association import Association, associations
from cwas_dask.design.design import USUAL_MOTION, Question
from cwas_dask.design.model import Model
from cwas_dask.design.phenotypes.columns import Column, read_column
from cwas_dask.design.phenotypes.terms import Tested, direction_of
from cwas_dask.design.selection import LEFT_OUT
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.tabular.ids import match_ids, split_unit


def table_column(asked: Question, name: str, rows: Sequence[int | None], categorical: bool = False) -> np.ndarray:
    """A column's values in these rows; NaN, or None among levels, where one is missing or there is no row."""
    have = np.flatnonzero([row is not None for row in rows])
    present = [row for row in rows if row is not None]
    column = read_column(asked.table, name, present, categorical=categorical, codes=asked.codes)
    values = np.full(len(rows), None if column.categorical else np.nan)
    values[have] = _with_gaps(column)
    return values


def _with_gaps(column: Column) -> np.ndarray:
    """A column's values, with NaN or None where they are missing."""
    values = column.values.copy()
    values[list(column.missing)] = None if column.categorical else np.nan
    return values


def find_motion(asked: Question, rows: Sequence[int | None], recorded: np.ndarray) -> tuple[str, np.ndarray]:
    """Motion's name as a covariate, and its values: the table's `mean_fd`, else those `recorded`, else a usual column.

    Nobody asked for these columns, so one that cannot be read is passed over.
    """
    for usual in ("mean_fd", *(USUAL_MOTION if np.isnan(recorded).all() else ())):
        with suppress(InputError):
            name = asked.table.find(usual)
            values = table_column(asked, name, rows) if name else None
            if name and values is not None and values.dtype != object and np.isfinite(values).any():
                return name, values
    return "mean_fd", recorded


def phenotype_columns(model: Model) -> dict[str, np.ndarray]:
    """Each phenotype as (subject, column), with the covariates not removed."""
    return {name: np.column_stack(list(columns.values())) for name, columns in model.contrasts.items()}


def with_phenotypes(values: np.ndarray, model: Model, basis: np.ndarray) -> list[Association]:
    """How a measure (scan,) of the scans analysed goes with the phenotypes, given the covariates' `basis`."""
    if model.visits:
        # Subtracting one of the values, and rounding, keeps a constant measure exactly constant in the model's rows.
        first_known = values[np.isfinite(values)][:1].sum()
        values = model.visits.of(values - first_known).round(12)
    return associations(values, basis, phenotype_columns(model), model.absorbed)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """(subject, column): a quantity itself, or an indicator of each level but the first. NaN where missing."""
    if values.dtype != object:
        return values[:, None]
    levels = sorted(set(values) - {None})
    indicators = values[:, None] == np.array(levels[1:] or levels or [""], object)
    return np.where(np.array([value is None for value in values])[:, None], np.nan, indicators)


def dropping(
    asked: Question, model: Model, rows: Mapping[str, int], from_scans: Mapping[str, np.ndarray]
) -> list[Association]:
    """How being dropped goes with each phenotype, given the covariates that nobody lacks.

    It covers the subjects in `rows`, for whom `from_scans` has values, and those that ingest excluded.
    """
    dropped_why = model.record["subjects_dropped"]
    used = set(model.scans)
    excluded = [unit for unit, why in dropped_why.items() if unit not in rows and why != LEFT_OUT]
    if model.visits:  # one row stands for each subject, who is dropped if none of its scans is analysed
        first_scans = {split_unit(unit)[0]: position for position, unit in reversed(list(enumerate(rows)))}
        table_rows = list(rows.values())
        from_scans = {name: values[list(first_scans.values())] for name, values in from_scans.items()}
        rows = {subject: table_rows[position] for subject, position in first_scans.items()}
        used = set(model.record["subjects_used"])
        excluded = []
    if len(rows) == len(used) and not excluded:
        return []
    matched = match_ids([*rows, *excluded], asked.table.cells(model.record["id_column"]))[0] if excluded else {}
    others = [matched[subject][0] for subject in excluded if len(matched.get(subject, ())) == 1]

    def cells(name: str) -> np.ndarray:
        if name in from_scans:
            return np.append(from_scans[name], np.full(len(others), np.nan))
        categorical = name in asked.categorical
        try:
            return table_column(asked, name, [*rows.values(), *others], categorical)
        except InputError:  # an excluded subject's cell is no reason to stop
            return table_column(asked, name, [*rows.values(), *[None] * len(others)], categorical)

    def numbers(name: str) -> np.ndarray:
        return _as_numbers(cells(name))

    def tested(term: Tested, factor: str) -> np.ndarray:
        """A contrast has the sign of the model's, and leaves out the other levels."""
        if not term.levels:
            return numbers(factor)
        values = cells(factor)
        compared, reference = term.levels_in(values)
        return np.select([values == compared, values == reference], [1.0, 0.0], np.nan)[:, None]

    dropped = np.array([subject not in used for subject in rows] + [True] * len(others), np.float64)
    # With visits, what changes between them tells nothing of a subject: it is dropped for having had only one.
    changing = set(model.record.get("visits", {}).get("changing", ()))
    phenotypes = {}
    for name, terms in asked.families.items():
        parts = [tested(term, factor) for term in terms for factor in term.factors if factor not in changing]
        if parts:
            phenotypes[name] = np.hstack(parts)
    if not phenotypes:
        return []
    counted = np.any([np.isfinite(columns).all(axis=1) for columns in phenotypes.values()], axis=0)
    covariates = [np.ones((len(dropped), 1))]
    for name in asked.formula.columns.values():
        covariate = numbers(name)
        if np.isfinite(covariate[counted]).all():
            covariates.append(covariate - covariate[counted].mean(axis=0))
    return associations(dropped, np.hstack(covariates), phenotypes)


def warn_of_confounding(
    asked: Question, model: Model, rows: Mapping[str, int], from_scans: Mapping[str, np.ndarray]
) -> None:
    """Warn once if data quality goes with any phenotype, and once if being dropped does.

    `rows` has each subject's row in the table, and `from_scans` has the cohort's measures of those subjects.
    """
    source = asked.table.name
    analysed = set(model.scans)
    used = np.array([subject in analysed for subject in rows])
    unknown = np.full(len(rows), np.nan)
    motion, moved = find_motion(asked, list(rows.values()), from_scans.get("mean_fd", unknown))
    measures = {motion: moved} | {name: from_scans.get(name, unknown) for name in ("frames", "coverage")}
    modelled = {*asked.tests, *asked.formula.columns.values()}
    found = {
        name: _described(with_phenotypes(values[used], model, model.basis), model)
        for name, values in measures.items()
        if name not in modelled
    }
    names = [name for name, text in found.items() if text]
    if names:
        shown = {motion: f"motion ({motion})"}
        facts = "; ".join(f"{shown.get(name, name)} goes with {found[name]}" for name in names)
        hidden = [name for name in names if name != motion and name in asked.table.header]
        rename = f" (first rename the table's own {listing(hidden)})" if hidden else ""
        warn(
            f"{source}: {facts}. A finding may reflect data quality. Add {' + '.join(names)} to the covariates{rename}"
            ", and use --inference robust, since a covariate removes no difference in noise. `cwas qc` shows more."
        )
    not_in_table = {name: values for name, values in from_scans.items() if name not in asked.table.header}
    text = _described(dropping(asked, model, rows, not_in_table), model)
    if text:
        warn(
            f"{source}: being dropped goes with {text}, so the subjects analysed are a biased sample. Fill in the "
            "missing values or leave out the column that has them, and check that findings hold with those subjects."
        )


def label(association: Association, model: Model) -> str:
    """The phenotype, or for two levels the contrast that says what a positive r means."""
    contrasts = model.contrasts[association.phenotype]
    return next(iter(contrasts)) if association.signed and len(contrasts) == 1 else association.phenotype


def higher_in(association: Association, model: Model) -> str | None:
    """For a phenotype of two levels, the one in which the measure is higher."""
    direction = direction_of(model.record, association.phenotype)
    return direction.higher(association.r) if direction and association.signed else None


def p_text(p: float) -> str:
    """What follows "p" in a sentence."""
    return f"= {p:.2g}" if p >= 1e-12 else "< 1e-12"


def _described(found: Sequence[Association], model: Model) -> str:
    """The strongest of the marked associations, in words. It is empty if none is marked."""
    marked = sorted((association for association in found if association.marked), key=attrgetter("p"))
    texts = []
    for association in marked:
        size = f"{'r' if association.signed else 'R'} = {association.r:.2f}, p {p_text(association.p)}"
        if level := higher_in(association, model):
            size += f"; higher in {level}"
        texts.append(f"{label(association, model)!r} ({size})")
    return listing(texts, 3)
