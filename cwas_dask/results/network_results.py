"""How tests of whole networks, or of pairs of them, are reported. Any method's result may have them."""

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.results.attributes import provenance_of, slices_of
from cwas_dask.results.result_kind import LEVEL, Tables

PAIR = ("network", "other_network")
NETWORK_REFERENCES = {
    "Noble et al., 2022": "Improving power in functional magnetic resonance imaging by moving beyond cluster-level "
    "inference. PNAS 119:e2203020119.",
}
_COLUMNS = ("network_nodes", "network_edges", "network_statistic", "network_t", "network_F")
_MOST_LINES = 10


def network_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each network, or each pair that has edges, from the most significant down."""
    dims, tables = [dim for dim in PAIR if dim in result.dims], []
    at = np.triu_indices(result.sizes["network"]) if len(dims) == 2 else (np.arange(result.sizes["network"]),)
    for place, one in slices_of(result, ["phenotype"]):
        names = {dim: np.array(one[dim].values.tolist(), object)[own] for dim, own in zip(dims, at, strict=True)}
        values = {
            name.removeprefix("network_"): one[name].values[at]
            for name in (*_COLUMNS, "p_network", "p_fwe_network")
            if name in one
        }
        table = pd.DataFrame(place | names | values).dropna(subset="p_network")
        tables.append(table.sort_values(["p_fwe_network", "p_network"], kind="stable"))
    return pd.concat(tables, ignore_index=True)


def network_tables(result: xr.Dataset) -> Tables:
    return {"networks": network_table} if "p_network" in result else {}


def network_findings(result: xr.Dataset) -> list[str]:
    if "p_network" not in result:
        return []
    lines, what = [], "pairs of networks" if PAIR[1] in result.dims else "networks"
    for place, one in slices_of(result, ["phenotype"]):
        table, prefix = network_table(one), "".join(f"{name}: " for name in place.values())
        found = table[table.p_fwe_network <= LEVEL]
        end = ":" if len(found) else f"; the best has p = {table.p_fwe_network.min():.3g}."
        lines.append(f"{prefix}{len(found):,} of {len(table):,} {what} at FWE {LEVEL}{end}")
        for row in found[:_MOST_LINES].to_dict("records"):
            mean = "".join(f"mean {name} {row[name]:.2f}, " for name in "tF" if np.isfinite(row.get(name, np.nan)))
            lines.append(
                f"  {' – '.join(row[dim] for dim in PAIR if dim in row)}: {mean}p = {row['p_fwe_network']:.3g}"
            )
        lines += [f"  and {len(found) - _MOST_LINES:,} more, in networks.tsv"] * (len(found) > _MOST_LINES)
    return lines


def network_sentences(result: xr.Dataset) -> list[str]:
    if "p_network" not in result:
        return []
    record, networks = provenance_of(result)["networks"], counted(result.sizes["network"], "network")
    means = " or ".join(name for name in "tF" if f"network_{name}" in result)
    tested = (
        f"The connections within and between {networks} were tested by their mean {means}"
        f"{', with t two-sided' * ('t' in means)} (Noble et al., 2022)"
        if means
        else f"Each of {networks} was tested by the mean statistic of its nodes"
    )
    outside = f", leaving out {counted(record['outside'], record['unit'])} in no network" * bool(record["outside"])
    return [f"{tested}{outside}.", "Their family-wise p-values came from each draw's largest standardised mean."]
