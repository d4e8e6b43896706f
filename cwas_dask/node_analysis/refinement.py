"""Finer p-values, from fresh draws at nodes still extreme after the shared ones (docs/reference/methods.md)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws, FreshDraws
from cwas_dask.engine.graph import Output
from cwas_dask.engine.memory import Need
from cwas_dask.numerics.statistics.distance import quadratic_forms, residual_kernel
from cwas_dask.numerics.statistics.sequential import ENOUGH, batches, extremes, sequential_p

Statistic = Callable[[Drawn], np.ndarray]  # one seed's candidates (candidate, draw); larger is more extreme
_REFERENCE_DRAWS = 2048
_REFERENCE, _COUNTED = 1, 2  # streams of draws


@dataclass(frozen=True, eq=False)
class Refinement:
    draws: Draws
    most: int | None = None  # without it, nothing is added to a job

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
        """Every seed may be extreme, and its `Statistic` then holds `held` bytes."""
        if not self.most:
            return Need()
        reference = 4 * candidates * _REFERENCE_DRAWS
        return Need(FreshDraws.nbytes(self.draws.model) + 10 * reference, held + reference + 4 * _REFERENCE_DRAWS)

    def __call__(
        self, tested: Mapping[str, np.ndarray], statistic: Callable[[int, np.ndarray, Drawn], Statistic]
    ) -> dict[str, np.ndarray]:
        """A block's `tested` arrays and `outputs`. `statistic` takes a seed, the covariates and the observed draw.

        Below the seam, p is at least the fresh draws' p, which is valid. From the seam up, p ≤ α exactly where the
        shared draws' p is. So p is valid at every level, though the shared draws chose the seeds.
        """
        if not self.most:
            return dict(tested)
        ranks, model = tested["null_rank"][..., 0], self.draws.model
        p, taken = ranks / len(self.draws), np.full(ranks.shape, self.draws.permutations, np.int32)
        for phenotype, name in enumerate(model.phenotypes):
            if len(seeds := np.flatnonzero(ranks[:, phenotype] <= ENOUGH)):
                fresh, basis = FreshDraws(model, name, self.draws.random_state), model.of(name).basis
                finer, counted = _count([statistic(int(at), basis, fresh.observed) for at in seeds], fresh, self.most)
                p[seeds, phenotype] = np.minimum(finer, ENOUGH / len(self.draws))
                taken[seeds, phenotype] = np.maximum(counted, self.draws.permutations)
        return {**tested, "p": p, "draws": taken}


def _count(statistics: Sequence[Statistic], fresh: FreshDraws, most: int) -> tuple[np.ndarray, np.ndarray]:
    references: list[list[np.ndarray]] = [[] for _ in statistics]
    for batch in batches(_REFERENCE_DRAWS, fresh.at_once):
        drawn = fresh(_REFERENCE, batch)
        for statistic, parts in zip(statistics, references, strict=True):
            parts.append(statistic(drawn).astype(np.float32, copy=False))
    limits = [
        extremes(statistic(fresh.observed)[:, 0], np.hstack(parts)).astype(np.float32)[:, None]
        for statistic, parts in zip(statistics, references, strict=True)
    ]

    def exceeds(tests: np.ndarray, batch: range) -> np.ndarray:
        drawn = fresh(_COUNTED, batch)
        return np.array([(statistics[test](drawn) >= limits[test]).any(axis=0) for test in tests])

    return sequential_p(exceeds, len(statistics), most, fresh.at_once)


def forms_of(kernels: Sequence[np.ndarray], basis: np.ndarray, observed: Drawn) -> Statistic:
    """yᵀ·K·y for each kernel; under the robust rule, over what the subjects' own noise gives it."""
    residuals, noise = [residual_kernel(kernel, basis) for kernel in kernels], observed.noise
    scales = [noise.variance_of(kernel[noise.pairs]) if noise else lambda _: 1 for kernel in residuals]
    return lambda drawn: np.array(
        [
            quadratic_forms(kernel, drawn.distinct) / scale(drawn.distinct)
            for kernel, scale in zip(residuals, scales, strict=True)
        ]
    )
