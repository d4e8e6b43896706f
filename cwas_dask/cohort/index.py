"""What a store's index says of the nodes that subjects lack, and the key that names it."""

import numpy as np
import xarray as xr

from cwas_dask.errors import counted, listing
from cwas_dask.keys import digest


def index_key(index: xr.Dataset) -> str:
    """Hash the subjects, their series and the kept nodes. The key changes whenever an ingest changes any of them."""
    return digest(index.subject.values, index.digest.values, index.kept.values, index.neighbours.values)


def costliest_subjects(index: xr.Dataset, most: int = 10) -> dict[str, int]:
    """Return the subjects that lack the most nodes which others have, worst first, with how many each lacks."""
    nodes_lost = index.nodes_lost.values
    worst_rows = np.argsort(-nodes_lost, kind="stable")[:most]
    return {str(index.subject.values[row]): int(nodes_lost[row]) for row in worst_rows if nodes_lost[row]}


def describe_dropped(index: xr.Dataset) -> str:
    """Say how many nodes were dropped, and which subjects lack the most of them."""
    dropped = ~index.kept.values
    text = f"dropped {dropped.sum():,} of {counted(len(dropped), 'node')}"
    if "region" in index.coords:
        text += f" ({listing(index.region.values[dropped])})"
    text += ", constant or not finite in some subject"
    everywhere = int((index.unusable_in == index.sizes["subject"]).sum())
    text += f" ({everywhere:,} in all subjects)." if everywhere else "."
    costs = [f"{subject} ({cost:,})" for subject, cost in costliest_subjects(index).items()]
    if costs:
        text += f" Subjects that cost the most nodes: {listing(costs, 10)}."
    return text


def describe_gaps(index: xr.Dataset) -> str:
    """Say how many nodes were kept although some subjects lack them."""
    partial = int(np.count_nonzero(index.unusable_in.values[index.kept.values]))
    worst = listing((f"{subject} ({cost:,})" for subject, cost in costliest_subjects(index).items()), 5)
    kept = f"kept {counted(partial, 'node')} that some subjects lack, most of all {worst}"
    return f"{kept}; those connections take the cohort mean."
