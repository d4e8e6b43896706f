"""How a result of the GLM is reported."""

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.edge_reports import LinearReport
from cwas_dask.edge_analysis.region_tables import direction_in, edge_table, resolution_table
from cwas_dask.results.attributes import provenance_of, slices_of
from cwas_dask.results.result_kind import LEVEL, NOTHING, BrainMap, Chart, Pictures, Tables
from cwas_dask.results.schema.findings import Detail, Row, Sentence, Verdict
from cwas_dask.study.site_effects import site_tables


def _percentage(share: float) -> str:
    return "n/a" if np.isnan(share) else f"{share:.1%}"


class GlmReport(LinearReport):
    """Its findings, tables, pictures and methods sentence."""

    title = "GLM-connectome"
    sentence = (
        "A general linear model was fitted to each connection at {resolutions} parcels (Bellec et al., 2015). The "
        "false discovery rate was held at {fdr:g} within each resolution (Benjamini and Hochberg, 1995), and the mean "
        "share of discoveries was given an omnibus test."
    )
    references = {
        "Bellec et al., 2015": "Impact of the resolution of brain parcels on connectome-wide association studies "
        "in fMRI. NeuroImage. doi:10.1016/j.neuroimage.2015.07.071.",
    }

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        table = resolution_table(one)
        p = one.p_omnibus.item()
        fdr = provenance_of(one)["options"]["fdr"]
        details: list[Detail] = []
        if p > LEVEL and table.discoveries.any():
            details.append(Sentence("Without a significant omnibus test, the discoveries below do not count."))

        details.append(Sentence(f"Connections at FDR {fdr:g}:"))
        direction = direction_in(one) if "t" in one else None
        for row, (_, edges) in zip(table.itertuples(), slices_of(one, ["resolution"]), strict=True):
            text = f"{row.resolution:4} parcels {row.discoveries:8,} of {row.connections:,}"
            if direction and row.discoveries:
                positive = int(np.triu((edges.p_fdr.values <= fdr) & (edges.t.values > 0)).sum())
                text += f"; {direction.tally(positive, row.discoveries - positive)}"
            details.append(Row(text))

        not_normal = _percentage(table.not_normal.max())
        unequal = _percentage(table.unequal_variance.max())
        details.append(Sentence(f"Residuals fail at {LEVEL}: normality in {not_normal}, equal variance in {unequal}."))

        outcome = "Connectivity relates to the phenotype" if p <= LEVEL else NOTHING
        return Verdict(f"{outcome}: omnibus p = {p:.3g}.", p <= LEVEL, tuple(details))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"resolutions": resolution_table, "edges": edge_table} | site_tables(result)

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        if "resolution" in result.dims:
            yield Chart("discovery_rate", result, "The share of connections found at each resolution.")

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        best = one.isel(resolution=int(one.discoveries.values.argmax())) if "resolution" in one.dims else one
        yield Chart("edges", best, "The connections, at the resolution with the highest share of discoveries.")
        yield from super().pictures(one)
        yield BrainMap("discovery_rate", best, "The share of each parcel's connections that were found.")
        if "seed_t" in best and "region" not in best.coords:
            yield BrainMap("seed_t", best, "The seed parcel's connections, whether significant or not.")
