"""What taSPU and taNBS share: the best of many tests of a whole network (Kim and Pan 2015)."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.edge_memory import EdgeNeed
from cwas_dask.edge_analysis.edge_tests import as_matrix, by_phenotype, degrees
from cwas_dask.edge_analysis.lasso_networks import ASSOCIATIONS, LassoPass, choose_densities, lasso_bytes_per_edge
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy, RegionMethod
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, named_task
from cwas_dask.engine.reductions.connectomes import stacked
from cwas_dask.errors import listing, warn
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.minp import exceedances, minimum_p, share_at_least, standardised
from cwas_dask.space.parcels import Parcels

_CLEARLY_NOISY = 0.02  # a p of noise going with the phenotype, from which only plain correlations are tested


# The single tests of one network give `statistic` (value, distinct draw), each edge's observed `score`, and `cluster`
# (value, edge).
Tests = Callable[[np.ndarray, Drawn, Model, str, np.ndarray, tuple[float, ...]], dict[str, np.ndarray]]


def _plain_only(model: Model) -> list[str]:
    """The phenotypes tested on plain correlations alone. Noise moves the mean of the others, which no flip undoes."""
    linked = model.record["inference_rule"]["noise_p"]
    return [name for name, p in linked.items() if name in model.robust and p <= _CLEARLY_NOISY]


def _each_phenotype(
    tests: Tests, draws: Draws, parcels: Parcels, values: tuple[float, ...], muted: list[str], edges: np.ndarray
) -> dict[str, np.ndarray]:
    """The single tests of one network, with the phenotype as the first axis of each array.

    A `muted` phenotype's statistics are all 0, so their p is 1 and they have no say in the levels above.
    """
    found = []
    for name, drawn in zip(draws.model.phenotypes, draws.build(), strict=True):
        own = tests(edges, drawn, draws.model, name, parcels.ends(within=False), values)
        found.append(own | {"statistic": drawn.expand(own["statistic"]) * (name not in muted)})
    return by_phenotype(found)


def _least(ranks: np.ndarray, continuous: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """One level up: the minimum-p test over an axis of (..., draw), and the statistic that breaks its ties."""
    best, breaker = ranks.min(axis=axis), continuous.max(axis=axis)
    return np.reshape([minimum_p(best[at], breaker[at]) for at in np.ndindex(best.shape[:-1])], best.shape), breaker


def adaptive_levels(statistics: np.ndarray) -> list[np.ndarray]:
    """From (phenotype, association, density, value, draw) to every draw's rank at each level.

    The levels are the single tests, then the best over densities, over values and over associations.
    """
    continuous = standardised(statistics)
    levels = [np.apply_along_axis(exceedances, -1, statistics)]
    for axis in (2, 2, 1):
        ranks, continuous = _least(levels[-1], continuous, axis)
        levels.append(ranks)
    return levels


def _combine(
    parcels: Parcels, networks: Sequence[dict[str, np.ndarray]], density: np.ndarray, penalty: np.ndarray
) -> dict[str, Any]:
    ends, each = parcels.ends(within=False), []
    statistics = np.stack([network["statistic"] for network in networks], axis=1)
    statistics = statistics.reshape(len(statistics), len(ASSOCIATIONS), -1, *statistics.shape[2:])
    levels, heights = adaptive_levels(statistics), standardised(statistics)[..., 0]
    for phenotype, ranks in enumerate(levels[0][..., 0]):
        best = np.lexsort((-heights[phenotype].ravel(), ranks.ravel()))[0]
        network, value = divmod(best, ranks.shape[-1])
        score, cluster = networks[network]["score"][phenotype], networks[network]["cluster"][phenotype, value]
        each.append(
            {
                "best": np.arange(ranks.size).reshape(ranks.shape) == best,
                "score": as_matrix(score, ends, len(parcels)),
                "cluster": as_matrix(cluster, ends, len(parcels), 0),
                "degree": degrees(cluster == 1, ends, parcels),
            }
        )
    names, draws = ("p_single", "p_adaptive", "p_doubly", "p"), statistics.shape[-1]
    out = {name: level[..., 0] / draws for name, level in zip(names, levels, strict=False)}
    out["p_fwe"] = share_at_least(-levels[3].min(axis=0), -levels[3][:, 0])
    return out | by_phenotype(each) | {"density_reached": density.mean(axis=0), "penalty": penalty.mean(axis=0)}


_DENSITIES = Flag("LIST|cv", "Of the networks.  [default: 0.05 to 0.55, and 1]", str)


@dataclass(frozen=True, eq=False, kw_only=True)
class TriplyAdaptive(RegionMethod):
    dim: ClassVar[str]  # what the single tests differ in, besides the network

    densities: Annotated[Numbers | None, _DENSITIES] = None
    penalty: Annotated[str, Flag("pooled|group", "The paper's, per group, can make p too small.")] = "pooled"

    @abstractmethod
    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        """Their function, and the values of `dim`."""

    @property
    def obstacle(self) -> str | None:
        if self.penalty == "group":
            return "--penalty group lets the labels leak into the networks"
        plain = 1 in (choose_densities(self.densities) or ())
        return None if plain else "noise biases every network but that of --densities 1"

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """The last task holds every network's scores, and its clusters under each single test."""
        densities, phenotypes = choose_densities(self.densities), len(study.draws.model.phenotypes)
        networks = len(ASSOCIATIONS) * len(densities or [None])
        tested = networks * (4 + 8 * len(self.single_tests()[1]))
        return EdgeNeed(
            working=EdgeNeed.working + tested * phenotypes + lasso_bytes_per_edge(len(study.scope.subjects), densities),
            result=(EdgeNeed.result // 2 + tested) * phenotypes,
        )

    def job(self, study: EdgeStudy) -> LassoPass:
        return LassoPass.choose(study, self.densities, self.penalty)

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        (tests, values), source, method, dim = self.single_tests(), blocks.job, self.name, self.dim
        assert isinstance(source, LassoPass)
        family = partial(_each_phenotype, tests, study.draws, study.parcels, values)
        options: dict[str, Any] = {"densities": source.densities or "cv", "penalty": self.penalty}
        options[f"{dim}s"] = ", ".join(f"{value:g}" for value in values)
        if muted := _plain_only(study.draws.model):
            options["plain_correlations_only"] = muted
            warn(
                f"Noise goes with {listing(map(repr, muted))}, and it biases partial and penalised correlations, so "
                "only the plain correlations are tested."
            )
        key = digest(method, source.key, study.draws.key, options)
        fitted = [stacked(blocks.parts(name)) for name in ("density", "penalty")]
        tested = [
            checkpointed_task(f"{method}-{at}-{key}", partial(family, [] if at == source.count - 1 else muted), edges)
            for at, edges in enumerate(source.networks(blocks))  # correlations come first, by ascending density
        ]
        single = ("phenotype", "association", "density", dim)
        shapes: Shapes = {
            **dict.fromkeys(["p", "p_fwe"] if len(study.draws.model.phenotypes) > 1 else ["p"], (single[:1], float)),
            "p_doubly": (single[:2], float),
            "p_adaptive": ((*single[:2], dim), float),
            "p_single": (single, float),
            "best": (single, bool),
            "score": (("phenotype", *EDGE), float),
            "cluster": (("phenotype", *EDGE), np.int32),
            "degree": (("phenotype", "node"), np.int32),
            **dict.fromkeys(["density_reached", "penalty"], (("density",), float)),
        }
        coords = {"association": ASSOCIATIONS, "density": source.densities or [np.nan], dim: values}
        arrays = named_task(f"{method}-{key}", partial(_combine, study.parcels), tested, *fitted)
        return study.result(method, key, arrays, shapes, options, **coords)
