"""Every method's permutations and sign flips come from here. Any change to a random stream changes results.

There are two streams. A test with a fixed number of draws takes `permutation_stream` or `sign_stream`. A test that
draws until its p-value is precise takes one `Shuffles` after another, each seeded by its position.

Permutations are given by *place*. The places are the subjects in the order of the exchangeability tree
(`ExchangeTree.subjects`), in which each stratum and each family is contiguous.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cwas_dask.design.blocks import ExchangeTree
from cwas_dask.design.model import Model
from cwas_dask.design.resampling.residuals import PhenotypeResiduals
from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.statistics.linear import COLLINEAR

DRAWS_AT_ONCE = 128  # part of the random stream
_TOO_MANY_TO_AGREE = 64  # so many random signs are never all the same


def _batch_sizes(draws: int) -> list[int]:
    return [min(DRAWS_AT_ONCE, draws - done) for done in range(0, draws, DRAWS_AT_ONCE)]


def permutation_stream(tree: ExchangeTree, draws: int, random_state: int) -> Iterator[np.ndarray]:
    """Batches (draw, place) of the subject whose phenotype goes to each place. The first holds the identity alone."""
    rng = np.random.default_rng(random_state)
    yield np.array([tree.subjects])
    for size in _batch_sizes(draws):
        yield tree.shuffled(rng, size)


def sign_stream(units: np.ndarray, draws: int, random_state: int) -> Iterator[np.ndarray]:
    """Batches (draw, subject) of ±1, equal within each of the `units` (subject,). The first is one row of +1."""
    rng = np.random.default_rng(random_state)
    yield np.ones((1, len(units)))
    for size in _batch_sizes(draws):
        yield rng.choice([-1.0, 1.0], (size, units.max() + 1))[:, units]


def tree_for(model: Model, phenotype: PhenotypeResiduals) -> ExchangeTree:
    """The tree whose permutations serve a phenotype.

    Leaving the absent subjects out of a permutation within strata gives a permutation of the others, so the model's
    tree serves all phenotypes. But a family that lacks a member swaps with other families than before.
    """
    if model.related and not phenotype.is_complete:
        return model.blocks.among(phenotype.present)
    return model.blocks


@kernel
def _permute(orders: np.ndarray, values: np.ndarray, present: np.ndarray, out: np.ndarray) -> None:
    """Write `values` in each of `orders` (draw, place), leaving out the absent. `out` is flat, with a spare element."""
    position = np.uint64(0)
    for order in orders:
        for place in range(len(order)):
            out[position] = values[order[place]]
            position += np.uint64(present[order[place]])  # so the next value overwrites an absent subject's


@kernel
def _flip(signs: np.ndarray, units: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (draw, subject) with `values` (subject,) times the `signs` (draw, unit) of the subjects' units."""
    for draw in range(len(out)):
        for subject in range(len(values)):
            out[draw, subject] = signs[draw, units[subject]] * values[subject]


def permuted(phenotype: PhenotypeResiduals, orders: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
    """The residuals in uint32 `orders` (draw, place), as (column, draw, place) without the absent subjects' places."""
    per_column = len(orders) * phenotype.n
    flat = np.empty(phenotype.columns * per_column + 1, dtype)
    for column, values in enumerate(phenotype.filled().T):
        _permute(orders, values.astype(dtype), phenotype.present, flat[column * per_column :])
    return flat[:-1].reshape(phenotype.columns, len(orders), phenotype.n)


def remove_covariates(draws: np.ndarray, basis: np.ndarray) -> None:
    """Turn float64 `draws` (column, draw, subject) into orthonormal residuals from `basis` (subject, column), in place.

    This is the second step of Freedman and Lane's (1983) scheme. A column that the covariates explain becomes zero.
    It gives what `orthonormal_residuals` does, with one matrix product for all draws.
    """
    for index, column in enumerate(draws):
        squares_before = np.einsum("ds,ds->d", column, column)
        column -= (column @ basis) @ basis.T
        for earlier in draws[:index]:
            column -= earlier * np.einsum("ds,ds->d", earlier, column)[:, None]
        squares = np.einsum("ds,ds->d", column, column)
        column *= np.where(squares > COLLINEAR**2 * squares_before, squares, np.inf)[:, None] ** -0.5


@dataclass(frozen=True, eq=False)
class Shuffles:
    """A batch of draws that any number of phenotypes share. It depends only on the random state, stream and batch."""

    model: Model
    random_state: int
    batch: range  # the draws' numbers
    stream: int = field(default=0, kw_only=True)  # streams are independent of each other

    def _rng(self) -> np.random.Generator:
        seed = np.random.SeedSequence(self.random_state, spawn_key=(self.stream, self.batch.start))
        return np.random.default_rng(seed)

    def _orders_in(self, tree: ExchangeTree) -> np.ndarray:
        return tree.shuffled(self._rng(), len(self.batch)).astype(np.uint32)

    @cached_property
    def orders(self) -> np.ndarray:
        """(draw, place): the subject whose phenotype goes to each place."""
        return self._orders_in(self.model.blocks)

    @cached_property
    def _signs(self) -> np.ndarray:
        """(draw, unit) of ±1."""
        shape = len(self.batch), self.model.units.max() + 1
        return np.asarray(1 - 2 * self._rng().integers(2, size=shape, dtype=np.int8), np.float32)

    def flipped(self, phenotype: PhenotypeResiduals, dtype: type[np.floating]) -> np.ndarray:
        """(column, draw, present subject): the residuals, with a random sign for each subject or family."""
        source = phenotype.residuals if phenotype.flippable is None else phenotype.flippable
        units = self.model.units[phenotype.present].astype(np.uint32)
        draws = np.empty((phenotype.columns, len(self.batch), phenotype.n), dtype)
        for values, out in zip(source.T, draws, strict=True):
            _flip(self._signs, units, np.ascontiguousarray(values), out)
        # The robust test flips rescaled residuals. A draw that flips all or none must still tie with the data, or few
        # families or subjects would give p-values far below one over their number of flips.
        flipping_units = np.flatnonzero(np.bincount(units[phenotype.nonzero]))
        if len(flipping_units) < _TOO_MANY_TO_AGREE:
            unchanged = np.ptp(self._signs[:, flipping_units], axis=1) == 0
            draws[:, unchanged] = phenotype.residuals.T[:, None]
        return draws

    def of(self, phenotype: PhenotypeResiduals) -> tuple[np.ndarray, np.ndarray]:
        """A phenotype's float32 draws (column, draw, place) under its rule, and the subject at each place.

        The covariates have yet to be removed from the draws again.
        """
        if phenotype.flippable is not None:
            return self.flipped(phenotype, np.float32), np.flatnonzero(phenotype.present)
        tree = tree_for(self.model, phenotype)
        orders = self.orders if tree is self.model.blocks else self._orders_in(tree)
        return permuted(phenotype, orders, np.float32), tree.subjects_among(phenotype.present)
