"""Multi-scale network regression (Xia et al., 2020), from sums over the subjects.

It minimises Σᵢ‖Aᵢ − Θ − Σ_f x_if·W·Γ_f·Wᵀ‖² + λ₁‖Θ‖_* + λ₂·Σ_f‖Γ_f‖₁. With centred x the problem separates: Θ is the
mean matrix with its spectrum soft-thresholded, and each pair of communities is a lasso on the subjects' block sums.
Communities come in pairs (k ≤ k′), and a pair that is off the diagonal counts twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel

POINTS, ROUNDS = 9, 3
_DECADES = 5  # below the penalty that leaves nothing


@dataclass(frozen=True, eq=False)
class Communities:
    membership: np.ndarray  # W (node, community)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.triu_indices(self.membership.shape[1])
        return rows, columns

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """The block sums (vector, pair) of v·vᵀ, for each column v of `vectors`."""
        totals = vectors.T @ self.membership
        return totals[:, self.pairs[0]] * totals[:, self.pairs[1]]


@dataclass(frozen=True, eq=False)
class Split:
    """What no permutation changes about fitting on some subjects and predicting others."""

    train: np.ndarray
    test: np.ndarray
    values: np.ndarray  # the spectrum of the training subjects' mean matrix
    vectors: np.ndarray
    vector_blocks: np.ndarray  # (vector, pair)
    test_values: np.ndarray  # vᵀ·(the test subjects' mean matrix)·v
    test_square: float  # their mean ‖A‖²
    train_blocks: np.ndarray  # (subject, pair)
    test_blocks: np.ndarray
    cells: np.ndarray  # entries in each pair's block
    copies: np.ndarray  # 1 on the diagonal, and 2 off it

    @classmethod
    def of(
        cls,
        subjects: Sequence[np.ndarray],
        means: Sequence[np.ndarray],
        squares: np.ndarray,
        blocks: np.ndarray,
        communities: Communities,
    ) -> "Split":
        """`subjects` and `means` are the training set's, then the test set's. The other arrays cover everyone."""
        (train, test), (values, vectors) = subjects, np.linalg.eigh(means[0])
        return cls(
            train=train,
            test=test,
            values=values,
            vectors=vectors,
            vector_blocks=communities.products(vectors),
            test_values=((means[1] @ vectors) * vectors).sum(axis=0),
            test_square=float(squares[test].mean()),
            train_blocks=blocks[train],
            test_blocks=blocks[test],
            cells=communities.products(np.ones((len(values), 1)))[0],
            copies=2.0 - np.equal(*communities.pairs),
        )

    def spectra(self, penalties: np.ndarray) -> np.ndarray:
        """Θ's eigenvalues (λ₁, vector)."""
        return np.sign(self.values) * (np.abs(self.values) - penalties[:, None] / (2 * len(self.train))).clip(0)


class Fit:
    """A split with its regressors `x` (subject, term), which the training set centres and scales."""

    def __init__(self, split: Split, x: np.ndarray) -> None:
        self.split, spread = split, x[split.train].std(axis=0)
        self.x = (x - x[split.train].mean(axis=0)) / np.where(spread > 1e-9 * x.std(axis=0), spread, np.inf)
        train, test = self.x[split.train], self.x[split.test]
        self._gram, self.products = train.T @ train, split.train_blocks.T @ train
        self._test_gram, self._test_mean = test.T @ test / len(test), test.mean(axis=0)
        self._test_products = split.test_blocks.T @ test / len(test)

    def gamma(self, penalties: np.ndarray) -> np.ndarray:
        """Γ (λ₂, pair, term)."""
        return _lasso(self._gram, self.products, self.split.cells, penalties)

    def errors(self, low_rank: np.ndarray, sparse: np.ndarray) -> np.ndarray:
        """The test subjects' mean ‖A − Â‖² (λ₁, λ₂)."""
        split, spectra, gamma = self.split, self.split.spectra(low_rank), self.gamma(sparse)
        of_theta = split.test_square + (spectra * (spectra - 2 * split.test_values)).sum(axis=1)
        terms = gamma * (split.cells[:, None] * (gamma @ self._test_gram) - 2 * self._test_products)
        crossed = 2 * (spectra @ split.vector_blocks) @ ((gamma @ self._test_mean) * split.copies).T
        return np.asarray(of_theta[:, None] + terms.sum(axis=2) @ split.copies + crossed)


def tune(folds: Sequence[Fit]) -> tuple[float, float, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """λ₁ and λ₂ of least mean error, and each round's grids and errors. A round spans the last one's best ± a step."""
    most = [
        max(2 * len(fit.split.train) * np.abs(fit.split.values).max() for fit in folds),
        max(2 * np.abs(fit.products).max() for fit in folds),
    ]
    step = _DECADES / (POINTS - 1)
    centres, offsets, rounds = np.log10(np.maximum(most, 1e-30)) - _DECADES / 2, POINTS // 2 - np.arange(POINTS), []
    for _ in range(ROUNDS):
        grids = centres[:, None] + step * offsets  # descending, so that a tie goes to the simpler model
        errors = np.mean([fit.errors(*10**grids) for fit in folds], axis=0)
        centres, step = grids[[0, 1], np.unravel_index(errors.argmin(), errors.shape)], step / (POINTS // 2)
        rounds.append((10 ** grids[0], 10 ** grids[1], errors))
    return 10 ** centres[0], 10 ** centres[1], rounds


@kernel
def _lasso(gram: np.ndarray, products: np.ndarray, cells: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """For each pair, minimise cells·γᵀ·gram·γ − 2·γᵀ·products + λ‖γ‖₁ by coordinate descent."""
    pairs, terms = products.shape
    gamma = np.zeros((len(penalties), pairs, terms))
    for pair in range(pairs):
        own = np.zeros(terms)
        for index, penalty in enumerate(penalties):
            for _ in range(10_000):
                change = size = 0.0
                for term in range(terms):
                    free = products[pair, term] / cells[pair]
                    for other in range(terms):
                        free -= gram[term, other] * own[other] * (other != term)
                    shrunk = np.sign(free) * max(abs(free) - penalty / (2 * cells[pair]), 0)
                    value = shrunk / gram[term, term] if gram[term, term] > 0 else 0.0
                    change, size, own[term] = max(change, abs(value - own[term])), max(size, abs(value)), value
                if change <= 1e-9 * size:
                    break
            gamma[index, pair] = own
    return gamma
