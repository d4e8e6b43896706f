"""A design joined to a cohort: the matrices that a test needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np

from cwas_dask.design.blocks import ExchangeTree
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import orthonormal_residuals, unit_residuals
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.numerics.statistics.visits import Visits
from cwas_dask.provenance import Provenance

MEAN = "mean difference"  # what a paired design tests if it names no column
Term = tuple[str, np.ndarray]  # name, matrix (subject, column)


class Rule(Enum):
    """How a phenotype's null distribution is drawn (docs/guides/inference.md)."""

    PERMUTATION = "permutation"  # the papers' test, which assumes that subjects are equally noisy
    ROBUST = "robust"  # sign flips, with each subject's own noise taken out


@dataclass(frozen=True, eq=False)
class Model:
    """The covariates and phenotypes of the subjects analysed, and which of those subjects are exchangeable."""

    subjects: tuple[str, ...]  # the rows, in the cohort's order; for a test within subjects, they are scans
    basis: np.ndarray  # orthonormal (subject, column): the intercept and the covariates
    phenotypes: dict[str, np.ndarray]  # orthonormal (subject, column), covariates removed
    contrasts: dict[str, dict[str, np.ndarray]]  # each phenotype's columns as the user gave them
    blocks: ExchangeTree
    record: Provenance  # the design's part of it; no subject's phenotype is among them
    covariates: Sequence[Term] = ()  # as the formula gave them
    strata: Sequence[str] = ()  # each subject's, if any
    robust: frozenset[str] = frozenset()  # the phenotypes that get the robust test
    # Keys of what the covariates and the phenotypes were made from. The matrices' rounding varies with the machine.
    covariates_key: str = ""
    phenotypes_key: str = ""
    visits: Visits | None = None  # how the rows are made from scans, if sessions are apart
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)  # columns that a method asked for, as text
    groups: Mapping[str, np.ndarray] = field(default_factory=dict)  # each scan's level of a categorical phenotype

    @property
    def scans(self) -> tuple[str, ...]:
        """The ids in the cohort whose data are read: subjects, or sessions if those are apart."""
        return tuple(self.record.get("scans_used", self.subjects))

    @property
    def within(self) -> bool:
        """Whether rows are deviations from subjects' means. Draws then flip whole subjects, under either rule."""
        return bool(self.visits and self.visits.within)

    @property
    def absorbed(self) -> int:
        """The degrees of freedom that subjects' means take in a test within subjects."""
        return self.visits.absorbed if self.visits else 0

    @property
    def many_visits(self) -> bool:
        """Whether the ordinary F test would assume that all pairs of a subject's visits are equally alike."""
        return bool(self.visits and self.within and np.bincount(self.visits.person).max() > 2)

    @cached_property
    def units_and_strata(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unit and its stratum, both (subject,) and numbered from 0."""
        first_of_unit = np.zeros(len(self.subjects), int)
        block_strata = np.zeros(len(self.subjects), int)
        for stratum, units in enumerate(self.blocks.independent()):
            for rows in units:
                first_of_unit[rows] = min(rows)
                block_strata[rows] = stratum
        strata = np.array(self.strata) if len(self.strata) else block_strata
        return np.unique(first_of_unit, return_inverse=True)[1], np.unique(strata, return_inverse=True)[1]

    @property
    def units(self) -> np.ndarray:
        """Each row's unit (subject,). Units are independent: a family, or a subject with all of their scans."""
        return self.units_and_strata[0]

    @cached_property
    def flipped(self) -> "Model":
        """The robust test's model. Sign flips do not keep the strata's means, so those join the covariates."""
        if self.within:  # the subjects' means, which are already removed, include their strata's
            return replace(self)
        strata = self.units_and_strata[1]
        indicators = np.equal.outer(strata, range(1, strata.max() + 1)).astype(float)
        added = orthonormal_residuals(indicators, self.basis)
        if not added.any():
            return replace(self)
        basis = np.hstack([self.basis, added[:, added.any(axis=0)]])
        phenotypes = {name: orthonormal_residuals(residuals, basis) for name, residuals in self.phenotypes.items()}
        return replace(self, basis=basis, phenotypes=phenotypes)

    @cached_property
    def noise(self) -> UnequalNoise:
        """The robust test's allowance for each subject's noise."""
        return UnequalNoise(self.flipped.basis, self.units)

    @property
    def noise_key(self) -> str:
        """A digest of all that `noise` depends on. No phenotype enters it."""
        return digest(self.subjects, self.covariates_key, self.units_and_strata)

    @property
    def rules(self) -> list[Rule]:
        """The inference rules that some phenotype gets, with permutation first."""
        used = {self.rule_of(name) for name in self.phenotypes}
        return [rule for rule in Rule if rule in used]

    def rule_of(self, name: str) -> Rule:
        return Rule.ROBUST if name in self.robust else Rule.PERMUTATION

    def under(self, rule: Rule) -> "Model":
        """The model in which the phenotypes of that rule are tested."""
        return self.flipped if rule is Rule.ROBUST else self

    def noise_under(self, rule: Rule) -> UnequalNoise | None:
        """What that rule needs to allow for each subject's noise. Permutation makes no allowance."""
        return self.noise if rule is Rule.ROBUST else None

    def of(self, name: str) -> "Model":
        """The model in which a phenotype is tested."""
        return self.under(self.rule_of(name))

    def warn_of_assumptions(self, parametric: str) -> None:
        """Warn where p-values from a formula ignore visits or strata, which only draws respect.

        `parametric` names those p-values in the message.
        """
        if self.many_visits and Rule.PERMUTATION in self.rules:
            warn(f"{parametric} assume that subjects change alike over their visits. Use --inference robust.")
        indicators = np.equal.outer(self.strata, sorted(set(self.strata))).astype(np.float64)
        if indicators.size and Rule.PERMUTATION in self.rules and unit_residuals(indicators, self.basis).any():
            name = self.record["exchangeability"]["strata"]
            warn(f"{parametric} take no account of the strata. Add C({name}) to the covariates.")

    @property
    def related(self) -> bool:
        """Whether subjects come in families or blocks, and so are not independent."""
        return bool(self.record["exchangeability"].keys() - {"strata"})

    @property
    def residual_dof(self) -> int:
        """The degrees of freedom that are left after the covariates and the widest phenotype."""
        widest = max((residuals.shape[1] for residuals in self.phenotypes.values()), default=0)
        return int(len(self.subjects) - self.absorbed - self.basis.shape[1] - widest)

    @cached_property
    def key(self) -> str:
        """A digest of all that a test's result depends on in this model."""
        tested = [(name, list(columns)) for name, columns in self.contrasts.items()]
        exchange = self.blocks.shape, self.blocks.subjects
        return digest(self.noise_key, self.phenotypes_key, tested, exchange, sorted(self.robust))


def covariate_basis(terms: Sequence[Term], subjects: int, source: str) -> np.ndarray:
    """An orthonormal basis (subject, column) of the intercept and `terms`. `source` names the table in errors."""
    basis = np.full((subjects, 1), subjects**-0.5)
    for index, term in enumerate(terms):
        basis = np.hstack([basis, new_directions(term, basis, terms[:index], source)])
    return basis


def independent(terms: Sequence[Term], basis: np.ndarray) -> list[Term]:
    """Keep, of each term, the columns that are not collinear with `basis` and the columns before them."""
    kept = []
    for name, values in terms:
        directions = orthonormal_residuals(values - values.mean(axis=0), basis)
        new = directions.any(axis=0)
        if new.any():
            kept.append((name, values[:, new]))
            basis = np.hstack([basis, directions[:, new]])
    return kept


def new_directions(term: Term, basis: np.ndarray, earlier: Sequence[Term], source: str) -> np.ndarray:
    """An orthonormal basis (subject, column) of what `term` adds to `basis`, which spans the intercept and `earlier`.

    A term that is constant or collinear is an error.
    """
    name, values = term
    if not np.isfinite(values).all():
        raise InputError(f"{source}: {name!r} is not finite for some subjects. Check the range of its values.")
    if not np.ptp(values, axis=0).any():
        raise InputError(f"{source}: {name!r} is constant among the {len(values)} subjects analysed. Leave it out.")
    values = values - values.mean(axis=0)
    directions = orthonormal_residuals(values, basis)
    lost = ~directions.any(axis=0)
    if lost.any():
        others = listing(map(repr, _explaining(values[:, lost.argmax()], earlier))) or "its own other columns"
        raise InputError(f"{source}: {name!r} is collinear with {others}. Leave one of them out.")
    return orthonormal_residuals(directions, basis)


def _explaining(column: np.ndarray, terms: Sequence[Term]) -> list[str]:
    """The names of the terms that a collinear `column` (subject,) is a combination of."""
    if not terms:
        return []
    matrix = np.hstack([values - values.mean(axis=0) for _, values in terms])
    weights = np.linalg.lstsq(matrix / np.linalg.norm(matrix, axis=0), column)[0]
    names = np.repeat([name for name, _ in terms], [values.shape[1] for _, values in terms])
    return list(dict.fromkeys(names[np.abs(weights) > 1e-4 * np.linalg.norm(column)].tolist()))
