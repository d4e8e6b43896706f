"""MSNR's protocol: hold out, tune, fit and permute, with two single-scale models beside it.

It follows Xia et al. (2020), sections 3.6 to 3.8. The model itself is in numerics/networks/network_regression.py.
A subject's matrix A has a zero diagonal, and holds each edge twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Rule
from cwas_dask.edge_analysis.edge_tests import as_matrix, unit_edges
from cwas_dask.numerics.networks.network_regression import Communities, Fit, Split, tune
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, orthonormal_residuals, regress, residualise
from cwas_dask.numerics.statistics.minp import share_at_least

MODELS = ("MSNR", "edges", "community means", "mean only")
_FOLDS = 5
_HELD_OUT = _FOLDS  # the fold number of the fifth of the subjects that is in no training set


@dataclass(frozen=True, eq=False)
class Protocol:
    """Its tasks are `summarise`, then `errors` for each share of the draws, and last `describe`."""

    draws: Draws
    tested: np.ndarray  # (subject, term)
    covariates: np.ndarray  # (subject, term)
    communities: Communities

    @property
    def _rule(self) -> Rule:
        """The terms are tested together, so they share one rule."""
        (rule,) = self.draws.model.rules
        return rule

    @property
    def _basis(self) -> np.ndarray:
        """The intercept and the covariates, as orthonormal columns (subject, column)."""
        return self.draws.model.under(self._rule).basis

    @property
    def _ends(self) -> np.ndarray:
        """The two parcels of each edge (edge, 2)."""
        return np.transpose(np.triu_indices(len(self.communities.membership), 1))

    @property
    def folds(self) -> np.ndarray:
        """Each subject's fold, or `_HELD_OUT`."""
        shuffled = np.random.default_rng([1, self.draws.random_state]).permutation(len(self.tested))
        return np.where(shuffled < len(shuffled) // 5, _HELD_OUT, shuffled % _FOLDS)

    @property
    def _pair_of_edge(self) -> np.ndarray:
        """The number of the pair of communities that each edge joins (edge)."""
        rows, columns = self.communities.pairs
        pair_numbers = as_matrix(np.arange(len(rows)), np.transpose([rows, columns]), rows.max() + 1).astype(int)
        community_of_parcel = self.communities.membership.argmax(axis=1)
        first, second = community_of_parcel[self._ends].T
        return np.asarray(pair_numbers[first, second])

    def _block_sums(self, edges: np.ndarray) -> np.ndarray:
        """Sum `edges` (subject, edge) into Wᵀ·A·W (subject, pair). A block on the diagonal holds each edge twice."""
        pair = self._pair_of_edge
        on_diagonal = np.equal(*self.communities.pairs)
        weights = np.where(on_diagonal[pair], 2.0, 1.0)
        gather = sparse.csr_array((weights, (np.arange(len(pair)), pair)), (len(pair), len(on_diagonal)))
        return np.sum([edges[:, part].astype(np.float64) @ gather[part] for part in feature_slices(edges)], axis=0)

    def summarise(self, edges: np.ndarray) -> list[Split]:
        """Reduce `edges` (subject, edge) to the sums that every draw's fit needs (section 3.6).

        There is a split for each fold, and last the one that trains on all folds and predicts the held-out subjects.
        """
        folds = self.folds
        parcels = len(self.communities.membership)
        block_sums = self._block_sums(edges)
        squares = 2 * np.einsum("se,se->s", edges, edges, dtype=np.float64)  # each subject's ‖A‖²
        fold_sums = np.array([edges[folds == fold].sum(axis=0, dtype=np.float64) for fold in range(_FOLDS + 1)])
        splits = []
        for test_fold in range(_FOLDS + 1):
            train_folds = [fold for fold in range(_FOLDS) if fold != test_fold]
            train = np.flatnonzero(np.isin(folds, train_folds))
            test = np.flatnonzero(folds == test_fold)
            train_mean = as_matrix(fold_sums[train_folds].sum(axis=0) / len(train), self._ends, parcels, 0)
            test_mean = as_matrix(fold_sums[test_fold] / len(test), self._ends, parcels, 0)
            splits.append(Split.of((train, test), (train_mean, test_mean), squares, block_sums, self.communities))
        return splits

    def _drawn(self) -> Iterator[np.ndarray]:
        """Yield the tested terms' orthonormal residuals (subject, term): as observed, then permuted or flipped."""
        residuals = orthonormal_residuals(self.tested, self._basis)
        if self._rule is Rule.PERMUTATION:
            for order in chain(*self.draws.orders()):
                yield residuals[order]
        else:
            yield residuals
            flippable = self.draws.model.noise.flippable(residuals)
            for signs in islice(chain(*self.draws.signs()), 1, None):
                yield flippable * signs[:, None]

    def _fit(self, splits: list[Split], residuals: np.ndarray) -> tuple[Fit, np.ndarray, list[Any]]:
        """Tune and fit one draw's `residuals` (subject, term).

        The tested terms keep the part that the covariates explain, and the rest is drawn. Returns the fit that
        predicts the held-out subjects, its λ₁ and λ₂ as (2, 1), and the rounds of `tune`.
        """
        basis = self._basis
        explained = self.tested - residualise(self.tested, basis)
        to_units_of_terms = orthonormal_residuals(self.tested, basis).T @ self.tested
        drawn = orthonormal_residuals(residuals, basis) @ to_units_of_terms
        x = np.hstack([explained + drawn, self.covariates])
        *folds, final = [Fit(split, x) for split in splits]
        lambda1, lambda2, rounds = tune(folds)
        return final, np.array([[lambda1], [lambda2]]), rounds

    def errors(self, share: int, shares: int, splits: list[Split]) -> dict[str, np.ndarray]:
        """Return the held-out ``error`` of every `shares`-th draw, starting from draw `share` (section 3.7)."""
        errors = []
        for residuals in islice(self._drawn(), share, None, shares):
            final, (lambda1, lambda2), _ = self._fit(splits, residuals)
            errors.append(final.errors(lambda1, lambda2).item())
        return {"error": np.array(errors)}

    def _single_scale(self, values: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Regress each column of `values` (subject, edge or pair) on all the terms, in all subjects (section 3.8).

        Returns t and its FDR-adjusted p, both as matrices (term, size, size).
        """
        model = self.draws.model
        x = np.hstack([self.tested, self.covariates])
        subjects, terms = x.shape
        dof = subjects - 1 - terms
        _, t, _ = regress(values, model.basis[:, :1], x)
        p_fdr = []
        for term in range(terms):
            if self._rule is Rule.ROBUST:
                # With this term last, the last orthonormal column is what the other terms leave of it.
                columns = np.column_stack([np.ones(subjects), np.delete(x, term, axis=1), x[:, term]])
                design = orthonormal_residuals(columns, columns[:, :0])
                noise = replace(model.noise, basis=design[:, :-1])
                test = noise.f_test(design[:, -1:], unit_edges(values, noise.basis))
                t[term] *= np.sqrt(test.gain / dof)
            else:
                test = FTest.ordinary(1, dof)
            p_fdr.append(adjust(test.p(t[term] ** 2)))
        return as_matrix(t, ends, size), as_matrix(np.array(p_fdr), ends, size)

    def _rival_errors(self, edges: np.ndarray, community_means: np.ndarray, final: Fit) -> np.ndarray:
        """Return the held-out subjects' mean ‖A − Â‖² under each of the three `MODELS` after MSNR.

        They are least squares on `edges` (subject, edge), the same on `community_means` (subject, pair), and the
        training subjects' mean.
        """
        train = final.split.train
        test = final.split.test
        x = np.column_stack([np.ones(len(edges)), final.x])
        predict = x[test] @ np.linalg.pinv(x[train])  # (test subject, training subject)
        predicted_means = predict @ community_means[train]
        pair_of_edge = self._pair_of_edge
        errors = np.zeros(3)
        for part in feature_slices(edges):
            train_edges = edges[train, part]
            test_edges = edges[test, part]
            predictions = predict @ train_edges, predicted_means[:, pair_of_edge[part]], train_edges.mean(axis=0)
            for rival, predicted in enumerate(predictions):
                errors[rival] += 2 * np.square(test_edges - predicted, dtype=np.float64).sum() / len(test)
        return errors

    def describe(self, edges: np.ndarray, splits: list[Split], shares: list[dict[str, np.ndarray]]) -> dict[str, Any]:
        """Fit the observed data, and gather the result's arrays. `shares` are what the calls of `errors` returned."""
        final, (lambda1, lambda2), rounds = self._fit(splits, next(self._drawn()))
        split = final.split
        parcels, communities = self.communities.membership.shape
        pairs = np.transpose(self.communities.pairs)
        spectrum = split.spectra(lambda1)[0]

        errors = np.empty(len(self.draws))
        for share, arrays in enumerate(shares):
            errors[share :: len(shares)] = arrays["error"]
        # Equation 8, with the observed data among the draws. The margin lets draws that keep no effect tie.
        p = share_at_least(-errors, -errors[0] * (1 + 1e-12))

        # Equations 9 and 10: the mean connectivity within each community, and between each two.
        edge_counts = np.bincount(self._pair_of_edge, minlength=len(pairs))
        entries = edge_counts * np.where(np.equal(*self.communities.pairs), 2.0, 1.0)
        community_means = self._block_sums(edges) / np.maximum(entries, 1)
        has_edges = edge_counts > 0
        t, p_fdr = self._single_scale(edges, self._ends, parcels)
        community_t, community_p_fdr = self._single_scale(community_means[:, has_edges], pairs[has_edges], communities)

        grid_lambda1, grid_lambda2, grid_error = zip(*rounds, strict=True)
        return {
            "p": p,
            "error": [errors[0], *self._rival_errors(edges, community_means, final)],
            "permuted_error": errors[1:],
            "gamma": as_matrix(final.gamma(lambda2)[0].T, pairs, communities),
            "theta": (split.vectors * spectrum) @ split.vectors.T,
            "rank": np.count_nonzero(spectrum),
            "lambda1": lambda1[0],
            "lambda2": lambda2[0],
            "held_out": self.folds == _HELD_OUT,
            "grid_lambda1": grid_lambda1,
            "grid_lambda2": grid_lambda2,
            "grid_error": grid_error,
            "t": t,
            "p_fdr": p_fdr,
            "community_t": community_t,
            "community_p_fdr": community_p_fdr,
        }
