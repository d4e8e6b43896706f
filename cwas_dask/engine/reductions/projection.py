"""The projection reduction: each link's score under every draw, summed in powers as it streams by.

With a seed's Fisher z in Z (subject, target) and a draw y (subject) of the phenotype's residuals, the scores are
U = Zᵀ·y. Then SPU(γ) = Σ U^γ over the targets, and SPU(∞) = max |U| (Pan et al. 2014; Kim et al. 2014).
"""

from dataclasses import dataclass

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.engine.memory import Need, stream_need
from cwas_dask.engine.rates import typical_time
from cwas_dask.engine.tiles import Scope, stream_rows
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.power_sums import POWERS, add_power_sums
from cwas_dask.numerics.compiled.simd import LANES, aligned_zeros


def noise_factors(drawn: Drawn, products: np.ndarray) -> np.ndarray:
    """What puts each draw's SPU statistics (power, draw) on the observed one's scale, given a seed's own noise."""
    assert drawn.noise
    variances = drawn.expand(drawn.noise.variances(products, drawn.distinct))
    return np.sqrt(variances[0] / variances) ** np.array([*POWERS[:-1], 1])[:, None]


@dataclass(frozen=True, eq=False)
class PowerPass:
    """One pass over the store, which gives each seed its SPU statistics under every draw. It is a `Reduction`."""

    scope: Scope
    draws: Draws
    shared = False
    passes = 1
    lanes = 1
    pairs = False
    least_block = 0

    @property
    def key(self) -> str:
        return digest("powers", self.scope.key, self.draws.key)

    @property
    def output(self) -> Need:
        return Need(per_seed=4 * len(POWERS) * len(self.draws) * len(self.draws.model.phenotypes))

    def need(self, width: int) -> Need:
        columns = max(y.shape[1] for y in self.draws.model.phenotypes.values())
        noise_pairs = len(self.draws.model.noise.pairs[0]) if self.draws.model.robust else 0
        work = Need(self.draws.nbytes + 2**23 * columns + 32 * noise_pairs * width, 8 * noise_pairs)
        return stream_need(self.scope, width) + self.output + self.output + work

    def __call__(self, seeds: np.ndarray, width: int) -> np.ndarray:
        """SPU statistics (seed, phenotype, power, draw)."""
        phenotypes = self.draws.build()
        # Each phenotype's sums are (group, draw, power, lane). Seed s is in lane s % LANES of group s // LANES.
        groups = -(-len(seeds) // LANES)
        sums = [aligned_zeros(groups, drawn.distinct.shape[2], len(POWERS), LANES) for drawn in phenotypes]
        noise = self.draws.model.noise if self.draws.model.robust else None
        noise_products = np.zeros((len(noise.pairs[0]) if noise else 0, len(seeds)))

        for tile in stream_rows(self.scope, seeds, width):
            if noise:
                for seed in range(len(seeds)):
                    noise_products[:, seed] += noise.products(tile.filled[:, seed])
            for drawn, totals in zip(phenotypes, sums, strict=True):
                for start, total in zip(range(0, len(seeds), LANES), totals, strict=True):
                    add_power_sums(drawn.distinct, tile.filled[:, start : start + LANES].swapaxes(1, 2), total)

        out = np.empty((len(seeds), len(phenotypes), len(POWERS), len(self.draws)), np.float32)
        for phenotype, (drawn, totals) in enumerate(zip(phenotypes, sums, strict=True)):
            for seed in range(len(seeds)):
                out[seed, phenotype] = drawn.expand(totals[seed // LANES, ..., seed % LANES].T)
        np.sqrt(out[:, :, -1], out=out[:, :, -1])  # from the largest U² to SPU(∞)
        for phenotype, drawn in enumerate(phenotypes):
            if drawn.noise:
                for seed in range(len(seeds)):
                    out[seed, phenotype] *= noise_factors(drawn, noise_products[:, seed])
        return out

    def example(self, seeds: int) -> np.ndarray:
        shape = (seeds, len(self.draws.model.phenotypes), len(POWERS), len(self.draws))
        return np.random.default_rng(0).standard_normal(shape, np.float32)

    def seconds_per_seed(self) -> float:
        subjects = min(len(self.scope.subjects), 1024)
        targets = 256
        draws = np.full((1, subjects, len(self.draws)), 0.1, np.float32)
        z = aligned_zeros(subjects, targets, LANES)
        seconds = typical_time(lambda: add_power_sums(draws, z, aligned_zeros(len(self.draws), len(POWERS), LANES)))
        rows = sum(y.size for y in self.draws.model.phenotypes.values())
        return seconds * rows / subjects * len(self.scope.targets) / targets / LANES
