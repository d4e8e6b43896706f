"""Tables with a row per region: its group, such as a community, or where it lies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.labels import naming_columns
from cwas_dask.io.tabular.tables import read_table
from cwas_dask.io.tabular.text import fold

_USUAL = ("community", "network", "parcel", "module")
_NONE = {"", "n/a", "na", "nan", "none"}


def read_groups(
    source: Pathlike | pd.DataFrame, regions: Sequence[str], column: str | None, listed: Sequence[str] = ()
) -> list[str]:
    """Each region's group, empty for none. Rows are matched by name or, if no column names any region, by order.

    `listed` are all the regions of the scans, of which `regions` may be some. Rows in order may be for either.
    """
    table = read_table(source, [column or "", "region", *_USUAL])
    chosen = table.require(column) if column else table.find(*_USUAL)
    if chosen is None:
        raise InputError(
            f"{table.name}: no column is called {listing(_USUAL)}. Rename the one that holds the groups; it has "
            f"{listing(table.header)}."
        )
    groups, wanted = ["" if fold(cell) in _NONE else cell for cell in table.cells(chosen)], list(map(fold, regions))
    columns = [list(map(fold, table.cells(name))) for name in naming_columns(table.header) if name != chosen]
    known = {*wanted, *map(fold, listed)}
    names = max(columns, key=lambda cells: len(known.intersection(cells)), default=[])
    if known.isdisjoint(names):
        if not groups or len(groups) not in (len(listed), len(regions)):
            raise InputError(
                f"{table.name}: it has {counted(len(groups), 'row')} for {len(listed or regions)} regions, and names "
                f"none of them. Add a column `region` with names such as {regions[0]!r}."
            )
        warn(f"{table.name}: no column holds the regions' names, so its rows are taken in the regions' order.")
        if len(groups) != len(listed):
            return groups
        by_region = dict(zip(listed, groups, strict=True))
        return [by_region[region] for region in regions]
    if doubtful := [region for region, name in zip(regions, wanted, strict=True) if names.count(name) != 1]:
        raise InputError(
            f"{table.name}: {listing(map(repr, doubtful), 4)} must each have one row. Write n/a for a region that "
            "is in no group."
        )
    return [groups[names.index(name)] for name in wanted]


def read_places(source: Pathlike | pd.DataFrame, regions: Sequence[str]) -> np.ndarray:
    """Each region's (x, y, z) in mm. Rows are matched by name or, if no column names every region, by order."""
    table = read_table(source, ["region", *"xyz"])
    axes = [table.find(axis, f"{axis}.mni", f"{axis}_mni", f"mni_{axis}") or table.require(axis) for axis in "xyz"]
    places = np.column_stack([pd.to_numeric(table.cells(axis), errors="coerce") for axis in axes]).astype(np.float64)
    if not np.isfinite(places).all():
        line = table.lines[int(np.isfinite(places).all(axis=1).argmin())]
        raise InputError(f"{table.name}, line {line}: a coordinate is not a number. Write them in mm, such as -38.6.")
    wanted = list(map(fold, regions))
    for name in naming_columns(table.header):
        cells = list(map(fold, table.cells(name)))
        if name not in axes and set(wanted) <= set(cells) and len(set(cells)) == len(cells):
            return places[[cells.index(region) for region in wanted]]
    if len(places) != len(regions):
        raise InputError(
            f"{table.name}: it has {counted(len(places), 'row')} for {len(regions)} regions, and no column names each "
            f"of them once. Add a column `region` with their names ({listing(regions, 3)})."
        )
    warn(f"{table.name}: no column holds the regions' names, so its rows are taken in the regions' order.")
    return places
