"""Multi-scale network regression (Xia et al. 2020, sections 2.1 to 2.3), from sums over the subjects.

Equation 4 minimises Σᵢ‖Aᵢ − Θ − Σ_f x_if·W·Γ_f·Wᵀ‖² + λ₁‖Θ‖_* + λ₂·Σ_f‖Γ_f‖₁. Aᵢ is subject i's matrix, x_if is that
subject's value of term f, and W says which community each node is in.

With centred x the problem separates, so the paper's block coordinate descent needs only one round. Θ is the mean
matrix with its spectrum soft-thresholded, and each pair of communities is a lasso on the subjects' block sums Wᵀ·A·W.
Communities come in pairs (k ≤ k′), and a pair that is off the diagonal counts twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel

POINTS = 9  # in the grid of each penalty
ROUNDS = 3  # of ever finer grids
_DECADES = 5  # the first grid spans this many powers of ten, down from the penalty that leaves nothing


@dataclass(frozen=True, eq=False)
class Communities:
    membership: np.ndarray  # W (node, community)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two communities k ≤ k′ of each pair, as two arrays (pair)."""
        rows, columns = np.triu_indices(self.membership.shape[1])
        return rows, columns

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """Return the block sums (vector, pair) of v·vᵀ, for each column v of `vectors` (node, vector)."""
        totals = vectors.T @ self.membership
        return totals[:, self.pairs[0]] * totals[:, self.pairs[1]]


@dataclass(frozen=True, eq=False)
class Split:
    """The sums that are needed to fit on some subjects and predict others. No permutation changes them."""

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
        """`subjects` and their `means` (node, node) are the training set's, then the test set's.

        `squares` (subject) holds every subject's ‖A‖², and `blocks` (subject, pair) every subject's block sums.
        """
        train, test = subjects
        train_mean, test_mean = means
        values, vectors = np.linalg.eigh(train_mean)
        return cls(
            train=train,
            test=test,
            values=values,
            vectors=vectors,
            vector_blocks=communities.products(vectors),
            test_values=((test_mean @ vectors) * vectors).sum(axis=0),
            test_square=float(squares[test].mean()),
            train_blocks=blocks[train],
            test_blocks=blocks[test],
            cells=communities.products(np.ones((len(values), 1)))[0],
            copies=2.0 - np.equal(*communities.pairs),
        )

    def spectra(self, penalties: np.ndarray) -> np.ndarray:
        """Return Θ's eigenvalues (λ₁, vector): those of the mean matrix, soft-thresholded at λ₁/2n (equations 5, 7)."""
        return np.sign(self.values) * (np.abs(self.values) - penalties[:, None] / (2 * len(self.train))).clip(0)


class Fit:
    """A split with its regressors `x` (subject, term), which the training set centres and scales."""

    def __init__(self, split: Split, x: np.ndarray) -> None:
        self.split = split
        spread = x[split.train].std(axis=0)
        # A term that is constant in the training set becomes 0.
        self.x = (x - x[split.train].mean(axis=0)) / np.where(spread > 1e-9 * x.std(axis=0), spread, np.inf)
        train = self.x[split.train]
        test = self.x[split.test]
        self._gram = train.T @ train  # (term, term)
        self.products = split.train_blocks.T @ train  # (pair, term)
        self._test_gram = test.T @ test / len(test)
        self._test_mean = test.mean(axis=0)
        self._test_products = split.test_blocks.T @ test / len(test)

    def gamma(self, penalties: np.ndarray) -> np.ndarray:
        """Return Γ (λ₂, pair, term), which solves equation 6 for all the terms at once."""
        return _lasso(self._gram, self.products, self.split.cells, penalties)

    def errors(self, lambda1: np.ndarray, lambda2: np.ndarray) -> np.ndarray:
        """Return the test subjects' mean ‖A − Θ − B‖² (λ₁, λ₂), where B = Σ_f x_f·W·Γ_f·Wᵀ.

        The square is expanded as ‖A − Θ‖² + (‖B‖² − 2⟨A, B⟩) + 2⟨Θ, B⟩, so that no matrix of nodes is formed.
        """
        split = self.split
        spectra = split.spectra(lambda1)
        gamma = self.gamma(lambda2)
        of_theta = split.test_square + (spectra * (spectra - 2 * split.test_values)).sum(axis=1)
        of_gamma = gamma * (split.cells[:, None] * (gamma @ self._test_gram) - 2 * self._test_products)
        crossed = 2 * (spectra @ split.vector_blocks) @ ((gamma @ self._test_mean) * split.copies).T
        return np.asarray(of_theta[:, None] + of_gamma.sum(axis=2) @ split.copies + crossed)


def tune(folds: Sequence[Fit]) -> tuple[float, float, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Choose the λ₁ and λ₂ with the least mean error over the `folds` (section 3.6).

    Each round searches a grid that spans the last round's best point ± one step. Also returns each round's two grids
    (point) and its errors (λ₁, λ₂).
    """
    # At these penalties, Θ and Γ are 0 in every fold.
    largest_lambda1 = max(2 * len(fit.split.train) * np.abs(fit.split.values).max() for fit in folds)
    largest_lambda2 = max(2 * np.abs(fit.products).max() for fit in folds)
    log_best = np.log10(np.maximum([largest_lambda1, largest_lambda2], 1e-30)) - _DECADES / 2
    step = _DECADES / (POINTS - 1)
    offsets = POINTS // 2 - np.arange(POINTS)  # descending, so that a tie goes to the simpler model
    rounds = []
    for _ in range(ROUNDS):
        log_grids = log_best[:, None] + step * offsets  # (2, point)
        lambda1, lambda2 = 10**log_grids
        errors = np.mean([fit.errors(lambda1, lambda2) for fit in folds], axis=0)
        rounds.append((lambda1, lambda2, errors))
        best1, best2 = np.unravel_index(errors.argmin(), errors.shape)
        log_best = np.array([log_grids[0, best1], log_grids[1, best2]])
        step /= POINTS // 2
    return 10 ** log_best[0], 10 ** log_best[1], rounds


@kernel
def _lasso(gram: np.ndarray, products: np.ndarray, cells: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """For each pair, minimise cells·γᵀ·gram·γ − 2·γᵀ·products + λ‖γ‖₁ by coordinate descent.

    `gram` is (term, term), `products` is (pair, term) and `cells` is (pair). Returns γ (penalty, pair, term).
    """
    pairs, terms = products.shape
    gamma = np.zeros((len(penalties), pairs, terms))
    for pair in range(pairs):
        slopes = np.zeros(terms)
        for index, penalty in enumerate(penalties):
            for _ in range(10_000):
                change = size = 0.0
                for term in range(terms):
                    unpenalised = products[pair, term] / cells[pair]
                    for other in range(terms):
                        unpenalised -= gram[term, other] * slopes[other] * (other != term)
                    shrunk = np.sign(unpenalised) * max(abs(unpenalised) - penalty / (2 * cells[pair]), 0)
                    value = shrunk / gram[term, term] if gram[term, term] > 0 else 0.0
                    change = max(change, abs(value - slopes[term]))
                    size = max(size, abs(value))
                    slopes[term] = value
                if change <= 1e-9 * size:
                    break
            gamma[index, pair] = slopes
    return gamma
