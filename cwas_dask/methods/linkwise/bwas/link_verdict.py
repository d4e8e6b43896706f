"""BWAS's verdict on each phenotype, from its primary rule, with the other rule below it."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import direction_of
from cwas_dask.errors import counted
from cwas_dask.methods.linkwise.bwas.link_tables import RULES, link_table, p_column, rule_of
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL, NOTHING, Verdict

_TESTED = {"cluster": ("fc_cluster", "FC cluster"), "peak": ("link", "link")}


def verdicts(result: xr.Dataset) -> Iterator[str]:
    options, primary = provenance_of(result)["options"], rule_of(result)
    (secondary,) = RULES.keys() - {primary}
    tables = {rule: link_table(result, dim) for rule, (dim, _) in _TESTED.items()}
    how = f"at FWE {LEVEL} ({'permutation' if options['permutations'] else 'parametric'})"

    selected = result.phenotype.item() if "phenotype" in result.coords and not result.phenotype.ndim else None

    def p_values(rule: str, phenotype: str | None) -> "pd.Series[float]":
        table = tables[rule]
        return (table if phenotype is None else table[table.phenotype == phenotype])[p_column(result, rule)]

    def found(rule: str, p: "pd.Series[float]") -> str:
        return counted(int((p <= LEVEL).sum()), _TESTED[rule][1])

    for phenotype in result.phenotype.values.tolist() if "phenotype" in result.dims else [None]:
        p, other = p_values(primary, phenotype), p_values(secondary, phenotype)
        by = f"by {RULES[primary]} {how}"
        line = f"Significant {by}: {found(primary, p)}." if (p <= LEVEL).any() else f"{NOTHING} {by}."
        yield Verdict(line if phenotype is None else f"{phenotype}: {line}")
        if (direction := direction_of(provenance_of(result), phenotype or selected)) and (p <= LEVEL).any():
            table = tables[primary].loc[p.index[p <= LEVEL]]
            z = table["z" if "z" in table else "peak_z"]
            tally = direction.tally(int((z > 0).sum()), int((z < 0).sum()))
            yield f"Connectivity in {'it' if len(z) == 1 else 'them'}: {tally}."
        if other.empty or other.notna().any():
            yield f"Secondary, by {RULES[secondary]}: {found(secondary, other)}."
    if "primary" not in options:
        yield "No correction was chosen for this result, so the verdict is the default's."
