"""Finer p-values, from fresh draws at nodes still extreme after the shared ones (docs/reference/methods.md)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws, FreshDraws
from cwas_dask.design.model import Rule
from cwas_dask.engine.graph import Output
from cwas_dask.engine.memory import Need
from cwas_dask.numerics.statistics.sequential import ENOUGH, batches, extremes, sequential_p

Statistic = Callable[[Drawn], np.ndarray]  # one seed's candidates (candidate, draw); larger is more extreme
_REFERENCE_DRAWS = 2048
_REFERENCE_STREAM = 1  # the draws that put a seed's candidates on one scale
_COUNTED_STREAM = 2  # the draws that are counted for its p


@dataclass(frozen=True, eq=False)
class Refinement:
    """Sequential Monte Carlo p-values (Besag and Clifford, 1991) for the seeds that need them."""

    draws: Draws
    most: int | None = None  # `max_permutations`; without it, nothing is added to a job

    @property
    def key(self) -> tuple[Any, ...]:
        return ("refined", self.most) if self.most else ()

    @property
    def options(self) -> dict[str, Any]:
        return {"max_permutations": self.most, "exceedances": ENOUGH} if self.most else {}

    @property
    def outputs(self) -> dict[str, Output]:
        sizes = {"phenotype": len(self.draws.model.phenotypes)}
        return {"p": Output(np.float64, sizes), "draws": Output(np.int32, sizes)} if self.most else {}

    def need(self, candidates: int, held: int) -> Need:
        """The memory if every seed is extreme, and the `Statistic` of each holds `held` bytes."""
        if not self.most:
            return Need()
        reference = 4 * candidates * _REFERENCE_DRAWS
        return Need(FreshDraws.nbytes(self.draws.model) + 10 * reference, held + reference + 4 * _REFERENCE_DRAWS)

    def __call__(
        self, tested: Mapping[str, np.ndarray], statistic_of: Callable[[int, Rule], Statistic]
    ) -> dict[str, np.ndarray]:
        """Add ``p`` and ``draws`` (seed, phenotype) to a block's `tested` arrays.

        `statistic_of` takes a seed's position in the block and an inference rule. A seed is refined if its p from
        the shared draws is at most the seam, ENOUGH/(M+1), and its new p is then capped there. Below the seam, p is
        at least the fresh draws' p, which is valid. From the seam up, p ≤ α exactly where the shared draws' p is.
        So p is valid at every level, though the shared draws chose the seeds.
        """
        if not self.most:
            return dict(tested)
        model = self.draws.model
        ranks = tested["null_rank"][..., 0]
        seam = ENOUGH / len(self.draws)
        p = ranks / len(self.draws)
        taken = np.full(ranks.shape, self.draws.permutations, np.int32)
        for phenotype, name in enumerate(model.phenotypes):
            seeds = np.flatnonzero(ranks[:, phenotype] <= ENOUGH)
            if not len(seeds):
                continue
            fresh = FreshDraws(model, name, self.draws.random_state)
            rule = model.rule_of(name)
            finer, counted = _fresh_p([statistic_of(int(seed), rule) for seed in seeds], fresh, self.most)
            p[seeds, phenotype] = np.minimum(finer, seam)
            taken[seeds, phenotype] = np.maximum(counted, self.draws.permutations)
        return {**tested, "p": p, "draws": taken}


def _fresh_p(statistics: Sequence[Statistic], fresh: FreshDraws, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The p (seed) of each seed's statistic from at most `most` fresh draws, and the draws that it took (seed)."""
    references: list[list[np.ndarray]] = [[] for _ in statistics]
    for batch in batches(_REFERENCE_DRAWS, fresh.at_once):
        drawn = fresh(_REFERENCE_STREAM, batch)
        for statistic, reference in zip(statistics, references, strict=True):
            reference.append(statistic(drawn).astype(np.float32, copy=False))

    limits = []  # for each seed (candidate, 1): what a draw must reach to be as extreme as the data
    for statistic, reference in zip(statistics, references, strict=True):
        observed = statistic(fresh.observed)[:, 0]
        limits.append(extremes(observed, np.hstack(reference)).astype(np.float32)[:, None])

    def exceeds(seeds: np.ndarray, batch: range) -> np.ndarray:
        drawn = fresh(_COUNTED_STREAM, batch)
        return np.array([(statistics[seed](drawn) >= limits[seed]).any(axis=0) for seed in seeds])

    return sequential_p(exceeds, len(statistics), most, fresh.at_once)
