"""Finding the draws of a phenotype whose statistic is as extreme as the observed one.

A draw is as extreme if any of its sums S_k reaches the limit that the screen worked out for that k.
"""

import numpy as np

from cwas_dask.methods.nodewise.phewas.screen import ABSENT
from cwas_dask.numerics.compiled.jit import kernel

_RUN = 8  # components that are summed before the limits are looked at
_SLAB = 64  # draws in one matrix product; a batch is a whole number of slabs, unless it is the last
_MOST_SUBJECTS_FOR_SLABS = 300
_VALUES_AT_ONCE = 2**20
_LEAST_LENGTH = 1e-5  # squared: a draw that is shorter lay among the covariates


def largest_batch(subjects: int) -> int:
    """The most draws to make at once. It is part of their random stream."""
    return _SLAB * int(np.clip(_VALUES_AT_ONCE // (_SLAB * subjects), 1, 16))


@kernel
def _adjust(components: np.ndarray, subjects: np.ndarray, basis: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Remove the covariates' `basis` (place, column) from the rows `subjects` (place,) of `components` (subject, k).

    The residuals go to `out` (place, k). Returns the reciprocals (k,) of their sums of squares.
    """
    places, count = out.shape
    shares = np.zeros((basis.shape[1], count), np.float32)
    left = np.zeros(count, np.float32)
    for place in range(places):
        values = components[subjects[place]]
        for column in range(len(shares)):
            weight = basis[place, column]
            share = shares[column]
            for k in range(count):
                share[k] += weight * values[k]
    for place in range(places):
        values = components[subjects[place]]
        row = out[place]
        for k in range(count):
            row[k] = values[k]
        for column in range(len(shares)):
            weight = basis[place, column]
            share = shares[column]
            for k in range(count):
                row[k] -= weight * share[k]
        for k in range(count):
            left[k] += row[k] * row[k]
    for k in range(count):
        left[k] = 1 / left[k] if left[k] > ABSENT else 0
    return left


@kernel
def _reach(scores: np.ndarray, weights: np.ndarray, lengths: np.ndarray, limits: np.ndarray, hits: np.ndarray) -> None:
    """Set `hits` (draw,) where S_k = Σ weight·score² / length, over the first k components, reaches `limits[k]`.

    `scores` (column, draw, k) has the draws' inner products with the components, and is overwritten. `weights` is
    from `_adjust`, and `lengths` (draw,) has the draws' sums of squares. S_k only grows, so a run of components can be
    passed over where the sum at its end is under all their limits.
    """
    count = len(limits)
    first = scores[0]
    for column in range(1, len(scores)):
        for draw in range(len(lengths)):
            for k in range(count):
                first[draw, k] = np.sqrt(first[draw, k] ** 2 + scores[column, draw, k] ** 2)
    runs = count // _RUN
    lowest = np.full(runs, np.inf, np.float32)
    for k in range(runs * _RUN):
        lowest[k // _RUN] = min(lowest[k // _RUN], limits[k])
    for draw in range(len(lengths)):
        total = np.float32(0)
        length = lengths[draw]
        hit = hits[draw]
        for run in range(runs):
            start = np.uint64(run * _RUN)  # unsigned, so that the compiler need not allow for negative indices
            added = np.float32(0)
            for step in range(_RUN):
                component = start + np.uint64(step)
                added += first[draw, component] * first[draw, component] * weights[component]
            if total + added >= lowest[run] * length:
                running = total
                for step in range(_RUN):
                    component = start + np.uint64(step)
                    running += first[draw, component] * first[draw, component] * weights[component]
                    hit |= running >= limits[component] * length
            total += added
        for k in range(runs * _RUN, count):
            total += first[draw, np.uint64(k)] ** 2 * weights[np.uint64(k)]
            hit |= total >= limits[np.uint64(k)] * length
        hits[draw] = hit


def _in_slabs(drawn: np.ndarray) -> np.ndarray:
    """Reshape (column, draw, place) to (slab, draw, place). BLAS multiplies small matrices nearly twice as fast."""
    _, draws, places = drawn.shape
    if draws % _SLAB == 0 and places <= _MOST_SUBJECTS_FOR_SLABS:
        return drawn.reshape(-1, _SLAB, places)
    return drawn


def _whitened(drawn: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mix the columns of `drawn` (column, draw, place), so that their residuals are orthogonal and equally long.

    Returns the mixed draws and that squared length (draw,). The residuals themselves are never needed, since the
    components are free of the covariates: their inner products are YᵀY − (YᵀB)(YᵀB)ᵀ, for the covariates' basis B.
    """
    first_draw = drawn[:, 0].astype(float)
    products = (first_draw @ first_draw.T).astype(np.float32)  # YᵀY is the same in every draw
    shares = (_in_slabs(drawn) @ basis).reshape(*drawn.shape[:2], -1)
    inner = products - np.einsum("adc,bdc->dab", shares, shares)
    if len(drawn) == 1:
        return drawn, np.maximum(inner[:, 0, 0], _LEAST_LENGTH)
    lower = np.linalg.cholesky(inner + _LEAST_LENGTH * np.eye(len(drawn)))
    mixed = np.linalg.inv(lower).astype(np.float32) @ drawn.swapaxes(0, 1)
    return np.ascontiguousarray(mixed.swapaxes(0, 1)), np.ones(drawn.shape[1], np.float32)


def exceeding(
    components: np.ndarray,
    seeds: np.ndarray,
    limits: np.ndarray,
    drawn: np.ndarray,
    subjects: np.ndarray,
    basis: np.ndarray,
) -> np.ndarray:
    """Bool (seed, draw): which draws reach the `limits` (seed, variant, k) at each of `seeds`.

    `seeds` are positions in `components` (seed, variant, subject, component). `drawn` (column, draw, place) and the
    covariates' `basis` (place, column) have a place for each of `subjects`.
    """
    basis = basis.astype(np.float32)
    subjects = subjects.astype(np.uint32)
    drawn, lengths = _whitened(drawn, basis)
    slabs = _in_slabs(drawn)
    _, variants, count = limits.shape
    hits = np.zeros((len(seeds), len(lengths)), bool)
    adjusted = np.empty((len(subjects), count), np.float32)
    products = np.empty((*slabs.shape[:2], count), np.float32)
    scores = products.reshape(len(drawn), -1, count)  # a view of the same memory, as (column, draw, k)
    for position, seed in enumerate(seeds.tolist()):
        for variant in range(variants):
            weights = _adjust(components[seed, variant], subjects, basis, adjusted)
            np.matmul(slabs, adjusted, out=products)
            _reach(scores, weights, lengths, limits[position, variant], hits[position])
    return hits
