"""How a result of MSNR is reported."""

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.edge_reports import RegionReport
from cwas_dask.edge_analysis.region_tables import community_table, edge_table, model_table
from cwas_dask.errors import counted
from cwas_dask.results.result_kind import LEVEL, NOTHING, Chart, Pictures, Tables
from cwas_dask.results.schema.findings import Detail, Row, Sentence, Verdict


class MsnrReport(RegionReport):
    """Its findings, tables, pictures and methods sentence."""

    title = "MSNR"
    sentence = (
        "Multi-scale network regression (Xia et al., 2020) modelled {resolutions} parcels in {communities} "
        "communities. Its penalties were tuned by five-fold cross-validation on four fifths of the subjects, "
        "anew in each permutation, and its prediction error was tested on the rest."
    )
    references = {
        "Xia et al., 2020": "Multi-scale network regression for brain-phenotype associations. Human Brain Mapping.",
    }

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        """The tested terms are judged together, so the result has no dimension `phenotype`."""
        details: list[Detail] = [Sentence("Held-out error:")]
        for row in model_table(one).itertuples():
            details.append(Row(f"{row.model:18}{row.error:12,.2f}  {counted(row.effects, 'effect')}"))
        penalties = f"{one.lambda1.item():.3g} and {one.lambda2.item():.3g}"
        details.append(Sentence(f"The mean network has rank {one['rank'].item()}; the penalties are {penalties}."))

        p = one.p.item()
        outcome = "The tested terms improve prediction" if p <= LEVEL else NOTHING
        return Verdict(f"{outcome}: p = {p:.3g}.", p <= LEVEL, tuple(details))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"models": model_table, "communities": community_table, "edges": edge_table}

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        yield Chart("communities", result, "Each term's effect between communities. White is exactly zero.")
