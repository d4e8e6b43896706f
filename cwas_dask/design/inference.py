"""Choosing between the papers' permutation test and the robust test, for each phenotype."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Model
from cwas_dask.design.phenotypes.terms import direction_of
from cwas_dask.errors import InputError, check_choice, listing, warn
from cwas_dask.numerics.statistics.linear import feature_slices, residualise
from cwas_dask.numerics.statistics.minp import share_at_least

RULES = ("auto", "permutation", "robust")
_MANY_VISITS = "Over three visits or more, subjects may each change in their own way, so the robust test is used."
_CHECK_DRAWS = 999
SWITCH_ON_SIZE, SWITCH_ON_SIGN = 0.1, 0.02
FEWEST_UNITS, _AMPLE_SUBJECTS = 8, 40


@dataclass(frozen=True, eq=False)
class NoiseSample:
    """What shows how noisy subjects are."""

    features: Sequence[np.ndarray]  # each is (subject, feature)
    frames: np.ndarray | None = None


def noise_levels(model: Model, features: np.ndarray) -> list[np.ndarray]:
    """Each subject's variance about the full model of each phenotype, so that a true effect is not taken for noise."""
    tested = np.hstack(list(model.phenotypes.values()))
    squares, crossed, inner = np.zeros(len(tested)), np.zeros(tested.shape), np.zeros((tested.shape[1],) * 2)
    for part in feature_slices(features):
        residuals = residualise(features[:, part], model.basis)
        slopes = tested.T @ residuals
        squares += np.einsum("sf,sf->s", residuals, residuals)
        crossed, inner = crossed + residuals @ slopes.T, inner + slopes @ slopes.T
    levels, low = [], 0
    for y in model.phenotypes.values():
        own, low = slice(low, low + y.shape[1]), low + y.shape[1]
        left = squares + (y * (y @ inner[own, own] - 2 * crossed[:, own])).sum(axis=1)
        room = 1 - np.square(model.basis).sum(axis=1) - np.square(y).sum(axis=1)
        mean = max(left.sum() / room.sum(), 1e-30)
        levels.append(np.where(room > 1e-3, left / np.maximum(room, 1e-3) / mean, 1).clip(1e-3))
    return levels


def two_sided(statistics: np.ndarray) -> float:
    """The p of the most extreme row of (measure, draw). A row that draws leave the same has no say."""
    spread = statistics.std(axis=1, keepdims=True)
    scores = np.abs(statistics - statistics.mean(axis=1, keepdims=True)) / np.where(spread > 1e-5, spread, np.inf)
    return float(share_at_least(scores.max(axis=0), scores.max(axis=0)[0] * (1 - 1e-6)))


def noise_goes_with(model: Model, sample: NoiseSample) -> dict[str, float]:
    """The phenotypes that subjects' noise goes with, and the p of that. No random state has a say.

    Noise may follow the size of the residual phenotype, as in a small and noisy group, or its sign.
    """
    measured = [noise_levels(model, features) for features in sample.features]
    known = [] if sample.frames is None else [np.mean(sample.frames) / sample.frames]
    found: dict[str, float] = {}
    if not measured:
        return found
    for (name, y), *levels in zip(model.phenotypes.items(), *measured, strict=True):
        (drawn,) = Draws(replace(model, phenotypes={name: y}, visits=None), _CHECK_DRAWS, 0).build()
        noise = np.array([*levels, *known])
        by_size = two_sided(drawn.expand(noise @ np.square(drawn.distinct).sum(axis=0)))
        slopes = np.log(noise) @ drawn.distinct
        by_sign = two_sided(drawn.expand(slopes[0] if len(slopes) == 1 else np.linalg.norm(slopes, axis=0)))
        if by_size <= SWITCH_ON_SIZE or by_sign <= SWITCH_ON_SIGN:
            found[name] = min(by_size, by_sign)
    return found


def _described_link(model: Model, sample: NoiseSample, name: str, p: float) -> str:
    """A phenotype that noise goes with and, if it has two levels of subjects, the noisier."""
    direction = direction_of(model.record, name)
    if direction is None or model.within:
        return f"{name!r} (p = {p:.2g})"
    (noise,) = noise_levels(replace(model, phenotypes={name: model.phenotypes[name]}), sample.features[0])
    (contrast,) = model.contrasts[name].values()
    slope = np.log(noise) @ (contrast - model.basis @ (model.basis.T @ contrast))
    return f"{name!r} (p = {p:.2g}; higher in {direction.higher(slope) or 'neither level'})"


def design_obstacle(model: Model) -> str | None:
    """Why this design has no sound robust test."""
    flipped, units = model.flipped, model.noise.units.max() + 1
    if units < FEWEST_UNITS:
        return f"{units} independent subjects or families are too few to flip"
    added = flipped.basis.shape[1] - model.basis.shape[1]
    if added > len(model.subjects) / 3 or (added and flipped.residual_dof < 2):
        return "the strata or blocks are too small for their means to be removed"
    if not all(y.any(axis=0).all() for y in flipped.phenotypes.values()):
        return "the strata or blocks explain the phenotype, or a level of it"
    return None


def _weighty_units(model: Model, name: str) -> float:
    """How many units of equal size would make as many different sign flips."""
    sizes = np.bincount(model.noise.units, np.square(model.flipped.phenotypes[name]).sum(axis=1))
    return float(sizes.sum() ** 2 / np.square(sizes).sum())


def with_inference(model: Model, asked: str, sample: Callable[[], NoiseSample], obstacle: str | None = None) -> Model:
    """The model with each phenotype's rule. `obstacle` says why the method's options have no sound robust form."""
    check_choice("inference", asked, RULES)
    obstacle = None if asked == "permutation" else obstacle or design_obstacle(model)
    if asked == "robust" and obstacle:
        raise InputError(f"There is no sound robust test here: {obstacle}. Change that, or use --inference auto.")
    linked = noise_goes_with(model, sample()) if asked != "permutation" else {}
    robust = frozenset(model.phenotypes if asked == "robust" else () if obstacle else linked)
    notes = []
    if asked == "auto" and model.many_visits and not obstacle:
        robust = frozenset(model.phenotypes)
        notes += [_MANY_VISITS] * (not linked)
    if linked and asked == "auto":
        measured = sample()
        links = [_described_link(model, measured, name, p) for name, p in linked.items()]
        cause = f"Subjects' noise goes with {listing(links)}"
        notes.append(
            f"{cause}, so the p-values may be far too small, and there is no robust test here: {obstacle}."
            if obstacle
            else f"{cause}, which permutation could mistake for an effect, so the robust test is used."
        )
    if few := [name for name in model.phenotypes if name in robust and _weighty_units(model, name) < FEWEST_UNITS]:
        notes.append(
            f"A handful of subjects or families carry {listing(map(repr, few))}, as in a very small group, so the "
            "robust test can find little."
        )
    elif robust and len(model.record["subjects_used"]) < _AMPLE_SUBJECTS:
        notes.append(
            f"With under {_AMPLE_SUBJECTS} subjects the robust test is approximate: its family-wise error can reach "
            "twice the level. Treat a p near 0.05 with care."
        )
    for note in notes:
        warn(note)
    rules = {name: "robust" if name in robust else "permutation" for name in model.phenotypes}
    record = {"inference_rule": {"asked": asked, "used": rules, "noise_p": linked, "notes": notes}}
    return replace(model, robust=robust, record=model.record | record)


def as_one_test(model: Model) -> Model:
    """For phenotypes that are tested together: if any is robust, all are."""
    if not model.robust:
        return model
    rule = model.record["inference_rule"] | {"used": dict.fromkeys(model.phenotypes, "robust")}
    return replace(model, robust=frozenset(model.phenotypes), record=model.record | {"inference_rule": rule})
