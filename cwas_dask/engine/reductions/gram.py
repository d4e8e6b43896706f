"""The Gram reduction: Z·W·Zᵀ for each seed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Spec
from cwas_dask.engine.buffers import keep_buffer
from cwas_dask.engine.memory import Need, is_long_to_read, seeds_that_repay, stream_need
from cwas_dask.engine.rates import typical_time
from cwas_dask.engine.tiles import Scope, stream_tiles
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.gram_sums import EXTRA_ROWS, STEP, GramAccumulator, schedule
from cwas_dask.numerics.compiled.simd import LANES, MULTIPLIES_PAIRS, aligned_zeros, padded
from cwas_dask.space.operators import IDENTITY, operator_matrix

_FEWEST_FOR_PAIRS = 8192  # targets; with fewer, a run is short anyway


@dataclass(frozen=True, eq=False)
class GramPass:
    scope: Scope
    operators: tuple[Spec, ...]
    passes = 1
    lanes = LANES

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scope, self.operators)  # workers build the matrices themselves

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        return [operator_matrix(name, self.scope.target_space) for name in self.operators]

    @property
    def pairs(self) -> bool:
        """Whether this processor multiplies 16-bit integers in place of float32. Both forms of r keep to float32."""
        large = len(self.scope.targets) >= _FEWEST_FOR_PAIRS
        return MULTIPLIES_PAIRS and large and self.scope.fisher and not self.scope.float32

    @property
    def key(self) -> str:
        return digest("gram", self.scope.key, list(map(str, self.operators)))

    @property
    def shared(self) -> bool:
        """Whether other methods use this same pass, so that it deserves tasks of its own."""
        return self.operators == (IDENTITY,)

    @property
    def least_block(self) -> int:
        return seeds_that_repay(self.scope) if self.passes and is_long_to_read(self.scope) else 0

    @property
    def output(self) -> Need:
        """A finished block may wait on a worker while the next is computed."""
        return Need(per_seed=4 * self._size**2 * len(self.operators) * (2 if self.shared else 1))

    @property
    def _size(self) -> int:
        return padded(len(self.scope.subjects) + EXTRA_ROWS)

    def need(self, width: int) -> Need:
        _, slots = schedule(self._matrices, self.scope.bounds(width))
        # A step's operands; then the operators, their stencils, and what building them leaves with the allocator.
        work = Need(4 * (self._size + 6 * LANES) * STEP + 64 * sum(matrix.nnz for matrix in self._matrices))
        ring = Need(held=4 * padded(len(self.scope.subjects)) * slots)
        return stream_need(self.scope, width, slots, self.lanes, self.pairs) + ring + work + self.output

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """(seed, operator, rows + 2, rows + 2), as `GramAccumulator` defines them."""
        accumulator = GramAccumulator(
            self._matrices, self.scope.bounds(width), len(seeds), len(self.scope.subjects), self.pairs
        )
        for tile in stream_tiles(self.scope, seeds, width, accumulator.slots, members=self.lanes, pairs=self.pairs):
            accumulator.add(tile.index, tile.z)
        keep_buffer(tile.z)
        return self.scope.visits.of_grams(accumulator.finish()) if self.scope.visits else accumulator.finish()

    def example(self, seeds: int) -> np.ndarray:
        size = self.scope.rows + EXTRA_ROWS
        rows = np.random.default_rng(0).standard_normal((size, size), np.float32)
        return np.broadcast_to(rows @ rows.T, (seeds, len(self.operators), size, size))

    def seconds_per_seed(self) -> float:
        subjects, targets = len(self.scope.subjects), len(self.scope.targets)
        some = min(subjects, 1024)  # beyond that, the products are all that counts
        nodes = slice(targets // 2, targets // 2 + min(targets - targets // 2, 2**18 // some))
        count = nodes.stop - nodes.start
        seeds = int(np.clip(2**25 // (some * count), 1, 64)) if some < 300 else 4  # out of cache, as in a run
        accumulator = GramAccumulator(
            [matrix[nodes, nodes] for matrix in self._matrices], [0, count], seeds, some, self.pairs
        )
        ring = aligned_zeros(padded(some) // LANES, seeds, accumulator.slots, LANES)
        ring[:] = 0.1
        return typical_time(lambda: accumulator.add(0, ring)) * targets / count / seeds * (subjects / some) ** 2
