"""Which level a signed effect is higher in, for a result's tables and its summary."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import INTERACTION, Direction, direction_of, tested_terms
from cwas_dask.provenance import tested_phenotypes
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.schema.findings import Sentence
from cwas_dask.results.selected import phenotypes_of

# For each table, the column whose sign is that of the effect.
_SIGNED = {"edges": "t", "networks": "t", "links": "z", "fc_clusters": "peak_z", "sites": "r"}
_MOST_LINES = 6


def with_directions(name: str, table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """The table of this name, with a last column ``higher_in`` if its rows compare two levels."""
    effects = _effects(name, table, result)
    if effects is None:
        return table
    record = provenance_of(result)
    held = phenotypes_of(result) or [""]  # a result of one phenotype does not name it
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
    """For each row, a number with the sign of its effect. None if the table's rows have no direction."""
    if name == "subnetworks" and "t" in result:  # one whose edges have both signs gets 0
        all_positive = table.positive_edges == table.edges
        all_negative = table.positive_edges == 0
        return all_positive.astype(float) - all_negative.astype(float)
    if name == "sites" and "site_r" not in result:  # a node's correlation is with a pattern, and has no direction
        return None
    if "term" in table or _SIGNED.get(name) not in table:
        return None
    return table[_SIGNED[name]]


def direction_sentences(result: xr.Dataset) -> list[Sentence]:
    """For a result with signed statistics, what a positive one means for each phenotype that has two levels."""
    if not any(name in result for name in ("t", "link_z", "gamma")):
        return []
    record = provenance_of(result)
    terms = tested_terms(record)
    measure = "change in connectivity from the baseline" if "baseline" in record else "connectivity"
    sentences = []
    for name in phenotypes_of(result) or tested_phenotypes(record):
        meaning = _positive_effect(terms[name], measure) if name in terms else None
        if meaning:
            sentences.append(Sentence(f"A positive effect of {name} means {meaning}."))
    if len(sentences) > _MOST_LINES:
        return [*sentences[:_MOST_LINES], Sentence("provenance.json has the other phenotypes' levels, under terms.")]
    return sentences


def _positive_effect(term: Mapping[str, Any], measure: str) -> str | None:
    """In words, for a term with two levels, or for its interaction with a number or with another such term."""
    if direction := Direction.of(term):
        return f"higher {measure} in {direction.compared} than in {direction.reference}"
    if term["type"] != INTERACTION or len(term["parts"]) != 2:
        return None
    first, second = term["parts"]
    for part, other in ((first, second), (second, first)):
        direction = Direction.of(part)
        if direction is None:
            continue
        between = f"in {direction.compared} than in {direction.reference}"
        if inner := Direction.of(other):
            return f"a higher difference, {inner.compared} minus {inner.reference}, {between}"
        if "levels" not in other:
            return f"a higher slope on {other['name']} {between}"
    return None
