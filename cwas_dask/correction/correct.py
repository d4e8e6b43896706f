"""Adding corrected p-values to a result: by FDR, and from each draw's largest peak, cluster, mass and TFCE score."""

import json
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.catalogue import kind_of
from cwas_dask.correction.family_wise import family_wise_columns
from cwas_dask.correction.whole_networks import network_columns
from cwas_dask.engine.graph import DRAW
from cwas_dask.engine.named_tasks import unfusable
from cwas_dask.errors import InputError, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.region_join import Regions, with_join
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.provenance import CorrectionRecord
from cwas_dask.results.attributes import (
    PENDING,
    check_result,
    labelled,
    noting_warnings,
    provenance_of,
    saved_findings,
    space_of,
)
from cwas_dask.results.primary import check_primary, default_primary
from cwas_dask.study.network_choice import NetworkChoice, NetworkSource

_NULLS = ("null_statistic", "null_rank", "neighbours")
_USUAL_THRESHOLD = 0.001


@noting_warnings
@with_shared_text
def correct(
    result: xr.Dataset,
    *,
    primary: Literal["mass", "cluster", "tfce", "peak", "fdr", "bonferroni", "network"] | None = None,
    cluster_p: float | None = None,
    across_phenotypes: bool = True,
    networks: NetworkSource | None = None,
    network_column: str | None = None,
    network_labels: Pathlike | None = None,
) -> xr.Dataset:
    """Correct a result for testing many nodes, and drop its permutation nulls. Nothing is computed yet.

    The family of tests is the nodes and phenotypes that `result` holds, so a selection is corrected by itself. A NaN
    is no test: it is not counted, and its corrected values are NaN.

    Parameters
    ----------
    result : xarray.Dataset
        What a method returned, or a selection of its nodes or phenotypes.
    primary : {"mass", "cluster", "tfce", "peak", "fdr", "bonferroni", "network"}, optional
        The one correction that gives the verdict. Choose it before you see results; the others are reported as
        secondary. By default it is cluster mass; for regions, a few nodes or under 999 permutations, the peak; and for
        a result without nulls, FDR.
    cluster_p : float, optional
        The cluster-forming threshold on uncorrected p. By default it is 0.001, or with fewer than 999 permutations
        the smallest p that they reach.
    across_phenotypes : bool, default True
        Whether several phenotypes are one family of tests, or are each corrected alone.
    %(networks)s
    %(network_column)s
    %(network_labels)s

    Returns
    -------
    xarray.Dataset
        With ``p_fdr``, ``p_fwe_peak``, ``p_fwe_cluster``, ``p_fwe_mass``, ``p_fwe_tfce``, the ``tfce`` score,
        and each node's ``cluster`` (from 1, the largest; 0 for none). With `networks`, each has ``p_network`` and
        ``p_fwe_network``. A result that has no nulls, such as a meta-analysis, gets ``p_fdr`` and ``p_bonferroni``.
        The results of `bwas` and of the region-level methods are corrected as they are computed, and come back
        unchanged.

    References
    ----------
    Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and powerful approach to multiple
    testing. Journal of the Royal Statistical Society B 57, 289-300.

    Nichols and Holmes (2002). Nonparametric permutation tests for functional neuroimaging: a primer with examples.
    Human Brain Mapping 15, 1-25.

    Smith and Nichols (2009). Threshold-free cluster enhancement. NeuroImage 44, 83-98.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> result = cw.skpcr(cw.open_cohort("cohort.zarr"), design, permutations=999)
    >>> corrected = cw.correct(result, primary="tfce")
    >>> corrected.p_fwe_tfce.dims
    ('node',)
    """
    network_choice = NetworkChoice(networks, network_column, network_labels)
    comes_corrected = kind_of(check_result(result)).corrected
    if networks is not None and "null_statistic" not in result:
        raise InputError(
            "Networks are tested from a node-wise method's draws, and this result has none. Correct the one that "
            "such a method returned, or give the networks to glm or nbs itself."
        )
    if comes_corrected:
        if primary is not None:
            raise InputError(
                f"A result of {result.attrs['method']} comes corrected, so its primary correction cannot be chosen "
                "here. Leave it out; bwas takes one itself."
            )
        if cluster_p is not None:
            _warn_of_corrected(result, "--cluster-p")
        if not across_phenotypes:
            _warn_of_corrected(result, "--each-phenotype")
        return result
    if "p" not in result:
        raise InputError("This result is descriptive and has no p-values. Save it as it is.")
    if "p_fdr" in result:
        raise InputError("This result is already corrected. Correct the one that the method returned.")

    # A chunk of p is one family of tests.
    p = _with_phenotypes(result.p).rechunk((-1, -1 if across_phenotypes else 1))
    columns = {"p_fdr": p.map_blocks(adjust, dtype=float)}
    options: CorrectionRecord = {"across_phenotypes": across_phenotypes}
    if "null_rank" in result:
        if cluster_p is not None and "region" in result.coords:
            warn("--cluster-p changes no finding, since regions have no neighbours to form clusters. Leave it out.")
        result = _with_whole_neighbours(result)
        cluster_p = _threshold(cluster_p, result.sizes[DRAW], has_clusters="region" not in result.coords)
        options["cluster_p"] = cluster_p
        statistic, rank = _nulls_by_draws(result)
        columns |= family_wise_columns(statistic, rank, space_of(result), cluster_p, across_phenotypes)
    else:
        if cluster_p is not None:
            warn("--cluster-p is not used, since this result has no draws to judge clusters by. Leave it out.")
        columns["p_bonferroni"] = p.map_blocks(_bonferroni, dtype=float)
    added = _along("node", columns, result)

    key = result.attrs["key"]
    family: CorrectionRecord = {"nodes": result.sizes["node"], "phenotypes": result.sizes.get("phenotype", 1)}
    record = provenance_of(result)
    if networks is not None:
        space = space_of(result)
        regions = Regions.of(space, record.get("regions", ())) if space.kind == "regions" else None
        groups, record["networks"], joined_by = network_choice.choose(space, None, regions)
        record = with_join(record, joined_by)
        statistic, _ = _nulls_by_draws(result)
        added |= _along("network", network_columns(statistic, groups, across_phenotypes), result)
        added["network_nodes"] = ("network", groups.sizes)
        result = result.assign_coords(labelled({"network": groups.names}))
        key = digest(key, groups.key)

    result = unfusable(result.drop_vars(_NULLS, errors="ignore").assign(added))
    options["primary"] = default_primary(result, cluster_p) if primary is None else check_primary(primary, result)
    record["correction"] = options | family
    if saved_findings(result) is not None:  # it was saved, with findings from before this correction
        result = result.assign_attrs(summary=f"{result.attrs['method']}. {PENDING}")
    return result.assign_attrs(key=digest(key, options), provenance=json.dumps(record))


def _warn_of_corrected(result: xr.Dataset, option: str) -> None:
    warn(f"A result of {result.attrs['method']} comes corrected, so {option} is not applied to it here.")


def _bonferroni(p: np.ndarray) -> np.ndarray:
    """Multiply each p by the number of tests in the whole array, which leaves out NaN."""
    return np.asarray(np.minimum(p * np.count_nonzero(~np.isnan(p)), 1), float)


def _with_whole_neighbours(result: xr.Dataset) -> xr.Dataset:
    """Restore the table of neighbours to integers, with -1 for none.

    `Dataset.where` turns that table into floats with NaN, and may give it a dimension `phenotype`.
    """
    if "neighbours" not in result or result.neighbours.dtype.kind != "f":
        return result
    neighbours = result.neighbours.fillna(-1).astype(np.int32)
    if "phenotype" in neighbours.dims:
        neighbours = neighbours.max("phenotype")
    return result.assign(neighbours=neighbours)


def _along(dim: str, columns: dict[str, da.Array], result: xr.Dataset) -> dict[str, Any]:
    """Label arrays (`dim`, phenotype) as variables of `result`, which has no axis for a single phenotype."""
    if "phenotype" in result.dims:
        return {name: ((dim, "phenotype"), array) for name, array in columns.items()}
    return {name: (dim, array[:, 0]) for name, array in columns.items()}


def _nulls_by_draws(result: xr.Dataset) -> tuple[da.Array, da.Array]:
    """Return every draw's statistic and its rank, both (node, phenotype, draw).

    A chunk holds every node but only a few draws, so that the nulls are never in memory all at once.
    """
    statistic = _with_phenotypes(result.null_statistic)
    rank = _with_phenotypes(result.null_rank)
    chunks = (-1, -1, statistic.chunks[2])
    return statistic.rechunk(chunks), rank.rechunk(chunks)


def _with_phenotypes(array: xr.DataArray) -> da.Array:
    """Return a variable as a Dask array (node, phenotype, ...), even if there is only one phenotype."""
    array = array.reset_coords(drop=True)
    if "phenotype" not in array.dims:
        array = array.expand_dims("phenotype")
    return array.transpose("node", "phenotype", ...).chunk({}).data


def _threshold(asked: float | None, draws: int, has_clusters: bool) -> float:
    """Return the cluster-forming p, which cannot be under 1 / `draws`, the smallest p that the draws reach."""
    if asked is None:
        if has_clusters and 1 / draws > _USUAL_THRESHOLD:
            warn(
                f"{draws - 1} permutations cannot reach p = {_USUAL_THRESHOLD}, so clusters are formed at "
                f"p = {1 / draws:.3g}. Use 999 permutations or more."
            )
        return max(_USUAL_THRESHOLD, 1 / draws)
    if not 1 / draws <= asked < 1:
        raise InputError(
            f"--cluster-p is {asked}, but {draws - 1} permutations give p from {1 / draws:.3g} to 1. Give a threshold "
            "in that range, or use more permutations."
        )
    return asked
