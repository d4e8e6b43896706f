"""How a result of NBS is reported."""

from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.edge_reports import LinearReport
from cwas_dask.edge_analysis.region_tables import direction_in, edge_table, subnetwork_table
from cwas_dask.errors import counted
from cwas_dask.numerics.networks.link_clusters import EXTENT_POWER, HEIGHT_POWER
from cwas_dask.results.result_kind import LEVEL, NOTHING, Chart, Pictures, Tables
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
        return (
            "The connections among {resolutions} parcels were tested by the threshold-free network-based statistic "
            f"(Baggio et al., 2018), with E = {EXTENT_POWER}, H = {HEIGHT_POWER} and the two signs {{signs}}."
        ).format(**cls.facts(result))

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        facts = super().facts(result)
        return facts | {"threshold": f"{facts['cdt']:g}" if facts["cdt"] else f"p < {facts['cluster_p']}"}

    @classmethod
    def verdict(cls, one: xr.Dataset) -> list[str]:
        table = subnetwork_table(one)
        found = table[table.p_fwe <= LEVEL]
        if "tfce" in one:
            if not len(found):
                return [f"{NOTHING}: the best edge has p = {float(one.p_fwe.min()):.3g}."]
            head, sign = (
                f"{counted(found.edges.sum(), 'edge')} at FWE {LEVEL}, in {counted(len(found), 'subnetwork')}:",
                "from",
            )
        else:
            head, sign = f"{counted(len(found), 'subnetwork')} at FWE {LEVEL}:", "="
        if not len(found):
            best = (
                f"the best subnetwork has p = {table.p_fwe.min():.3g}" if len(table) else "no edge passes the threshold"
            )
            return [f"{NOTHING}: {best}."]
        direction, rows = direction_in(one) if "t" in one else None, []
        for row in found.itertuples():
            line = (
                f"  {row.cluster}: {counted(row.edges, 'edge')} among {row.regions} regions, p {sign} {row.p_fwe:.3g}"
            )
            if direction:
                line += f"; {direction.tally(row.positive_edges, row.edges - row.positive_edges)}"
            rows.append(line)
        return [head, *rows]

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"subnetworks": subnetwork_table, "edges": edge_table} | site_tables(result)

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"subnetworks": "p_fwe"}

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        if one.degree.any():
            caveat = (
                "Each one's score draws on those that join it."
                if "tfce" in one
                else "No edge is significant by itself."
            )
            yield Chart("subnetworks", one, f"The edges behind the result. {caveat}")
        yield from super().pictures(one)
