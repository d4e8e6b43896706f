"""Two cohorts of the same subjects, for paired differences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.store import Store
from cwas_dask.design.align import align
from cwas_dask.design.design import Design, question_of
from cwas_dask.design.draws import Draws
from cwas_dask.design.inference import NoiseSample, with_inference
from cwas_dask.design.model import MEAN, Model
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.numerics.statistics.linear import orthonormal_residuals
from cwas_dask.results.attributes import cohort_record
from cwas_dask.study.study import Aligned, Resampling


def align_paired(
    after: Store, baseline: Cohort, design: Design | None, resampling: Resampling, labels: Sequence[str] = ()
) -> tuple[Scope, Draws, Scope]:
    """The subjects in `after`, their draws, and the same subjects in `baseline`. Their ``mean_fd`` is its change."""
    before = store_of(baseline)
    if after.apart or before.apart:
        raise InputError("With sessions apart, a change needs no --baseline. Leave it out, and give --test session.")
    if not after.space.same_place(before.space) or not after.space.addresses().equals(before.space.addresses()):
        raise InputError(
            f"{before.location}: its {len(before.space):,} nodes are not the {len(after.space):,} of {after.location}. "
            "Ingest both with one mask, that no scan falls short of."
        )
    if after.attrs["key"] == before.attrs["key"]:
        raise InputError(f"{before.location}: it holds the same scans as {after.location}. Give the other runs.")
    both = tuple(subject for subject in after.subjects if subject in set(before.subjects))
    if len(both) < 4:
        raise InputError(
            f"{before.location}: it shares {counted(len(both), 'subject')} with {after.location}. Use the same ids."
        )
    unpaired = dict.fromkeys(sorted(set(after.subjects) ^ set(before.subjects)), "in one cohort only")
    if unpaired:
        warn(f"Dropped {counted(len(unpaired), 'subject')} in one cohort only: {listing(unpaired, 10)}.")
    motion = [store.covariates()["mean_fd"][store.positions(both)] for store in (after, before)]
    design = design or Design(pd.DataFrame({"participant_id": both}), covariates="1")
    model = align(design, both, {"mean_fd": motion[0] - motion[1]}, needs_test=False, labels=labels)
    record = {"subjects_dropped": model.record["subjects_dropped"] | unpaired, "baseline": cohort_record(before)}
    draws = Draws.checked(
        replace(model, record=model.record | record), resampling.permutations, resampling.random_state
    )
    if not model.phenotypes:
        changes = {"mean_fd"} - set(question_of(design).table.header)
        draws = replace(draws, model=_of_the_mean(draws.model, changes))
    scopes = [Scope(store, store.positions(model.subjects)) for store in (after, before)]

    def differences() -> NoiseSample:
        if not model.phenotypes:  # the test of a mean flips signs under either rule
            return NoiseSample([])
        new, old = (Aligned(model, scope).noise_sample for scope in scopes)
        assert new.frames is not None
        assert old.frames is not None
        changes = [a - b for a, b in zip(new.features, old.features, strict=True)]
        return NoiseSample(changes, 1 / (1 / new.frames + 1 / old.frames))

    draws = replace(draws, model=with_inference(draws.model, resampling.inference, differences))
    return scopes[0], draws, scopes[1]


def _of_the_mean(model: Model, changes: set[str]) -> Model:
    """Test the intercept: the difference where the covariates in `changes` are 0, and the others at their means."""
    if model.record["exchangeability"]:
        raise InputError(
            "The test of a mean difference flips each subject's sign alone. Leave out strata and families."
        )
    columns = [values if name in changes else values - values.mean(axis=0) for name, values in model.covariates]
    spanned = orthonormal_residuals(np.hstack([*columns, model.basis[:, :1]]), model.basis[:, :0])
    return replace(
        model,
        basis=spanned[:, :-1],
        phenotypes={MEAN: spanned[:, -1:]},
        contrasts={MEAN: {MEAN: np.ones(len(model.subjects))}},
        record=model.record | {"test": MEAN},
    )
