"""Subjects and runs in the folders that pipelines write: fMRIPrep, XCP-D, HCP, UK Biobank, or flat."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.runs import Run, split_format, without_hemisphere
from cwas_dask.io.pipelines.bids import entities
from cwas_dask.io.pipelines.scan_names import ABSENT, BIDS_SERIES, DCAN_SERIES, HCP_NAME, Scan, choose, describe
from cwas_dask.io.pipelines.scan_sessions import distinct_paths
from cwas_dask.io.pipelines.session_labels import split_sessions
from cwas_dask.io.storage.location import Location

_HCP_SERIES = re.compile(HCP_NAME.pattern + r"(_.*clean.*|_Atlas.*)?\.(dtseries\.)?nii")
_RUN_TAG = re.compile(r"[._-]run[_-]?[0-9]+", re.IGNORECASE)
_REPEAT_TAG = re.compile(r"(?<![a-z])(run|ses|session|rest)[_-]?[0-9]+", re.IGNORECASE)
_MATRIX = re.compile(r"\.(netcc|pconn\.nii)$|^ROICorrelation_")  # which tools write beside the series
_NOT_A_SCAN = re.compile(
    r"^\.|mask(?!ed)|confound|readme|participants|phenotyp|demograph|^scans\.|^subjects\.|\.(surf|label|shape)\.gii$"
    r"|\.([dp](scalar|label)|dconn)\.nii$|^ROI_(OrderKey|CenterOfMass)_"
    r"|_(boldref|sbref|sbref_dc|dseg|probseg|statmap|T1w|T2w|events|motion|outliers|design|scans|sessions)\."
    r"|_stat-coverage_|_desc-mean[0-9]*_bold\.nii|_desc-(aroma|melodic)_timeseries\."
    r"|fMRI_REST.*_(jacobian|mean|vn|bias|dropouts|sebased_\w+|pseudo_transmit_\w+|gdc_dc)\.nii",
    re.IGNORECASE,
)


def _descend(folder: Location, *patterns: str) -> list[Location]:
    """Return what lies below a folder, following one name pattern at each level."""
    found = [folder]
    for pattern in patterns:
        found = [place / name for place in found for name in place.names() if fnmatchcase(name, pattern)]
    return found


def _below(folders: Sequence[Location], levels: Sequence[tuple[str, ...]], pattern: str) -> list[Location]:
    """Return the files that match a pattern in any of these subfolders of any of these folders."""
    files = []
    for folder in folders:
        for level in levels:
            files += _descend(folder, *level, pattern)
    return files


def find_in_folder(
    folder: Location, filters: Mapping[str, str], ignore: Sequence[Location], apart: bool = False
) -> list[Run]:
    """Recognise a folder's layout and find its runs. Warn of the subjects' folders that give none."""
    hcp = _descend(folder, "*", "MNINonLinear")
    biobank = _descend(folder, "*", "fMRI")
    bids = [place for place in _descend(folder, "sub-*") if place.is_folder()]
    if hcp:
        homes = [place.parent for place in hcp]
        files = [file for place in hcp for file in _descend(place, "Results", "rfMRI_REST*", "rfMRI_REST*.nii*")]
        files = [file for file in files if _HCP_SERIES.match(file.name)]
    elif biobank:
        homes = [place.parent for place in biobank]
        levels = [("rfMRI.ica",), ("rfMRI.ica", "reg_standard")]
        files = _below(biobank, levels, "filtered_func_data*.nii*")
    elif bids:
        homes = bids
        files = _below(bids, [(), ("func",), ("ses-*", "func")], "*")
        if not _candidates(files):  # sessions' folders that have no func/, or are not named ses-*
            files = _below(bids, [("*",), ("*", "func")], "*")
            files = [file for file in files if file.parent.name not in ("anat", "dwi", "fmap", "figures")]
    else:
        homes = []
        files = _descend(folder, "*")
    runs = find_in_files(folder, [file for file in files if file not in ignore], filters, apart)
    used = {run.file.url.removeprefix(folder.url).replace("\\", "/").split("/")[1] for run in runs}
    people = {name.partition("_20227_")[0] for name in used}  # UK Biobank has a folder for each visit
    lacking = [home.name for home in homes if home.name.partition("_20227_")[0] not in people]
    if lacking:
        warn(f"{folder}: no matching scan for {counted(len(lacking), 'subject')}, left out: {listing(lacking, 20)}.")
    return runs


def _candidates(files: Sequence[Location]) -> list[Scan]:
    """Describe the files that could be scans, going by their names."""
    return [describe(file) for file in files if split_format(file.name)[1] and not _NOT_A_SCAN.search(file.name)]


def _likeliest(scans: list[Scan], filters: Mapping[str, str]) -> list[Scan]:
    """Prefer series to the matrices beside them, unless those are asked for, and BIDS's series to other files."""
    are_matrices_wanted = re.search("netcc|pconn|boldmap", f"{filters.get('format')} {filters.get('suffix')}", re.I)
    series = [scan for scan in scans if not _MATRIX.search(scan.file.name)]
    if 4 * len(series) >= len(scans) and not are_matrices_wanted:
        scans = series
    in_bids = [scan for scan in scans if scan.tags.get("suffix") in (*BIDS_SERIES, DCAN_SERIES) or scan.is_matrix]
    if in_bids and are_matrices_wanted:
        return [scan for scan in scans if _MATRIX.search(scan.file.name)] or in_bids
    return in_bids or scans


def _with_sessions_as_tags(scans: list[Scan]) -> list[Scan]:
    """Read sub-01_visit2_bold as if it were sub-01_ses-2_bold, so that a visit is not taken for a kind of scan."""
    stems = {
        scan: split_format(scan.file.name)[0]
        for scan in scans
        if "sub" in scan.tags and not scan.tags.keys() & {"ses", "visit"}
    }
    split = split_sessions(list(stems.values())) if stems else None
    if not split or not split.repeats:
        return scans
    tagged = []
    for scan in scans:
        stem = stems.get(scan, "")
        if stem in split.labels and (named := entities(split.rests[stem])):
            named["suffix"] = without_hemisphere(named["suffix"])
            tags = {"format": scan.tags["format"], "ses": split.labels[stem]} | named
            scan = replace(scan, subject=f"sub-{named['sub']}", tags=tags)
        tagged.append(scan)
    return tagged


def find_in_files(
    source: Location, files: Sequence[Location], filters: Mapping[str, str], apart: bool = False
) -> list[Run]:
    """Choose one kind of scan among these files, and work out each one's subject and session."""
    candidates = _candidates(files)
    if apart:
        candidates = _with_sessions_as_tags(candidates)
    scans = _likeliest(candidates, filters)
    if not scans:
        raise InputError(
            f"{source}: no scans found. Name the folder that holds the scans or the subjects' folders, "
            "or list the scans in a table with participant_id and path."
        )
    if apart:  # every session is wanted, unless a filter chooses among them
        for key in {"ses", "visit"}.difference(filters):
            sessions = sorted({scan.tags.get(key, ABSENT) for scan in scans})
            if len(sessions) > 1:
                filters = {**filters, key: ",".join(sessions)}
    chosen = choose(source, _without_strays(source, scans, filters), filters)
    _warn_of_left_out(source, candidates, scans, chosen)
    runs = _identify(source, chosen, apart)
    _warn_of_doubtful_joins(source, runs, named=all(scan.subject for scan in chosen), apart=apart)
    return runs


def _warn_of_left_out(source: Location, candidates: list[Scan], likeliest: list[Scan], chosen: list[Scan]) -> None:
    """Warn of the subjects and the files in a flat folder that were not chosen."""
    beside = [scan for scan in candidates if scan.file.parent == source]
    lost = {scan.subject for scan in beside if scan.subject} - {scan.subject for scan in chosen}
    if lost:
        warn(f"{source}: no matching scan for {counted(len(lost), 'subject')}, left out: {listing(sorted(lost), 20)}.")
    formats = {scan.tags["format"] for scan in chosen}
    considered = set(likeliest)
    unnamed = [
        scan.file.name
        for scan in beside
        if not scan.subject and scan not in considered and scan.tags["format"] in formats
    ]
    if unnamed and all(scan.subject for scan in chosen):
        warn(
            f"{source}: not read as scans, having no sub-ID in their names as the others have: {listing(unnamed)}. "
            "To take them, rename them or list the scans in a table with participant_id and path."
        )


def _identify(source: Location, scans: Sequence[Scan], apart: bool) -> list[Run]:
    """Make a run of each scan, with its subject, and its session if the name or the path shows one."""
    sessions = [scan.tags.get("ses") or scan.tags.get("visit") for scan in scans]
    paths = distinct_paths([scan.file for scan in scans])
    if all(scan.subject for scan in scans):
        as_written = [str(scan.subject) for scan in scans]
        names = as_written
        split = None if apart else split_sessions(as_written)
        subjects = [split.rests[name] for name in names] if split else as_written
    else:
        as_written = _ids_from_paths(paths)
        names = paths
        split = split_sessions(paths)
        subjects = _ids_from_paths([split.rests[path] for path in paths]) if split else as_written

    if split:
        people = len(set(subjects))
        ids = len(set(as_written))
        were_visits_taken_for_people = people > ids  # as in baseline/01 and followup/01
        were_people_split = people < ids and bool(split.repeats) and (split.is_certain or apart)
        if were_people_split and not apart:
            visits = [name for name, subject in zip(as_written, subjects, strict=True) if name != subject]
            warn(
                f"{source}: {listing(dict.fromkeys(visits), 4)} name sessions, so each person's are joined into one "
                "subject. To compare them, add --sessions apart. To choose the ids yourself, list the scans in a "
                "table with participant_id and path."
            )
        if were_visits_taken_for_people or were_people_split:
            for index, (scan, name) in enumerate(zip(scans, names, strict=True)):
                if name in split.labels and (scan.hcp_task or not sessions[index]):
                    sessions[index] = split.labels[name]
        else:
            subjects = as_written
    return [
        Run(subject, (scan.file,), session=session)
        for subject, scan, session in zip(subjects, scans, sessions, strict=True)
    ]


def _warn_of_doubtful_joins(source: Location, runs: Sequence[Run], named: bool, apart: bool) -> None:
    """Warn if a subject's files may be different people's: sites' folders can pass for subjects, or share a sub-01."""
    paths = distinct_paths([run.file for run in runs])
    split = split_sessions(paths)
    joined: dict[tuple[str, str | None, str], dict[str, Location]] = defaultdict(dict)
    for run, path in zip(runs, paths, strict=True):
        if split and (split.is_certain or apart):
            if apart and not split.repeats:  # the visits' folders differ in more than the session, as HCP's do
                run = replace(run, session=split.labels.get(path))
            path = split.rests[path]
        if split_format(run.file.name)[1] in ("gifti", "mgz"):  # elsewhere L_01 and R_01 may be two people
            folder, _, name = path.rpartition("/")
            path = f"{folder}/{without_hemisphere(name)}"
        path = _REPEAT_TAG.sub("", HCP_NAME.sub("", path))
        joined[run.subject, run.session if apart else None, run.file.name if named else ""][path] = run.file
    doubtful = {subject: files.values() for (subject, *_), files in joined.items() if len(files) > 1}
    if doubtful:
        subject, files = next(iter(doubtful.items()))
        warn(
            f"{source}: {counted(len(doubtful), 'subject')} joined from files that may be of different people, such as "
            f"{subject} from {listing(files, 3)}. If they are, list the scans in a table with participant_id and path."
        )


def _without_strays(source: Location, scans: list[Scan], filters: Mapping[str, str]) -> list[Scan]:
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
        names = listing(scan.file.name for scan in strays)
        warn(f"{source}: not read as scans, being of another format: {names}.")
        return [scan for scan in scans if scan not in strays]
    return scans


def _ids_from_paths(names: Sequence[str]) -> list[str]:
    """Take as ids the first part of the paths that differs between files, less the words that all of them end with."""
    paths = [name.split("/") for name in names]
    depth = -1  # the file's name, if no part differs
    for level, parts_of_level in enumerate(zip(*paths, strict=False)):
        if len(set(parts_of_level)) > 1:
            depth = level
            break
    stems = []
    for parts in paths:
        stem = _RUN_TAG.sub("", without_hemisphere(split_format(parts[depth])[0]))
        if HCP_NAME.search(stem):
            stem = HCP_NAME.split(stem)[0].rstrip("._-") or stem
        stems.append(stem)
    ending = os.path.commonprefix([stem[::-1] for stem in stems])[::-1]  # noqa: RUF071
    words = re.search(r"[._-][A-Za-z].*", ending)
    return [stem.removesuffix(words[0]) if words else stem for stem in stems]
