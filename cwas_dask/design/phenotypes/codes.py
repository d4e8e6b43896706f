"""Codes for missing values: those that the user declares, and numbers that look like them."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import fold

Typed = str | float | Sequence[str | float] | None
Code = tuple[str | None, str]  # the column, or None for all of them, and the code

SURE = re.compile(r"-9{3,}")
# ABCD's 222 to 999, surveys' 77 to 9998, and UK Biobank's longer codes.
_LONG = re.compile(r"-?(9{2,}[78]?|9{2,}\.9+|8{2,}|7{2,}|([2-6])\2{2,})|-(9[78]|121|313|60[0-2]|701|717|818|906)")
_SHORT = {-1, -3, -7, -9, -10, -11, -13, -17, -21, -22, -23, -27}  # nearly all UK Biobank's
_SELDOM = {-2, -4, -5, -6, -8}  # its codes too, but more often the values of a signed score
# Shares of a column's cells.
_RARE = 0.15
_COMMON = 0.25

_MOST_ODD = 6  # distinct values at each end of a column that can be set apart from the rest


@dataclass(frozen=True)
class Codes:
    """The values that the user declared with --missing and --real."""

    missing: tuple[Code, ...] = ()
    real: tuple[Code, ...] = ()
    all_real: bool = False  # whether the user declared that the table has no codes

    @classmethod
    def parse(cls, table: Table, missing: Typed, real: Typed) -> "Codes":
        codes = _parse(table, missing)
        values = _parse(table, real)
        for code in set(codes).intersection(values):
            raise InputError(f"{table.name}: {code[1]} is given as both missing and real. Write COLUMN:{code[1]}.")
        return cls(codes, values, missing is not None and all(fold(code) == "n/a" for _, code in codes))


def _parse(table: Table, typed: Typed) -> tuple[Code, ...]:
    """Read codes as they are typed: a list, or text such as "777,999" or "sleep:-1,-3"."""

    def is_cell(text: str) -> bool:  # such as 99,5 or "other: refused"
        return any(text in row for row in table.rows)

    codes: list[Code] = []
    if isinstance(typed, str) or not isinstance(typed, Iterable):
        typed = [] if typed is None else [typed]
    for text in map(str, typed):
        name, _, listed = text.rpartition(":")
        column = table.find(name) if name and not is_cell(text) else None
        listed = listed if column else text
        parts = [listed] if "," in listed and is_cell(listed) else listed.split(",")
        codes += [(column, code.strip()) for code in parts]
    return tuple(codes)


def for_column(codes: Iterable[Code], name: str) -> set[str]:
    """The codes that apply to a column, in the form in which cells are compared."""
    return {fold(code).replace("−", "-") for column, code in codes if column in (None, name)}


def flag(option: str, codes: Iterable[str], column: str | None = None) -> str:
    """The option as it is typed."""
    return f"--{option}={shlex.quote((f'{column}:' if column else '') + ','.join(codes))}"


def is_code(number: float) -> bool:
    """Whether well-known studies write this number for a missing value."""
    return number in _SHORT | _SELDOM or bool(_LONG.fullmatch(f"{number:.15g}"))


def suspects(numbers: np.ndarray, *, among_words: bool, are_labels: bool = False) -> tuple[set[float], set[float]]:
    """The values that look like codes, and those that are more likely real but could be codes.

    The first are usual codes that lie outside the column's values. The second include any other number that stands
    apart as a code would, unless the numbers `are_labels`, which need not lie together.
    """
    values = np.unique(numbers)
    candidates = values[(values == np.rint(values)) | np.isin(np.floor(np.abs(values)), (99, 999, 9999, 99999))]
    known = {float(value) for value in candidates if is_code(value)}
    if among_words:
        if len(known) == len(values):
            return known, set()
        return set(), known if len(values) - len(known) <= 2 else set()

    # Usual codes are looked for twice, since an odd value, such as a typo, widens the range that they must lie beyond.
    likely, possible = _usual_codes(numbers, known)
    core = _core(numbers)
    odd = set(values[(values < core.min(initial=np.inf)) | (values > core.max(initial=-np.inf))].tolist()) - known
    odd |= _stray_negatives(numbers[~np.isin(numbers, [*likely, *odd])], known)
    if odd:
        hidden, unsure = _usual_codes(numbers[~np.isin(numbers, list(odd))], known)
        long = {code for code in hidden if abs(code) >= 100}
        possible |= long
        if len(odd) <= 2:  # more could be a tail or a second mode
            possible |= {code for code in hidden | unsure if code < 0 or _is_alone(code, odd, core)}
        if len(odd) <= 2 and not are_labels:
            likely |= long | {code for code in hidden if code < 0 and _starts_above_zero(numbers)}

    rest = numbers[~np.isin(numbers, [*likely, *odd])]
    skewed = np.append(rest, [value for value in odd if _continues_a_tail(value, rest)])
    in_tail = {code for code in likely if (numbers == code).sum() == 1 and _continues_a_tail(code, skewed)}
    likely, possible = likely - in_tail, possible | in_tail
    if not are_labels:
        plain = rest[~np.isin(rest, list(possible))]
        possible |= {value for value in odd if _stands_like_a_code(value, odd, numbers, plain)}
        possible |= _off_the_scale(numbers[~np.isin(numbers, list(likely | (odd - {7, 8, 9})))])
    return likely, possible - likely


def _core(numbers: np.ndarray) -> np.ndarray:
    """The cells that are left without the few values at either end that lie a whole range beyond them."""
    values, counts = np.unique(numbers, return_counts=True)
    best = (0, len(values))
    for start in range(_MOST_ODD + 1):
        for stop in range(max(len(values) - _MOST_ODD, start + 2), len(values) + 1):
            share_outside = 1 - counts[start:stop].sum() / len(numbers)
            gap = (values[stop - 1] - values[start]) * (1 if share_outside < _COMMON else 3)
            apart_below = start == 0 or values[start] - values[start - 1] > gap
            apart_above = stop == len(values) or values[stop] - values[stop - 1] > gap
            if apart_below and apart_above and share_outside < 0.5 and stop - start < best[1] - best[0]:
                best = (start, stop)
    return numbers[np.isin(numbers, values[best[0] : best[1]])]


def _is_alone(value: float, odd: set[float], core: np.ndarray) -> bool:
    """Whether no other odd value lies near it, as those of a small second mode would."""
    return all(abs(value - other) > np.ptp(core) for other in odd if other != value)


def _starts_above_zero(numbers: np.ndarray) -> bool:
    """Whether the negative values cannot be the low end of a signed score."""
    rest = np.unique(numbers[numbers >= 0])
    return len(rest) > 1 and bool(rest[0] > 0 or rest[-1] == 1)


def _stray_negatives(numbers: np.ndarray, known: set[float]) -> set[float]:
    """One or two negative values that are no usual codes, in a column that otherwise stays clear of them."""
    below = set(numbers[numbers < 0].tolist())
    rest = np.unique(numbers[numbers >= 0])
    strays = below - known
    if not 0 < len(strays) <= 2 or below & _SELDOM or len(rest) < 2 or np.mean(numbers < 0) >= _COMMON:
        return set()
    widest = np.diff(rest[: max(2, len(rest) * 3 // 4)]).max()  # the upper tail has wide gaps of its own
    is_clear = rest[0] - max(strays) > 5 * widest and rest[0] - max(strays) > np.ptp(rest) / 4
    return strays if is_clear else set()


def _continues_a_tail(value: float, rest: np.ndarray, power: float = 1.0) -> bool:
    """Whether the other cells are so skewed that this could be their largest.

    On a logarithmic scale it may lie `power` times as far above their largest as that lies above their median.
    """
    values = np.unique(rest)
    if len(values) < 3 or value <= values[-1]:
        return False
    origin = values[0] - np.diff(values).min()
    skew = (values[-1] - origin) / (np.median(rest) - origin)
    return bool(skew >= 3 and (value - origin) / (values[-1] - origin) <= skew**power)


def _stands_like_a_code(value: float, odd: set[float], numbers: np.ndarray, rest: np.ndarray) -> bool:
    """Whether a number that is on no list, and lies apart from the `rest` of its column, could be a code."""
    levels = np.unique(rest)
    cells = int((numbers == value).sum())
    if len(levels) < 2 or (cells == 1 and value != round(value)):
        return False
    ranges_away = max(levels[0] - value, value - levels[-1]) / np.ptp(levels)
    if ranges_away < 20 and (cells > _COMMON * len(numbers) or (len(levels) == 2 and np.ptp(levels) != 1)):
        return False  # a design's own values, such as doses of 0, 10 and 100
    if value < 0 <= levels[0]:
        return True
    if ranges_away < 20 and (len(odd) > 2 or not _is_alone(value, odd, rest)):
        return False
    if len(levels) > 10 and not np.any(np.round(levels, 1) == levels):  # among fine measurements, it is no chance
        return True
    if cells > 2:
        return not _continues_a_tail(value, rest, 0.5)
    is_a_sparse_count = len(levels) < 10 and np.mean(rest == 0) > _COMMON
    return bool(
        (ranges_away > (40 if is_a_sparse_count else 5) or value == 0) and not _continues_a_tail(value, rest, 2)
    )


def _off_the_scale(numbers: np.ndarray) -> set[float]:
    """Codes that lie too near to be outliers: 8 or 9 after a scale of up to 5, and a few zeros far below the rest."""
    values = np.unique(numbers)
    scale = values[values <= 5]
    beyond = values[values > 5]
    is_scale = len(scale) > 1 and scale[0] in (0, 1) and bool((np.diff(scale) == 1).all())
    if is_scale and 9 in beyond and set(beyond.tolist()) <= {7, 8, 9}:
        is_used_to_its_end = np.mean(numbers == scale[-1]) >= 0.1  # a count tails off
        if is_used_to_its_end and np.mean(numbers > 5) < _COMMON:
            return set(beyond.tolist())
    if len(values) > 10 and values[0] == 0 and np.mean(numbers == 0) < _RARE and values[1] > np.ptp(values[1:]) / 2:
        return {0.0}
    return set()


def _usual_codes(numbers: np.ndarray, known: set[float]) -> tuple[set[float], set[float]]:
    """Those of the `known` codes that lie outside the other values, and those of which that is unsure."""
    found: set[float] = set()
    while True:  # one code can hide another, by widening the range
        left = numbers[~np.isin(numbers, list(found))]
        negative, unsure = _negative(left, known)
        more = _outlying(left, known)
        if not unsure:
            more |= negative
        if not more:
            return found, negative
        found |= more


def _outlying(numbers: np.ndarray, known: set[float]) -> set[float]:
    """Codes a whole range beyond the other values, or several cells of the likes of 777 above them all."""
    for least in (50, 7):
        codes = numbers[np.isin(numbers, [code for code in known if abs(code) >= least])]
        others = numbers[~np.isin(numbers, codes)]
        if not len(others) or (least < 50 and not np.ptp(others)):
            break
        low = others.min()
        high = others.max()
        far = (codes < 2 * low - high) | (codes > 2 * high - low)
        above = codes > max(high, 500)
        if above.sum() > 1:
            far |= above
        if far.any():
            return set(codes[far].tolist())
    return set()


def _negative(numbers: np.ndarray, known: set[float]) -> tuple[set[float], bool]:
    """The negative values, unless they go on from the others as a signed score's do; and whether that is unsure."""
    values = np.unique(numbers)
    below = set(values[values < 0].tolist())
    rest = values[values >= 0]
    if not below or not len(rest) or not below <= known:
        return set(), False
    share = np.mean(numbers < 0)
    has_zero = rest[0] == 0
    if below == set((-rest[rest > 0]).tolist()) or (len(values) == 2 and values[1] - values[0] == 1):  # a contrast
        like_yes_or_no = values.tolist() == [-1, 0, 1] and share < _COMMON
        return below if like_yes_or_no else set(), bool(share >= _RARE)
    widest = np.diff(rest).max(initial=1)
    if below & _SELDOM and rest[0] <= widest + (len(below) > 2):
        if share >= _RARE and (has_zero or len(below) > 1):
            return set(), False
        reach = max(widest, rest[-1] / 2)  # a small sample's tail has gaps
        adjoining = has_zero or rest[0] - max(below) <= max(widest, reach / 2)
        return below, bool(adjoining and rest[-1] > 1 and np.diff(values).max() <= max(reach, 3))
    return below, bool(below == {-1} and has_zero and share >= _COMMON and rest[-1] <= 3)
