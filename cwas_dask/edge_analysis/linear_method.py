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
from cwas_dask.design.model import Rule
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
# A picker takes a method's arrays and a phenotype's number. It returns that phenotype's findings, best first, each as
# its name and the numbers of its edges.
Picker: TypeAlias = Callable[[Arrays, int], list[tuple[str, np.ndarray]]]


@dataclass(frozen=True, eq=False)
class PairTest:
    """Constrained NBS (Noble et al. 2022), which tests the mean t or F of the edges in each pair of networks."""

    draws: Draws
    flips: bool  # whether the mean is tested, so that draws flip signs
    names: tuple[str, ...]  # of the networks
    pairs: np.ndarray  # (pair, 2): the pairs of networks that have edges
    labels: np.ndarray  # (edge): each edge's pair, or -1 for none

    @classmethod
    def of(cls, draws: Draws, flips: bool, networks: Parcels, ends: np.ndarray) -> "PairTest":
        """Assign each edge of `ends` (edge, 2) to its pair of networks. A parcel's edge to itself is in no pair."""
        sides = np.sort(networks.labels[ends], axis=1)
        labels = np.full(len(ends), -1)
        inside = (sides[:, 0] >= 0) & (ends[:, 0] != ends[:, 1])
        if not inside.any():
            raise InputError("Only one parcel lies in a network, so there is no edge to test. Check --networks.")
        pairs, labels[inside] = np.unique(sides[inside], axis=0, return_inverse=True)
        return cls(draws, flips, networks.names, pairs, labels)

    def _flipped(self) -> Drawn:
        """Draw the null of a mean difference by flipping signs, since a permutation leaves a mean as it is."""
        model = self.draws.model
        (tested,) = model.phenotypes.values()
        batches = [orthonormal_residuals(signs[..., None] * tested, model.basis) for signs in self.draws.signs()]
        return Drawn(np.concatenate(batches, dtype=np.float32).T, np.arange(len(self.draws)))

    def _means(self, edges: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each phenotype's mean statistics (pair, draw)."""
        for unit, drawn, test in edge_tests(edges, self.draws):
            if self.flips and drawn.rule is Rule.PERMUTATION:
                drawn = self._flipped()
            means = [group_means(batch.T, self.labels) for batch in edge_statistics(unit, drawn, test)]
            yield drawn.expand(np.hstack(means))

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """Test `edges` (subject, edge), two-sided. Each array that is returned is (phenotype, network, network)."""
        means = np.stack(list(self._means(edges)), axis=1)  # (pair, phenotype, draw)
        p, p_fwe = judge_means(np.abs(means))
        observed = means[..., 0]
        has_t = [tested.shape[1] == 1 for tested in self.draws.model.phenotypes.values()]
        by_pair = {
            "p_network": p,
            "p_fwe_network": p_fwe,
            "network_t": np.where(has_t, observed, np.nan),
            "network_F": np.where(has_t, np.nan, observed),
        }
        return {name: as_matrix(values.T, self.pairs, len(self.names)) for name, values in by_pair.items()}

    def added_to(self, result: xr.Dataset, arrays: Delayed, key: str) -> xr.Dataset:
        """Return `result` with this test's variables. `arrays` is a lazy call of this object."""
        names = [f"network_{name}" for name in statistic_names(self.draws)] + ["p_network", "p_fwe_network"]
        shapes: Shapes = dict.fromkeys(names, (("phenotype", *PAIR), float))
        sizes = dict.fromkeys(PAIR, len(self.names)) | {"phenotype": len(self.draws.model.phenotypes)}
        counts = as_matrix(np.bincount(self.labels[self.labels >= 0]), self.pairs, len(self.names), 0)
        variables = lazy_variables(arrays, shapes, sizes) | {"network_edges": xr.Variable(PAIR, counts.astype(int))}
        return extended(result, variables, dict.fromkeys(PAIR, self.names), key)

    def significant(self, arrays: Arrays, phenotype: int) -> list[tuple[str, np.ndarray]]:
        """List the significant pairs of networks, from the smallest p. This is a `Picker`."""
        p = arrays["p_fwe_network"][phenotype][*self.pairs.T]
        count = min((p <= LEVEL).sum(), MOST_FINDINGS)
        findings = []
        for pair in np.argsort(p, kind="stable")[:count]:
            first, second = self.pairs[pair]
            name = f"networks {self.names[first]} – {self.names[second]}"
            findings.append((name, np.flatnonzero(self.labels == pair)))
        return findings


def _by_site(effects: SiteEffects, pickers: list[Picker], edges: np.ndarray, tests: list[Arrays]) -> Arrays:
    """Describe within each site the findings that each picker takes from its test's arrays.

    The first picker is the method's. Its findings may mix edges that rise with edges that fall, so they are aligned
    before they are summed. The edges of a pair of networks are summed as they are, as in the pair's test.
    """

    def findings(phenotype: int) -> Iterator[Finding]:
        for position, (pick, arrays) in enumerate(zip(pickers, tests, strict=True)):
            for name, edge_numbers in pick(arrays, phenotype):
                yield Finding(name, edges[:, edge_numbers], aligned=position == 0)

    return effects(map(findings, range(len(effects.model.phenotypes))))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearMethod(RegionMethod):
    """A region-level method that fits a linear model to each edge."""

    groups: NetworkChoice = field(default_factory=NetworkChoice)
    sites: Sites = field(default_factory=Sites)

    def label_columns(self, design: Design | None) -> list[str]:
        return site_columns(self.sites, design)

    def with_networks_and_sites(
        self,
        result: xr.Dataset,
        study: EdgeStudy,
        edges: Delayed,
        ends: np.ndarray,
        pick: Picker,
        arrays: Delayed,
        flips: bool = False,
    ) -> xr.Dataset:
        """Add to `result` the tests of pairs of networks and the effects by site, where there are networks or sites.

        `edges` and their `ends` are those of the finest resolution. `pick` takes the method's findings from its
        `arrays`. `flips` says that a mean difference is tested.
        """
        model = study.draws.model
        pickers = [pick]
        tests = [arrays]
        if self.groups.networks is not None:
            parcels = study.parcellations[study.finest]
            regions = study.regions(study.finest)
            networks, record, joined_by = self.groups.choose(study.scope.store.space, parcels, regions)
            pair_test = PairTest.of(study.draws, flips, networks, ends)
            key = digest(result.attrs["key"], networks.key)
            pair_arrays = checkpointed_task(f"pairs-{key}", pair_test, edges)
            pickers.append(pair_test.significant)
            tests.append(pair_arrays)
            provenance = json.dumps(with_join(provenance_of(result), joined_by) | {"networks": record})
            result = pair_test.added_to(result, pair_arrays, key).assign_attrs(provenance=provenance)

        if self.sites.site and any(len(set(sites)) < 2 for sites in model.labels.values()):
            warn(f"Sites are not described, since {self.sites.site!r} has one level.")
        effects = SiteEffects.of(model, len(pickers))
        if effects is not None:
            key = digest(result.attrs["key"], effects.key)
            site_arrays = named_task(f"sites-{key}", partial(_by_site, effects, pickers), edges, tests)
            result = effects.added_to(result, site_arrays)
        return result
