"""BIDS file names, and the files that lie beside a scan."""

import json
import re

from cwas_dask.io.location import Location
from cwas_dask.io.runs import split_format

# Entities that name a derivative of an acquisition, not the acquisition.
_DERIVED = r"_(space|cohort|res|den|hemi|desc|atlas|seg|stat)-[^_]+"
_CONFOUNDS = ("desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv", "motion.tsv")


def entities(stem: str) -> dict[str, str]:
    """The key-value pairs and suffix of a name like sub-01_task-rest_bold; nothing for other names."""
    subject = re.match(r"sub-([A-Za-z0-9]+)(?=[._]|$)", stem)
    if not subject:
        return {}
    parts = [part for part in stem[subject.end() + 1 :].split("_") if part]
    named = {"sub": subject[1]} | dict(part.split("-", 1) for part in parts if "-" in part)
    words = [part for part in parts if "-" not in part]
    numbered = [word for word in words if re.fullmatch("run[0-9]+", word)]
    if any(word.isdigit() for word in words):  # the number may be part of the id
        return {}
    named |= {"run": numbered[0][3:]} if numbered else {}
    return named | {"suffix": "_".join(word for word in words if word not in numbered) or "none"}


def confounds_beside(scan: Location) -> Location | None:
    """The confounds that fMRIPrep, or the motion table that XCP-D, wrote for a scan."""
    stem = split_format(scan.name)[0]
    if not entities(stem):
        return None
    acquisition = re.sub(r"_[^_-]+$", "", re.sub(_DERIVED, "", stem))
    return next((file for end in _CONFOUNDS if (file := scan.parent / f"{acquisition}_{end}").exists()), None)


def sidecar_tr(scan: Location) -> float | None:
    try:
        return float(json.loads((scan.parent / f"{split_format(scan.name)[0]}.json").read())["RepetitionTime"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
