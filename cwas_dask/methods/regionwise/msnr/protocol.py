"""MSNR's protocol: hold out, tune, fit and permute, with the edge and community-mean models beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy import sparse

from cwas_dask.design.draws import Draws
from cwas_dask.edge_analysis.edge_tests import as_matrix, unit_edges
from cwas_dask.numerics.networks.network_regression import Communities, Fit, Split, tune
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, orthonormal_residuals, regress, residualise
from cwas_dask.numerics.statistics.minp import share_at_least

MODELS = ("MSNR", "edges", "community means", "mean only")
_FOLDS = 5  # and a fifth of the subjects is held out from them all


@dataclass(frozen=True, eq=False)
class Protocol:
    draws: Draws
    tested: np.ndarray  # (subject, term)
    covariates: np.ndarray
    communities: Communities

    @property
    def _ends(self) -> np.ndarray:
        return np.transpose(np.triu_indices(len(self.communities.membership), 1))

    @property
    def folds(self) -> np.ndarray:
        """Each subject's fold, or _FOLDS if it is held out."""
        place = np.random.default_rng([1, self.draws.random_state]).permutation(len(self.tested))
        return np.where(place < len(place) // 5, _FOLDS, place % _FOLDS)

    @property
    def _pair_of_edge(self) -> np.ndarray:
        rows, columns = self.communities.pairs
        index = as_matrix(np.arange(len(rows)), np.transpose([rows, columns]), rows.max() + 1).astype(int)
        return np.asarray(index[tuple(self.communities.membership.argmax(axis=1)[self._ends].T)])

    def _block_sums(self, edges: np.ndarray) -> np.ndarray:
        """(subject, pair). A block on the diagonal holds each edge twice."""
        pair, inside = self._pair_of_edge, np.equal(*self.communities.pairs)
        gather = sparse.csr_array((1.0 + inside[pair], (np.arange(len(pair)), pair)), (len(pair), len(inside)))
        return np.sum([edges[:, part].astype(np.float64) @ gather[part] for part in feature_slices(edges)], axis=0)

    def summarise(self, edges: np.ndarray) -> list[Split]:
        """The one pass over the edges: a split for each fold, and last the one that predicts the held-out subjects."""
        folds, blocks, size = self.folds, self._block_sums(edges), len(self.communities.membership)
        squares = 2 * np.einsum("se,se->s", edges, edges, dtype=np.float64)
        totals = np.array([edges[folds == fold].sum(axis=0, dtype=np.float64) for fold in range(_FOLDS + 1)])
        splits = []
        for fold in range(_FOLDS + 1):
            sides = [other for other in range(_FOLDS) if other != fold], [fold]
            subjects = [np.flatnonzero(np.isin(folds, side)) for side in sides]
            means = [
                as_matrix(totals[side].sum(axis=0) / len(some), self._ends, size, 0)
                for side, some in zip(sides, subjects, strict=True)
            ]
            splits.append(Split.of(subjects, means, squares, blocks, self.communities))
        return splits

    @property
    def _basis(self) -> np.ndarray:
        model = self.draws.model
        return (model.flipped if model.robust else model).basis

    def _drawn(self) -> Iterator[np.ndarray]:
        """The tested terms' orthonormal residuals, permuted or flipped in each draw."""
        own = orthonormal_residuals(self.tested, self._basis)
        if not self.draws.model.robust:
            return (own[order] for order in chain(*self.draws.orders()))
        scaled = self.draws.model.noise.flippable(own)
        return chain([own], (scaled * signs[:, None] for signs in islice(chain(*self.draws.signs()), 1, None)))

    def _fit(self, splits: list[Split], residuals: np.ndarray) -> tuple[Fit, np.ndarray, list[Any]]:
        """Tune and fit one draw: the tested terms keep what the covariates explain, and the rest is drawn."""
        basis = self._basis
        drawn = orthonormal_residuals(residuals, basis) @ (orthonormal_residuals(self.tested, basis).T @ self.tested)
        x = np.hstack([self.tested - residualise(self.tested, basis) + drawn, self.covariates])
        *folds, final = (Fit(split, x) for split in splits)
        *penalties, rounds = tune(folds)
        return final, np.array(penalties)[:, None], rounds

    def errors(self, share: int, shares: int, splits: list[Split]) -> dict[str, np.ndarray]:
        """The held-out ``error`` of every `shares`-th draw from `share`."""
        fits = (self._fit(splits, drawn) for drawn in islice(self._drawn(), share, None, shares))
        return {"error": np.array([final.errors(*penalties).item() for final, penalties, _ in fits])}

    def _single_scale(self, values: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """t and FDR-adjusted p (term, size, size) of ordinary regressions, on all subjects."""
        x = np.hstack([self.tested, self.covariates])
        t, dof = regress(values, self.draws.model.basis[:, :1], x)[1], len(x) - 1 - x.shape[1]
        tests = [FTest.ordinary(1, dof)] * len(t)
        for term in range(len(t) if self.draws.model.robust else 0):
            columns = np.column_stack([np.ones(len(x)), np.delete(x, term, axis=1), x[:, term]])
            design = orthonormal_residuals(columns, columns[:, :0])
            noise = replace(self.draws.model.noise, basis=design[:, :-1])
            tests[term] = noise.f_test(design[:, -1:], unit_edges(values, noise.basis))
            t[term] *= np.sqrt(tests[term].gain / dof)
        p = np.array([adjust(test.p(each**2)) for test, each in zip(tests, t, strict=True)])
        return as_matrix(t, ends, size), as_matrix(p, ends, size)

    def describe(self, edges: np.ndarray, splits: list[Split], shares: list[dict[str, np.ndarray]]) -> dict[str, Any]:
        final, penalties, rounds = self._fit(splits, next(self._drawn()))
        split, pairs, size = final.split, np.transpose(self.communities.pairs), self.communities.membership.shape[1]
        spectrum, nulls = split.spectra(penalties[0])[0], np.empty(len(self.draws))
        for share, errors in enumerate(shares):
            nulls[share :: len(shares)] = errors["error"]
        counts = np.bincount(self._pair_of_edge, minlength=len(pairs))
        means = self._block_sums(edges) / np.maximum(counts * (3 - split.copies), 1)
        x = np.column_stack([np.ones(len(edges)), final.x])
        predict, rivals = x[split.test] @ np.linalg.pinv(x[split.train]), np.zeros(3)
        for part in feature_slices(edges):
            train, test = edges[split.train, part], edges[split.test, part]
            guesses = predict @ train, (predict @ means[split.train])[:, self._pair_of_edge[part]], train.mean(axis=0)
            rivals += [2 * np.square(test - guess, dtype=np.float64).sum() / len(test) for guess in guesses]
        out: dict[str, Any] = {
            "p": share_at_least(-nulls, -nulls[0] * (1 + 1e-12)),  # draws that keep no effect tie
            "error": [nulls[0], *rivals],
            "permuted_error": nulls[1:],
            "gamma": as_matrix(final.gamma(penalties[1])[0].T, pairs, size),
            "theta": (split.vectors * spectrum) @ split.vectors.T,
            "rank": np.count_nonzero(spectrum),
            "lambda1": penalties[0, 0],
            "lambda2": penalties[1, 0],
            "held_out": self.folds == _FOLDS,
        }
        out["grid_lambda1"], out["grid_lambda2"], out["grid_error"] = zip(*rounds, strict=True)
        out["t"], out["p_fdr"] = self._single_scale(edges, self._ends, len(spectrum))
        out["community_t"], out["community_p_fdr"] = self._single_scale(means[:, counts > 0], pairs[counts > 0], size)
        return out
