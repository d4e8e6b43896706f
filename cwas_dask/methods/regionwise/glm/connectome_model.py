"""GLM-connectome: a linear model on each connection, and its omnibus test (Bellec et al. 2015).

The sections that are named here are under the paper's "Statistical testing procedures".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Rule
from cwas_dask.edge_analysis.edge_tests import as_matrix, by_phenotype, edge_tests, on_nodes
from cwas_dask.numerics.statistics.assumptions import check_assumptions
from cwas_dask.numerics.statistics.fdr import adjust, discoveries
from cwas_dask.numerics.statistics.linear import FTest, regress
from cwas_dask.numerics.statistics.link_scores import effect_sizes
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.space.parcels import Parcels

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class ConnectomeModel:
    """The tests at one resolution. Its edges include each parcel's connectivity within itself."""

    draws: Draws
    flips: bool  # whether a mean difference is tested, so that draws flip signs
    level: float  # the false discovery rate q
    parcels: Parcels
    seed: int | None  # the parcel of the seed maps, or None for the one with the most discoveries
    size: int  # of the matrices, which is that of the finest resolution

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """Test `edges` (subject, edge). The first axis of each array that is returned is the phenotype."""
        phenotypes = []
        for name, (unit, drawn, test) in zip(self.draws.model.phenotypes, edge_tests(edges, self.draws), strict=True):
            by_edge = self._fit(edges, name, test)
            ends = self.parcels.ends(within=True)
            arrays = {label: as_matrix(values, ends, self.size) for label, values in by_edge.items()}
            arrays |= self._maps(arrays)
            r2_batches = self._drawn_r2(unit, self.draws.model.of(name).phenotypes[name], drawn)
            arrays["null_share"], arrays["null_p"] = self._nulls(r2_batches, edges.shape[1], test)
            arrays["discoveries"] = np.asarray(np.mean(by_edge["p_fdr"] <= self.level))
            phenotypes.append(arrays)
        return by_phenotype(phenotypes)

    def _fit(self, edges: np.ndarray, name: str, test: FTest) -> dict[str, np.ndarray]:
        """Fit Y = X·B + E to `edges` (subject, edge), as in "GLM-connectome analysis". Each array is (edge).

        A phenotype of several columns has no single slope, so its effect, t and r are NaN.
        """
        model = self.draws.model.of(name)
        tested = model.phenotypes[name]
        slopes, _, r2 = regress(edges, model.basis, np.column_stack(list(model.contrasts[name].values())))
        f = test.f(r2)
        p = test.p(f)
        effect = slopes[0]
        t = np.copysign(np.sqrt(f), effect)
        r = np.copysign(np.sqrt(r2), effect)
        if tested.shape[1] > 1:
            effect = t = r = np.full(len(p), np.nan)
        by_edge = {"effect": effect, "t": t, "F": f, "p": p, "p_fdr": adjust(p)} | effect_sizes(r, test)

        # The assumptions are checked at the finest resolution, and the checks need independent rows.
        if len(self.parcels) == self.size and not model.within:
            p_normality, p_homoscedasticity = check_assumptions(edges, np.hstack([model.basis, tested]))
        else:
            p_normality = p_homoscedasticity = np.full(len(p), np.nan)
        return by_edge | {"p_normality": p_normality, "p_homoscedasticity": p_homoscedasticity}

    def _maps(self, matrices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From `matrices` (parcel, parcel), map (node) each parcel's share of discoveries, and the seed's edges."""
        p = matrices["p"]
        p_fdr = matrices["p_fdr"]
        discovery_rates = (p_fdr <= self.level).sum(axis=1) / np.maximum(np.isfinite(p).sum(axis=1), 1)
        seed = self.seed
        if seed is None:  # take the highest rate, and among equal rates the smallest p
            seed = np.lexsort((np.fmin.reduce(p, axis=1), -discovery_rates))[0]
        return {
            "discovery_rate": on_nodes(discovery_rates, self.parcels),
            "seed": self.parcels.labels == seed,
            "seed_t": on_nodes(np.nan_to_num(matrices["t"][seed]), self.parcels),
            "seed_F": on_nodes(np.nan_to_num(matrices["F"][seed]), self.parcels),
            "p_fdr_seed": on_nodes(np.nan_to_num(p_fdr[seed], nan=1), self.parcels, 1),
        }

    def _drawn_designs(self, tested: np.ndarray, drawn: Drawn) -> Iterator[np.ndarray]:
        """Yield each draw's design, in batches (draw, subject, column) with the `tested` columns first.

        The paper permutes the reduced model's residuals, which is the same as permuting the rows of the whole design.
        The robust test's draws are already free of the covariates, so they have only the tested columns.
        """
        design = np.hstack([tested, self.draws.model.basis])
        if drawn.rule is Rule.ROBUST:
            yield drawn.expand(drawn.distinct).T
        elif self.flips or self.draws.model.within:
            for signs in self.draws.signs():
                yield signs[..., None] * design
        else:
            for orders in self.draws.orders():
                yield design[orders]

    def _drawn_r2(self, unit: np.ndarray, tested: np.ndarray, drawn: Drawn) -> Iterator[np.ndarray]:
        """Yield the partial R² of the `unit` residuals (subject, edge) with each draw, in batches (draw, edge).

        It is the share of an edge that the tested columns explain, over the share that the covariates leave.
        """
        subjects, edges = unit.shape
        columns = tested.shape[1]
        for batch in self._drawn_designs(tested, drawn):
            pieces = min(len(batch), math.ceil(batch[:, 0].size * edges / _VALUES_AT_ONCE))
            for designs in np.array_split(batch, pieces):
                regressors = designs.swapaxes(1, 2).reshape(-1, subjects).astype(np.float32)
                squares = np.square(regressors @ unit).reshape(len(designs), -1, edges)  # (draw, column, edge)
                yield squares[:, :columns].sum(axis=1) / np.maximum(1 - squares[:, columns:].sum(axis=1), 1e-7)

    def _nulls(self, r2_batches: Iterator[np.ndarray], edges: int, test: FTest) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's share of discoveries and its smallest p, both (draw).

        In "The Benjamini–Hochberg FDR procedure", the k-th smallest of L p-values is compared with q·k/L. Those
        bounds are turned into values of R² once, so that no draw needs its p-values.
        """
        critical_r2 = test.critical_r2(self.level * np.arange(1, edges + 1) / edges)
        counts = []
        largest_r2 = []
        for batch in r2_batches:
            counts += [discoveries(r2, critical_r2) for r2 in batch]
            largest_r2.append(batch.max(axis=1))
        return np.array(counts) / edges, test.p(test.f(np.concatenate(largest_r2, dtype=np.float64)))


def across_resolutions(resolutions: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Stack each resolution's arrays as (phenotype, resolution, ...), and add the tests that span the resolutions.

    In the "Multiresolution omnibus test", the statistic is the volume of discoveries: their share of the edges,
    averaged over resolutions. It is often 0, so ties count against. ``p_fwe_peak`` compares an edge's p with each
    draw's smallest p. Both tests take each draw's extreme over the phenotypes.
    """
    arrays = {name: np.stack([resolution[name] for resolution in resolutions], axis=1) for name in resolutions[0]}
    volumes = arrays.pop("null_share").mean(axis=1)  # (phenotype, draw)
    smallest_p = arrays.pop("null_p").min(axis=(0, 1))  # (draw)
    arrays["p_omnibus"] = share_at_least(volumes.max(axis=0), volumes[:, 0])
    # The draws are in float32, so a margin makes sure that a tie counts against.
    p_fwe_peak = share_at_least(-smallest_p, -arrays["p"] * (1 + 1e-3))
    arrays["p_fwe_peak"] = np.where(np.isnan(arrays["p"]), np.nan, p_fwe_peak)
    return arrays
