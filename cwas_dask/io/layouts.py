"""Subjects and runs in the folders that pipelines write: fMRIPrep, XCP-D, HCP, UK Biobank, or flat."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from cwas_dask.errors import InputError, counted, listing, suggestion, warn
from cwas_dask.io.bids import entities
from cwas_dask.io.hemispheres import without_hemisphere
from cwas_dask.io.location import Location
from cwas_dask.io.runs import Run, split_format

logger = logging.getLogger("cwas_dask")

_HCP = re.compile(r"(?P<id>[^/]+)/MNINonLinear/Results/(?P<scan>rfMRI_(?P<ses>REST\d)_(?P<dir>[A-Z]{2}))/(?P=scan)")
_BIOBANK = re.compile(r"(?P<id>[^/]+)/fMRI/rfMRI\.ica/(?P<variant>(reg_standard/)?filtered_func_data[^/]*)$")
_BIOBANK_VISIT = re.compile(r"([0-9]+)_20227_([0-9])_[0-9]")
_RUN_TAG = re.compile(r"[._-]run[_-]?[0-9]+", re.IGNORECASE)
_REPEAT_TAG = re.compile(r"(?<![a-z])(run|ses|session|rest)[_-]?[0-9]+", re.IGNORECASE)
_NOT_A_SCAN = re.compile(
    r"^\.|mask(?!ed)|confound|readme|participants|phenotyp|demograph|^scans\.|^subjects\.|\.(surf|label|shape)\.gii$"
    r"|\.[dp](scalar|label|conn)\.nii$|_(boldref|sbref|sbref_dc|dseg|probseg|T1w|T2w|events|motion|outliers|design)\.",
    re.IGNORECASE,
)
_BIDS_SERIES = ("bold", "timeseries", "relmat", "conmat")
_RUN_KEYS = {"sub", "ses", "run", "dir", "hemi"}  # scans that differ only in these belong together
_NATIVE_SPACES = {"T1w", "T2w", "anat", "func", "fsnative", "native"}
_ABSENT = "none"


@dataclass(frozen=True, eq=False)
class _Scan:
    file: Location
    subject: str | None
    tags: dict[str, str]


def _descend(folder: Location, *patterns: str) -> list[Location]:
    found = [folder]
    for pattern in patterns:
        found = [place / name for place in found for name in place.names() if fnmatchcase(name, pattern)]
    return found


def find_in_folder(folder: Location, filters: Mapping[str, str], ignore: Sequence[Location]) -> list[Run]:
    hcp, biobank = _descend(folder, "*", "MNINonLinear"), _descend(folder, "*", "fMRI")
    bids = [place for place in _descend(folder, "sub-*") if place.is_folder()]
    if hcp:
        homes = [place.parent for place in hcp]
        files = [file for place in hcp for file in _descend(place, "Results", "rfMRI_REST*", "rfMRI_REST*.nii*")]
        files = [file for file in files if re.search(r"_[A-Z]{2}(_.*clean.*|_Atlas.*)?\.(dtseries\.)?nii", file.name)]
    elif biobank:
        homes = [place.parent for place in biobank]
        levels = [("rfMRI.ica",), ("rfMRI.ica", "reg_standard")]
        files = [
            f for place in biobank for level in levels for f in _descend(place, *level, "filtered_func_data*.nii*")
        ]
    elif bids:
        homes, levels = bids, [(), ("func",), ("ses-*", "func")]
        files = [file for place in bids for level in levels for file in _descend(place, *level, "*")]
    else:
        homes, files = [], _descend(folder, "*")
    runs = find_in_files(folder, [file for file in files if file not in ignore], filters)
    used = {run.file.url.removeprefix(folder.url).replace("\\", "/").split("/")[1] for run in runs}
    lacking = [home.name for home in homes if home.name not in used]
    if lacking:
        warn(f"{folder}: no matching scan for {counted(len(lacking), 'subject')}, left out: {listing(lacking, 20)}.")
    return runs


def find_in_files(source: Location, files: Sequence[Location], filters: Mapping[str, str]) -> list[Run]:
    known = [file for file in files if split_format(file.name)[1]]
    scans = [_describe(file) for file in known if not _NOT_A_SCAN.search(file.name)]
    if any(scan.tags.get("suffix") in _BIDS_SERIES for scan in scans):
        scans = [scan for scan in scans if scan.tags.get("suffix") in _BIDS_SERIES]
    if not scans:
        raise InputError(
            f"{source}: no scans found. Name the folder that holds the scans or the subjects' folders, "
            "or list the scans in a table with participant_id and path."
        )
    chosen = _in_template_space(source, _filter(source, _without_strays(source, scans, filters), filters))
    _check_one_variant(source, chosen)
    names = [scan.subject for scan in chosen]
    subjects = [str(name) for name in names] if all(names) else _ids_from_paths([scan.file for scan in chosen])
    lost = {scan.subject for scan in scans if scan.subject and scan.file.parent == source} - set(names)
    if lost:
        warn(f"{source}: no matching scan for {counted(len(lost), 'subject')}, left out: {listing(sorted(lost), 20)}.")
    if len({(scan.subject, scan.tags.get("ses")) for scan in chosen}) > len(set(names)):
        logger.info(f"{source}: each subject's sessions are joined. To take one, pass --filter ses=NAME.")
    runs = [Run(subject, (scan.file,)) for subject, scan in zip(subjects, chosen, strict=True)]
    _warn_of_doubtful_joins(source, runs, named=all(names))
    return runs


def _warn_of_doubtful_joins(source: Location, runs: Sequence[Run], named: bool) -> None:
    """Sites' folders can pass for subjects, and two sites can each have a sub-01."""
    paths: dict[tuple[str, str], dict[str, Location]] = defaultdict(dict)
    for run in runs:
        path = _REPEAT_TAG.sub("", (run.file.parent / without_hemisphere(run.file.name)).url)
        paths[run.subject, run.file.name if named else ""][path] = run.file
    doubtful = {subject: files.values() for (subject, _), files in paths.items() if len(files) > 1}
    if doubtful:
        subject, files = next(iter(doubtful.items()))
        warn(
            f"{source}: {counted(len(doubtful), 'subject')} joined from files that may be of different people, such as "
            f"{subject} from {listing(files, 3)}. If they are, list the scans in a table with participant_id and path."
        )


def _describe(file: Location) -> _Scan:
    stem, kind = split_format(file.name)
    path = f"{file.parent.url}/{stem}".replace("\\", "/")
    tags = {"format": file.name[len(stem) + 1 :] if kind in ("text", "array") else str(kind)}
    if hcp := _HCP.search(path):
        variant = path[hcp.end() :].lstrip("_") or _ABSENT
        return _Scan(file, hcp["id"], tags | {"ses": hcp["ses"], "dir": hcp["dir"], "variant": variant})
    if biobank := _BIOBANK.search(path):
        tags |= {"variant": biobank["variant"], "space": "MNI" if "standard" in biobank["variant"] else "native"}
        visit = _BIOBANK_VISIT.fullmatch(biobank["id"])
        return _Scan(file, visit[1], tags | {"visit": visit[2]}) if visit else _Scan(file, biobank["id"], tags)
    named = entities(stem)
    if "suffix" in named:
        named["suffix"] = without_hemisphere(named["suffix"])
    return _Scan(file, f"sub-{named['sub']}" if named else None, tags | named)


def _without_strays(source: Location, scans: list[_Scan], filters: Mapping[str, str]) -> list[_Scan]:
    """Leave out the odd table or note that lies among many scans of another format."""
    counts = Counter(scan.tags["format"] for scan in scans)
    strays = [
        scan
        for scan in scans
        if not scan.subject
        and split_format(scan.file.name)[1] == "text"
        and counts[scan.tags["format"]] < min(3, max(counts.values()))
    ]
    if strays and "format" not in filters:
        warn(f"{source}: not read as scans, being of another format: {listing(s.file.name for s in strays)}.")
        return [scan for scan in scans if scan not in strays]
    return scans


def _filter(source: Location, scans: list[_Scan], filters: Mapping[str, str]) -> list[_Scan]:
    keys = sorted({key for scan in scans for key in scan.tags})
    for key, wanted in filters.items():
        if key not in keys:
            raise InputError(f"{source}: no scan has a {key!r} to filter by. {suggestion(key, keys)}")
        present = sorted({scan.tags.get(key, _ABSENT) for scan in scans})
        patterns = [pattern.strip().removeprefix(f"{key}-").lower() for pattern in str(wanted).split(",")]
        passing = {value for value in present if any(fnmatchcase(value.lower(), each) for each in patterns)}
        scans = [scan for scan in scans if scan.tags.get(key, _ABSENT) in passing]
        if not scans:
            raise InputError(f"{source}: no scan has {key}={wanted}. {suggestion(str(wanted), present)}")
    # Several values listed for a key ask for those scans to be joined.
    joined = {key for key, wanted in filters.items() if "," in str(wanted)}
    return [_Scan(s.file, s.subject, {k: v for k, v in s.tags.items() if k not in joined}) for s in scans]


def _in_template_space(source: Location, scans: list[_Scan]) -> list[_Scan]:
    warped = [scan for scan in scans if scan.tags.get("space") not in _NATIVE_SPACES]
    if not warped:
        mend = "Use series in a template space."
        if scans[0].tags["space"] == "native":
            mend = (
                "Warp each to a template with FSL's applywarp and reg/example_func2standard_warp.nii.gz, and "
                "save it as rfMRI.ica/filtered_func_data_clean_standard.nii.gz."
            )
        raise InputError(
            f"{source}: the series, such as {scans[0].file.name}, are in each subject's native space, where "
            f"voxels do not correspond. {mend}"
        )
    if len(warped) < len(scans):
        logger.info(f"{source}: passing over {len(scans) - len(warped):,} series in native space for template ones.")
    return warped


def _check_one_variant(source: Location, scans: list[_Scan]) -> None:
    # XCP-D writes each run, and also their concatenation under the same name with no run in it.
    runs = defaultdict(set)
    for scan in scans:
        runs[scan.subject, scan.tags.get("ses")].add("run" in scan.tags)
    doubled = {"run"} if any(len(flags) > 1 for flags in runs.values()) else set()
    keys = sorted({key for scan in scans for key in scan.tags} - _RUN_KEYS | doubled)

    def value(scan: _Scan, key: str) -> str:
        return "'[0-9]*'" if key == "run" and key in scan.tags else scan.tags.get(key, _ABSENT)

    keys = [key for key in keys if len({value(scan, key) for scan in scans}) > 1]
    variants = Counter(" ".join(f"--filter {key}={value(scan, key)}" for key in keys) for scan in scans)
    if len(variants) > 1:
        choices = "".join(f"\n  {flags}  ({counted(count, 'file')})" for flags, count in sorted(variants.items()))
        raise InputError(f"{source}: {len(variants)} kinds of scan match. Choose one with a filter:{choices}")


def _ids_from_paths(files: Sequence[Location]) -> list[str]:
    """The first part of the path that differs between files, less the words that all of them end with."""
    paths = [str(file).replace("\\", "/").split("/") for file in files]
    depth = next((at for at, parts in enumerate(zip(*paths, strict=False)) if len(set(parts)) > 1), -1)
    stems = [_RUN_TAG.sub("", without_hemisphere(split_format(parts[depth])[0])) for parts in paths]
    ending = os.path.commonprefix([stem[::-1] for stem in stems])[::-1]  # noqa: RUF071
    words = re.search(r"[._-][A-Za-z].*", ending)
    return [stem.removesuffix(words[0]) if words else stem for stem in stems]
