"""The table of clusters."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import InputError
from cwas_dask.io.images.atlas import Atlas, atlas_names
from cwas_dask.io.images.node_maps import grid_of, locations
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.results.attributes import open_result, space_of
from cwas_dask.results.significant_nodes import significant_nodes

_P_VALUES = ("p_fwe_cluster", "p_fwe_mass", "p_fwe_tfce", "p_fwe_peak", "p_fdr", "p")


def node_labels(result: xr.Dataset, atlas: Atlas | None, labels: Pathlike | None) -> np.ndarray | None:
    if not atlas:
        if labels:
            raise InputError(f"{labels}: labels need the atlas that they name. Give it with --atlas.")
        return None
    return atlas_names(space_of(result), locations(atlas), Location.of(labels) if labels else None)


def clusters(
    result: xr.Dataset | Pathlike, *, atlas: Atlas | None = None, atlas_labels: Pathlike | None = None
) -> pd.DataFrame:
    """A row per cluster of a corrected result or an output folder, from the largest down.

    It has the cluster's size, mass and peak, the smallest p of each kind within it, and whether it is
    ``significant`` by the primary correction; after cross-validation, also ``r_cv`` at the peak and its mean, both
    inflated by selection. With an `atlas`, it has the peak's region and the cluster's main ones, named by the file
    `atlas_labels` or by the atlas itself.
    """
    opened = open_result(result)
    if "cluster" not in opened or "node" not in opened.cluster.dims:
        raise InputError("This result has no clusters. They come from correct(), for a node-wise permutation test.")
    return cluster_table(opened.compute(), node_labels(opened, atlas, atlas_labels))


def cluster_table(result: xr.Dataset, labels: np.ndarray | None) -> pd.DataFrame:
    space, several = space_of(result), "phenotype" in result.dims
    columns = ["phenotype"] * several + ["cluster", "size"] + ["size_mm3"] * (space.kind == "volume")
    columns += ["mass", "peak_statistic", *(f"peak_{name}" for name in space.coords), *_P_VALUES]
    columns += ["peak_r_cv", "mean_r_cv"] * ("r_cv" in result)
    columns += ["peak_label", "labels"] * (labels is not None) + ["peak_r2"] * ("r2" in result) + ["significant"]

    def rows(one: xr.Dataset) -> Iterator[dict[str, Any]]:
        values = {name: one[name].values for name in ("cluster", "statistic", *_P_VALUES)}
        significant = significant_nodes(one)
        for number in np.unique(values["cluster"][values["cluster"] > 0]):
            nodes = np.flatnonzero(values["cluster"] == number)
            heights = values["statistic"][nodes]
            peak = nodes[heights.argmax()]
            row = {
                "cluster": number,
                "size": len(nodes),
                "mass": heights.clip(0).sum(),
                "peak_statistic": heights.max(),
            }
            row |= {f"peak_{name}": coordinate[peak] for name, coordinate in space.coords.items()}
            row |= {name: np.fmin.reduce(values[name][nodes]) for name in _P_VALUES}
            row["significant"] = bool(significant[nodes].any())
            if "r2" in one:
                row["peak_r2"] = one.r2.values[peak]
            if "r_cv" in one:
                row |= {"peak_r_cv": one.r_cv.values[peak], "mean_r_cv": one.r_cv.values[nodes].mean()}
            if space.kind == "volume":
                row["size_mm3"] = round(len(nodes) * abs(np.linalg.det(grid_of(space).affine)), 1)
            if labels is not None:
                shares = Counter(labels[nodes]).most_common(5)
                row["peak_label"] = labels[peak] or "unlabelled"
                row["labels"] = "; ".join(
                    f"{name or 'unlabelled'} ({count / len(nodes):.0%})" for name, count in shares
                )
            yield row | ({"phenotype": one.phenotype.item()} if several else {})

    parts = [result.isel(phenotype=at) for at in range(result.sizes["phenotype"])] if several else [result]
    return pd.DataFrame([row for part in parts for row in rows(part)], columns=columns)
