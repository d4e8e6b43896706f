"""A result in words: its findings in a few lines, and a methods paragraph for a paper, with its references."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.design.model import MEAN
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError, counted, listing
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.results.attributes import node_noun, open_result, provenance_of
from cwas_dask.results.directions import direction_lines
from cwas_dask.results.network_results import NETWORK_REFERENCES, network_findings, network_sentences
from cwas_dask.results.primary import primary_of, was_chosen
from cwas_dask.results.result_kind import Verdict
from cwas_dask.results.selected import as_selected

_REFERENCES = {
    "Benjamini and Hochberg, 1995": "Controlling the false discovery rate: a practical and powerful approach to "
    "multiple testing. J R Stat Soc B 57:289.",
    "Besag and Clifford, 1991": "Sequential Monte Carlo p-values. Biometrika 78:301.",
    "Smith and Nichols, 2009": "Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
    "dependence and localisation in cluster inference. NeuroImage 44:83.",
}
_VISITS = {
    "between subjects": "Each subject's maps were averaged over visits ({scans:,} scans), and so were the covariates.",
    "within subjects": "Each of {scans:,} scans was taken as its deviation from its subject's mean, and so were the "
    "tested terms and the covariates. Draws flipped whole subjects.",
}
_MOST_NAMED = 20  # phenotypes in a sentence


@dataclass(frozen=True)
class Summary:
    """The outcome of `summary`. It prints as text, and displays in a notebook."""

    title: str
    lines: list[str]  # those that begin with spaces are rows of a table

    def __str__(self) -> str:
        return "\n".join([self.title, *self.lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        lines = (("<b>{}</b>" if isinstance(line, Verdict) else "{}").format(html.escape(line)) for line in self.lines)
        body = f'<pre style="white-space: pre-wrap">{chr(10).join(lines)}</pre>'
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self.title)}</b>{body}</div>'


def summary(result: xr.Dataset | Pathlike) -> Summary:
    """The findings of a result or an output folder, in a few lines. A lazy result is computed, so save it first."""
    opened = as_selected(open_result(result))
    if "node" in opened.coords and not opened.node.ndim:
        raise InputError("This selection has lost the dimension node. Select with a list, as in isel(node=[0]).")
    opened = unboxed(opened.drop_dims("draw", errors="ignore").compute())
    first, *rest = kind_of(opened).findings(opened)
    details = [*rest, *network_findings(opened), *direction_lines(opened), *_untested(opened)]
    return Summary(_title(opened), [Verdict(first), *details])


def _title(result: xr.Dataset) -> str:
    kind, record = kind_of(result), provenance_of(result)
    title, selection = str(kind.title), record.get("selection", {})
    if (solver := result.attrs.get("solver", "exact")) != "exact":
        title += f" ({solver} solver)"
    if tested := record.get("test", record.get("phenotypes")):
        names = [tested] if isinstance(tested, str) else tested
        is_unnamed = selection.get("phenotypes", len(names)) < len(names)
        title += f" of {'one of ' if is_unnamed else ''}{listing(names, 3)}"
    title += f", {counted(_subjects(result, record), 'subject')}"
    if "visits" in record:
        title += ", {scans:,} scans, {kind}".format(**record["visits"])
    if "nodes" in selection:
        title += f", {selection['nodes']:,} of {selection['nodes_analysed']:,} {node_noun(result)}"
    if "robust" in result.attrs.get("inference", ""):
        title += f", {result.attrs['inference']} inference"
    return title


def _subjects(result: xr.Dataset, record: dict[str, Any]) -> int:
    """PheWAS tests each phenotype in those who have it, so one that is selected has a number of its own."""
    if kind_of(result).many_phenotypes and "n" in result and record.get("selection", {}).get("phenotypes") == 1:
        return int(result.n.values.item())
    return int(record.get("subjects") or len(record["subjects_used"]))


def _untested(result: xr.Dataset) -> list[str]:
    """A line, if some nodes' p-values are NaN."""
    if "p" not in result or "node" not in result.p.dims or not (missing := int(result.p.isnull().sum())):
        return []
    return [f"p is NaN in {missing:,} of {result.p.size:,} tests. They cannot be findings."]


def _data(result: xr.Dataset, record: dict[str, Any]) -> list[str]:
    subjects = f"{_subjects(result, record):,} subjects"
    if "cohort" not in record:
        return [f"We analysed {subjects}."]
    settings, nodes = record["cohort"]["settings"], f"{record['cohort']['nodes']:,} {node_noun(result)}"
    steps = {
        "voxel_size": "averaged to {} mm",
        "fwhm": "smoothed by {} mm FWHM",
        "band_pass": "band-passed to {0[0]}–{0[1]} Hz",
        "confounds": "cleared of the confounds {}",
        "scrub": "scrubbed at a framewise displacement of {} mm",
        "scrubbing by XCP-D": "censored by XCP-D's outlier marks and, where it had one, its motion filter",
    }
    done = [
        phrase.format(listing(settings[name], 99) if name == "confounds" else settings[name])
        for name, phrase in steps.items()
        if settings.get(name)
    ]
    measure = "taken from precomputed matrices" if settings["matrices"] else "the Fisher z of Pearson's correlation"
    measure = "Pearson's correlation" if record.get("options", {}).get("connectivity") == "r" else measure
    return [
        f"We analysed {subjects} and {nodes}.",
        *[
            f"A mask limited the {role} to {record['options'][role]:,}."
            for role in ("seeds", "targets")
            if record.get("options", {}).get(role, np.inf) < record["cohort"]["nodes"]
        ],
        *[f"Time series were {listing(done)}."] * bool(done),
        f"Connectivity was {measure}.",
        *_gaps(record),
        *["Each subject's change from a baseline run was analysed."] * ("baseline" in record),
    ]


def _tests_the_mean(record: Mapping[str, Any]) -> bool:
    return "baseline" in record and record["test"] == MEAN


def flips_signs(record: Mapping[str, Any]) -> bool:
    """Whether even the permutation rule does."""
    return record.get("visits", {}).get("kind") == "within subjects" or _tests_the_mean(record)


def _gaps(record: dict[str, Any]) -> list[str]:
    if (share := record["cohort"]["min_coverage"]) == 1:
        return []
    filled = "0" if _tests_the_mean(record) else "the other subjects' mean"
    return [f"Nodes present in at least {100 * share:g}% of subjects were kept, with missing values set to {filled}."]


def _design(record: dict[str, Any]) -> list[str]:
    if "test" not in record:
        return []
    tested, covariates = record["test"], record["covariates"]
    adjusted = f", adjusting for {covariates}" if covariates not in ("", "1") else ""
    sentences = [f"We tested {tested if isinstance(tested, str) else listing(tested, _MOST_NAMED)}{adjusted}."]
    sentences += [f"Only those with {record['where']} were analysed."] if "where" in record else []
    sentences += [_VISITS[record["visits"]["kind"]].format(**record["visits"])] if "visits" in record else []
    rule = record.get("inference_rule", {"asked": "permutation", "used": {"": "permutation"}})
    robust = [name for name, used in rule["used"].items() if used == "robust"]
    everywhere, count = len(robust) == len(rule["used"]), record.get("options", {}).get("permutations")
    if rule["asked"] == "auto" and not _tests_the_mean(record):
        linked = listing(rule["noise_p"], _MOST_NAMED)
        sentences.append(
            f"A check before the analysis found {'that' if linked else 'no sign that'} subjects' noise went with "
            f"{linked or 'what was tested'}{', and the test made no allowance for it' * (bool(linked) and not robust)}."
        )
    if robust:
        family = record["exchangeability"].keys() - {"strata"}
        flips = f", and p-values came from {count:,} sign flips of the residuals" if count else ""
        sentences.append(
            f"Inference{f' on {listing(robust, _MOST_NAMED)}' * (not everywhere)} was robust to unequal noise: each "
            f"subject's own variance was estimated and allowed for{flips}"
            f"{', by whole families' * bool(count and family)}"
            f"{', with the strata as covariates' * ('strata' in record['exchangeability'])}."
        )
    if count and not everywhere:
        roles = {"strata": "within levels of {}", "family": "keeping each {} together", "zygosity": "respecting {}"}
        limits = "".join(
            f", {roles.get(role, 'within the blocks of {}').format(name)}"
            for role, name in record["exchangeability"].items()
        )
        draws = "sign flips" if flips_signs(record) else "permutations"
        sentences.append(f"Permutation p-values came from {count:,} {draws} of the residuals{limits}.")
    if count and "max_permutations" in (options := record.get("options", {})):
        sentences.append(
            "Uncorrected p-values of {seam:.2g} or less were refined by fresh draws, until {exceedances} were as "
            "extreme as the data or {max_permutations:,} had been made (Besag and Clifford, 1991).".format(
                seam=min(options["exceedances"] / (options["permutations"] + 1), 1), **options
            )
        )
    return sentences


def _selection(result: xr.Dataset, record: dict[str, Any]) -> list[str]:
    """What a selection holds, and whether it was corrected by itself or as part of the whole."""
    selection, sentences = record.get("selection", {}), []
    for part, noun in (("nodes", node_noun(result)), ("phenotypes", "phenotypes")):
        if part not in selection:
            continue
        analysed = selection["nodes_analysed"] if part == "nodes" else len(selection["phenotypes_analysed"])
        sentences.append(f"We report a selection of {selection[part]:,} of the {analysed:,} {noun} that were analysed.")
        if part == "phenotypes" and _across_phenotypes(record) is False:
            sentences.append("Corrections ran within phenotypes.")
            continue
        # Older results do not record the family that `correct` was given.
        family = analysed if kind_of(result).corrected else record.get("correction", {}).get(part)
        if family == analysed and part == "phenotypes":
            sentences.append(f"Corrections ran across all {analysed:,} phenotypes.")
        elif family == analysed:
            sentences.append(f"Corrections were made before this selection of {noun}.")
        elif family == selection[part]:
            sentences.append(f"Corrections covered only this selection of {noun}.")
        elif family:
            sentences.append(f"Corrections covered {family:,} of the {analysed:,} {noun}.")
    return sentences


def _across_phenotypes(record: dict[str, Any]) -> bool | None:
    """None where the result records no such choice."""
    across: bool | None = record.get("correction", record.get("options", {})).get("across_phenotypes")
    return across


def _corrections(result: xr.Dataset, record: dict[str, Any]) -> list[str]:
    across, scope = _across_phenotypes(record), []
    if across is not None and "phenotype" in result.dims and "phenotypes" not in record.get("selection", {}):
        scope.append(f"Corrections ran {'across' if across else 'within'} phenotypes.")
    if "correction" not in record:
        return scope
    sentences = ["We controlled the false discovery rate (Benjamini and Hochberg, 1995)."]
    if level := record["correction"].get("cluster_p"):
        spatial = (
            f", cluster size and mass at a forming threshold of p ≤ {level:.3g}, and threshold-free cluster "
            "enhancement (Smith and Nichols, 2009)"
        ) * ("region" not in result.coords)
        sentences.append(f"Family-wise p-values came from each permutation's largest statistic{spatial}.")
    if was_chosen(result) and (primary := primary_of(result)):
        sentences.append(f"Significance was judged by {primary.phrase}; the other corrections were secondary.")
    return sentences + scope


def methods_paragraph(result: xr.Dataset, version: str) -> tuple[str, list[str]]:
    """The text, and the works that it cites."""
    result = as_selected(result)
    record, kind = provenance_of(result), kind_of(result)
    parts = [*_data(result, record), kind.described(result), *_design(record), *_corrections(result, record)]
    parts += [*_selection(result, record), *network_sentences(result)]
    paragraph, works = (
        " ".join([*parts, f"We used cwas_dask {version}."]),
        _REFERENCES | NETWORK_REFERENCES | kind.references,
    )
    return paragraph, [f"{authors.rstrip('.')}. {works[authors]}" for authors in sorted(works) if authors in paragraph]
