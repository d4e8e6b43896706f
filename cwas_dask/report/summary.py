"""A result's findings in a few lines, for a terminal or a notebook."""

import html
from dataclasses import dataclass

import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError, counted, listing
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.provenance import subject_count, tested_phenotypes
from cwas_dask.results.attributes import node_noun, open_result, provenance_of
from cwas_dask.results.directions import direction_sentences
from cwas_dask.results.network_results import network_findings
from cwas_dask.results.schema.findings import Findings, Sentence, Verdict, plain_line
from cwas_dask.results.selected import as_selected


@dataclass(frozen=True)
class Summary:
    """The outcome of `summary`. It prints as text, and displays in a notebook."""

    title: str
    findings: Findings

    @property
    def lines(self) -> list[str]:
        """The text under the title. The first line is a verdict, and the rows of tables are indented."""
        return [plain_line(item) for item in self.findings.in_order()]

    def __str__(self) -> str:
        return "\n".join([self.title, *self.lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        lines = []
        for item in self.findings.in_order():
            line = html.escape(plain_line(item))
            lines.append(f"<b>{line}</b>" if isinstance(item, Verdict) else line)
        text = "\n".join(lines)
        body = f'<b>{html.escape(self.title)}</b><pre style="white-space: pre-wrap">{text}</pre>'
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def summary(result: xr.Dataset | Pathlike) -> Summary:
    """Give the findings of a result in a few lines.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result, a selection from one, or the folder that one was saved in. A lazy result is computed, so save it
        first.

    Returns
    -------
    Summary
        It prints as text, and displays in a notebook. Its ``title`` names the analysis, and its ``lines`` begin with
        the verdict.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> found = cw.summary("results")
    >>> found.title
    'sKPCR of diagnosis, 30 subjects...'
    >>> found.lines[0]
    'Significant by cluster mass at FWE 0.05: ...'
    """
    opened = as_selected(open_result(result))
    if "node" in opened.coords and not opened.node.ndim:
        raise InputError("This selection has lost the dimension node. Select with a list, as in isel(node=[0]).")
    opened = unboxed(opened.drop_dims("draw", errors="ignore").compute())
    findings = kind_of(opened).findings(opened)
    remarks = [*network_findings(opened), *direction_sentences(opened), *_untested(opened)]
    return Summary(_title(opened), findings.with_remarks(*remarks))


def _title(result: xr.Dataset) -> str:
    record = provenance_of(result)
    selection = record.get("selection", {})
    title = str(kind_of(result).title)
    solver = result.attrs.get("solver", "exact")
    if solver != "exact":
        title += f" ({solver} solver)"
    if phenotypes := tested_phenotypes(record) or record.get("phenotypes"):
        lost_its_name = selection.get("phenotypes", len(phenotypes)) < len(phenotypes)
        title += f" of {'one of ' if lost_its_name else ''}{listing(phenotypes, 3)}"
    title += f", {counted(subjects_analysed(result), 'subject')}"
    if "visits" in record:
        title += ", {scans:,} scans, {kind}".format(**record["visits"])
    if "nodes" in selection:
        title += f", {selection['nodes']:,} of {selection['nodes_analysed']:,} {node_noun(result)}"
    if "robust" in result.attrs.get("inference", ""):
        title += f", {result.attrs['inference']} inference"
    return title


def subjects_analysed(result: xr.Dataset) -> int:
    """PheWAS tests each phenotype in those who have it, so one that is selected has a number of its own."""
    record = provenance_of(result)
    if kind_of(result).many_phenotypes and "n" in result and record.get("selection", {}).get("phenotypes") == 1:
        return int(result.n.values.item())
    return subject_count(record)


def _untested(result: xr.Dataset) -> list[Sentence]:
    """A remark, if some nodes' p-values are NaN."""
    if "p" not in result or "node" not in result.p.dims:
        return []
    missing = int(result.p.isnull().sum())
    if not missing:
        return []
    return [Sentence(f"p is NaN in {missing:,} of {result.p.size:,} tests. They cannot be findings.")]
