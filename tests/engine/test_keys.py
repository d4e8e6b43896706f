"""Work is filed under its inputs, and not under numbers that another machine would round differently."""

import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.cohort.measures import Measures
from cwas_dask.design import model

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


def names(study, regions, table=None, covariates="poly(age, 2) + noise", **options):
    """Of every method's result, and of its blocks."""
    ids = study.table.participant_id
    covariance = pd.DataFrame(np.eye(24) + 0.1, columns=ids)
    design = cw.Design(study.table if table is None else table, test="group", covariates=covariates)
    cohort = cw.open_cohort(study.store)
    results = [method(cohort, design, **options) for method in (cw.skpcr, cw.mdmr, cw.lskm, cw.aspu, cw.bwas_voxel)]
    results += [cw.bwas(cohort, design, **options), cw.skpcr(cohort, design, solver="streaming", **options)]
    results += [
        cw.skpcr(cohort, design, subject_covariance=covariance),
        cw.follow_up(cohort, design, np.arange(cohort.n_nodes) < 3),
    ]
    cohort = cw.open_cohort(regions.store)
    results += [method(cohort, design, **options) for method in (cw.glm, cw.nbs, cw.taspu)]
    results += [cw.msnr(cohort, design, communities=regions.communities, **options)]
    return [(result.attrs["key"], sorted(map(str, result.__dask_graph__().layers))) for result in results]


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["permutation", "robust"])
def test_other_rounding_gives_the_same_keys(study, regions, monkeypatch, inference):
    before, nudged = names(study, regions, inference=inference), []

    def nudge(owner, name):
        original = getattr(owner, name)

        def rounded_differently(*arguments, **options):
            nudged.append(name)
            values = original(*arguments, **options)
            return (values[0] * (1 + 1e-13), values[1]) if name == "eigh" else values * (1 + 1e-13)

        monkeypatch.setattr(owner, name, rounded_differently)

    nudge(model, "orthonormal_residuals")
    nudge(np.linalg, "eigh")
    nudge(np, "average")
    nudge(Measures, "__getitem__")
    assert names(study, regions, inference=inference) == before
    assert len(set(nudged)) == 4


@pytest.mark.slow
def test_other_inputs_give_other_keys(study, regions):
    older, swapped = study.table.copy(), study.table.copy()
    older.loc[0, "age"] += 1e-6
    swapped.loc[0, "group"] = {"patient": "control", "control": "patient"}[swapped.group[0]]
    changes = [{}, {"table": older}, {"table": swapped}, {"covariates": "poly(age, 3) + noise"}]
    changes += [{"covariates": "poly(age, 2) + likeness"}]
    keys = [key for change in changes for key, _ in names(study, regions, inference="permutation", **change)]
    assert len(set(keys)) == len(keys)
