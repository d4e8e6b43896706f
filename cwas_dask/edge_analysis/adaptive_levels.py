"""The statistics that taSPU and taNBS share: the best of many tests of a network (Kim and Pan 2015, section 2.3).

A single test has an association (correlation or partial correlation), a density, and a value: a power of the SPU
test, or a threshold of NBS. The smallest p over densities gives an adaptive test, the smallest of those over values a
doubly adaptive test, and the smaller of those over associations the triply adaptive test. One set of draws serves all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.edge_tests import as_matrix, by_phenotype, degrees
from cwas_dask.edge_analysis.lasso_networks import ASSOCIATIONS
from cwas_dask.numerics.statistics.minp import exceedances, minimum_p, share_at_least, standardised
from cwas_dask.space.parcels import Parcels

# The single tests of one network and one phenotype. The arguments are the edges (subject, edge), the phenotype's draws,
# the model, the phenotype's name, the edges' ends (edge, 2) and the values. They return the `statistic` (value,
# distinct draw), each edge's observed `score` (edge), and its `cluster` (value, edge).
Tests = Callable[[np.ndarray, Drawn, Model, str, np.ndarray, tuple[float, ...]], dict[str, np.ndarray]]


def single_tests_of_network(
    tests: Tests, draws: Draws, parcels: Parcels, values: tuple[float, ...], muted: list[str], edges: np.ndarray
) -> dict[str, np.ndarray]:
    """Run the single tests of one network's `edges` (subject, edge). The first axis of each array is the phenotype.

    A `muted` phenotype's statistics are all 0, so their p is 1 and they have no say in the levels above.
    """
    phenotypes = []
    for name, drawn in zip(draws.model.phenotypes, draws.build(), strict=True):
        arrays = tests(edges, drawn, draws.model, name, parcels.ends(within=False), values)
        statistic = drawn.expand(arrays["statistic"])
        if name in muted:
            statistic = np.zeros_like(statistic)
        phenotypes.append(arrays | {"statistic": statistic})
    return by_phenotype(phenotypes)


def _best_along(ranks: np.ndarray, tie_breakers: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Go one level up, by the minimum-p test over an `axis` of `ranks` (..., draw).

    Minimum p-values often tie, so the largest standardised statistic decides between them. Returns the new ranks and
    their tie-breakers, both without that axis.
    """
    best_ranks = ranks.min(axis=axis)
    best_breakers = tie_breakers.max(axis=axis)
    new_ranks = [minimum_p(best_ranks[test], best_breakers[test]) for test in np.ndindex(best_ranks.shape[:-1])]
    return np.reshape(new_ranks, best_ranks.shape), best_breakers


def adaptive_levels(statistics: np.ndarray) -> list[np.ndarray]:
    """Rank every draw at each level, from `statistics` (phenotype, association, density, value, draw).

    A rank counts the draws that are at least as extreme, so p is the rank over the number of draws.
    """
    single = np.apply_along_axis(exceedances, -1, statistics)
    tie_breakers = standardised(statistics)
    adaptive, tie_breakers = _best_along(single, tie_breakers, axis=2)  # (phenotype, association, value, draw)
    doubly, tie_breakers = _best_along(adaptive, tie_breakers, axis=2)  # (phenotype, association, draw)
    triply, _ = _best_along(doubly, tie_breakers, axis=1)  # (phenotype, draw)
    return [single, adaptive, doubly, triply]


def combine_networks(
    parcels: Parcels, networks: Sequence[dict[str, np.ndarray]], density: np.ndarray, penalty: np.ndarray
) -> dict[str, Any]:
    """Give the p-values at every level, and describe the edges of each phenotype's best single test.

    `networks` holds the single tests of each association and density in turn. The `density` that was reached and its
    `penalty` are (subject, density).
    """
    statistics = np.stack([network["statistic"] for network in networks], axis=1)
    statistics = statistics.reshape(len(statistics), len(ASSOCIATIONS), -1, *statistics.shape[2:])
    draws = statistics.shape[-1]
    single, adaptive, doubly, triply = adaptive_levels(statistics)
    arrays = {
        "p_single": single[..., 0] / draws,
        "p_adaptive": adaptive[..., 0] / draws,
        "p_doubly": doubly[..., 0] / draws,
        "p": triply[..., 0] / draws,
        "p_fwe": share_at_least(-triply.min(axis=0), -triply[:, 0]),  # across the phenotypes
        "density_reached": density.mean(axis=0),
        "penalty": penalty.mean(axis=0),
    }

    ends = parcels.ends(within=False)
    tie_breakers = standardised(statistics)[..., 0]
    best_tests = []
    for phenotype, ranks in enumerate(single[..., 0]):
        best = np.lexsort((-tie_breakers[phenotype].ravel(), ranks.ravel()))[0]
        network, value = divmod(best, ranks.shape[-1])
        score = networks[network]["score"][phenotype]
        cluster = networks[network]["cluster"][phenotype, value]
        best_tests.append(
            {
                "best": np.arange(ranks.size).reshape(ranks.shape) == best,
                "score": as_matrix(score, ends, len(parcels)),
                "cluster": as_matrix(cluster, ends, len(parcels), 0),
                "degree": degrees(cluster == 1, ends, parcels),
            }
        )
    return arrays | by_phenotype(best_tests)
