"""Choosing between the papers' permutation test and the robust test, for each phenotype (docs/guides/inference.md)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from cwas_dask.design.model import Model
from cwas_dask.design.phenotypes.terms import direction_of
from cwas_dask.design.resampling.noise_check import NoiseLink, noise_links
from cwas_dask.design.resampling.noise_check import NoiseSample as NoiseSample
from cwas_dask.design.resampling.residuals import PhenotypeResiduals
from cwas_dask.errors import InputError, check_choice, listing, warn
from cwas_dask.provenance import InferenceRecord

RULES = ("auto", "permutation", "robust")
FEWEST_UNITS = 8  # independent subjects or families, for sign flips
_AMPLE_SUBJECTS = 40
_MANY_PHENOTYPES = 20  # with more, the check is all but sure to pick some by chance

Phenotype = TypeVar("Phenotype", bound=PhenotypeResiduals)


@dataclass(frozen=True, eq=False)
class RuleChoice(Generic[Phenotype]):
    """The outcome of `choose_rules`. A phenotype that is neither robust nor untestable is permuted."""

    robust: dict[str, Phenotype]  # those that get the robust test, as that test sees them
    untestable: dict[str, str]  # those for which the robust test was demanded and is not sound, and why
    record: InferenceRecord


def choose_rules(
    model: Model,
    phenotypes: Sequence[Phenotype],
    asked: str,
    sample: Callable[[], NoiseSample],
    obstacle: str | None,
    for_robust_test: Callable[[Phenotype], Phenotype],
) -> RuleChoice[Phenotype]:
    """Choose each phenotype's rule, and warn of what the user should know about the choice.

    Parameters
    ----------
    model
        The subjects, covariates and exchangeability.
    phenotypes
        Their residuals from the model's covariates.
    asked
        One of `RULES`.
    sample
        Reads the data for the noise check. It is not called if permutation was asked for.
    obstacle
        Why the method's options have no sound robust form, if they have none.
    for_robust_test
        Gives a phenotype's residuals in `model.flipped`, or raises an InputError that says why it has no robust test.
    """
    check_choice("inference", asked, RULES)
    links: dict[str, NoiseLink] = {}
    if asked != "permutation":
        obstacle = obstacle or design_obstacle(model)
        if asked == "robust" and obstacle:
            raise InputError(f"There is no sound robust test here: {obstacle}. Change that, or use --inference auto.")
        links = noise_links(model, phenotypes, sample())

    all_need_robust = asked == "robust" or (asked == "auto" and model.many_visits)
    robust: dict[str, Phenotype] = {}
    obstacles: dict[str, str] = {}
    for phenotype in phenotypes:
        if not all_need_robust and phenotype.name not in links:
            continue
        if obstacle:
            obstacles[phenotype.name] = obstacle
            continue
        try:
            robust[phenotype.name] = for_robust_test(phenotype)
        except InputError as reason:
            obstacles[phenotype.name] = str(reason)

    notes = []
    if asked == "auto" and links:
        notes += _notes_on_noise(model, links, obstacles, len(phenotypes))
    elif asked == "auto" and robust:
        notes.append(
            "Over three visits or more, subjects may each change in their own way, so the robust test is used."
        )
    notes += _notes_on_small_samples(model, list(robust.values()))
    for note in notes:
        warn(note)

    untestable = obstacles if asked == "robust" else {}
    tested = [phenotype.name for phenotype in phenotypes if phenotype.name not in untestable]
    record: InferenceRecord = {
        "asked": asked,
        "used": {name: "robust" if name in robust else "permutation" for name in tested},
        "noise_p": {name: links[name].p for name in tested if name in links},
        "notes": notes,
    }
    return RuleChoice(robust, untestable, record)


def with_inference(model: Model, asked: str, sample: Callable[[], NoiseSample], obstacle: str | None = None) -> Model:
    """The model with a rule for each of its phenotypes. The arguments are as for `choose_rules`."""

    def for_robust_test(phenotype: PhenotypeResiduals) -> PhenotypeResiduals:
        return PhenotypeResiduals.complete(model.flipped, phenotype.name)

    choice = choose_rules(model, _phenotypes_of(model), asked, sample, obstacle, for_robust_test)
    return replace(model, robust=frozenset(choice.robust), record=model.record | {"inference_rule": choice.record})


def noise_goes_with(model: Model, sample: NoiseSample) -> dict[str, float]:
    """The model's phenotypes that subjects' noise goes with, and the p of that."""
    return {name: link.p for name, link in noise_links(model, _phenotypes_of(model), sample).items()}


def _phenotypes_of(model: Model) -> list[PhenotypeResiduals]:
    return [PhenotypeResiduals.complete(model, name) for name in model.phenotypes]


def as_one_test(model: Model) -> Model:
    """The model for phenotypes that are tested together: if any gets the robust test, all do."""
    if not model.robust:
        return model
    rule = model.record["inference_rule"] | {"used": dict.fromkeys(model.phenotypes, "robust")}
    return replace(model, robust=frozenset(model.phenotypes), record=model.record | {"inference_rule": rule})


def design_obstacle(model: Model) -> str | None:
    """Why this design has no sound robust test, or None if it has one."""
    units = model.units.max() + 1
    if units < FEWEST_UNITS:
        return f"{units} independent subjects or families are too few to flip"
    flipped = model.flipped
    stratum_columns = flipped.basis.shape[1] - model.basis.shape[1]
    if stratum_columns > len(model.subjects) / 3 or (stratum_columns and flipped.residual_dof < 2):
        return "the strata or blocks are too small for their means to be removed"
    if not all(residuals.any(axis=0).all() for residuals in flipped.phenotypes.values()):
        return "the strata or blocks explain the phenotype, or a level of it"
    return None


def _notes_on_noise(
    model: Model, links: Mapping[str, NoiseLink], obstacles: Mapping[str, str], checked: int
) -> list[str]:
    """A warning for the phenotypes that were switched to the robust test, and one for each obstacle to that."""
    names = list(links)
    if checked > _MANY_PHENOTYPES:
        names.sort(key=lambda name: links[name].p)  # only the first few are shown
    by_obstacle: dict[str | None, list[str]] = {}
    for name in names:
        by_obstacle.setdefault(obstacles.get(name), []).append(_described_link(model, name, links[name]))

    notes = []
    for obstacle, described in by_obstacle.items():
        note = f"Subjects' noise goes with {listing(described)}"
        if obstacle:
            note += f", so the p-values may be far too small, and there is no robust test here: {obstacle}."
        else:
            note += ", which permutation could mistake for an effect, so the robust test is used."
        if checked > _MANY_PHENOTYPES:
            note += " The check picks about one phenotype in eight by chance."
        notes.append(note)
    return notes


def _described_link(model: Model, name: str, link: NoiseLink) -> str:
    """Name a phenotype that noise goes with and, if it has two levels of subjects, the noisier level."""
    direction = direction_of(model.record, name)
    if direction is None or model.within:
        return f"{name!r} (p = {link.p:.2g})"
    return f"{name!r} (p = {link.p:.2g}; higher in {direction.higher(link.slope) or 'neither level'})"


def _notes_on_small_samples(model: Model, robust: Sequence[PhenotypeResiduals]) -> list[str]:
    """At most one warning that the robust test of these phenotypes rests on few subjects."""
    carried_by_few = [phenotype.name for phenotype in robust if _effective_units(model, phenotype) < FEWEST_UNITS]
    if carried_by_few:
        return [
            f"A handful of subjects or families carry {listing(map(repr, carried_by_few))}, as in a very small group, "
            "so the robust test can find little."
        ]
    people = len(model.record["subjects_used"])  # within subjects, a phenotype's rows are scans
    if any(min(people, phenotype.n) < _AMPLE_SUBJECTS for phenotype in robust):
        return [
            f"With under {_AMPLE_SUBJECTS} subjects the robust test is approximate: its family-wise error can reach "
            "twice the level. Treat a p near 0.05 with care."
        ]
    return []


def _effective_units(model: Model, phenotype: PhenotypeResiduals) -> float:
    """Kish's effective number of units, (Σw)² / Σw², where w is a unit's sum of squared residuals."""
    weights = np.bincount(model.units[phenotype.present], np.square(phenotype.residuals).sum(axis=1))
    return float(weights.sum() ** 2 / np.square(weights).sum())
