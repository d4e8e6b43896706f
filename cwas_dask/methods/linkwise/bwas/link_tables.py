"""BWAS's tables of links and FC clusters, and the maps of the clusters' ends."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.results.attributes import open_result, provenance_of, space_of
from cwas_dask.results.result_kind import LEVEL

PRIMARIES = {"cluster": "FC-cluster size", "peak": "peak height"}
DEFAULT_PRIMARY = "peak"
_MOST_MAPS = 100


def link_table(result: xr.Dataset | Pathlike, dim: str, labels: np.ndarray | None = None) -> pd.DataFrame:
    """Rebuild the table along `dim`, which is ``"link"`` or ``"fc_cluster"``, with the coordinates of both ends.

    `labels` (node) are anatomical names to add for each end.
    """
    opened = unboxed(open_result(result))
    if f"{dim}_columns" not in opened.attrs:
        raise InputError(f"This is a result of {opened.attrs['method']}, which has no links. They come from bwas.")
    columns = {}
    for name in opened.attrs[f"{dim}_columns"]:
        values = opened[f"{dim}_{name}"].values
        columns[name] = values.tolist() if name == "phenotype" else values
    table = pd.DataFrame(columns)
    if "phenotype" in table and "phenotype" in opened.coords:  # a selection keeps every phenotype's rows
        table = table[table.phenotype.isin(opened.phenotype.values.ravel())].reset_index(drop=True)

    coords = dict(space_of(opened).coords)
    if labels is not None:
        coords["label"] = labels
    indices_first = sorted(coords, key=lambda name: name in ("x", "y", "z", "label"))
    ends = {}
    for end in (1, 2):
        positions = opened.indexes["node"].get_indexer(table.pop(f"node{end}"))
        if (positions < 0).any():
            raise InputError("This result lacks some of its links' nodes. Select from the table, not from the result.")
        for name in indices_first:
            ends[f"{name}{end}"] = coords[name][positions]
    return pd.concat([table, pd.DataFrame(ends)], axis=1)


def links(result: xr.Dataset | Pathlike) -> pd.DataFrame:
    """List the links that reached the threshold of `bwas`, from the highest absolute z down.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `bwas`, or the folder in which it was saved. A lazy result is computed.

    Returns
    -------
    pandas.DataFrame
        A row for each link, with its ``z``, its FC ``cluster``, its ``p_fwe_peak``, and its partial correlation ``r``
        with a 95% interval from ``r_low`` to ``r_high``. The coordinates of its two ends, such as ``i1`` and ``i2``,
        come last. Permutations add ``p_fwe_peak_permutation``, and several phenotypes add ``phenotype``.

    See Also
    --------
    fc_clusters : The clusters that these links form.

    References
    ----------
    Gong et al. (2018). Statistical testing and power analysis for brain-wide association study. Medical Image
    Analysis.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> table = cw.links(cw.bwas(cw.open_cohort("cohort.zarr"), design, cdt=5))
    >>> bool((table.z.abs() >= 5).all())
    True
    """
    return link_table(result, "link")


def fc_clusters(result: xr.Dataset | Pathlike) -> pd.DataFrame:
    """List the clusters of links that `bwas` found, from the largest down.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `bwas`, or the folder in which it was saved. A lazy result is computed.

    Returns
    -------
    pandas.DataFrame
        A row for each ``cluster``. ``size`` counts its links, and ``size1`` and ``size2`` the nodes at its two ends.
        ``p_fwe_cluster`` and the uncorrected ``p_cluster`` judge its size by random-field theory. Its peak link has
        ``peak_z``, ``peak_r``, ``p_fwe_peak`` and the coordinates of both ends. Permutations add the p-values that end
        in ``_permutation``, and several phenotypes add ``phenotype``.

    See Also
    --------
    links : The links in these clusters.

    References
    ----------
    Gong et al. (2018). Statistical testing and power analysis for brain-wide association study. Medical Image
    Analysis. Section 2.1.3.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> clusters = cw.fc_clusters(cw.bwas(cw.open_cohort("cohort.zarr"), design, cdt=5))
    >>> list(clusters.columns[:4])
    ['cluster', 'size', 'size1', 'size2']
    """
    return link_table(result, "fc_cluster")


def primary_correction(result: xr.Dataset) -> str:
    """Return the key of `PRIMARIES` that gives the verdict. Version 0.1.0 recorded none, and gets the default."""
    return str(provenance_of(result)["options"].get("primary", DEFAULT_PRIMARY))


def p_column(result: xr.Dataset, rule: str) -> str:
    """Name the column of a rule's family-wise p: by permutation if there is such a p, or else by random fields."""
    if provenance_of(result)["options"]["permutations"]:
        return f"p_fwe_{rule}_permutation"
    return f"p_fwe_{rule}"


def significant(result: xr.Dataset, clusters: pd.DataFrame) -> pd.DataFrame:
    """Keep the `clusters` that are significant by the rule that gives the verdict."""
    return clusters[clusters[p_column(result, primary_correction(result))] <= LEVEL]


def end_maps(result: xr.Dataset) -> Iterator[tuple[str | None, str, np.ndarray]]:
    """Yield the phenotype, name and map of each cluster that is significant by size or by the primary rule.

    A map (node) is 1 at the cluster's first ends, 2 at its second ends, and 3 at a node that is both.
    """
    clusters = link_table(result, "fc_cluster")
    p_columns = [p_column(result, "cluster"), p_column(result, primary_correction(result))]
    found = clusters[(clusters[p_columns] <= LEVEL).any(axis=1)].sort_values("size", ascending=False, kind="stable")
    for row in found[:_MOST_MAPS].itertuples():
        phenotype = getattr(row, "phenotype", None)
        in_cluster = result.link_cluster.values == row.cluster
        if phenotype is not None:
            in_cluster &= result.link_phenotype.values == phenotype
        is_first = np.isin(result.node.values, result.link_node1.values[in_cluster])
        is_second = np.isin(result.node.values, result.link_node2.values[in_cluster])
        yield phenotype, f"fc_cluster-{row.cluster}", np.where(is_first, 1, 0) + np.where(is_second, 2, 0)
