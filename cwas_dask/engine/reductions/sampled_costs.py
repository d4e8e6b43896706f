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

_TRIAL_VALUES, _MOST_TRIAL_SEEDS = 2**25, 64  # the patterns of a trial: more than a cache holds


@dataclass(frozen=True, eq=False)
class _OnReadyTiles(SampledPass):
    """Its steps read and correlate nothing: they see the first subjects' tiles, `turns` times over."""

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
        reduction, sample = self.reduction, self.reduction.sample
        seconds = sample.seconds_per_seed() + typical_time(partial(reduction.weights, sample.example(1)[0, 0]))
        return seconds, reduction.learning_need(self.width).per_seed

    @cached_property
    def _trials(self) -> tuple[float, float, float]:
        """A seed's seconds: to finish its patterns; and for each subject, to add to them and to project on them."""
        own, targets = self.reduction, len(self.reduction.scope.targets)
        seeds = np.arange(np.clip(_TRIAL_VALUES // (targets * (own.count + 1)), 2, _MOST_TRIAL_SEEDS))
        z = np.full((SUBJECTS_AT_ONCE, len(seeds), min(self.width, targets), 1), 0.1, np.float32)
        once, thrice = (_OnReadyTiles(own.scope, own.operator, own.count, turns=turns, z=z) for turns in (1, 3))
        learned = [np.random.default_rng(0).standard_normal((len(seeds), own.sample.scope.rows, own.count), np.float32)]
        short, long = (typical_time(partial(each.patterns, self.width, seeds, learned)) for each in (once, thrice))
        patterns, others = [once.patterns(self.width, seeds, learned)], own.others.subjects[:SUBJECTS_AT_ONCE]
        projecting = typical_time(partial(once.project, self.width, others, seeds, patterns)) / len(others)
        turn = max(long - short, 0) / 2
        adding = turn / min(SUBJECTS_AT_ONCE, len(own.sample.scope.subjects))
        return max(short - turn, 0) / len(seeds), adding / len(seeds), projecting / len(seeds)

    def learning(self, step: Step) -> Cost:
        seeds, (seconds, fresh) = np.concatenate(step.seeds), self._learning
        kept = 4 * len(seeds) * self.reduction.sample.scope.rows * self.reduction.count
        return self._gram_stream(seeds) + Cost(len(seeds) * (seconds + SECONDS_PER_NEW_BYTE * fresh), kept=kept)

    def _passing(self, step: Step, seconds: float, kept: int) -> Cost:
        """A pass over the step's subjects, and so much more for each seed. Each run of subjects has a new tile."""
        seeds, targets = np.concatenate(step.seeds), len(self.reduction.scope.targets)
        seconds += SECONDS_PER_NEW_BYTE * 4 * len(step.subjects) * min(self.width, targets)
        return self._stream(seeds, step.subjects) + Cost(len(seeds) * seconds, kept=len(seeds) * kept)

    def mapping(self, step: Step) -> Cost:
        finishing, adding, _ = self._trials
        return self._passing(step, finishing + adding * len(step.subjects), self.reduction.pattern_type.itemsize)

    def projecting(self, step: Step) -> Cost:
        return self._passing(step, self._trials[2] * len(step.subjects), 4 * len(step.subjects) * self.reduction.count)
