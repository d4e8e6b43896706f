"""How a result with a p-value for each node is reported."""

from functools import partial

import numpy as np
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.results.attributes import node_noun, provenance_of
from cwas_dask.results.cluster_table import cluster_table
from cwas_dask.results.primary import Correction, corrections_of, primary_of, was_chosen
from cwas_dask.results.result_kind import LEVEL, NOTHING, BrainMap, Pictures, ResultKind, Tables
from cwas_dask.results.significant_nodes import node_findings, significant_nodes
from cwas_dask.results.site_table import odd_site, site_table


def _has_sites(result: xr.Dataset) -> bool:
    return all(name in result for name in ("cluster", "site", "r_site", "r_site_left_out"))


def _headline(one: xr.Dataset, primary: Correction) -> str:
    p = one[primary.variable]
    found, least = int((p <= LEVEL).sum()), f"smallest corrected p = {float(p.min()):.2g}"
    if not found:
        return f"{NOTHING} by {primary.phrase} ({least})."
    what = f"{found:,} of {p.size:,} {node_noun(one) if 'node' in p.dims else 'networks'}"
    if primary.variable in ("p_fwe_cluster", "p_fwe_mass") and "cluster" in one:
        what = f"{counted(len(node_findings(one)), 'cluster')}, holding {what}"
    return f"Significant by {primary.phrase}: {what} ({least})."


class NodeResults(ResultKind):
    @classmethod
    def verdict(cls, one: xr.Dataset) -> list[str]:
        primary, sites = primary_of(one), odd_site(one) if _has_sites(one) else []
        if one.sizes["node"] == 1:
            decisive = primary.variable if primary else "p"  # which may be corrected across phenotypes
            shown = ["statistic", "r2", "r_cv", "p", *[decisive] * (abs(one[decisive].item() - one.p.item()) > 1e-12)]
            values = ", ".join(f"{name} {one[name].item():.5g}" for name in shown if name in one)
            return [f"{'Significant' if one[decisive].item() <= LEVEL else NOTHING}: {values}", *sites]

        def row(label: str, variable: str, mark: str = "") -> str:
            return f"  {label:18}{int((one[variable] <= LEVEL).sum()):8,}{mark}"

        size = f"{counted(one.sizes['node'], 'node')}, smallest p {float(one.p.min()):.2g}."
        lines = [f"{size} Nodes with p <= {LEVEL}:", row("uncorrected", "p")]
        if primary is None:
            return ["These p-values are not corrected for testing many nodes.", *lines]
        lines += [
            row(each.label, each.variable, "  primary" if each is primary else "  secondary")
            for each in corrections_of(one).values()
            if "node" in one[each.variable].dims
        ]
        lost = "primary" in provenance_of(one).get("correction", {})
        cause = "This selection lacks the chosen correction" if lost else "No correction was chosen for this result"
        unchosen = [f"{cause}, so the verdict is the default's."] * (not was_chosen(one))
        return [_headline(one, primary), *unchosen, *lines, *sites]

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        tables: Tables = {"clusters": partial(cluster_table, labels=labels)} if "cluster" in result else {}
        return tables | ({"sites": site_table} if _has_sites(result) else {})

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        if one.sizes["node"] == 1:
            return
        primary = primary_of(one)
        if primary and significant_nodes(one).any():
            yield BrainMap(primary.variable, one, f"What is significant by {primary.phrase}.")
        elif primary and "region" in one.coords and "node" in one[primary.variable].dims:
            yield BrainMap(primary.variable, one, f"No region is significant by {primary.phrase}.")
        else:
            yield BrainMap("p", one, "Not a finding: these nodes pass only an uncorrected threshold.", 0.01)
