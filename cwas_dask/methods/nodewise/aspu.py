"""Adaptive sum of powered scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.engine.graph import Block, Output
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.projection import PowerPass
from cwas_dask.keys import digest
from cwas_dask.node_analysis.node_job import NodeJob, allocate, null_outputs, omnibus
from cwas_dask.node_analysis.node_method import NodeMethod
from cwas_dask.numerics.compiled.power_sums import POWERS, choose_powers, roots
from cwas_dask.numerics.statistics.minp import standardised
from cwas_dask.results.node_results import NodeResults
from cwas_dask.study.study import Study


def adaptive_spu(sums: np.ndarray, powers: Sequence[float]) -> dict[str, np.ndarray]:
    """Test SPU statistics (power, draw), two-sided. Their γ-th roots, standardised, break ties."""
    tested = omnibus(np.abs(sums)[:, None], standardised(roots(sums, powers)))
    return tested | {"spu": sums[:, 0], "p_spu": tested["p_variant"]}


@dataclass(frozen=True, eq=False)
class AspuJob(NodeJob):
    reduction: PowerPass
    powers: tuple[float, ...]

    @property
    def key(self) -> str:
        return digest("aspu", self.reduction.key, self.powers)

    @property
    def outputs(self) -> dict[str, Output]:
        return null_outputs(self.reduction.draws, spu={"power": len(self.powers)}, p_spu={"power": len(self.powers)})

    @property
    def need(self) -> Need:
        return Need(64 * len(POWERS) * len(self.reduction.draws))

    def options(self) -> dict[str, Any]:
        return {"powers": ", ".join(f"{power:g}" for power in self.powers)}

    def coords(self) -> dict[str, Any]:
        return {"power": list(self.powers)}

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        sums, rows = self.reduced(block), [POWERS.index(power) for power in self.powers]
        out = allocate(self.outputs, len(sums))
        for index in np.ndindex(sums.shape[:2]):
            tested = adaptive_spu(sums[index][rows], self.powers)
            for name, array in out.items():
                array[index] = tested[name]
        return out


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
    """Test each node by the best of several sums of its links' powered scores. Nothing is computed yet.

    `powers` are among 1 to 8 and ``inf``, by default all; a single one gives that SPU test. The other options
    are those of `skpcr`, but for `cross_validate` and `site`, which need components.

    Returns a lazy Dataset with ``statistic`` and ``p``, and ``spu`` and ``p_spu`` for each ``power``.
    """

    report = AspuReport

    powers: Annotated[Numbers | None, Flag("LIST", "Among 1 to 8 and inf.  [default: all]", str)] = None

    def job(self, study: Study) -> AspuJob:
        return AspuJob(PowerPass(study.scope, study.draws), choose_powers(self.powers))
