"""How tests of whole networks, or of pairs of them, are reported. Any method's result may have them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.results.attributes import provenance_of, slices_of
from cwas_dask.results.result_kind import LEVEL, Tables
from cwas_dask.results.schema import registry
from cwas_dask.results.schema.findings import Detail, Row, Sentence

PAIR = registry.PAIR
NETWORK_REFERENCES = {
    "Noble et al., 2022": "Improving power in functional magnetic resonance imaging by moving beyond cluster-level "
    "inference. PNAS 119:e2203020119.",
}
_VARIABLE_OF_COLUMN = {
    "nodes": "network_nodes",
    "edges": "network_edges",
    "statistic": "network_statistic",
    "t": "network_t",
    "F": "network_F",
    "p_network": "p_network",
    "p_fwe_network": "p_fwe_network",
}
_MOST_ROWS = 10


def network_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each network, or each pair that has edges, from the most significant down."""
    dims = [dim for dim in PAIR if dim in result.dims]
    count = result.sizes["network"]
    positions = np.triu_indices(count) if len(dims) == 2 else (np.arange(count),)
    tables = []
    for labels, one in slices_of(result, ["phenotype"]):
        columns = dict(labels)
        for dim, along_dim in zip(dims, positions, strict=True):
            columns[dim] = np.array(one[dim].values.tolist(), object)[along_dim]
        for column, variable in _VARIABLE_OF_COLUMN.items():
            if variable in one:
                columns[column] = one[variable].values[positions]
        table = pd.DataFrame(columns).dropna(subset="p_network")
        tables.append(table.sort_values(["p_fwe_network", "p_network"], kind="stable"))
    return pd.concat(tables, ignore_index=True)


def network_tables(result: xr.Dataset) -> Tables:
    return {"networks": network_table} if "p_network" in result else {}


def _network_row(row: Mapping[Any, Any]) -> Row:
    name = " – ".join(row[dim] for dim in PAIR if dim in row)
    figures = [f"mean {column} {row[column]:.2f}" for column in ("t", "F") if np.isfinite(row.get(column, np.nan))]
    figures.append(f"p = {row['p_fwe_network']:.3g}")
    return Row(f"{name}: {', '.join(figures)}")


def network_findings(result: xr.Dataset) -> list[Detail]:
    """For each phenotype, how many networks are significant, and the first few of them."""
    if "p_network" not in result:
        return []
    noun = "pairs of networks" if "other_network" in result.dims else "networks"
    details: list[Detail] = []
    for labels, one in slices_of(result, ["phenotype"]):
        table = network_table(one)
        found = table[table.p_fwe_network <= LEVEL]
        prefix = f"{labels['phenotype']}: " if labels else ""
        ending = ":" if len(found) else f"; the best has p = {table.p_fwe_network.min():.3g}."
        details.append(Sentence(f"{prefix}{len(found):,} of {len(table):,} {noun} at FWE {LEVEL}{ending}"))
        details += [_network_row(row) for row in found[:_MOST_ROWS].to_dict("records")]
        if len(found) > _MOST_ROWS:
            details.append(Row(f"and {len(found) - _MOST_ROWS:,} more, in networks.tsv"))
    return details


def network_sentences(result: xr.Dataset) -> list[str]:
    """How the networks were tested, for the methods paragraph."""
    if "p_network" not in result:
        return []
    record = provenance_of(result)["networks"]
    networks = counted(result.sizes["network"], "network")
    statistics = [column for column in ("t", "F") if _VARIABLE_OF_COLUMN[column] in result]
    if statistics:
        tested = f"The connections within and between {networks} were tested by their mean {' or '.join(statistics)}"
        if "t" in statistics:
            tested += ", with t two-sided"
        tested += " (Noble et al., 2022)"
    else:
        tested = f"Each of {networks} was tested by the mean statistic of its nodes"
    if record["outside"]:
        tested += f", leaving out {counted(record['outside'], record['unit'])} in no network"
    return [f"{tested}.", "Their family-wise p-values came from each draw's largest standardised mean."]
