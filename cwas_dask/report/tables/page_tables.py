"""The report's tables of results, with headings and numbers made for reading."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.io.storage.location import Location
from cwas_dask.output.files import tables_of
from cwas_dask.report.tables.places import AAL_NOTE, Places, in_mm
from cwas_dask.results.primary import CORRECTIONS
from cwas_dask.results.result_kind import LEVEL

MOST_ROWS = 25
_NOT_SHOWN = ("links", "edges", "tests", "communities", "clusters")  # the last has a table of its own
_TITLES = {"fc_clusters": "FC clusters", "findings": "Findings by phenotype", "dice": "Overlap between sites"}
_PLACES = {"Peak (mm)": "peak_{}", "End 1 (mm)": "{}1", "End 2 (mm)": "{}2"}
_HEADINGS = {each.variable: f"p ({each.label})" for each in CORRECTIONS.values()} | {
    "p": "p (uncorrected)",
    "p_cluster": "p (size, uncorrected)",
    "p_network": "p (uncorrected)",
    "p_fwe": "p (FWE)",
    "p_fdr_within": "p (FDR within the phenotype)",
    "p_fwe_cluster_permutation": "p (FWE, cluster size, permutation)",
    "p_fwe_peak_permutation": "p (FWE, peak, permutation)",
    "n": "Subjects",
    "t": "Mean t",
    "F": "Mean F",
    "r_site": "r at the site",
    "r_site_left_out": "r with the other sites' pattern",
    "nodes_fdr": "Nodes (FDR)",
    "nodes_fdr_within": "Nodes (FDR within the phenotype)",
    "peak_r": "Partial r at the peak",
    "least_p_fdr": "Least p (FDR)",
    "least_p_fdr_within": "Least p (FDR within the phenotype)",
    "size1": "Nodes at end 1",
    "size2": "Nodes at end 2",
}


@dataclass(frozen=True)
class PageTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    marked: Sequence[int] = field(default=())  # the rows that are significant


def heading(column: str) -> str:
    words = column.replace("_", " ")
    return _HEADINGS.get(column, words if re.match(r"[a-z]\b", words) else words[:1].upper() + words[1:])


def number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return ""
    return (f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:#.{digits}g}".rstrip(".")).replace("-", "−")


def _cell(text: str) -> str:
    return number(float(text)) if re.fullmatch(r"-?\d+(\.\d+(e[-+]\d+)?|e-\d+)", text) else text


def saved_table(folder: Location, name: str) -> pd.DataFrame | None:
    """As text. The saved file has the atlas's labels, which the result lacks."""
    file = folder / f"{name}.tsv"
    return pd.read_csv(io.BytesIO(file.read()), sep="\t", dtype=str, keep_default_na=False) if file.exists() else None


def _with_places(table: pd.DataFrame, result: xr.Dataset) -> tuple[pd.DataFrame, bool]:
    """A node's coordinates and its label make one cell. Also returns whether the labels are AAL's."""
    by_aal = False
    for title, pattern in _PLACES.items():
        if len(table) and pattern.format("x") in table:
            places, label = Places(result), pattern.format("label")
            columns = {axis: pattern.format(axis) for axis in places.space.coords}
            coords = {axis: table[name].to_numpy(float if axis in "xyz" else object) for axis, name in columns.items()}
            names = table[label] if label in table else places.names(coords)
            by_aal |= places.by_aal and label not in table
            cells = [
                f"{name} ({in_mm(row, pattern)})".strip()
                for name, row in zip(
                    [""] * len(table) if names is None else names, table.to_dict("records"), strict=True
                )
            ]
            table = table.drop(columns=[*columns.values(), label], errors="ignore").assign(**{title: cells})
    return table, by_aal


def result_tables(folder: Location, result: xr.Dataset) -> Iterator[PageTable]:
    marks = {"networks": "p_fwe_network"} | kind_of(result).marked_by(result)
    for name in tables_of(result):
        if name in _NOT_SHOWN or (table := saved_table(folder, name)) is None:
            continue
        some = f"{MOST_ROWS} of the {len(table):,} rows of " * (len(table) > MOST_ROWS)
        notes, marked = [f"From {some}{name}.tsv."], []
        if (column := marks.get(name, "")) in table:
            passes = pd.to_numeric(table[column], errors="coerce") <= LEVEL
            table = pd.concat([table[passes], table[~passes]])
            marked = list(range(min(passes.sum(), MOST_ROWS)))
            notes.append(f"A ★ marks {heading(column)} ≤ {LEVEL}." if marked else "None is significant.")
        table, by_aal = _with_places(table[:MOST_ROWS], result)
        header, rows = [heading(column) for column in table], table.map(_cell).to_numpy().tolist()
        yield PageTable(
            _TITLES.get(name, name.capitalize()), header, rows, (notes + [AAL_NOTE] * by_aal) * bool(rows), marked
        )
