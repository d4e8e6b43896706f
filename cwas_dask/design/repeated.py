"""Repeated visits: whether a term is between or within subjects, and the model's rows (docs/guides/visits.md)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cwas_dask.design.blocks import ExchangeTree
from cwas_dask.design.design import Question
from cwas_dask.design.joining.carry import FILL_MEND
from cwas_dask.design.model import Term
from cwas_dask.design.phenotypes.sessions import SESSION
from cwas_dask.design.selection import LEFT_OUT, UNDECIDED, Selection
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.tabular.ids import split_unit
from cwas_dask.numerics.statistics.visits import Visits

logger = logging.getLogger("cwas_dask")

_FEWEST_VARYING = 4


def people_of(units: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each unit's subject as a number, and those subjects."""
    numbers, names = pd.factorize(np.array([split_unit(unit)[0] for unit in units], object))
    return numbers, tuple(names)


def varying(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    """The subjects whose scans differ in `values`."""
    return np.unique(person[values != values[np.unique(person, return_index=True)[1]][person]])


def check_visits_kept(chosen: Selection, used: Sequence[str], reasons: Mapping[str, str]) -> None:
    """Losing every later visit must not turn a test of change into one between people.

    `reasons` says why each of the units that are not `used` was dropped.
    """
    asked, visits = chosen.asked, chosen.candidates.visits
    people = {split_unit(unit)[0] for unit in used}
    lost = {why for unit, why in reasons.items() if why != LEFT_OUT and split_unit(unit)[0] in people}
    in_subset = asked.subset.columns if asked.subset and UNDECIDED in lost else ()
    once = [
        name
        for name in sorted(chosen.carried.given_once)
        if name in in_subset or any(why.startswith(f"{name} is missing") for why in lost)
    ]
    if once:
        cause = f"{listing(map(repr, once))} is given at only one visit of each subject, and it could vary. {FILL_MEND}"
        if visits and visits.borrowed and asked.table.parts == 1:
            cause += f" If every column does, remove {visits.column!r} from the table."
    elif lost and visits and visits.unmatched:
        cause = visits.unmatched
    else:
        return
    of_change = [name for name in asked.tests if name in (SESSION, chosen.session_column, *chosen.carried.changing)]
    if of_change and len(people) == len(used):
        raise InputError(
            f"{asked.table.name}: {of_change[0]!r} changes between visits, but no subject has two visits left to "
            f"compare. {cause} To compare subjects at one visit, choose it with --where."
        )
    if once:
        warn(f"{asked.table.name}: the other visits' scans are dropped, since {cause}")


def is_within(asked: Question, data: Mapping[str, np.ndarray], units: Sequence[str], session: str | None) -> bool:
    """Whether the tested terms vary within subjects. `session` is the table's column of sessions, if it has one."""
    (person, names), source = people_of(units), asked.table.name
    repeated, sessions = (
        int((np.bincount(person) > 1).sum()),
        pd.factorize(np.array([split_unit(u)[1] for u in units]))[0],
    )
    changing = {name: varying(data[name], person) for name in asked.tests}
    for name, who in changing.items():
        is_visit = name in ("session", session) or (sessions.max() > 0 and not len(varying(data[name], sessions)))
        if is_visit and not repeated:
            raise InputError(
                f"{source}: {name!r} tells visits apart, and no subject has two visits among those analysed. Check "
                "--where and the missing values, or test something that differs between subjects."
            )
        if 0 < len(who) < _FEWEST_VARYING:
            raise InputError(
                f"{source}: {name!r} changes between visits only in {listing(names[at] for at in who)}, so it is all "
                "but confounded with the subject. Give each subject one value, or leave those out with --where."
            )
        if 0 < len(who) < repeated / 2:
            warn(
                f"{source}: {name!r} changes in only {len(who):,} of the {repeated:,} subjects with several visits, "
                "and only those changes are tested. To compare subjects, give each one value."
            )
    kinds = {term.name: any(len(changing[name]) for name in term.factors) for term in asked.terms}
    if len(set(kinds.values())) > 1:
        within, between = (
            listing(repr(name) for name, kind in kinds.items() if kind == each) for each in (True, False)
        )
        raise InputError(
            f"{source}: {within} varies within subjects, and {between} only between them. The two kinds are tested on "
            "different maps, so give each a run of its own."
        )
    return any(kinds.values())


def described(visits: Visits, tested: Sequence[str], data: Mapping[str, np.ndarray]) -> dict[str, object]:
    """For the provenance; it is also said."""
    subjects, scans = int(visits.person.max()) + 1, len(visits.person)
    how = (
        "varies within subjects, so it is tested on each scan's deviation from its subject's mean"
        if visits.within
        else "is constant within each subject, so it is tested between subjects, on their mean maps"
    )
    sample = f"{counted(subjects, 'subject')}, {counted(scans, 'scan')}"
    if tested:
        logger.info(f"{listing(map(repr, tested), 3)} {how}: {sample}.")
    else:
        logger.info(f"Each subject's scans are averaged: {sample}.")
    changing = [name for name, values in data.items() if len(varying(values, visits.person))]
    return {"kind": "within subjects" if visits.within else "between subjects", "scans": scans, "changing": changing}


def in_rows(term: Term, visits: Visits) -> Term:
    """Exactly constant where only rounding would make it vary."""
    name, values = term
    rows = visits.of(values - values.mean(axis=0))
    flat = np.ptp(rows, axis=0) <= 1e-9 * np.ptp(values, axis=0)
    return name, np.where(flat, 0, rows + (0 if visits.within else values.mean(axis=0)))


def labels_by_subject(labels: Mapping[str, list[str]], units: Sequence[str], source: str) -> dict[str, list[str]]:
    """A subject who changes stratum is in one of its own kind; a family cannot change."""
    person, names = people_of(units)
    found = {role: [sorted(set(own)) for _, own in pd.Series(each).groupby(person)] for role, each in labels.items()}
    for role in found.keys() - {"strata"}:
        if odd := [name for name, own in zip(names, found[role], strict=True) if len(set(own) - {""}) > 1]:
            raise InputError(f"{source}: the {role} of {listing(odd)} differs between visits. Give each subject one.")
    return {role: ["+".join(filter(None, own)) for own in each] for role, each in found.items()}


def grafted(tree: ExchangeTree, scans: Sequence[np.ndarray]) -> ExchangeTree:
    """A tree of subjects with each one's `scans` as its leaves. They flip as one."""
    if tree.children:
        return replace(tree, children=tuple(grafted(child, scans) for child in tree.children))
    return ExchangeTree(
        (ExchangeTree(tuple(ExchangeTree(subject=int(scan)) for scan in scans[tree.subject])),), label=tree.label
    )
