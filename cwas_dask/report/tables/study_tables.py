"""The report's account of the study: who was analysed, their scans' quality, the design and the inference rule."""

import math
from collections.abc import Sequence

import xarray as xr

from cwas_dask.design.phenotypes.terms import INTERACTION, LEVELS, MEASURE, TESTED, TRANSFORMATION
from cwas_dask.design.sample import FEWEST, RARE
from cwas_dask.errors import listing
from cwas_dask.provenance import InferenceRecord, Provenance, Sample, TermRecord
from cwas_dask.report.methods_paragraph import flips_signs
from cwas_dask.report.tables.page_tables import PageTable
from cwas_dask.results.primary import primary_of, was_chosen

_MOST_LEVELS = 40
_MOST_NAMED = 20
_MOST_LEVELS_OF_A_TERM = 8
_MEASURES = {"mean_fd": "Mean framewise displacement (mm)", "frames": "Frames", "coverage": "Share of nodes covered"}
_ROLES = {"strata": "Exchanged within", "family": "Families", "zygosity": "Twins", "blocks": "Exchangeability blocks"}
_JOINS = {"ids_joined_by": "Ids", "visits_joined_by": "Visits", "regions_joined_by": "Regions"}
_MOST_TERMS = 12  # of each role
_RULES = {
    "permutation": "Residuals were {drawn}. This assumes that subjects' noise does not go with what is tested.",
    "robust": "Each subject's own noise was allowed for.",
}
_ASKED = {"auto": "auto: robust only where a check before the analysis calls for it"}


def _mean_and_sd(pair: Sequence[float] | None) -> str:
    """A mean and its standard deviation, both to the second digit of the latter."""
    if pair is None:
        return "withheld"
    mean, spread = pair
    if spread > 1e-9 * abs(mean):
        decimals = max(1 - math.floor(math.log10(spread)), 0)
        text = f"{mean:,.{decimals}f} ({spread:,.{decimals}f})"
    else:
        text = f"{mean:,g} (0)"
    return text.replace("-", "−")


def _count(subjects: int | None) -> str:
    return "withheld" if subjects is None else f"{subjects:,}"


def _header(sample: Sample) -> list[str]:
    return ["", *(f"{sample['by']}: {level}" for level in sample["groups"]), "All"]


def sample_table(record: Provenance) -> PageTable | None:
    """The subjects' counts and means, in each tested group and in all."""
    sample = record.get("sample")
    if not sample:
        return None
    rows = [["Subjects", *map(_count, sample["subjects"])]]
    if "visits" in record:
        rows.append(["Scans", *map(_count, sample["scans"])])
    for name, pairs in sample["means"].items():
        rows.append([f"{name}, mean (SD)", *map(_mean_and_sd, pairs)])

    notes = []
    if RARE in sample["groups"] or any(RARE in levels for levels in sample["counts"].values()):
        notes.append(
            f"Levels with fewer than {FEWEST} subjects are pooled, and figures that would tell of so few are withheld."
        )
    for name, levels in sample["counts"].items():
        for level, counts in list(levels.items())[:_MOST_LEVELS]:
            rows.append([f"{name}: {level}", *map(_count, counts)])
        if len(levels) > _MOST_LEVELS:
            notes.append(f"provenance.json has the other levels of {name}.")
    if "visits" in record:
        notes.append("Counts are of subjects, who may be in several levels; means are of scans.")
    return PageTable("Who was analysed", _header(sample), rows, notes)


def quality_table(record: Provenance) -> PageTable | None:
    """The scans' motion, length and coverage, in each tested group and in all."""
    sample = record.get("sample")
    if not sample or not sample["quality"]:
        return None
    quality = sample["quality"]
    rows = [[_MEASURES.get(name, name), *map(_mean_and_sd, pairs)] for name, pairs in quality.items()]
    notes = ["Mean (SD). A measure that goes with a phenotype gives a warning below; the cwas qc command shows more."]
    if "baseline" in record and "mean_fd" in quality:
        notes.append("Motion is the change from the baseline run.")
    if quality.keys() <= {"frames", "coverage"}:
        notes.append("Motion was not recorded.")
    return PageTable("Quality of the scans", _header(sample), rows, notes)


def design_table(record: Provenance) -> PageTable | None:
    """What was tested, in whom, and with what held constant."""
    if "test" not in record:
        return None
    tested = record["test"]
    rows = [("Tested", tested if isinstance(tested, str) else listing(tested, _MOST_NAMED))]
    if analysed := record.get("selection", {}).get("phenotypes_analysed"):
        rows.append(("Selected from", f"{len(analysed):,} phenotypes"))
    rows.append(("Covariates", "none" if record["covariates"] in ("", "1") else record["covariates"]))
    if "where" in record:
        rows.append(("Subset", record["where"]))
    if "visits" in record:
        rows.append(("Visits", "{scans:,} scans, compared {kind}".format(**record["visits"])))
    for role, name in record["exchangeability"].items():
        rows.append((_ROLES.get(role, role), name))
    return PageTable("Design", (), rows)


def _how_read(term: TermRecord) -> str:
    """An entry of the provenance's `terms`, in words."""
    if term["type"] == INTERACTION:
        return "an interaction of " + " and ".join(f"{part['name']} ({_how_read(part)})" for part in term["parts"])
    if term["type"] == TRANSFORMATION:
        return "a transformation"
    kind = "a measure from the scans" if term["type"] == MEASURE else "a number"
    if "levels" not in term:
        return f"{kind}, with a slope"
    text = f"{term['level_count']:,} levels" if term["type"] == LEVELS else f"{kind} with two values"
    compared = term.get("compared")
    reference = term["reference"]
    if term["level_count"] == 2:
        return f"{text}: {compared} against the reference, {reference}"
    if shown := term["levels"][:_MOST_LEVELS_OF_A_TERM]:
        text += f": {', '.join(shown)}"
        if term["level_count"] > len(shown):
            text += f" and {term['level_count'] - len(shown):,} more"
    if compared:
        return f"{text}; {compared} against the reference, {reference}"
    return f"{text}; the reference is {reference}"


def reading_table(record: Provenance) -> PageTable | None:
    """Each term's type and levels, and the rules that joined the inputs. Results of earlier releases have none."""
    rows = []
    notes = []
    for role in (TESTED, "covariate"):
        terms = [term for term in record.get("terms", ()) if term["role"] == role]
        for term in terms[:_MOST_TERMS]:
            text = _how_read(term)
            rows.append((f"{term['name']} ({role})", f"{text[0].upper()}{text[1:]}."))
        if len(terms) > _MOST_TERMS:
            notes.append(f"provenance.json has the other {len(terms) - _MOST_TERMS:,} {role} terms.")
    for key, title in _JOINS.items():
        if sentence := record.get(key):
            rows.append((title, str(sentence)))
    return PageTable("How the inputs were read", (), rows, notes) if rows else None


def _rule_rows(record: Provenance, rule: InferenceRecord) -> list[tuple[str, str]]:
    options = record.get("options", {})
    has_draws = options.get("permutations") or "max_permutations" in options
    drawn = "flipped in sign" if flips_signs(record) else "exchanged"
    rows = [("Rule asked for", _ASKED.get(rule["asked"], rule["asked"]))]
    for name, meaning in _RULES.items():
        phenotypes = [phenotype for phenotype, used in rule["used"].items() if used == name]
        if not phenotypes:
            continue
        scope = f", for {listing(phenotypes, _MOST_NAMED)}" if len(phenotypes) < len(rule["used"]) else ""
        if name == "robust" or has_draws:
            rows.append(("Rule used", f"{name}{scope}. {meaning.format(drawn=drawn)}"))
        else:
            rows.append(("Rule used", f"equal noise is assumed{scope}"))
    if linked := [f"{phenotype} (p = {p:.2g})" for phenotype, p in rule["noise_p"].items()]:
        rows.append(("Noise goes with", listing(linked, _MOST_NAMED)))
    return rows


def inference_table(result: xr.Dataset, record: Provenance) -> PageTable | None:
    """The inference rule, the draws and the primary correction."""
    rows = []
    if "inference_rule" in record:
        rows += _rule_rows(record, record["inference_rule"])
    if draws := record.get("options", {}).get("permutations"):
        rows.append(("Draws", f"{draws:,}, from random state {record.get('random_state', 0)}"))
    primary = primary_of(result)
    if primary and was_chosen(result):
        rows.append(("Primary correction", primary.phrase))
    cluster_p = record.get("correction", {}).get("cluster_p")
    if cluster_p and "region" not in result.coords:
        rows.append(("Clusters formed at", f"p ≤ {cluster_p:.3g}"))
    return PageTable("Inference", (), rows) if rows else None
