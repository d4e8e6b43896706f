"""The corrections of a node-wise result, and the primary one: chosen before the run, it alone gives the verdict."""

from dataclasses import dataclass

import xarray as xr

from cwas_dask.errors import InputError, check_choice, listing
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL

_DRAWS_FOR_CLUSTERS = 999  # with fewer, clusters form at a looser threshold, and chance makes large ones


@dataclass(frozen=True)
class Correction:
    """One way of correcting for testing many nodes."""

    variable: str  # that holds its p-values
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
    """The corrections that a result has, by name. Regions have no neighbours, and so no spatial corrections."""
    has_neighbours = "region" not in result.coords
    return {
        name: correction
        for name, correction in CORRECTIONS.items()
        if correction.variable in result and (has_neighbours or not correction.spatial)
    }


def default_primary(result: xr.Dataset, cluster_p: float | None) -> str | None:
    """The primary correction of a corrected result, if the user chose none.

    It depends on none of the result's values. docs/evidence/validation.md has the power behind the choice.
    """
    # Among so few nodes, any that could form a cluster passes even Bonferroni's bound.
    few_nodes = cluster_p is not None and result.sizes["node"] * cluster_p <= LEVEL
    few_draws = provenance_of(result).get("options", {}).get("permutations", 0) < _DRAWS_FOR_CLUSTERS
    preferred = ["peak", "fdr"] if few_nodes or few_draws else ["mass", "peak", "fdr"]
    available = corrections_of(result)
    for name in (*preferred, *available):
        if name in available:
            return name
    return None


def check_primary(asked: str, result: xr.Dataset) -> str:
    """Return the name that was asked for, or refuse it if this corrected result lacks that correction."""
    check_choice("primary correction", asked, CORRECTIONS)
    available = corrections_of(result)
    if asked in available:
        return asked
    if CORRECTIONS[asked].spatial and "region" in result.coords:
        cause = "regions have no neighbours"
    elif asked == "network":
        cause = "no networks were given"
    else:
        cause = "this kind of result has none"
    raise InputError(f"The primary correction cannot be {asked!r}: {cause}. Choose from {listing(available)}.")


def was_chosen(result: xr.Dataset) -> bool:
    """Whether the result records a primary correction, and still has it.

    A result of version 0.1.0 records none, and a selection of variables may have lost it.
    """
    return provenance_of(result).get("correction", {}).get("primary") in corrections_of(result)


def primary_of(result: xr.Dataset) -> Correction | None:
    """The correction that gives the verdict, or None for an uncorrected result."""
    record = provenance_of(result).get("correction", {})
    name = record["primary"] if was_chosen(result) else default_primary(result, record.get("cluster_p"))
    return CORRECTIONS[name] if name else None
