"""The corrections of a node-wise result, and the primary one: chosen before the run, it alone gives the verdict."""

from dataclasses import dataclass

import xarray as xr

from cwas_dask.errors import InputError, check_choice, listing
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL

_DRAWS_FOR_CLUSTERS = 999  # with fewer, clusters form at a looser threshold, and chance makes large ones


@dataclass(frozen=True)
class Correction:
    variable: str
    label: str  # in a table
    phrase: str  # in a sentence, after "by"
    spatial: bool = False  # whether it needs neighbours


CORRECTIONS = {
    "fdr": Correction("p_fdr", "FDR", f"FDR {LEVEL}"),
    "bonferroni": Correction("p_bonferroni", "Bonferroni", f"Bonferroni's bound at FWE {LEVEL}"),
    "peak": Correction("p_fwe_peak", "FWE, peak", f"peak height at FWE {LEVEL}"),
    "cluster": Correction("p_fwe_cluster", "FWE, cluster size", f"cluster size at FWE {LEVEL}", spatial=True),
    "mass": Correction("p_fwe_mass", "FWE, cluster mass", f"cluster mass at FWE {LEVEL}", spatial=True),
    "tfce": Correction("p_fwe_tfce", "FWE, TFCE", f"TFCE at FWE {LEVEL}", spatial=True),
    "network": Correction("p_fwe_network", "FWE, networks", f"whole networks at FWE {LEVEL}"),
}


def corrections_of(result: xr.Dataset) -> dict[str, Correction]:
    """Those that a result has. Regions have no neighbours, and so no clusters."""
    return {
        name: each
        for name, each in CORRECTIONS.items()
        if each.variable in result and not (each.spatial and "region" in result.coords)
    }


def default_primary(result: xr.Dataset, cluster_p: float | None) -> str | None:
    """For a corrected result. It depends on no value, and docs/evidence/validation.md has the power behind it."""
    # Among so few nodes, any that could form a cluster passes even Bonferroni's bound.
    few = cluster_p is not None and result.sizes["node"] * cluster_p <= LEVEL
    coarse = provenance_of(result).get("options", {}).get("permutations", 0) < _DRAWS_FOR_CLUSTERS
    known = corrections_of(result)
    return next((name for name in (*["mass"] * (not few and not coarse), "peak", "fdr", *known) if name in known), None)


def check_primary(asked: str, result: xr.Dataset) -> str:
    """The name, if this corrected result has that correction."""
    check_choice("primary correction", asked, CORRECTIONS)
    if asked not in (known := corrections_of(result)):
        lacks = "no networks were given" if asked == "network" else "this kind of result has none"
        lacks = "regions have no neighbours" if CORRECTIONS[asked].spatial and "region" in result.coords else lacks
        raise InputError(f"The primary correction cannot be {asked!r}: {lacks}. Choose from {listing(known)}.")
    return asked


def was_chosen(result: xr.Dataset) -> bool:
    """A result of version 0.1.0 records none, and a selection of variables may have lost it."""
    return provenance_of(result).get("correction", {}).get("primary") in corrections_of(result)


def primary_of(result: xr.Dataset) -> Correction | None:
    """None for an uncorrected result."""
    options = provenance_of(result).get("correction", {})
    name = options["primary"] if was_chosen(result) else default_primary(result, options.get("cluster_p"))
    return CORRECTIONS[name] if name else None
