"""How a result of many phenotypes is reported."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.numerics.networks.node_clusters import label_clusters
from cwas_dask.results.attributes import provenance_of, space_of
from cwas_dask.results.result_kind import LEVEL, NOTHING, BrainMap, Chart, Pictures, ResultKind, Tables

_LEADING = 10
_FDR = ("p_fdr", "p_fdr_within")


def _whole(result: xr.Dataset) -> xr.Dataset:
    """With the dimension `phenotype`, even if one was selected."""
    if "phenotype" in result.dims:
        return result
    maps = {name: each.expand_dims("phenotype") for name, each in result.items() if each.dims == ("node",)}
    return result.drop_vars([*maps, "phenotype"]).assign(maps)


def _ranked(result: xr.Dataset) -> pd.DataFrame:
    """A row for each tested phenotype, from the strongest down."""
    whole = _whole(result)
    columns = {
        name: np.atleast_1d(result[name].values) for name in ("phenotype", "kind", "n", "components", "inference")
    }
    columns |= {f"least_{name}": np.fmin.reduce(whole[name].values, axis=1) for name in ("p", *_FDR)}
    columns |= {name.replace("p_", "nodes_"): (whole[name].values <= LEVEL).sum(axis=1) for name in _FDR}
    table = pd.DataFrame(columns | {"peak_statistic": np.fmax.reduce(whole.statistic.values, axis=1)})
    order = np.lexsort((-table.peak_statistic, table.least_p, table.least_p_fdr_within, -table.nodes_fdr))
    return table.iloc[order]


def _skipped(result: xr.Dataset) -> dict[str, str]:
    return dict(provenance_of(result)["skipped"])


def skipped_table(result: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(list(_skipped(result).items()), columns=["column", "reason"])


def findings_table(result: xr.Dataset, labels: np.ndarray | None) -> pd.DataFrame:
    """A row for each connected set of a phenotype's nodes that pass either FDR, with the values at its peak."""
    space, whole, rows = space_of(result), _whole(result), []
    values = {name: whole[name].values for name in ("statistic", "p", *_FDR, "draws")}
    columns = ["phenotype", "n", "size", "peak_node", *(f"peak_{name}" for name in space.coords), *values]
    for at, each in _ranked(result).query("nodes_fdr > 0 or nodes_fdr_within > 0").iterrows():
        own: dict[str, Any] = {name: array[at] for name, array in values.items()}
        clusters = label_clusters((own["p_fdr"] <= LEVEL) | (own["p_fdr_within"] <= LEVEL), space.neighbours)
        inside = np.flatnonzero(clusters)
        inside = inside[np.lexsort((-own["statistic"][inside], own["p"][inside]))]
        _, first, sizes = np.unique(clusters[inside], return_index=True, return_counts=True)
        for peak, size in zip(inside[first], sizes, strict=True):
            place = [whole.node.values[peak], *(axis[peak] for axis in space.coords.values())]
            label = [] if labels is None else [labels[peak] or "unlabelled"]
            rows.append([each.phenotype, each.n, size, *place, *(array[peak] for array in own.values()), *label])
    table = pd.DataFrame(rows, columns=columns + ["peak_label"] * (labels is not None))
    return table.sort_values(["p", "size", "statistic"], ascending=[True, False, False], kind="stable")


class PhenomeResults(ResultKind):
    corrected = many_phenotypes = True

    @classmethod
    def leading(cls, result: xr.Dataset) -> list[str]:
        return list(_ranked(result).phenotype[:_LEADING])

    @classmethod
    def findings(cls, result: xr.Dataset) -> list[str]:
        table, skipped, draws = _ranked(result), _skipped(result), result.draws.values
        found, tested = int((table.nodes_fdr > 0).sum()), counted(len(table), "phenotype")
        lines = [
            f"{f'Some nodes are significant in {found:,} of' if found else f'{NOTHING} in'} {tested}, at FDR {LEVEL} "
            "across phenotypes and nodes.",
            f"  {'':30}{'n':>7}{'least p':>10}{'nodes, FDR across':>19}{'within':>8}",
        ]
        lines += [
            f"  {each.phenotype[:29]:30}{each.n:7,}{each.least_p:10.2g}{each.nodes_fdr:19,}{each.nodes_fdr_within:8,}"
            for each in table[:5].itertuples()
        ]
        lines.append(
            f"Of {draws.size:,} p-values, {np.count_nonzero(draws):,} come from draws and the rest from the screen."
        )
        most = cls.facts(result)["max_permutations"]
        if not found and (floored := int((result.p.values < 1.5 / (most + 1)).sum())) > 3 + 2 * draws.size / most:
            lines.append(f"{floored:,} are at the limit of {most:,} draws. A larger --max-permutations may find more.")
        if skipped:
            causes = Counter(reason.split(" (")[0].split(";")[0].split(":")[0] for reason in skipped.values())
            lines.append(f"Not tested, as skipped.tsv lists: {counted(len(skipped), 'column')}.")
            lines += [f"  {count:6,}  {cause}" for cause, count in causes.most_common()]
        return lines

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"findings": partial(findings_table, labels=labels), "phenotypes": _ranked, "skipped": skipped_table}

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"findings": "p_fdr"}

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        yield Chart("phenome", result, "Each phenotype's nodes, in the order of the table's columns.")
        yield Chart(
            "phenome_qq", result, "Every phenotype and node. Points above the line are smaller than chance would give."
        )

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        if one.sizes["node"] == 1:
            return
        if (one.p_fdr <= LEVEL).any():
            yield BrainMap("p_fdr", one, "The significant nodes, at FDR across phenotypes.")
        elif (one.p_fdr_within <= LEVEL).any():
            yield BrainMap("p_fdr_within", one, "Significant only if this phenotype were the one tested.")
        else:
            yield BrainMap("p", one, "Not significant: these nodes pass only an uncorrected threshold.", 0.01)
