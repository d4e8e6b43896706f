"""Joining a design to a cohort's subjects, and checking that it can be estimated."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from cwas_dask.design import blocks, repeated
from cwas_dask.design.as_read import describe_terms, warn_of_slopes
from cwas_dask.design.confounding import warn_of_confounding
from cwas_dask.design.design import Design, Question, question_of
from cwas_dask.design.joining.same_person import check_people_differ
from cwas_dask.design.model import Model, Term, covariate_basis, independent, new_directions
from cwas_dask.design.sample import describe_sample, groups_of
from cwas_dask.design.selection import FREE, LEFT_OUT, select
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.pipelines.scan_sessions import ids_of_one_person
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.provenance import Provenance

_FEWEST_DOF = 2


def align(
    design: Design,
    subjects: Sequence[str],
    from_scans: Mapping[str, np.ndarray] | None = None,
    *,
    needs_test: bool = True,
    labels: Sequence[str] = (),
) -> Model:
    """Build the model of a design for those of a cohort's `subjects` that can be analysed.

    `from_scans` holds the cohort's own covariates, with a value for each of `subjects`. A costly one is looked up only
    if the design names it. It may have the attributes `excluded`, the subjects that ingest left out, and `apart`, if
    `subjects` are sessions. `labels` are columns that the model keeps as text.
    """
    given = question_of(design)
    scans = {} if from_scans is None else from_scans
    source = given.table.name
    apart = getattr(scans, "apart", False)
    if needs_test and not given.tests:
        raise InputError(f"{source}: the design tests nothing. Name a column with --test.")
    labels = [given.table.require(name) for name in labels]
    chosen = select(given, subjects, scans, labels)
    asked = chosen.asked
    modelled = chosen.columns([*given.tests, *given.formula.columns.values()])
    grouping = {role: chosen.labels(name) for role, name in asked.grouping.items()}
    required = {asked.grouping[role]: column for role, column in grouping.items() if role != "zygosity"}
    reasons = chosen.absent | chosen.dropped(required | modelled)

    def remaining() -> tuple[tuple[str, ...], np.ndarray, dict[str, np.ndarray]]:
        """The units that have no reason to be dropped, a mask of them among the chosen, and their values."""
        kept = np.array([unit not in reasons for unit in chosen.rows])
        values = {name: column.values[kept] for name, column in modelled.items()}
        return tuple(compress(chosen.rows, kept)), kept, values

    used, kept, data = remaining()
    if apart:
        repeated.check_visits_kept(chosen, used, reasons)
    within = apart and bool(used) and repeated.is_within(asked, data, used, chosen.session_column)
    if within:
        person = repeated.people_of(used)[0]
        reasons |= dict.fromkeys(compress(used, np.bincount(person)[person] == 1), "the subject's only visit")
        used, kept, data = remaining()
    dropped = {unit: reasons[unit] for unit in subjects if unit in reasons}
    unasked = [f"{unit} ({reason})" for unit, reason in dropped.items() if reason != LEFT_OUT]
    summary = listing(unasked, 10)
    if unasked:
        everyone = counted(len(subjects), "scan" if apart else "subject")
        counts = f"{source}: dropped {len(unasked):,} of {everyone}"
        warn(f"{counts}: {summary}.", f"{counts}." if asked.subset else None)  # a name would tell who is in the subset
    _check_size(len(used), 2, source, summary)
    for name, values in data.items():
        _check_levels(name, values, source)
        _warn_of_lone_levels(name, values, source)
    warn_of_slopes(asked, data)

    person, people = repeated.people_of(used) if apart else (np.arange(len(used)), used)
    firsts = np.unique(person, return_index=True)[1]
    first_rows = [chosen.given_rows[used[first]] for first in firsts]
    if "family" not in asked.grouping and not asked.palm:  # either lets the user keep a person's scans together
        _warn_of_ids_of_one_person(people, source)
        rows_of_people = dict(zip(people, first_rows, strict=True))
        check_people_differ(given.table, chosen.id_column, given.session_column, rows_of_people)
    visits = Visits(person, within) if apart else None
    terms, added, basis, contrasts, phenotypes = _matrices(asked, data, len(used), visits, summary)
    record: Provenance = {
        "table": source,
        "id_column": chosen.id_column,
        **chosen.joined_by,
        "test": next(iter(phenotypes)) if len(phenotypes) == 1 else list(phenotypes),
        "covariates": " + ".join(filter(None, [asked.covariates, *added])),
        "terms": describe_terms(asked, data, person),
        "exchangeability": {"blocks": str(asked.palm[0])} if asked.palm else asked.grouping,
        "subjects_used": list(people),
        "subjects_dropped": dict.fromkeys(getattr(scans, "excluded", ()), "excluded at ingest") | dropped,
        "sample": describe_sample(chosen, kept, data, person),
    }
    if asked.subset:
        record["where"] = asked.subset.text
    if visits:
        record["visits"] = repeated.described(visits, list(phenotypes), {name: data[name] for name in asked.tests})
        record["scans_used"] = list(used)

    groups = {role: column.values[kept].tolist() for role, column in grouping.items()}
    if apart:
        groups = repeated.labels_by_subject(groups, used, source)
    tree = _tree(asked, groups, first_rows)
    for term in asked.terms:
        if within or not term.levels:
            continue
        # The null says nothing of the other levels, which may differ in noise as well as in mean.
        levels = data[term.factors[0]][firsts]
        compared = term.levels_in(levels)
        tree = tree.keeping_apart(["" if level in compared else f"|{level}" for level in levels])
    if within:
        scans_by_subject = np.split(np.argsort(person, kind="stable"), np.cumsum(np.bincount(person)))
        tree = repeated.grafted(tree, scans_by_subject)

    # A measure that is computed from the series stands for itself by the cohort's key, since its rounding varies.
    inputs: dict[str, object] = {name: (name in asked.table.header, values) for name, values in data.items()}
    inputs |= {name: (name, getattr(scans, "key", None)) for name in chosen.measures if name not in FREE}
    covariates = [*asked.formula.columns.values(), *(asked.tests if added else ())]
    texts = {name: chosen.spelled(name)[kept] for name in labels}
    model = Model(
        subjects=used if within else people,
        basis=basis,
        phenotypes=phenotypes,
        contrasts=contrasts,
        blocks=tree,
        record=record,
        covariates=terms,
        strata=() if within else groups.get("strata", ()),
        covariates_key=digest(asked.formula.text, added, [inputs[name] for name in covariates], used),
        phenotypes_key=digest([inputs[name] for name in asked.tests]),
        visits=visits,
        labels={name: values[visits.firsts] for name, values in texts.items()} if visits else texts,
        groups=groups_of(chosen, kept, data, person),
    )
    if phenotypes:
        warn_of_confounding(asked, model, chosen.rows, chosen.measures)
    return model


def _matrices(
    asked: Question, data: Mapping[str, np.ndarray], units: int, visits: Visits | None, dropped: str
) -> tuple[list[Term], list[str], np.ndarray, dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """The model's matrices, from the values in `data` of so many `units`. `dropped` is for error messages.

    Returns the covariates' terms, the names of those that interactions and contrasts added, the covariates' basis,
    and the model's `contrasts` and `phenotypes`.
    """
    source = asked.table.name
    terms = asked.formula.terms(data, units)
    added: list[str] = []
    columns = {term: term.columns(data, source) for term in asked.terms}
    widest = max((sum(len(columns[term]) for term in family) for family in asked.families.values()), default=0)
    _check_size(units, 1 + widest + sum(values.shape[1] for _, values in terms), source, dropped)
    basis = covariate_basis(terms, units, source)
    needed: list[Term] = []
    for family in asked.families.values():
        for term in family:
            needed += term.nuisance(data, source, family)
    if needed:
        brought = independent(needed, basis)
        terms = terms + brought
        added = [name for name, _ in brought]
    if visits:  # what is constant in the new rows, or follows from the rest there, needs no adjusting for
        intercept = covariate_basis([], visits.rows, source)
        terms = independent([repeated.in_rows(term, visits) for term in terms], intercept)
        columns = {term: _in_rows(labelled, visits) for term, labelled in columns.items()}
    if needed or visits:
        rows, absorbed = (visits.rows, visits.absorbed) if visits else (units, 0)
        _check_size(rows - absorbed, 1 + widest + sum(values.shape[1] for _, values in terms), source, dropped)
        basis = covariate_basis(terms, rows, source)
    contrasts = {}
    phenotypes = {}
    for phenotype, family in asked.families.items():
        contrasts[phenotype] = {label: values for term in family for label, values in columns[term].items()}
        tested = [(term.name, np.column_stack(list(columns[term].values()))) for term in family]
        spanned = basis
        for index, (name, values) in enumerate(tested):
            if visits and visits.within and not values.any(axis=0).all():
                raise InputError(
                    f"{source}: {name!r} is confounded with the subject, since some part of it changes in nobody. "
                    "Each group needs subjects with two visits."
                )
            spanned = np.hstack([spanned, new_directions((name, values), spanned, [*terms, *tested[:index]], source)])
        phenotypes[phenotype] = spanned[:, basis.shape[1] :]
    return terms, added, basis, contrasts, phenotypes


def _in_rows(columns: Mapping[str, np.ndarray], visits: Visits) -> dict[str, np.ndarray]:
    """Take each of a term's columns from (scan,) to (row,)."""
    in_rows = {}
    for label, values in columns.items():
        _, rows = repeated.in_rows((label, values[:, None]), visits)
        in_rows[label] = rows[:, 0]
    return in_rows


def _warn_of_ids_of_one_person(people: Sequence[str], source: str) -> None:
    groups_of_ids = ids_of_one_person(people)
    if groups_of_ids:
        mend = "Ingest with --sessions apart, take one visit with --where, or name the person's column in --family."
        cause = "look like sessions of one person, but count as different people."
        first, second, *_ = groups_of_ids[0]
        warn(f"{source}: {first} and {second} {cause} {mend}", f"{source}: some ids {cause} {mend}")


def _tree(asked: Question, labels: Mapping[str, list[str]], rows: Sequence[int]) -> blocks.ExchangeTree:
    """Who is exchangeable, from a block file and the subjects' `rows` in it, or else from their `labels` by role."""
    if asked.palm:
        return blocks.from_palm(asked.palm[1][list(rows)], np.argsort(rows).tolist())
    twins = blocks.twin_kinds(labels["zygosity"], asked.table.name) if "zygosity" in labels else None
    return blocks.from_columns(labels.get("strata", [""] * len(rows)), labels.get("family"), twins)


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
        warn(
            f"{source}: in {name!r}, only one subject has the level {listing(map(repr, lone))}. Is it a typo?",
            f"{source}: in {name!r}, some level has only one subject.",
        )
