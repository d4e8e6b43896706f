"""A block of seeds against every phenotype: the screen, and then draws for what passes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cwas_dask.design.model import Model
from cwas_dask.engine.graph import Block, Output, Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.keys import digest
from cwas_dask.methods.nodewise.phewas.confirm import exceeding
from cwas_dask.methods.nodewise.phewas.panel import Panel, Phenotype
from cwas_dask.methods.nodewise.phewas.screen import Law, limits, screened
from cwas_dask.methods.nodewise.phewas.shuffles import Shuffles, largest_batch
from cwas_dask.node_analysis.components import ComponentsJob
from cwas_dask.node_analysis.node_job import NodeJob, allocate
from cwas_dask.numerics.statistics.sequential import sequential_p

NARROW, WIDE = 0.001, 0.15  # the screen's p at which draws take over, where its law can be trusted and elsewhere
_MOST_KURTOSIS, _LEAST_SHARE, _LEAST_DOF = 4.0, 2 / 3, 40
_ROWS_AT_ONCE, _VALUES_AT_ONCE, _TESTS_AT_ONCE = 256, 2**19, 2**14


class Passed(NamedTuple):
    """The seeds at which a phenotype passed the screen."""

    phenotype: int
    seeds: np.ndarray
    limits: np.ndarray


@dataclass(frozen=True, eq=False)
class PhenomeJob(NodeJob):
    source: ComponentsJob
    model: Model  # of everyone; its phenotypes only stand for the rules
    panel: Panel
    halved: bool  # whether a phenotype uses at most half as many components as it has degrees of freedom
    enough: int  # exceedances at which draws stop
    most: int  # draws
    random_state: int

    @property
    def reduction(self) -> Reduction:  # type: ignore[override]
        return self.source.reduction

    @property
    def key(self) -> str:
        options = self.halved, self.enough, self.most, self.random_state
        return digest("phewas", self.source.key, self.model.key, self.panel.key, options)

    @property
    def outputs(self) -> dict[str, Output]:
        kinds = {"statistic": np.float32, "p": np.float64, "draws": np.int32}
        return {name: Output(kind, {"phenotype": len(self.panel.phenotypes)}) for name, kind in kinds.items()}

    @property
    def _width(self) -> int:
        """The components of a seed under one rule."""
        return len(self.source.variants.names) * self.source.count

    @property
    def need(self) -> Need:
        subjects, columns = len(self.model.subjects), max(each.columns for each in self.panel.phenotypes)
        rows = 3 * _ROWS_AT_ONCE + columns + self.model.flipped.basis.shape[1]
        screen = 8 * (rows + 2 * subjects) * self._seeds_at_once * self._width + 8 * rows * subjects
        draws = largest_batch(subjects) * (4 * subjects * (4 + 3 * columns) + 3 * _TESTS_AT_ONCE)
        per_seed = 4 * self._width * (subjects * len(self.model.rules) + len(self.panel.phenotypes))
        return self.source.need + Need(2 * self.panel.nbytes + max(screen, draws), per_seed)

    def options(self) -> dict[str, Any]:
        solved = {"components": self.source.count, "solver": self.source.solver, **self.source.variants.options}
        return solved | {"max_permutations": self.most, "exceedances": self.enough}

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        return self.source.cached(blocks)

    @cached_property
    def laws(self) -> list[Law]:
        """Components are centred, and the robust test's are also free of the covariates."""
        found = []
        for each in self.panel.phenotypes:
            dimensions = len(self.model.subjects) - (self._common(each.robust).shape[1] if each.robust else 1)
            most = min(self.source.count, dimensions - 1)
            count = min(most, (each.dof - each.columns) // (2 if self.halved else 1))
            found.append(Law(dimensions, each.columns, count, most))
        return found

    @cached_property
    def gates(self) -> list[float]:
        plain = len(self.source.variants.names) == 1 and not self.model.related
        plain = plain and self.model.flipped.basis.shape == self.model.basis.shape  # the covariates hold any strata
        return [NARROW if plain and _is_regular(each) else WIDE for each in self.panel.phenotypes]

    @property
    def _seeds_at_once(self) -> int:
        return int(np.clip(_VALUES_AT_ONCE // (self._width * len(self.model.subjects)), 1, 64))

    def _common(self, robust: bool) -> np.ndarray:
        return (self.model.flipped if robust else self.model).basis

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        return self.test(self.source(block)["components"])

    def test(self, components: np.ndarray) -> dict[str, np.ndarray]:
        """`components` is (seed, variant under each rule, subject, component)."""
        out = allocate(self.outputs, len(components))
        out["draws"][:] = 0
        for robust, own in zip(self.model.rules, np.split(components, len(self.model.rules), axis=1), strict=True):
            passed, whole = self._screen(own, robust, out), np.ascontiguousarray(own)
            starts = np.cumsum([0, *(len(each.seeds) for each in passed)])[:-1] // _TESTS_AT_ONCE
            for group in np.unique(starts):
                self._confirm(whole, [passed[at] for at in np.flatnonzero(starts == group)], out)
        return out

    def _groups(self, robust: bool) -> Iterator[list[int]]:
        """The phenotypes of a rule, as many at a time as make a good matrix product."""
        chosen = [at for at, each in enumerate(self.panel.phenotypes) if each.robust == robust]
        rows = np.cumsum([self.panel.phenotypes[at].columns + self._common(robust).shape[1] for at in chosen])
        for group in np.unique(rows // _ROWS_AT_ONCE):
            yield [chosen[at] for at in np.flatnonzero(rows // _ROWS_AT_ONCE == group)]

    def _screen(self, components: np.ndarray, robust: bool, out: dict[str, np.ndarray]) -> list[Passed]:
        passed: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        step, variants, groups = self._seeds_at_once, components.shape[1], list(self._groups(robust))
        for low in range(0, len(components), step):
            part = slice(low, low + step)
            some = np.ascontiguousarray(components[part].transpose(2, 0, 1, 3), np.float64)
            for group in groups:
                phenotypes, laws = [self.panel.phenotypes[at] for at in group], [self.laws[at] for at in group]
                found = screened(some, self._common(robust), phenotypes, laws)
                for at, law, (statistic, gains) in zip(group, laws, found, strict=True):
                    p = law.p(statistic)
                    out["statistic"][part, at], out["p"][part, at] = statistic, 1 - (1 - p) ** variants
                    if len(seeds := np.flatnonzero(p <= self.gates[at])):
                        passed.setdefault(at, []).append((low + seeds, limits(statistic[seeds], gains[seeds], law)))
        return [Passed(at, *map(np.concatenate, zip(*passed.pop(at), strict=True))) for at in sorted(passed)]

    def _confirm(self, components: np.ndarray, passed: list[Passed], out: dict[str, np.ndarray]) -> None:
        sizes = [len(each.seeds) for each in passed]
        bounds = np.cumsum([0, *sizes])

        def exceeds(tests: np.ndarray, batch: range) -> np.ndarray:
            shuffles, hits = Shuffles(self.model, self.random_state, batch), np.empty((len(tests), len(batch)), bool)
            cuts = np.searchsorted(tests, bounds)
            for at in np.flatnonzero(np.diff(cuts)):
                own, part = passed[at], slice(cuts[at], cuts[at + 1])
                phenotype, rows = self.panel.phenotypes[own.phenotype], tests[part] - bounds[at]
                drawn, subjects = shuffles.of(phenotype)
                basis = self._common(phenotype.robust)[subjects] @ phenotype.whitening
                hits[part] = exceeding(components, own.seeds[rows], own.limits[rows], drawn, subjects, basis)
            return hits

        where = np.concatenate([each.seeds for each in passed]), np.repeat([each.phenotype for each in passed], sizes)
        largest = largest_batch(len(self.model.subjects))
        out["p"][where], out["draws"][where] = sequential_p(exceeds, bounds[-1], self.most, largest, self.enough)


def _is_regular(phenotype: Phenotype) -> bool:
    """Whether it is permuted, has no heavy tail or rare level, and has most subjects."""
    kurtosis = phenotype.n * np.sum(phenotype.residuals.astype(float) ** 4)
    ample = phenotype.dof >= _LEAST_DOF and phenotype.present.mean() >= _LEAST_SHARE
    return bool(ample and not phenotype.robust and phenotype.columns == 1 and kurtosis <= _MOST_KURTOSIS)
