"""Many phenotypes on one set of subjects and covariates, each with its own missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cwas_dask.design.as_read import describe_column
from cwas_dask.design.blocks import ExchangeTree
from cwas_dask.design.design import Question
from cwas_dask.design.model import Model
from cwas_dask.design.phenotypes.columns import read_quietly
from cwas_dask.design.phenotypes.levels import Spelling, are_numbered_labels, warn_of_numbered_labels, warn_of_spellings
from cwas_dask.design.phenotypes.terms import TESTED, Tested
from cwas_dask.design.selection import select
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import orthonormal_residuals

FEWEST_DOF, FEWEST_CASES, MOST_LEVELS = 8, 3, 30
_FLAT = 1e-9  # the share of a covariate's sum of squares below which a phenotype's subjects do not have it


@dataclass(frozen=True, eq=False)
class Phenotype:
    name: str
    kind: str  # binary, categorical or numeric
    key: str
    present: np.ndarray  # for each of the model's subjects
    whitening: np.ndarray  # makes the covariates' basis orthonormal among its own subjects
    residuals: np.ndarray  # orthonormal (own subject, column), covariates removed
    flippable: np.ndarray | None = None  # under the robust rule, what the draws flip

    @property
    def robust(self) -> bool:
        return self.flippable is not None

    @property
    def n(self) -> int:
        return len(self.residuals)

    @property
    def columns(self) -> int:
        return int(self.residuals.shape[1])

    @property
    def dof(self) -> int:
        """What the covariates leave."""
        return int(self.n - self.whitening.shape[1])

    def basis(self, common: np.ndarray) -> np.ndarray:
        """The covariates' (own subject, column), from everyone's."""
        return np.asarray(common[self.present] @ self.whitening)

    def filled(self) -> np.ndarray:
        """The residuals of all subjects, with 0 for the others."""
        out = np.zeros((len(self.present), self.columns))
        out[self.present] = self.residuals
        return out

    def adjusted(self, common: np.ndarray) -> "Phenotype":
        """With these covariates removed. The error says why it cannot then be tested."""
        own = common[self.present]
        squares, axes = np.linalg.eigh(own.T @ own)
        whitening = axes[:, squares > _FLAT] / np.sqrt(squares[squares > _FLAT])
        if self.n - whitening.shape[1] - self.columns < FEWEST_DOF:
            raise InputError(f"too few values ({self.n}) for the model")
        residuals = orthonormal_residuals(self.residuals - self.residuals.mean(axis=0, dtype=float), own @ whitening)
        if not residuals.any(axis=0).all():
            raise InputError("collinear with the covariates")
        return replace(self, whitening=whitening, residuals=residuals.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Panel:
    phenotypes: Sequence[Phenotype]
    skipped: Mapping[str, str]  # the other columns, and why
    terms: Sequence[dict[str, Any]] = ()  # how each phenotype was read, for the provenance

    @cached_property
    def key(self) -> str:
        return digest([(each.key, each.robust) for each in self.phenotypes])

    @property
    def nbytes(self) -> int:
        return sum(
            each.present.nbytes + each.whitening.nbytes + each.residuals.nbytes * (1 + each.robust)
            for each in self.phenotypes
        )


def own_blocks(block: ExchangeTree, present: np.ndarray) -> ExchangeTree:
    """The tree of those present, numbered among themselves. A family that lacks a member has another make-up."""
    number = np.cumsum(present) - 1

    def pruned(branch: ExchangeTree) -> ExchangeTree | None:
        if not branch.children:
            return replace(branch, subject=int(number[branch.subject])) if present[branch.subject] else None
        children = tuple(filter(None, map(pruned, branch.children)))
        return replace(branch, children=children) if children else None

    return pruned(block) or ExchangeTree()


def _by_subject(values: np.ndarray, known: np.ndarray, person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's one value, from those of its scans that are known."""
    own, present = np.zeros(person.max() + 1, values.dtype), np.zeros(person.max() + 1, bool)
    own[person[known]], present[person[known]] = values[known], True
    if (own[person[known]] != values[known]).any():
        raise InputError("it changes between visits; test it with skpcr, or choose a visit with --where")
    return own, present


def _phenotype(name: str, values: np.ndarray, present: np.ndarray, model: Model) -> Phenotype:
    values = values[present]
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) < 2:
        raise InputError("constant" if len(levels) else "no values")
    if values.dtype == object and len(levels) > max(min(MOST_LEVELS, len(values) / 2), 2):
        raise InputError(f"free text, or too many levels ({len(levels):,})")
    kind = "binary" if len(levels) == 2 else "categorical" if values.dtype == object else "numeric"
    if kind == "numeric":
        columns = values[:, None] / np.abs(values).max()
    else:
        columns = np.equal.outer(codes, range(1, len(levels))).astype(float)
    found = Phenotype(name, kind, digest(name, values, present), present, np.ones((1, 1)), columns).adjusted(
        model.basis
    )
    if len(values) - counts.max() < FEWEST_CASES:
        raise InputError(f"too few cases: under {FEWEST_CASES} subjects differ from the rest")
    if model.related:
        stuck = own_blocks(model.blocks, present).arrangements(codes.tolist())[0] < 1e-9
    else:
        strata = model.units_and_strata[1][present]
        stuck = len(np.unique(strata * len(levels) + codes)) == len(np.unique(strata))
    if stuck:
        raise InputError("no permutation that the strata or families allow changes it")
    return found


def read_panel(asked: Question, model: Model, units: Sequence[str], scans: Mapping[str, np.ndarray]) -> Panel:
    """The tested columns, for the subjects of a `model` that tests nothing. The last two are as for `align`."""
    chosen = select(asked, units, scans)
    table, rows, skipped = chosen.asked.table, [chosen.rows[scan] for scan in model.scans], dict(asked.passed_over)
    place = {unit: at for at, unit in enumerate(chosen.rows)}
    doubtful: list[str] = []
    from_one_visit: list[str] = []
    phenotypes: list[Phenotype] = []
    described: list[dict[str, Any]] = []
    spellings: dict[str, Spelling] = {}
    numbered: dict[str, np.ndarray] = {}

    def read(term: Tested) -> Phenotype:
        if term.levels or len(term.factors) > 1:
            raise InputError("an interaction or a contrast of levels; test it with skpcr")
        if term.name in table.header:
            column, doubt = read_quietly(table, term.name, rows, term.name in asked.categorical, asked.codes)
            values, present = column.values, ~np.isin(np.arange(len(rows)), list(column.missing))
            spellings[term.name] = column.spelling
        elif term.name in chosen.measures:
            values, doubt = chosen.measures[term.name][[place[scan] for scan in model.scans]], False
            present = np.isfinite(values)
        else:
            raise InputError("not in the table")
        if model.visits:
            known = present
            values, present = _by_subject(values, known, model.visits.person)
            if term.name in chosen.carried.given_once and (present[model.visits.person] & ~known).any():
                from_one_visit.append(term.name)
        found = _phenotype(term.name, values, present, model)
        known, from_scans = values[present], term.name not in table.header
        entry = describe_column(term.name, known, np.arange(len(known)), from_scans=from_scans)
        described.append(entry | {"role": TESTED})
        if are_numbered_labels(term.name, known):
            numbered[term.name] = known
        doubtful.extend([term.name] * doubt)
        return found

    for term in asked.terms:
        try:
            phenotypes.append(read(term))
        except InputError as reason:
            skipped[term.name] = str(reason)
    if doubtful:
        warn(
            f"{table.name}: in {listing(map(repr, doubtful), 5)}, numbers that some studies write for a missing value "
            "are used as real. Pass --missing or --real to say which they are."
        )
    if from_one_visit:
        warn(
            f"{table.name}: in {listing(map(repr, from_one_visit), 5)}, each subject has a value at one visit only, "
            "and it is tested against the mean of all their scans. To use that visit's scan, choose it with --where."
        )
    warn_of_spellings(table.name, {name: spelling for name, spelling in spellings.items() if name not in skipped})
    warn_of_numbered_labels(table.name, numbered)
    return Panel(phenotypes, skipped, described)
