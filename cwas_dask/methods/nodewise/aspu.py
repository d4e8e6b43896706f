"""The adaptive sum of powered scores (Pan et al., 2014).

Each connection j of a seed has a score U_j = Σᵢ yᵢ·z_ij. SPU(γ) = Σ_j U_j^γ, and SPU(∞) = max |U_j|. These cannot be
found from a Gram matrix, so the reduction, `PowerPass`, sums them under every draw as the tiles go by.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.design.draws import Drawn
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.projection import PowerPass
from cwas_dask.node_analysis.node_method import NodeMethod
from cwas_dask.node_analysis.node_statistic import NodeStatistic, Seed, omnibus
from cwas_dask.node_analysis.statistic_job import StatisticJob
from cwas_dask.numerics.compiled.power_sums import POWERS, choose_powers, roots
from cwas_dask.numerics.statistics.minp import standardised
from cwas_dask.results.node_results import NodeResults
from cwas_dask.study.study import Study


def adaptive_spu(sums: np.ndarray, powers: Sequence[float]) -> dict[str, np.ndarray]:
    """aSPU = min over γ of the two-sided p of SPU(γ), from the statistics `sums` (power, draw).

    Their γ-th roots, standardised, break ties. Returns what `omnibus` does, with the observed ``spu`` (power) and
    the p of each, ``p_spu`` (power).
    """
    tested = omnibus(np.abs(sums)[:, None], standardised(roots(sums, powers)))
    return tested | {"spu": sums[:, 0], "p_spu": tested["p_variant"]}


def _all_sums(seed: Seed) -> np.ndarray:
    return seed.summary


def _test_phenotype(phenotype: int, powers: Sequence[float], sums: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
    """Test one phenotype's part of `sums` (phenotype, power, draw). The reduction has already used the draws."""
    rows = [POWERS.index(power) for power in powers]
    return adaptive_spu(sums[phenotype, rows], powers)


class AspuReport(NodeResults):
    """What a report says of this method."""

    title = "aSPU"
    sentence = (
        "Each node's connectivity was tested by the adaptive sum of powered scores (Pan et al., 2014), with the "
        "powers {powers}."
    )
    references = {
        "Pan et al., 2014": "A powerful and adaptive association test for rare variants. Genetics 197:1081.",
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class Aspu(NodeMethod):
    """Test each node by the best of several sums of its links' powered scores. Nothing is computed yet."""

    report = AspuReport

    powers: Annotated[Numbers | None, Flag("LIST", "Among 1 to 8 and inf.  [default: all]", str)] = None

    def job(self, study: Study) -> StatisticJob:
        """It keeps no summary that is free of the phenotype, so it has neither effect sizes nor fresh draws."""
        reduction = PowerPass(study.scope, study.draws)
        powers = choose_powers(self.powers)
        phenotypes = study.draws.model.phenotypes
        statistic = NodeStatistic(
            reduction=reduction,
            features=_all_sums,
            options={"powers": ", ".join(f"{power:g}" for power in powers)},
            test={name: partial(_test_phenotype, position, powers) for position, name in enumerate(phenotypes)},
            observed={"spu": {"power": len(powers)}, "p_spu": {"power": len(powers)}},
            coords={"power": list(powers)},
            memory=Need(64 * len(POWERS) * len(study.draws)),
            key_parts=(reduction.key, powers),
        )
        return StatisticJob(self.name, statistic, study.draws)
