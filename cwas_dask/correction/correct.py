"""Adding corrected p-values to a result: by FDR, and from each draw's largest peak, cluster, mass and TFCE score."""

import json
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.correction.whole_networks import network_columns
from cwas_dask.engine.graph import DRAW
from cwas_dask.engine.named_tasks import unfusable
from cwas_dask.errors import InputError, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.region_join import Regions, with_join
from cwas_dask.keys import digest
from cwas_dask.numerics.networks.node_clusters import label_clusters, tfce
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.results.attributes import PENDING, check_result, labelled, noting_warnings, provenance_of, space_of
from cwas_dask.results.primary import check_primary, default_primary
from cwas_dask.study.network_choice import NetworkChoice, NetworkSource

_NULLS = ("null_statistic", "null_rank", "neighbours")
_USUAL_THRESHOLD = 0.001
_NODES_AT_ONCE = 64
KINDS = ("peak", "cluster", "mass", "tfce")


@noting_warnings
def correct(
    result: xr.Dataset,
    *,
    primary: str | None = None,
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
    primary
        The one correction that gives the verdict: ``"mass"``, ``"cluster"``, ``"tfce"``, ``"peak"``, ``"fdr"``,
        ``"bonferroni"`` or ``"network"``. Choose it before you see results; the others are reported as secondary. By
        default it is cluster mass; for regions, a few nodes or under 999 permutations, the peak; and for a result
        without nulls, FDR.
    cluster_p
        The cluster-forming threshold on uncorrected p. By default 0.001, or with fewer than 999
        permutations the smallest p that they reach.
    across_phenotypes
        Whether several phenotypes are one family of tests, or are each corrected alone.
    networks, network_column, network_labels
        Networks to test as wholes: an image of labels, with a file of their names, or for regions a table whose
        column ``network`` (or `network_column`) groups them.

    Returns
    -------
    xarray.Dataset
        With ``p_fdr``, ``p_fwe_peak``, ``p_fwe_cluster``, ``p_fwe_mass``, ``p_fwe_tfce``, the ``tfce`` score,
        and each node's ``cluster`` (from 1, the largest; 0 for none). With `networks`, each has ``p_network`` and
        ``p_fwe_network``. A result that has no nulls, such as a meta-analysis, gets ``p_fdr`` and ``p_bonferroni``.
        The results of `bwas` and of the region-level methods are corrected as they are computed, and come back
        unchanged.
    """
    choice, corrected = NetworkChoice(networks, network_column, network_labels), kind_of(check_result(result)).corrected
    if networks is not None and "null_statistic" not in result:
        raise InputError(
            "Networks are tested from a node-wise method's draws, and this result has none. Correct the one that "
            "such a method returned, or give the networks to glm or nbs itself."
        )
    if corrected:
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
    p = _with_phenotypes(result.p).rechunk((-1, -1 if across_phenotypes else 1))
    columns = {"p_fdr": p.map_blocks(adjust, dtype=float)}
    options: dict[str, object] = {"across_phenotypes": across_phenotypes}
    if "null_rank" in result:
        if cluster_p is not None and "region" in result.coords:
            warn("--cluster-p changes no finding, since regions have no neighbours to form clusters. Leave it out.")
        result = _with_whole_neighbours(result)
        options["cluster_p"] = cluster_p = _threshold(cluster_p, result.sizes[DRAW], "region" not in result.coords)
        columns |= _family_wise(result, cluster_p, across_phenotypes)
    else:
        if cluster_p is not None:
            warn("--cluster-p is not used, since this result has no draws to judge clusters by. Leave it out.")
        columns["p_bonferroni"] = p.map_blocks(_bonferroni, dtype=float)
    added, key = _along("node", columns, result), result.attrs["key"]
    family = {"nodes": result.sizes["node"], "phenotypes": result.sizes.get("phenotype", 1)}
    record = provenance_of(result)
    if networks is not None:
        space = space_of(result)
        regions = Regions.of(space, record.get("regions", ())) if space.kind == "regions" else None
        groups, record["networks"], joined_by = choice.choose(space, None, regions)
        record = with_join(record, joined_by)
        added |= _along("network", network_columns(_by_draws(result)[0], groups, across_phenotypes), result)
        added |= {"network_nodes": ("network", groups.sizes)}
        result, key = result.assign_coords(labelled({"network": groups.names})), digest(key, groups.key)
    result = unfusable(result.drop_vars(_NULLS, errors="ignore").assign(added))
    options["primary"] = default_primary(result, cluster_p) if primary is None else check_primary(primary, result)
    record["correction"] = options | family
    if not result.attrs["summary"].endswith(PENDING):  # it was saved, with findings from before this correction
        result = result.assign_attrs(summary=f"{result.attrs['method']}. {PENDING}")
    return result.assign_attrs(key=digest(key, options), provenance=json.dumps(record))


def _warn_of_corrected(result: xr.Dataset, option: str) -> None:
    warn(f"A result of {result.attrs['method']} comes corrected, so {option} is not applied to it here.")


def _bonferroni(p: np.ndarray) -> np.ndarray:
    """Over the whole array, without counting NaN."""
    return np.asarray(np.minimum(p * np.count_nonzero(~np.isnan(p)), 1), float)


def _with_whole_neighbours(result: xr.Dataset) -> xr.Dataset:
    """`Dataset.where` turns the table of neighbours into floats with NaN, and may give it a dimension `phenotype`."""
    if "neighbours" not in result or result.neighbours.dtype.kind != "f":
        return result
    neighbours = result.neighbours.fillna(-1).astype(np.int32)
    if "phenotype" in neighbours.dims:
        neighbours = neighbours.max("phenotype")
    return result.assign(neighbours=neighbours)


def _along(dim: str, columns: dict[str, da.Array], result: xr.Dataset) -> dict[str, Any]:
    """Arrays (dim, phenotype) as variables of `result`."""
    several = "phenotype" in result.dims
    return {name: ((dim, "phenotype"), array) if several else (dim, array[:, 0]) for name, array in columns.items()}


def _by_draws(result: xr.Dataset) -> list[da.Array]:
    """The statistic and its rank. A task takes every node but only a few draws, so they are never in memory at once."""
    nulls = [_with_phenotypes(result[null]) for null in _NULLS[:2]]
    return [null.rechunk((-1, -1, nulls[0].chunks[2])) for null in nulls]


def _with_phenotypes(array: xr.DataArray) -> da.Array:
    """(node, phenotype, ...), whether or not there are several."""
    array = array.reset_coords(drop=True)
    array = array if "phenotype" in array.dims else array.expand_dims("phenotype")
    return array.transpose("node", "phenotype", ...).chunk({}).data


def _threshold(asked: float | None, draws: int, has_clusters: bool) -> float:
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


def _family_wise(result: xr.Dataset, cluster_p: float, across_phenotypes: bool) -> dict[str, da.Array]:
    space = space_of(result)
    most_rank, extent = int(cluster_p * result.sizes[DRAW] + 1e-9), 1.0 if space.kind == "surface" else 0.5
    name = f"topology-{digest(space.neighbours, most_rank, extent)}"
    topology = dask.delayed(Topology(space.neighbours, most_rank, extent), name=name, traverse=False)
    statistic, rank = _by_draws(result)
    maxima = da.blockwise(
        Topology.maxima, "kfd", topology, None, statistic, "nfd", rank, "nfd",
        new_axes={"k": len(KINDS)}, concatenate=True, meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    if across_phenotypes:
        maxima = da.broadcast_to(maxima.max(axis=1, keepdims=True), maxima.shape)
    judged = da.blockwise(
        Topology.judge, "nfc", topology, None, statistic[..., 0], "nf", rank[..., 0], "nf", maxima, "kfd",
        new_axes={"c": len(KINDS) + 2}, concatenate=True, meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    columns = {f"p_fwe_{kind}": judged[..., index] for index, kind in enumerate(KINDS)}
    return columns | {"tfce": judged[..., -2], "cluster": judged[..., -1].astype(np.int32)}


def _transposed(maps: np.ndarray) -> np.ndarray:
    """A contiguous copy, made in pieces that fit the processor's cache."""
    out = np.empty(maps.shape[::-1], maps.dtype)
    for low in range(0, len(maps), _NODES_AT_ONCE):
        out[:, low : low + _NODES_AT_ONCE] = np.ascontiguousarray(maps[low : low + _NODES_AT_ONCE]).T
    return out


@dataclass(frozen=True, eq=False)
class Topology:
    neighbours: np.ndarray
    most_rank: int  # the cluster-forming threshold, as a count of draws
    tfce_extent: float

    def _clusters(self, statistic: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One draw's cluster labels, and the size and mass of each label; those of 0 are 0."""
        inside = (rank <= self.most_rank) & ~np.isnan(statistic)
        labels = label_clusters(inside, self.neighbours)
        own = labels[inside]
        return labels, np.bincount(own, minlength=1), np.bincount(own, np.maximum(statistic[inside], 0), 1)

    def _measure(self, statistic: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One draw's value of each kind at each node (kind, node), and its cluster labels."""
        labels, size, mass = self._clusters(statistic, rank)
        enhanced = tfce(statistic, self.neighbours, self.tfce_extent)
        return np.stack([statistic, size[labels], mass[labels], enhanced]), labels

    def maxima(self, statistic: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """From maps (node, phenotype, draw) to their maxima (kind, phenotype, draw)."""
        maxima = np.empty((len(KINDS), *statistic.shape[1:]))
        for phenotype in range(statistic.shape[1]):
            maps = zip(_transposed(statistic[:, phenotype]), _transposed(rank[:, phenotype]), strict=True)
            for draw, (heights, ranks) in enumerate(maps):
                _, size, mass = self._clusters(heights, ranks)
                enhanced = tfce(heights, self.neighbours, self.tfce_extent)
                peak = np.fmax.reduce(heights, initial=-np.inf)  # passes over NaN
                maxima[:, phenotype, draw] = peak, size.max(), mass.max(), enhanced.max()
        return maxima

    def judge(self, statistic: np.ndarray, rank: np.ndarray, maxima: np.ndarray) -> np.ndarray:
        """From the observed maps (node, phenotype) to (node, phenotype, column).

        The columns are p for each kind, the TFCE score, and the cluster's number, from the largest down.
        """
        out = np.empty((*statistic.shape, len(KINDS) + 2))
        for phenotype in range(statistic.shape[1]):
            values, labels = self._measure(statistic[:, phenotype].copy(), rank[:, phenotype].copy())
            for kind, nulls in enumerate(maxima[:, phenotype]):
                out[:, phenotype, kind] = share_at_least(nulls, values[kind])
            out[:, phenotype, -2] = values[-1]
            out[np.isnan(values[0]), phenotype, :-1] = np.nan
            members = np.unique(labels[labels > 0], return_index=True)[1]
            size, mass = values[1:3, labels > 0][:, members]
            out[:, phenotype, -1] = np.r_[0, np.argsort(np.lexsort((-mass, -size))) + 1][labels]
        return out
