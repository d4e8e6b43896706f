"""The sampled solver: its definition, its steps' checkpoints, and its null rates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.engine.client import Resources, local_client
from cwas_dask.engine.reductions.sampled import SampledPass
from cwas_dask.engine.stated_jobs import blocks_of
from cwas_dask.space.space import volume_space
from tests import definitions, support, visits
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

MASK, SUBJECTS = support.blob_mask(), 300
SEEDS = np.isin(np.arange(MASK.sum()), [6, 50, 100])
OPTIONS = {"solver": "sampled", "components": 4, "cache": False}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Some subjects lack nodes. The z has those gaps as NaN."""
    series, rng = support.noise(SUBJECTS, MASK.sum(), 20), np.random.default_rng(0)
    for pattern, nodes in enumerate((slice(0, 60), slice(None, None, 2))):
        series[:, :, nodes] += support.noise(SUBJECTS, 1, 20, pattern + 1) * rng.uniform(
            0, 3 - pattern, (SUBJECTS, 1, 1)
        )
    z = definitions.fisher_z(series)
    for subject, nodes in ((3, slice(0, 9)), (4, slice(0, 9)), (5, slice(0, 9)), (140, slice(5, 30)), (141, [100])):
        series[subject][:, nodes] = 0
        z[subject, nodes] = z[subject][:, nodes] = np.nan
    with pytest.warns(cw.CwasWarning, match="kept"):
        return support.volume_cohort(tmp_path_factory.mktemp("large"), series, MASK, min_coverage=0.9), z


def only_blocks(result):
    return blocks_of(result)[0]


def test_components_equal_the_float64_definition(large):
    cohort, z = large
    lazy, weights = (
        cw.components(cohort, seed_mask=SEEDS, **OPTIONS),
        definitions.laplacian(definitions.grid_adjacency(MASK)),
    )
    inside = np.isin(np.arange(SUBJECTS), only_blocks(lazy).job.reduction.sample.scope.subjects)
    assert inside.sum() == 200
    for seed, found in zip(np.flatnonzero(SEEDS), lazy.values, strict=True):
        maps = np.nan_to_num(z[:, seed] - np.nanmean(z[inside, seed], axis=0))
        kernel = maps[inside] @ weights @ maps[inside].T
        np.fill_diagonal(kernel, np.diag(kernel).mean())
        vectors = definitions.components(kernel, 50)
        outside = maps[~inside] @ weights @ maps[inside].T @ vectors / np.sqrt(np.diag(vectors.T @ kernel @ vectors))
        scores = np.empty((SUBJECTS, 50))
        scores[inside], scores[~inside] = vectors * 200**0.5 * outside.std(axis=0), outside - outside.mean(axis=0)
        assert_allclose(abs((found * definitions.components(scores @ scores.T, 4)).sum(axis=0)), 1, atol=5e-3)
        assert_allclose(found.T @ found, np.eye(4), atol=1e-5)


def test_strong_components_are_the_exact_ones(large):
    found, exact = (
        cw.components(large[0], seed_mask=SEEDS, operator="identity", **OPTIONS | {"solver": solver}).values
        for solver in ("sampled", "exact")
    )
    assert (abs((found * exact).sum(axis=1))[:, 0] > 0.98).all()


@pytest.mark.slow
def test_steps_are_kept_and_do_not_depend_on_the_workers(large, tmp_path, monkeypatch):
    design = cw.Design(support.phenotypes(SUBJECTS), test="score", covariates="age")
    options = OPTIONS | {"permutations": 19, "inference": "robust"}
    expected = cw.skpcr(large[0], design, workers=1, **options).compute()
    with local_client(Resources(2, 1, 10**9)):
        result = cw.skpcr(large[0], design, **options)
        assert [step.stage for step in only_blocks(result).plan.given] == ["Learning"] * 4 + ["Projecting"] * 2
        cw.save(result, tmp_path / "workers", report=False)
    assert_allclose(xr.open_zarr(tmp_path / "workers/result.zarr").score, expected.score, atol=1e-3)

    project, calls = SampledPass.project, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return project(*arguments)

    monkeypatch.setattr(SampledPass, "project", failing)
    with pytest.raises(KeyboardInterrupt):
        cw.save(cw.skpcr(large[0], design, workers=2, **options), tmp_path / "stopped", report=False)
    monkeypatch.setattr(SampledPass, "learn", lambda *_: pytest.fail("learned again"))
    cw.save(cw.skpcr(large[0], design, workers=2, **options), tmp_path / "stopped", report=False)
    assert len(calls) == 3
    assert_allclose(xr.open_zarr(tmp_path / "stopped/result.zarr").score, expected.score, atol=1e-3)


@pytest.mark.parametrize("test", ["group", "group:session"])
def test_visits_are_sampled_by_person(tmp_path, test):
    rng, grid = np.random.default_rng(0), volume_space(np.ones((4, 3, 3), bool), np.eye(4))
    table = visits.long_table(rng, 90, 2, 0.2)
    effect = 4.0 * (table.group == "patient") * (table.session > (test != "group"))
    cohort = visits.cohort_apart(tmp_path, grid, table, visits.scans(rng, table, len(grid), 80, effect))
    result = cw.skpcr(cohort, cw.Design(table, test=test), operator="identity", permutations=99, **OPTIONS)
    reduction = only_blocks(result).job.reduction
    assert not set(table.person[reduction.sample.scope.subjects]) & set(table.person[reduction.others.subjects])
    assert (result.p.values[: len(grid) // 4] == 0.01).all()


def test_too_few_subjects_are_refused(study):
    with refused("sampled solver needs"):
        cw.skpcr(study.cohort, study.design, solver="sampled")
