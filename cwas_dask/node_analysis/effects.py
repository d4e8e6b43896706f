"""The size of each node's effect: cross-validated, and at each site (docs/guides/effects.md)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Model, Rule
from cwas_dask.engine.graph import Output
from cwas_dask.engine.memory import Need
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.keys import digest
from cwas_dask.node_analysis.folds import FEWEST_ROWS, Folds, balanced_folds, inseparable

_USABLE = f"needs {FEWEST_ROWS} subjects or scans that differ in the phenotype, and enough others to fit it"


class Part(NamedTuple):
    """Some phenotypes that share an inference rule and a division into folds."""

    positions: list[int]  # among the model's phenotypes
    rule: Rule
    folds: Folds


def _levels(labels: np.ndarray) -> dict[Any, np.ndarray]:
    """The rows at each level of a column. A row with a missing label is at none."""
    return {level: np.flatnonzero(labels == level) for level in sorted(set(labels) - {""})}


def _parts(model: Model, fold_rows: Sequence[np.ndarray]) -> list[Part]:
    """For each inference rule, its one-column phenotypes divided into these folds."""
    names = list(model.phenotypes)
    parts = []
    for rule in model.rules:
        chosen = [name for name in names if model.rule_of(name) is rule and model.phenotypes[name].shape[1] == 1]
        if chosen and fold_rows:
            parts.append(Part([names.index(name) for name in chosen], rule, Folds.of(model, chosen, fold_rows)))
    return parts


def _dealt_folds(draws: Draws, count: int) -> tuple[list[Part], np.ndarray]:
    """Deal each phenotype's rows into `count` balanced folds. Also returns each row's fold (phenotype, row)."""
    model = draws.model
    units = inseparable(model)
    most = min(units.max() + 1, len(units) // FEWEST_ROWS)
    if count > most:
        raise InputError(
            f"--cross-validate is {count}, but a fold needs {FEWEST_ROWS} subjects or scans and whole families, "
            f"so there is room for {counted(most, 'fold')}. Ask for fewer."
        )
    parts = []
    assignments = []
    for position, name in enumerate(model.phenotypes):
        (values,) = model.contrasts[name].values()
        fold_of_row = balanced_folds(values, units, count, draws.random_state)
        folds = Folds.of(model, [name], list(_levels(fold_of_row).values()))
        parts.append(Part([position], model.rule_of(name), folds))
        assignments.append(fold_of_row)
    return parts, np.array(assignments)


def _validation(draws: Draws, asked: int | str) -> tuple[list[Part], np.ndarray]:
    """The folds for `cross_validate`, and each row's fold, which identifies them in a key."""
    model = draws.model
    source = model.record["table"]
    names = list(model.phenotypes)
    wide = [name for name, columns in model.phenotypes.items() if columns.shape[1] > 1]
    if wide:
        raise InputError(
            f"{source}: {listing(map(repr, wide))} has several columns, so no one correlation describes it. Test one "
            "level against another, or leave out --cross-validate."
        )
    if isinstance(asked, str):
        assignments = model.labels[asked]
        levels = _levels(assignments)
        labels = list(levels)
        parts = _parts(model, list(levels.values()))
        missing = [subject for subject, level in zip(model.subjects, assignments, strict=True) if not level]
        if missing:
            warn(f"{source}: {asked!r} is missing for {listing(missing)}, so they are only used for training.")
    else:
        parts, assignments = _dealt_folds(draws, asked)
        labels = [str(number + 1) for number in range(asked)]

    usable = {}  # for each phenotype, whether each fold can judge it
    for part in parts:
        for position, sizes in zip(part.positions, part.folds.sizes, strict=True):
            usable[names[position]] = sizes > 0
    for name in names:
        if np.sum(usable.get(name, 0)) < 2:
            raise InputError(
                f"{source}: --cross-validate {asked!r} leaves under two usable folds for {name!r}. Each {_USABLE}. "
                "Give a small number of folds, or a column with larger groups."
            )
        unused = [label for label, used in zip(labels, usable[name], strict=True) if not used]
        if unused:
            warn(f"{source}: r_cv of {name!r} leaves out the fold {listing(unused)}. A fold {_USABLE}.")
    return parts, assignments


@dataclass(frozen=True, eq=False)
class Effects:
    """The effect sizes that a job works out besides its test. By default there are none."""

    model: Model | None = None
    validation: Sequence[Part] = ()
    sites: Sequence[Part] = ()
    options: dict[str, Any] = field(default_factory=dict)  # for the provenance
    key: tuple[str, ...] = ()  # to add to the job's

    @classmethod
    def choose(cls, draws: Draws, cross_validate: int | str | None, site: str | None) -> "Effects":
        """Make the folds. A column that is named must be among the model's `labels`.

        A site that can judge no phenotype is left out, and if under two are left, none is described.
        """
        model = draws.model
        options: dict[str, Any] = {}
        validation: list[Part] = []
        assignments = None
        if cross_validate is not None:
            validation, assignments = _validation(draws, cross_validate)
            options["cross_validate"] = cross_validate

        levels = _levels(model.labels[site]) if site else {}
        sites_are_folds = bool(site) and site == cross_validate
        sites = validation if sites_are_folds else _parts(model, list(levels.values()))
        used = [level for level in range(len(levels)) if any(part.folds.folds[level] for part in sites)]
        if not site or len(used) < 2:
            return cls(model, validation, (), options, (digest(options, assignments),)) if validation else cls()

        sites = [part._replace(folds=part.folds.only(used)) for part in sites]
        if sites_are_folds:
            validation = sites
        person = model.visits.person if model.visits and model.within else np.arange(len(model.subjects))
        names = list(levels)
        subjects = {names[level]: len(set(person[levels[names[level]]])) for level in used}
        options |= {"site": site, "site_subjects": subjects}
        return cls(model, validation, sites, options, (digest(options, assignments, model.labels[site]),))

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"site": list(self.options["site_subjects"])} if self.sites else {}

    @property
    def outputs(self) -> dict[str, Output]:
        phenotypes = {"phenotype": len(self.model.phenotypes) if self.model else 0}
        outputs = {}
        if self.validation:
            outputs["r_cv"] = Output(np.float32, phenotypes)
        if self.sites:
            by_site = Output(np.float32, phenotypes | {"site": len(self.coords["site"])})
            outputs |= {"r_site": by_site, "r_site_left_out": by_site}
        return outputs

    def need(self, components: int | None = None) -> Need:
        """The memory for that many components. Without a number, there is room to find them from a kernel."""
        rows = len(self.model.subjects) if self.model else 0
        return Need(40 * rows * (components or rows))

    def __call__(self, components: Mapping[Rule, np.ndarray]) -> dict[str, np.ndarray]:
        """One seed's effect sizes, from its components (subject, component) under each inference rule.

        ``r_cv`` (phenotype) is the mean over folds, weighted by their sizes, of the correlation between the predicted
        and the adjusted phenotype. ``r_site`` and ``r_site_left_out`` (phenotype, site) are that correlation at each
        site, with the pattern fitted to everyone and to the other sites.
        """
        out = {name: np.full(tuple(output.sizes.values()), np.nan) for name, output in self.outputs.items()}
        for positions, rule, folds in self.sites:
            left_out, in_sample = folds.correlations(components[rule], in_sample=True)
            out["r_site_left_out"][positions] = left_out
            out["r_site"][positions] = in_sample
        for positions, rule, folds in self.validation:
            if self.validation is self.sites:
                held_out = out["r_site_left_out"][positions]
            else:
                held_out = folds.correlations(components[rule])[0]
            out["r_cv"][positions] = np.average(np.nan_to_num(held_out), axis=1, weights=folds.sizes)
        return out


NO_EFFECTS = Effects()
