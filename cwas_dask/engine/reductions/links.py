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
    """Yield each phenotype's number, its partial correlation with each link, and each link's scale, from `project`.

    `z` is (subject, link), of which `links` columns are used, from `first` on.
    """
    for phenotypes, design in designs:
        partial, scale = project(z, first, links, design, design.shape[1] - len(phenotypes) - 1)
        yield from ((phenotype, values, scale) for phenotype, values in zip(phenotypes, partial, strict=True))


@dataclass(frozen=True, eq=False)
class LinkPass(Job):
    """Test every link, and keep those that pass a threshold (Gong et al. 2018).

    Each link belongs to one block: that of its seed or, if both ends are seeds, that of the earlier.
    """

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

    def plan(self, seeds: np.ndarray, resources: Resources) -> Plan:
        # Later blocks have fewer links left to them, so it takes more blocks to balance the load.
        return make_plan(self.scope, seeds, resources, self.need, Need(), blocks_per_thread=24)

    def size(self, seeds: np.ndarray) -> int:
        return len(seeds) * len(self.targets_of(seeds))

    def need(self, width: int) -> Need:
        phenotypes = len(self.model.phenotypes)
        links = min(width, len(self.scope.targets)) * _SEEDS_AT_ONCE
        summaries = 3 * 8 * (BINS + 2) * len(self.scope.store.space) * phenotypes
        drawn = self.draws.nbytes + 16 * _DRAWS_AT_ONCE * links if self.draws else 0
        return stream_need(self.scope, width) + Need(summaries + drawn + 4 * links * (phenotypes + 8))

    def targets_of(self, block: np.ndarray) -> np.ndarray:
        """The targets that have any link in this block."""
        targets = self.scope.targets
        return targets[(targets > block[0]) | ~np.isin(targets, self.seeds) | ~np.isin(block, targets).all()]

    def _designs(self) -> list[_Design]:
        """A design matrix (subject, column) for each inference rule in use, with the numbers of its phenotypes."""
        designs = []
        for rule in self.model.rules:
            model = self.model.under(rule)
            numbers = []
            columns = [model.basis]
            for number, (name, phenotype) in enumerate(model.phenotypes.items()):
                if model.rule_of(name) is rule:
                    numbers.append(number)
                    columns.append(phenotype)
            designs.append((numbers, np.hstack(columns).astype(np.float32)))
        return designs

    def __call__(self, work: Block) -> dict[str, np.ndarray]:
        """Test a block's links.

        Returns the `links` that are kept, as LINK records; each node's sum of `squares` of z (phenotype, node) and its
        `histogram` (phenotype, node, 2, bin); and the `maxima` of |z| (phenotype, draw).
        """
        block = work.indices
        nodes = len(self.scope.store.space)
        phenotypes = len(self.model.phenotypes)
        is_seed = np.isin(np.arange(nodes), self.seeds)
        is_target = np.isin(np.arange(nodes), self.scope.targets)
        designs = self._designs()
        tables = [z_table(test) for test in self.tests]
        all_drawn = [drawn.matched(self.noise) for drawn in self.draws.build()] if self.draws else []

        squares = np.zeros((phenotypes, nodes))
        histogram = np.zeros((phenotypes, nodes, 2, BINS + 1), np.int32)
        maxima = np.zeros((phenotypes, len(self.draws) if self.draws else 1), np.float32)
        kept = [np.empty(0, LINK)]
        kept_count = 0

        scope = replace(self.scope, target_subset=self.targets_of(block))
        tiles = stream_rows(scope, block, work.width) if len(scope.targets) else ()
        for tile in tiles:
            tile_targets = scope.targets[tile.targets].astype(np.int32)
            slots = tile.z.shape[2]
            targets = np.resize(tile_targets, slots)  # the spare slots repeat some targets, and are not counted
            is_filled = np.arange(slots) < len(tile_targets)
            tile_links = tile.z.reshape(len(tile.z), -1)  # (subject, link), where link = seed × slots + slot
            for start in range(0, len(block), _SEEDS_AT_ONCE):
                seeds = block[start : start + _SEEDS_AT_ONCE].astype(np.int32)
                listed_twice = is_seed[targets] & is_target[seeds, None]
                counted = (((targets > seeds[:, None]) | ~listed_twice) & is_filled).ravel()
                if not counted.any():
                    continue
                first = start * slots
                z = tile_links[:, first : first + len(counted)]
                for phenotype, values, scale in _partial_correlations(tile_links, first, len(counted), designs):
                    r_to_z(values, tables[phenotype])
                    tally(values, counted, seeds, targets, self.level, squares[phenotype], histogram[phenotype])
                    (links,) = np.nonzero(counted & (np.abs(values) >= np.float64(self.level)))
                    found: list[tuple[np.ndarray, ...]] = [(np.zeros(len(links)), links, values[links])]
                    if all_drawn:
                        found += self._permuted(
                            z, scale * counted, all_drawn[phenotype], maxima[phenotype], self.tests[phenotype]
                        )
                    draws, links, heights = map(np.concatenate, zip(*found, strict=True))
                    if len(links):
                        records = np.empty(len(links), LINK)
                        records["phenotype"] = phenotype
                        records["draw"] = draws
                        records["z"] = heights
                        records["ends"] = np.stack([seeds[links // slots], targets[links % slots]], axis=1)
                        kept.append(records)
                        kept_count += len(links)
                        check_kept(kept_count)

        for phenotype, drawn in enumerate(all_drawn):
            maxima[phenotype] = drawn.expand(maxima[phenotype, : drawn.distinct.shape[2]].copy())
            r_to_z(maxima[phenotype], tables[phenotype])
        return {"links": np.concatenate(kept), "squares": squares, "histogram": histogram, "maxima": maxima}

    def _permuted(
        self, z: np.ndarray, scale: np.ndarray, drawn: Drawn, maxima: np.ndarray, test: FTest
    ) -> list[tuple[np.ndarray, ...]]:
        """The links of `z` (subject, link) that reach the threshold in each distinct draw but the observed one.

        Returns their draws, links and signs, in batches. `maxima` (draw) is raised to each draw's largest |r|.
        """
        level = z_to_r(self.null_level, test)
        found = []
        for start in range(0, drawn.distinct.shape[2], _DRAWS_AT_ONCE):
            scores = drawn.distinct[0, :, start : start + _DRAWS_AT_ONCE].T @ z
            reached = exceeding(scores, scale, level, maxima[start : start + len(scores)])
            reached = reached[reached + start > 0]
            rows, links = np.nonzero(np.abs(scores[reached] * scale) >= level)
            found.append((start + reached[rows], links, np.sign(scores[reached[rows], links])))
        return found  # type: ignore[return-value]


def check_kept(links: int) -> None:
    if links > MOST_LINKS:
        raise InputError(
            f"More than {MOST_LINKS:,} links pass the threshold, far above the number expected by chance. Raise "
            "--cdt, and look for a confound such as motion or site."
        )
