"""Subject ids: their order, and which spellings mean the same subject."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from cwas_dask.io.tabular.text import fold

ID_COLUMNS: tuple[str, ...] = ("participant_id", "subject_id", "subject", "participant", "sub_id", "eid", "id")
ID_COLUMNS += ("src_subject_id", "subjectkey", "ptid")  # the NIMH Data Archive's, and ADNI's


def natural(text: str) -> tuple[list[str | int], str]:
    """A sort key that puts sub-2 before sub-10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def unit_name(subject: str, session: str) -> str:
    """The id of one session of a subject, in a store that keeps sessions apart."""
    return f"{subject}_ses-{session}"


def split_unit(unit: str) -> tuple[str, str]:
    """Undo `unit_name`, and return the subject and the session."""
    subject, _, session = unit.rpartition("_ses-")
    return subject, session


def plain(subject: str) -> str:
    """Return an id without its `sub-` prefix, letter case or leading zeros."""
    text = re.sub(r"^sub[-_]", "", fold(subject).lstrip("'"))
    number = re.fullmatch(r"0*([0-9]+)([.,]0+)?", text)
    return number[1] if number else text


def _without_site(text: str) -> str:
    """Turn nyu_0050954 into 50954. Short numbers are left alone, since they could be row numbers."""
    number = re.fullmatch(r"[a-z][a-z0-9_-]*[_-]0*([1-9][0-9]{3,})", text)
    return number[1] if number else text


def _without_visit(text: str) -> str:
    """Keep only the person in HCP's hca6002236_v1_mr and 1001_01_mr, and in UK Biobank's 1000001_20227_2_0."""
    visit = re.fullmatch(r"(hc[ad][0-9]+)_?v[0-9](?:_?mr)?|(.+)_(?:v?[0-9]+_mr|20227_[0-9]_[0-9])", text)
    return plain(visit[1] or visit[2]) if visit else text


def person_and_visit(subject: str) -> tuple[str, str]:
    """Split an id that names a visit, such as sub-01_ses-2 or HCA6002236_V1_MR. Any other id gets an empty visit."""
    for pattern in (
        r"(.+?)[_/-]ses(?:sion)?[-_](.+)",
        r"((?:sub-)?hc[ad][0-9]+)_?(v[0-9])(?:_?mr)?",
        r"(.+)_(v[0-9]+)_mr",
        r"(.+)_20227_([0-9])_[0-9]",
    ):
        if parts := re.fullmatch(pattern, subject, re.IGNORECASE):
            return parts[1], parts[2]
    return subject, ""


def _separated(text: str) -> str:
    """Write every inner separator as an underscore, so that 002-s-0295 becomes 002_s_0295."""
    return re.sub(r"(?<=[^\W_])[\W_]+(?=[^\W_])", "_", text)


def _as_label(text: str) -> str:
    """Reduce an id to letters and digits, as BIDS demands, without the parts that ABCD, ADNI and HCP may omit."""
    if re.fullmatch(r"[+-]?[0-9]*[.,]?[0-9]+", text):  # 1.5 is not 15
        return text
    label = re.sub(r"[\W_]+", "", text)
    return plain(re.sub(r"^ndarinv(?=.{8}$)|^adni(?=[0-9]{3}s[0-9]{4,5}$)|(?<=v[0-9])mr$", "", label)) or text


def _if_label(text: str) -> str:
    """Apply `_as_label`, unless that would join digits. Only one of two ids may lose such separators: 1_23 ≠ 12_3."""
    return text if re.search(r"[0-9][\W_]+[0-9]", text) else _as_label(text)


# What is done to a subject's plain id and to a cell's before they are compared, from the strictest way to the loosest.
# `str` leaves that side as it is.
_STEPS: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (str, str),
    (_separated, _separated),
    (_as_label, _if_label),
    (_if_label, _as_label),
    (_without_visit, str),
    (str, _without_visit),
    (_without_site, str),
    (str, _without_site),
]


def match_ids(subjects: Sequence[str], cells: Sequence[str]) -> tuple[dict[str, list[int]], list[str]]:
    """Return the positions in `cells` that could be each subject, and the subjects that compete for one cell.

    A cell goes to the subject it is spelled most like, so `01` and `1` may be two subjects if both
    sides say so. A subject with several positions is a duplicate.
    """
    found: dict[str, list[int]] = defaultdict(list)
    rivals: list[str] = []
    free = [position for position, cell in enumerate(cells) if cell]
    simplified = {name: plain(name) for name in (*subjects, *cells)}

    def key(name: str, change: Callable[[str], str] | None) -> str:
        if change is None:  # the first step compares the ids exactly as they are written
            return name
        text = simplified[name]
        return text if text.isdigit() else change(text)

    for subject_change, cell_change in [(None, None), *_STEPS]:
        loose = _without_site in (subject_change, cell_change)
        by_key = defaultdict(list)
        for subject in subjects:
            if not (loose and subject in found):
                by_key[key(subject, subject_change)].append(subject)
        left = []
        for position in free:
            owners = by_key.get(key(cells[position], cell_change), [])
            if len(owners) > 1:
                rivals += owners
            elif owners:
                found[owners[0]].append(position)
            else:
                left.append(position)
        free = left
    return dict(found), sorted(set(rivals), key=natural)
