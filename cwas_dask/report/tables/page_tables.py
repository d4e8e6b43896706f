"""The report's tables of results, with headings and numbers made for reading."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
_HEADINGS = {correction.variable: f"p ({correction.label})" for correction in CORRECTIONS.values()} | {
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
    """A table whose cells are text. One without a header lists facts, each after its name."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    marked: Sequence[int] = ()  # the rows that are significant


def heading(column: str) -> str:
    """A column's name for a reader. It gets a capital, unless it begins with a symbol such as r or z."""
    if column in _HEADINGS:
        return _HEADINGS[column]
    words = column.replace("_", " ")
    if re.match(r"[a-z]\b", words):
        return words
    return words[:1].upper() + words[1:]


def number(value: Any, digits: int = 3) -> str:
    """A number to so many significant digits, or whole if it has more than that before the point."""
    if pd.isna(value):
        return ""
    text = f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:#.{digits}g}".rstrip(".")
    return text.replace("-", "−")


def _cell(text: str) -> str:
    """A saved cell, rounded if it is a number that is not whole."""
    is_fraction = re.fullmatch(r"-?\d+(\.\d+(e[-+]\d+)?|e-\d+)", text)
    return number(float(text)) if is_fraction else text


def saved_table(folder: Location, name: str) -> pd.DataFrame | None:
    """A table as text, from its file, since that has the atlas's labels and the result does not."""
    file = folder / f"{name}.tsv"
    if not file.exists():
        return None
    return pd.read_csv(io.BytesIO(file.read()), sep="\t", dtype=str, keep_default_na=False)


def _with_places(table: pd.DataFrame, result: xr.Dataset) -> tuple[pd.DataFrame, bool]:
    """Join each node's coordinates and its label into one cell. Also return whether the labels are AAL's."""
    by_aal = False
    for title, pattern in _PLACES.items():
        if table.empty or pattern.format("x") not in table:
            continue
        places = Places(result)
        columns = {axis: pattern.format(axis) for axis in places.space.coords}
        label_column = pattern.format("label")
        if label_column in table:
            names = table[label_column].tolist()
        else:
            coords = {axis: table[name].to_numpy(float if axis in "xyz" else object) for axis, name in columns.items()}
            found = places.names(coords)
            names = [""] * len(table) if found is None else found.tolist()
            by_aal |= places.by_aal
        rows = table.to_dict("records")
        cells = [f"{name} ({in_mm(row, pattern)})".strip() for name, row in zip(names, rows, strict=True)]
        table = table.drop(columns=[*columns.values(), label_column], errors="ignore").assign(**{title: cells})
    return table, by_aal


def _page_table(name: str, table: pd.DataFrame, result: xr.Dataset, p_column: str | None) -> PageTable:
    """The first rows of a saved table. Those that are significant by `p_column` come first, and are marked."""
    if len(table) > MOST_ROWS:
        notes = [f"From {MOST_ROWS} of the {len(table):,} rows of {name}.tsv."]
    else:
        notes = [f"From {name}.tsv."]
    marked = []
    if p_column is not None and p_column in table:
        significant = pd.to_numeric(table[p_column], errors="coerce") <= LEVEL
        table = pd.concat([table[significant], table[~significant]])
        marked = list(range(min(significant.sum(), MOST_ROWS)))
        notes.append(f"A ★ marks {heading(p_column)} ≤ {LEVEL}." if marked else "None is significant.")
    table, by_aal = _with_places(table[:MOST_ROWS], result)
    if by_aal:
        notes.append(AAL_NOTE)
    header = [heading(column) for column in table]
    rows = table.map(_cell).to_numpy().tolist()
    return PageTable(_TITLES.get(name, name.capitalize()), header, rows, notes if rows else [], marked)


def result_tables(folder: Location, result: xr.Dataset) -> Iterator[PageTable]:
    """The saved tables that the page shows."""
    p_columns = {"networks": "p_fwe_network"} | kind_of(result).marked_by(result)
    for name in tables_of(result):
        table = None if name in _NOT_SHOWN else saved_table(folder, name)
        if table is not None:
            yield _page_table(name, table, result, p_columns.get(name))
