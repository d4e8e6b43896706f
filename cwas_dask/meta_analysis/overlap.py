"""How far the findings of several results agree, as the Dice overlap 2·|A ∩ B| / (|A| + |B|) of their maps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from cwas_dask.errors import InputError, check_count
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.meta_analysis.site_results import SMALLEST_P, Result, map_of, on_common_nodes
from cwas_dask.results.attributes import space_of

_SPLIT_HALF_Z = (3, 3.5, 4)


def dice(
    results: Sequence[Result], *, variable: str = "p", threshold: float = 0.001, masks: Sequence[Mask] = ()
) -> pd.DataFrame:
    """The Dice overlap of every pair of maps, over the nodes that all results tested.

    The overlap of two sets of nodes is twice the number that they share, divided by the sum of their sizes.

    Parameters
    ----------
    results : list of xarray.Dataset or path
        Node-wise results in one space, or their output folders.
    variable : str, default "p"
        The p-values that make each result's map.
    threshold : float, default 0.001
        A result's map is the nodes where ``variable <= threshold``.
    masks : list of path or array of bool, optional
        Further binary maps in the results' space, such as a published meta-analysis.

    Returns
    -------
    pandas.DataFrame
        A square table, with a row and a column for each map. Two empty maps get NaN. A pair leaves out the nodes
        at which either has NaN.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.dice(["site-a", "site-b"], threshold=0.05).shape
    (2, 2)
    """
    if not 0 < threshold < 1:
        raise InputError(f"threshold is {threshold}. Give a p-value between 0 and 1.")
    names, sites = on_common_nodes(results)
    maps: dict[str, np.ndarray] = {}  # 1 or 0 at each node, or NaN
    for name, site in zip(names, sites, strict=True):
        p = map_of(name, site, variable).transpose(..., "node").values
        found = np.where(np.isnan(p), np.nan, p <= threshold)
        if found.ndim == 1:
            maps[name] = found
        else:
            for phenotype, phenotype_map in zip(site.phenotype.values, found, strict=True):
                maps[f"{name}: {phenotype}"] = phenotype_map
    space = space_of(sites[0])
    for number, mask in enumerate(masks, start=1):
        name = f"mask {number}" if hasattr(mask, "dtype") else str(mask)
        maps[name] = np.isin(np.arange(len(space)), select_nodes(space, mask, "mask"))

    stacked = np.array(list(maps.values()), float)  # (map, node)
    tested = ~np.isnan(stacked)
    found = np.nan_to_num(stacked)
    sizes = found @ tested.T  # (map, other map): the size of a map among the nodes that the other tested
    overlap = _dice_ratio(found @ found.T, sizes + sizes.T)
    return pd.DataFrame(overlap, index=list(maps), columns=list(maps))


def split_half(
    results: Sequence[Result], *, variable: str = "p", splits: int = 1000, random_state: int = 0
) -> pd.DataFrame:
    """Reproducibility over sites: the Dice overlap of the maps from two random halves of them.

    Each half's p-values are combined by Fisher's method, and thresholded at z = 3, 3.5 and 4. Nodes whose p is NaN
    at any site are left out.

    Parameters
    ----------
    results : list of xarray.Dataset or path
        The node-wise results of two sites or more, or their output folders, with one phenotype each.
    variable : str, default "p"
        The p-values to combine.
    splits : int, default 1000
        The number of random halvings.
    random_state : int, default 0
        The seed of the halvings.

    Returns
    -------
    pandas.DataFrame
        A row for each split and a column for each threshold. Where neither half passes a threshold, the overlap
        is NaN.

    References
    ----------
    Gong et al. Statistical testing and power analysis for brain-wide association study. An undated manuscript
    version of the article in Medical Image Analysis 47:15 (2018).

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.split_half(["site-a", "site-b"], splits=10).shape
    (10, 3)
    """
    names, sites = on_common_nodes(results)
    if len(sites) < 2 or "phenotype" in sites[0].dims:
        raise InputError("Split-half reproducibility needs two sites or more, with one phenotype each.")
    site_p = [map_of(name, site, variable).values for name, site in zip(names, sites, strict=True)]
    terms = np.array([-2 * np.log(p.clip(SMALLEST_P)) for p in site_p])  # (site, node), of Fisher's sum
    terms = terms[:, ~np.isnan(terms).any(axis=0)]

    rng = np.random.default_rng(check_count("random_state", random_state, 0))
    heights = np.array(_SPLIT_HALF_Z)
    overlaps = np.empty((check_count("splits", splits, 1), len(heights)))
    for split in range(len(overlaps)):
        first_half, second_half = np.array_split(rng.permutation(len(sites)), 2)
        first = _fisher_maps(terms[first_half], heights)
        second = _fisher_maps(terms[second_half], heights)
        overlaps[split] = _dice_ratio((first & second).sum(axis=1), first.sum(axis=1) + second.sum(axis=1))
    return pd.DataFrame(overlaps, columns=pd.Index(heights, name="z"))


def _fisher_maps(terms: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether Fisher's χ² passes each height in z, as (height, node). `terms` is −2·ln p, as (site, node)."""
    critical_values = special.chdtri(2 * len(terms), special.ndtr(-heights))
    return terms.sum(axis=0) > critical_values[:, None]


def _dice_ratio(shared: np.ndarray, summed_sizes: np.ndarray) -> np.ndarray:
    """2·|A ∩ B| / (|A| + |B|), element by element. It is NaN where both sets are empty."""
    return 2 * shared / np.where(summed_sizes > 0, summed_sizes, np.nan)
