"""Subject ids: their order, and which spellings mean the same subject."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from cwas_dask.io.text import fold

ID_COLUMNS = ("participant_id", "subject_id", "subject", "participant", "sub_id", "eid", "id")


def natural(text: str) -> tuple[list[str | int], str]:
    """A sort key that puts sub-2 before sub-10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def plain(subject: str) -> str:
    """An id without its `sub-` prefix, letter case or leading zeros."""
    text = re.sub(r"^sub[-_]", "", fold(subject).lstrip("'"))
    number = re.fullmatch(r"0*([0-9]+)([.,]0+)?", text)
    return number[1] if number else text


def _without_site(subject: str) -> str:
    """50954 for NYU_0050954. Short numbers are left alone: they could be row numbers."""
    number = re.fullmatch(r"[a-z][a-z0-9_-]*[_-]0*([1-9][0-9]{3,})", plain(subject))
    return number[1] if number else plain(subject)


def match_ids(subjects: Sequence[str], cells: Sequence[str]) -> tuple[dict[str, list[int]], list[str]]:
    """The positions in `cells` that could be each subject, and the subjects that rival another for one.

    A cell goes to the subject it is spelled most like, so `01` and `1` may be two subjects if both
    sides say so. A subject with several positions is a duplicate.
    """
    found: dict[str, list[int]] = defaultdict(list)
    rivals: list[str] = []
    free = [position for position, cell in enumerate(cells) if cell]
    steps: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str, str),
        (plain, plain),
        (_without_site, plain),
        (plain, _without_site),
    ]
    for subject_key, cell_key in steps:
        loose = _without_site in (subject_key, cell_key)
        by_key = defaultdict(list)
        for subject in subjects:
            if not (loose and subject in found):
                by_key[subject_key(subject)].append(subject)
        left = []
        for position in free:
            owners = by_key.get(cell_key(cells[position]), [])
            if len(owners) > 1:
                rivals += owners
            elif owners:
                found[owners[0]].append(position)
            else:
                left.append(position)
        free = left
    return dict(found), sorted(set(rivals), key=natural)
