"""A result as a notebook shows it. All of it comes from attributes and sizes, so nothing is computed or read."""

import json

import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.display import facts_html
from cwas_dask.errors import InputError, counted, listing
from cwas_dask.provenance import Provenance, subject_count, tested_phenotypes
from cwas_dask.results.attributes import PENDING, node_noun, provenance_of, saved_findings
from cwas_dask.results.primary import CORRECTIONS
from cwas_dask.results.saved import FORMAT
from cwas_dask.results.selected import as_selected


def result_html(dataset: xr.Dataset) -> str | None:
    """The heading of a result in a notebook. None for any other Dataset, or if its attributes cannot be read."""
    stated_format = dataset.attrs.get("format")
    if not isinstance(stated_format, str) or stated_format != FORMAT:
        return None
    try:
        lines = saved_findings(dataset)
        # A selection keeps the summary of the whole, hence "when saved". `summary()` gives the selection's own.
        findings = PENDING if lines is None else "\n".join(["When saved:", *lines])
        return facts_html(f"Result of {kind_of(dataset).title}", _facts(as_selected(dataset)), findings)
    except (KeyError, InputError, json.JSONDecodeError):
        return None


def _subjects(record: Provenance) -> str:
    text = f"{subject_count(record):,}"
    if "visits" in record:
        text += ", with {scans:,} scans; tested {kind}".format(**record["visits"])
    if dropped := record.get("subjects_dropped"):
        text += f"; {len(dropped):,} dropped"
    return text


def _inference(result: xr.Dataset, record: Provenance) -> str:
    parts = []
    if rules := result.attrs.get("inference"):
        parts.append(rules)
    if draws := record.get("options", {}).get("permutations"):
        parts.append(counted(draws, "draw"))
    return ", ".join(parts)


def _facts(result: xr.Dataset) -> dict[str, str]:
    """Text by heading, without the headings that do not apply."""
    record = provenance_of(result)
    tested = tested_phenotypes(record)
    primary = CORRECTIONS.get(record.get("correction", {}).get("primary") or "")
    solver = result.attrs.get("solver", "exact")
    facts = {
        "Tested": listing(tested, 5) if tested else "",
        "Covariates": "" if record.get("covariates") == "1" else record.get("covariates"),
        "Subset": record.get("where"),
        "Subjects": _subjects(record),
        "Nodes": f"{result.sizes['node']:,} {node_noun(result)}" if "node" in result.dims else "",
        "Solver": "" if solver == "exact" else solver,
        "Inference": _inference(result, record),
        "Verdict by": primary.phrase if primary else "",
        "Warnings": "\n".join(record.get("warnings", ())),
    }
    return {heading: text for heading, text in facts.items() if text}
