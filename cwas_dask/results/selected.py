"""What a selection from a result holds. xarray keeps the attributes of the whole through `sel` and `isel`."""

import json

import xarray as xr

from cwas_dask.catalogue import kind_of, methods
from cwas_dask.errors import InputError
from cwas_dask.provenance import InferenceRecord, Provenance, tested_phenotypes
from cwas_dask.results.attributes import provenance_of, rules_used


def as_selected(result: xr.Dataset) -> xr.Dataset:
    """The result, with attributes that describe the phenotypes and nodes that it holds. Nothing is computed.

    The provenance of a selection gains ``selection``. For nodes, that has the numbers ``nodes`` and ``nodes_analysed``.
    For phenotypes, it has the number ``phenotypes`` and the names ``phenotypes_analysed``. A whole result comes back
    unchanged, and a selection may be narrowed again.
    """
    record = provenance_of(result)
    selection = record.get("selection", {})
    analysed_nodes = _nodes_analysed(result, record)
    if analysed_nodes and "node" in result.coords and result.node.size < analysed_nodes:
        selection["nodes"] = result.node.size
        selection["nodes_analysed"] = analysed_nodes

    described = _phenotypes_described(record)
    held = phenotypes_of(result)
    analysed = selection.get("phenotypes_analysed", described)
    has_rows_by_name = result.attrs["method"] in methods("linkwise") or kind_of(result).many_phenotypes
    if not held and len(analysed) > 1 and has_rows_by_name:
        raise InputError("This selection has lost its phenotype's name. Select it again without drop=True.")
    if held and set(held) < set(analysed):
        selection["phenotypes"] = len(held)
        selection["phenotypes_analysed"] = analysed
        if set(held) < set(described):
            _keep_only(held, record)
    elif not held and len(analysed) > 1 and _is_nodewise(result):  # `drop=True` took the phenotype's name away
        selection["phenotypes"] = 1
        selection["phenotypes_analysed"] = analysed

    if not selection:
        return result
    record["selection"] = selection
    attrs = {"provenance": json.dumps(record)}
    if "inference_rule" in record:
        attrs["inference"] = rules_used(record)
    return result.assign_attrs(attrs)


def phenotypes_of(result: xr.Dataset) -> list[str]:
    """The names along `phenotype`. A result of a single phenotype has none, unless it was selected from several."""
    if "phenotype" not in result.coords:
        return []
    return [str(name) for name in result.phenotype.values.ravel()]


def _is_nodewise(result: xr.Dataset) -> bool:
    return result.attrs["method"] in methods("nodewise")


def _nodes_analysed(result: xr.Dataset, record: Provenance) -> int | None:
    """A node-wise result holds its seeds, a meta-analysis the sites' common nodes, and any other the cohort's."""
    if _is_nodewise(result):
        seeds: int | None = record.get("options", {}).get("seeds")
        return seeds
    if record.get("nodes"):
        return record["nodes"]
    return record["cohort"]["nodes"] if "cohort" in record else None


def _phenotypes_described(record: Provenance) -> list[str]:
    """The phenotypes that the provenance speaks of, which may be more than the result still holds."""
    if "inference_rule" in record:
        return list(record["inference_rule"]["used"])
    if "test" in record:
        return tested_phenotypes(record)
    return list(record.get("phenotypes", []))


def _keep_only(held: list[str], record: Provenance) -> None:
    """Cut the fields of `record` that name phenotypes down to those that are `held`."""
    described = _phenotypes_described(record)
    if "test" in record:
        record["test"] = held[0] if len(held) == 1 else held
    if "phenotypes" in record:
        record["phenotypes"] = held
    if "inference" in record:  # BWAS has an entry for each phenotype in turn, under the name of its contrast
        entries = zip(described, record["inference"].items(), strict=True)
        record["inference"] = dict(entry for name, entry in entries if name in held)
    if "inference_rule" in record:
        _keep_rules_of(held, described, record["inference_rule"])


def _keep_rules_of(held: list[str], described: list[str], rule: InferenceRecord) -> None:
    def is_about_others(note: str) -> bool:
        named = {name for name in described if repr(name) in note}
        return bool(named) and named.isdisjoint(held)

    rule["used"] = {name: used for name, used in rule["used"].items() if name in held}
    rule["noise_p"] = {name: p for name, p in rule["noise_p"].items() if name in held}
    rule["notes"] = [note for note in rule.get("notes", []) if not is_about_others(note)]
