"""What the methods that fit a linear model to each edge share: tests of pairs of networks, and findings by site."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from cwas_dask.design.design import Design
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.edge_analysis.edge_tests import as_matrix, edge_statistics, edge_tests, statistic_names
from cwas_dask.edge_analysis.region_method import EdgeStudy, RegionMethod
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, lazy_variables, named_task
from cwas_dask.errors import InputError, warn
from cwas_dask.io.tabular.region_join import with_join
from cwas_dask.keys import digest
from cwas_dask.numerics.networks.network_means import group_means, judge_means
from cwas_dask.numerics.statistics.linear import orthonormal_residuals
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.network_results import PAIR
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.network_choice import NetworkChoice
from cwas_dask.study.site_effects import MOST_FINDINGS, Finding, SiteEffects, extended, site_columns
from cwas_dask.study.study import Sites

Arrays: TypeAlias = Mapping[str, np.ndarray]
# From a method's arrays and a phenotype's number: its findings, best first, each with its name and its edges' numbers.
Picker: TypeAlias = Callable[[Arrays, int], list[tuple[str, np.ndarray]]]


@dataclass(frozen=True, eq=False)
class PairTest:
    """Constrained NBS: the mean t or F of the edges in each pair of networks."""

    draws: Draws
    flips: bool  # whether the mean is tested, so that draws flip signs
    names: tuple[str, ...]
    pairs: np.ndarray  # (pair, 2): those that have edges
    labels: np.ndarray  # each edge's pair, or -1

    @classmethod
    def of(cls, draws: Draws, flips: bool, networks: Parcels, ends: np.ndarray) -> "PairTest":
        """A parcel's edge to itself is in no pair."""
        sides, labels = np.sort(networks.labels[ends], axis=1), np.full(len(ends), -1)
        inside = (sides[:, 0] >= 0) & (ends[:, 0] != ends[:, 1])
        if not inside.any():
            raise InputError("Only one parcel lies in a network, so there is no edge to test. Check --networks.")
        pairs, labels[inside] = np.unique(sides[inside], axis=0, return_inverse=True)
        return cls(draws, flips, networks.names, pairs, labels)

    def _flipped(self) -> Drawn:
        (tested,), basis = self.draws.model.phenotypes.values(), self.draws.model.basis
        batches = [orthonormal_residuals(signs[..., None] * tested, basis) for signs in self.draws.signs()]
        return Drawn(np.concatenate(batches, dtype=np.float32).T, np.arange(len(self.draws)))

    def _means(self, edges: np.ndarray) -> Iterator[np.ndarray]:
        """Each phenotype's (pair, draw)."""
        for unit, drawn, test in edge_tests(edges, self.draws):
            own = self._flipped() if self.flips and not drawn.noise else drawn
            yield own.expand(np.hstack([group_means(each.T, self.labels) for each in edge_statistics(unit, own, test)]))

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        means = np.stack(list(self._means(edges)), axis=1)
        single = [y.shape[1] == 1 for y in self.draws.model.phenotypes.values()]
        found = dict(zip(("p_network", "p_fwe_network"), judge_means(np.abs(means)), strict=True))
        found["network_t"] = np.where(single, means[..., 0], np.nan)
        found["network_F"] = np.where(single, np.nan, means[..., 0])
        return {name: as_matrix(values.T, self.pairs, len(self.names)) for name, values in found.items()}

    def added_to(self, result: xr.Dataset, arrays: Delayed, key: str) -> xr.Dataset:
        """`arrays` come from calling this."""
        names = [*(f"network_{name}" for name in statistic_names(self.draws)), "p_network", "p_fwe_network"]
        shapes: Shapes = dict.fromkeys(names, (("phenotype", *PAIR), float))
        sizes = dict.fromkeys(PAIR, len(self.names)) | {"phenotype": len(self.draws.model.phenotypes)}
        counts = as_matrix(np.bincount(self.labels[self.labels >= 0]), self.pairs, len(self.names), 0)
        variables = lazy_variables(arrays, shapes, sizes) | {"network_edges": xr.Variable(PAIR, counts.astype(int))}
        return extended(result, variables, dict.fromkeys(PAIR, self.names), key)

    def significant(self, arrays: Arrays, phenotype: int) -> list[tuple[str, np.ndarray]]:
        """A `Picker`."""
        p = arrays["p_fwe_network"][phenotype][*self.pairs.T]
        return [
            ("networks " + " – ".join(self.names[side] for side in self.pairs[at]), np.flatnonzero(self.labels == at))
            for at in np.argsort(p, kind="stable")[: min((p <= LEVEL).sum(), MOST_FINDINGS)]
        ]


def _by_site(effects: SiteEffects, pickers: list[Picker], edges: np.ndarray, found: list[Arrays]) -> Arrays:
    """The first picker is the method's, whose edges may go either way. A pair's are summed as in its test."""

    def findings(phenotype: int) -> Iterator[Finding]:
        for at, (pick, arrays) in enumerate(zip(pickers, found, strict=True)):
            yield from (Finding(name, edges[:, own], not at) for name, own in pick(arrays, phenotype))

    return effects(map(findings, range(len(effects.model.phenotypes))))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearMethod(RegionMethod):
    groups: NetworkChoice = field(default_factory=NetworkChoice)
    sites: Sites = field(default_factory=Sites)

    def label_columns(self, design: Design | None) -> list[str]:
        return site_columns(self.sites, design)

    def completed(
        self,
        result: xr.Dataset,
        study: EdgeStudy,
        edges: Delayed,
        ends: np.ndarray,
        own: tuple[Picker, Delayed],
        flips: bool = False,
    ) -> xr.Dataset:
        """With its networks and sites, if it has any. `edges` and their `ends` are those of the finest resolution."""
        (pick, arrays), finest = own, study.finest
        pickers, found = [pick], [arrays]
        if self.groups.networks is not None:
            parcels = study.parcellations[finest]
            networks, record, joined_by = self.groups.choose(study.scope.store.space, parcels, study.regions(finest))
            test, key = PairTest.of(study.draws, flips, networks, ends), digest(result.attrs["key"], networks.key)
            pickers.append(test.significant)
            found.append(checkpointed_task(f"pairs-{key}", test, edges))
            provenance = json.dumps(with_join(provenance_of(result), joined_by) | {"networks": record})
            result = test.added_to(result, found[-1], key).assign_attrs(provenance=provenance)
        if self.sites.site and any(len(set(sites)) < 2 for sites in study.draws.model.labels.values()):
            warn(f"Sites are not described, since {self.sites.site!r} has one level.")
        if effects := SiteEffects.of(study.draws.model, len(pickers)):
            key = digest(result.attrs["key"], effects.key)
            result = effects.added_to(
                result, named_task(f"sites-{key}", partial(_by_site, effects, pickers), edges, found)
            )
        return result
