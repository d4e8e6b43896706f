"""BWAS's verdict on each phenotype, from its primary rule, with the other rule below it."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from cwas_dask.design.phenotypes.terms import direction_of
from cwas_dask.errors import counted
from cwas_dask.methods.linkwise.bwas.link_tables import PRIMARIES, p_column, primary_correction
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL, NOTHING
from cwas_dask.results.schema.findings import Sentence, Verdict

# What each rule tests: the dimension of its table, and the noun for a row.
_TESTED = {"cluster": ("fc_cluster", "FC cluster"), "peak": ("link", "link")}


def link_verdict(result: xr.Dataset, tables: Mapping[str, pd.DataFrame], phenotype: str | None) -> Verdict:
    """The verdict on one of several phenotypes, or with None, on the only one.

    `tables` has the result's table along ``link`` and its table along ``fc_cluster``.
    """
    record = provenance_of(result)
    primary = primary_correction(result)
    (secondary,) = PRIMARIES.keys() - {primary}

    def rows_tested_by(rule: str) -> pd.DataFrame:
        table = tables[_TESTED[rule][0]]
        return table if phenotype is None else table[table.phenotype == phenotype]

    rows = rows_tested_by(primary)
    found = rows[rows[p_column(result, primary)] <= LEVEL]
    source = "permutation" if record["options"]["permutations"] else "parametric"
    by = f"by {PRIMARIES[primary]} at FWE {LEVEL} ({source})"
    text = f"Significant {by}: {counted(len(found), _TESTED[primary][1])}." if len(found) else f"{NOTHING} {by}."

    details = []
    direction = direction_of(record, phenotype or _selected_phenotype(result))
    if direction and len(found):
        z = found["z" if "z" in found else "peak_z"]
        tally = direction.tally(int((z > 0).sum()), int((z < 0).sum()))
        details.append(Sentence(f"Connectivity in {'it' if len(z) == 1 else 'them'}: {tally}."))

    secondary_p = rows_tested_by(secondary)[p_column(result, secondary)]
    if secondary_p.empty or secondary_p.notna().any():  # paired clusters have no parametric p-values
        count = counted(int((secondary_p <= LEVEL).sum()), _TESTED[secondary][1])
        details.append(Sentence(f"Secondary, by {PRIMARIES[secondary]}: {count}.", "secondary"))
    return Verdict(text, len(found) > 0, tuple(details), phenotype)


def _selected_phenotype(result: xr.Dataset) -> str | None:
    """The phenotype's name, if the result is a selection of one from several."""
    if "phenotype" in result.coords and not result.phenotype.ndim:
        return str(result.phenotype.item())
    return None
