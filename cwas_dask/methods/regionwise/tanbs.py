"""The triply adaptive NBS test of the whole network."""

from dataclasses import dataclass
from itertools import chain
from typing import Annotated

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.design.draws import Drawn
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.edge_reports import TriplyAdaptiveReport
from cwas_dask.edge_analysis.edge_tests import edge_statistics, f_test, unit_edges
from cwas_dask.edge_analysis.region_tables import edge_table, level_table, subnetwork_table
from cwas_dask.edge_analysis.triply_adaptive import Tests, TriplyAdaptive
from cwas_dask.numerics.networks.link_clusters import by_size, label_subnetworks, largest_subnetworks
from cwas_dask.results.result_kind import Tables

_PERCENTILES = (10, 25, 50, 75, 90, 95)


def _nbs(
    edges: np.ndarray, drawn: Drawn, model: Model, name: str, ends: np.ndarray, percentiles: tuple[float, ...]
) -> dict[str, np.ndarray]:
    unit = unit_edges(edges, model.of(name).basis)
    batches = edge_statistics(unit, drawn.matched_to(unit), f_test(model, name, unit))
    first = next(batches)
    # The thresholds are fixed from the observed statistics, over the edges that vary.
    score, varying = first[0], np.abs(first[0, unit.any(axis=0)], dtype=np.float64)
    thresholds = np.percentile(varying if len(varying) else [0.0], percentiles)
    sizes = [largest_subnetworks(np.abs(batch), ends, thresholds, False) for batch in chain([first], batches)]
    clusters = [by_size(label_subnetworks(np.abs(score) > each, ends), np.ones(len(ends)))[0] for each in thresholds]
    return {"statistic": np.hstack(sizes), "score": score, "cluster": np.array(clusters)}


class TanbsReport(TriplyAdaptiveReport):
    """What a report says of this method."""

    title = "taNBS"
    sentence = (
        "The network of {resolutions} parcels was tested by the triply adaptive network-based statistic (Kim and Pan, "
        "2015), with thresholds at the percentiles {percentiles} of |t|."
    )

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"tests": level_table, "subnetworks": subnetwork_table, "edges": edge_table}


@dataclass(frozen=True, eq=False, kw_only=True)
class Tanbs(TriplyAdaptive):
    """Test the whole network by the best NBS test over densities, thresholds and associations. Nothing is computed yet.

    The thresholds are `percentiles` of the observed |t|, by default 10, 25, 50, 75, 90 and 95. The other options and
    the result are those of `taspu`, with t as the ``score`` and the best test's subnetworks as ``cluster``.
    """

    report = TanbsReport

    dim = "percentile"

    percentiles: Annotated[Numbers | None, Flag("LIST", "Of |t|.  [default: 10,25,50,75,90,95]", str)] = None

    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        given, mend = self.percentiles, "Give percentiles between 0 and 100, such as 50,90."
        return _nbs, parse_numbers("percentiles", _PERCENTILES if given is None else given, lambda q: 0 < q < 100, mend)
