"""A result as a notebook shows it. All of it comes from attributes and sizes, so nothing is computed or read."""

import json

import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.display import facts_html
from cwas_dask.errors import InputError, counted, listing
from cwas_dask.results.attributes import PENDING, node_noun, provenance_of
from cwas_dask.results.primary import CORRECTIONS
from cwas_dask.results.saved import FORMAT
from cwas_dask.results.selected import as_selected


def result_html(dataset: xr.Dataset) -> str | None:
    """None for any other Dataset, and for a result whose attributes cannot be read."""
    if not isinstance(found := dataset.attrs.get("format"), str) or found != FORMAT:
        return None
    try:
        summary = dataset.attrs["summary"]
        # A selection keeps the summary of the whole, hence "when saved". `summary()` gives the selection's own.
        findings = PENDING if summary.endswith(PENDING) else "\n".join(["When saved:", *summary.splitlines()[1:]])
        return facts_html(f"Result of {kind_of(dataset).title}", _facts(as_selected(dataset)), findings)
    except (KeyError, InputError, json.JSONDecodeError):
        return None


def _facts(result: xr.Dataset) -> dict[str, str]:
    record = provenance_of(result)
    tested, draws = record.get("test", []), record.get("options", {}).get("permutations")
    subjects = f"{record.get('subjects') or len(record['subjects_used']):,}"
    subjects += ", with {scans:,} scans; tested {kind}".format(**record["visits"]) if "visits" in record else ""
    subjects += f"; {len(dropped):,} dropped" if (dropped := record.get("subjects_dropped")) else ""
    rule = [result.attrs.get("inference"), draws and counted(draws, "draw")]
    primary = CORRECTIONS.get(record.get("correction", {}).get("primary"))
    solver = result.attrs.get("solver", "exact")
    facts = {
        "Tested": listing([tested] if isinstance(tested, str) else tested, 5) if tested else "",
        "Covariates": "" if record.get("covariates") == "1" else record.get("covariates"),
        "Subset": record.get("where"),
        "Subjects": subjects,
        "Nodes": f"{result.sizes['node']:,} {node_noun(result)}" if "node" in result.dims else "",
        "Solver": "" if solver == "exact" else solver,
        "Inference": ", ".join(filter(None, rule)),
        "Verdict by": primary and primary.phrase,
        "Warnings": "\n".join(record.get("warnings", ())),
    }
    return {heading: text for heading, text in facts.items() if text}
