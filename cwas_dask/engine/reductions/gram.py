"""The Gram reduction: the matrix Z·W·Zᵀ (subject, subject) of each seed.

Z (subject, target) holds the seed's Fisher z, less each target's mean over the subjects. W (target, target) is a sparse
spatial operator. In Gong et al. (2019), Zᵀ is the X of section 2.1.2 and W is R⁻¹, so Z·W·Zᵀ is the n×n matrix Xᵀ·R⁻¹·X
that follows equation 7, with independent subjects (Q = I). Every kernel of section 2.1.3 is computed from it, and
section 2.3.1 calls its leading eigenvectors U. In NumPy, for one seed and all targets at once:

    centred = z - z.mean(axis=0)
    gram = centred @ W @ centred.T
"""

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
    """One pass over the store, which gives each seed a Gram matrix for each operator. It is a `Reduction`."""

    scope: Scope
    operators: tuple[Spec, ...]
    passes = 1
    lanes = LANES

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scope, self.operators)  # workers build the matrices themselves

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        """Each operator's W (target, target)."""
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
        """The fewest seeds that repay reading a large store; 0 if reading is quick."""
        return seeds_that_repay(self.scope) if self.passes and is_long_to_read(self.scope) else 0

    @property
    def output(self) -> Need:
        """The memory of the matrices. If the pass is shared, a finished block may wait while the next is computed."""
        return Need(per_seed=4 * self._size**2 * len(self.operators) * (2 if self.shared else 1))

    @property
    def _size(self) -> int:
        """The side of a Gram matrix in memory: the subjects and the extra rows, rounded up to whole vectors."""
        return padded(len(self.scope.subjects) + EXTRA_ROWS)

    def need(self, width: int) -> Need:
        """The memory that a block needs, with tiles of `width` targets."""
        _, slots = schedule(self._matrices, self.scope.bounds(width))
        # A step's operands; then the operators, their stencils, and what building them leaves with the allocator.
        work = Need(4 * (self._size + 6 * LANES) * STEP + 64 * sum(matrix.nnz for matrix in self._matrices))
        ring = Need(held=4 * padded(len(self.scope.subjects)) * slots)
        return stream_need(self.scope, width, slots, self.lanes, self.pairs) + ring + work + self.output

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """The Gram matrices (seed, operator, n + 2, n + 2), where n is the number of the model's rows.

        ``[..., :n, :n]`` is Z·W·Zᵀ. The last two rows and columns are the products with the mean map and with a map of
        ones, from which the uncentred matrix and the maps' sums follow.
        """
        scope = self.scope
        accumulator = GramAccumulator(self._matrices, scope.bounds(width), len(seeds), len(scope.subjects), self.pairs)
        for tile in stream_tiles(scope, seeds, width, accumulator.slots, lanes=self.lanes, pairs=self.pairs):
            accumulator.add(tile.index, tile.z)
        keep_buffer(tile.z)
        grams = accumulator.finish()
        return scope.visits.of_grams(grams) if scope.visits else grams

    def example(self, seeds: int) -> np.ndarray:
        """Random matrices of the right shape, on which to time a test."""
        size = self.scope.rows + EXTRA_ROWS
        rows = np.random.default_rng(0).standard_normal((size, size), np.float32)
        return np.broadcast_to(rows @ rows.T, (seeds, len(self.operators), size, size))

    def seconds_per_seed(self) -> float:
        """Time the sums on a part of the subjects and targets, and scale that up to one whole seed."""
        subjects, targets = len(self.scope.subjects), len(self.scope.targets)
        trial_subjects = min(subjects, 1024)  # beyond that, the products are all that counts
        nodes = slice(targets // 2, targets // 2 + min(targets - targets // 2, 2**18 // trial_subjects))
        trial_targets = nodes.stop - nodes.start
        seeds = (
            int(np.clip(2**25 // (trial_subjects * trial_targets), 1, 64)) if trial_subjects < 300 else 4
        )  # out of cache, as in a run
        accumulator = GramAccumulator(
            [matrix[nodes, nodes] for matrix in self._matrices], [0, trial_targets], seeds, trial_subjects, self.pairs
        )
        ring = aligned_zeros(padded(trial_subjects) // LANES, seeds, accumulator.slots, LANES)
        ring[:] = 0.1
        return (
            typical_time(lambda: accumulator.add(0, ring))
            * targets
            / trial_targets
            / seeds
            * (subjects / trial_subjects) ** 2
        )
