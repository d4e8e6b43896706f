"""Which cells are one level, and which numbers are only labels."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import listing, warn

Spellings = tuple[str, ...]  # of one level, in lower case

_SEX = ({"m", "male", "males", "man", "men"}, {"f", "female", "females", "w", "woman", "women"})
_YES_OR_NO = ({"y", "yes", "t", "true", "1"}, {"n", "no", "f", "false", "0"})
_HAND = (
    {"l", "left", "lh", "lefthanded"},
    {"r", "right", "rh", "righthanded"},
    {"a", "ambi", "ambidextrous"},
)
_VOCABULARIES = (_SEX, _YES_OR_NO, _HAND)
_OTHER_INITIALS = {"o", "u", "x", "d"}  # other, unknown, unspecified and diverse
_MOST_OTHER_LEVELS = 3
# These often name one group, but a study may have meant to tell them apart.
_NEAR_SYNONYMS = (
    {"control", "ctrl", "ctl", "con", "hc", "healthy", "healthycontrol", "nc", "cn", "td", "tdc", "normal"},
    {"patient", "pt", "case"},
    {"schizophrenia", "sz", "scz"},
    {"m", "male", "boy"},
    {"f", "female", "girl"},
    {"positive", "pos", "+"},
    {"negative", "neg", "-"},
)
_MOST_COMPARED = 200  # levels; a column with more holds ids or free text

_LABEL_STEMS = re.compile(
    r"(scan|scanner|study|mri?|imaging|recruitment|acq|assessment|test|data|head)?"
    r"(site|centre|center|scanner|batch|cohort|hospital|clinic|institution|manufacturer|vendor|machine|device|coil|"
    r"magnet|scanloc|scanlocation)"
    r"s?(id|no|nr|num|number|serialnumber|code|name|type|model|index|idx)?"
)
_LABEL_WORDS = (
    "study dataset sample source location city country state lab facility institute school plate chip array protocol "
    "sequence software serial rater examiner interviewer operator technician group grp arm condition treatment "
    "diagnosis diag dx dsm subtype type category cluster race ethnicity ethnic ancestry language religion marital "
    "occupation sex gender genotype apoe family famid"
)
_QUANTITY_WORDS = (
    "age year years yrs month months week weeks day days hours minutes time duration date delay since onset "
    "size count counts n total sum mean score scores scale rating severity distance dose income education history "
    "visits percent pct rate ratio volume length weight x y z tr te snr drift position pos temperature strength "
    "conflict cohesion environment anxiety performance grade grades members"
)
_MOST_GROUPS = 12  # with more values, `treatment_response` or `stai_state` is a score
_NUMEROUS = "study dataset location city country lab facility institute school plate chip array serial family famid"
_LAST_WORDS_OF_LABELS = {"id", "code", "label"}
# UK Biobank's assessment centre, genotyping batch and ethnic background.
_BIOBANK_LABELS = re.compile(r"(f\.|p|x)?(54|22000|21000)([-._]i?\d+([._]a?\d+)?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Spelling:
    """How a column's levels are spelled, beyond letter case and stray spaces."""

    merged: tuple[Spellings, ...] = ()  # each is read as one level, which is named by the first
    alike: tuple[Spellings, ...] = ()  # each may be one level, and is kept apart
    words_and_numbers: bool = False  # whether it is like M, F, 1 and 2, where nothing tells which number is which

    @property
    def renamed(self) -> dict[str, str]:
        return {spelling: group[0] for group in self.merged for spelling in group}


def read_spelling(levels: Collection[str]) -> Spelling:
    """Find the levels that are spelled in several ways. `levels` are a column's distinct values, in lower case."""
    if len(levels) > _MOST_COMPARED:
        return Spelling()
    vocabulary = _vocabulary_of(levels)
    by_meaning: dict[str, list[str]] = defaultdict(list)
    for level in sorted(levels, key=lambda level: (-len(level), level)):
        by_meaning[_meaning(level, vocabulary)].append(level)
    merged = tuple(sorted(tuple(group) for group in by_meaning.values() if len(group) > 1))
    names = sorted(group[0] for group in by_meaning.values())
    alike = _alike(names)

    words = [level for level in names if _is_in(level, vocabulary) and not level.isdigit()]
    numbers = sorted(level for level in levels if level in ("0", "1", "2"))
    unexplained = [number for number in numbers if not _is_in(number, vocabulary)]
    if words and unexplained:
        if len(numbers) > 1:
            return Spelling(words_and_numbers=True)
        alike.append((*unexplained, *words))
    return Spelling(merged, tuple(alike))


def find_level(typed: str, levels: Collection[str]) -> str:
    """The level that `typed` spells, such as male for m. If there is none, `typed` comes back."""
    if typed in levels or len(levels) > _MOST_COMPARED:
        return typed
    vocabulary = _vocabulary_of({*levels, typed})
    same = [level for level in levels if _meaning(level, vocabulary) == _meaning(typed, vocabulary)]
    return same[0] if len(same) == 1 else typed


def _bare(level: str) -> str:
    """Without accents, and without what separates two words. A sign, as in A+ and A-, stays."""
    letters = "".join(char for char in unicodedata.normalize("NFD", level) if not "\u0300" <= char <= "\u036f")
    return re.sub(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])", "", letters)


def _is_in(level: str, vocabulary: Iterable[set[str]]) -> bool:
    return any(_bare(level) in synonyms for synonyms in vocabulary)


def _vocabulary_of(levels: Collection[str]) -> tuple[set[str], ...]:
    """The vocabulary that accounts for the column, if one does. Sites lettered from A to M have none."""
    fitting = []
    for vocabulary in _VOCABULARIES:
        others = [level for level in levels if not _is_in(level, vocabulary)]
        words = [level for level in others if not level.isdigit()]
        letters = {level for level in words if len(level) == 1} - _OTHER_INITIALS
        meanings = sum(any(_bare(level) in synonyms for level in levels) for synonyms in vocabulary)
        if len(others) - len(words) > _MOST_OTHER_LEVELS or len(words) > _MOST_OTHER_LEVELS or letters:
            continue
        if meanings > 1 or (meanings == 1 and not others):
            fitting.append((len(words), vocabulary))
    return min(fitting, key=lambda fit: fit[0])[1] if fitting else ()


def _meaning(level: str, vocabulary: Iterable[set[str]]) -> str:
    """What two spellings of one level have in common. Ids such as A-1 and A1 are not assumed to be the same."""
    for synonyms in vocabulary:
        if _bare(level) in synonyms:
            return max(sorted(synonyms), key=len)
    return level if re.search(r"\d", level) else _bare(level)


def _alike(levels: list[str]) -> list[Spellings]:
    """The pairs that may be one level."""
    bare = {level: re.sub(r"(?<=[^\W\d])0+(?=\d)", "", _bare(level)) for level in levels}
    pairs: list[Spellings] = []
    two_letter_pairs: list[Spellings] = []
    for pair in itertools.combinations(levels, 2):
        short, long = sorted((bare[level] for level in pair), key=len)
        is_word = all(level.isalpha() for level in pair)
        are_synonyms = short == long or any({short, long} <= synonyms for synonyms in _NEAR_SYNONYMS)
        is_plural = len(short) > 2 and long == short + "s"
        is_typo = len(short) > 4 and short[0] == long[0] and sorted(short) == sorted(long)
        if are_synonyms or (is_word and (is_plural or is_typo)):
            pairs.append(pair)
        elif is_word and long.startswith(short) and len(long) >= len(short) + 3:
            (two_letter_pairs if len(short) == 2 else pairs).append(pair)
    # By itself, a pair such as UM and UMontreal is weak evidence.
    return pairs + two_letter_pairs if len(pairs) + len(two_letter_pairs) > 1 else pairs


def warn_of_spellings(source: str, spellings: Mapping[str, Spelling]) -> None:
    """At most two warnings, however many the columns. Results get them without the levels, which may be rare."""

    def described(groups: Mapping[str, tuple[Spellings, ...]], joiner: str) -> str:
        columns = (
            f"in {name!r}, {listing((joiner.join(map(repr, group)) for group in found), 4)}"
            for name, found in list(groups.items())[:5]
        )
        return "; ".join(columns) + (f"; and likewise in {len(groups) - 5:,} more" if len(groups) > 5 else "")

    if merged := {name: spelling.merged for name, spelling in spellings.items() if spelling.merged}:
        mend = "If they differ, rename them in the table."
        warn(
            f"{source}: several spellings are read as one level: {described(merged, ' = ')}. {mend}",
            f"{source}: several spellings are read as one level in {listing(map(repr, merged), 5)}. {mend}",
        )
    if alike := {name: spelling.alike for name, spelling in spellings.items() if spelling.alike}:
        mend = "They are kept apart. If they are one, give it one spelling in the table."
        warn(
            f"{source}: one level may be spelled in two ways: {described(alike, ' and ')}. {mend}",
            f"{source}: one level may be spelled in two ways in {listing(map(repr, alike), 5)}. {mend}",
        )


def is_named_like_a_label(name: str, *, has_many_values: bool = False) -> bool:
    """Whether a column's name says that it tells sites, scanners, batches or groups apart.

    If it `has_many_values`, it must be named for something of which a study can have many, such as sites or families.
    """
    if _BIOBANK_LABELS.fullmatch(name.strip()):
        return True
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if not words or set(words).intersection(_QUANTITY_WORDS.split()):
        return False
    if words[-1] in _LAST_WORDS_OF_LABELS:
        return True
    if any(map(_LABEL_STEMS.fullmatch, words)) or _LABEL_STEMS.fullmatch("".join(words)):
        return True
    if has_many_values:
        nouns = [word for word in words if word not in ("id", "no", "nr", "num", "number")]
        return bool(nouns) and nouns[-1] in _NUMEROUS.split()
    return any(word in _LABEL_WORDS.split() for word in words)


def are_numbered_labels(name: str, values: np.ndarray) -> bool:
    """Whether a column of numbers (subject,) seems to hold labels. With two, a slope is the same model as levels."""
    if values.dtype == object:
        return False
    levels = np.unique(values)
    if len(levels) < 3 or len(levels) == len(values):
        return False
    is_whole = bool((levels == np.rint(levels)).all())
    is_few = len(levels) <= len(values) / 4
    if is_named_like_a_label(name, has_many_values=len(levels) > _MOST_GROUPS):
        return is_whole or is_few
    # A few long numbers close together, such as the centres 11025 to 11027, are serial numbers under any name.
    return bool(is_whole and is_few and levels[0] >= 10_000 and np.ptp(levels) < levels[0] / 100)


def warn_of_numbered_labels(source: str, columns: Mapping[str, np.ndarray]) -> None:
    """Warn of numbers that seem to be labels. `columns` enter the model as they are, for the subjects analysed."""
    names = [name for name, values in columns.items() if are_numbered_labels(name, values)]
    if not names:
        return
    found = listing((f"{name!r} ({len(np.unique(columns[name]))} values)" for name in names), 5)
    warn(
        f"{source}: one slope is fitted to the numbers in {found}, which look like labels. Differences between them "
        f"then stay in the data, and can pass for an effect. Write {listing((f'C({name})' for name in names), 5)} to "
        f"give each its own mean. For a covariate that is a quantity, write I({names[0]})."
    )
