"""The link reduction: a linear model on every link, of which only those above a threshold are kept."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Model
from cwas_dask.engine.client import Resources
from cwas_dask.engine.graph import Block, Job
from cwas_dask.engine.memory import Need, Plan, make_plan, stream_need
from cwas_dask.engine.tiles import Scope, stream_rows
from cwas_dask.errors import InputError
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import FTest
from cwas_dask.numerics.statistics.link_scores import BINS, exceeding, project, r_to_z, tally, z_table, z_to_r

LINK = np.dtype([("phenotype", "i2"), ("draw", "i4"), ("ends", "i4", 2), ("z", "f4")])
MOST_LINKS = 20_000_000  # kept over all phenotypes and draws: 360 MB
_DRAWS_AT_ONCE = 128
_SEEDS_AT_ONCE = 8

_Design = tuple[list[int], np.ndarray]  # some phenotypes, and the covariates followed by their columns


def _partial_correlations(
    z: np.ndarray, first: int, links: int, designs: list[_Design]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each phenotype's number, and what `project` gives for it."""
    for phenotypes, design in designs:
        partial, scale = project(z, first, links, design, design.shape[1] - len(phenotypes) - 1)
        yield from ((phenotype, values, scale) for phenotype, values in zip(phenotypes, partial, strict=True))


@dataclass(frozen=True, eq=False)
class LinkPass(Job):
    """Each link belongs to one block: that of its seed or, if both ends are seeds, of the earlier."""

    scope: Scope
    seeds: np.ndarray
    model: Model
    draws: Draws | None
    level: float  # the |z| from which links are kept
    null_level: float  # and from which they are kept in the other draws
    tests: tuple[FTest, ...]  # for each phenotype
    noise: np.ndarray | None  # the robust test's products of residuals, from a sample of the links
    level_key: str  # of the options that `level` was computed from

    @property
    def key(self) -> str:
        drawn = self.draws.key if self.draws else self.model.key
        return digest("links", self.scope.key, self.seeds, drawn, self.level_key, self.null_level)

    def plan(self, members: np.ndarray, resources: Resources) -> Plan:
        # Later blocks have fewer links left to them, so it takes more blocks to balance the load.
        return make_plan(self.scope, members, resources, self.need, Need(), blocks_per_thread=24)

    def size(self, members: np.ndarray) -> int:
        return len(members) * len(self.targets_of(members))

    def need(self, width: int) -> Need:
        phenotypes, links = len(self.model.phenotypes), min(width, len(self.scope.targets)) * _SEEDS_AT_ONCE
        summaries = 3 * 8 * (BINS + 2) * len(self.scope.store.space) * phenotypes
        drawn = self.draws.nbytes + 16 * _DRAWS_AT_ONCE * links if self.draws else 0
        return stream_need(self.scope, width) + Need(summaries + drawn + 4 * links * (phenotypes + 8))

    def targets_of(self, block: np.ndarray) -> np.ndarray:
        """The targets that have any link in this block."""
        targets = self.scope.targets
        return targets[(targets > block[0]) | ~np.isin(targets, self.seeds) | ~np.isin(block, targets).all()]

    def _designs(self) -> list[_Design]:
        designs = []
        for robust in self.model.rules:
            model = self.model.flipped if robust else self.model
            own = {at: y for at, (name, y) in enumerate(model.phenotypes.items()) if (name in model.robust) == robust}
            designs.append((list(own), np.hstack([model.basis, *own.values()]).astype(np.float32)))
        return designs

    def __call__(self, work: Block) -> dict[str, np.ndarray]:
        block, width = work.indices, work.width
        nodes, phenotypes = len(self.scope.store.space), len(self.model.phenotypes)
        is_seed, is_target = (np.isin(np.arange(nodes), some) for some in (self.seeds, self.scope.targets))
        designs, tables = self._designs(), [z_table(test) for test in self.tests]
        drawn = [each.matched(self.noise) for each in self.draws.build()] if self.draws else []
        squares, histogram = np.zeros((phenotypes, nodes)), np.zeros((phenotypes, nodes, 2, BINS + 1), np.int32)
        maxima = np.zeros((phenotypes, len(self.draws) if self.draws else 1), np.float32)
        kept, count = [np.empty(0, LINK)], 0
        scope = replace(self.scope, target_subset=self.targets_of(block))
        for tile in stream_rows(scope, block, width) if len(scope.targets) else ():
            own, slots = scope.targets[tile.targets].astype(np.int32), tile.z.shape[2]
            targets, rows = np.resize(own, slots), tile.z.reshape(len(tile.z), -1)
            for low in range(0, len(block), _SEEDS_AT_ONCE):
                seeds = block[low : low + _SEEDS_AT_ONCE].astype(np.int32)
                listed_twice = is_seed[targets] & is_target[seeds, None]
                counted = (((targets > seeds[:, None]) | ~listed_twice) & (np.arange(slots) < len(own))).ravel()
                if not counted.any():
                    continue
                z = rows[:, low * slots : low * slots + len(counted)]
                for phenotype, values, scale in _partial_correlations(rows, low * slots, len(counted), designs):
                    r_to_z(values, tables[phenotype])
                    tally(values, counted, seeds, targets, self.level, squares[phenotype], histogram[phenotype])
                    (links,) = np.nonzero(counted & (np.abs(values) >= np.float64(self.level)))
                    found: list[tuple[np.ndarray, ...]] = [(np.zeros(len(links)), links, values[links])]
                    if drawn:
                        found += self._permuted(
                            z, scale * counted, drawn[phenotype], maxima[phenotype], self.tests[phenotype]
                        )
                    draws, links, heights = map(np.concatenate, zip(*found, strict=True))
                    if len(links):
                        kept.append(record := np.empty(len(links), LINK))
                        record["phenotype"], record["draw"], record["z"] = phenotype, draws, heights
                        record["ends"] = np.stack([seeds[links // slots], targets[links % slots]], axis=1)
                        check_kept(count := count + len(links))
        for phenotype, each in enumerate(drawn):
            maxima[phenotype] = each.expand(maxima[phenotype, : each.distinct.shape[2]].copy())
            r_to_z(maxima[phenotype], tables[phenotype])
        return {"links": np.concatenate(kept), "squares": squares, "histogram": histogram, "maxima": maxima}

    def _permuted(
        self, z: np.ndarray, scale: np.ndarray, drawn: Drawn, maxima: np.ndarray, test: FTest
    ) -> list[tuple[np.ndarray, ...]]:
        """The links that reach the threshold in each distinct draw but the observed one; only their sign is kept."""
        level, found = z_to_r(self.null_level, test), []
        for low in range(0, drawn.distinct.shape[2], _DRAWS_AT_ONCE):
            scores = drawn.distinct[0, :, low : low + _DRAWS_AT_ONCE].T @ z
            reached = exceeding(scores, scale, level, maxima[low : low + len(scores)])
            reached = reached[reached + low > 0]
            rows, links = np.nonzero(np.abs(scores[reached] * scale) >= level)
            found.append((low + reached[rows], links, np.sign(scores[reached[rows], links])))
        return found  # type: ignore[return-value]


def check_kept(links: int) -> None:
    if links > MOST_LINKS:
        raise InputError(
            f"More than {MOST_LINKS:,} links pass the threshold, far above the number expected by chance. Raise "
            "--cdt, and look for a confound such as motion or site."
        )
