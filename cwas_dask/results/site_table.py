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
_CORRELATIONS = ("r_site", "r_site_left_out")


def _findings_by_site(one: xr.Dataset) -> Iterator[pd.DataFrame]:
    """For each of a phenotype's findings in turn, a table with a row for each site."""
    sites = np.atleast_1d(one.site.values)
    subjects = provenance_of(one)["options"]["site_subjects"]
    by_node_and_site = {name: one[name].transpose("node", ...).values.reshape(-1, len(sites)) for name in _CORRELATIONS}
    for finding in node_findings(one, _MOST_FINDINGS):
        means = {name: values[finding.nodes].mean(axis=0) for name, values in by_node_and_site.items()}
        yield pd.DataFrame(
            {finding.kind: finding.label, "site": sites, "n": [subjects[site] for site in sites], **means}
        )


def site_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each finding and site. A cluster's correlations are means over its nodes."""
    columns = [finding_kind(result), "site", "n", *_CORRELATIONS]
    if "phenotype" in result.dims:
        columns.insert(0, "phenotype")
    tables = []
    for labels, one in slices_of(result, ["phenotype"]):
        tables += [table.assign(**labels) for table in _findings_by_site(one)]
    if not tables:
        return pd.DataFrame(columns=columns)
    return pd.concat(tables)[columns]


def _fisher_z(r: "pd.Series[float]") -> np.ndarray:
    return np.asarray(np.arctanh(r.to_numpy(float).clip(-0.999, 0.999)))


def odd_site(one: xr.Dataset) -> list[str]:
    """A sentence, if one site goes against the top finding or drives it (docs/guides/effects.md).

    Every array here is (site,). A site's Fisher z has the variance 1 / w, where w = n - 3. Its lead over the other
    sites is (z - z_others) / sqrt(1 / w + 1 / w_others), where z_others is their mean weighted by w. The threshold is
    the one-sided normal quantile, with Bonferroni's correction for the number of sites.
    """
    rows = next(_findings_by_site(one), pd.DataFrame()).dropna()
    if len(rows) < 2:
        return []
    kind = finding_kind(one)
    finding = f"{kind} {rows[kind].iloc[0]}"
    threshold = -special.ndtri(LEVEL / len(rows))
    weights = (rows.n.to_numpy() - 3).clip(1)
    other_weights = weights.sum() - weights

    def mean_of_others(z: np.ndarray) -> np.ndarray:
        return np.asarray((weights @ z - weights * z) / other_weights)

    z_site = _fisher_z(rows.r_site)
    z_left_out = _fisher_z(rows.r_site_left_out)
    z_elsewhere = mean_of_others(z_site)
    lead = (z_site - z_elsewhere) / np.sqrt(1 / weights + 1 / other_weights)

    # A pattern fitted to noise has a random sign at the one site that has an effect, so that site is not against.
    agreement = z_left_out * np.sqrt(weights) * (lead < 0)
    worst = agreement.argmin()
    if agreement[worst] < -threshold:
        figures = f"r = {np.tanh(z_left_out[worst]):.2f} with the other sites' pattern"
        return [f"Site {rows.site.iloc[worst]} goes against {finding}: {figures}."]

    best = lead.argmax()
    replication = mean_of_others(z_left_out)[best] * np.sqrt(other_weights[best])
    if lead[best] > threshold and replication < threshold:
        figures = f"r = {np.tanh(z_site[best]):.2f} there, and {np.tanh(z_elsewhere[best]):.2f} elsewhere"
        return [f"Site {rows.site.iloc[best]} drives {finding}: {figures}."]
    return []
