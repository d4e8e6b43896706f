"""The names of an atlas's labels, from the lists and look-up tables that come with atlases."""

import csv
import html
import re
from collections.abc import Collection
from itertools import takewhile

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.storage.location import Location, read_input
from cwas_dask.io.tabular.region_join import (
    BACKGROUND_NAME,
    CODE_TITLES,
    NAME_TITLES,
    OTHER_TITLE,
    Regions,
    join_regions,
    title_key,
    title_rank,
)
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import decode, tidy

Pairs = list[tuple[int, str]]
Rows = list[list[str]]

_CODE = re.compile(r"[0-9]{1,18}(\.0*)?")
_COMMENT = re.compile(r"\s*#(?![0-9a-fA-F]{6}\b)|\"?sep=")
_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?"
_NOT_A_NAME = re.compile(
    rf"|{_NUMBER}|(#|0x)[0-9a-f]{{3,8}}|(rgba?)?[(\[]?{_NUMBER}([ ,]+{_NUMBER}){{2,}} *[)\]]?", re.IGNORECASE
)
_COLOURS = re.compile(rf"^({_NUMBER}\s+){{3,}}|(\s+{_NUMBER}){{3,}}$")


def data_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines that are neither empty nor comments, each with its number."""
    lines = enumerate(text.split("\n"), start=1)
    return [(number, line) for number, line in lines if line.strip(" \t,;") and not _COMMENT.match(line)]


def read_labels(file: Location, codes: Collection[int]) -> tuple[dict[int, str], str]:
    """Read the names of `codes`, the labels in the atlas's image. Also return a sentence on how they were joined."""
    text = decode(read_input(file), str(file))
    codes = set(codes) - {0}
    lines = [line for _, line in data_lines(text)]
    numbered = _marked_up(text) or workbench_labels(lines) or _numbered(lines, codes)
    pairs = numbered or _in_order(lines, codes, file)
    given = dict(pairs)
    if twice := sorted({code for code, name in pairs if code in codes and name != given[code]}):
        raise InputError(f"{file}: label {listing(twice)} has more than one name. Give each label one line.")
    rows = [[str(code), name] for code, name in given.items()]
    table = Table(str(file), ["label", "name"], rows, list(range(1, len(rows) + 1)))
    labels = sorted(codes)
    names = {}
    sentence = f"{file} names no region, since the atlas has none."
    if labels:
        regions = Regions(list(map(str, labels)), list(map(str, labels)), labels)
        join = join_regions(table, regions, ["name"], allow_missing=True)
        names = {code: rows[row][1] for code, row in zip(labels, join.rows, strict=True) if row is not None}
        sentence = join.sentence.replace("its column 'label'", "its column of numbers")
    if not numbered:
        sentence = f"{file} was joined to the regions in the order of the atlas's labels."
    names = {code: name for code, name in names.items() if name}
    if unnamed := sorted(codes - set(names)):
        warn(f"{file}: it has no name for {counted(len(unnamed), 'label')} of the atlas: {listing(unnamed)}.")
    return names, sentence


def _marked_up(text: str) -> Pairs:
    """Return the labels and names in AFNI's label table, or in FSL's or AAL's XML. Other text gives none."""
    if "<VALUE_LABEL_DTABLE" in text:  # AFNI
        found = re.findall(r'"([0-9]+)"\s+"([^"]*)"', text)
    else:  # FSL's XML, and that of AAL
        found = re.findall(r"<label\s[^>]*\bindex=[\"']([0-9]+)[\"'][^>]*>([^<]*)<", text)
        found = found or re.findall(r"<index>\s*([0-9]+)\s*</index>\s*<name>([^<]*)<", text)
    # A probabilistic atlas's index is that of a volume; its image of labels keeps 0 for the background.
    shift = 1 if re.search(r"<type>\s*Probab", text, re.IGNORECASE) else 0
    return [(int(code) + shift, tidy(html.unescape(name))) for code, name in found]


def workbench_labels(lines: list[str]) -> Pairs:
    """Parse Workbench's list: a line with a name, then one with its label and colour. Other text gives nothing."""
    keys = [re.fullmatch(r"\s*([0-9]+)(\s+[0-9.]+){4}\s*", line) for line in lines[1::2]]
    if len(lines) % 2 or not all(keys):
        return []
    return [(int(key[1]), tidy(name)) for name, key in zip(lines[::2], keys, strict=True) if key]


def split_lines(lines: list[str], delimiter: str) -> Rows:
    """Split lines into tidy cells, and pad the rows to one width."""
    if delimiter == " ":
        rows = _by_spaces(lines)
    else:
        # A delimiter between brackets is part of a name or a colour.
        hidden = [re.sub(r"\([^()\t]*\)", lambda part: part[0].replace(delimiter, "\x01"), line) for line in lines]
        rows = [next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)) for line in hidden]
    width = max(map(len, rows), default=0)
    return [[tidy(cell.replace("\x01", delimiter)) for cell in row] + [""] * (width - len(row)) for row in rows]


def _by_spaces(lines: list[str]) -> Rows:
    """Split lines at spaces. A name may hold spaces too: it is what lies between the numbers at each end of a line."""
    rows = [[cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] for line in lines]
    body = [row for row in rows if any(map(_CODE.fullmatch, row))]
    if not body:
        return rows

    def leading_numbers(row: list[str]) -> int:
        return len(list(takewhile(_NOT_A_NAME.fullmatch, row)))

    before = min(leading_numbers(row) for row in body)
    after = min(leading_numbers(row[::-1]) for row in body)
    middles = [row[before : len(row) - after] for row in body]
    if len(set(map(len, middles))) == 1:
        joined = any(all("_" in cell for cell in column) for column in zip(*middles, strict=True))
        if joined or (rows[0] is not body[0] and len(rows[0]) == len(body[0])):
            return rows
    if before and after == 1 and len(set(map(tuple, middles))) < len(middles):  # Network 1, Network 2
        after = 0
    return [[*row[:before], " ".join(row[before : len(row) - after]), *row[len(row) - after :]] for row in body]


def _name_column(header: list[str], rows: Rows, code: int) -> int | None:
    """Return the position of the column of names, or None. `code` is that of the column of labels.

    The title decides first, then how well a column tells the rows apart, and then how near it is to the labels.
    """

    def distinct_cells(column: int) -> int:
        return len({row[column] for row in rows})

    def merit(column: int) -> tuple[int, int, int]:
        return -title_rank(header[column], NAME_TITLES), distinct_cells(column), -abs(column - code)

    def holds_names(column: int) -> bool:
        if OTHER_TITLE.fullmatch(title_key(header[column])) or distinct_cells(column) < min(2, len(rows)):
            return False
        has_words = any(not _NOT_A_NAME.fullmatch(row[column]) for row in rows)
        return has_words or title_rank(header[column], NAME_TITLES) == 0

    candidates = [column for column in range(len(header)) if column != code and holds_names(column)]
    return max(candidates, key=merit, default=None)


def _numbered(lines: list[str], codes: set[int]) -> Pairs:
    """Parse a table of labels and names, with the delimiter and the column of numbers that name the most `codes`."""
    options = []
    for delimiter in "\t;,| ":
        table = split_lines(lines, delimiter)
        width = len(table[0]) if table else 0
        for column in range(width):
            rows = [row for row in table if _CODE.fullmatch(row[column])]
            if not rows or len(rows) < (len(lines) - 1) / 2:
                continue
            start = table.index(rows[0])
            if start == 0 and rows[0][column] == "0" and not rows[0][0]:  # pandas's header for a list
                continue
            header = table[start - 1] if start else [""] * len(rows[0])
            numbers = [int(row[column].partition(".")[0]) for row in rows]
            named = len(codes.intersection(numbers))
            titled = title_rank(header[column], CODE_TITLES) == 0
            fits = named == len(codes) and len(set(numbers)) == len(numbers)
            plausible = titled or fits or (column == 0 and named and len(rows) >= len(table) - start - 2)
            name = _name_column(header, rows, column)
            if plausible and name is not None and not OTHER_TITLE.fullmatch(title_key(header[column])):
                names = [_COLOURS.sub("", row[name]) for row in rows]
                # A table's own row numbers fit by chance; they yield to a column whose title says that it is the key.
                merit = titled and named > len(codes) / 2, named, titled
                options.append((merit, list(zip(numbers, names, strict=True))))
    return max(options, key=lambda option: option[0])[1] if options else []


def _in_order(lines: list[str], codes: set[int], file: Location) -> Pairs:
    """Parse names without numbers, as CONN and nilearn list them: one per label, or one per number up to the last."""
    names = [_COLOURS.sub("", tidy(line)).strip('"') for line in lines]
    delimiters = "\t;," if lines else ""
    for delimiter in delimiters:
        table = split_lines(lines, delimiter)
        titled = any(title_rank(title, NAME_TITLES) < len(NAME_TITLES) for title in table[0])
        header, rows = (table[0], table[1:]) if titled else ([""] * len(table[0]), table)
        numeric = any(
            all(cell and _NOT_A_NAME.fullmatch(cell) for cell in column) for column in zip(*rows, strict=True)
        )
        if len(header) > 1 and (titled or numeric):
            name_column = _name_column(header, rows, -1)
            names = [] if name_column is None else [row[name_column] for row in rows]
            break
    for heading in ("|".join(NAME_TITLES) + "|0", BACKGROUND_NAME.pattern):
        if names and len(names) != len(codes) and re.fullmatch(heading, names[0], re.IGNORECASE):
            names = names[1:]
    if not names or any(map(_NOT_A_NAME.fullmatch, names)) or BACKGROUND_NAME.fullmatch(names[0]):
        raise InputError(f"{file}: it does not give the labels' numbers and names. Write lines like 1,Precentral_L.")
    if len(names) == max(codes, default=0):
        return list(enumerate(names, 1))
    if len(names) != len(codes):
        raise InputError(
            f"{file}: it lists {counted(len(names), 'name')} without the atlas's numbers, and the atlas has "
            f"{counted(len(codes), 'label')} ({listing(sorted(codes), 4)}). Write lines like 1,Precentral_L."
        )
    warn(f"{file}: it lacks the atlas's numbers, so its names are taken in the order of those.")
    return list(zip(sorted(codes), names, strict=True))
