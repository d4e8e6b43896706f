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
_SIZES = {"effect": "Effect", "partial_r": "Partial r", "cohens_d": "Cohen's d"}
_OWN_SIZES = {"peak_r2": "R²", "peak_r_cv": "Cross-validated r"}


def _regions(result: xr.Dataset, p: str) -> pd.DataFrame:
    parts = []
    for place, one in slices_of(result, ["phenotype"]):
        columns = {name: one[name].values for name in ("region", "p", p) if "node" in one[name].dims}
        columns |= {f"peak_{name}": one[name].values for name in ("statistic", "r2", "r_cv") if name in one}
        parts.append(pd.DataFrame(place | columns | {"significant": significant_nodes(one)}))
    return pd.concat(parts).sort_values(["p", "peak_statistic"], ascending=[True, False], kind="stable")


def _clusters(folder: Location, result: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    saved = saved_table(folder, "clusters")
    if saved is not None and "labels" in saved:
        return cluster_table(result, None).assign(labels=saved["labels"], peak_label=saved["peak_label"]), []
    inside = (result.cluster > 0).any([dim for dim in result.cluster.dims if dim != "node"]).values
    if not inside.any():
        return cluster_table(result, None), []
    places, labels = Places(result), np.full(len(inside), "", object)
    names = places.names({axis: values[inside] for axis, values in places.space.coords.items()})
    if names is None:
        return cluster_table(result, None), ["These nodes do not fill MNI152. Give --atlas for anatomical labels."]
    labels[inside] = names
    return cluster_table(result, labels), [AAL_NOTE if places.by_aal else "Give --atlas for finer labels."]


def _cells(row: dict[str, Any], nodes: str, p: str) -> dict[str, str]:
    cells = {heading(name): str(row[name]) for name in ("phenotype", "cluster", "region") if name in row}
    if "size" in row:
        if "labels" in row:
            cells["Where"] = "; ".join(row["labels"].split("; ")[:3]).removesuffix(" (100%)")
        cells[nodes.capitalize()] = f"{row['size']:,}"
        cells |= {"Volume (mm³)": f"{row['size_mm3']:,.0f}"} if "size_mm3" in row else {}
        cells["Peak x, y, z (mm)"] = in_mm(row, "peak_{}")
    cells["Peak statistic" if "size" in row else "Statistic"] = number(row["peak_statistic"])
    cells |= {heading(name): number(row[name], 2) for name in (p, *["p"] * ("region" in row)) if name in row}
    cells |= {label: number(row[name], 2) for name, label in (_OWN_SIZES | _SIZES).items() if name in row}
    return cells | {heading(name): row[name] for name in ("contrast", "higher_in") if name in row}


def _leading(table: pd.DataFrame) -> pd.DataFrame:
    """The rows to show, with the significant first. Phenotypes take turns, so that none crowds out the rest."""
    if "phenotype" not in table:
        return table.sort_values("significant", ascending=False, kind="stable")[:MOST_ROWS]
    turns = table.assign(turn=table.groupby(["phenotype", "significant"]).cumcount())
    shown = turns.sort_values(["significant", "turn"], ascending=[False, True], kind="stable")[:MOST_ROWS]
    return shown.sort_values(["significant", "phenotype"], ascending=[False, True], kind="stable")


def findings_table(folder: Location, result: xr.Dataset, drivers: list[Driver]) -> Iterator[PageTable]:
    """There is one for a corrected node-wise result. The significant rows come first."""
    primary, kind = primary_of(result), finding_kind(result)
    has_rows = "cluster" in result if kind == "cluster" else result.sizes.get("node", 0) > 1
    if primary is None or not has_rows or "statistic" not in result or "p" not in result:
        return
    table, notes = _clusters(folder, result) if kind == "cluster" else (_regions(result, primary.variable), [])
    sizes = {(facts["phenotype"] if "phenotype" in table else None, facts["finding"]): facts for facts, _ in drivers}
    rows = _leading(table).to_dict("records")
    for row in rows:
        facts = sizes.get((row.get("phenotype"), f"{kind} {row[kind]}"), {})
        row.update({name: facts[name] for name in (*_SIZES, "contrast", "higher_in") if name in facts})
        if facts and facts["contrast"] == facts["phenotype"]:
            del row["contrast"]
        elif facts:
            row["contrast"] = facts["contrast"].removeprefix(f"{facts['phenotype']}: ")
    cells = pd.DataFrame([_cells(row, node_noun(result), primary.variable) for row in rows]).fillna("")
    marked = [at for at, row in enumerate(rows) if row["significant"]]
    verdict = f"A ★ marks what is significant by {primary.phrase}." if marked else "None is significant."
    verdict *= bool(rows) and "node" in result[primary.variable].dims
    if kind == "cluster":
        parts = (one for _, one in slices_of(result, ["phenotype"]))
        if outside := sum(int((significant_nodes(one) & (one.cluster.values == 0)).sum()) for one in parts):
            notes.insert(0, _OUTSIDE_NOTE.format(counted(outside, "significant node"), primary.variable))
    shown = f"These are {len(rows)} of {len(table):,} rows. " * (len(table) > len(rows))
    shown += f"The other corrections are in {kind}s.tsv." * bool(rows)
    yield PageTable(
        f"{kind.capitalize()}s",
        list(cells),
        cells.to_numpy().tolist(),
        [verdict, shown, *notes, *(_SIZES_NOTE.format(**maps.attrs) for _, maps in drivers[:1])],
        marked,
    )
