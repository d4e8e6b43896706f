"""Finding the session in ids and paths that are not spelled as BIDS spells them, such as 01_visit2 or followup/01."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

_DATE = r"(?:19|20)[0-9]{2}[-_.]?(?:0[1-9]|1[0-2])[-_.]?(?:0[1-9]|[12][0-9]|3[01])"
# These can only mean a visit. Where a pattern has a group, the group is the label.
_CERTAIN = (
    rf"ses(?:sion)?[-_]?({_DATE})",
    r"(?:ses|session|visit)-([a-z0-9]+)",
    r"(?:ses|sess|session|visit|time[-_]?point|wave)[-_ ]?([0-9]+[a-z]?)",
    r"(?<=_)(v[0-9]+)_mr",  # HCP Lifespan
    r"(?<=[0-9]_)2022[57]_([0-9])_[0-9]",  # UK Biobank
    r"baseline|follow[-_ ]?up(?:[-_]?[0-9]{1,2}(?=/|$))?|follow[-_ ]?up[0-9]{1,2}|re-?test|rescan",
    r"(?:pre|post)[-_]?(?:treatment|test|op|tx)",
)
# These usually mean a visit, but T1 and T2 may be twins, and a date may be all the id that a person has.
_LIKELY = (
    r"pre|post|before|after|bl|fu[0-9]{0,2}",
    r"(?:tp|time|day|week|wk|month|year|scan|exam|mri?)[-_ ]?[0-9]+",
    r"[tvy][0-9]{1,2}|m[0-9]{2}|e[0-9]{4,}|d[0-9]{4}",
    r"[0-9]{1,2}(?:m|mo|months?|y|yrs?|years?|wks?|weeks?)",
    rf"{_DATE}(?:[t_]?[0-9]{{6}})?",
    r"[0-3][0-9][-_.][0-3][0-9][-_.](?:19|20)[0-9]{2}",  # a date with its day or its month first
    r"[0-3][0-9]-?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)-?(?:19|20)[0-9]{2}",
)
_BIDS_KEY = re.compile(r"(?<![a-z])(sub|task|acq|rec|run|space|res|den|desc|seg|atlas|reg|hash)-$", re.IGNORECASE)
_ENDING = re.compile(r"(.+)(?<!^[Ss][Uu][Bb])[._-]([^\W_]+)|(.*[0-9])([A-Da-d])")
_MOST_ENDINGS = 4  # more than this many different endings are numbers of people, not of visits


@dataclass(frozen=True)
class SessionSplit:
    """Ids or paths, each divided into its session's label and the rest."""

    rests: dict[str, str]
    labels: dict[str, str]  # only of the names that have one
    is_certain: bool

    @property
    def repeats(self) -> list[list[str]]:
        """The groups of names that differ only in their session."""
        groups = defaultdict(list)
        for name, rest in self.rests.items():
            groups[rest].append(name)
        return [names for names in groups.values() if len({self.labels.get(name) for name in names}) > 1]

    @property
    def people(self) -> int:
        return len(set(self.rests.values()))


def _compile(patterns: Sequence[str]) -> re.Pattern[str]:
    """Compile patterns of markers of a session. A marker must be a whole word, or follow a number as in 01visit2."""
    start = r"(?:(?<![^\W_])|(?<=[0-9])(?=[a-z]))"
    return re.compile(rf"{start}(?:{'|'.join(patterns)})(?![^\W_])", re.IGNORECASE)


def _markers(name: str, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    return [marker for marker in pattern.finditer(name) if not _BIDS_KEY.search(name[: marker.start()])]


def _label(marker: re.Match[str]) -> str:
    return marker[marker.lastindex or 0]


def _without(name: str, markers: Sequence[re.Match[str]]) -> str:
    """Remove these markers from a name, each with one separator. A folder that was only a marker goes too."""
    for marker in reversed(markers):
        before, after = name[: marker.start()], name[marker.end() :]
        if before.endswith((".", "_", "-", " ")):
            before = before[:-1]
        elif not before or before.endswith("/"):
            after = after[1:]
        name = before + after
    return name.rstrip("/")


def _split_at_markers(names: Sequence[str], patterns: Sequence[str], is_certain: bool) -> SessionSplit:
    """Split each name into the markers that match these patterns, which make its label, and the rest."""
    pattern = _compile(patterns)
    certain = _compile(_CERTAIN)
    found = {name: _markers(name, pattern) for name in names}
    # A word that every name has tells no visit from another.
    constant = set.intersection(*({marker[0] for marker in markers} for markers in found.values()))
    rests = {}
    labels = {}
    has_certain_label = []
    for name, markers in found.items():
        varying = [marker for marker in markers if marker[0] not in constant]
        sure = [marker for marker in varying if certain.match(name, marker.start())]
        rests[name] = _without(name, varying)
        if varying:
            labels[name] = "".join(dict.fromkeys(_label(marker) for marker in sure or varying))
            has_certain_label.append(bool(sure))
    if {label.lower().replace("-", "") for label in labels.values()} in ({"retest"}, {"test", "retest"}):
        labels = dict.fromkeys(names, "test") | labels  # HCP names only the second visit
    return SessionSplit(rests, labels, is_certain or all(has_certain_label))


def _has_more_people_than_visits(split: SessionSplit) -> bool:
    """Tell whether a split is plausible, in that it gives no more visits per person than it gives people.

    NYU_V01 to NYU_V30 and UM_V01 to UM_V30 are volunteers at two sites, not two people with thirty visits.
    """
    return split.people > 1 and len(split.rests) / split.people <= split.people


def split_sessions(names: Sequence[str]) -> SessionSplit | None:
    """Split the sessions off these ids or paths, or return None if no words or dates in them name any."""
    names = list(dict.fromkeys(names))
    certain = list(_CERTAIN)
    if any(re.search("re-?test", name, re.IGNORECASE) for name in names):
        certain.append("test")
    splits = [_split_at_markers(names, certain, is_certain=True)]
    likely = _split_at_markers(names, [*certain, *_LIKELY], is_certain=False)
    if likely.is_certain or _has_more_people_than_visits(likely):
        splits.append(likely)
    splits = [split for split in splits if split.labels and all(split.rests.values())]
    return min(splits, key=lambda split: (split.people, -len(split.labels)), default=None)


def split_single_session(ids: Sequence[str]) -> SessionSplit | None:
    """Split ids that all name the same session, as 01_visit2 and 02_visit2 do in a later wave."""
    pattern = _compile(_CERTAIN)
    found = {name: _markers(name, pattern) for name in ids}
    rests = {name: _without(name, markers) for name, markers in found.items()}
    if not all(found.values()) or not all(rests.values()):
        return None
    return SessionSplit(rests, {name: _label(markers[0]) for name, markers in found.items()}, is_certain=True)


def split_endings(ids: Sequence[str]) -> SessionSplit | None:
    """Split ids that repeat under a few endings, such as S01_1 and S01_2, or 01_drug and 01_placebo."""
    rests = {}
    labels = {}
    for name in ids:
        ending = _ENDING.fullmatch(name)
        if ending:
            rests[name] = ending[1] or ending[3]
            labels[name] = ending[2] or ending[4]
        else:
            rests[name] = name
    split = SessionSplit(rests, labels, is_certain=False)
    if not split.repeats or not _has_more_people_than_visits(split):
        return None
    are_bids_ids = all(re.fullmatch(r"sub-[A-Za-z]*[0-9]+", rest) for rest in rests.values())
    endings = len(set(labels.values()))
    return split if are_bids_ids or endings <= min(_MOST_ENDINGS, split.people - 1) else None


def certain_label(path: str) -> str | None:
    """Return the session in a file's name or in those of its nearest folders, even if every scan has the same."""
    pattern = _compile(_CERTAIN)
    *folders, name = path.split("/")
    markers = _markers(name, pattern) or [marker for folder in folders[-3:] if (marker := pattern.fullmatch(folder))]
    return _label(markers[-1]) if markers else None
