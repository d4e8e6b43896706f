"""How a result of NBS is reported."""

from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.edge_reports import LinearReport
from cwas_dask.edge_analysis.region_tables import direction_in, edge_table, subnetwork_table
from cwas_dask.errors import counted
from cwas_dask.numerics.networks.link_clusters import EXTENT_POWER, HEIGHT_POWER
from cwas_dask.results.result_kind import LEVEL, NOTHING, Chart, Pictures, Tables
from cwas_dask.results.schema.findings import Row, Verdict
from cwas_dask.study.site_effects import site_tables


class NbsReport(LinearReport):
    """Its findings, tables, pictures and methods sentence."""

    title = "NBS"
    sentence = (
        "Subnetworks among {resolutions} parcels were tested by the network-based statistic (Zalesky et al., 2010), "
        "by their {measure}, at an edge threshold of {threshold} with the two signs {signs}."
    )
    references = {
        "Zalesky et al., 2010": "Network-based statistic: identifying differences in brain networks. NeuroImage "
        "53:1197.",
        "Baggio et al., 2018": "Statistical inference in brain graphs using threshold-free network-based statistics. "
        "Hum Brain Mapp 39:2289.",
    }

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        if "tfce" not in result:
            return super().described(result)
        facts = cls.facts(result)
        return (
            f"The connections among {facts['resolutions']} parcels were tested by the threshold-free network-based "
            f"statistic (Baggio et al., 2018), with E = {EXTENT_POWER}, H = {HEIGHT_POWER} and the two signs "
            f"{facts['signs']}."
        )

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        facts = super().facts(result)
        return facts | {"threshold": f"{facts['cdt']:g}" if facts["cdt"] else f"p < {facts['cluster_p']}"}

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        threshold_free = "tfce" in one  # then each edge has a p-value of its own
        table = subnetwork_table(one)
        found = table[table.p_fwe <= LEVEL]
        if found.empty:
            if threshold_free:
                best = f"the best edge has p = {float(one.p_fwe.min()):.3g}"
            elif len(table):
                best = f"the best subnetwork has p = {table.p_fwe.min():.3g}"
            else:
                best = "no edge passes the threshold"
            return Verdict(f"{NOTHING}: {best}.", significant=False)

        direction = direction_in(one) if "t" in one else None
        rows = []
        for row in found.itertuples():
            p = f"p from {row.p_fwe:.3g}" if threshold_free else f"p = {row.p_fwe:.3g}"
            text = f"{row.cluster}: {counted(row.edges, 'edge')} among {row.regions} regions, {p}"
            if direction:
                text += f"; {direction.tally(row.positive_edges, row.edges - row.positive_edges)}"
            rows.append(Row(text))

        subnetworks = counted(len(found), "subnetwork")
        if threshold_free:
            headline = f"{counted(found.edges.sum(), 'edge')} at FWE {LEVEL}, in {subnetworks}"
        else:
            headline = f"{subnetworks} at FWE {LEVEL}"
        return Verdict(headline, significant=True, details=tuple(rows), introduces_rows=True)

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"subnetworks": subnetwork_table, "edges": edge_table} | site_tables(result)

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"subnetworks": "p_fwe"}

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        if one.degree.any():
            if "tfce" in one:
                caveat = "Each one's score draws on those that join it."
            else:
                caveat = "No edge is significant by itself."
            yield Chart("subnetworks", one, f"The edges behind the result. {caveat}")
        yield from super().pictures(one)
