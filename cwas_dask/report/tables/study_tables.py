"""The report's account of the study: who was analysed, their scans' quality, the design and the inference rule."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from cwas_dask.design.phenotypes.terms import INTERACTION, LEVELS, MEASURE, TESTED, TRANSFORMATION
from cwas_dask.design.sample import FEWEST, RARE
from cwas_dask.errors import listing
from cwas_dask.report.summary import flips_signs
from cwas_dask.report.tables.page_tables import PageTable
from cwas_dask.results.primary import primary_of, was_chosen

_MOST_LEVELS = 40
_MOST_NAMED = 20
_MEASURES = {"mean_fd": "Mean framewise displacement (mm)", "frames": "Frames", "coverage": "Share of nodes covered"}
_ROLES = {"strata": "Exchanged within", "family": "Families", "zygosity": "Twins", "blocks": "Exchangeability blocks"}
_JOINS = {"ids_joined_by": "Ids", "visits_joined_by": "Visits", "regions_joined_by": "Regions"}
_MOST_TERMS = 12  # of each role
_RULES = {
    "permutation": "Residuals were {drawn}. This assumes that subjects' noise does not go with what is tested.",
    "robust": "Each subject's own noise was allowed for.",
}
_ASKED = {"auto": "auto: robust only where a check before the analysis calls for it"}


def _mean(pair: Sequence[float] | None) -> str:
    """To the second digit of its standard deviation."""
    if pair is None:
        return "withheld"
    mean, spread = pair
    places = max(1 - math.floor(math.log10(spread)), 0) if spread > 1e-9 * abs(mean) else None
    return (f"{mean:,g} (0)" if places is None else f"{mean:,.{places}f} ({spread:,.{places}f})").replace("-", "−")


def _count(subjects: int | None) -> str:
    return "withheld" if subjects is None else f"{subjects:,}"


def _header(sample: Mapping[str, Any]) -> list[str]:
    return ["", *(f"{sample['by']}: {level}" for level in sample["groups"]), "All"]


def sample_table(record: Mapping[str, Any]) -> PageTable | None:
    if not (sample := record.get("sample")):
        return None
    rows = [["Subjects", *(f"{n:,}" for n in sample["subjects"])]]
    rows += [["Scans", *(f"{n:,}" for n in sample["scans"])]] * ("visits" in record)
    rows += [[f"{name}, mean (SD)", *map(_mean, pairs)] for name, pairs in sample["means"].items()]
    pooled = any(RARE in levels for levels in (sample["groups"], *sample["counts"].values()))
    notes = [
        f"Levels with fewer than {FEWEST} subjects are pooled, and figures that would tell of so few are withheld."
    ] * pooled
    for name, levels in sample["counts"].items():
        rows += [[f"{name}: {level}", *map(_count, own)] for level, own in list(levels.items())[:_MOST_LEVELS]]
        notes += [f"provenance.json has the other levels of {name}."] * (len(levels) > _MOST_LEVELS)
    notes += ["Counts are of subjects, who may be in several levels; means are of scans."] * ("visits" in record)
    return PageTable("Who was analysed", _header(sample), rows, notes)


def quality_table(record: Mapping[str, Any]) -> PageTable | None:
    if not (sample := record.get("sample")) or not sample["quality"]:
        return None
    rows = [[_MEASURES.get(name, name), *map(_mean, pairs)] for name, pairs in sample["quality"].items()]
    notes = ["Mean (SD). A measure that goes with a phenotype gives a warning below; the cwas qc command shows more."]
    notes += ["Motion is the change from the baseline run."] * ("baseline" in record and "mean_fd" in sample["quality"])
    notes += ["Motion was not recorded."] * (not sample["quality"].keys() - {"frames", "coverage"})
    return PageTable("Quality of the scans", _header(sample), rows, notes)


def _facts(title: str, rows: Iterator[tuple[str, str]]) -> PageTable | None:
    listed = list(rows)
    return PageTable(title, (), listed) if listed else None


def design_table(record: Mapping[str, Any]) -> PageTable | None:
    def rows() -> Iterator[tuple[str, str]]:
        tested = record["test"]
        yield "Tested", tested if isinstance(tested, str) else listing(tested, _MOST_NAMED)
        if analysed := record.get("selection", {}).get("phenotypes_analysed"):
            yield "Selected from", f"{len(analysed):,} phenotypes"
        yield "Covariates", record["covariates"] if record["covariates"] not in ("", "1") else "none"
        if "where" in record:
            yield "Subset", record["where"]
        if "visits" in record:
            yield "Visits", "{scans:,} scans, compared {kind}".format(**record["visits"])
        for role, name in record["exchangeability"].items():
            yield _ROLES.get(role, role), name

    return _facts("Design", rows()) if "test" in record else None


def _how_read(term: Mapping[str, Any]) -> str:
    """An entry of the provenance's `terms`, in words."""
    if term["type"] == INTERACTION:
        return "an interaction of " + " and ".join(f"{part['name']} ({_how_read(part)})" for part in term["parts"])
    if term["type"] == TRANSFORMATION:
        return "a transformation"
    kind = "a measure from the scans" if term["type"] == MEASURE else "a number"
    if "levels" not in term:
        return f"{kind}, with a slope"
    text = f"{term['level_count']:,} levels" if term["type"] == LEVELS else f"{kind} with two values"
    compared, reference = term.get("compared"), term["reference"]
    if term["level_count"] == 2:
        return f"{text}: {compared} against the reference, {reference}"
    shown = term["levels"][:8]
    if shown:
        others = term["level_count"] - len(shown)
        text += f": {', '.join(shown)}" + (f" and {others:,} more" if others else "")
    return (
        f"{text}; {compared} against the reference, {reference}"
        if compared
        else f"{text}; the reference is {reference}"
    )


def reading_table(record: Mapping[str, Any]) -> PageTable | None:
    """Each term's type and levels, and the rules that joined the inputs. Results of earlier releases have none."""
    rows, notes = [], []
    for role in (TESTED, "covariate"):
        terms = [term for term in record.get("terms", ()) if term["role"] == role]
        for term in terms[:_MOST_TERMS]:
            text = _how_read(term)
            rows.append((f"{term['name']} ({role})", f"{text[0].upper()}{text[1:]}."))
        if len(terms) > _MOST_TERMS:
            notes.append(f"provenance.json has the other {len(terms) - _MOST_TERMS:,} {role} terms.")
    rows += [(title, record[key]) for key, title in _JOINS.items() if record.get(key)]
    return PageTable("How the inputs were read", (), rows, notes) if rows else None


def inference_table(result: xr.Dataset, record: Mapping[str, Any]) -> PageTable | None:
    options = record.get("options", {})

    def rows() -> Iterator[tuple[str, str]]:
        if rule := record.get("inference_rule"):
            yield "Rule asked for", _ASKED.get(rule["asked"], rule["asked"])
            for used, meaning in _RULES.items():
                if names := [name for name, own in rule["used"].items() if own == used]:
                    some = f", for {listing(names, _MOST_NAMED)}" * (len(names) < len(rule["used"]))
                    drawn = used == "robust" or options.get("permutations") or "max_permutations" in options
                    meaning = meaning.format(drawn="flipped in sign" if flips_signs(record) else "exchanged")
                    yield "Rule used", f"{used}{some}. {meaning}" if drawn else f"equal noise is assumed{some}"
            if linked := [f"{name} (p = {p:.2g})" for name, p in rule["noise_p"].items()]:
                yield "Noise goes with", listing(linked, _MOST_NAMED)
        if draws := options.get("permutations"):
            yield "Draws", f"{draws:,}, from random state {record.get('random_state', 0)}"
        if was_chosen(result) and (primary := primary_of(result)):
            yield "Primary correction", primary.phrase
        if (level := record.get("correction", {}).get("cluster_p")) and "region" not in result.coords:
            yield "Clusters formed at", f"p ≤ {level:.3g}"

    return _facts("Inference", rows())
