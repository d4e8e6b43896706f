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
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import cohort_record
from cwas_dask.study.study import Aligned, Resampling


def align_paired(
    after: Store, baseline: Cohort, design: Design | None, resampling: Resampling, labels: Sequence[str] = ()
) -> tuple[Scope, Draws, Scope]:
    """Join the design to the subjects who are in both cohorts.

    Returns those subjects in `after`, their draws, and the same subjects in `baseline`. The covariate ``mean_fd``
    stands for the change in motion.
    """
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

    motion_after = after.covariates()["mean_fd"][after.positions(both)]
    motion_before = before.covariates()["mean_fd"][before.positions(both)]
    design = design or Design(pd.DataFrame({"participant_id": both}), covariates="1")
    model = align(design, both, {"mean_fd": motion_after - motion_before}, needs_test=False, labels=labels)
    record: Provenance = {
        "subjects_dropped": model.record["subjects_dropped"] | unpaired,
        "baseline": cohort_record(before),
    }
    draws = Draws.checked(
        replace(model, record=model.record | record), resampling.permutations, resampling.random_state
    )
    if not model.phenotypes:
        changes = {"mean_fd"} - set(question_of(design).table.header)
        draws = replace(draws, model=_of_the_mean(draws.model, changes))
    scope_after = Scope(after, after.positions(model.subjects))
    scope_before = Scope(before, before.positions(model.subjects))

    def differences() -> NoiseSample:
        """Sample the changes in connectivity. Variances add, so a change has 1 / (1/T₁ + 1/T₂) effective frames."""
        if not model.phenotypes:  # the test of a mean flips signs under either rule
            return NoiseSample([])
        new = Aligned(model, scope_after).noise_sample
        old = Aligned(model, scope_before).noise_sample
        assert new.frames is not None
        assert old.frames is not None
        changes = [later - earlier for later, earlier in zip(new.features, old.features, strict=True)]
        return NoiseSample(changes, 1 / (1 / new.frames + 1 / old.frames))

    draws = replace(draws, model=with_inference(draws.model, resampling.inference, differences))
    return scope_after, draws, scope_before


def _of_the_mean(model: Model, changes: set[str]) -> Model:
    """Return the model that tests the intercept, which is the mean difference.

    That difference is taken where the covariates named in `changes` are 0, and the others are at their means.
    """
    if model.record["exchangeability"]:
        raise InputError(
            "The test of a mean difference flips each subject's sign alone. Leave out strata and families."
        )
    columns = [values if name in changes else values - values.mean(axis=0) for name, values in model.covariates]
    # The intercept comes last, so the last column is what the covariates leave of it.
    spanned = orthonormal_residuals(np.hstack([*columns, model.basis[:, :1]]), model.basis[:, :0])
    return replace(
        model,
        basis=spanned[:, :-1],
        phenotypes={MEAN: spanned[:, -1:]},
        contrasts={MEAN: {MEAN: np.ones(len(model.subjects))}},
        record=model.record | {"test": MEAN},
    )
