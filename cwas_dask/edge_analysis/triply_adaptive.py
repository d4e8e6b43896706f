"""The options and tasks that taSPU and taNBS share. Their statistics are in adaptive_levels.py."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.design.model import Model, Rule
from cwas_dask.edge_analysis.adaptive_levels import Tests, combine_networks, single_tests_of_network
from cwas_dask.edge_analysis.edge_memory import EdgeNeed
from cwas_dask.edge_analysis.lasso_networks import ASSOCIATIONS, LassoPass, choose_densities, lasso_bytes_per_edge
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy, RegionMethod
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, named_task
from cwas_dask.engine.reductions.connectomes import stacked
from cwas_dask.errors import listing, warn
from cwas_dask.keys import digest

_CLEARLY_NOISY = 0.02  # if noise goes with the phenotype at this p or less, only plain correlations are tested


def _plain_only(model: Model) -> list[str]:
    """List the phenotypes that are tested on plain correlations alone, because the subjects' noise goes with them.

    Noise shifts the mean of partial and penalised correlations, and flipping signs cannot undo a shift.
    """
    noise_p = model.record["inference_rule"]["noise_p"]
    return [name for name, p in noise_p.items() if model.rule_of(name) is Rule.ROBUST and p <= _CLEARLY_NOISY]


_DENSITIES = Flag("LIST|cv", "Of the networks.  [default: 0.05 to 0.55, and 1]", str)


@dataclass(frozen=True, eq=False, kw_only=True)
class TriplyAdaptive(RegionMethod):
    """A method that tests the whole network by the best of many single tests."""

    dim: ClassVar[str]  # the dimension along which one network's single tests differ: power or percentile

    densities: Annotated[Numbers | None, _DENSITIES] = None
    penalty: Annotated[str, Flag("pooled|group", "The paper's, per group, can make p too small.")] = "pooled"

    @abstractmethod
    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        """Return the function that runs one network's single tests, and their values along `dim`."""

    @property
    def obstacle(self) -> str | None:
        if self.penalty == "group":
            return "--penalty group lets the labels leak into the networks"
        densities = choose_densities(self.densities)
        if densities is None or 1 not in densities:
            return "noise biases every network but that of --densities 1"
        return None

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """The last task holds every network's scores, and its clusters under each single test."""
        densities = choose_densities(self.densities)
        phenotypes = len(study.draws.model.phenotypes)
        networks = len(ASSOCIATIONS) * (len(densities) if densities else 1)
        _, values = self.single_tests()
        tested = networks * (4 + 8 * len(values))  # bytes for each edge and phenotype
        return EdgeNeed(
            working=EdgeNeed.working + tested * phenotypes + lasso_bytes_per_edge(len(study.scope.subjects), densities),
            result=(EdgeNeed.result // 2 + tested) * phenotypes,
        )

    def job(self, study: EdgeStudy) -> LassoPass:
        return LassoPass.choose(study, self.densities, self.penalty)

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        tests, values = self.single_tests()
        lasso = blocks.job
        assert isinstance(lasso, LassoPass)
        options: dict[str, Any] = {"densities": lasso.densities or "cv", "penalty": self.penalty}
        options[f"{self.dim}s"] = ", ".join(f"{value:g}" for value in values)
        plain_only = _plain_only(study.draws.model)
        if plain_only:
            options["plain_correlations_only"] = plain_only
            warn(
                f"Noise goes with {listing(map(repr, plain_only))}, and it biases partial and penalised correlations, "
                "so only the plain correlations are tested."
            )
        key = digest(self.name, lasso.key, study.draws.key, options)

        plain_network = lasso.count - 1  # correlations come first, by ascending density
        tested = []
        for network, edges in enumerate(lasso.networks(blocks)):
            muted = [] if network == plain_network else plain_only
            run_tests = partial(single_tests_of_network, tests, study.draws, study.parcels, values, muted)
            tested.append(checkpointed_task(f"{self.name}-{network}-{key}", run_tests, edges))
        density = stacked(blocks.parts("density"))
        penalty = stacked(blocks.parts("penalty"))
        arrays = named_task(f"{self.name}-{key}", partial(combine_networks, study.parcels), tested, density, penalty)

        shapes = self._result_shapes(len(study.draws.model.phenotypes))
        coords = {"association": ASSOCIATIONS, "density": lasso.densities or [np.nan], self.dim: values}
        return study.result(self.name, key, arrays, shapes, options, **coords)

    def _result_shapes(self, phenotypes: int) -> Shapes:
        """Return the dimensions and type of each variable. Only a result of several phenotypes has ``p_fwe``."""
        top_level = ["p", "p_fwe"] if phenotypes > 1 else ["p"]
        by_single_test = ("phenotype", "association", "density", self.dim)
        return {
            **dict.fromkeys(top_level, (("phenotype",), float)),
            "p_doubly": (("phenotype", "association"), float),
            "p_adaptive": (("phenotype", "association", self.dim), float),
            "p_single": (by_single_test, float),
            "best": (by_single_test, bool),
            "score": (("phenotype", *EDGE), float),
            "cluster": (("phenotype", *EDGE), np.int32),
            "degree": (("phenotype", "node"), np.int32),
            "density_reached": (("density",), float),
            "penalty": (("density",), float),
        }
