"""The warnings that motion, frames, coverage or being dropped goes with a phenotype."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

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
    return {name: np.column_stack(list(columns.values())) for name, columns in model.contrasts.items()}


def with_phenotypes(values: np.ndarray, model: Model, basis: np.ndarray) -> list[Association]:
    """How a measure of each scan analysed goes with the phenotypes, in the model's rows."""
    values = model.visits.of(values - values[np.isfinite(values)][:1].sum()).round(12) if model.visits else values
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
    dropped_why, used = model.record["subjects_dropped"], set(model.scans)
    excluded = [unit for unit, why in dropped_why.items() if unit not in rows and why != LEFT_OUT]
    if model.visits:  # one row stands for each subject, who is dropped if none of its scans is analysed
        firsts = {split_unit(unit)[0]: at for at, unit in reversed(list(enumerate(rows)))}
        from_scans = {name: values[list(firsts.values())] for name, values in from_scans.items()}
        rows = dict(zip(firsts, np.array(list(rows.values()))[list(firsts.values())].tolist(), strict=True))
        used, excluded = set(model.record["subjects_used"]), []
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
    phenotypes = {
        name: np.hstack(columns)
        for name, terms in asked.families.items()
        if (columns := [tested(term, factor) for term in terms for factor in term.factors if factor not in changing])
    }
    if not phenotypes:
        return []
    counted = np.any([np.isfinite(columns).all(axis=1) for columns in phenotypes.values()], axis=0)
    complete = [each for each in map(numbers, asked.formula.columns.values()) if np.isfinite(each[counted]).all()]
    covariates = np.hstack([np.ones((len(dropped), 1)), *(each - each[counted].mean(axis=0) for each in complete)])
    return associations(dropped, covariates, phenotypes)


def warn_of_confounding(
    asked: Question, model: Model, rows: Mapping[str, int], from_scans: Mapping[str, np.ndarray]
) -> None:
    """At most two warnings, however many the phenotypes. `from_scans` has values for the subjects in `rows`."""
    source, analysed = asked.table.name, set(model.scans)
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
        facts = "; ".join(f"{f'motion ({name})' if name == motion else name} goes with {found[name]}" for name in names)
        hidden = [name for name in names if name != motion and name in asked.table.header]
        rename = f" (first rename the table's own {listing(hidden)})" if hidden else ""
        warn(
            f"{source}: {facts}. A finding may reflect data quality. Add {' + '.join(names)} to the covariates{rename}"
            ", and use --inference robust, since a covariate removes no difference in noise. `cwas qc` shows more."
        )
    own = {name: values for name, values in from_scans.items() if name not in asked.table.header}
    if text := _described(dropping(asked, model, rows, own), model):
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
    return f"= {p:.2g}" if p >= 1e-12 else "< 1e-12"


def _described(found: Sequence[Association], model: Model) -> str:
    marked = sorted((each for each in found if each.marked), key=lambda each: each.p)
    texts = []
    for association in marked:
        size = f"{'r' if association.signed else 'R'} = {association.r:.2f}, p {p_text(association.p)}"
        if level := higher_in(association, model):
            size += f"; higher in {level}"
        texts.append(f"{label(association, model)!r} ({size})")
    return listing(texts, 3)
