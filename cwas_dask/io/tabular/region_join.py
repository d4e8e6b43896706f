"""Which row of a table describes which region. Networks, communities, coordinates and names all join here.

A region is known in one of three ways, and only like is compared with like:

- by a name, such as Precentral_L;
- by a label, the number that it has in the atlas's image, such as 2001;
- by its position in the scans' files. A header that only counts the columns (0, 1, 2 or V1, V2, V3) tells no more.

Positions say nothing of which labels an image lacked, so they join only to a table with a row for each and no others.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold
from cwas_dask.provenance import Provenance
from cwas_dask.space.space import Space

BACKGROUND_NAME = re.compile(
    r"(b')?(background(\+freesurfer_defined_medial_wall)?|"  # as Schaefer's surfaces call it
    r"unknown|unclassified|unlabell?ed|none|null|empty|clear label|\?+|)'?",
    re.IGNORECASE,
)
# Titles without case or punctuation, in order of preference.
NAME_TITLES = (r"(label|roi|region|parcel|structure|area)?names?", "labels?|regions?|rois?|parcels?|structure|node")
CODE_TITLES = (
    "labelinmask|(label|roi|region|parcel)?(index|id|idx|value|number|no|code|key)|labels?|roilabel|roi|keyvalue",
)
OTHER_TITLE = re.compile(
    r"[rgbaxyzs]|(mni)?[xyz](mni|mm)?|red|green|blue|alpha|rgba?|hex|.*colou?r.*|.*voxels|size|volume"
)
_KEY_TITLES = (*NAME_TITLES, *CODE_TITLES)
_WHOLE_NUMBER = re.compile(r"#?([0-9]{1,18})([.,]0*)?")
_NUMBERED_NAME = re.compile(r"(?:v|x|var|col|column|roi|parcel|region|node|label|mean)[ ._-]?([0-9]{1,18})")


@dataclass(frozen=True)
class Regions:
    """The regions that a table is to describe."""

    listed: Sequence[str]  # all that the scans or the atlas have, in their order
    used: Sequence[str]  # those that need a row: without any dropped at ingest or by a mask
    labels: Sequence[int] | None = None  # of the listed ones, if they come from an atlas's image
    from_atlas: bool = False  # then a name that is a number is a label, and never a position
    numbered_in_files: bool = False  # whether the files themselves number them 1, 2, 3, as labels or as a counter

    @classmethod
    def of(cls, space: Space, listed: Sequence[str] = ()) -> "Regions":
        """Take the regions of a cohort's or a result's space, which may be only some of those `listed` at ingest."""
        used = space.coords["region"].tolist()
        return cls(list(listed) or used, used, numbered_in_files=space.geometry.get("numbered_in_files", False))


@dataclass(frozen=True)
class Join:
    rows: list[int | None]  # the table's row for each of the regions used
    sentence: str  # the rule that joined them


@dataclass(frozen=True)
class _Match:
    rows: list[int | None]  # for each of the regions listed
    rule: str
    doubt: str = ""  # what the rule assumes, and how to settle it


def title_key(title: str) -> str:
    return re.sub("[^a-z]", "", title.lower())


def title_rank(title: str, patterns: Sequence[str]) -> int:
    """Return the position of the first pattern that the title fits, or `len(patterns)` if it fits none."""
    fitting = (rank for rank, pattern in enumerate(patterns) if re.fullmatch(pattern, title_key(title)))
    return next(fitting, len(patterns))


def is_key_title(title: str) -> bool:
    """Tell whether the title says that its column identifies regions."""
    return title_rank(title, _KEY_TITLES) < len(_KEY_TITLES)


def whole_number(cell: str) -> int | None:
    match = _WHOLE_NUMBER.fullmatch(cell)
    return int(match[1]) if match else None


def join_regions(table: Table, regions: Regions, values: Collection[str] = (), allow_missing: bool = False) -> Join:
    """Find each region's row: by name, else by label, else by position. A doubt is warned of, and a misfit refused.

    `values` are the columns that hold what is asked for, and so do not identify regions. With `allow_missing`, a label
    that the table lacks gets None for its row.
    """
    joiner = _Joiner(table, regions, values, allow_missing)
    match = joiner.match()
    if match.doubt:
        warn(f"{table.name}: {match.doubt}")
    return Join([match.rows[place] for place in joiner.needed], f"{table.name} was joined to the regions {match.rule}.")


def with_join(provenance: Provenance, *sentences: str) -> Provenance:
    """Return a run's provenance with these sentences added to its account of how tables were joined to regions."""
    said = [provenance.get("regions_joined_by", ""), *sentences]
    if not any(said):
        return provenance.copy()
    return {**provenance, "regions_joined_by": " ".join(dict.fromkeys(filter(None, said)))}


def _loosely(name: str) -> str:
    """Strip a name of the punctuation that R and MATLAB rewrite, and of Schaefer's prefix, which XCP-D drops."""
    return re.sub(r"^x?[0-9]+networks", "", re.sub(r"[\W_]+", "", fold(name)))


def _number_in_name(name: str) -> int | None:
    match = _NUMBERED_NAME.fullmatch(fold(name))
    return int(match[1]) if match else whole_number(name)


def _counts(numbers: Sequence[int]) -> bool:
    """Tell whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return list(numbers) in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def _places_of_used(regions: Regions, table: Table) -> list[int]:
    """Return the position of each region used among those listed. Regions of one name keep their order."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(regions.listed):
        places.setdefault(name, []).append(place)
    if unclear := [name for name, count in Counter(regions.used).items() if count != len(places[name])]:
        raise InputError(
            f"{table.name}: several regions are called {listing(map(repr, unclear), 4)} and only some are analysed, "
            "so their rows cannot be told apart. Give each region a name of its own in the scans' files."
        )
    return [places[name].pop(0) for name in regions.used]


class _Joiner:
    """The rules of `join_regions`, for one table and one list of regions.

    A "place" is a position in `regions.listed`, and `needed` has the places of the regions used.
    """

    def __init__(self, table: Table, regions: Regions, values: Collection[str], allow_missing: bool) -> None:
        self.table = table
        self.regions = regions
        self.allow_missing = allow_missing
        self.needed = _places_of_used(regions, table)
        titles = [title for title in table.header if title not in values]
        titles = [title for title in titles if not OTHER_TITLE.fullmatch(title_key(title))]
        titles.sort(key=lambda title: title_rank(title, _KEY_TITLES))
        self.columns = {title: table.cells(title) for title in titles}
        self.numbers = {title: list(map(whole_number, cells)) for title, cells in self.columns.items()}
        self.background = self._background_row(values)

    def match(self) -> _Match:
        listed = self.regions.listed
        in_names = [number for number in map(_number_in_name, listed) if number is not None]
        numbered = len(in_names) == len(listed)
        only_numbers = all(whole_number(name) is not None for name in listed)
        if not only_numbers and (by_name := self._by_name()):
            return by_name
        if numbered and _counts(in_names) and not self.regions.from_atlas and not self.regions.labels:
            return self._by_position(in_names)
        labels = self.regions.labels or (in_names if numbered else None)
        if labels and (by_label := self._by_label(labels)):
            self._check_names_agree(by_label)
            return by_label
        return self._in_order()

    def _background_row(self, values: Collection[str]) -> int | None:
        """Return the row of label 0, or else the first row, if it is named as the background or holds nothing."""
        zeros = [numbers.index(0) for title, numbers in self.numbers.items() if is_key_title(title) and 0 in numbers]
        for row in zeros or range(min(len(self.table.rows), 1)):
            names = [cells[row] for title, cells in self.columns.items() if is_key_title(title) and cells[row]]
            names = [name for name in names if whole_number(name) is None]
            if any(map(BACKGROUND_NAME.fullmatch, names)):
                return row
            held = [fold(self.table.cells(title)[row]) for title in values]
            if not names and "background" in held:
                return row
            if zeros and not names and all(BACKGROUND_NAME.fullmatch(cell) or cell in ("0", "n/a") for cell in held):
                return row
        return None

    def _look_up(self, keys: Sequence[object], cells: Sequence[object]) -> list[int | None]:
        """Return the row whose cell is each key, or None for a key that is in no row or in several."""
        counts = Counter(cells)
        rows = {cell: row for row, cell in enumerate(cells)}
        return [rows[key] if counts[key] == 1 else None for key in keys]

    def _covers(self, rows: Sequence[int | None]) -> bool:
        return all(rows[place] is not None for place in self.needed)

    def _best(self, matches: dict[str, list[int | None]]) -> str:
        """Choose, among columns that all fit, the one whose title is likeliest. Equals that disagree are refused."""
        first, *others = matches
        for other in others:
            same_rank = title_rank(first, _KEY_TITLES) == title_rank(other, _KEY_TITLES)
            if same_rank and any(matches[first][place] != matches[other][place] for place in self.needed):
                raise InputError(
                    f"{self.table.name}: the columns {first!r} and {other!r} both fit the regions, but give them "
                    "different rows. Rename the right one to `region`."
                )
        return first

    def _by_name(self) -> _Match | None:
        """Match a column to the regions' names, first as they are spelt and then ever more loosely."""
        spellings: tuple[Callable[[str], str], ...] = (str, fold, _loosely)
        for spell in spellings:
            names = list(map(spell, self.regions.listed))
            matches: dict[str, list[int | None]] = {}
            for title, cells in self.columns.items():
                spelled = list(map(spell, cells))
                foreground = [row for row in range(len(cells)) if row != self.background]
                rows = self._look_up(names, spelled)
                if [spelled[row] for row in foreground] == names:  # this tells apart regions of one name
                    matches[title] = [*foreground]
                elif self._covers(rows) and len({rows[place] for place in self.needed}) == len(self.needed):
                    matches[title] = rows
            if matches:
                title = self._best(matches)
                return _Match(matches[title], f"by the names in its column {title!r}")
        return None

    def _by_label(self, labels: Sequence[int]) -> _Match | None:
        """Match a column of numbers to the atlas's labels, allowing for a table that counts them from 0."""
        matches: dict[str, list[int | None]] = {}
        from_zero: dict[str, list[int | None]] = {}
        for title, numbers in self.numbers.items():
            rows = self._look_up(labels, numbers)
            if self._lacks_background(title, labels) and max(labels) == len(numbers):
                from_zero[title] = self._look_up([label - 1 for label in labels], numbers)
            elif self._covers(rows) or self.allow_missing:
                matches[title] = rows
        if any(map(is_key_title, from_zero)) and not any(map(is_key_title, matches)):
            title = next(iter(from_zero))
            doubt = "it counts from 0 and the atlas from 1, so its 0 is taken as label 1, and so on."
            return _Match(from_zero[title], f"by the atlas's labels, which are its column {title!r} plus 1", doubt)
        if not matches:
            return None
        title = self._best(matches)
        doubt = ""
        if self._lacks_background(title, labels):
            doubt = (
                f"its column {title!r} is taken for the atlas's labels, though its 0 is not named as the background. "
                "If it only counts the rows from 0, write the labels in it."
            )
        elif self.background is not None and self.background in (matches[title][place] for place in self.needed):
            doubt = (
                f"a region is numbered 0, which its column {title!r} gives to the background. If the scans' files "
                "count the regions from 0, give them a header of labels or names; else remove that region from them."
            )
        elif not is_key_title(title):
            doubt = f"its column {title!r} is taken for the atlas's labels. If it holds them, rename it to `label`."
        return _Match(matches[title], f"by the atlas's labels in its column {title!r}", doubt)

    def _lacks_background(self, title: str, labels: Sequence[int]) -> bool:
        """Tell whether the column counts from 0 and gives 0 to a region, where the atlas does not."""
        numbers = self.numbers[title]
        return 0 not in labels and set(numbers) == set(range(len(numbers))) and numbers.index(0) != self.background

    def _rows_by_name(self) -> list[int | None]:
        """Return the row of each region whose name is a word, from the column that has most of those names."""
        names = [fold(name) if whole_number(name) is None else None for name in self.regions.listed]
        found = [self._look_up(names, list(map(fold, cells))) for cells in self.columns.values()]
        return min(found, key=lambda rows: rows.count(None), default=[None] * len(names))

    def _check_names_agree(self, match: _Match) -> None:
        named = self._rows_by_name()
        if clashes := [place for place in self.needed if named[place] not in (None, match.rows[place])]:
            raise InputError(
                f"{self.table.name}: it gives {listing((repr(self.regions.listed[place]) for place in clashes), 4)} "
                "other labels than the atlas does. Give the table of this atlas."
            )

    def _foreground(self) -> list[int]:
        return [row for row in range(len(self.table.rows)) if row != self.background]

    def _numbering(self, rows: Sequence[int]) -> dict[str, list[int]]:
        """Return the columns that give each of these rows a different number, with those numbers."""
        found = {}
        for title, numbers in self.numbers.items():
            given = [number for row in rows if (number := numbers[row]) is not None]
            if len(set(given)) == len(rows):
                found[title] = given
        return found

    def _without_background(self) -> str:
        return "" if self.background is None else ", without its row for the background"

    def _unsorted_column(self, rows: Sequence[int]) -> str | None:
        """Return the title of the column that numbers the regions, if the rows are not in its order."""
        titled = {title: numbers for title, numbers in self._numbering(rows).items() if is_key_title(title)}
        if any(numbers == sorted(numbers) for numbers in titled.values()):
            return None
        return next(iter(titled), None)

    def _by_position(self, positions: list[int]) -> _Match:
        """Match regions that have no names, and are only counted by us or by a header."""
        rows = self._foreground()
        if len(rows) != len(positions):
            return self._by_position_with_other_rows(positions)
        numbering = self._numbering(rows)
        has_titled = any(map(is_key_title, numbering))
        matches: dict[str, list[int | None]] = {
            title: [row for _, row in sorted(zip(numbers, rows, strict=True))]
            for title, numbers in numbering.items()
            if _counts(sorted(numbers)) and (is_key_title(title) or not has_titled)
        }
        if not matches:
            if title := self._unsorted_column(rows):
                raise InputError(
                    f"{self.table.name}: the regions have no names, and its rows are not in the order of its column "
                    f"{title!r}, so either order may be the regions'. Add a column `region` with each one's position "
                    "in the scans' files, from 1."
                )
            return self._taken_in_order([*rows])
        title = self._best(matches)
        first = min(numbering[title])
        rule = f"by position, which its column {title!r} counts from {first}{self._without_background()}"
        if first == positions[0] and (self.regions.numbered_in_files or title_key(title) == "region"):
            return _Match(matches[title], rule)
        doubt = (
            f"the regions have no names, so its rows, sorted by {title!r}, are taken in the regions' order. "
            "To join them by name, give the scans' files a header of names."
        )
        return _Match(matches[title], rule, doubt)

    def _by_position_with_other_rows(self, positions: list[int]) -> _Match:
        """Match regions that are only counted to a table that has more or fewer rows than there are regions."""
        for title, numbers in self.numbers.items():
            rows = self._look_up(positions, numbers)
            if not self._covers(rows):
                continue
            if set(numbers) <= set(positions):  # it leaves out regions that were dropped
                doubt = f"the regions have no names, so its column {title!r} is taken for their positions."
                return _Match(rows, f"by position, which its column {title!r} counts from {positions[0]}", doubt)
            if self.regions.numbered_in_files:
                doubt = (
                    f"it has {counted(len(numbers), 'row')} for {len(positions)} regions, whose numbers 1 to "
                    f"{len(positions)} in the scans' files are taken for the labels in its column {title!r}. If they "
                    "only count the columns, remove the rows of the labels that the atlas's image lacks."
                )
                return _Match(rows, f"by the numbers in the scans' files, as labels in its column {title!r}", doubt)
        foreground = self._foreground()
        if len(foreground) == len(self.needed) and not any(map(is_key_title, self._numbering(foreground))):
            return self._taken_in_order(self._spread(foreground))
        raise InputError(
            f"{self.table.name}: it has {self._size()} for {len(positions)} regions that have no names, only "
            "positions in the scans' files. Keep a row for each, in their order, and none for a label that the "
            "atlas's image lacks; or give those files a header of names."
        )

    def _size(self) -> str:
        rows = counted(len(self._foreground()), "row")
        return rows if self.background is None else f"a row for the background and {rows}"

    def _spread(self, rows: Sequence[int]) -> list[int | None]:
        """Turn a row for each region used into a row, or None, for each region listed."""
        by_place = dict(zip(self.needed, rows, strict=True))
        return [by_place.get(place) for place in range(len(self.regions.listed))]

    def _in_order(self) -> _Match:
        """Match by the order of the rows, when no column has all the regions' names or labels."""
        listed = self.regions.listed
        rows = self._foreground()
        ordered: list[int | None] | None = None
        if len(rows) == len(listed):
            ordered = [*rows]
        elif len(rows) == len(self.needed):
            ordered = self._spread(rows)
        keys = [_key_of(name) for name in listed]
        columns = [[_key_of(cell) for cell in cells] for cells in self.columns.values()]
        cells = max(columns, key=lambda column: len(set(column).intersection(keys)), default=[])
        known = set(cells).intersection(keys)
        if not known and ordered:
            return self._taken_in_order(ordered)
        if not known:
            raise InputError(
                f"{self.table.name}: it has {self._size()} for {len(listed)} regions, and names none of them. "
                f"Add a column `region` with names such as {self.regions.used[0]!r}."
            )
        found = self._look_up(keys, cells)
        lacking = listing((repr(listed[place]) for place in self.needed if found[place] is None), 4)
        in_place = ordered and all(found[place] == ordered[place] for place, key in enumerate(keys) if key in known)
        if ordered and in_place and not any(isinstance(key, int) for key in known):
            doubt = (
                f"it does not name {lacking}, but has the other names in the regions' order, so all its rows are "
                "taken in that order. Write the names as the scans do."
            )
            return _Match(ordered, f"in the order of its rows{self._without_background()}", doubt)
        raise InputError(
            f"{self.table.name}: {lacking or 'regions of one name'} must each have one row. Write n/a for a region "
            "that is in no group."
        )

    def _taken_in_order(self, rows: list[int | None]) -> _Match:
        doubt = "no column holds the regions' names, so its rows are taken in the regions' order."
        if title := self._unsorted_column(self._foreground()):
            doubt += f" They are not in the order of its column {title!r}: sort them by it if the regions are."
        return _Match(rows, f"in the order of its rows{self._without_background()}", doubt)


def _key_of(name: str) -> int | str:
    number = whole_number(name)
    return _loosely(name) if number is None else number
