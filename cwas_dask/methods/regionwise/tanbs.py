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
from cwas_dask.edge_analysis.adaptive_levels import Tests
from cwas_dask.edge_analysis.edge_reports import TriplyAdaptiveReport
from cwas_dask.edge_analysis.edge_tests import edge_statistics, f_test, unit_edges
from cwas_dask.edge_analysis.region_tables import edge_table, level_table, subnetwork_table
from cwas_dask.edge_analysis.triply_adaptive import TriplyAdaptive
from cwas_dask.numerics.networks.link_clusters import by_size, label_subnetworks, largest_subnetworks
from cwas_dask.results.result_kind import Tables

_PERCENTILES = (10, 25, 50, 75, 90, 95)


def _nbs(
    edges: np.ndarray, drawn: Drawn, model: Model, name: str, ends: np.ndarray, percentiles: tuple[float, ...]
) -> dict[str, np.ndarray]:
    """Run NBS on one network's `edges` (subject, edge) at each threshold (Kim and Pan 2015, section 2.3.2).

    The ``statistic`` (threshold, distinct draw) is the number of edges in the largest connected subnetwork whose |t|
    is above the threshold. ``score`` (edge) is the observed t, and ``cluster`` (threshold, edge) its subnetworks.
    """
    unit = unit_edges(edges, model.of(name).basis)
    later_batches = edge_statistics(unit, drawn.matched_to(unit), f_test(model, name, unit))
    first_batch = next(later_batches)
    observed = first_batch[0]

    # The thresholds are fixed from the observed statistics of the edges that vary, and are kept in every draw.
    heights = np.abs(observed[unit.any(axis=0)], dtype=np.float64)
    thresholds = np.percentile(heights if len(heights) else [0.0], percentiles)
    batches = chain([first_batch], later_batches)
    sizes = [largest_subnetworks(np.abs(batch), ends, thresholds, False) for batch in batches]

    clusters = []
    for threshold in thresholds:
        labels = label_subnetworks(np.abs(observed) > threshold, ends)
        numbers, _ = by_size(labels, np.ones(len(ends)))
        clusters.append(numbers)
    return {"statistic": np.hstack(sizes), "score": observed, "cluster": np.array(clusters)}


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
    """The best NBS test of the whole network, over densities, thresholds and associations."""

    report = TanbsReport

    dim = "percentile"

    percentiles: Annotated[Numbers | None, Flag("LIST", "Of |t|.  [default: 10,25,50,75,90,95]", str)] = None

    def single_tests(self) -> tuple[Tests, tuple[float, ...]]:
        percentiles = _PERCENTILES if self.percentiles is None else self.percentiles
        mend = "Give percentiles between 0 and 100, such as 50,90."
        return _nbs, parse_numbers("percentiles", percentiles, lambda percentile: 0 < percentile < 100, mend)
