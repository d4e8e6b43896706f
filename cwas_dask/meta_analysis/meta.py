"""Combining the p-values of independent sites."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import special

from cwas_dask.correction.correct import correct
from cwas_dask.errors import InputError, check_choice, counted, listing, warn
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.keys import digest
from cwas_dask.meta_analysis.overlap import dice, split_half
from cwas_dask.meta_analysis.site_results import SMALLEST_P, Result, map_of, on_common_nodes
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import node_coordinates, noting_warnings, provenance_of, result_attributes, space_of
from cwas_dask.results.selected import phenotypes_of

_USUAL_DICE_THRESHOLD = 0.001
_NO_DRAWS = 10**9  # stands for the number of permutations of a result that made none


@noting_warnings
def meta(
    results: Sequence[Result],
    *,
    method: Literal["fisher", "stouffer"] = "fisher",
    variable: str = "p",
    primary: Literal["fdr", "bonferroni"] | None = None,
    splits: int = 0,
    random_state: int = 0,
    dice_threshold: float | None = None,
    dice_variable: str | None = None,
    dice_mask: Sequence[Mask] | None = None,
) -> xr.Dataset:
    """Combine the p-values of independent sites, node by node.

    The tests have no direction, so sites may agree that a node differs while their effects are opposite. A node
    whose p is NaN at any site gets NaN. With ``primary="fdr", dice_threshold=0.001``, the result is the one that
    ``cwas meta`` saves.

    Parameters
    ----------
    results : list of xarray.Dataset or path
        The node-wise results of two sites or more, in one space, or their output folders.
    method : {"fisher", "stouffer"}, default "fisher"
        Fisher's method sums the logarithms of p. Stouffer's sums z, and weights each site by the square root of
        its number of subjects.
    variable : str, default "p"
        The p-values to combine.
    primary : {"fdr", "bonferroni"}, optional
        Correct the result, with this correction giving the verdict. By default it is left for `correct`.
    splits : int, default 0
        If above 0, add the `split_half` reproducibility from this many random halvings of the sites.
    random_state : int, default 0
        The seed of those halvings.
    dice_threshold : float, optional
        Add the `dice` overlap of the sites' maps at this p. It is 0.001 if only `dice_variable` or `dice_mask`
        is given.
    dice_variable : str, optional
        The p-values that make those maps, if not ``p``.
    dice_mask : list of path or array of bool, optional
        Further binary maps to compare with them.

    Returns
    -------
    xarray.Dataset
        ``statistic`` and ``p`` at the nodes that every site tested. If they were asked for, it also has ``p_fdr``
        and ``p_bonferroni``, ``split_half(split, threshold)`` and ``dice(map, other_map)``.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> result = cw.meta(["site-a", "site-b"], primary="fdr", dice_threshold=0.05)
    >>> result.p_fdr.dims, result.dice.shape
    (('node',), (2, 2))
    """
    if random_state and not splits:
        warn("--random-state is not used, since only --splits draws at random. Give --splits, or leave it out.")
    combined = _combine(results, method, variable)
    if primary is not None:
        combined = correct(combined, primary=primary)

    halving = [splits, random_state] if splits else 0  # as it enters the result's key
    if splits:
        halves = split_half(results, variable=variable, splits=splits, random_state=random_state)
        combined = combined.assign(split_half=(("split", "threshold"), halves.values))
        combined = combined.assign_coords(threshold=halves.columns.values)

    if dice_threshold is not None or dice_variable is not None or dice_mask is not None:
        threshold = _USUAL_DICE_THRESHOLD if dice_threshold is None else dice_threshold
        thresholded = "p" if dice_variable is None else dice_variable
        overlap = dice(results, variable=thresholded, threshold=threshold, masks=() if dice_mask is None else dice_mask)
        combined = combined.assign(dice=(("map", "other_map"), overlap.values))
        combined = combined.assign_coords(map=overlap.index.to_numpy(object))
        rule = f"{thresholded} <= {threshold:g}"
        key = digest(combined.attrs["key"], rule, overlap.values, halving)
        return combined.assign_attrs(dice_threshold=rule, key=key)
    if splits:
        return combined.assign_attrs(key=digest(combined.attrs["key"], halving))
    return combined


def _combine(results: Sequence[Result], method: str, variable: str) -> xr.Dataset:
    """The uncorrected result."""
    check_choice("method", method, ("fisher", "stouffer"))
    if isinstance(results, str | xr.Dataset) or len(results) < 2:
        raise InputError("A meta-analysis needs at least two results. Give a list of them.")
    names, sites = on_common_nodes(results)
    records = [provenance_of(site) for site in sites]
    _check_independent(names, records)
    tested_columns = dict.fromkeys(repr(record["test"]) for record in records if "test" in record)
    if len(tested_columns) > 1:
        warn(f"The results tested different columns: {listing(tested_columns)}. Check that these are one phenotype.")

    sizes = [record.get("subjects", len(record.get("subjects_used", ()))) for record in records]
    site_p = [map_of(name, site, variable).transpose("node", ...) for name, site in zip(names, sites, strict=True)]
    if method == "fisher":
        statistic, p = _fisher(site_p)
    else:
        permutations = [record.get("options", {}).get("permutations", _NO_DRAWS) for record in records]
        statistic, p = _stouffer(site_p, sizes, permutations)

    space = space_of(sites[0])
    keys = [site.attrs["key"] for site in sites]
    provenance: Provenance = {
        "options": {"method": method, "variable": variable},
        "subjects": sum(sizes),
        "sites": [
            {"result": name, "key": key, "subjects": size} for name, key, size in zip(names, keys, sizes, strict=True)
        ],
        "subjects_used": sorted({subject for record in records for subject in record.get("subjects_used", ())}),
        "nodes": len(space),
    }
    coords = node_coordinates(space, np.arange(len(space)))
    if "phenotype" in sites[0].dims:
        provenance["phenotypes"] = phenotypes_of(sites[0])
        coords["phenotype"] = sites[0].phenotype.values
    attrs = result_attributes("meta", space, digest(method, variable, keys), provenance)
    return xr.Dataset({"statistic": statistic, "p": p}, coords, attrs)


def _fisher(site_p: Sequence[xr.Variable]) -> tuple[Any, Any]:
    """Fisher's χ² = −2·Σ ln pᵢ over k sites, and its p on 2k degrees of freedom.

    Each site's p, and both results, are (node) or (node, phenotype).
    """
    chi_squared = sum(-2 * np.log(p.clip(SMALLEST_P)) for p in site_p)
    return chi_squared, special.chdtrc(2 * len(site_p), chi_squared)


def _stouffer(site_p: Sequence[xr.Variable], sizes: Sequence[int], permutations: Sequence[int]) -> tuple[Any, Any]:
    """Stouffer's z = Σ √(nᵢ / Σn)·Φ⁻¹(1 − pᵢ), where site i has nᵢ subjects, and its p = 1 − Φ(z).

    Each site's p, and both results, are (node) or (node, phenotype).
    """
    z = 0
    for p, size, draws in zip(site_p, sizes, permutations, strict=True):
        # A permutation p of exactly 1 would be z = −∞ and veto every other site, so it is lowered by half a draw.
        highest_p = 1 - 0.5 / (draws + 1)
        site_z = -special.ndtri(p.clip(SMALLEST_P, highest_p))
        z = z + site_z * (size / sum(sizes)) ** 0.5
    return z, special.ndtr(-z)


def _check_independent(names: Sequence[str], records: Sequence[Mapping[str, Any]]) -> None:
    """Refuse two results that share subjects of one store. Between stores, a shared id may be chance, so it warns."""
    for (name, record), (other_name, other) in itertools.combinations(zip(names, records, strict=True), 2):
        shared = set(record.get("subjects_used", ())) & set(other.get("subjects_used", ()))
        if not shared:
            continue
        if "cohort" in record and record["cohort"].get("key") == other.get("cohort", {}).get("key"):
            raise InputError(
                f"{name} and {other_name} share {counted(len(shared), 'subject')}, so they are not independent. "
                "Combine results from separate samples."
            )
        warn(
            f"{name} and {other_name} share {counted(len(shared), 'subject id')}. If those are the same people, "
            "the combined p-values are too small."
        )
