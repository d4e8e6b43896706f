"""How a result of many phenotypes is reported."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.errors import counted
from cwas_dask.numerics.networks.node_clusters import label_clusters
from cwas_dask.results.attributes import provenance_of, space_of
from cwas_dask.results.result_kind import LEVEL, NOTHING, BrainMap, Chart, Pictures, ResultKind, Tables
from cwas_dask.results.schema.findings import Detail, Findings, Row, Sentence, Verdict

_LEADING = 10  # the phenotypes that get maps
_MOST_ROWS = 5  # of phenotypes, in the summary
_FDR = ("p_fdr", "p_fdr_within")


def _with_phenotype_dimension(result: xr.Dataset) -> xr.Dataset:
    """The result with maps of (phenotype, node), even if one phenotype was selected."""
    if "phenotype" in result.dims:
        return result
    maps = {name: array.expand_dims("phenotype") for name, array in result.items() if array.dims == ("node",)}
    return result.drop_vars([*maps, "phenotype"]).assign(maps)


def _ranked(result: xr.Dataset) -> pd.DataFrame:
    """A row for each tested phenotype, from the strongest down. The index is its position in the result."""
    maps = _with_phenotype_dimension(result)
    columns = {}
    for name in ("phenotype", "kind", "n", "components", "inference"):
        columns[name] = np.atleast_1d(result[name].values)
    for name in ("p", *_FDR):
        columns[f"least_{name}"] = np.fmin.reduce(maps[name].values, axis=1)
    columns["nodes_fdr"] = (maps.p_fdr.values <= LEVEL).sum(axis=1)
    columns["nodes_fdr_within"] = (maps.p_fdr_within.values <= LEVEL).sum(axis=1)
    columns["peak_statistic"] = np.fmax.reduce(maps.statistic.values, axis=1)
    table = pd.DataFrame(columns)
    order = np.lexsort((-table.peak_statistic, table.least_p, table.least_p_fdr_within, -table.nodes_fdr))
    return table.iloc[order]


def skipped_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each column that was not tested, with the reason."""
    return pd.DataFrame(list(provenance_of(result)["skipped"].items()), columns=["column", "reason"])


def findings_table(result: xr.Dataset, labels: np.ndarray | None) -> pd.DataFrame:
    """A row for each connected set of a phenotype's nodes that pass either FDR, with the values at its peak."""
    space = space_of(result)
    maps = _with_phenotype_dimension(result)
    arrays = {name: maps[name].values for name in ("statistic", "p", *_FDR, "draws")}  # (phenotype, node)
    columns = ["phenotype", "n", "size", "peak_node", *(f"peak_{axis}" for axis in space.coords), *arrays]
    if labels is not None:
        columns.append("peak_label")

    rows = []
    for position, phenotype in _ranked(result).query("nodes_fdr > 0 or nodes_fdr_within > 0").iterrows():
        values = {name: array[position] for name, array in arrays.items()}
        passing = (values["p_fdr"] <= LEVEL) | (values["p_fdr_within"] <= LEVEL)
        clusters = label_clusters(passing, space.neighbours)
        # With the nodes in order of significance, the first of each cluster is its peak.
        nodes = np.flatnonzero(clusters)
        nodes = nodes[np.lexsort((-values["statistic"][nodes], values["p"][nodes]))]
        _, firsts, sizes = np.unique(clusters[nodes], return_index=True, return_counts=True)
        for peak, size in zip(nodes[firsts], sizes, strict=True):
            row = [phenotype.phenotype, phenotype.n, size, maps.node.values[peak]]
            row += [coordinate[peak] for coordinate in space.coords.values()]
            row += [array[peak] for array in values.values()]
            if labels is not None:
                row.append(labels[peak] or "unlabelled")
            rows.append(row)
    table = pd.DataFrame(rows, columns=columns)
    return table.sort_values(["p", "size", "statistic"], ascending=[True, False, False], kind="stable")


def _leading_rows(ranked: pd.DataFrame) -> list[Detail]:
    rows: list[Detail] = [Row(f"{'':30}{'n':>7}{'least p':>10}{'nodes, FDR across':>19}{'within':>8}")]
    for row in ranked[:_MOST_ROWS].itertuples():
        counts = f"{row.nodes_fdr:19,}{row.nodes_fdr_within:8,}"
        rows.append(Row(f"{row.phenotype[:29]:30}{row.n:7,}{row.least_p:10.2g}{counts}"))
    return rows


def _limit_of_draws(result: xr.Dataset, most_draws: int) -> list[Detail]:
    """A hint, if clearly more p-values are as small as the draws allow than chance would give."""
    at_limit = int((result.p.values < 1.5 / (most_draws + 1)).sum())
    if at_limit <= 3 + 2 * result.draws.size / most_draws:
        return []
    hint = "A larger --max-permutations may find more."
    return [Sentence(f"{at_limit:,} are at the limit of {most_draws:,} draws. {hint}")]


def _skipped_by_cause(result: xr.Dataset) -> list[Detail]:
    skipped = provenance_of(result)["skipped"]
    if not skipped:
        return []
    # A stored reason gives its cause first, and any particulars of the column after a bracket, semicolon or colon.
    causes = Counter(re.split(r" \(|;|:", reason)[0] for reason in skipped.values())
    rows = [Row(f"{count:6,}  {cause}") for cause, count in causes.most_common()]
    return [Sentence(f"Not tested, as skipped.tsv lists: {counted(len(skipped), 'column')}."), *rows]


class PhenomeResults(ResultKind):
    """There is one verdict for all the phenotypes, and only the leading ones get maps."""

    corrected = True
    many_phenotypes = True

    @classmethod
    def leading(cls, result: xr.Dataset) -> list[str]:
        return list(_ranked(result).phenotype[:_LEADING])

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        ranked = _ranked(result)
        found = int((ranked.nodes_fdr > 0).sum())
        outcome = f"Some nodes are significant in {found:,} of" if found else f"{NOTHING} in"
        text = f"{outcome} {counted(len(ranked), 'phenotype')}, at FDR {LEVEL} across phenotypes and nodes."

        details = _leading_rows(ranked)
        draws = result.draws.values
        sources = f"{np.count_nonzero(draws):,} come from draws and the rest from the screen"
        details.append(Sentence(f"Of {draws.size:,} p-values, {sources}."))
        if not found:
            details += _limit_of_draws(result, cls.facts(result)["max_permutations"])
        details += _skipped_by_cause(result)
        return Findings((Verdict(text, found > 0, tuple(details)),))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"findings": partial(findings_table, labels=labels), "phenotypes": _ranked, "skipped": skipped_table}

    @classmethod
    def marked_by(cls, result: xr.Dataset) -> dict[str, str]:
        return {"findings": "p_fdr"}

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        yield Chart("phenome", result, "Each phenotype's nodes, in the order of the table's columns.")
        caption = "Every phenotype and node. Points above the line are smaller than chance would give."
        yield Chart("phenome_qq", result, caption, is_qq=True)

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
