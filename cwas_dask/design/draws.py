"""The one resampling scheme: draw 0 is the observed phenotype, and every node sees the same draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cwas_dask.design.model import Model, Rule
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.draw_sums import RunningSquares
from cwas_dask.numerics.statistics.linear import COLLINEAR, orthonormal_residuals
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise

_DRAWS_AT_ONCE = 128  # part of the random stream: changing it changes every result
_FRESH_VALUES, _FRESH_AT_ONCE = 2**21, (32, 2048)  # in a batch of fresh draws, and its limits; part of their stream


@dataclass(frozen=True, eq=False)
class Drawn:
    """A phenotype under each distinct draw.

    Draws that differ in name only, such as two controls swapped, are computed once. They then tie
    exactly, where rounding would have ranked them at random.
    """

    distinct: np.ndarray  # float32 (column, subject, distinct draw), orthonormal within a draw
    index: np.ndarray  # the distinct draw that each draw is
    noise: UnequalNoise | None = None  # for the robust test, whose draws are sign flips
    absorbed: int = 0  # degrees of freedom that subjects' means took

    @property
    def rule(self) -> Rule:
        return Rule.PERMUTATION if self.noise is None else Rule.ROBUST

    @cached_property
    def running_squares(self) -> RunningSquares:
        """It keeps a second copy of the draws."""
        return RunningSquares(self.distinct)

    def variances(self, kernel: np.ndarray) -> np.ndarray:
        """What the subjects' own noise gives each distinct draw's quadratic form in a residual kernel, relatively."""
        if self.noise is None:
            return np.ones(self.distinct.shape[2])
        return self.noise.variances(kernel[self.noise.pairs], self.distinct)

    def matched_to(self, features: np.ndarray) -> "Drawn":
        """Rescaled, so that noise like that of `features` (subject, feature) spreads every draw's scores alike."""
        return self.matched(self.noise.products(features) if self.noise else None)

    def matched(self, products: np.ndarray | None) -> "Drawn":
        """The same, from the features' `UnequalNoise.products`."""
        if self.noise is None or products is None:
            return self
        variances = self.noise.variances(products, self.distinct)
        return replace(self, distinct=self.distinct * np.sqrt(variances[0] / variances, dtype=np.float32))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """From (..., distinct draw) to (..., draw)."""
        return values if values.shape[-1] == len(self.index) else np.take(values, self.index, axis=-1)

    def explained(self, features: np.ndarray) -> np.ndarray:
        """The squared length (feature, distinct draw) of the projection of `features` (subject, feature)."""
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
        draws = cls(model, check_count("permutations", permutations, 1), check_count("random_state", random_state, 0))
        for name, columns in model.contrasts.items():
            values = np.column_stack(list(columns.values()))
            log_count, _ = model.blocks.arrangements(values.tolist())
            if model.within:
                log_count = (len(set(model.noise.units[values.any(axis=1)])) - 1) * np.log(2)
            count = round(np.exp(min(log_count, 40)))
            if count == 1:
                raise InputError(
                    f"{model.record['table']}: no permutation that the strata or families allow changes {name!r}. "
                    "Test something that varies among exchangeable subjects."
                )
            if count < len(draws) and name not in model.robust:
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
        sizes = [y.size for y in self.model.phenotypes.values()]
        copy = max(sizes) if len(self.model.subjects) < 200 else 0  # where draws may repeat
        return 4 * len(self) * (sum(sizes) + copy) + 48 * _DRAWS_AT_ONCE * max(sizes)

    def orders(self) -> Iterator[np.ndarray]:
        """(draw, subject), some draws at a time: whose phenotype each subject gets."""
        blocks, rng = self.model.blocks, np.random.default_rng(self.random_state)
        yield np.arange(len(self.model.subjects))[None]
        for low in range(0, self.permutations, _DRAWS_AT_ONCE):
            shuffled = blocks.shuffled(rng, min(_DRAWS_AT_ONCE, self.permutations - low))
            yield shuffled[:, np.argsort(blocks.members)]

    def signs(self) -> Iterator[np.ndarray]:
        """In place of `orders`, for a mean, a change or the robust test: ±1 for each subject, the same in a family."""
        rng, units = np.random.default_rng(self.random_state), self.model.noise.units
        yield np.ones((1, len(units)))
        for low in range(0, self.permutations, _DRAWS_AT_ONCE):
            yield rng.choice([-1.0, 1.0], (min(_DRAWS_AT_ONCE, self.permutations - low), units.max() + 1))[:, units]

    def build(self) -> list[Drawn]:
        """Permute or flip each phenotype's residuals, and remove the covariates again (Freedman and Lane)."""
        built: dict[str, Drawn] = {}
        for robust in self.model.rules:
            names = [name for name in self.model.phenotypes if (name in self.model.robust) == robust]
            built |= zip(names, self._build(names, self.model.noise if robust else None), strict=True)
        return [built[name] for name in self.model.phenotypes]

    def _build(self, names: list[str], noise: UnequalNoise | None) -> list[Drawn]:
        model = self.model.of(names[0])
        observed = [model.phenotypes[name] for name in names]
        sources = [noise.flippable(residuals) for residuals in observed] if noise else observed
        drawn = [np.empty((*residuals.shape[::-1], len(self)), np.float32) for residuals in observed]
        # Every statistic depends on a draw only through the space it spans, which these probes identify.
        probes = np.random.default_rng(0).standard_normal((2, len(model.subjects)))
        signatures, low = np.empty((len(names), len(self), 2)), 0
        flips = bool(noise) or model.within
        for batch in self.signs() if flips else self.orders():
            part = slice(low, low + len(batch))
            for residuals, out, signature in zip(sources if low else observed, drawn, signatures, strict=True):
                block = orthonormal_residuals(batch[..., None] * residuals if flips else residuals[batch], model.basis)
                out[..., part] = block.T
                signature[part] = np.linalg.norm(probes @ block, axis=-1)
            low += len(batch)
        return [Drawn(*self._distinct(drawn.pop(0), signature), noise, model.absorbed) for signature in signatures]

    def _distinct(self, drawn: np.ndarray, signatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, first, inverse = np.unique(signatures.round(9), axis=0, return_index=True, return_inverse=True)
        if len(first) == len(self):
            return drawn, np.arange(len(self))
        kept = np.sort(first)
        return np.take(drawn, kept, axis=-1), np.searchsorted(kept, first)[inverse.ravel()]


class FreshDraws:
    """Any number of further draws of one phenotype, made as `Draws` makes them but independently, a batch at a time."""

    def __init__(self, model: Model, name: str, random_state: int) -> None:
        self._model, self._random_state, own = model, random_state, model.of(name)
        self._noise, self._basis, residuals = (
            model.noise if name in model.robust else None,
            own.basis,
            own.phenotypes[name],
        )
        self._source = self._noise.flippable(residuals) if self._noise else residuals
        self._residuals = residuals
        self._varying = np.unique(model.units_and_strata[0][np.abs(residuals).max(axis=1) > 1e-9])
        self._places = np.argsort(model.blocks.members)
        self.at_once = self._at_once(residuals)
        self.observed = self._drawn(residuals.T[:, None].copy())

    @staticmethod
    def _at_once(residuals: np.ndarray) -> int:
        return int(np.clip(_FRESH_VALUES // residuals.size, *_FRESH_AT_ONCE))

    @classmethod
    def nbytes(cls, model: Model) -> int:
        """The most memory that a batch takes, with the one before it."""
        return max(40 * max(cls._at_once(y), 64) * y.size for y in model.phenotypes.values())

    def __call__(self, stream: int, batch: range) -> Drawn:
        """A batch depends only on its range and on the random state. Streams are independent of each other."""
        rng = np.random.default_rng(np.random.SeedSequence(self._random_state, spawn_key=(stream, batch.start)))
        if self._noise or self._model.within:
            units = self._model.units_and_strata[0]
            signs = 1 - 2 * rng.integers(2, size=(len(batch), units.max() + 1), dtype=np.int8)
            values = np.take(signs, units, axis=1) * self._source.T[:, None]
            # The robust test's source is rescaled. Unflipped, it must still tie with the data, or few families or
            # subjects would give p-values far below one over their number of flips.
            values[:, np.ptp(signs[:, self._varying], axis=1) == 0] = self._residuals.T[:, None]
            return self._drawn(values)
        orders = np.take(self._model.blocks.shuffled(rng, len(batch)), self._places, axis=1)
        return self._drawn(np.take(self._source.T, orders, axis=1))

    def _drawn(self, values: np.ndarray) -> Drawn:
        """`orthonormal_residuals` of (column, draw, subject), in place and with one matrix product for all draws."""
        for at, column in enumerate(values):
            before = np.einsum("ds,ds->d", column, column)
            column -= (column @ self._basis) @ self._basis.T
            for earlier in values[:at]:
                column -= earlier * np.einsum("ds,ds->d", earlier, column)[:, None]
            left = np.einsum("ds,ds->d", column, column)
            column *= np.where(left > COLLINEAR**2 * before, left, np.inf)[:, None] ** -0.5
        distinct = np.ascontiguousarray(values.astype(np.float32).swapaxes(1, 2))
        return Drawn(distinct, np.arange(values.shape[1]), self._noise, self._model.absorbed)
