"""What a file's name says (whose scan, which acquisition, which copy), and choosing one kind of scan by it."""

import logging
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import permutations

from cwas_dask.errors import InputError, counted, raise_all, suggestion
from cwas_dask.io.images.runs import Run, split_format, without_hemisphere
from cwas_dask.io.pipelines.bids import entities
from cwas_dask.io.pipelines.session_labels import split_sessions
from cwas_dask.io.storage.location import Location

# rfMRI_REST1_LR, rfMRI_REST1a_AP and rfMRI_REST1_7T_PA are runs; without one direction, a name is a concatenation's.
HCP_NAME = re.compile(
    r"(?<![A-Za-z])[rt]fMRI_(?P<ses>(?P<task>[A-Z]+)[0-9]?)(?P<run>[a-z])?(?P<field>_7T)?(?P<dir>(_[A-Z]{2})*)(?![^\W_])"
)
BIDS_SERIES = ("bold", "timeseries", "relmat", "conmat")
DCAN_SERIES = "bold_timeseries"
ABSENT = "none"

_HCP_HOME = re.compile(r"([^/]+)/MNINonLinear/Results/[^/]+$")
_BIOBANK = re.compile(r"(?P<id>[^/]+)/fMRI/rfMRI\.ica/(?P<variant>(reg_standard/)?filtered_func_data[^/]*)$")
_BIOBANK_VISIT = re.compile(r"([0-9]+)_20227_([0-9])_[0-9]")
# Files that differ only in these come from one acquisition.
_COPY_KEYS = {"format", "variant", "space", "cohort", "res", "den", "desc", "atlas", "seg", "stat"}
_COPY_KEYS |= {"echo", "part", "rec", "reg", "filt", "hash"}

Tags = frozenset[tuple[str, str]]
logger = logging.getLogger("cwas_dask")

_RUN_KEYS = {"sub", "ses", "run", "dir", "hemi"}  # scans that differ only in these belong together
NATIVE_SPACES = {"T1w", "T2w", "anat", "func", "fsnative", "native", "bold", "boldref"}


@dataclass(frozen=True, eq=False)
class Scan:
    """A file, with the subject and the tags, such as task and space, that its path gives."""

    file: Location
    subject: str | None
    tags: dict[str, str]
    hcp_task: str | None = None

    @property
    def is_matrix(self) -> bool:
        return self.tags.get("suffix") in ("relmat", "conmat") or (
            self.tags["format"] == "pconn" and "sub" in self.tags
        )

    @property
    def identity(self) -> tuple[Tags, Tags, Tags]:
        """Three sets of tags: those shared by all runs of its task, those of its run, and those of its copy of it."""
        copy_keys = _COPY_KEYS | ({"suffix"} if self.tags.get("suffix") in (*BIDS_SERIES, DCAN_SERIES) else set())
        run_keys = ("ses", "run", "dir") if self.hcp_task else ("run", "dir")
        run = frozenset((key, tag) for key, tag in self.tags.items() if key in run_keys)
        copy = frozenset((key, tag) for key, tag in self.tags.items() if key in copy_keys)
        whose = {("subject", self.subject or HCP_NAME.split(self.file.url)[0]), ("hcp", self.hcp_task or "")}
        shared = (frozenset(self.tags.items()) - run - copy) | whose
        return shared, run - {("ses", self.hcp_task or "")}, copy


def describe(file: Location) -> Scan:
    """Read a file's subject and tags from its path, by the conventions of HCP, UK Biobank or BIDS."""
    stem, kind = split_format(file.name)
    folder = file.parent.url.replace("\\", "/")
    tags = {"format": file.name[len(stem) + 1 :] if kind in ("text", "array") else str(kind)}
    named = entities(stem)
    home = _HCP_HOME.search(folder)
    hcp = HCP_NAME.search(stem)
    if hcp and (home or not named):
        variant = without_hemisphere(stem[hcp.end() :]).lstrip("._") or ABSENT
        tags |= {"ses": hcp["ses"], "field": "7T" if hcp["field"] else "3T", "variant": variant}
        if hcp["dir"].count("_") == 1:
            tags["dir"] = hcp["dir"][1:]
        if hcp["run"]:
            tags["run"] = hcp["run"]
        return Scan(file, home[1] if home else None, tags, hcp["task"])
    if biobank := _BIOBANK.search(f"{folder}/{stem}"):
        warped = re.search("standard|mni", biobank["variant"], re.IGNORECASE)
        tags |= {"variant": biobank["variant"], "space": "MNI" if warped else "native"}
        visit = _BIOBANK_VISIT.fullmatch(biobank["id"])
        return Scan(file, visit[1], tags | {"visit": visit[2]}) if visit else Scan(file, biobank["id"], tags)
    if "suffix" in named:
        named["suffix"] = without_hemisphere(named["suffix"])
    return Scan(file, f"sub-{named['sub']}" if named else None, tags | named)


def _related(scans: Iterable[Scan]) -> list[dict[Tags, list[Scan]]]:
    """Group the scans that could share frames, and within each group the copies of each run."""
    groups: dict[Tags, dict[Tags, list[Scan]]] = defaultdict(lambda: defaultdict(list))
    for scan in scans:
        shared, run, _ = scan.identity
        groups[shared][run].append(scan)
    return list(groups.values())


def concatenations(scans: Iterable[Scan]) -> Iterator[tuple[Scan, Scan]]:
    """Yield each scan whose name is another's without its run or direction, paired with that other."""
    for runs in _related(scans):
        for whole, part in permutations(runs, 2):
            if whole < part:
                yield from ((scan, runs[part][0]) for scan in runs[whole])


def check_copies(source: object, runs: Sequence[Run]) -> None:
    """Refuse a subject's files whose names say that they hold the same frames."""
    by_subject = defaultdict(list)
    problems = []
    for run in runs:
        scan = describe(run.file)
        if scan.tags.keys() - {"format"}:
            by_subject[run.subject].append(scan)
    for subject, scans in by_subject.items():
        # Beside run-2, a file with no run may be the first.
        pairs = [
            (whole, part, "a concatenation and one of its runs")
            for whole, part in concatenations(scans)
            if whole.hcp_task or part.tags.get("run", "").lstrip("0") in ("", "1")
        ]
        for group in _related(scans):
            for first, *others in group.values():
                pairs += [(first, other, "copies of one scan") for other in others if first.identity != other.identity]
        if pairs:
            one, other, cause = pairs[0]
            problems.append(
                f"{source}: {subject} would have the same scan twice, since {one.file.name} and {other.file.name} "
                f"are {cause}. Take only one kind."
            )
    raise_all(problems, 10)


def choose(source: Location, scans: list[Scan], filters: Mapping[str, str]) -> list[Scan]:
    """Return the scans that pass the filters. If they are of several kinds, the error gives the filters for each."""
    scans = _in_template_space(source, _filter(source, scans, filters))
    # Several values listed for a key ask for those scans to be joined.
    joined = {key for key, wanted in filters.items() if "," in str(wanted)}
    spare = {whole for whole, _ in concatenations(scans) if whole.hcp_task}
    if any(scan.tags.get("suffix") == "bold" for scan in scans):
        spare |= {scan for scan in scans if scan.tags.get("suffix") == DCAN_SERIES}
    chosen = [scan for scan in scans if scan not in spare]
    if len(list(_kinds(chosen, joined))) > 1:
        lines = sorted(
            f"\n  {_flags({**filters, **more})}  ({counted(len(kind), 'file')})" for more, kind in _kinds(scans, joined)
        )
        kinds = len(lines)
        instead = ", in place of those given" if filters else ""
        visits = split_sessions([split_format(scan.file.name)[0] for scan in chosen])
        has_visits = len({scan.tags.get("visit") for scan in chosen}) > 1 or bool(visits and visits.repeats)
        if has_visits and not any("ses" in scan.tags for scan in chosen) and "visit" not in joined:
            lines.append("\nTo keep every visit, add --sessions apart.")
        raise InputError(
            f"{source}: {kinds} kinds of scan match. Choose one with its filters{instead}:{''.join(lines)}"
        )
    if spare:
        example = min(scan.file.name for scan in spare)
        logger.info(f"{source}: passing over {counted(len(spare), 'file')} that repeat the runs, such as {example}.")
    return chosen


def _flags(filters: Mapping[str, str]) -> str:
    return " ".join(f"--filter {shlex.quote(key)}={shlex.quote(str(value))}" for key, value in filters.items())


def _filter(source: Location, scans: list[Scan], filters: Mapping[str, str]) -> list[Scan]:
    """Keep the scans whose tags match every filter. A filter is a value, a pattern, or several with commas."""
    keys = sorted({key for scan in scans for key in scan.tags})
    for key, wanted in filters.items():
        if key not in keys:
            raise InputError(f"{source}: no scan has a {key!r} to filter by. {suggestion(key, keys)}")
        present = sorted({scan.tags.get(key, ABSENT) for scan in scans})
        passing = set()
        for alternative in str(wanted).split(","):
            pattern = alternative.strip().removeprefix(f"{key}-")
            exact = {alternative, pattern}.intersection(present)
            passing |= exact or {value for value in present if fnmatchcase(value.lower(), pattern.lower())}
        scans = [scan for scan in scans if scan.tags.get(key, ABSENT) in passing]
        if not scans:
            raise InputError(f"{source}: no scan has {key}={wanted}. {suggestion(str(wanted), present)}")
    return scans


def _in_template_space(source: Location, scans: list[Scan]) -> list[Scan]:
    """Drop the series that are in a subject's native space, and refuse to go on if that is all of them."""

    def volume(scan: Scan) -> tuple[str | None, ...]:
        return tuple(map(scan.tags.get, ("sub", "ses", "task", "acq", "dir", "run", "desc", "format")))

    # fMRIPrep and C-PAC name no space for the volumes that they have yet to warp, single echoes among them.
    placed = {volume(scan) for scan in scans if "space" in scan.tags and scan.tags["format"] == "nifti"}
    warped = [
        scan
        for scan in scans
        if (scan.tags["space"] not in NATIVE_SPACES if "space" in scan.tags else volume(scan) not in placed)
    ]
    if not warped:
        mend = "Use series in a template space."
        if scans[0].tags.get("space") == "native":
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


def _kinds(scans: list[Scan], joined: Collection[str]) -> Iterator[tuple[dict[str, str], list[Scan]]]:
    """Yield the largest sets of scans that can be ingested together, each with the filters that select it."""
    keys, filter_value = _division(scans, joined)
    groups = defaultdict(list)
    for scan in scans:
        groups[tuple(filter_value(scan, key) for key in keys)].append(scan)
    if len(groups) == 1:
        yield {}, scans
        return
    for values, group in groups.items():
        for more, kind in _kinds(group, joined):
            yield dict(zip(keys, values, strict=True)) | more, kind


def _division(scans: list[Scan], joined: Collection[str]) -> tuple[list[str], Callable[[Scan, str], str]]:
    """Return the keys that next divide these scans, and a function that gives the filter's value for a scan and key.

    The keys in `joined` divide nothing, since the user has asked for several of their values.
    """

    def tag_of(scan: Scan, key: str) -> str:
        return scan.tags.get(key, ABSENT)

    def varying(keys: set[str]) -> list[str]:
        return [key for key in sorted(keys.difference(joined)) if len({tag_of(scan, key) for scan in scans}) > 1]

    keys = varying({key for scan in scans for key in scan.tags} - _RUN_KEYS)
    if keys:
        return keys, tag_of

    # XCP-D writes each run, and also their concatenation under the same name with no run or direction in it.
    lacking = set()
    for whole, part in concatenations(scans):
        if not whole.hcp_task:
            lacking |= part.tags.keys() - whole.tags
    keys = varying(lacking & {"run", "dir"})[-1:]
    if keys:
        values = sorted({scan.tags[keys[0]] for scan in scans if keys[0] in scan.tags})
        every = "[0-9]*" if all(map(str.isdigit, values)) else ",".join(values)
        return keys, lambda scan, key: every if key in scan.tags else ABSENT

    # Series of several runs are joined, but a subject can have only one matrix.
    matrices_per_subject = Counter(scan.subject for scan in scans if scan.is_matrix)
    if max(matrices_per_subject.values(), default=0) > 1:
        return varying({"ses", "run", "dir"})[:1], tag_of
    return [], tag_of
