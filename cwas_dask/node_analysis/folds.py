"""Predicting phenotypes from a node's components in rows that the fit has not seen (docs/guides/effects.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from cwas_dask.design.model import Model
from cwas_dask.numerics.statistics.linear import residualise

FEWEST_ROWS = 4
_FEWEST_DOF = 4
_SMALL_STRATUM = 5
_TINY = 1e-9  # a sum of squares, where components and phenotypes have unit length


def inseparable(model: Model) -> np.ndarray:
    """A number (row) that is equal for rows that must share a fold: a family, a subject's scans, or a matched set."""
    units, strata = model.units_and_strata
    small = not model.within and strata.any() and len(set(units)) < _SMALL_STRATUM * len(set(strata))
    nested = len(set(zip(units, strata, strict=True))) == len(set(units))
    return strata if small and nested else units


def balanced_folds(phenotype: np.ndarray, units: np.ndarray, count: int, random_state: int) -> np.ndarray:
    """Each row's fold (row), from its `phenotype` (row) and its `inseparable` unit (row).

    The units are sorted by their mean phenotype and dealt `count` at a time, the largest to the emptiest fold.
    """
    rng = np.random.default_rng(random_state)
    sizes = np.bincount(units)
    means = (np.bincount(units, phenotype - phenotype.mean()) / sizes / phenotype.std()).round(6)
    order = np.lexsort([rng.random(len(sizes)), means])
    fold = np.empty(len(sizes), int)  # of each unit
    load = np.zeros(count)  # the rows in each fold so far
    for hand in np.split(order, range(count, len(order), count)):
        emptiest = np.lexsort([rng.random(count), load])[: len(hand)]
        largest = hand[np.argsort(-sizes[hand], kind="stable")]
        fold[largest] = emptiest
        load[emptiest] += sizes[largest]
    return fold[units]


def _correlations(predicted: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Pearson's r (phenotype) between `predicted` and `unit`, both (row, phenotype).

    `unit` is already centred and of unit length. A constant prediction has r = 0.
    """
    centred = predicted - predicted.sum(axis=0) / len(predicted)
    return np.asarray((centred * unit).sum(axis=0) / np.sqrt((centred * centred).sum(axis=0) + _TINY**2))


def _standardised(values: np.ndarray) -> np.ndarray:
    """Centre each column of `values` (row, column), and give it unit length. A constant column becomes zero."""
    centred = values - values.mean(axis=0)
    squares = np.square(centred).sum(axis=0)
    return np.asarray(centred / np.sqrt(np.where(squares > _TINY, squares, np.inf)))


@dataclass(frozen=True, eq=False)
class Training:
    """The covariates' fit to the training rows, which is the same at every node."""

    out: np.ndarray  # the rows that it does not see
    whitened: np.ndarray  # (row, column): the covariates there, in coordinates that are orthonormal in training
    left: np.ndarray  # (row, phenotype): the phenotypes there, less their fit to the covariates in training
    squares: np.ndarray  # of each phenotype's residuals in training
    dof: int

    @classmethod
    def without(cls, out: np.ndarray, model: Model, y: np.ndarray) -> "Training":
        """Train on all rows but `out`. `y` (row, phenotype) is already free of the covariates over all rows."""
        basis = model.basis[out]
        seen = np.delete(np.arange(len(y)), out)
        values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ basis)
        whitened = basis @ vectors[:, values > _TINY] / np.sqrt(values[values > _TINY])  # a site's column may vanish
        taken = whitened.T @ y[out]  # all rows are orthogonal to the covariates, so training has minus this
        absorbed = len(set(model.visits.person[seen])) - 1 if model.visits and model.within else 0
        squares = np.square(y[seen]).sum(axis=0) - np.square(taken).sum(axis=0)
        return cls(out, whitened, y[out] + whitened @ taken, squares, len(seen) - absorbed - whitened.shape[1])

    def fit(self, components: np.ndarray, gram: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (component, phenotype), and the components in the unseen rows less their fit to the covariates.

        The weights are those of least squares on the first k `components` U (row, component), with the k whose R² in
        training is furthest above its null mean. `gram` is Uᵀ·U and `scores` is Uᵀ·y, over all rows. The unseen
        rows' share is subtracted from each, and one Cholesky factor then gives the fit for every k.
        """
        most = min(len(gram), self.dof // 2)
        unseen = components[self.out, :most]
        left = unseen + self.whitened @ (self.whitened.T @ unseen)
        factor = lapack.dpotrf(gram[:most, :most] - unseen.T @ left, lower=1, clean=0)[0]
        steps = blas.dtrsm(1.0, factor, scores[:most] - unseen.T @ self.left, lower=1)
        # Under the null, the R² of k components has the mean k/dof and a variance in proportion to k·(dof − k).
        k = np.arange(1, most + 1)[:, None]
        excess = (steps * steps).cumsum(axis=0) * self.dof - k * self.squares
        best_k = (excess / np.sqrt(k * (self.dof - k))).argmax(axis=0) + 1
        steps *= k <= best_k
        return blas.dtrsm(1.0, factor, steps, lower=1, trans_a=1), left


@dataclass(frozen=True, eq=False)
class Fold:
    """Some held-out rows, and the fit that has not seen them."""

    size: int  # its rows are the first of those out of training; the rest are their relatives
    training: Training
    held_out: np.ndarray  # (row, phenotype), standardised: residuals from the covariates' fit in training
    in_sample: np.ndarray  # and those from their fit to everyone
    usable: np.ndarray  # for each phenotype


@dataclass(frozen=True, eq=False)
class Folds:
    """One division of the rows, for phenotypes of one column. Strata count as covariates."""

    basis: np.ndarray
    y: np.ndarray
    everyone: Training
    folds: tuple[Fold | None, ...]  # None where no phenotype can be judged

    @classmethod
    def of(cls, model: Model, phenotypes: Sequence[str], fold_rows: Sequence[np.ndarray]) -> "Folds":
        """Prepare the folds that hold these rows. Relatives of a fold's rows are also left out of its training."""
        flipped = model.flipped
        units = inseparable(model)
        y = np.hstack([flipped.phenotypes[name] for name in phenotypes])
        given = np.column_stack([column for name in phenotypes for column in model.contrasts[name].values()])

        def fold(rows: np.ndarray) -> Fold | None:
            if len(rows) < FEWEST_ROWS:
                return None
            relatives = np.setdiff1d(np.flatnonzero(np.isin(units, units[rows])), rows)
            training = Training.without(np.concatenate([rows, relatives]), flipped, y)
            held_out = _standardised(training.left[: len(rows)])
            varies = np.ptp(given[rows], axis=0) > _TINY * np.ptp(given, axis=0)
            usable = varies & held_out.any(axis=0) & (training.squares > _TINY) & (training.dof >= _FEWEST_DOF)
            return Fold(len(rows), training, held_out, _standardised(y[rows]), usable) if usable.any() else None

        return cls(flipped.basis, y, Training.without(np.arange(0), flipped, y), tuple(map(fold, fold_rows)))

    @property
    def sizes(self) -> np.ndarray:
        """The rows in each fold, as (phenotype, fold). It is 0 where a fold cannot judge a phenotype."""
        return np.transpose([fold.size * fold.usable if fold else np.zeros(self.y.shape[1]) for fold in self.folds])

    def only(self, kept: Sequence[int]) -> "Folds":
        return replace(self, folds=tuple(self.folds[position] for position in kept))

    def correlations(self, components: np.ndarray, in_sample: bool = False) -> np.ndarray:
        """The correlation in each fold between the phenotype and its prediction from `components` (row, component).

        Returns (kind, phenotype, fold). The first kind is fitted to the other folds. With `in_sample`, a second is
        fitted to everyone.
        """
        components = residualise(components.astype(np.float64), self.basis)
        gram = components.T @ components + _TINY * np.eye(components.shape[1])
        scores = components.T @ self.y
        found = np.full((2 if in_sample else 1, self.y.shape[1], len(self.folds)), np.nan)
        if in_sample:
            weights = self.everyone.fit(components, gram, scores)[0]
            fitted = components[:, : len(weights)] @ weights
        for position, fold in enumerate(self.folds):
            if not fold:
                continue
            weights, left = fold.training.fit(components, gram, scores)
            found[0, :, position] = _correlations(left[: fold.size] @ weights, fold.held_out)
            if in_sample:
                found[1, :, position] = _correlations(fitted[fold.training.out[: fold.size]], fold.in_sample)
            found[:, ~fold.usable, position] = np.nan
        return found
