"""How a result of BWAS is reported."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.errors import counted, listing
from cwas_dask.methods.linkwise.bwas.link_tables import PRIMARIES, end_maps, link_table, p_column, primary_correction
from cwas_dask.methods.linkwise.bwas.link_verdict import link_verdict
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import BrainMap, Chart, Pictures, ResultKind, Tables
from cwas_dask.results.schema.findings import Findings, Sentence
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
        if facts["permutations"]:
            inference = "each permutation's highest link and largest cluster"
        else:
            fwhm = listing(f"{field['fwhm_mm']:.1f}" for field in provenance_of(result)["inference"].values())
            inference = (
                f"random-field theory on the {facts['search_region']}, at a smoothness of {fwhm} mm FWHM; for peaks, "
                "from Bonferroni's bound where that was smaller"
            )
        return facts | {"inference": inference, "judged_by": PRIMARIES[primary_correction(result)]}

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        record = provenance_of(result)
        tables = {dim: link_table(result, dim) for dim in ("link", "fc_cluster")}
        phenotypes = result.phenotype.values.tolist() if "phenotype" in result.dims else [None]
        verdicts = tuple(link_verdict(result, tables, phenotype) for phenotype in phenotypes)

        remarks = []
        if "primary" not in record["options"]:
            remarks.append(Sentence("No correction was chosen for this result, so the verdict is the default's."))
        kept = f"{counted(len(tables['link']), 'link')} with |z| >= {record['options']['cdt']:g}"
        remarks.append(Sentence(f"{kept}, in {counted(len(tables['fc_cluster']), 'FC cluster')}."))
        for contrast, field in record["inference"].items():
            peak = f"{min(field['peak_thresholds'].values()):.2f} ({field['peak_method']})"
            remarks.append(Sentence(f"{contrast}; FWHM {field['fwhm_mm']:.1f} mm; peak threshold {peak}."))
        return Findings(verdicts, tuple(remarks))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        tables: Tables = {
            "fc_clusters": partial(link_table, dim="fc_cluster", labels=labels),
            "links": partial(link_table, dim="link", labels=labels),
        }
        return tables | site_tables(result)

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"fc_clusters": p_column(result, primary_correction(result))}

    @classmethod
    def more_maps(cls, result: xr.Dataset) -> Iterator[tuple[str | None, str, np.ndarray]]:
        return end_maps(result)

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        yield Chart("manhattan", one, "Each kept link, at both its ends.")
        yield Chart("fc_clusters", one, "A line for each significant FC cluster.")
        variable = "ma" if one.ma.any() else "gtfce"
        yield BrainMap(variable, one, "Each node's links, summarised. This map is descriptive.")
