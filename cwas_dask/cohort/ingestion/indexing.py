"""Completing a store: which nodes are kept, how to win back the others, and the arrays that describe them."""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.cohort.index import describe_dropped, describe_gaps, index_key
from cwas_dask.cohort.layout import Layout
from cwas_dask.cohort.records import Record
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.storage import zarr_files
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Space

FEWEST_NODES = 2
_WORTH_A_SUBJECT = 0.05  # the share of the lost nodes that each excluded subject must bring back
_LEAST_COVERAGE = 0.5  # below it, a node's connections would be mostly the cohort's mean


def write_index(
    layout: Layout, space: Space, records: Sequence[Record], attrs: dict[str, Any], store: Location
) -> None:
    """Write the index for `records`, which fill the rows from 0, and mark it complete.

    Messages name `store`, of which `layout` may be a draft.
    """
    records = sorted(records, key=lambda record: record.row)
    unusable_in = np.zeros(len(space), np.int32)
    for record in records:
        unusable_in += record.unusable_nodes(len(space))
    kept = kept_nodes(unusable_in, len(records), attrs["min_coverage"])
    # A node that no subject has, such as the medial wall, is no subject's fault.
    avoidable = unusable_in < len(records)
    costs = [int((record.unusable_nodes(len(space)) & avoidable).sum()) for record in records]

    checksums_by_row = [record.sizes_and_checksums()[:, 1] for record in records]
    checksums = np.zeros((len(records), max(map(len, checksums_by_row))), np.uint32)
    for row, subject_checksums in enumerate(checksums_by_row):
        checksums[row, : len(subject_checksums)] = subject_checksums

    def per_subject(field: str, dtype: Any) -> tuple[str, np.ndarray]:
        return "subject", np.array([getattr(record, field) for record in records], dtype)

    index = xr.Dataset(
        {
            "frames": per_subject("frames", np.int32),
            "rank": per_subject("rank", np.int32),
            "runs": per_subject("runs", np.int32),
            "mean_fd": per_subject("mean_fd", np.float64),
            "fwhm": per_subject("fwhm", np.float64),
            "digest": per_subject("digest", object),
            "chunk_checksum": (("subject", "chunk"), checksums),
            "nodes_lost": ("subject", np.array(costs, np.int32)),
            "unusable_in": ("node", unusable_in),
            "kept": ("node", kept),
            "neighbours": (("node", "neighbour"), space.neighbours),
        },
        {
            "subject": per_subject("subject", object),
            **{name: ("node", values) for name, values in space.coords.items()},
        },
    )
    mends = describe_mends(records, unusable_in, attrs["min_coverage"], attrs.get("excluded", ()))
    if kept.sum() < FEWEST_NODES:
        mends = mends or " Leave those subjects out with --exclude, or lower --min-coverage."
        raise InputError(
            f"{store}: {describe_dropped(index)} Too few are left. Check that the mask fits the scans.{mends}"
        )
    index.attrs = attrs | {
        "complete": True,
        "kind": space.kind,
        "geometry": space.geometry,
        "node_coordinates": list(space.coords),
        "key": index_key(index),
    }
    zarr_files.write_attributes(attrs | {"complete": False}, layout.store)
    shape = len(records), int(index["rank"].max())
    arrays = [layout, layout.basis(int(index.frames.max()))]
    zarr_files.write_group(index, layout.store, {array.name: array.array_arguments(*shape) for array in arrays})
    _warn_of_twins(store, records)
    if unusable_in[kept].any():
        warn(f"{store}: {describe_gaps(index)}")
    if not kept.all():
        warn(f"{store}: {describe_dropped(index)}{mends}")


def _warn_of_twins(store: Location, records: Sequence[Record]) -> None:
    """Warn if several subjects have identical series."""
    by_digest = defaultdict(list)
    for record in records:
        by_digest[record.digest].append(record.subject)
    if twins := [" = ".join(names) for names in by_digest.values() if len(names) > 1]:
        warn(
            f"{store}: some subjects have identical data ({listing(twins)}), so one scan would count as several "
            "people. Check their files, and leave the copies out with --exclude."
        )


def kept_nodes(unusable_in: np.ndarray, subjects: int, min_coverage: float) -> np.ndarray:
    """Return whether at least `min_coverage` of the subjects have each node, given how many lack it (node,)."""
    return subjects - unusable_in >= min_coverage * subjects - 1e-9


def describe_mends(
    records: Sequence[Record], unusable_in: np.ndarray, min_coverage: float, excluded: Sequence[str]
) -> str:
    """Suggest options that would bring dropped nodes back, and say how many. The text is empty if none would help.

    Those already `excluded` are repeated, so that the new option may replace the old one.
    """
    subjects = len(records)
    kept = kept_nodes(unusable_in, subjects, min_coverage)
    lost = ~kept & (unusable_in < subjects)
    if not lost.any():
        return ""
    mends = []
    names, kept_without = _worth_excluding(records, unusable_in, min_coverage, lost)
    if names:
        back = _coming_back(kept, kept_without)
        mends.append(f"Without {listing(names, len(names))}, {back}:\n    {_exclude_option([*excluded, *names])}")
        lacking = unusable_in[kept_without & lost].max()
    else:
        lacking = np.quantile(unusable_in[lost], 0.5, method="higher")
    # The coverage that keeps a node which `lacking` subjects lack, rounded down to a whole percentage.
    share = 100 * (subjects - int(lacking)) // subjects / 100
    relaxed = kept_nodes(unusable_in, subjects, share)
    if share >= _LEAST_COVERAGE and relaxed.sum() >= FEWEST_NODES:
        back = _coming_back(kept, relaxed)
        mends.append(f"If missing connections take the cohort mean, {back}:\n    --min-coverage {share:g}")
    if not mends:
        return ""
    which = "one of these" if len(mends) > 1 else "this"
    return "\n  ".join([f" Run the same command again with {which} added.", *mends])


def _coming_back(before: np.ndarray, after: np.ndarray) -> str:
    back = int(after.sum() - before.sum())
    return f"{counted(back, 'node')} {'comes' if back == 1 else 'come'} back, for {after.sum():,} in all"


def _worth_excluding(
    records: Sequence[Record], unusable_in: np.ndarray, min_coverage: float, lost: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Return the few subjects whose exclusion brings back enough `lost` nodes, and the nodes kept without them.

    Subjects are tried together, worst first, since two who lack the same nodes bring none back alone.
    """
    nodes = len(unusable_in)
    nodes_per_subject = _WORTH_A_SUBJECT * lost.sum()
    worst_first = sorted(records, key=lambda record: -int((record.unusable_nodes(nodes) & lost).sum()))
    most_excluded = min(max(1, len(records) // 4), round(1 / _WORTH_A_SUBJECT))
    still_unusable_in = unusable_in.copy()
    best_count = 0
    best_kept = kept_nodes(unusable_in, len(records), min_coverage)
    for count, record in enumerate(worst_first[:most_excluded], 1):
        still_unusable_in -= record.unusable_nodes(nodes)
        kept = kept_nodes(still_unusable_in, len(records) - count, min_coverage)
        gained = kept.sum() - best_kept.sum()
        if kept.sum() >= FEWEST_NODES and gained >= nodes_per_subject * (count - best_count):
            best_count = count
            best_kept = kept
    return [record.subject for record in worst_first[:best_count]], best_kept


def _exclude_option(names: Sequence[str]) -> str:
    values = names if any("," in name for name in names) else [",".join(names)]
    return " ".join(f"--exclude {shlex.quote(value)}" for value in values)
