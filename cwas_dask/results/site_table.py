"""Each significant finding at each site."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from cwas_dask.results.attributes import provenance_of, slices_of
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.results.significant_nodes import finding_kind, node_findings

_MOST_FINDINGS = 20  # for each phenotype
_FIGURES = ("r_site", "r_site_left_out")


def _findings(one: xr.Dataset) -> Iterator[pd.DataFrame]:
    """For each finding in turn, a row per site."""
    sizes, sites = provenance_of(one)["options"]["site_subjects"], np.atleast_1d(one.site.values)
    figures = {name: one[name].transpose("node", ...).values.reshape(-1, len(sites)) for name in _FIGURES}
    for found in node_findings(one, _MOST_FINDINGS):
        means = {name: values[found.nodes].mean(axis=0) for name, values in figures.items()}
        yield pd.DataFrame({found.kind: found.label, "site": sites, "n": [sizes[site] for site in sites], **means})


def site_table(result: xr.Dataset) -> pd.DataFrame:
    """A cluster's figures are means over its nodes."""
    columns = ["phenotype"] * ("phenotype" in result.dims) + [finding_kind(result), "site", "n", *_FIGURES]
    parts = [rows.assign(**place) for place, one in slices_of(result, ["phenotype"]) for rows in _findings(one)]
    return pd.concat(parts)[columns] if parts else pd.DataFrame(columns=columns)


def odd_site(one: xr.Dataset) -> list[str]:
    """A line, if one site goes against the top finding or drives it. The rule is in docs/guides/effects.md."""
    rows = next(_findings(one), pd.DataFrame()).dropna()
    if len(rows) < 2:
        return []
    weights, bar = (rows.n.to_numpy() - 3).clip(1), -special.ndtri(LEVEL / len(rows))
    own, left_out = (np.arctanh(rows[name].to_numpy(float).clip(-0.999, 0.999)) for name in _FIGURES)
    finding, rest = f"{finding_kind(one)} {rows[finding_kind(one)].iloc[0]}", weights.sum() - weights
    elsewhere, replicated = ((weights @ z - weights * z) / rest for z in (own, left_out))
    lead = (own - elsewhere) / np.sqrt(1 / weights + 1 / rest)
    # A pattern fitted to noise has a random sign at the one site that has an effect, so that site is not against.
    against = left_out * np.sqrt(weights) * (lead < 0)
    if against[at := against.argmin()] < -bar:
        figures = f"r = {np.tanh(left_out[at]):.2f} with the other sites' pattern"
        return [f"Site {rows.site.iloc[at]} goes against {finding}: {figures}."]
    if lead[at := lead.argmax()] > bar and replicated[at] * np.sqrt(rest[at]) < bar:
        figures = f"r = {np.tanh(own[at]):.2f} there, and {np.tanh(elsewhere[at]):.2f} elsewhere"
        return [f"Site {rows.site.iloc[at]} drives {finding}: {figures}."]
    return []
