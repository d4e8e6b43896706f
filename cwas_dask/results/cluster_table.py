"""The table of clusters."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.errors import InputError
from cwas_dask.io.images.atlas import Atlas, atlas_names
from cwas_dask.io.images.node_maps import grid_of, locations
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.results.attributes import open_result, slices_of, space_of
from cwas_dask.results.significant_nodes import significant_nodes
from cwas_dask.space.space import Space

_P_VALUES = ("p_fwe_cluster", "p_fwe_mass", "p_fwe_tfce", "p_fwe_peak", "p_fdr", "p")
_MOST_LABELS = 5


def node_labels(result: xr.Dataset, atlas: Atlas | None, labels: Pathlike | None) -> np.ndarray | None:
    """The name (node,) of each node's region in the atlas, or None without an atlas."""
    if not atlas:
        if labels:
            raise InputError(f"{labels}: labels need the atlas that they name. Give it with --atlas.")
        return None
    return atlas_names(space_of(result), locations(atlas), Location.of(labels) if labels else None)


@with_shared_text
def clusters(
    result: xr.Dataset | Pathlike, *, atlas: Atlas | None = None, atlas_labels: Pathlike | None = None
) -> pd.DataFrame:
    """List the clusters of a corrected node-wise result, from the largest down.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result that has been through `correct`, or the folder that it was saved in.
    %(atlas)s
    %(atlas_labels)s

    Returns
    -------
    pandas.DataFrame
        A row for each cluster, significant or not. It has the cluster's ``size``, ``mass`` and peak, the smallest p
        of each kind within it, and whether it is ``significant`` by the primary correction. After cross-validation it
        has ``peak_r_cv`` and ``mean_r_cv``, both inflated by selection. With an `atlas`, it has the peak's region
        in ``peak_label`` and the cluster's main regions in ``labels``.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> table = cw.clusters("results", atlas="atlas.nii.gz")
    >>> table.loc[table.significant, ["cluster", "size", "peak_label"]].columns.tolist()
    ['cluster', 'size', 'peak_label']
    """
    opened = open_result(result)
    if "cluster" not in opened or "node" not in opened.cluster.dims:
        raise InputError("This result has no clusters. They come from correct(), for a node-wise permutation test.")
    return cluster_table(opened.compute(), node_labels(opened, atlas, atlas_labels))


def cluster_table(result: xr.Dataset, labels: np.ndarray | None) -> pd.DataFrame:
    """The table that `clusters` describes, from a computed result. `labels` (node,) name the nodes' regions."""
    space = space_of(result)
    rows = []
    for phenotype, one in slices_of(result, ["phenotype"]):
        rows += [phenotype | row for row in _cluster_rows(one, space, labels)]
    return pd.DataFrame(rows, columns=_columns(result, space, labelled=labels is not None))


def _columns(result: xr.Dataset, space: Space, labelled: bool) -> list[str]:
    """They are listed apart from the rows, so that a table with no clusters has them too."""
    columns = ["phenotype"] if "phenotype" in result.dims else []
    columns += ["cluster", "size"]
    if space.kind == "volume":
        columns.append("size_mm3")
    columns += ["mass", "peak_statistic", *(f"peak_{axis}" for axis in space.coords), *_P_VALUES]
    if "r_cv" in result:
        columns += ["peak_r_cv", "mean_r_cv"]
    if labelled:
        columns += ["peak_label", "labels"]
    if "r2" in result:
        columns.append("peak_r2")
    return [*columns, "significant"]


def _cluster_rows(one: xr.Dataset, space: Space, labels: np.ndarray | None) -> Iterator[dict[str, Any]]:
    """A row for each of one phenotype's clusters."""
    cluster = one.cluster.values
    statistic = one.statistic.values
    p_values = {name: one[name].values for name in _P_VALUES}
    significant = significant_nodes(one)
    for number in np.unique(cluster[cluster > 0]):
        nodes = np.flatnonzero(cluster == number)
        heights = statistic[nodes]
        peak = nodes[heights.argmax()]
        row = {
            "cluster": number,
            "size": len(nodes),
            "mass": heights.clip(0).sum(),
            "peak_statistic": heights.max(),
            "significant": bool(significant[nodes].any()),
        }
        row |= {f"peak_{axis}": coordinate[peak] for axis, coordinate in space.coords.items()}
        row |= {name: np.fmin.reduce(p[nodes]) for name, p in p_values.items()}
        if "r2" in one:
            row["peak_r2"] = one.r2.values[peak]
        if "r_cv" in one:
            row["peak_r_cv"] = one.r_cv.values[peak]
            row["mean_r_cv"] = one.r_cv.values[nodes].mean()
        if space.kind == "volume":
            voxel_mm3 = abs(np.linalg.det(grid_of(space).affine))
            row["size_mm3"] = round(len(nodes) * voxel_mm3, 1)
        if labels is not None:
            row["peak_label"] = labels[peak] or "unlabelled"
            row["labels"] = _main_regions(labels[nodes])
        yield row


def _main_regions(labels: np.ndarray) -> str:
    """The commonest of a cluster's labels, each with its share of the nodes."""
    commonest = Counter(labels).most_common(_MOST_LABELS)
    return "; ".join(f"{name or 'unlabelled'} ({count / len(labels):.0%})" for name, count in commonest)
