"""BIDS file names, and the files that lie beside a scan."""

import itertools
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from cwas_dask.errors import InputError
from cwas_dask.io.images.runs import split_format
from cwas_dask.io.storage.location import Location, unreadable
from cwas_dask.io.tabular.text import decode

# Entities that name a derivative of an acquisition, not the acquisition.
_DERIVED = r"_(space|cohort|res|den|hemi|desc|atlas|seg|stat)-[^_]+"
_CONFOUNDS = ("desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv", "motion.tsv")
# How the name of a run's table ends in any version of fMRIPrep, XCP-D or C-PAC, best first.
TABLES = (
    r"_desc-confounds_(timeseries|regressors)\.tsv$",
    r"_bold_confounds\.tsv$",
    r"(?<!desc-summary)_motion\.tsv$",  # C-PAC's summary has one row
    r"_desc-framewisedisplacement(_den-[^_]+)?_bold\.tsv$",
    r"_desc-FDPower_motion\.1D$",
    r"_framewise-displacement-power\.1D$",
)
OUTLIERS = (r"_outliers\.tsv$",)
# What a table's name may lack of its scan's: echoes, magnitude and phase, and C-PAC's strategies may share one table.
_SHARED_OVER = ((), ("echo",), ("echo", "part"), ("echo", "part", "reg"), ("echo", "part", "reg", "filt", "hash"))
_ABOUT_MOTION = re.compile(r"(?<![a-z])(confounds|motion|movement|displacement|fd)(?![a-z])|^rp_", re.IGNORECASE)
_POINTER = re.compile(rb"\S*/annex/objects/|version https://git-lfs")


def entities(stem: str) -> dict[str, str]:
    """Return the key-value pairs and the suffix of a name like sub-01_task-rest_bold. Other names give nothing."""
    subject = re.match(r"sub-([A-Za-z0-9]+)(?=[._]|$)", stem)
    if not subject:
        return {}
    parts = [part for part in stem[subject.end() + 1 :].split("_") if part]
    named = {"sub": subject[1]} | dict(part.split("-", 1) for part in parts if "-" in part)
    words = [part for part in parts if "-" not in part]
    numbered = [word for word in words if re.fullmatch("run[0-9]+", word)]
    if any(word.isdigit() for word in words):  # the number may be part of the id
        return {}
    if numbered:
        named["run"] = numbered[0].removeprefix("run")
    return named | {"suffix": "_".join(word for word in words if word not in numbered) or "none"}


def confounds_beside(scan: Location) -> Location | None:
    """Find the confounds that fMRIPrep, or the motion table that XCP-D, wrote for a scan.

    This file is part of the hash by which a store knows a subject's sources. Finding one more name here would stop
    existing stores from resuming, so add other names to `TABLES`.
    """
    stem = split_format(scan.name)[0]
    if not entities(stem):
        return None
    acquisition = re.sub(r"_[^_-]+$", "", re.sub(_DERIVED, "", stem))
    for ending in _CONFOUNDS:
        file = scan.parent / f"{acquisition}_{ending}"
        if file.is_visible():
            return file
    return None


def read_fetched(file: Location) -> bytes:
    """Read a file, and refuse one that is only a pointer to content that DataLad or Git LFS has not fetched."""
    try:
        data = file.read()
    except OSError as error:
        if not (isinstance(error, FileNotFoundError) and file.is_local and os.path.islink(file.url)):
            raise unreadable(file, error) from None
        data = None
    if data is None or _POINTER.match(data):
        raise InputError(f"{file}: it only points to content that is not here. Fetch it, as with `datalad get`.")
    return data


def read_sidecar(file: Location) -> dict[str, Any]:
    text = decode(read_fetched(file), str(file))
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON ({error})" if text.strip() else "empty"
        raise InputError(f"{file}: it is {cause}. Mend it, or copy it again.") from None
    if not isinstance(found, dict):
        raise InputError(f"{file}: it is not a JSON object. Mend it, or copy it again.")
    return found


def is_named(file: Location) -> bool:
    """Tell whether there is a file of this name, even if it is only a dangling link."""
    return os.path.lexists(file.url) if file.is_local else file.is_visible()


def _pairs(name: str) -> dict[str, str]:
    return dict(part.split("-", 1) for part in name.split("_") if "-" in part)


class Neighbours:
    """Finds the files that belong to scans, listing each folder once."""

    def __init__(self) -> None:
        self._folders: dict[Location, dict[str | None, list[str]]] = {}
        self._motion_files: dict[tuple[Location, str | None], list[str]] = {}

    def _names(self, folder: Location, subject: str | None) -> list[str]:
        """Return the names of a subject's files in a folder or, for None, of the files that name no subject."""
        if folder not in self._folders:
            by_subject = defaultdict(list)
            with suppress(PermissionError):  # a file can be readable in a folder that is not
                for name in folder.names():
                    by_subject[_pairs(name).get("sub")].append(name)
            self._folders[folder] = by_subject
        return self._folders[folder].get(subject, [])

    def tables(self, scan: Location, endings: tuple[str, ...] = TABLES) -> list[Location]:
        """Return the tables of the scan's acquisition, best first."""
        acquisition = _pairs(re.sub(_DERIVED, "", split_format(scan.name)[0]))
        names = self._names(scan.parent, acquisition["sub"]) if "sub" in acquisition else []
        found = []
        for lacking, ending in itertools.product(_SHARED_OVER, endings):
            wanted = {key: value for key, value in acquisition.items() if key not in lacking}
            for name in names:
                is_table = name != scan.name and re.search(ending, name)
                if is_table and _pairs(re.sub(rf"{_DERIVED}|_framewise-displacement-.*", "", name)) == wanted:
                    found.append(name)
        return [scan.parent / name for name in dict.fromkeys(found)]

    def table(self, scan: Location, endings: tuple[str, ...] = TABLES) -> Location | None:
        return next(iter(self.tables(scan, endings)), None)

    def motion_files(self, scan: Location) -> list[str]:
        """Return the text files beside a scan whose names speak of motion, whether or not they are its tables."""
        place = scan.parent, _pairs(scan.name).get("sub")
        if place not in self._motion_files:
            names = [name for name in self._names(*place) if _ABOUT_MOTION.search(name)]
            self._motion_files[place] = [name for name in names if split_format(name)[1] == "text"]
        return [name for name in self._motion_files[place] if name != scan.name]

    def sidecars(self, scan: Location) -> Iterator[Location]:
        """Yield the JSON files that apply to a scan by BIDS's inheritance principle, nearest first."""
        stem, kind = split_format(scan.name)
        beside = [scan.parent / f"{stem}.json"]
        if kind == "dtseries":
            beside.append(scan.parent / f"{stem}.dtseries.json")
        yield from filter(is_named, beside)
        if not entities(stem):
            return
        scan_pairs = _pairs(stem)
        suffix = stem.rpartition("_")[2]
        folders = [scan.parent]
        while folders[-1].name in {"func", f"ses-{scan_pairs.get('ses')}", f"sub-{scan_pairs['sub']}"}:
            folders.append(folders[-1].parent)
        for folder in folders:
            names = [*self._names(folder, scan_pairs["sub"]), *self._names(folder, None)]
            for name in sorted(names, key=lambda name: -len(_pairs(name))):  # the most specific first
                if name.rpartition("_")[2] == f"{suffix}.json" and _pairs(name).items() <= scan_pairs.items():
                    yield folder / name
