"""SPSS and Stata files, with their declared missing values and their value labels."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cwas_dask.io.storage.location import Location, unreadable

_NO_ANSWER = re.compile(
    r"missing|refus|declin|unknown|don.?t know|not (known|applicable|asked|assessed|answered|done)|no answer|"
    r"prefer not|^n/?a$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class LabelledFrame:
    values: pd.DataFrame  # a column of levels is categorical, and holds their labels
    codes: pd.DataFrame  # the numbers behind those columns


def is_spss(head: bytes) -> bool:
    return head.startswith((b"$FL2", b"$FL3"))


def is_spss_or_stata(head: bytes, file: Location) -> bool:
    """Recognise SPSS and Stata by a file's first bytes. Before Stata 13, those are only a version and a byte order."""
    old_stata = file.name.lower().endswith(".dta") and head[1:3] in (b"\x01\x01", b"\x02\x01")
    return is_spss(head) or head.startswith(b"<stata_dta>") or old_stata


def read_spss_or_stata(data: bytes, file: Location) -> LabelledFrame:
    """Decode an SPSS or Stata file. Values that it declares missing, Stata's .a to .z among them, become NaN."""
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:  # the file may be remote, and the library reads from disk
        copy = Path(folder) / "table"
        copy.write_bytes(data)
        try:
            frame, about = pyreadstat.read_sav(str(copy)) if is_spss(data) else pyreadstat.read_dta(str(copy))
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise unreadable(file, error) from None
    values = pd.DataFrame(frame).copy()
    levelled = []
    for name, labels in about.variable_value_labels.items():
        column = values[name]
        if _holds_levels(column, labels, about.variable_measure.get(name, "unknown")):
            values[name] = _with_labels(column, labels).astype("category")
            levelled.append(name)
        else:
            # A code labelled "Refused" that is not declared missing must not pass for a quantity. As text among
            # numbers, it is an error until the user declares it.
            no_answer = {code: label for code, label in labels.items() if _NO_ANSWER.search(label)}
            values[name] = _with_labels(column, no_answer)
    return LabelledFrame(values, pd.DataFrame(frame)[levelled])


def _holds_levels(column: pd.Series, labels: dict, measure: str) -> bool:
    """Tell whether the labels name a column's levels, rather than some points of a scale."""
    answers = [value for value in column.dropna().unique() if not _NO_ANSWER.search(labels.get(value, ""))]
    labelled = sum(value in labels for value in answers)
    if not labelled or (measure == "ordinal" and len(answers) > 2):
        return False
    return labelled == len(answers) or (measure == "nominal" and labelled > len(answers) / 2)


def _with_labels(column: pd.Series, labels: dict) -> pd.Series:
    return pd.Series([labels.get(value, value) for value in column], index=column.index, dtype=object)
