import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cwas_dask as cw
from tests import support
from tests.support import refused

W = np.repeat(np.eye(3), 4, axis=0)


@pytest.fixture(scope="module")
def result(regions):
    return cw.msnr(regions.cohort, regions.design, communities=regions.communities, permutations=99).compute()


def terms(regions, train):
    x = np.column_stack([regions.table.group == "patient", regions.table.age])
    return (x - x[train].mean(axis=0)) / x[train].std(axis=0)


def test_the_fit_reaches_the_optimum_of_a_convex_solver(regions, result):
    train = ~result.held_out.values
    theta, gamma = cp.Variable((12, 12)), [cp.Variable((3, 3)) for _ in range(2)]
    loss = sum(
        cp.sum_squares(a - theta - W @ (x[0] * gamma[0] + x[1] * gamma[1]) @ W.T)
        for a, x in zip(regions.z[train], terms(regions, train)[train], strict=True)
    )
    objective = (
        loss + result.lambda1.item() * cp.normNuc(theta) + result.lambda2.item() * sum(cp.sum(cp.abs(g)) for g in gamma)
    )
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert_allclose(result.gamma, [effects.value for effects in gamma], atol=1e-4)
    theta.value, gamma[0].value, gamma[1].value = result.theta.values, *result.gamma.values
    assert_allclose(objective.value, optimum, rtol=1e-6)
    assert 0 < np.count_nonzero(result.gamma) < result.gamma.size


def test_held_out_errors_and_the_rival_models_equal_their_definitions(regions, result):
    test = result.held_out.values
    x, z, off = terms(regions, ~test), regions.z, ~np.eye(12, dtype=bool)
    predict = np.c_[np.ones(6), x[test]] @ np.linalg.pinv(np.c_[np.ones(24), x[~test]])
    means = W.T @ z @ W / (W.T @ off @ W)
    guesses = [
        result.theta.values + W @ np.tensordot(x[test], result.gamma.values, 1) @ W.T,
        np.tensordot(predict, z[~test], 1),
        off * (W @ np.tensordot(predict, means[~test], 1) @ W.T),
        z[~test].mean(axis=0),
    ]
    assert_allclose(result.error, [((z[test] - guess) ** 2).sum() / 6 for guess in guesses], rtol=1e-5)
    for found, values in ((result.t[:, 0, 5], z[:, 0, 5]), (result.community_t[:, 0, 0], means[:, 0, 0])):
        assert_allclose(found, smf.ols("z ~ group + age", regions.table.assign(z=values)).fit().tvalues[1:], rtol=1e-4)


def test_the_grid_is_refined_around_its_best_and_the_effect_is_found(result):
    assert (np.diff(result.grid_error.min(["step1", "step2"])) <= 1e-12).all()
    best = result.isel(round=-1).isel(result.grid_error[-1].argmin(...))
    assert_allclose([best.grid_lambda1, best.grid_lambda2], [result.lambda1, result.lambda2])
    assert result.p <= 0.02
    assert result.gamma.values.argmax() == 0


@pytest.mark.slow
def test_a_permuted_draw_is_tuned_as_the_observed_data_are(regions):
    design = cw.Design(regions.table, test="score")
    options = {"communities": regions.communities, "permutations": 6}
    permuted = cw.msnr(regions.cohort, design, **options).permuted_error.values
    for draw, order in enumerate(support.orders(design, regions.cohort, 6)[1:]):
        shuffled = cw.Design(regions.table.assign(score=regions.table.score.values[order]), test="score")
        assert_allclose(cw.msnr(regions.cohort, shuffled, **options).error[0], permuted[draw], rtol=1e-9)


def test_communities_from_a_table_or_an_image(cwas, regions, study, tmp_path):
    regions.communities.replace({"c": "n/a"})[::-1].to_csv(tmp_path / "groups.csv", index=False)
    done = cwas(
        "msnr",
        regions.store,
        *regions.arguments,
        "--communities",
        tmp_path / "groups.csv",
        "--permutations",
        19,
        "--out",
        tmp_path / "out",
    )
    assert "4 parcels in no community: R8" in done.stderr
    assert len(pd.read_csv(tmp_path / "out/communities.tsv", sep="\t")) == 2 * 3
    with refused("'R11' must each have one row"):
        cw.msnr(regions.cohort, regions.design, communities=regions.communities[:11])
    i, j, _ = np.indices(study.mask.shape, np.int16)
    atlas, networks = (
        support.write_volume(tmp_path / name, labels)
        for name, labels in (("a.nii", i + 1), ("n.nii", 1 + (i + (j == 0)) // 4))
    )
    result = cw.msnr(study.cohort, study.design, atlas=atlas, communities=networks, permutations=9)
    assert result.source_community.values.tolist() == list("1111222")
