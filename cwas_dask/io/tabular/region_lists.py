"""Tables with a row per region, as atlases ship them: each region's group, such as a network, or where it lies."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.storage.location import Location, Pathlike, read_input
from cwas_dask.io.tabular.labels import data_lines, split_lines, workbench_labels
from cwas_dask.io.tabular.region_join import Regions, is_key_title, join_regions, title_key, whole_number
from cwas_dask.io.tabular.tables import Table, read_table
from cwas_dask.io.tabular.text import decode, fold

_GROUP_TITLES = ("community", "network", "parcel", "module", "network_label", "network_name")
_KEY_TITLES = ("region", "index", "label", "name", "ROI Label", "ROI Name", "ParcelID")
_NO_GROUP = {"", "n/a", "na", "nan", "none", "null", "#n/a", "<na>", "-", "–", "—", ".", "?"}
_SCHAEFER_NAME = re.compile(r"[0-9]+Networks_[LR]H_([A-Za-z]+)_.+", re.IGNORECASE)
_AXIS_TITLE = r"(mni|centroid|coord|pos)?{}(mni|coord|coordinate)?(mm)?"
_POINT_TITLE = re.compile(r"(mni)?(centroids?|coordinates|coords|xyz)(mni)?(mm)?|mni")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_groups(
    source: Pathlike | pd.DataFrame, regions: Regions, column: str | None = None, option: str | None = None
) -> tuple[list[str], str]:
    """Read the group of each region used, which is empty for none, and a sentence on how the table was joined.

    `option` is the one with which the user can name the `column`, if there is one.
    """
    table, has_header = _read(source, [column] if column else _GROUP_TITLES)
    if column and not has_header:
        raise InputError(f"{table.name}: it has no header, so no column {column!r}. Leave out {option}.")
    if column:
        chosen: str | None = table.require(column)
    else:
        chosen = _titled_groups(table, option) if has_header else None
    if chosen is not None:
        cells = table.cells(chosen)
        origin = f"the groups in its column {chosen!r}"
    elif in_names := _networks_in_names(table):
        cells = in_names
        origin = "the networks that its parcels' names contain"
    elif has_header:
        mend = f"Name the one that holds the groups with {option}" if option else "Rename the one that holds the groups"
        raise InputError(
            f"{table.name}: no column is called {listing(_GROUP_TITLES[:4])}. {mend}, or add a header if there is "
            f"none; its first row has {listing(table.header, 12)}."
        )
    else:
        chosen = _untitled_groups(table)
        cells = table.cells(chosen)
        origin = "the groups, which have no header"
    join = join_regions(table, regions, [] if chosen is None else [chosen])
    groups = _spelled_alike([cells[row] for row in join.rows if row is not None], table)
    return groups, f"{join.sentence.removesuffix('.')}, for {origin}."


def read_places(source: Pathlike | pd.DataFrame, regions: Regions) -> tuple[np.ndarray, str]:
    """Read the coordinates in mm (region used, 3), and a sentence on how the table was joined to the regions."""
    table, has_header = _read(source, [*"xyzRAS", "Centroid (MNI)"])
    columns = _titled_axes(table) if has_header else _untitled_axes(table)
    if len(columns) == 1:
        points = [_split_point(cell) for cell in table.cells(columns[0])]
    else:
        points = [list(point) for point in zip(*map(table.cells, columns), strict=True)]
    places = np.array([[_number(cell) for cell in point] if len(point) == 3 else [np.nan] * 3 for point in points])
    usable = np.isfinite(places).all(axis=1)

    def not_a_number(row: int) -> InputError:
        return InputError(
            f"{table.name}, line {table.lines[row]}: a coordinate is not a number. Write three in mm, such as -38.6."
        )

    if not usable.any():
        raise not_a_number(0)
    join = join_regions(table, regions, columns)
    rows = [row for row in join.rows if row is not None]
    for row in rows:
        if not usable[row]:
            raise not_a_number(row)
    origin = f"in {listing(map(repr, columns))}" if has_header else "which have no header"
    return places[rows], f"{join.sentence.removesuffix('.')}, for the coordinates {origin}."


def _read(source: Pathlike | pd.DataFrame, titles: Sequence[str]) -> tuple[Table, bool]:
    """Read a table, and say whether it has a header. Without one, its columns are `label`, `column 2`, and so on."""
    if not isinstance(source, pd.DataFrame):
        file = Location.of(source)
        data = read_input(file)
        rows = [] if data.startswith(_SPREADSHEETS) else _rows_without_header(decode(data, str(file)), titles)
        if rows:
            header = ["label", *(f"column {number}" for number in range(2, len(rows[0][1]) + 1))]
            return Table(str(file), header, [cells for _, cells in rows], [line for line, _ in rows]), False
    return read_table(source, [*titles, *_KEY_TITLES]), True


def _rows_without_header(text: str, titles: Sequence[str]) -> list[tuple[int, list[str]]]:
    """Return each line's number and cells if the first line is data like the others, and nothing if it is a header."""
    numbered = data_lines(text)
    numbers = [number for number, _ in numbered]
    lines = [line for _, line in numbered]
    if len(lines) < 2:
        return []
    if pairs := workbench_labels(lines):
        return [(number, [str(label), name]) for number, (label, name) in zip(numbers[::2], pairs, strict=True)]
    delimiter = next((mark for mark in "\t;,|" if all(mark in line for line in lines)), None)
    if delimiter:
        rows = split_lines(lines, delimiter)
    elif any(mark in line for line in lines for mark in "\t;,|"):
        return []
    else:
        rows = [[cell.strip('"') for cell in line.split()] for line in lines]
        if len(set(map(len, rows))) > 1 or not any(_are_numbers(column) for column in zip(*rows, strict=True)):
            rows = [[line.strip().strip('"')] for line in lines]
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    wanted = set(map(title_key, titles)) - {""}
    words = {title_key(word) for cell in rows[0] for word in (cell, *cell.split())}
    if not columns or not all(column[0] for column in columns) or any(map(is_key_title, rows[0])):
        return []
    numeric = [column for column in columns if _are_numbers(column[1:])]
    if numeric:
        is_data = all(_are_numbers(column[:1]) for column in numeric)
    else:
        repeated = any(column[0] in column[1:] for column in columns) and not wanted & words
        is_data = repeated or any(_SCHAEFER_NAME.fullmatch(cell) for cell in rows[0])
    if not is_data:
        return []
    rows = [list(row) for row in zip(*columns, strict=True)]  # without the empty columns
    return list(zip(numbers, rows, strict=True))


def _number(cell: str) -> float:
    """Parse a number, or return NaN. No coordinate reaches 1,000 mm, so a comma is a decimal mark."""
    cell = fold(cell).replace(",", ".").replace("−", "-")
    return float(cell) if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", cell) else np.nan


def _are_numbers(cells: Sequence[str]) -> bool:
    given = [cell for cell in cells if fold(cell) not in _NO_GROUP]
    return bool(given) and not np.isnan([_number(cell) for cell in given]).any()


def _repeats(cells: Sequence[str]) -> bool:
    return len(set(cells)) < len(cells)


def _titled_groups(table: Table, option: str | None) -> str | None:
    """Find the column of groups by its title. If several could be it and they disagree, warn or refuse."""
    usual = [title for title in map(table.find, _GROUP_TITLES) if title]
    similar = [title for title in table.header if re.search("network|community", title, re.IGNORECASE)]
    # A column in which no value repeats names the regions, as `parcel` often does.
    usual_groups = [title for title in usual if _repeats(table.cells(title))]
    similar_groups = [title for title in similar if _repeats(table.cells(title))]
    candidates = usual_groups or similar_groups or usual[:1]
    if not candidates:
        return None
    first, *others = candidates
    grouping = pd.factorize(np.array(table.cells(first)))[0]
    others = [title for title in others if (pd.factorize(np.array(table.cells(title)))[0] != grouping).any()]
    mend = f"Choose with {option}." if option else "Keep only one of them."
    if others and not usual_groups:
        raise InputError(f"{table.name}: {listing(map(repr, [first, *others]))} may each hold the groups. {mend}")
    if others:
        warn(f"{table.name}: the groups are taken from {first!r}, and not from {listing(map(repr, others))}. {mend}")
    return first


def _untitled_groups(table: Table) -> str:
    """Find the column of groups in a table with no header: the only column, or the only one whose values repeat."""
    repeating = [title for title in table.header if _repeats(table.cells(title))]
    if len(table.header) == 1 or (len(repeating) == 1 and len(table.header) <= 3):
        return (repeating or table.header)[0]
    raise InputError(
        f"{table.name}: it has no header, so which of its {len(table.header)} columns holds the groups is unclear. "
        "Add a first line that calls that column `network`."
    )


def _networks_in_names(table: Table) -> list[str]:
    """Take each row's network from its Schaefer name: 7Networks_LH_Vis_1 is in Vis. Rows of other names are in none."""
    found = []
    for title in table.header:
        matches = [_SCHAEFER_NAME.fullmatch(cell) for cell in table.cells(title)]
        if sum(map(bool, matches)) > len(matches) / 2:
            found.append([match[1] if match else "" for match in matches])
    return found[0] if len(found) == 1 else []


def _spelled_alike(cells: list[str], table: Table) -> list[str]:
    """Groups that differ only in case, spacing or a full stop, or as 1 and 1.0 do, get the first of their spellings."""
    spellings: dict[int | str, str] = {}
    groups = []
    changed = {}
    for cell in cells:
        if fold(cell) in _NO_GROUP:
            groups.append("")
            continue
        number = whole_number(cell)
        groups.append(spellings.setdefault(fold(cell).rstrip(".") if number is None else number, cell))
        if groups[-1] != cell:
            changed[cell] = groups[-1]
    if changed:
        merged = listing(f"{cell!r} as {group!r}" for cell, group in changed.items())
        warn(f"{table.name}: it spells a group in several ways, so these are read: {merged}. Spell each one way.")
    if unassigned := [group for group in spellings.values() if group in ("0", "0.0", "-1")]:
        warn(f"{table.name}: {unassigned[0]} is read as a group like the others. If it means none, write n/a.")
    return groups


def _titled_axes(table: Table) -> list[str]:
    """Find the coordinates by their titles: three columns, or one with three numbers, as Gordon's `Centroid (MNI)`."""
    axes = []
    for axis in "xyz":
        exact = table.find(axis, f"{axis}.mni", f"{axis}_mni", f"mni_{axis}")
        similar = [title for title in table.header if re.fullmatch(_AXIS_TITLE.format(axis), title_key(title))]
        if exact or len(similar) == 1:
            axes.append(exact or similar[0])
    if len(axes) == 3:
        return axes
    right_anterior_superior = [title for title in map(table.find, "RAS") if title]
    if len(right_anterior_superior) == 3:
        return right_anterior_superior
    points = [title for title in table.header if _POINT_TITLE.fullmatch(title_key(title))]
    if len(points) == 1:
        return points
    raise InputError(
        f"{table.name}: no columns are called x, y and z, or R, A and S. Rename those that hold the coordinates; "
        f"its first row has {listing(table.header, 12)}."
    )


def _untitled_axes(table: Table) -> list[str]:
    """Find the coordinates in a table with no header: three columns of numbers, after any column of labels."""
    numeric = [title for title in table.header if _are_numbers(table.cells(title))]
    if len(numeric) == 4 and numeric[0] == table.header[0]:
        labels = [whole_number(cell) for cell in table.cells(numeric[0])]
        given = [label for label in labels if label is not None]
        if len(given) == len(labels) and given == sorted(set(given)):
            numeric = numeric[1:]
    if len(numeric) != 3:
        raise InputError(
            f"{table.name}: it has no header, so which of its columns hold the coordinates is unclear. "
            "Add a first line that calls them x, y and z."
        )
    return numeric


def _split_point(cell: str) -> list[str]:
    """Split a point such as "-11.2 -52.4 36.5" or "(-11.2, -52.4, 36.5)" into its coordinates."""
    cell = cell.strip("()[] ")
    parts = re.split(r"[,;]?\s+|;", cell)
    return parts if len(parts) == 3 else cell.split(",")
