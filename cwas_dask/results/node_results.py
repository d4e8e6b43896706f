"""How a result with a p-value for each node is reported."""

from functools import partial

import numpy as np
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.results.attributes import node_noun, provenance_of
from cwas_dask.results.cluster_table import cluster_table
from cwas_dask.results.primary import Correction, corrections_of, primary_of, was_chosen
from cwas_dask.results.result_kind import LEVEL, NOTHING, BrainMap, Pictures, ResultKind, Tables
from cwas_dask.results.schema.findings import Detail, Role, Row, Sentence, Verdict
from cwas_dask.results.schema.registry import node_variable
from cwas_dask.results.significant_nodes import node_findings, significant_nodes
from cwas_dask.results.site_table import odd_site, site_table


def _has_sites(result: xr.Dataset) -> bool:
    return all(name in result for name in ("cluster", "site", "r_site", "r_site_left_out"))


def _site_remarks(one: xr.Dataset) -> list[Detail]:
    if not _has_sites(one):
        return []
    return [Sentence(line) for line in odd_site(one)]


def _count_significant(p: xr.DataArray) -> int:
    return int((p <= LEVEL).sum())


def _single_node_verdict(one: xr.Dataset, primary: Correction | None) -> Verdict:
    """One node needs no correction over nodes, but its p may still be corrected across phenotypes."""
    decisive = primary.variable if primary else "p"
    shown = ["statistic", "r2", "r_cv", "p"]
    if abs(one[decisive].item() - one.p.item()) > 1e-12:
        shown.append(decisive)
    values = ", ".join(f"{name} {one[name].item():.5g}" for name in shown if name in one)
    significant = one[decisive].item() <= LEVEL
    outcome = "Significant" if significant else NOTHING
    return Verdict(f"{outcome}: {values}", significant, tuple(_site_remarks(one)))


def _headline(one: xr.Dataset, primary: Correction) -> str:
    p = one[primary.variable]
    found = _count_significant(p)
    smallest = f"smallest corrected p = {float(p.min()):.2g}"
    if not found:
        return f"{NOTHING} by {primary.phrase} ({smallest})."
    noun = node_noun(one) if "node" in p.dims else "networks"
    what = f"{found:,} of {p.size:,} {noun}"
    if node_variable(primary.variable).of_clusters and "cluster" in one:
        what = f"{counted(len(node_findings(one)), 'cluster')}, holding {what}"
    return f"Significant by {primary.phrase}: {what} ({smallest})."


def _count_row(label: str, p: xr.DataArray, role: Role | None = None) -> Row:
    return Row(f"{label:18}{_count_significant(p):8,}", role)


def _counts_by_correction(one: xr.Dataset, primary: Correction | None) -> list[Detail]:
    """A table of how many nodes pass without correction, and how many pass each correction."""
    size = f"{counted(one.sizes['node'], 'node')}, smallest p {float(one.p.min()):.2g}."
    details: list[Detail] = [Sentence(f"{size} Nodes with p <= {LEVEL}:"), _count_row("uncorrected", one.p)]
    for correction in corrections_of(one).values():
        p = one[correction.variable]
        if "node" in p.dims:
            details.append(_count_row(correction.label, p, "primary" if correction is primary else "secondary"))
    return details


def _why_the_default(one: xr.Dataset) -> Sentence:
    if "primary" in provenance_of(one).get("correction", {}):
        cause = "This selection lacks the chosen correction"
    else:
        cause = "No correction was chosen for this result"
    return Sentence(f"{cause}, so the verdict is the default's.")


class NodeResults(ResultKind):
    """The report of a node-wise test. A method's subclass need only give its `title` and `sentence`."""

    @classmethod
    def verdict(cls, one: xr.Dataset) -> Verdict:
        primary = primary_of(one)
        if one.sizes["node"] == 1:
            return _single_node_verdict(one, primary)
        details = _counts_by_correction(one, primary)
        if primary is None:
            return Verdict("These p-values are not corrected for testing many nodes.", None, tuple(details))
        if not was_chosen(one):
            details.insert(0, _why_the_default(one))
        significant = _count_significant(one[primary.variable]) > 0
        return Verdict(_headline(one, primary), significant, (*details, *_site_remarks(one)))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        tables: Tables = {}
        if "cluster" in result:
            tables["clusters"] = partial(cluster_table, labels=labels)
        if _has_sites(result):
            tables["sites"] = site_table
        return tables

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
