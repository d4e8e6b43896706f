"""The triply adaptive SPU test of the whole network."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.design.draws import Drawn
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.adaptive_levels import Tests
from cwas_dask.edge_analysis.edge_reports import TriplyAdaptiveReport
from cwas_dask.edge_analysis.triply_adaptive import TriplyAdaptive
from cwas_dask.numerics.compiled.power_sums import POWERS, choose_powers, edge_power_sums, roots

_TOP_EDGES = 50


def _spu(
    edges: np.ndarray, drawn: Drawn, model: Model, name: str, ends: np.ndarray, powers: tuple[float, ...]
) -> dict[str, np.ndarray]:
    """Run the SPU test on one network's `edges` (subject, edge) at each power (Kim and Pan 2015, section 2.3.1).

    Edge j has the score U_j = Σᵢ eᵢ·X_ij, where e is the residual phenotype. SPU(γ) = Σ_j U_j^γ, and SPU(∞) is the
    largest |U_j|. The ``statistic`` (power, distinct draw) is the γ-th root of |SPU(γ)|, which ranks the draws alike.
    ``score`` (edge) is the observed U, and ``cluster`` (power, edge) marks the largest. Only NBS needs the arguments
    `model`, `name` and `ends`.
    """
    centred = edges - edges.mean(axis=0)
    drawn = drawn.matched_to(centred)
    sums = edge_power_sums(drawn.distinct, centred)[[POWERS.index(power) for power in powers]]

    column_scores = drawn.distinct[..., 0] @ centred  # (column of the phenotype, edge)
    score = column_scores[0] if len(column_scores) == 1 else np.linalg.norm(column_scores, axis=0)
    largest = np.argsort(-np.abs(score), kind="stable")[:_TOP_EDGES]
    is_top = np.isin(np.arange(len(score)), largest) & (score != 0)
    return {"statistic": roots(sums, powers), "score": score, "cluster": np.tile(is_top, (len(sums), 1))}


class TaspuReport(TriplyAdaptiveReport):
    """What a report says of this method."""

    title = "taSPU"
    sentence = (
        "The network of {resolutions} parcels was tested by the triply adaptive sum of powered scores (Kim and Pan, "
        "2015), with the powers {powers}."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Taspu(TriplyAdaptive):
    """The best SPU test of the whole network, over densities, powers and associations."""

    report = TaspuReport

    dim = "power"

    powers: Annotated[Numbers | None, Flag("LIST", "Among 1 to 8 and inf.  [default: all]", str)] = None

    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        return _spu, choose_powers(self.powers)
