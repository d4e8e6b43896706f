"""Which level a signed effect is higher in, for a result's tables and its summary."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import INTERACTION, Direction, direction_of, tested_terms
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.selected import phenotypes_of

# For each table, the column whose sign is that of the effect.
_SIGNED = {"edges": "t", "networks": "t", "links": "z", "fc_clusters": "peak_z", "sites": "r"}
_MOST_LINES = 6


def with_directions(name: str, table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """The table of this name, with a last column ``higher_in`` if its rows compare two levels."""
    effects = _effects(name, table, result)
    if effects is None:
        return table
    record, held = provenance_of(result), phenotypes_of(result) or [""]  # a result of one phenotype does not name it
    phenotypes = table["phenotype"].tolist() if "phenotype" in table else [held[0]] * len(table)
    directions = {phenotype: direction_of(record, phenotype) for phenotype in held}
    if not any(directions.values()):
        return table
    levels = []
    for phenotype, effect in zip(phenotypes, effects.tolist(), strict=True):
        direction = directions.get(phenotype)
        levels.append(direction.higher(effect) if direction else None)
    return table.assign(higher_in=levels)


def _effects(name: str, table: pd.DataFrame, result: xr.Dataset) -> "pd.Series[float] | None":
    if name == "subnetworks" and "t" in result:  # one whose edges have both signs has no one direction
        return (table.positive_edges == table.edges).astype(float) - (table.positive_edges == 0)
    if name == "sites" and "site_r" not in result:  # a node's correlation is with a pattern, and has no direction
        return None
    if "term" in table or _SIGNED.get(name) not in table:
        return None
    return table[_SIGNED[name]]


def direction_lines(result: xr.Dataset) -> list[str]:
    """For a result with signed statistics, what a positive one means for each phenotype that has two levels."""
    if "t" not in result and "link_z" not in result and "gamma" not in result:
        return []
    record = provenance_of(result)
    terms, tested = tested_terms(record), record.get("test", [])
    measure = "change in connectivity from the baseline" if "baseline" in record else "connectivity"
    lines = []
    for name in phenotypes_of(result) or ([tested] if isinstance(tested, str) else tested):
        if name in terms and (meaning := _positive_effect(terms[name], measure)):
            lines.append(f"A positive effect of {name} means {meaning}.")
    if len(lines) > _MOST_LINES:
        return [*lines[:_MOST_LINES], "provenance.json has the other phenotypes' levels, under terms."]
    return lines


def _positive_effect(term: Mapping[str, Any], measure: str) -> str | None:
    if direction := Direction.of(term):
        return f"higher {measure} in {direction.compared} than in {direction.reference}"
    if term["type"] != INTERACTION or len(term["parts"]) != 2:
        return None
    for part, other in (term["parts"], term["parts"][::-1]):
        direction, inner = Direction.of(part), Direction.of(other)
        if direction and (inner or "levels" not in other):
            what = f"difference, {inner.compared} minus {inner.reference}," if inner else f"slope on {other['name']}"
            return f"a higher {what} in {direction.compared} than in {direction.reference}"
    return None
