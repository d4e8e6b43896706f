"""The check of whether subjects' noise goes with a phenotype (docs/guides/inference.md).

Let y be the phenotype's orthonormal residuals, and v a measure of each subject's noise variance. Noise may follow

- the size of y, as in a small and noisy group. The statistic is Σ v·y², over subjects and columns;
- the sign of y. The statistic is Σ log(v)·y, or for several columns the length of that vector.

Both are compared with permutations of y. Those are always the same, so the user's random state has no say.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.design.blocks import ExchangeTree
from cwas_dask.design.model import Model
from cwas_dask.design.resampling.residuals import PhenotypeResiduals
from cwas_dask.design.resampling.shuffles import (
    DRAWS_AT_ONCE,
    permutation_stream,
    permuted,
    remove_covariates,
    tree_for,
)
from cwas_dask.numerics.statistics.linear import feature_slices, residualise
from cwas_dask.numerics.statistics.minp import share_at_least

# Noise goes with a phenotype if either p-value is at most its level.
SIZE_LEVEL = 0.1
SIGN_LEVEL = 0.02

_DRAWS = 999
_PHENOTYPES_AT_ONCE = 128
_VALUES_AT_ONCE = 2**16  # of one column's draws, so that they stay in the CPU cache

# In a large cohort, the check stops after the first draws if both p-values are this far above their levels.
_LARGE_COHORT = 2000
_HOPELESS_BY_SIZE = 0.3
_HOPELESS_BY_SIGN = 0.15


@dataclass(frozen=True, eq=False)
class NoiseSample:
    """The data that show how noisy subjects are. Each array gives one measure of their noise."""

    features: Sequence[np.ndarray]  # each is (subject, feature), such as a sample of connections
    frames: np.ndarray | None = None  # (subject,): the length of each scan


@dataclass(frozen=True)
class NoiseLink:
    """The finding that noise goes with a phenotype."""

    p: float
    slope: float  # positive if the first measure of noise rises with the phenotype's first column


def noise_links(model: Model, phenotypes: Sequence[PhenotypeResiduals], sample: NoiseSample) -> dict[str, NoiseLink]:
    """Check each phenotype among the subjects who have it, and return those that noise goes with, by name."""
    if not sample.features:
        return {}
    shared_orders = _orders(model.blocks)
    links = {}
    for phenotype, noise in zip(phenotypes, _noise_measures(model.basis, phenotypes, sample), strict=True):
        tree = tree_for(model, phenotype)
        orders = shared_orders if tree is model.blocks else _orders(tree)
        subjects = tree.subjects_among(phenotype.present)
        basis = model.basis[subjects] @ phenotype.whitening
        by_size, by_sign = _p_values(phenotype, orders, basis, noise[:, subjects])
        if by_size <= SIZE_LEVEL or by_sign <= SIGN_LEVEL:
            slope = np.log(noise[0, phenotype.present]) @ phenotype.residuals[:, 0]
            links[phenotype.name] = NoiseLink(min(by_size, by_sign), float(slope))
    return links


def _orders(tree: ExchangeTree) -> np.ndarray:
    """The check's permutations (draw, place), of which the first is the identity."""
    return np.vstack([batch.astype(np.uint32) for batch in permutation_stream(tree, _DRAWS, random_state=0)])


def _noise_measures(
    basis: np.ndarray, phenotypes: Sequence[PhenotypeResiduals], sample: NoiseSample
) -> Iterator[np.ndarray]:
    """For each phenotype, the subjects' relative noise variances (measure, subject)."""
    feature_sets = sample.features
    if len(phenotypes) > _PHENOTYPES_AT_ONCE:
        feature_sets = [_compact(features, basis) for features in feature_sets]
    from_frames = [] if sample.frames is None else [np.mean(sample.frames) / sample.frames]
    for start in range(0, len(phenotypes), _PHENOTYPES_AT_ONCE):
        tested = [phenotype.filled() for phenotype in phenotypes[start : start + _PHENOTYPES_AT_ONCE]]
        by_feature_set = [_noise_levels(features, basis, tested) for features in feature_sets]
        for from_features in zip(*by_feature_set, strict=True):
            yield np.array([*from_features, *from_frames])


def _compact(features: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """At most as many features as subjects, whose residuals have the same inner products between subjects."""
    if features.shape[1] <= len(features):
        return features
    parts = (residualise(features[:, part], basis) for part in feature_slices(features))
    eigenvalues, eigenvectors = np.linalg.eigh(sum(part @ part.T for part in parts))
    return np.asarray(eigenvectors * np.sqrt(eigenvalues.clip(0)))


def _noise_levels(features: np.ndarray, basis: np.ndarray, phenotypes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each of `phenotypes` (subject, column), every subject's residual variance relative to the mean (subject,).

    With E the residuals of `features` (subject, feature) from the covariates, subject i's variance is
    ‖(E − y·yᵀ·E)ᵢ‖² / (1 − hᵢ), where h is the leverage. Removing y keeps a true effect from being taken for noise.
    The square is expanded, so that one pass over the features serves all the phenotypes.
    """
    tested = np.hstack(list(phenotypes))
    squares = np.zeros(len(tested))  # the diagonal of E·Eᵀ
    crossed = np.zeros(tested.shape)  # E·Eᵀ·y
    inner = np.zeros((tested.shape[1], tested.shape[1]))  # yᵀ·E·Eᵀ·y
    for part in feature_slices(features):
        residuals = residualise(features[:, part], basis)
        slopes = tested.T @ residuals
        squares += np.einsum("sf,sf->s", residuals, residuals)
        crossed += residuals @ slopes.T
        inner += slopes @ slopes.T

    covariate_leverage = np.square(basis).sum(axis=1)
    levels = []
    start = 0
    for y in phenotypes:
        columns = slice(start, start + y.shape[1])
        start = columns.stop
        error = squares + (y * (y @ inner[columns, columns] - 2 * crossed[:, columns])).sum(axis=1)
        freedom = 1 - covariate_leverage - np.square(y).sum(axis=1)
        mean_variance = max(error.sum() / freedom.sum(), 1e-30)
        # A subject whom the model fits exactly shows nothing of their noise, and is given the mean.
        levels.append(np.where(freedom > 1e-3, error / np.maximum(freedom, 1e-3) / mean_variance, 1).clip(1e-3))
    return levels


def _p_values(
    phenotype: PhenotypeResiduals, orders: np.ndarray, basis: np.ndarray, noise: np.ndarray
) -> tuple[float, float]:
    """The p-values by size and by sign. `basis` is (place, column), and `noise` is (measure, place)."""
    if phenotype.n > _LARGE_COHORT:
        by_size, by_sign = map(_two_sided_p, _statistics(phenotype, orders[: 1 + DRAWS_AT_ONCE], basis, noise))
        if by_size > _HOPELESS_BY_SIZE and by_sign > _HOPELESS_BY_SIGN:
            return by_size, by_sign
    by_size, by_sign = map(_two_sided_p, _statistics(phenotype, orders, basis, noise))
    return by_size, by_sign


def _statistics(
    phenotype: PhenotypeResiduals, orders: np.ndarray, basis: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics of size and of sign, each (measure, draw)."""
    log_noise = np.log(noise)
    sizes = np.empty((len(noise), len(orders)))
    slopes = np.empty((phenotype.columns, len(noise), len(orders)))
    step = max(8, _VALUES_AT_ONCE // phenotype.n)
    for start in range(0, len(orders), step):
        batch = slice(start, start + step)
        if phenotype.is_complete:  # this spares most methods from loading compiled code before their run
            draws = np.take(phenotype.residuals.T.astype(np.float64), orders[batch], axis=1)
        else:
            draws = permuted(phenotype, orders[batch], np.float64)
        remove_covariates(draws, basis)
        slopes[..., batch] = log_noise @ draws.swapaxes(1, 2)
        sizes[:, batch] = (noise @ np.square(draws, out=draws).swapaxes(1, 2)).sum(axis=0)
    return sizes, slopes[0] if phenotype.columns == 1 else np.linalg.norm(slopes, axis=0)


def _two_sided_p(statistics: np.ndarray) -> float:
    """The p of the largest |z| among `statistics` (measure, draw). A measure that no draw changes is ignored."""
    spread = statistics.std(axis=1, keepdims=True)
    z = np.abs(statistics - statistics.mean(axis=1, keepdims=True)) / np.where(spread > 1e-5, spread, np.inf)
    largest = z.max(axis=0)
    return float(share_at_least(largest, largest[0] * (1 - 1e-6)))
