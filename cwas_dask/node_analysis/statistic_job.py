"""The one job of the node-wise methods. It does all that is not a method's own statistic.

That is the key, the memory plan, the inference rules, the loop over seeds and phenotypes, effect sizes, and the
refinement of small p-values.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Rule
from cwas_dask.engine.graph import DRAW, Block, Output, Reduction
from cwas_dask.engine.memory import Need
from cwas_dask.keys import digest
from cwas_dask.node_analysis.components import ComponentsJob
from cwas_dask.node_analysis.effects import NO_EFFECTS, Effects
from cwas_dask.node_analysis.node_job import NodeJob, allocate
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed, Test, omnibus
from cwas_dask.node_analysis.refinement import Refinement, Statistic
from cwas_dask.numerics.statistics.minp import standardised
from cwas_dask.results.schema.registry import node_variable


@dataclass(frozen=True, eq=False)
class StatisticJob(NodeJob):
    """Reduce a block of seeds, and test each against every phenotype under every draw."""

    name: str
    method: NodeStatistic[Any]
    draws: Draws
    effects: Effects = NO_EFFECTS
    max_permutations: int | None = None

    @property
    def reduction(self) -> Reduction:  # type: ignore[override]
        source = self.method.reduction
        assert source is not None, "Without a reduction there are no blocks. Call `test_seeds`."
        return source.reduction if isinstance(source, ComponentsJob) else source

    @property
    def refinement(self) -> Refinement:
        return Refinement(self.draws, self.max_permutations)

    @property
    def key(self) -> str:
        parts = self.method.key_parts
        if parts is None:
            source = self.method.reduction or self.reduction
            parts = (source.key, self.draws.key, dict(self.method.options))
        return digest(self.name, *parts, *self.effects.key, *self.refinement.key)

    @property
    def outputs(self) -> dict[str, Output]:
        return self._test_outputs | self.effects.outputs | self.refinement.outputs

    @property
    def _test_outputs(self) -> dict[str, Output]:
        """The statistic and its rank under every draw, and whatever else the test observed."""
        phenotypes = {"phenotype": len(self.draws.model.phenotypes)}
        every_draw = phenotypes | {DRAW: len(self.draws)}
        outputs = {
            "null_statistic": Output(np.float32, every_draw),
            "null_rank": Output(np.min_scalar_type(len(self.draws)), every_draw),
        }
        if self.method.saved_as:
            outputs[self.method.saved_as] = Output(np.float32, phenotypes)
        for name, sizes in self.method.observed.items():
            dtype = np.float64 if node_variable(name).kind == "p-value" else np.float32
            outputs[name] = Output(dtype, {**phenotypes, **sizes})
        return outputs

    @property
    def need(self) -> Need:
        method = self.method
        kernel_bytes = 8 * len(self.draws.model.subjects) ** 2
        need = method.memory
        if need is None:
            need = Need(2 * self.draws.nbytes + 8 * kernel_bytes + 32 * method.candidates * len(self.draws))
        if isinstance(method.reduction, ComponentsJob):
            need += method.reduction.need
        feature_bytes = kernel_bytes if method.feature_bytes is None else method.feature_bytes
        return need + self.effects.need(method.component_count) + self.refinement.need(method.candidates, feature_bytes)

    def options(self) -> dict[str, Any]:
        return {**self.method.options, **self.refinement.options}

    def coords(self) -> dict[str, Any]:
        return dict(self.method.coords)

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        source = self.method.reduction
        return source.cached(blocks) if isinstance(source, ComponentsJob) else super().cached(blocks)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        source = self.method.reduction
        rules = self.draws.model.rules
        if isinstance(source, ComponentsJob):  # each rule has components of its own
            parts = np.split(source(block)["components"], len(rules), axis=1)
            summaries = dict(zip(rules, parts, strict=True))
        else:
            summaries = dict.fromkeys(rules, self.reduced(block))
        return self.test_seeds(block.indices, self.scope.targets, summaries)

    def test_seeds(
        self, nodes: np.ndarray, targets: np.ndarray, summaries: Mapping[Rule, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The `outputs` of the seeds `nodes`, from their summaries (seed, ...) under each rule."""
        model = self.draws.model

        def seed_under(position: int, rule: Rule) -> Seed:
            covariates = model.under(rule).basis
            return Seed(int(nodes[position]), targets, summaries[rule][position], covariates, model.noise_under(rule))

        def fresh_statistic(position: int, rule: Rule) -> Statistic:
            return partial(self._statistic, self.method.features(seed_under(position, rule)))

        out = allocate(self._test_outputs | self.effects.outputs, len(nodes))
        phenotypes = self.draws.build()
        for first in range(0, len(nodes), self.method.seeds_at_once):
            positions = range(first, min(first + self.method.seeds_at_once, len(nodes)))
            batch = {position: {rule: seed_under(position, rule) for rule in summaries} for position in positions}
            self._test_batch(batch, phenotypes, out)
        del phenotypes  # the fresh draws take their place in memory
        return self.refinement(out, fresh_statistic)

    def _test_batch(
        self, batch: Mapping[int, Mapping[Rule, Seed]], phenotypes: list[Drawn], out: dict[str, np.ndarray]
    ) -> None:
        """Fill the rows of `out` for some seeds, which `batch` holds by their positions in the block."""
        features = {}
        for position, seeds in batch.items():
            features[position] = {rule: self.method.features(seed) for rule, seed in seeds.items()}
            for name, sizes in self._effect_sizes(seeds, features[position]).items():
                out[name][position] = sizes

        variables = out.keys() - self.effects.outputs.keys()
        for phenotype, name in enumerate(self.draws.model.phenotypes):
            test = self._test_of(name)
            drawn = replace(phenotypes[phenotype])  # a copy, so that what a statistic caches on it is soon freed
            for position in batch:
                tested = test(features[position][drawn.rule], drawn)
                for variable in variables:
                    out[variable][position, phenotype] = tested[variable]

    def _effect_sizes(self, seeds: Mapping[Rule, Seed], features: Mapping[Rule, Any]) -> dict[str, np.ndarray]:
        if not self.effects.model:
            return {}
        components_of = self.method.effect_components
        components = {}
        for rule, seed in seeds.items():
            vectors = components_of(seed) if components_of else features[rule]
            components[rule] = vectors[:, : self.method.component_count]
        return self.effects(components)

    def _test_of(self, phenotype: str) -> Test[Any]:
        test = self.method.test
        if isinstance(test, Mapping):
            return test[phenotype]
        return test or self._minimum_p_test

    def _statistic(self, features: Any, drawn: Drawn) -> np.ndarray:
        if self.method.statistic is None:
            raise TypeError(f"{self.name} gives no `statistic`, which its test or its refinement needs.")
        return np.atleast_2d(self.method.statistic(features, drawn))

    def _minimum_p_test(self, features: Any, drawn: Drawn) -> dict[str, np.ndarray]:
        """The default test. Its statistic is standardised over the draws, so that nodes are comparable."""
        values = drawn.expand(self._statistic(features, drawn))
        tested = omnibus([values], standardised(values).max(axis=0, keepdims=True))
        if self.method.saved_as:
            tested[self.method.saved_as] = values[0, 0]
        return tested
