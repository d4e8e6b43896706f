"""The phenotypes under the null hypothesis, by the scheme of Freedman and Lane (1983).

A draw permutes a phenotype's residuals from the covariates, or flips their signs, and then removes the covariates
again. Draw 0 is the observed phenotype, and every node sees the same draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cwas_dask.design.model import Model, Rule
from cwas_dask.design.resampling.residuals import PhenotypeResiduals
from cwas_dask.design.resampling.shuffles import (
    DRAWS_AT_ONCE,
    Shuffles,
    permutation_stream,
    remove_covariates,
    sign_stream,
)
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.draw_sums import RunningSquares
from cwas_dask.numerics.statistics.linear import orthonormal_residuals
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise

# The size of a batch of fresh draws, which is part of their random stream.
_FRESH_VALUES = 2**21
_FEWEST_FRESH_DRAWS = 32
_MOST_FRESH_DRAWS = 2048


@dataclass(frozen=True, eq=False)
class Drawn:
    """A phenotype under each distinct draw.

    Draws that differ in name only, such as two controls swapped, are computed once. They then tie
    exactly, where rounding would have ranked them at random.
    """

    distinct: np.ndarray  # float32 (column, subject, distinct draw), orthonormal within a draw
    index: np.ndarray  # (draw,): the position of each draw among the distinct ones
    noise: UnequalNoise | None = None  # for the robust test, whose draws are sign flips
    absorbed: int = 0  # degrees of freedom that subjects' means took

    @property
    def rule(self) -> Rule:
        return Rule.PERMUTATION if self.noise is None else Rule.ROBUST

    @cached_property
    def running_squares(self) -> RunningSquares:
        """The draws laid out for the compiled sums over components. This keeps a second copy of them."""
        return RunningSquares(self.distinct)

    def variances(self, kernel: np.ndarray) -> np.ndarray:
        """The part (distinct draw,) of yᵀ·K·y that is due to subjects' noise, where equal noise gives 1.

        `kernel` is K (subject, subject), with the covariates removed.
        """
        if self.noise is None:
            return np.ones(self.distinct.shape[2])
        return self.noise.variances(kernel[self.noise.pairs], self.distinct)

    def matched_to(self, features: np.ndarray) -> "Drawn":
        """Rescale the draws, so that noise like that of `features` (subject, feature) gives all the same variance."""
        return self.matched(self.noise.products(features) if self.noise else None)

    def matched(self, products: np.ndarray | None) -> "Drawn":
        """Like `matched_to`, given the features' `UnequalNoise.products`."""
        if self.noise is None or products is None:
            return self
        variances = self.noise.variances(products, self.distinct)
        return replace(self, distinct=self.distinct * np.sqrt(variances[0] / variances, dtype=np.float32))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Repeat `values` (..., distinct draw) for the draws that are alike, giving (..., draw)."""
        return values if values.shape[-1] == len(self.index) else np.take(values, self.index, axis=-1)

    def explained(self, features: np.ndarray) -> np.ndarray:
        """‖yᵀ·x‖² as (feature, distinct draw), for each draw y and each x of `features` (subject, feature)."""
        products = features.T.astype(np.float32) @ self.distinct
        products *= products
        return products[0] if len(products) == 1 else products.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Draws:
    """The recipe for the draws. It is small, so that tasks carry it and rebuild them."""

    model: Model
    permutations: int
    random_state: int

    @classmethod
    def checked(cls, model: Model, permutations: int, random_state: int) -> "Draws":
        """The recipe, after checking that every phenotype can be rearranged in enough ways."""
        draws = cls(model, check_count("permutations", permutations, 1), check_count("random_state", random_state, 0))
        for name in model.contrasts:
            count = _distinct_draws(model, name)
            if count == 1:
                raise InputError(
                    f"{model.record['table']}: no permutation that the strata or families allow changes {name!r}. "
                    "Test something that varies among exchangeable subjects."
                )
            if count < len(draws) and model.rule_of(name) is Rule.PERMUTATION:
                warn(
                    f"{model.record['table']}: {name!r} has only {count:,} distinct permutations, fewer than the "
                    f"{permutations:,} asked for. p-values below about {1 / count:.2g} say little."
                )
        return draws

    def __len__(self) -> int:
        return self.permutations + 1

    @property
    def key(self) -> str:
        return digest(self.model.key, self.permutations, self.random_state)

    @property
    def nbytes(self) -> int:
        """The most memory that `build` takes."""
        sizes = [residuals.size for residuals in self.model.phenotypes.values()]
        copied = max(sizes) if len(self.model.subjects) < 200 else 0  # with so few subjects, draws may repeat
        return 4 * len(self) * (sum(sizes) + copied) + 48 * DRAWS_AT_ONCE * max(sizes)

    def orders(self) -> Iterator[np.ndarray]:
        """The permutations in batches (draw, subject): whose phenotype each subject gets."""
        place_of_subject = np.argsort(self.model.blocks.subjects)
        for batch in permutation_stream(self.model.blocks, self.permutations, self.random_state):
            yield batch[:, place_of_subject]

    def signs(self) -> Iterator[np.ndarray]:
        """The sign flips in batches (draw, subject) of ±1, equal within a family.

        They take the place of `orders` in the test of a mean or of a change, and in the robust test.
        """
        return sign_stream(self.model.units, self.permutations, self.random_state)

    def build(self) -> list[Drawn]:
        """The draws of each of the model's phenotypes, under its rule."""
        built: dict[str, Drawn] = {}
        for rule in self.model.rules:
            names = [name for name in self.model.phenotypes if self.model.rule_of(name) is rule]
            built |= zip(names, self._build(names, rule), strict=True)
        return [built[name] for name in self.model.phenotypes]

    def _build(self, names: list[str], rule: Rule) -> list[Drawn]:
        model = self.model.under(rule)
        noise = self.model.noise_under(rule)
        flips = rule is Rule.ROBUST or model.within
        observed = [model.phenotypes[name] for name in names]
        resampled = [noise.flippable(residuals) for residuals in observed] if noise else observed
        drawn = [np.empty((*residuals.T.shape, len(self)), np.float32) for residuals in observed]
        # Every statistic depends on a draw only through the space it spans. The lengths of two random vectors'
        # projections on that space are its signature, by which equal draws are recognised.
        probes = np.random.default_rng(0).standard_normal((2, len(model.subjects)))
        signatures = np.empty((len(names), len(self), 2))

        start = 0
        for batch in self.signs() if flips else self.orders():
            part = slice(start, start + len(batch))
            sources = observed if start == 0 else resampled  # the first batch is draw 0 alone
            for residuals, out, signature in zip(sources, drawn, signatures, strict=True):
                rearranged = batch[..., None] * residuals if flips else residuals[batch]
                adjusted = orthonormal_residuals(rearranged, model.basis)  # (draw, subject, column)
                out[..., part] = adjusted.T
                signature[part] = np.linalg.norm(probes @ adjusted, axis=-1)
            start = part.stop
        # Popping frees each phenotype's array as soon as its distinct draws have been copied.
        return [Drawn(*_without_repeats(drawn.pop(0), signature), noise, model.absorbed) for signature in signatures]


def _distinct_draws(model: Model, name: str) -> int:
    """In how many ways a phenotype can be rearranged, up to e⁴⁰."""
    values = np.column_stack(list(model.contrasts[name].values()))
    if model.within:  # flipping every subject at once changes no statistic
        changing_units = len(set(model.units[values.any(axis=1)]))
        log_count = (changing_units - 1) * np.log(2)
    else:
        log_count, _ = model.blocks.arrangements(values.tolist())
    return round(float(np.exp(min(log_count, 40))))


def _without_repeats(drawn: np.ndarray, signatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Drawn.distinct` and `Drawn.index`, from `drawn` (column, subject, draw) and its `signatures` (draw, 2)."""
    _, first, inverse = np.unique(signatures.round(9), axis=0, return_index=True, return_inverse=True)
    if len(first) == len(signatures):
        return drawn, np.arange(len(signatures))
    kept = np.sort(first)
    return np.take(drawn, kept, axis=-1), np.searchsorted(kept, first)[inverse.ravel()]


class FreshDraws:
    """Any number of further draws of one phenotype, independent of those of `Draws`, a batch at a time."""

    def __init__(self, model: Model, name: str, random_state: int) -> None:
        rule = model.rule_of(name)
        self._model = model
        self._random_state = random_state
        self._noise = model.noise_under(rule)
        self._basis = model.under(rule).basis
        self._flips = rule is Rule.ROBUST or model.within
        self._place_of_subject = np.argsort(model.blocks.subjects)
        self._phenotype = PhenotypeResiduals.complete(model.under(rule), name)
        residuals = self._phenotype.residuals
        if self._noise:
            self._phenotype = replace(self._phenotype, flippable=self._noise.flippable(residuals))
        self.at_once = self._batch_size(residuals)
        self.observed = self._drawn(residuals.T[:, None].copy())

    @staticmethod
    def _batch_size(residuals: np.ndarray) -> int:
        return int(np.clip(_FRESH_VALUES // residuals.size, _FEWEST_FRESH_DRAWS, _MOST_FRESH_DRAWS))

    @classmethod
    def nbytes(cls, model: Model) -> int:
        """The most memory that a batch takes, together with the one before it."""
        return max(40 * max(cls._batch_size(y), 64) * y.size for y in model.phenotypes.values())

    def __call__(self, stream: int, batch: range) -> Drawn:
        """A batch depends only on its range and on the random state. Streams are independent of each other."""
        shuffles = Shuffles(self._model, self._random_state, batch, stream=stream)
        if self._flips:
            return self._drawn(shuffles.flipped(self._phenotype, np.float64))
        orders = np.take(shuffles.orders, self._place_of_subject, axis=1)
        return self._drawn(np.take(self._phenotype.residuals.T, orders, axis=1))

    def _drawn(self, values: np.ndarray) -> Drawn:
        """Remove the covariates from `values` (column, draw, subject), which is overwritten."""
        remove_covariates(values, self._basis)
        distinct = np.ascontiguousarray(values.astype(np.float32).swapaxes(1, 2))
        return Drawn(distinct, np.arange(values.shape[1]), self._noise, self._model.absorbed)
