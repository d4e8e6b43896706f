"""A methods paragraph for a paper, with its references. Each function gives the sentences on one subject."""

import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.design.model import MEAN
from cwas_dask.errors import listing
from cwas_dask.provenance import InferenceRecord, Provenance, tested_phenotypes
from cwas_dask.report.summary import subjects_analysed
from cwas_dask.results.attributes import node_noun, provenance_of
from cwas_dask.results.network_results import NETWORK_REFERENCES, network_sentences
from cwas_dask.results.primary import primary_of, was_chosen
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
# What was done to the time series, by the ingest setting that records it.
_CLEANING = {
    "voxel_size": "averaged to {} mm",
    "fwhm": "smoothed by {} mm FWHM",
    "band_pass": "band-passed to {0[0]}–{0[1]} Hz",
    "confounds": "cleared of the confounds {}",
    "scrub": "scrubbed at a framewise displacement of {} mm",
    "scrubbing by XCP-D": "censored by XCP-D's outlier marks and, where it had one, its motion filter",
}
_EXCHANGEABILITY = {"strata": "within levels of {}", "family": "keeping each {} together", "zygosity": "respecting {}"}
# Version 0.1.0 had only this rule, and recorded none.
_UNRECORDED_RULE: InferenceRecord = {"asked": "permutation", "used": {"": "permutation"}, "noise_p": {}}


def methods_paragraph(result: xr.Dataset, version: str) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites. `version` is that of the release that made the result."""
    result = as_selected(result)
    record = provenance_of(result)
    kind = kind_of(result)
    sentences = [
        *_data(result, record),
        kind.described(result),
        *_design(record),
        *_inference(record),
        *_corrections(result, record),
        *_selection(result, record),
        *network_sentences(result),
        f"We used cwas_dask {version}.",
    ]
    paragraph = " ".join(sentences)
    works = _REFERENCES | NETWORK_REFERENCES | kind.references
    return paragraph, [f"{authors.rstrip('.')}. {works[authors]}" for authors in sorted(works) if authors in paragraph]


def _tests_the_mean(record: Provenance) -> bool:
    """Whether the mean change from a baseline was tested, with no phenotype."""
    return "baseline" in record and record["test"] == MEAN


def flips_signs(record: Provenance) -> bool:
    """Whether the design's draws flip the residuals' signs even under the permutation rule."""
    within_subjects = "visits" in record and record["visits"]["kind"] == "within subjects"
    return within_subjects or _tests_the_mean(record)


def _data(result: xr.Dataset, record: Provenance) -> list[str]:
    subjects = f"{subjects_analysed(result):,} subjects"
    if "cohort" not in record:
        return [f"We analysed {subjects}."]
    cohort = record["cohort"]
    settings = cohort["settings"]
    options = record.get("options", {})
    sentences = [f"We analysed {subjects} and {cohort['nodes']:,} {node_noun(result)}."]
    for role in ("seeds", "targets"):
        if role in options and options[role] < cohort["nodes"]:
            sentences.append(f"A mask limited the {role} to {options[role]:,}.")

    steps = []
    for name, phrase in _CLEANING.items():
        if value := settings.get(name):
            steps.append(phrase.format(listing(value, 99) if name == "confounds" else value))
    if steps:
        sentences.append(f"Time series were {listing(steps)}.")

    if options.get("connectivity") == "r":
        measure = "Pearson's correlation"
    elif settings["matrices"]:
        measure = "taken from precomputed matrices"
    else:
        measure = "the Fisher z of Pearson's correlation"
    sentences.append(f"Connectivity was {measure}.")

    if cohort["min_coverage"] != 1:
        filled = "0" if _tests_the_mean(record) else "the other subjects' mean"
        sentences.append(
            f"Nodes present in at least {100 * cohort['min_coverage']:g}% of subjects were kept, with missing values "
            f"set to {filled}."
        )
    if "baseline" in record:
        sentences.append("Each subject's change from a baseline run was analysed.")
    return sentences


def _design(record: Provenance) -> list[str]:
    if "test" not in record:
        return []
    tested = record["test"] if isinstance(record["test"], str) else listing(tested_phenotypes(record), _MOST_NAMED)
    adjusted = "" if record["covariates"] in ("", "1") else f", adjusting for {record['covariates']}"
    sentences = [f"We tested {tested}{adjusted}."]
    if "where" in record:
        sentences.append(f"Only those with {record['where']} were analysed.")
    if "visits" in record:
        sentences.append(_VISITS[record["visits"]["kind"]].format(**record["visits"]))
    return sentences


def _inference(record: Provenance) -> list[str]:
    if "test" not in record:
        return []
    options = record.get("options", {})
    draws = options.get("permutations")
    rule = record.get("inference_rule", _UNRECORDED_RULE)
    robust = [name for name, used in rule["used"].items() if used == "robust"]
    all_robust = len(robust) == len(rule["used"])

    sentences = []
    if rule["asked"] == "auto" and not _tests_the_mean(record):
        sentences.append(_noise_check(rule, allowed_for=bool(robust)))
    if robust:
        subject = "Inference" if all_robust else f"Inference on {listing(robust, _MOST_NAMED)}"
        sentences.append(f"{subject} was robust to unequal noise: {_robust_test(record, draws)}.")
    if draws and not all_robust:
        sentences.append(_permutation_test(record, draws))
    if draws and "max_permutations" in options:
        exceedances = options["exceedances"]
        largest_refined = min(exceedances / (draws + 1), 1)
        sentences.append(
            f"Uncorrected p-values of {largest_refined:.2g} or less were refined by fresh draws, until {exceedances} "
            f"were as extreme as the data or {options['max_permutations']:,} had been made (Besag and Clifford, 1991)."
        )
    return sentences


def _noise_check(rule: InferenceRecord, allowed_for: bool) -> str:
    if not rule["noise_p"]:
        return "A check before the analysis found no sign that subjects' noise went with what was tested."
    text = f"A check before the analysis found that subjects' noise went with {listing(rule['noise_p'], _MOST_NAMED)}"
    if not allowed_for:
        text += ", and the test made no allowance for it"
    return f"{text}."


def _robust_test(record: Provenance, draws: int | None) -> str:
    text = "each subject's own variance was estimated and allowed for"
    if draws:
        text += f", and p-values came from {draws:,} sign flips of the residuals"
        if record["exchangeability"].keys() - {"strata"}:
            text += ", by whole families"
    if "strata" in record["exchangeability"]:
        text += ", with the strata as covariates"
    return text


def _permutation_test(record: Provenance, draws: int) -> str:
    noun = "sign flips" if flips_signs(record) else "permutations"
    text = f"Permutation p-values came from {draws:,} {noun} of the residuals"
    for role, name in record["exchangeability"].items():
        text += ", " + _EXCHANGEABILITY.get(role, "within the blocks of {}").format(name)
    return f"{text}."


def _across_phenotypes(record: Provenance) -> bool | None:
    """Whether the phenotypes were corrected as one family. None where the result records no such choice."""
    if "correction" in record:
        return record["correction"].get("across_phenotypes")
    across: bool | None = record.get("options", {}).get("across_phenotypes")
    return across


def _corrections(result: xr.Dataset, record: Provenance) -> list[str]:
    sentences = []
    if "correction" in record:
        sentences.append("We controlled the false discovery rate (Benjamini and Hochberg, 1995).")
        if cluster_p := record["correction"].get("cluster_p"):
            text = "Family-wise p-values came from each permutation's largest statistic"
            if "region" not in result.coords:
                text += (
                    f", cluster size and mass at a forming threshold of p ≤ {cluster_p:.3g}, and threshold-free "
                    "cluster enhancement (Smith and Nichols, 2009)"
                )
            sentences.append(f"{text}.")
        primary = primary_of(result)
        if primary and was_chosen(result):
            sentences.append(f"Significance was judged by {primary.phrase}; the other corrections were secondary.")
    across = _across_phenotypes(record)
    if across is not None and "phenotype" in result.dims and "phenotypes" not in record.get("selection", {}):
        sentences.append(f"Corrections ran {'across' if across else 'within'} phenotypes.")
    return sentences


def _selection(result: xr.Dataset, record: Provenance) -> list[str]:
    """What a selection holds, and whether it was corrected by itself or as part of the whole."""
    selection = record.get("selection", {})
    correction = record.get("correction", {})
    came_corrected = kind_of(result).corrected
    sentences = []
    if "nodes" in selection:
        noun = node_noun(result)
        analysed = selection["nodes_analysed"]
        family = analysed if came_corrected else correction.get("nodes")
        sentences.append(_selected(selection["nodes"], analysed, noun))
        if family == analysed:
            sentences.append(f"Corrections were made before this selection of {noun}.")
        elif family:  # older results do not record the family that `correct` was given
            sentences.append(_partly_corrected(family, selection["nodes"], analysed, noun))
    if "phenotypes" in selection:
        analysed = len(selection["phenotypes_analysed"])
        family = analysed if came_corrected else correction.get("phenotypes")
        sentences.append(_selected(selection["phenotypes"], analysed, "phenotypes"))
        if _across_phenotypes(record) is False:
            sentences.append("Corrections ran within phenotypes.")
        elif family == analysed:
            sentences.append(f"Corrections ran across all {analysed:,} phenotypes.")
        elif family:
            sentences.append(_partly_corrected(family, selection["phenotypes"], analysed, "phenotypes"))
    return sentences


def _selected(selected: int, analysed: int, noun: str) -> str:
    return f"We report a selection of {selected:,} of the {analysed:,} {noun} that were analysed."


def _partly_corrected(family: int, selected: int, analysed: int, noun: str) -> str:
    if family == selected:
        return f"Corrections covered only this selection of {noun}."
    return f"Corrections covered {family:,} of the {analysed:,} {noun}."
