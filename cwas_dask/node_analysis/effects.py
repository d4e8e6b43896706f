"""The size of each node's effect: cross-validated, and at each site (docs/guides/effects.md)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Model
from cwas_dask.engine.graph import Output
from cwas_dask.engine.memory import Need
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.keys import digest
from cwas_dask.node_analysis.folds import FEWEST_ROWS, Folds, balanced_folds, inseparable
from cwas_dask.numerics.statistics.distance import residual_kernel
from cwas_dask.numerics.statistics.kernel_pca import leading_components

Summary = TypeVar("Summary")
Part = tuple[list[int], Folds]  # some phenotypes that have one inference rule, by position, and their folds

MOST_COMPONENTS = 50
_MOST_OF_A_KERNEL = 20  # a test of the whole kernel rests on its leading components
_USABLE = f"needs {FEWEST_ROWS} subjects or scans that differ in the phenotype, and enough others to fit it"


def _levels(labels: np.ndarray) -> dict[Any, np.ndarray]:
    return {level: np.flatnonzero(labels == level) for level in sorted(set(labels) - {""})}


def _parts(model: Model, members: Sequence[np.ndarray]) -> list[Part]:
    """For the phenotypes of one column."""
    names, parts = list(model.phenotypes), []
    for robust in model.rules:
        own = [name for name in names if (name in model.robust) == robust and model.phenotypes[name].shape[1] == 1]
        parts += [([names.index(name) for name in own], Folds.of(model, own, members))] if own and members else []
    return parts


def _validation(draws: Draws, asked: int | str) -> tuple[list[Part], object]:
    """The folds, and what identifies them."""
    model, source, names = draws.model, draws.model.record["table"], list(draws.model.phenotypes)
    if wide := [name for name, y in model.phenotypes.items() if y.shape[1] > 1]:
        raise InputError(
            f"{source}: {listing(map(repr, wide))} has several columns, so no one correlation describes it. Test one "
            "level against another, or leave out --cross-validate."
        )
    if isinstance(asked, str):
        identity, levels = model.labels[asked], _levels(model.labels[asked])
        labels, parts = list(levels), _parts(model, list(levels.values()))
        if missing := [subject for subject, level in zip(model.subjects, identity, strict=True) if not level]:
            warn(f"{source}: {asked!r} is missing for {listing(missing)}, so they are only used for training.")
    else:
        units = inseparable(model)
        if asked > (most := min(units.max() + 1, len(units) // FEWEST_ROWS)):
            raise InputError(
                f"--cross-validate is {asked}, but a fold needs {FEWEST_ROWS} subjects or scans and whole families, "
                f"so there is room for {counted(most, 'fold')}. Ask for fewer."
            )
        given = [column for name in names for column in model.contrasts[name].values()]
        identity = np.array([balanced_folds(column, units, asked, draws.random_state) for column in given])
        labels = [str(number + 1) for number in range(asked)]
        parts = [
            ([at], Folds.of(model, [names[at]], list(_levels(dealt).values()))) for at, dealt in enumerate(identity)
        ]
    usable = {names[at]: row > 0 for own, folds in parts for at, row in zip(own, folds.sizes, strict=True)}
    for name in names:
        if np.sum(usable.get(name, 0)) < 2:
            raise InputError(
                f"{source}: --cross-validate {asked} leaves under two usable folds for {name!r}. Each {_USABLE}. "
                "Give a small number of folds, or a column with larger groups."
            )
        if unused := [label for label, used in zip(labels, usable[name], strict=True) if not used]:
            warn(f"{source}: r_cv of {name!r} leaves out the fold {listing(unused)}. A fold {_USABLE}.")
    return parts, identity


@dataclass(frozen=True, eq=False)
class Effects:
    """What a job works out besides its test. By default, nothing."""

    model: Model | None = None
    validation: Sequence[Part] = ()
    sites: Sequence[Part] = ()
    options: dict[str, Any] = field(default_factory=dict)  # for the provenance
    key: tuple[str, ...] = ()  # to add to the job's

    @classmethod
    def choose(cls, draws: Draws, cross_validate: int | str | None, site: str | None) -> "Effects":
        """Columns are among the model's `labels`. Sites are left out where they cannot be described."""
        model, options = draws.model, dict[str, Any]()
        validation, identity = ([], None) if cross_validate is None else _validation(draws, cross_validate)
        options |= {"cross_validate": cross_validate} if validation else {}
        levels = _levels(model.labels[site]) if site else {}
        sites = validation if site and site == cross_validate else _parts(model, list(levels.values()))
        if used := [at for at in range(len(levels)) if any(folds.folds[at] for _, folds in sites)]:
            sites = [(own, folds.only(used)) for own, folds in sites]
            validation = sites if site == cross_validate else validation
        if len(used) < 2:
            return cls(model, validation, (), options, (digest(options, identity),)) if validation else cls()
        person = model.visits.person if model.visits and model.within else np.arange(len(model.subjects))
        sizes = {name: len(set(person[rows])) for at, (name, rows) in enumerate(levels.items()) if at in used}
        options |= {"site": site, "site_subjects": sizes}
        return cls(model, validation, sites, options, (digest(options, identity, model.labels[site or ""]),))

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"site": list(self.options["site_subjects"])} if self.sites else {}

    @property
    def outputs(self) -> dict[str, Output]:
        each = {"phenotype": len(self.model.phenotypes) if self.model else 0}
        sizes = {"r_cv": each} if self.validation else {}
        if self.sites:
            sizes |= dict.fromkeys(("r_site", "r_site_left_out"), each | {"site": len(self.coords["site"])})
        return {name: Output(np.float32, own) for name, own in sizes.items()}

    def need(self, components: int | None = None) -> Need:
        """Without a number of `components`, there is room to find them from a kernel."""
        rows = len(self.model.subjects) if self.model else 0
        return Need(40 * rows * (components or rows))

    def of_kernel(self, kernel: np.ndarray, robust: bool) -> np.ndarray:
        """Components, for a method whose test needs none."""
        assert self.model
        adjusted = self.model.noise.equalised(kernel) if robust else residual_kernel(kernel, self.model.flipped.basis)
        return leading_components(adjusted, max(1, min(_MOST_OF_A_KERNEL, self.model.flipped.residual_dof // 2)))

    def __call__(
        self, summaries: Mapping[bool, Summary], components: Callable[[Summary, bool], np.ndarray]
    ) -> dict[str, np.ndarray]:
        """One seed's `outputs`, from its summary under each inference rule."""
        if not self.model:
            return {}
        vectors = {robust: components(summary, robust) for robust, summary in summaries.items()}
        of = [vectors[name in self.model.robust] for name in self.model.phenotypes]
        out = {name: np.full(tuple(output.sizes.values()), np.nan) for name, output in self.outputs.items()}
        for own, folds in self.sites:
            out["r_site_left_out"][own], out["r_site"][own] = folds.correlations(of[own[0]], in_sample=True)
        for own, folds in self.validation:
            r = out["r_site_left_out"][own] if self.validation is self.sites else folds.correlations(of[own[0]])[0]
            out["r_cv"][own] = np.average(np.nan_to_num(r), axis=1, weights=folds.sizes)
        return out


NO_EFFECTS = Effects()
