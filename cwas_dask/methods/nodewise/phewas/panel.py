"""Many phenotypes on one set of subjects and covariates, each with its own missing values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cwas_dask.design.as_read import describe_column
from cwas_dask.design.design import Question
from cwas_dask.design.inference import FEWEST_UNITS, NoiseSample, choose_rules
from cwas_dask.design.model import Model, Rule
from cwas_dask.design.phenotypes.columns import read_quietly
from cwas_dask.design.phenotypes.levels import Spelling, are_numbered_labels, warn_of_numbered_labels, warn_of_spellings
from cwas_dask.design.phenotypes.terms import TESTED, Tested
from cwas_dask.design.resampling.residuals import PhenotypeResiduals
from cwas_dask.design.selection import select
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import orthonormal_residuals
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.provenance import InferenceRecord, TermRecord

FEWEST_DOF = 8
FEWEST_CASES = 3  # subjects who differ from the rest
MOST_LEVELS = 30
_FLAT = 1e-9  # the share of a covariate's sum of squares below which a phenotype's subjects do not have it


@dataclass(frozen=True, eq=False, kw_only=True)
class Phenotype(PhenotypeResiduals):
    """A column of the table that can be tested."""

    kind: str  # binary, categorical or numeric
    key: str  # a digest of its name and values


@dataclass(frozen=True, eq=False)
class Panel:
    """The columns that were asked for."""

    phenotypes: Sequence[Phenotype]
    skipped: Mapping[str, str]  # the columns that cannot be tested, and why
    terms: Sequence[TermRecord] = ()  # how each phenotype was read, for the provenance

    @cached_property
    def key(self) -> str:
        return digest([(phenotype.key, phenotype.rule is Rule.ROBUST) for phenotype in self.phenotypes])

    @property
    def nbytes(self) -> int:
        total = 0
        for phenotype in self.phenotypes:
            total += phenotype.present.nbytes + phenotype.whitening.nbytes + phenotype.residuals.nbytes
            if phenotype.flippable is not None:
                total += phenotype.flippable.nbytes
        return total


def with_rules(
    panel: Panel, model: Model, asked: str, sample: Callable[[], NoiseSample], obstacle: str | None
) -> tuple[Panel, InferenceRecord]:
    """The panel with each phenotype set up for its rule, and the record of the choice. See `choose_rules`."""
    choice = choose_rules(model, panel.phenotypes, asked, sample, obstacle, partial(_for_robust_test, model))
    phenotypes = [
        choice.robust.get(phenotype.name, phenotype)
        for phenotype in panel.phenotypes
        if phenotype.name not in choice.untestable
    ]
    untestable = {name: f"under the robust test, {reason}" for name, reason in choice.untestable.items()}
    return Panel(phenotypes, {**panel.skipped, **untestable}), choice.record


def _for_robust_test(model: Model, phenotype: Phenotype) -> Phenotype:
    """Remove the strata's means as well, and rescale the residuals for sign flips. An error says why that fails."""
    common = model.flipped.basis
    whitening, residuals = _without_covariates(phenotype.residuals, common[phenotype.present])
    adjusted = replace(phenotype, whitening=whitening, residuals=residuals)
    units = np.unique(model.units[phenotype.present], return_inverse=True)[1]
    if units.max() + 1 < FEWEST_UNITS:
        raise InputError("too few independent subjects or families")
    noise = UnequalNoise(adjusted.basis(common), units)
    return replace(adjusted, flippable=noise.flippable(residuals.astype(float)).astype(np.float32))


def _without_covariates(columns: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A phenotype's `whitening` and float32 `residuals`. An error says why it cannot be tested.

    Both arguments are (present subject, column). With C for the covariates and CᵀC = V·Λ·Vᵀ, the whitening is V·Λ^−½.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariates.T @ covariates)
    kept = eigenvalues > _FLAT
    whitening = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
    if len(columns) - whitening.shape[1] - columns.shape[1] < FEWEST_DOF:
        raise InputError(f"too few values ({len(columns)}) for the model")
    residuals = orthonormal_residuals(columns - columns.mean(axis=0, dtype=float), covariates @ whitening)
    if not residuals.any(axis=0).all():
        raise InputError("collinear with the covariates")
    return whitening, residuals.astype(np.float32)


def _by_subject(values: np.ndarray, known: np.ndarray, person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's one value, and whether they have one. The arguments are (scan,), and the results (subject,)."""
    subject_values = np.zeros(person.max() + 1, values.dtype)
    subject_values[person[known]] = values[known]
    if (subject_values[person[known]] != values[known]).any():
        raise InputError("it changes between visits; test it with skpcr, or choose a visit with --where")
    present = np.zeros(person.max() + 1, bool)
    present[person[known]] = True
    return subject_values, present


def _phenotype(name: str, values: np.ndarray, present: np.ndarray, model: Model) -> Phenotype:
    """A column's `values` (subject,) as a phenotype. An error says why it cannot be tested."""
    values = values[present]
    is_text = values.dtype == object
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) < 2:
        raise InputError("constant" if len(levels) else "no values")
    if is_text and len(levels) > max(min(MOST_LEVELS, len(values) / 2), 2):
        raise InputError(f"free text, or too many levels ({len(levels):,})")
    if is_text or len(levels) == 2:
        kind = "binary" if len(levels) == 2 else "categorical"
        columns = np.equal.outer(codes, range(1, len(levels))).astype(float)
    else:
        kind = "numeric"
        columns = values[:, None] / np.abs(values).max()
    whitening, residuals = _without_covariates(columns, model.basis[present])
    if len(values) - counts.max() < FEWEST_CASES:
        raise InputError(f"too few cases: under {FEWEST_CASES} subjects differ from the rest")
    if not _can_be_permuted(codes, present, model):
        raise InputError("no permutation that the strata or families allow changes it")
    key = digest(name, values, present)
    return Phenotype(name=name, kind=kind, key=key, present=present, whitening=whitening, residuals=residuals)


def _can_be_permuted(codes: np.ndarray, present: np.ndarray, model: Model) -> bool:
    """Whether any permutation changes a phenotype whose distinct values are numbered by `codes` (present subject,)."""
    if model.related:
        everyone = np.zeros(len(present), int)
        everyone[present] = codes
        log_count, _ = model.blocks.among(present).arrangements(everyone.tolist())
        return log_count >= 1e-9
    strata = model.units_and_strata[1][present]
    stratum_and_value = strata * (codes.max() + 1) + codes
    return len(np.unique(stratum_and_value)) > len(np.unique(strata))


def read_panel(asked: Question, model: Model, units: Sequence[str], scans: Mapping[str, np.ndarray]) -> Panel:
    """Read the tested columns for the subjects of a `model` that tests nothing.

    `units` and `scans` are the cohort's ids and its measures of quality, as for `align`.
    """
    chosen = select(asked, units, scans)
    table = chosen.asked.table
    rows = [chosen.rows[scan] for scan in model.scans]
    position_of = {unit: position for position, unit in enumerate(chosen.rows)}
    skipped = dict(asked.passed_over)
    phenotypes: list[Phenotype] = []
    described: list[TermRecord] = []
    # What is doubtful is gathered, so that a thousand columns give one warning of each kind.
    doubtful: list[str] = []
    from_one_visit: list[str] = []
    spellings: dict[str, Spelling] = {}
    numbered: dict[str, np.ndarray] = {}

    def read(term: Tested) -> Phenotype:
        if term.levels or len(term.factors) > 1:
            raise InputError("an interaction or a contrast of levels; test it with skpcr")
        may_hold_codes = False
        if term.name in table.header:
            column, may_hold_codes = read_quietly(table, term.name, rows, term.name in asked.categorical, asked.codes)
            values = column.values
            present = ~np.isin(np.arange(len(rows)), list(column.missing))
            spellings[term.name] = column.spelling
        elif term.name in chosen.measures:
            values = chosen.measures[term.name][[position_of[scan] for scan in model.scans]]
            present = np.isfinite(values)
        else:
            raise InputError("not in the table")
        if model.visits:
            scan_has_value = present
            values, present = _by_subject(values, scan_has_value, model.visits.person)
            if term.name in chosen.carried.given_once and (present[model.visits.person] & ~scan_has_value).any():
                from_one_visit.append(term.name)
        phenotype = _phenotype(term.name, values, present, model)
        known = values[present]
        entry = describe_column(term.name, known, np.arange(len(known)), from_scans=term.name not in table.header)
        described.append(entry | {"role": TESTED})
        if are_numbered_labels(term.name, known):
            numbered[term.name] = known
        if may_hold_codes:
            doubtful.append(term.name)
        return phenotype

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
