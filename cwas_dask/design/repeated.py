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
from cwas_dask.provenance import VisitsRecord

logger = logging.getLogger("cwas_dask")

_FEWEST_VARYING = 4


def people_of(units: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """For ids of scans, the number (scan,) of each one's subject, and the ids of those subjects."""
    numbers, names = pd.factorize(np.array([split_unit(unit)[0] for unit in units], object))
    return numbers, tuple(names)


def varying(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    """The numbers of the subjects whose scans differ in `values`. Both arguments are (scan,)."""
    first_scans = np.unique(person, return_index=True)[1]
    return np.unique(person[values != values[first_scans][person]])


def check_visits_kept(chosen: Selection, used: Sequence[str], reasons: Mapping[str, str]) -> None:
    """Refuse a test of change that has lost every later visit, lest it become a test between people.

    `reasons` says why each of the units that are not `used` was dropped.
    """
    asked = chosen.asked
    visits = chosen.candidates.visits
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
    source = asked.table.name
    person, names = people_of(units)
    repeated = int((np.bincount(person) > 1).sum())  # subjects with several visits
    sessions = pd.factorize(np.array([split_unit(unit)[1] for unit in units]))[0]
    changing = {name: varying(data[name], person) for name in asked.tests}
    for name, who in changing.items():
        is_visit = name in ("session", session) or (sessions.max() > 0 and not len(varying(data[name], sessions)))
        if is_visit and not repeated:
            raise InputError(
                f"{source}: {name!r} tells visits apart, and no subject has two visits among those analysed. Check "
                "--where and the missing values, or test something that differs between subjects."
            )
        if 0 < len(who) < _FEWEST_VARYING:
            few = listing(names[subject] for subject in who)
            raise InputError(
                f"{source}: {name!r} changes between visits only in {few}, so it is all "
                "but confounded with the subject. Give each subject one value, or leave those out with --where."
            )
        if 0 < len(who) < repeated / 2:
            warn(
                f"{source}: {name!r} changes in only {len(who):,} of the {repeated:,} subjects with several visits, "
                "and only those changes are tested. To compare subjects, give each one value."
            )
    within = []
    between = []
    for term in asked.terms:
        if any(len(changing[name]) for name in term.factors):
            within.append(repr(term.name))
        else:
            between.append(repr(term.name))
    if within and between:
        raise InputError(
            f"{source}: {listing(within)} varies within subjects, and {listing(between)} only between them. "
            "The two kinds are tested on different maps, so give each a run of its own."
        )
    return bool(within)


def described(visits: Visits, tested: Sequence[str], data: Mapping[str, np.ndarray]) -> VisitsRecord:
    """Log how the visits are analysed, and return the provenance's record of that."""
    subjects = int(visits.person.max()) + 1
    scans = len(visits.person)
    if visits.within:
        how = "varies within subjects, so it is tested on each scan's deviation from its subject's mean"
    else:
        how = "is constant within each subject, so it is tested between subjects, on their mean maps"
    sample = f"{counted(subjects, 'subject')}, {counted(scans, 'scan')}"
    if tested:
        logger.info(f"{listing(map(repr, tested), 3)} {how}: {sample}.")
    else:
        logger.info(f"Each subject's scans are averaged: {sample}.")
    changing = [name for name, values in data.items() if len(varying(values, visits.person))]
    return {"kind": "within subjects" if visits.within else "between subjects", "scans": scans, "changing": changing}


def in_rows(term: Term, visits: Visits) -> Term:
    """Take a term from (scan, column) to (row, column). A column that varies only by rounding becomes zero."""
    name, values = term
    rows = visits.of(values - values.mean(axis=0))
    flat = np.ptp(rows, axis=0) <= 1e-9 * np.ptp(values, axis=0)
    return name, np.where(flat, 0, rows + (0 if visits.within else values.mean(axis=0)))


def labels_by_subject(labels: Mapping[str, list[str]], units: Sequence[str], source: str) -> dict[str, list[str]]:
    """Reduce each role's labels (strata, family, zygosity) from one for each scan to one for each subject.

    A subject who changes stratum gets a joint label, such as "a+b". A family or a zygosity must not change.
    """
    person, names = people_of(units)
    by_role = {}
    for role, scan_labels in labels.items():
        by_subject = [sorted(set(seen) - {""}) for _, seen in pd.Series(scan_labels).groupby(person)]
        changing = [name for name, seen in zip(names, by_subject, strict=True) if len(seen) > 1]
        if changing and role != "strata":
            raise InputError(
                f"{source}: the {role} of {listing(changing)} differs between visits. Give each subject one."
            )
        by_role[role] = ["+".join(seen) for seen in by_subject]
    return by_role


def grafted(tree: ExchangeTree, scans: Sequence[np.ndarray]) -> ExchangeTree:
    """Replace each subject of a tree by a block of their `scans`, which flip their signs as one."""
    if tree.children:
        return replace(tree, children=tuple(grafted(child, scans) for child in tree.children))
    leaves = tuple(ExchangeTree(subject=int(scan)) for scan in scans[tree.subject])
    return ExchangeTree((ExchangeTree(leaves),), label=tree.label)
