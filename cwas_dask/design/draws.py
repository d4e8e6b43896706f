"""The one permutation scheme: draw 0 is the observed phenotype, and every node sees the same draws."""

from dataclasses import dataclass

import numpy as np

from cwas_dask.design.model import Model
from cwas_dask.errors import InputError, check_count, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.linear import orthonormal_residuals

_DRAWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Drawn:
    """A phenotype under each distinct draw.

    Draws that differ in name only, such as two controls swapped, are computed once. They then tie
    exactly, where rounding would have ranked them at random.
    """

    distinct: np.ndarray  # float32 (column, subject, distinct draw), orthonormal within a draw
    index: np.ndarray  # the distinct draw that each draw is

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
            log_count, _ = model.blocks.arrangements(np.column_stack(list(columns.values())).tolist())
            count = round(np.exp(min(log_count, 40)))
            if count == 1:
                raise InputError(
                    f"{model.record['table']}: no permutation that the strata or families allow changes {name!r}. "
                    "Test something that varies among exchangeable subjects."
                )
            if count < len(draws):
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
        return 4 * len(self) * (2 * sum(y.size for y in self.model.phenotypes.values()) + 4 * len(self.model.basis))

    def orders(self) -> np.ndarray:
        """(draw, subject): whose phenotype each subject gets."""
        subjects = len(self.model.subjects)
        orders = np.tile(np.arange(subjects, dtype=np.int32), (len(self), 1))
        blocks = self.model.blocks
        orders[1:, blocks.members] = blocks.shuffled(np.random.default_rng(self.random_state), self.permutations)
        return orders

    def build(self) -> list[Drawn]:
        """Permute each phenotype's residuals and remove the covariates again (Freedman and Lane)."""
        orders = self.orders()
        return [self._draw(residuals, orders) for residuals in self.model.phenotypes.values()]

    def _draw(self, residuals: np.ndarray, orders: np.ndarray) -> Drawn:
        drawn = np.empty((*residuals.shape[::-1], len(orders)), np.float32)
        # Every statistic depends on a draw only through the space it spans, which these probes identify.
        probes = np.random.default_rng(0).standard_normal((2, len(residuals)))
        signatures = np.empty((len(orders), 2))
        for low in range(0, len(orders), _DRAWS_AT_ONCE):
            part = slice(low, low + _DRAWS_AT_ONCE)
            block = orthonormal_residuals(residuals[orders[part]], self.model.basis)
            drawn[..., part] = block.T
            signatures[part] = np.linalg.norm(probes @ block, axis=-1)
        _, first, inverse = np.unique(signatures.round(9), axis=0, return_index=True, return_inverse=True)
        if len(first) == len(orders):
            return Drawn(drawn, np.arange(len(orders)))
        kept = np.sort(first)
        return Drawn(np.take(drawn, kept, axis=-1), np.searchsorted(kept, first)[inverse.ravel()])
