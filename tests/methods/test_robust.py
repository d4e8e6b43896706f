"""The robust test's statistics against their definitions."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from tests import definitions, support

NODES = (0, 57, 120)
ROBUST = {"inference": "robust", "permutations": 59}


@pytest.fixture(params=["free", "strata", "families"])
def case(request, study):
    table = study.table.assign(family=np.repeat(range(12), [1, 2, 3] * 4))
    blocks = {"free": {}, "strata": {"strata": "site"}, "families": {"family": "family"}}[request.param]
    design = cw.Design(table, test="score", covariates="age", **blocks)
    strata = [table.site == "a", table.site == "b"] if "strata" in blocks else []
    covariates = np.column_stack([table.age, *strata])
    families = table.family.to_numpy() if "family" in blocks else np.arange(24)
    signs = np.vstack(list(Draws(align(design, study.cohort.subjects), 59, 0).signs()))
    assert all(np.ptp(signs[:, families == family], axis=1).max() == 0 for family in families)
    maker = definitions.residual_maker(covariates)
    return SimpleNamespace(
        design=design,
        maker=maker,
        families=families,
        draws=definitions.flips(table.score.to_numpy(), maker, families, signs),
        z=definitions.fisher_z(study.series),
        seeds=np.isin(np.arange(study.mask.sum()), NODES),
    )


def equalised(kernel, case):
    hollow = case.maker @ (kernel - definitions.own_noise(kernel, case.maker, case.families)) @ case.maker
    return hollow + np.trace(case.maker @ kernel) / np.trace(case.maker) * case.maker


def studentised(kernel, case):
    subject_noise = definitions.own_noise(kernel, case.maker, case.families)
    return ((case.draws @ kernel) * case.draws).sum(axis=1) / ((case.draws @ subject_noise) * case.draws).sum(axis=1)


@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_every_draw_of_skpcr(study, case, solver, monkeypatch):
    monkeypatch.setattr("cwas_dask.engine.reductions.subspace._SUBJECTS_AT_ONCE", 7)
    options = {"components": 5, "solver": solver, "seed_mask": case.seeds, "cache": False}
    result = cw.skpcr(study.cohort, case.design, **options, **ROBUST).compute()
    weights = definitions.laplacian(definitions.grid_adjacency(study.mask))
    for node in NODES:
        vectors = np.linalg.eigh(equalised(definitions.gram(case.z[:, node], weights), case))[1][:, :-6:-1]
        sums = np.cumsum((case.draws @ vectors) ** 2, axis=1).T
        statistic = definitions.standardised_maximum(sums)
        assert_allclose(result.score.sel(node=node), sums[:, 0], atol=1e-4)
        assert_allclose(result.null_statistic.sel(node=node), statistic, atol=2e-3)
        assert_allclose(result.null_rank.sel(node=node) / 60, definitions.minimum_p(sums, statistic))


def test_every_draw_of_the_rivals(study, case):
    mdmr, lskm, aspu = (
        method(study.cohort, case.design, seed_mask=case.seeds, **ROBUST).compute()
        for method in (cw.mdmr, cw.lskm, cw.aspu)
    )
    for node in NODES:
        z = case.z[:, node]
        kernel = case.maker @ z @ z.T @ case.maker
        assert_allclose(lskm.null_statistic.sel(node=node), stats.zscore(studentised(kernel, case)), atol=1e-3)
        ratio = studentised(case.maker @ np.cov(np.delete(z, node, axis=1)) @ case.maker, case)
        dof = np.trace(case.maker)
        assert_allclose(mdmr.null_statistic.sel(node=node), ratio * (dof - 1) / (dof - ratio), rtol=1e-3)
        subject_noise = definitions.own_noise(kernel, case.maker, case.families)
        scores = case.draws @ z / np.sqrt(((case.draws @ subject_noise) * case.draws).sum(axis=1))[:, None]
        roots = [np.abs((scores**power).sum(axis=1)) ** (1 / power) for power in range(1, 9)]
        expected = stats.zscore([*roots, np.abs(scores).max(axis=1)], axis=1).max(axis=0)
        assert_allclose(aspu.null_statistic.sel(node=node), expected, atol=2e-3)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2))
def test_no_subjects_or_familys_own_noise_changes_what_is_left_of_a_kernel(seed, largest, lone):
    """Also with a site of one or two, where the noise itself cannot be known."""
    rng = np.random.default_rng(seed)
    families = np.repeat(range(20), rng.integers(1, largest + 1, 20))
    count = len(families)
    small_site = [np.arange(count) < lone] if lone else []
    covariates = np.column_stack([np.ones(count), rng.standard_normal(count), *small_site])
    noise, features = UnequalNoise(np.linalg.qr(covariates).Q, families), rng.standard_normal((count, 30))
    maker, extra = np.eye(count) - noise.basis @ noise.basis.T, np.cov(features**2) * np.equal.outer(families, families)
    change = noise.equalised(features @ features.T + extra) - noise.equalised(features @ features.T)
    assert_allclose(change, np.trace(maker @ extra) / noise.dof * maker, atol=1e-4)


@pytest.mark.parametrize("sizes", [(8, 30), (7, 12, 25)])
def test_on_one_feature_the_f_is_welchs_and_brown_and_forsythes(sizes):
    group = np.repeat(range(len(sizes)), sizes)
    values = np.random.default_rng(0).standard_normal(len(group)) * (3 - group) + group
    design = np.linalg.qr(np.column_stack([group >= level for level in range(len(sizes))]) * 1.0).Q
    test = UnequalNoise(design[:, :1], np.arange(len(group))).f_test(design[:, 1:], values[:, None])
    r2 = np.square(values @ design[:, 1:]).sum() / np.square(values - values.mean()).sum()
    peer = anova_oneway(values, group, use_var="bf")
    assert_allclose([test.f(r2), test.columns], [peer.statistic, peer.df[0]], rtol=1e-5)
    if len(sizes) == 2:
        welch = stats.ttest_ind(values[group == 0], values[group == 1], equal_var=False)
        assert_allclose(test.f(r2), welch.statistic**2, rtol=1e-5)


def test_links_get_boxs_test_with_noise_pooled_over_them(regions):
    table, ends = regions.table.assign(y=1 * (np.arange(30) < 9)), np.triu_indices(12, 1)
    design = cw.Design(table, test="y", covariates="age")
    edges = definitions.residuals(regions.z[:, *ends], table.age)
    edges /= np.linalg.norm(edges, axis=0)
    maker, y = definitions.residual_maker(table[["age", "y"]]), definitions.residuals(table.y * 1.0, table.age)
    subject_noise = definitions.own_noise(edges @ edges.T, maker, np.arange(30))
    t = (
        y
        @ edges
        / np.sqrt(y @ subject_noise @ y / np.trace(maker @ subject_noise) * np.square(maker @ edges).sum(axis=0))
    )
    p = 2 * stats.t.sf(
        np.abs(t), np.trace(maker @ subject_noise) ** 2 / np.trace(maker @ subject_noise @ maker @ subject_noise)
    )
    for method in (cw.glm, cw.nbs):
        result = method(regions.cohort, design, **ROBUST).compute()
        assert_allclose(result.t.values[ends], t, atol=1e-4)
        assert_allclose(result.p.values[ends], p, rtol=1e-3)


@pytest.mark.slow
def test_bwas_gives_the_robust_glms_z(study, tmp_path):
    design = cw.Design(study.table, test="group", covariates="age", strata="site")
    links = cw.links(cw.bwas(study.cohort, design, cdt=3.5, **ROBUST).compute())
    by_voxel = pd.Series(range(study.mask.sum()), pd.MultiIndex.from_arrays(np.nonzero(study.mask)))
    ends = [by_voxel[list(map(tuple, links[[f"i{n}", f"j{n}", f"k{n}"]].values))].to_numpy() for n in (1, 2)]
    glm = cw.glm(support.region_cohort(tmp_path, study.series), design, **ROBUST).compute()
    assert len(links) > 40
    # One pools the noise over a sample of the links, and the other over all.
    assert_allclose(np.abs(links.z), stats.norm.isf(glm.p.values[*ends] / 2), rtol=0.02)
