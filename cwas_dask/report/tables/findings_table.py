"""The report's table of clusters or regions: where each is, how sure, and how large its effect."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.io.storage.location import Location
from cwas_dask.output.driver_files import Driver
from cwas_dask.report.tables.page_tables import MOST_ROWS, PageTable, heading, number, saved_table
from cwas_dask.report.tables.places import AAL_NOTE, Places, in_mm
from cwas_dask.results.attributes import node_noun, slices_of
from cwas_dask.results.cluster_table import cluster_table
from cwas_dask.results.primary import primary_of
from cwas_dask.results.significant_nodes import finding_kind, significant_nodes

_SIZES_NOTE = (
    "Effect sizes are those of the connection that differs most, as in drivers.tsv; the effect is in {measure}, per "
    "unit or between levels. The same data chose the finding and the connection, so they overstate the truth."
)
_OUTSIDE_NOTE = "Clusters are formed from uncorrected p, and leave out {}; the map {} has them all."
# The headings of effect sizes: those of the driving connection, and those of the method's whole pattern.
_DRIVER_SIZES = {"effect": "Effect", "partial_r": "Partial r", "cohens_d": "Cohen's d"}
_PATTERN_SIZES = {"peak_r2": "R²", "peak_r_cv": "Cross-validated r"}


def _regions(result: xr.Dataset, corrected_p: str) -> pd.DataFrame:
    """A row for each region and phenotype, from the most significant down, with columns named as a cluster's are."""
    tables = []
    for labels, one in slices_of(result, ["phenotype"]):
        columns = {name: one[name].values for name in ("region", "p", corrected_p) if "node" in one[name].dims}
        columns |= {f"peak_{name}": one[name].values for name in ("statistic", "r2", "r_cv") if name in one}
        tables.append(pd.DataFrame(labels | columns | {"significant": significant_nodes(one)}))
    return pd.concat(tables).sort_values(["p", "peak_statistic"], ascending=[True, False], kind="stable")


def _clusters(folder: Location, result: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The table of clusters with the best labels at hand, and any note on where those came from."""
    saved = saved_table(folder, "clusters")
    if saved is not None and "labels" in saved:
        return cluster_table(result, None).assign(labels=saved["labels"], peak_label=saved["peak_label"]), []
    in_a_cluster = (result.cluster > 0).any([dim for dim in result.cluster.dims if dim != "node"]).values
    if not in_a_cluster.any():
        return cluster_table(result, None), []
    places = Places(result)
    names = places.names({axis: values[in_a_cluster] for axis, values in places.space.coords.items()})
    if names is None:
        return cluster_table(result, None), ["These nodes do not fill MNI152. Give --atlas for anatomical labels."]
    labels = np.full(len(in_a_cluster), "", object)
    labels[in_a_cluster] = names
    return cluster_table(result, labels), [AAL_NOTE if places.by_aal else "Give --atlas for finer labels."]


def _cells(row: dict[str, Any], nodes_noun: str, corrected_p: str) -> dict[str, str]:
    """The text of a cluster's or region's row, by heading."""
    cells = {heading(name): str(row[name]) for name in ("phenotype", "cluster", "region") if name in row}
    if "cluster" in row:
        if "labels" in row:
            cells["Where"] = "; ".join(row["labels"].split("; ")[:3]).removesuffix(" (100%)")
        cells[nodes_noun.capitalize()] = f"{row['size']:,}"
        if "size_mm3" in row:
            cells["Volume (mm³)"] = f"{row['size_mm3']:,.0f}"
        cells["Peak x, y, z (mm)"] = in_mm(row, "peak_{}")
        cells["Peak statistic"] = number(row["peak_statistic"])
        p_values = [corrected_p]
    else:
        cells["Statistic"] = number(row["peak_statistic"])
        p_values = [corrected_p, "p"]
    cells |= {heading(name): number(row[name], 2) for name in p_values if name in row}
    cells |= {title: number(row[name], 2) for name, title in (_PATTERN_SIZES | _DRIVER_SIZES).items() if name in row}
    return cells | {heading(name): row[name] for name in ("contrast", "higher_in") if name in row}


def _driver_columns(row: dict[str, Any], kind: str, drivers: list[Driver]) -> dict[str, Any]:
    """The size and direction of what drives a row's finding, if that was described. `kind` is "cluster" or "region"."""
    for facts, _ in drivers:
        if facts["finding"] == f"{kind} {row[kind]}" and row.get("phenotype", facts["phenotype"]) == facts["phenotype"]:
            columns = {name: facts[name] for name in (*_DRIVER_SIZES, "higher_in") if name in facts}
            if facts["contrast"] != facts["phenotype"]:
                columns["contrast"] = facts["contrast"].removeprefix(f"{facts['phenotype']}: ")
            return columns
    return {}


def _significant_outside_clusters(result: xr.Dataset) -> int:
    count = 0
    for _, one in slices_of(result, ["phenotype"]):
        count += int((significant_nodes(one) & (one.cluster.values == 0)).sum())
    return count


def _leading(table: pd.DataFrame) -> pd.DataFrame:
    """The rows to show, with the significant first. Phenotypes take turns, so that none crowds out the rest."""
    if "phenotype" not in table:
        return table.sort_values("significant", ascending=False, kind="stable")[:MOST_ROWS]
    turns = table.assign(turn=table.groupby(["phenotype", "significant"]).cumcount())
    shown = turns.sort_values(["significant", "turn"], ascending=[False, True], kind="stable")[:MOST_ROWS]
    return shown.sort_values(["significant", "phenotype"], ascending=[False, True], kind="stable")


def findings_table(folder: Location, result: xr.Dataset, drivers: list[Driver]) -> Iterator[PageTable]:
    """The table, if the result is a corrected node-wise one. The significant rows come first."""
    primary = primary_of(result)
    kind = finding_kind(result)
    has_rows = "cluster" in result if kind == "cluster" else result.sizes.get("node", 0) > 1
    if primary is None or not has_rows or "statistic" not in result or "p" not in result:
        return
    label_notes: list[str] = []
    if kind == "cluster":
        table, label_notes = _clusters(folder, result)
    else:
        table = _regions(result, primary.variable)
    rows = [row | _driver_columns(row, kind, drivers) for row in _leading(table).to_dict("records")]
    cells = pd.DataFrame([_cells(row, node_noun(result), primary.variable) for row in rows]).fillna("")
    marked = [position for position, row in enumerate(rows) if row["significant"]]

    notes = []
    if rows and "node" in result[primary.variable].dims:
        notes.append(f"A ★ marks what is significant by {primary.phrase}." if marked else "None is significant.")
    if len(table) > len(rows):
        notes.append(f"These are {len(rows)} of {len(table):,} rows.")
    if rows:
        notes.append(f"The other corrections are in {kind}s.tsv.")
    outside = _significant_outside_clusters(result) if kind == "cluster" else 0
    if outside:
        notes.append(_OUTSIDE_NOTE.format(counted(outside, "significant node"), primary.variable))
    notes += label_notes
    if drivers:
        _, maps = drivers[0]
        notes.append(_SIZES_NOTE.format(measure=maps.attrs["measure"]))
    yield PageTable(f"{kind.capitalize()}s", list(cells), cells.to_numpy().tolist(), notes, marked)
