"""What a selection from a result holds. xarray keeps the attributes of the whole through `sel` and `isel`."""

import json
from typing import Any

import xarray as xr

from cwas_dask.catalogue import methods
from cwas_dask.results.attributes import provenance_of


def as_selected(result: xr.Dataset) -> xr.Dataset:
    """The result, with attributes that describe the phenotypes and nodes that it holds. Nothing is computed.

    The provenance of a selection gains ``selection``. For nodes, that has the numbers ``nodes`` and ``nodes_analysed``.
    For phenotypes, it has the number ``phenotypes`` and the names ``phenotypes_analysed``. A whole result comes back
    unchanged, and a selection may be narrowed again.
    """
    record = provenance_of(result)
    selection = dict(record.get("selection", {}))
    analysed_nodes = _nodes_analysed(result, record)
    if analysed_nodes and "node" in result.coords and result.node.size < analysed_nodes:
        selection |= {"nodes": result.node.size, "nodes_analysed": analysed_nodes}

    described, held = _phenotypes_described(record), phenotypes_of(result)
    analysed = selection.get("phenotypes_analysed", described)
    if held and set(held) < set(analysed):
        selection |= {"phenotypes": len(held), "phenotypes_analysed": analysed}
        if set(held) < set(described):
            record |= _about_phenotypes(record, described, held)
    elif not held and len(analysed) > 1 and _is_nodewise(result):  # `drop=True` took the phenotype's name away
        selection |= {"phenotypes": 1, "phenotypes_analysed": analysed}

    if not selection:
        return result
    attrs = {"provenance": json.dumps(record | {"selection": selection})}
    if "inference_rule" in record:
        attrs["inference"] = " and ".join(sorted(set(record["inference_rule"]["used"].values())))
    return result.assign_attrs(attrs)


def phenotypes_of(result: xr.Dataset) -> list[str]:
    """The names along `phenotype`. A result of a single phenotype has none, unless it was selected from several."""
    if "phenotype" not in result.coords:
        return []
    return [str(name) for name in result.phenotype.values.ravel()]


def _is_nodewise(result: xr.Dataset) -> bool:
    return result.attrs["method"] in methods("nodewise")


def _nodes_analysed(result: xr.Dataset, record: dict[str, Any]) -> int | None:
    """A node-wise result holds its seeds, a meta-analysis the sites' common nodes, and any other the cohort's."""
    count: int | None
    if _is_nodewise(result):
        count = record.get("options", {}).get("seeds")
    else:
        count = record.get("nodes") or record.get("cohort", {}).get("nodes")
    return count


def _phenotypes_described(record: dict[str, Any]) -> list[str]:
    if "inference_rule" in record:
        return list(record["inference_rule"]["used"])
    tested = record.get("test", record.get("phenotypes", []))
    return [tested] if isinstance(tested, str) else list(tested)


def _about_phenotypes(record: dict[str, Any], described: list[str], held: list[str]) -> dict[str, Any]:
    """The fields of a record that name phenotypes, cut down to those that are `held`."""
    fields: dict[str, Any] = {}
    if "test" in record:
        fields["test"] = held[0] if len(held) == 1 else held
    if "phenotypes" in record:
        fields["phenotypes"] = held
    if "inference" in record:  # BWAS has an entry for each phenotype in turn, under the name of its contrast
        entries = zip(described, record["inference"].items(), strict=True)
        fields["inference"] = dict(entry for name, entry in entries if name in held)
    if rule := record.get("inference_rule"):

        def is_about_others(note: str) -> bool:
            named = {name for name in described if repr(name) in note}
            return bool(named) and named.isdisjoint(held)

        fields["inference_rule"] = rule | {
            "used": {name: used for name, used in rule["used"].items() if name in held},
            "noise_p": {name: p for name, p in rule["noise_p"].items() if name in held},
            "notes": [note for note in rule.get("notes", []) if not is_about_others(note)],
        }
    return fields
