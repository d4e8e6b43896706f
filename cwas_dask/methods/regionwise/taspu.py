"""The triply adaptive SPU test of the whole network."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers
from cwas_dask.design.draws import Drawn
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.edge_reports import TriplyAdaptiveReport
from cwas_dask.edge_analysis.triply_adaptive import Tests, TriplyAdaptive
from cwas_dask.numerics.compiled.power_sums import POWERS, choose_powers, edge_power_sums, roots

_TOP_EDGES = 50


def _spu(
    edges: np.ndarray, drawn: Drawn, _: Model, __: str, ___: np.ndarray, powers: tuple[float, ...]
) -> dict[str, np.ndarray]:
    centred = edges - edges.mean(axis=0)
    drawn = drawn.matched_to(centred)
    sums = edge_power_sums(drawn.distinct, centred)[[POWERS.index(power) for power in powers]]
    scores = drawn.distinct[..., 0] @ centred
    score = scores[0] if len(scores) == 1 else np.linalg.norm(scores, axis=0)
    top = np.isin(np.arange(len(score)), np.argsort(-np.abs(score), kind="stable")[:_TOP_EDGES]) & (score != 0)
    return {"statistic": roots(sums, powers), "score": score, "cluster": np.tile(top, (len(sums), 1))}


class TaspuReport(TriplyAdaptiveReport):
    """What a report says of this method."""

    title = "taSPU"
    sentence = (
        "The network of {resolutions} parcels was tested by the triply adaptive sum of powered scores (Kim and Pan, "
        "2015), with the powers {powers}."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Taspu(TriplyAdaptive):
    """Test the whole network by the best SPU test over densities, powers and associations. Nothing is computed yet.

    Parameters
    ----------
    powers
        Among 1 to 8 and ``inf``; by default all.
    densities
        The shares of non-zero partial correlations to aim for, or ``"cv"`` for one by cross-validation. By
        default 0.05 to 0.55 in steps of 0.1, and 1.
    penalty
        ``"pooled"``, or ``"group"`` for the paper's penalty for each group, which can make p too small.

    The other options are those of `glm`.

    Returns
    -------
    xarray.Dataset
        Lazy ``p``, and the levels below it: ``p_doubly``, ``p_adaptive`` and ``p_single``. For the ``best`` single
        test, each edge's ``score``, and ``cluster``, which is 1 for the 50 largest.
    """

    report = TaspuReport

    dim = "power"

    powers: Annotated[Numbers | None, Flag("LIST", "Among 1 to 8 and inf.  [default: all]", str)] = None

    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        return _spu, choose_powers(self.powers)
