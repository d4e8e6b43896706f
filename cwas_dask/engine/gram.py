"""The Gram reduction: Z·W·Zᵀ for each seed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.engine.plan import Need
from cwas_dask.engine.tiles import Scope, Tiling, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.gram import EXTRA_ROWS, GramAccumulator, carried, windows
from cwas_dask.space.operators import operator_matrix


@dataclass(frozen=True, eq=False)
class GramPass:
    scope: Scope
    operators: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return GramPass, (self.scope, self.operators)  # workers build the matrices themselves

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        return [operator_matrix(name, self.scope.target_space) for name in self.operators]

    @property
    def key(self) -> str:
        return digest("gram", self.scope.key, self.operators)

    @property
    def shared(self) -> bool:
        """Whether other methods use this same pass, so that it deserves tasks of its own."""
        return self.operators == ("identity",)

    @property
    def output(self) -> Need:
        """A finished block may wait on a worker while the next is computed."""
        size = len(self.scope.subjects) + EXTRA_ROWS
        return Need(per_seed=4 * size**2 * len(self.operators) * (2 if self.shared else 1))

    def need(self, tiling: Tiling) -> Need:
        size = len(self.scope.subjects) + EXTRA_ROWS
        steps = windows(self._matrices, self.scope.bounds(tiling.width))
        widest = max(step.stop - step.first for step in steps)
        return self.output + Need(8 * size * widest, 4 * size * carried(steps))

    def __call__(self, seeds: np.ndarray, tiling: Tiling) -> np.ndarray:
        """(seed, operator, n + 2, n + 2), as `GramAccumulator` defines them."""
        bounds = self.scope.bounds(tiling.width)
        accumulator = GramAccumulator(self._matrices, bounds, len(seeds), len(self.scope.subjects))
        for tile in stream_tiles(self.scope, seeds, tiling):
            accumulator.add(tile.index, tile.seeds.start, tile.z)
        return accumulator.finish()
