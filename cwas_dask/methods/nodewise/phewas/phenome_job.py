"""A block of seeds against every phenotype: the screen, and then draws for what passes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cwas_dask.design.model import Model, Rule
from cwas_dask.design.resampling.shuffles import Shuffles
from cwas_dask.engine.graph import Block, Output, Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.keys import digest
from cwas_dask.methods.nodewise.phewas.confirm import exceeding, largest_batch
from cwas_dask.methods.nodewise.phewas.panel import Panel, Phenotype
from cwas_dask.methods.nodewise.phewas.screen import Law, limits, screened
from cwas_dask.node_analysis.components import ComponentsJob
from cwas_dask.node_analysis.node_job import NodeJob, allocate
from cwas_dask.numerics.statistics.sequential import sequential_p

# Draws replace the screen's p from the gate down. The gate is narrow where the screen's law can be trusted.
NARROW_GATE = 0.001
WIDE_GATE = 0.15

# What a regular phenotype has, for which the law can be trusted.
_MOST_KURTOSIS = 4.0
_LEAST_SHARE_PRESENT = 2 / 3
_LEAST_DOF = 40

_ROWS_AT_ONCE = 256  # of phenotypes and their covariates, in one matrix product of the screen
_VALUES_AT_ONCE = 2**19  # of components, in the same
_TESTS_AT_ONCE = 2**14  # that share a batch of draws


class Passed(NamedTuple):
    """The seeds at which a phenotype passed the screen."""

    phenotype: int  # its position in the panel
    seeds: np.ndarray  # their positions in the block
    limits: np.ndarray  # (seed, variant, k): the S_k at which a draw is as extreme as the data


@dataclass(frozen=True, eq=False)
class PhenomeJob(NodeJob):
    """The work on one block of seeds. A test is one phenotype at one seed."""

    source: ComponentsJob
    model: Model  # of all subjects; its phenotypes only stand for the rules in use
    panel: Panel
    halved: bool  # whether a phenotype uses at most half as many components as it has degrees of freedom
    exceedances: int  # a test's draws stop when so many were as extreme as the data
    max_permutations: int
    random_state: int

    @property
    def reduction(self) -> Reduction:  # type: ignore[override]
        return self.source.reduction

    @property
    def key(self) -> str:
        options = self.halved, self.exceedances, self.max_permutations, self.random_state
        return digest("phewas", self.source.key, self.model.key, self.panel.key, options)

    @property
    def outputs(self) -> dict[str, Output]:
        kinds = {"statistic": np.float32, "p": np.float64, "draws": np.int32}
        return {name: Output(kind, {"phenotype": len(self.panel.phenotypes)}) for name, kind in kinds.items()}

    @property
    def _width(self) -> int:
        """The number of components that a seed has under one rule, over all kernels and operators."""
        return len(self.source.variants.names) * self.source.count

    @property
    def need(self) -> Need:
        subjects = len(self.model.subjects)
        columns = max(phenotype.columns for phenotype in self.panel.phenotypes)
        rows = 3 * _ROWS_AT_ONCE + columns + self.model.flipped.basis.shape[1]
        screen = 8 * (rows + 2 * subjects) * self._seeds_at_once * self._width + 8 * rows * subjects
        draws = largest_batch(subjects) * (4 * subjects * (4 + 3 * columns) + 3 * _TESTS_AT_ONCE)
        per_seed = 4 * self._width * (subjects * len(self.model.rules) + len(self.panel.phenotypes))
        return self.source.need + Need(2 * self.panel.nbytes + max(screen, draws), per_seed)

    def options(self) -> dict[str, Any]:
        solved = {"components": self.source.count, "solver": self.source.solver, **self.source.variants.options}
        return solved | {"max_permutations": self.max_permutations, "exceedances": self.exceedances}

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        return self.source.cached(blocks)

    @cached_property
    def laws(self) -> list[Law]:
        """The null distribution that the screen assumes for each phenotype."""
        laws = []
        for phenotype in self.panel.phenotypes:
            # Components are centred, and the robust test's are also free of the covariates.
            removed = self._covariates(Rule.ROBUST).shape[1] if phenotype.rule is Rule.ROBUST else 1
            dimensions = len(self.model.subjects) - removed
            available = min(self.source.count, dimensions - 1)
            allowed = phenotype.dof - phenotype.columns
            if self.halved:
                allowed //= 2
            laws.append(Law(dimensions, phenotype.columns, min(available, allowed), available))
        return laws

    @cached_property
    def gates(self) -> list[float]:
        """For each phenotype, the screen's p from which down a test gets draws."""
        one_variant = len(self.source.variants.names) == 1
        covariates_hold_strata = self.model.flipped.basis.shape == self.model.basis.shape
        plain = one_variant and covariates_hold_strata and not self.model.related
        return [NARROW_GATE if plain and _is_regular(phenotype) else WIDE_GATE for phenotype in self.panel.phenotypes]

    @property
    def _seeds_at_once(self) -> int:
        return int(np.clip(_VALUES_AT_ONCE // (self._width * len(self.model.subjects)), 1, 64))

    def _covariates(self, rule: Rule) -> np.ndarray:
        """The orthonormal basis (subject, column) of all subjects' covariates under a rule."""
        return self.model.under(rule).basis

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        return self.test(self.source(block)["components"])

    def test(self, components: np.ndarray) -> dict[str, np.ndarray]:
        """Test `components` (seed, variant under each rule, subject, component). Each output is (seed, phenotype)."""
        out = allocate(self.outputs, len(components))
        out["draws"][:] = 0
        rules = self.model.rules
        for rule, rule_components in zip(rules, np.split(components, len(rules), axis=1), strict=True):
            passed = self._screen(rule_components, rule, out)
            contiguous = np.ascontiguousarray(rule_components)
            tests_before = np.cumsum([0, *(len(entry.seeds) for entry in passed)])[:-1]
            group_of = tests_before // _TESTS_AT_ONCE
            for group in np.unique(group_of):
                self._confirm(contiguous, [passed[index] for index in np.flatnonzero(group_of == group)], out)
        return out

    def _groups(self, rule: Rule) -> Iterator[list[int]]:
        """The positions of a rule's phenotypes, as many at a time as make an efficient matrix product."""
        phenotypes = self.panel.phenotypes
        chosen = [index for index, phenotype in enumerate(phenotypes) if phenotype.rule is rule]
        covariates = self._covariates(rule).shape[1]
        group_of = np.cumsum([phenotypes[index].columns + covariates for index in chosen]) // _ROWS_AT_ONCE
        for group in np.unique(group_of):
            yield [chosen[position] for position in np.flatnonzero(group_of == group)]

    def _screen(self, components: np.ndarray, rule: Rule, out: dict[str, np.ndarray]) -> list[Passed]:
        """Write the statistic and the screen's p of a rule's phenotypes to `out`. Return the tests that need draws."""
        passed: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        variants = components.shape[1]
        groups = list(self._groups(rule))
        for start in range(0, len(components), self._seeds_at_once):
            part = slice(start, start + self._seeds_at_once)
            by_subject = np.ascontiguousarray(components[part].transpose(2, 0, 1, 3), np.float64)
            for group in groups:
                phenotypes = [self.panel.phenotypes[index] for index in group]
                laws = [self.laws[index] for index in group]
                results = screened(by_subject, self._covariates(rule), phenotypes, laws)
                for index, law, (statistic, gains) in zip(group, laws, results, strict=True):
                    p = law.p(statistic)
                    out["statistic"][part, index] = statistic
                    out["p"][part, index] = 1 - (1 - p) ** variants  # Šidák's correction for the best of the variants
                    seeds = np.flatnonzero(p <= self.gates[index])
                    if len(seeds):
                        seed_limits = limits(statistic[seeds], gains[seeds], law)
                        passed.setdefault(index, []).append((start + seeds, seed_limits))
        joined = []
        for index in sorted(passed):
            seed_parts, limit_parts = zip(*passed.pop(index), strict=True)
            joined.append(Passed(index, np.concatenate(seed_parts), np.concatenate(limit_parts)))
        return joined

    def _confirm(self, components: np.ndarray, passed: list[Passed], out: dict[str, np.ndarray]) -> None:
        """Replace the screen's p in `out` by the sequential p of Besag and Clifford (1991), for these tests."""
        sizes = [len(entry.seeds) for entry in passed]
        first_test = np.cumsum([0, *sizes])  # the tests are numbered phenotype by phenotype

        def exceeds(tests: np.ndarray, batch: range) -> np.ndarray:
            """Bool (test, draw): which of a batch's draws are as extreme as the data, in the tests still running."""
            shuffles = Shuffles(self.model, self.random_state, batch)
            hits = np.empty((len(tests), len(batch)), bool)
            cuts = np.searchsorted(tests, first_test)
            for index in np.flatnonzero(np.diff(cuts)):
                entry = passed[index]
                phenotype = self.panel.phenotypes[entry.phenotype]
                part = slice(cuts[index], cuts[index + 1])
                running = tests[part] - first_test[index]
                drawn, subjects = shuffles.of(phenotype)
                basis = self._covariates(phenotype.rule)[subjects] @ phenotype.whitening
                hits[part] = exceeding(components, entry.seeds[running], entry.limits[running], drawn, subjects, basis)
            return hits

        largest = largest_batch(len(self.model.subjects))
        p, draws = sequential_p(exceeds, first_test[-1], self.max_permutations, largest, self.exceedances)
        seeds = np.concatenate([entry.seeds for entry in passed])
        phenotypes = np.repeat([entry.phenotype for entry in passed], sizes)
        out["p"][seeds, phenotypes] = p
        out["draws"][seeds, phenotypes] = draws


def _is_regular(phenotype: Phenotype) -> bool:
    """Whether a phenotype is one permuted column that has no heavy tail or rare level, and that most subjects have."""
    if phenotype.rule is Rule.ROBUST or phenotype.columns > 1:
        return False
    kurtosis = phenotype.n * np.sum(phenotype.residuals.astype(float) ** 4)
    ample = phenotype.dof >= _LEAST_DOF and phenotype.present.mean() >= _LEAST_SHARE_PRESENT
    return bool(ample and kurtosis <= _MOST_KURTOSIS)
