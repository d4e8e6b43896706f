"""How a result of BWAS is reported."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.errors import counted, listing
from cwas_dask.methods.linkwise.bwas.link_tables import RULES, end_maps, link_table, p_column, rule_of
from cwas_dask.methods.linkwise.bwas.link_verdict import verdicts
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import BrainMap, Chart, Pictures, ResultKind, Tables
from cwas_dask.study.site_effects import site_tables


class BwasReport(ResultKind):
    """Its findings, tables, pictures and methods sentence."""

    title = "BWAS"
    sentence = (
        "A linear model was fitted to every link (Gong et al., 2018). Links with |z| ≥ {cdt:g} formed {clustering} "
        "clusters, each sign apart. Two-sided family-wise p-values came from {inference}. Significance was judged by "
        "{judged_by}."
    )
    references = {
        "Gong et al., 2018": "Statistical testing and power analysis for brain-wide association study. Medical "
        "Image Analysis.",
    }
    corrected = True

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        facts = super().facts(result)
        fwhm = listing(f"{each['fwhm_mm']:.1f}" for each in provenance_of(result)["inference"].values())
        parametric = (
            f"random-field theory on the {facts['search_region']}, at a smoothness of {fwhm} mm FWHM; for peaks, from "
            "Bonferroni's bound where that was smaller"
        )
        drawn = "each permutation's highest link and largest cluster"
        return facts | {
            "inference": drawn if facts["permutations"] else parametric,
            "judged_by": RULES[rule_of(result)],
        }

    @classmethod
    def findings(cls, result: xr.Dataset) -> list[str]:
        record, lines = provenance_of(result), list(verdicts(result))
        links, clusters = (len(link_table(result, dim)) for dim in ("link", "fc_cluster"))
        kept = f"{counted(links, 'link')} with |z| >= {record['options']['cdt']:g}"
        lines.append(f"{kept}, in {counted(clusters, 'FC cluster')}.")
        for contrast, facts in record["inference"].items():
            peak = f"{min(facts['peak_thresholds'].values()):.2f} ({facts['peak_method']})"
            lines.append(f"{contrast}; FWHM {facts['fwhm_mm']:.1f} mm; peak threshold {peak}.")
        return lines

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        own: Tables = {f"{dim}s": partial(link_table, dim=dim, labels=labels) for dim in ("fc_cluster", "link")}
        return own | site_tables(result)

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"fc_clusters": p_column(result, rule_of(result))}

    @classmethod
    def more_maps(cls, result: xr.Dataset) -> Iterator[tuple[str | None, str, np.ndarray]]:
        return end_maps(result)

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        yield Chart("manhattan", one, "Each kept link, at both its ends.")
        yield Chart("fc_clusters", one, "A line for each significant FC cluster.")
        yield BrainMap(
            "ma" if one.ma.any() else "gtfce", one, "Each node's links, summarised. This map is descriptive."
        )
