"""Monte Carlo p-values that stop drawing once a test is plainly not extreme (Besag and Clifford 1991)."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

ENOUGH = 20  # exceedances at which a test stops; its p then has a relative error of about 1/√20
_FIRST_BATCH = 256


def batches(most: int, largest: int) -> Iterator[range]:
    """Draws 0 to `most` − 1, in batches that double in size up to `largest`."""
    low = 0
    size = min(_FIRST_BATCH, largest)
    while low < most:
        yield range(low, min(low + size, most))
        low += size
        size = min(2 * size, largest)


def sequential_p(
    exceeds: Callable[[np.ndarray, range], np.ndarray | Sequence[np.ndarray]],
    tests: int,
    most: int,
    largest: int = 2048,
    enough: int = ENOUGH,
) -> tuple[np.ndarray, np.ndarray]:
    """Each test's p (test), and the number of draws that it took (test).

    `exceeds(open tests, batch)` says, as (open test, draw), whether each draw is at least as extreme as the observed
    data. A test whose `enough`-th exceedance is its L-th draw has p = enough / L. One that has only g after `most`
    draws has p = (g + 1) / (most + 1). The batches depend on `most` and `largest` alone, so if a batch's draws depend
    only on its range, a test's result is the same whichever others it is grouped with.
    """
    counts = np.zeros(tests, np.int64)
    taken = np.full(tests, most)
    open_tests = np.arange(tests)
    for batch in batches(most, largest):
        if not len(open_tests):
            break
        hits = np.asarray(exceeds(open_tests, batch), bool)
        lacking = enough - counts[open_tests]
        counts[open_tests] += np.count_nonzero(hits, axis=1)
        done = counts[open_tests] >= enough
        draws_before_last_hit = (hits[done].cumsum(axis=1) < lacking[done, None]).sum(axis=1)
        taken[open_tests[done]] = batch.start + draws_before_last_hit + 1
        open_tests = open_tests[~done]
    return np.where(counts >= enough, enough / taken, (counts + 1) / (most + 1)), taken


def extremes(observed: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For a minimum-p test, the value at which each candidate statistic is as extreme as the best of those `observed`.

    A draw exceeds the observed data if any of its candidates reaches that value. Ranks among the `reference` draws
    (candidate, draw) would saturate, so candidates are compared by the normal scores of a gamma law with the
    reference's first three moments (Wilson and Hilferty). If the reference is independent of the observed data and
    of the draws that are counted, a poor fit can cost power but not validity.

    `observed` and the result are (candidate). With skewness g, a value that is t standard deviations above the mean
    has the normal score (6/g)·((1 + g·t/2)^(1/3) − 1) + g/6.
    """
    observed = observed.astype(np.float64)
    reference = reference.astype(np.float64)
    mean = reference.mean(axis=1)
    reference -= mean[:, None]
    squares = reference * reference
    spread = np.maximum(np.sqrt(squares.mean(axis=1)), 1e-5 * np.abs(mean) + 1e-30)
    skew = np.maximum((squares * reference).mean(axis=1) / spread**3, 0.01)
    best = np.max(6 / skew * (np.cbrt(1 + skew * (observed - mean) / spread / 2) - 1) + skew / 6)
    values = mean + spread * 2 / skew * ((1 + skew * (best - skew / 6) / 6) ** 3 - 1)
    # A draw that repeats the observed phenotype must count, however it was rounded.
    return np.asarray(values - 1e-3 * spread - 1e-5 * np.abs(values))
