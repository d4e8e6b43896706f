"""What each step of the sampled reduction costs. The trials run when a plan first asks for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from cwas_dask.engine.rates import SECONDS_PER_NEW_BYTE, Cost, TileStream, typical_time
from cwas_dask.engine.reductions.sampled import SUBJECTS_AT_ONCE, SampledPass
from cwas_dask.engine.steps import Step
from cwas_dask.engine.tiles import Tile

_TRIAL_VALUES = 2**25  # in the patterns of a trial: more than a cache holds
_MOST_TRIAL_SEEDS = 64


@dataclass(frozen=True, eq=False)
class _OnReadyTiles(SampledPass):
    """A reduction for timing. It reads and correlates nothing, and sees the same ready tiles `turns` times over."""

    turns: int = 1
    z: np.ndarray | None = None  # (subject, seed, slot, 1)

    def _tiles(self, subjects: np.ndarray, seeds: np.ndarray, width: int) -> Iterator[tuple[slice, Tile]]:
        assert self.z is not None
        count = min(len(subjects), len(self.z))
        for _ in range(self.turns):
            for index, (low, high) in enumerate(pairwise(self.scope.bounds(width))):
                yield slice(0, count), Tile(index, slice(low, high), self.z[:count], None)


@dataclass(frozen=True, eq=False)
class SampledCosts:
    reduction: SampledPass
    width: int

    @cached_property
    def _gram_stream(self) -> TileStream:
        sample = self.reduction.sample
        return TileStream(sample.scope, self.width, sample.lanes, sample.pairs)

    @cached_property
    def _stream(self) -> TileStream:
        return TileStream(self.reduction.scope, self.width, pairs=self.reduction.pairs)

    @cached_property
    def _learning(self) -> tuple[float, int]:
        """The seconds and the fresh bytes of a seed."""
        reduction = self.reduction
        sample = reduction.sample
        seconds = sample.seconds_per_seed() + typical_time(partial(reduction.weights, sample.example(1)[0, 0]))
        return seconds, reduction.learning_need(self.width).per_seed

    @cached_property
    def _trials(self) -> tuple[float, float, float]:
        """A seed's seconds: to finish its patterns, to add one subject to them, and to project one subject on them."""
        reduction = self.reduction
        sample = reduction.sample.scope
        targets = len(reduction.scope.targets)
        seeds = np.arange(np.clip(_TRIAL_VALUES // (targets * (reduction.count + 1)), 2, _MOST_TRIAL_SEEDS))
        z = np.full((SUBJECTS_AT_ONCE, len(seeds), min(self.width, targets), 1), 0.1, np.float32)
        learned = [np.random.default_rng(0).standard_normal((len(seeds), sample.rows, reduction.count), np.float32)]

        # The difference between one turn over the tiles and three tells the time of a turn from that of finishing.
        once = _OnReadyTiles(reduction.scope, reduction.operator, reduction.count, turns=1, z=z)
        thrice = _OnReadyTiles(reduction.scope, reduction.operator, reduction.count, turns=3, z=z)
        seconds_once = typical_time(partial(once.patterns, self.width, seeds, learned))
        seconds_thrice = typical_time(partial(thrice.patterns, self.width, seeds, learned))
        turn = max(seconds_thrice - seconds_once, 0) / 2
        finishing = max(seconds_once - turn, 0)
        adding = turn / min(SUBJECTS_AT_ONCE, len(sample.subjects))

        patterns = [once.patterns(self.width, seeds, learned)]
        others = reduction.others.subjects[:SUBJECTS_AT_ONCE]
        projecting = typical_time(partial(once.project, self.width, others, seeds, patterns)) / len(others)
        return finishing / len(seeds), adding / len(seeds), projecting / len(seeds)

    def learning(self, step: Step) -> Cost:
        seeds = np.concatenate(step.seeds)
        seconds, fresh = self._learning
        kept = 4 * len(seeds) * self.reduction.sample.scope.rows * self.reduction.count
        return self._gram_stream(seeds) + Cost(len(seeds) * (seconds + SECONDS_PER_NEW_BYTE * fresh), kept=kept)

    def _passing(self, step: Step, seconds: float, kept: int) -> Cost:
        """The cost of a pass over the step's subjects, plus `seconds` and `kept` bytes for each seed.

        Each batch of subjects also takes fresh memory for its tile.
        """
        seeds = np.concatenate(step.seeds)
        targets = len(self.reduction.scope.targets)
        seconds += SECONDS_PER_NEW_BYTE * 4 * len(step.subjects) * min(self.width, targets)
        return self._stream(seeds, step.subjects) + Cost(len(seeds) * seconds, kept=len(seeds) * kept)

    def mapping(self, step: Step) -> Cost:
        finishing, adding, _ = self._trials
        return self._passing(step, finishing + adding * len(step.subjects), self.reduction.pattern_type.itemsize)

    def projecting(self, step: Step) -> Cost:
        _, _, projecting = self._trials
        return self._passing(step, projecting * len(step.subjects), 4 * len(step.subjects) * self.reduction.count)
