"""Combining the results of independent sites, and their overlap."""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from cwas_dask.errors import InputError, check_choice, check_count, counted, listing, suggestion, warn
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.keys import digest
from cwas_dask.results.attributes import (
    node_coordinates,
    noting_warnings,
    open_result,
    provenance_of,
    result_attributes,
    space_of,
)
from cwas_dask.results.selected import as_selected, phenotypes_of

Result = xr.Dataset | Pathlike


def _common(results: Sequence[Result]) -> tuple[list[str], list[xr.Dataset]]:
    """The results' names, and the results cut to the nodes that all of them tested."""
    names = [
        f"result {n + 1}" if isinstance(each, xr.Dataset) else str(Location.of(each)) for n, each in enumerate(results)
    ]
    opened = [as_selected(open_result(result)) for result in results]
    spaces = [space_of(result) for result in opened]
    indexes = []
    for name, result, space in zip(names, opened, spaces, strict=True):
        if "p" not in result or result.p.dims[:1] != ("node",) or not space.same_place(spaces[0]):
            raise InputError(
                f"{name}: it is not a node-wise test on the same grid, mesh or atlas as {names[0]}. Analyse every "
                "site in one space."
            )
        if result.p.sizes.get("phenotype") != opened[0].p.sizes.get("phenotype") or (
            "phenotype" in result.dims and (result.phenotype.values != opened[0].phenotype.values).any()
        ):
            raise InputError(f"{name}: its phenotypes are not those of {names[0]}. Test the same ones at every site.")
        indexes.append(space.addresses())
    common = reduce(lambda left, right: left[left.isin(right)], indexes)
    if not len(common):
        raise InputError(f"{names[0]}: no node was tested in every result. Use the same mask at every site.")
    if lost := len(reduce(pd.MultiIndex.union, indexes)) - len(common):
        warn(f"{counted(lost, 'node')} left out, not having been tested in every result.")
    return names, [result.isel(node=index.get_indexer(common)) for result, index in zip(opened, indexes, strict=True)]


def _map(name: str, site: xr.Dataset, variable: str) -> xr.Variable:
    if variable not in site or set(site[variable].dims) - {"node", "phenotype"}:
        raise InputError(f"{name}: it has no map {variable!r}. {suggestion(variable, list(map(str, site)))}")
    return site[variable].variable


@noting_warnings
def meta(results: Sequence[Result], *, method: str = "fisher", variable: str = "p") -> xr.Dataset:
    """Combine the p-values of independent sites, node by node. Pass the outcome to `correct` and `save`.

    `results` are Datasets or output folders. `method` is ``"fisher"``, or ``"stouffer"``, which weights each site
    by the square root of its number of subjects. The tests have no direction, so sites may agree that a node
    differs while their effects are opposite. `variable` names the p-values to combine. A node whose p is NaN at any
    site gets NaN.
    """
    check_choice("method", method, ("fisher", "stouffer"))
    if isinstance(results, str | xr.Dataset) or len(results) < 2:
        raise InputError("A meta-analysis needs at least two results. Give a list of them.")
    names, sites = _common(results)
    records = [provenance_of(site) for site in sites]
    for (name, record), (other_name, other) in itertools.combinations(zip(names, records, strict=True), 2):
        shared = set(record.get("subjects_used", ())) & set(other.get("subjects_used", ()))
        if shared and "cohort" in record and record["cohort"].get("key") == other.get("cohort", {}).get("key"):
            raise InputError(
                f"{name} and {other_name} share {counted(len(shared), 'subject')}, so they are not independent. "
                "Combine results from separate samples."
            )
        if shared:
            warn(
                f"{name} and {other_name} share {counted(len(shared), 'subject id')}. If those are the same people, "
                "the combined p-values are too small."
            )
    if len(tested := dict.fromkeys(repr(record["test"]) for record in records if "test" in record)) > 1:
        warn(f"The results tested different columns: {listing(tested)}. Check that these are one phenotype.")
    sizes = [record.get("subjects", len(record.get("subjects_used", ()))) for record in records]
    p = [_map(name, site, variable).transpose("node", ...) for name, site in zip(names, sites, strict=True)]
    if method == "fisher":
        statistic = sum(-2 * np.log(each.clip(1e-300)) for each in p)
        combined = special.chdtrc(2 * len(p), statistic)
    else:
        # A permutation p of exactly 1 would be z = −∞ and veto every other site.
        highest = [1 - 0.5 / (record.get("options", {}).get("permutations", 10**9) + 1) for record in records]
        z = [-special.ndtri(each.clip(1e-300, top)) for each, top in zip(p, highest, strict=True)]
        statistic = sum(each * (size / sum(sizes)) ** 0.5 for each, size in zip(z, sizes, strict=True))
        combined = special.ndtr(-statistic)
    space, keys = space_of(sites[0]), [site.attrs["key"] for site in sites]
    described = [{"result": name, "key": key, "subjects": n} for name, key, n in zip(names, keys, sizes, strict=True)]
    provenance = {"options": {"method": method, "variable": variable}, "subjects": sum(sizes), "sites": described}
    provenance["subjects_used"] = sorted({each for record in records for each in record.get("subjects_used", ())})
    provenance["nodes"] = len(space)
    if "phenotype" in sites[0].dims:
        provenance["phenotypes"] = phenotypes_of(sites[0])
    coords = node_coordinates(space, np.arange(len(space)))
    coords |= {"phenotype": sites[0].phenotype.values} if "phenotype" in sites[0].dims else {}
    attrs = result_attributes("meta", space, digest(method, variable, keys), provenance)
    return xr.Dataset({"statistic": statistic, "p": combined}, coords, attrs)


def dice(
    results: Sequence[Result], *, variable: str = "p", threshold: float = 0.001, masks: Sequence[Mask] = ()
) -> pd.DataFrame:
    """The Dice overlap of every pair of maps, over the nodes that all results tested.

    A result's map is where ``variable <= threshold``. `masks` are further binary maps in the results' space, such as
    a published meta-analysis. Two empty maps have no overlap to speak of, and get NaN. A pair leaves out the nodes
    at which either has NaN.
    """
    if not 0 < threshold < 1:
        raise InputError(f"threshold is {threshold}. Give a p-value between 0 and 1.")
    names, sites = _common(results)
    maps: dict[str, np.ndarray] = {}  # 1 or 0 at each node, or NaN
    for name, site in zip(names, sites, strict=True):
        p = _map(name, site, variable).transpose(..., "node").values
        found = np.where(np.isnan(p), np.nan, p <= threshold)
        labels = [f"{name}: {each}" for each in site.phenotype.values] if found.ndim > 1 else [name]
        maps |= dict(zip(labels, np.atleast_2d(found), strict=True))
    space = space_of(sites[0])
    for number, mask in enumerate(masks):
        name = f"mask {number + 1}" if hasattr(mask, "dtype") else str(mask)
        maps[name] = np.isin(np.arange(len(space)), select_nodes(space, mask, "mask"))
    matrix = np.array(list(maps.values()), float)
    tested, matrix = ~np.isnan(matrix), np.nan_to_num(matrix)
    sizes = matrix @ tested.T  # of each map, among the nodes that the other tested
    totals = sizes + sizes.T
    return pd.DataFrame(2 * matrix @ matrix.T / np.where(totals > 0, totals, np.nan), list(maps), list(maps))


def split_half(
    results: Sequence[Result], *, variable: str = "p", splits: int = 1000, random_state: int = 0
) -> pd.DataFrame:
    """Reproducibility over sites, as in Gong et al.'s BWAS manuscript: the Dice overlap of two halves' Fisher maps.

    Returns a row per random split of the sites, and a column for each threshold z of 3, 3.5 and 4. Where neither
    half passes a threshold, the overlap is NaN. Nodes whose p is NaN at any site are left out.
    """
    names, sites = _common(results)
    if len(sites) < 2 or "phenotype" in sites[0].dims:
        raise InputError("Split-half reproducibility needs two sites or more, with one phenotype each.")
    terms = np.array(
        [-2 * np.log(_map(*site, variable).values.clip(1e-300)) for site in zip(names, sites, strict=True)]
    )
    terms = terms[:, ~np.isnan(terms).any(axis=0)]
    rng, heights = np.random.default_rng(check_count("random_state", random_state, 0)), np.array([3, 3.5, 4])
    overlaps = np.empty((check_count("splits", splits, 1), len(heights)))
    for overlap in overlaps:
        halves = np.array_split(rng.permutation(len(sites)), 2)
        a, b = (
            terms[half].sum(axis=0) > special.chdtri(2 * len(half), special.ndtr(-heights))[:, None] for half in halves
        )
        total = a.sum(axis=1) + b.sum(axis=1)
        overlap[:] = 2 * (a & b).sum(axis=1) / np.where(total > 0, total, np.nan)
    return pd.DataFrame(overlaps, columns=pd.Index(heights, name="z"))
