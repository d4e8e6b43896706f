"""An array of numbers as delimited text, with its header and its columns of words, and in AFNI's forms."""

import csv
import math
import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from cwas_dask.errors import InputError, listing
from cwas_dask.io.images.labelled import BACKGROUND, FRAME_TITLE, REGION_TITLE, Labelled, is_title
from cwas_dask.io.storage.location import Location
from cwas_dask.io.tabular.text import tidy

_MISSING = {"", "n/a", "na", "nan", "null"}
_COMMENT = re.compile(r"\s*#(?!(DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?)")  # and no spreadsheet's error
_SPOILT = re.compile(r"#|\W*$|\W*[0-9]+([.,][0-9]|[ '][0-9]{3}\b)")  # a measurement gone wrong, rather than a name
Cells = list[list[str]]
_STATISTIC = re.compile(r"((?:NZ)?(?:Mean|Med|Mod|Sum|count|Volume|Sigma|Min|Max))_(.+)")


def parse_array(text: str, file: Location) -> Labelled:
    """Parse delimited text into numbers, with the names of its columns and rows if it has any."""
    text = re.sub(r'\A"?sep=."?', "", text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip(" \t,;")]
    body = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    if len(body) < 2:
        raise InputError(f"{file}: it holds no array of numbers. Give a row per frame and a column per region.")
    delimiter = next((mark for mark in "\t;," if mark in body[-1][1]), " ")
    numbers = [number for number, _ in body]
    cells = [_split(line, delimiter) for _, line in body]
    while all(len(row) > 1 and not row[-1] for row in cells):  # a delimiter ends each line
        cells = [row[:-1] for row in cells]
    width = len(cells[-1])
    worded = _word_columns(cells[1:], width)

    # The header may be the first row, the last row, or the comment just above the first.
    header = None
    if _is_header(cells[0], cells[1:], worded):
        header = cells.pop(0)
        numbers.pop(0)
    elif len(cells[0]) == width > 1 and _are_names(cells[-1]) and len(set(cells[-1])) == width:
        header = cells.pop()
        numbers.pop()
    elif lines[0][0] < numbers[0]:
        comment = [line for number, line in lines if number < numbers[0]][-1]
        names = [name.lstrip("# ") for name in _split(comment.lstrip("# ").rstrip(), delimiter)]
        if len(names) == width and (not worded or is_title(names[0])):
            header = names
    if header and len(header) == width - 1 and (0 in worded or _counts([row[0] for row in cells])):
        header = ["", *header]  # R leaves out the corner above its row names
    if header and len(header) == width + 1 and BACKGROUND.fullmatch(header[0]):
        header = header[1:]  # nilearn lists the background among an atlas's labels, and extracts no series for it
    for number, row in zip(numbers, cells, strict=True):
        if len(row) != len(cells[0]):
            raise InputError(
                f"{file}, line {number}: {len(row)} values, where line {numbers[0]} has {len(cells[0])}. "
                "Check that the file is whole."
            )
    if header and len(header) != width:
        raise InputError(f"{file}: the header has {len(header)} names for {width} columns. Mend or remove it.")
    return _labelled(header, cells, worded, numbers, file)


def _labelled(header: list[str] | None, cells: Cells, worded: list[int], lines: list[int], file: Location) -> Labelled:
    """Separate the columns of labels from those of numbers. `worded` are the positions of the columns of words."""
    titles = header or [""] * len(cells[0])
    labels = {}
    for column in worded:
        words = tuple(row[column] for row in cells)
        if is_title(titles[column]) or not all(map(_SPOILT.match, words)):
            labels[column] = words
    if header and not header[0]:  # pandas leaves the corner above its index empty
        labels[0] = tuple(row[0] for row in cells)

    kept = [column for column in range(len(titles)) if column not in labels]
    if header:
        kept = [column for column in kept if header[column] or any(row[column] for row in cells)]
    kept_cells = cells
    if len(kept) < len(titles):
        kept_cells = [[row[column] for column in kept] for row in cells]
    values = _values(kept_cells, lines, file)

    # The column of labels that best tells the rows apart names them, unless a title says that they are frames.
    row_names = None
    axis = None
    if any(FRAME_TITLE.fullmatch(titles[column]) for column in labels):
        axis = 1
    elif labels:
        best = max(labels, key=lambda column: (len(set(labels[column])), column in worded))
        distinct = len(set(labels[best]))
        if distinct > 1:
            row_names = labels[best]
        if REGION_TITLE.fullmatch(titles[best]) and distinct == len(cells):
            axis = 0
    column_names = tuple(header[column] for column in kept) if header else None
    later_titles = [titles[column] for column in labels if column > 0]
    left_out = tuple(title for title in later_titles if title and not is_title(title))
    return Labelled(values, column_names, row_names, axis, left_out=left_out)


def _are_names(cells: list[str]) -> bool:
    """Tell whether these cells are mostly words. The others must be whole numbers, as some atlases name regions."""
    numbers = list(filter(_is_number, cells))
    return sum(map(_is_word, cells)) > len(numbers) and all(map(str.isdigit, numbers))


def _word_columns(rows: Cells, width: int) -> list[int]:
    """Return the positions of the columns that hold names. A sample of the rows rules most columns out quickly."""
    rows = [row for row in rows if len(row) == width]
    sample = rows[:: math.ceil(len(rows) / 8)]
    possible = [column for column in range(width) if not all(_is_number(row[column]) for row in sample)]
    return [column for column in possible if _are_names([row[column] for row in rows])]


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [tidy(cell) for cell in cells]


def _number(cell: str) -> float:
    return np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".").replace("−", "-"))


def _is_number(cell: str) -> bool:
    return not _is_word(cell) and cell.lower() not in _MISSING


def _is_word(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return True
    return False


def _counts(cells: list[str]) -> bool:
    """Tell whether these are whole numbers that rise, as labels do and measurements do not."""
    return all(re.fullmatch("[0-9]+", cell) for cell in cells) and bool((np.diff(list(map(int, cells))) > 0).all())


def _is_header(first: list[str], rest: Cells, worded: list[int]) -> bool:
    """Tell whether the `first` row names the columns, by words or by labels that rise."""

    def measured(row: list[str]) -> list[str]:
        """Drop a row's cells in the columns of words."""
        if len(row) != len(rest[-1]):
            return row
        return [cell for column, cell in enumerate(row) if column not in worded]

    names = measured(first)
    titled = sum(1 for _ in takewhile(lambda name: not name or _is_word(name), names))
    without_corner = names if first[0] else names[1:]
    if sum(map(_is_word, names)) > len(without_corner) / 2:
        return True
    if titled or any(map(is_title, first)) or len(first) == len(rest[-1]) - 1:
        numbers = [name for name in names[titled:] if not is_title(name)]
        if len(numbers) > 1 and _counts(numbers):
            return True
    # Among whole numbers, a row that rises may be a frame.
    return len(names) > 1 and _counts(names) and not all(re.fullmatch("-?[0-9]+", cell) for cell in measured(rest[0]))


def _values(cells: Cells, lines: list[int], file: Location) -> np.ndarray:
    """Convert cells to floats. `lines` are the rows' line numbers, for the message if one is not a number."""
    values = np.empty((len(cells), len(cells[0])))
    for index, (line, row) in enumerate(zip(lines, cells, strict=True)):
        try:
            values[index] = row
        except ValueError:
            word = next(filter(_is_word, row), None)
            if word is not None:
                raise InputError(f"{file}, line {line}: {word[:40]!r} is not a number. Mend the cell.") from None
            values[index] = [_number(cell) for cell in row]
    return values


def parse_region_text(text: str, file: Location, scale: str | None) -> Labelled:
    """Parse any delimited text, including the forms that AFNI writes. `scale` chooses among 3dNetCorr's matrices."""
    if re.search("^#.*Number of netcc matrices", text[:200], re.MULTILINE):
        return _netcc(text, file, scale)
    if text.startswith("#File\tSub-brick"):  # 3dROIstats -1Dformat puts each row's first two cells on a line above
        text = re.sub(r"^#(.*)\n\t\t#?", r"\n\1", text, flags=re.MULTILINE)
    elif re.fullmatch(r"((\t-?[0-9]+\.[0-9]{6})+\n)+", text[: text.rfind("\n", 0, 50_000) + 1]):  # and -quiet a tab
        return replace(parse_array(re.sub(r"^\t", "", text, flags=re.MULTILINE), file), axis=1)
    if " voxels]" in text:  # 3dmaskave
        return replace(parse_array(re.sub(r" *\[[0-9]+ voxels\]", "", text), file), axis=1)
    array = parse_array(text, file)
    if re.match(r"([0-9]+\t(-?[0-9]\.[0-9]{3}e[-+][0-9]+\s)+){2}", text) and file.name.endswith(".netts"):  # -ts_label
        labels = tuple(f"{label:.0f}" for label in array.values[:, 0])
        return Labelled(array.values[:, 1:], rows=labels, axis=0)
    return _means(array, whole_table=bool(re.match(r"\s*(File\W+Sub-brick|name\t\t)", text)), file=file)


def _means(array: Labelled, whole_table: bool, file: Location) -> Labelled:
    """Keep only each region's mean, or else its median, from a table in which 3dROIstats gives several statistics."""
    matches = {}  # by column; a match's groups are the statistic and the region
    for column, title in enumerate(array.columns or ()):
        if match := _STATISTIC.fullmatch(title):
            matches[column] = match
    present = {match[1] for match in matches.values()}
    repeated = len({match[2] for match in matches.values()}) < len(matches) == array.values.shape[1]
    if not matches or not (whole_table or repeated):
        return array
    chosen = next((name for name in ("Mean", "NZMean", "Med", "NZMed") if name in present), None)
    if chosen is None:
        raise InputError(f"{file}: it holds each region's {listing(sorted(present))}. Run 3dROIstats for the mean.")
    kept = {column: match[2] for column, match in matches.items() if match[1] == chosen}
    return Labelled(array.values[:, list(kept)], tuple(kept.values()), axis=1)


def _netcc(text: str, file: Location, scale: str | None) -> Labelled:
    """Parse 3dNetCorr's file: lines of names and of numbers, then each matrix under a comment such as `# CC`."""
    head, *parts = re.split(r"^# *([A-Z]{2,3})[ \t]*$", text, flags=re.MULTILINE)
    titles = parts[::2]
    wanted = ("FZ", "CC") if scale == "z" else ("CC", "FZ")
    chosen = next((title for title in wanted if title in titles), None)
    if chosen is None:
        raise InputError(f"{file}: it has no matrix under `# CC` or `# FZ`. Give the file as 3dNetCorr wrote it.")
    matrix_part = 2 * titles.index(chosen) + 1
    # Empty lines stand for those above the matrix, so that a message gives the line's number in the file.
    empty_lines = "\n" * "".join([head, *parts[:matrix_part]]).count("\n")
    values = parse_array(empty_lines + parts[matrix_part], file).values
    lines = [line for line in head.split("\n") if line.strip() and not line.startswith("#")]
    labels = [tuple(cell.strip() for cell in line.strip().split("\t" if "\t" in line else None)) for line in lines]
    if any(len(names) != length for names in labels for length in values.shape):
        raise InputError(
            f"{file}: its matrix of shape {values.shape} does not fit its {len(labels[0])} labels. "
            "Check that the file is whole."
        )
    # Without a label table, the names are the numbers with zeros in front.
    names = next((names for names in labels if not "".join(names).isdigit()), labels[-1] if labels else None)
    return Labelled(values, names, names, scale="r" if chosen == "CC" else "z")
