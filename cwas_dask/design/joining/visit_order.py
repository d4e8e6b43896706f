"""Sessions that are named by dates or exam numbers, whose labels say only which visit came first."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.tabular.ids import natural, split_unit

_DAYS = ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%d%b%Y", "%b%d%Y", "%Y%b%d", "%d%b%y")
_DATE_FORMATS = (*_DAYS, "%Y%m", "%b%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dt%H%M", "%Y%m%dt%H%M%S")
_YEARS = range(1970, 2069)
_MOSTLY = 0.7  # the share of scans whose label is nobody else's, from which labels are taken for exam numbers


def visit_numbers(units: Sequence[str], source: str) -> dict[str, int] | None:
    """Each unit's place among its subject's scans, from 1. None if the labels name visits that subjects share."""
    by_subject = defaultdict(list)
    for unit in units:
        by_subject[split_unit(unit)[0]].append(unit)
    label_of = {unit: split_unit(unit)[1] for unit in units}
    uses = Counter(label_of.values())
    most_visits = max(map(len, by_subject.values()))
    if most_visits == 1:
        return None

    def numbered(sort_key: Mapping[str, Any]) -> dict[str, int]:
        return {
            unit: number
            for scans in by_subject.values()
            for number, unit in enumerate(sorted(scans, key=lambda unit: sort_key[label_of[unit]]), start=1)
        }

    examples = listing(uses, 3)
    mend = "Add a column that numbers each subject's visits to a table with a row per session, and name that instead."
    if orders := [numbered(dates) for dates in _as_dates(list(uses))]:
        if any(order != orders[0] for order in orders):
            raise InputError(
                f"{source}: the sessions ({examples}) are dates that can be read in several ways, which put the "
                f"visits in different orders. {mend}"
            )
        return orders[0]
    if len(uses) <= most_visits:
        return None
    numeric = all(label.isdigit() for label in uses)
    unshared = sum(count == 1 for count in uses.values()) >= _MOSTLY * len(units)
    long_numbers = numeric and min(map(int, uses)) > _YEARS.stop
    many_words = not numeric and len(uses) > max(2 * most_visits, len(by_subject) / 2)
    if unshared or long_numbers or many_words:
        for scans in by_subject.values():
            if len({re.sub(r"\d+", "0", label_of[unit]) for unit in scans}) > 1:
                raise InputError(
                    f"{source}: the subjects do not share session labels ({examples}), and the labels do not say "
                    f"which visit came first. {mend}"
                )
        return numbered({label: natural(label) for label in uses})
    if numeric and len(uses) > 2 * most_visits:
        doubt = "the subjects do not share session labels, and their numbers are used as a quantity, such as time."
        warn(f"{source}: {doubt} If they only name the visits ({examples}): {mend}", f"{source}: {doubt}")
    return None


def _as_dates(labels: Sequence[str]) -> list[dict[str, datetime]]:
    """The labels as dates, in each format that fits them all. Letters that they all start with may be left out."""
    texts = {}
    for label in labels:
        padded = re.sub(r"(?<![^\W_])(\d)(?![^\W_])", r"0\1", label.lower())
        texts[label] = re.sub(r"[\W_]+", "", padded)
    readings = []
    spellings = [texts]
    if len({re.split(r"\d", text)[0] for text in texts.values()}) == 1:
        spellings.append({label: re.sub(r"^\D+", "", text) for label, text in texts.items()})
    for spelled in spellings:
        for form in _DATE_FORMATS:
            try:
                dates = {label: datetime.strptime(text, form) for label, text in spelled.items()}
            except ValueError:
                continue
            # strptime also takes unpadded fields, by which 111 would be a date.
            if all(d.year in _YEARS and d.strftime(form).lower() == spelled[label] for label, d in dates.items()):
                readings.append(dates)
    return readings
