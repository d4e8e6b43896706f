"""How the results of the region-level methods are reported."""

from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.region_tables import edge_table, level_table
from cwas_dask.errors import listing
from cwas_dask.results.result_kind import LEVEL, NOTHING, Chart, Pictures, ResultKind, Tables
from cwas_dask.results.schema.findings import Detail, Row, Sentence, Verdict


class RegionReport(ResultKind):
    """Every region-level result comes corrected."""

    corrected = True

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        sizes = result.resolution.values.ravel() if "resolution" in result.coords else [result.sizes["source"]]
        return super().facts(result) | {"resolutions": listing(sizes, 99)}


class LinearReport(RegionReport):
    """For the methods that fit a linear model to each edge."""

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        if "p_network" in one:
            caption = "Pairs of networks. A significant pair does not show which of its connections differ."
            yield Chart("communities", one.drop_dims("resolution", errors="ignore"), caption)


class TriplyAdaptiveReport(RegionReport):
    """For taSPU and taNBS."""

    references = {
        "Friedman et al., 2008": "Sparse inverse covariance estimation with the graphical lasso. Biostatistics 9:432.",
        "Kim and Pan, 2015": "Highly adaptive tests for group differences in brain functional connectivity. "
        "NeuroImage: Clinical. doi:10.1016/j.nicl.2015.10.004.",
    }

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        facts = cls.facts(result)
        if facts["densities"] == "cv":
            sparsity = "chosen by cross-validation"
        else:
            sparsity = f"for each of the densities {listing(facts['densities'], 99)}"
        text = (
            "Each subject's correlations and partial correlations were estimated by the graphical lasso (Friedman et "
            f"al., 2008), with a {facts['penalty']} penalty {sparsity}. {super().described(result)}"
        )
        if plain := listing(facts.get("plain_correlations_only", ()), 99):
            text += f" For {plain}, with which noise went, only the unpenalised correlations were tested."
        return text

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        details: list[Detail] = []
        for association, doubly_adaptive_p in one.p_doubly.to_series().items():
            details.append(Row(f"{association + 's':22}p = {doubly_adaptive_p:.3g}"))

        best = one.isel(one.best.argmax(...))
        dim = str(one.best.dims[-1])  # "power" or "percentile"
        where = f"{best.association.item()}s at density {best.density_reached.item():.2f}, {dim} {best[dim].item():g}"
        caution = "Its edges describe the result, and are not tested one by one."
        details.append(Sentence(f"The best single test is of {where}. {caution}"))

        not_reached = one.density.values[one.density_reached.values < one.density.values - 0.05]
        if len(not_reached):
            details.append(Sentence(f"The networks stay sparser than the density {listing(not_reached)}."))

        p = one.get("p_fwe", one.p).item()
        outcome = "The network relates to the phenotype" if p <= LEVEL else NOTHING
        return Verdict(f"{outcome}: p = {p:.3g}.", p <= LEVEL, tuple(details))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"tests": level_table, "edges": edge_table}

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        yield Chart("adaptive", one, "The single tests are not corrected; the adaptive ones combine them.")
        if one.degree.any():
            yield Chart("subnetworks", one, "The edges behind the result. No edge is significant by itself.")
