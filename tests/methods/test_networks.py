"""NBS, the graphical lasso and the highly adaptive tests."""

import bct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform
from sklearn.covariance import graphical_lasso

import cwas_dask as cw
from cwas_dask.numerics.networks.graphical_lasso import LassoPath
from cwas_dask.numerics.networks.link_clusters import largest_subnetworks
from tests import definitions, support
from tests.support import refused


def edge_t(edges, y, covariates):
    x, y = definitions.residuals(edges, covariates), definitions.residuals(np.float64(y), covariates)
    r = y @ x / np.linalg.norm(y) / np.maximum(np.linalg.norm(x, axis=0), 1e-12)
    return r * np.sqrt((len(y) - 3) / (1 - r**2))


def largest(heights, threshold, weighted=False):
    matrix = squareform(np.where(heights > threshold, heights - threshold if weighted else 1, 0))
    return np.bincount(connected_components(matrix)[1], matrix.sum(axis=1)).max() / 2


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(2, 15), st.booleans())
def test_largest_subnetworks_equal_their_definition(seed, nodes, weighted):
    ends, thresholds = np.argwhere(np.triu(np.ones((nodes, nodes)), 1)), np.array([0.3, 1, 1.7])
    heights = np.random.default_rng(seed).standard_normal((3, len(ends)), np.float32)
    expected = [[largest(np.float64(row), threshold, weighted) for row in heights] for threshold in thresholds]
    assert_allclose(largest_subnetworks(heights, ends, thresholds, weighted), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("signs", "tail"), [("together", "both"), ("apart", "left"), ("apart", "right")])
def test_nbs_subnetworks_equal_bctpy(tmp_path, signs, tail):
    z, table = (
        np.array([squareform(upper) for upper in np.random.default_rng(0).normal(size=(24, 435))]),
        support.phenotypes(24),
    )
    groups = [z[table.group == level].T for level in ("patient", "control")]
    theirs = bct.nbs_bct(*groups, thresh=2.2, k=2, tail=tail, seed=0)[1]
    result = cw.nbs(
        support.matrix_cohort(tmp_path, z), cw.Design(table, test="group"), cdt=2.2, signs=signs, permutations=9
    )
    ours = result.cluster.where(
        {"both": result.t != 0, "right": result.t > 0, "left": result.t < 0}[tail], 0
    ).values.ravel()
    assert len(np.unique(theirs)) > 2
    assert_array_equal(ours == ours[:, None], theirs.ravel() == theirs.ravel()[:, None])


@pytest.mark.slow
def test_nbs_equals_the_frontal2d_value(tmp_path):
    data = pd.read_csv(support.shared("reference/frontal2D.csv"))
    names = list(dict.fromkeys(name for edge in data.columns[3:] for name in edge.split(".")))
    z = np.zeros((48, 28, 28))
    for edge in data.columns[3:]:
        a, b = map(names.index, edge.split("."))
        z[:, a, b] = z[:, b, a] = data[edge]
    design = cw.Design(data[["Group"]].assign(participant_id=support.ids(48)), test="Group")
    result = cw.nbs(
        support.matrix_cohort(tmp_path, z), design, cluster_p=0.01, signs="together", measure="intensity"
    ).compute()
    assert (result.cluster == 1).sum() == 2 * 28
    assert_allclose(result.excess.where(result.cluster == 1).sum() / 2, 64.52926, rtol=1e-5)


@pytest.mark.parametrize("measure", ["extent", "intensity"])
def test_nbs_p_with_covariates_equals_its_definition(regions, measure):
    design, edges = (
        cw.Design(regions.table, test=["score", "group"], covariates="age"),
        regions.z[:, *np.triu_indices(12, 1)],
    )
    result = cw.nbs(regions.cohort, design, cluster_p=0.2, measure=measure, permutations=99).compute()
    threshold, sizes = stats.t.isf(0.1, 27), []
    for y in (regions.table.score, regions.table.group == "patient"):
        y = definitions.residuals(np.float64(y), regions.table.age)
        t = [edge_t(edges, y[order], regions.table.age) for order in support.orders(design, regions.cohort, 99)]
        sizes.append([max(largest(sign * row, threshold, measure == "intensity") for sign in (1, -1)) for row in t])
    assert_allclose(
        result.p_fwe.min(["source", "target"]), (np.max(sizes, axis=0) >= np.array(sizes)[:, :1]).mean(axis=1)
    )


@pytest.mark.parametrize("penalty", [0.5, 0.2, 0.05, 0.01])
def test_the_lasso_agrees_with_scikit_learn(penalty):
    sample = np.corrcoef(support.noise(1, 20, 80)[0].T)
    covariance, precision = graphical_lasso(sample, penalty, tol=1e-9, enet_tol=1e-11, max_iter=2000)
    ours = LassoPath(sample).fit(0.6).fit(penalty)
    assert_allclose(ours.covariance, covariance, atol=1e-4)
    assert_allclose(ours.precision, precision, atol=1e-3)


@pytest.mark.slow
def test_the_lasso_reaches_the_optimum_on_singular_real_series():
    for file in sorted(support.shared("data/abide_nyu").glob("*.1D"))[::34]:
        sample = np.corrcoef(np.loadtxt(file).T)
        assert np.linalg.eigvalsh(sample)[20] < 1e-6
        path = LassoPath(sample)
        for penalty in (0.3, 0.03, 0.001):
            precision = path.fit(penalty).precision
            gradient, off = (np.linalg.inv(precision) - sample) / penalty, ~np.eye(116, dtype=bool)
            assert np.abs(gradient[off]).max() < 1.02
            assert_allclose(gradient[off & (precision != 0)], np.sign(precision[off & (precision != 0)]), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["taspu", "tanbs"])
def test_every_level_equals_its_definition(regions, method):
    design, age, upper = (
        cw.Design(regions.table, test="score", covariates="age"),
        regions.table.age,
        np.triu_indices(12, 1),
    )
    options = {"powers": "1,2,5,inf"} if method == "taspu" else {"percentiles": [50, 90]}
    result = getattr(cw, method)(regions.cohort, design, densities=[0.3, 0.6], permutations=99, **options).compute()
    assert_allclose(result.density_reached, [0.3, 0.6], atol=0.04)
    y = definitions.residuals(regions.table.score.to_numpy(), age)
    drawn = definitions.residuals(y[support.orders(design, regions.cohort, 99)].T, age).T
    statistics = np.empty((*result.p_single.shape, 100))
    for density, penalty in enumerate(result.penalty.values):
        fits = [
            graphical_lasso(np.corrcoef(series.T), penalty, tol=1e-8, enet_tol=1e-10, max_iter=999)
            for series in np.float64(regions.series)
        ]
        partial = [-theta / np.sqrt(np.outer(np.diag(theta), np.diag(theta))) for _, theta in fits]
        for association, matrices in enumerate(([sigma for sigma, _ in fits], partial)):
            edges = np.arctanh(np.array(matrices)[:, *upper])
            if method == "taspu":
                u = drawn / np.linalg.norm(drawn, axis=1, keepdims=True) @ edges
                rows = [np.abs((u**power).sum(axis=1)) ** (1 / power) for power in (1, 2, 5)] + [np.abs(u).max(axis=1)]
            else:
                t = np.abs([edge_t(edges, phenotype, age) for phenotype in drawn])
                rows = [[largest(row, cut) for row in t] for cut in np.percentile(t[0, edges.any(axis=0)], [50, 90])]
            statistics[association, density] = rows
    p, breaker = np.apply_along_axis(definitions.share_at_least, -1, statistics), stats.zscore(statistics, axis=-1)
    assert_allclose(result.p_single, p[..., 0], atol=0.011)
    for name, axis in (("p_adaptive", 1), ("p_doubly", 1), ("p", 0)):
        p, breaker = np.moveaxis(p, axis, -2), breaker.max(axis=axis)
        p = np.reshape(
            [definitions.minimum_p(-p[index], breaker[index]) for index in np.ndindex(p.shape[:-2])], breaker.shape
        )
        assert_allclose(result[name], p[..., 0], atol=0.021)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["taspu", "tanbs", "nbs"])
def test_the_commands_find_the_planted_edges(cwas, regions, tmp_path, method):
    done = cwas(method, regions.store, *regions.arguments, "--test", "site", "--permutations", 499, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "group: Nothing" not in done.stdout
    assert "site: Nothing is significant" in done.stdout
    edges = pd.read_csv(tmp_path / "edges.tsv", sep="\t").query("phenotype == 'group' and cluster == 1")
    top = edges.nlargest(3, "t" if method == "nbs" else "score")
    assert {*top.source, *top.target} <= {"R0", "R1", "R2", "R3"}


def test_penalties_by_validation_and_by_group(regions):
    result = cw.taspu(regions.cohort, regions.design, densities="cv", permutations=19).compute()
    samples, held = np.array([np.corrcoef(series.T) for series in np.float64(regions.series)]), np.arange(30) % 10

    def likelihood(penalty):
        fits = [
            graphical_lasso(samples[held != fold].mean(axis=0), penalty, tol=1e-8, enet_tol=1e-10)[1] for fold in held
        ]
        return sum(
            np.linalg.slogdet(theta)[1] - (theta * sample).sum() for theta, sample in zip(fits, samples, strict=True)
        )

    chosen = result.penalty.item()
    assert likelihood(chosen) > max(likelihood(chosen * 2), likelihood(chosen / 2))
    with pytest.warns(cw.CwasWarning, match="leak"):
        by_group = cw.taspu(regions.cohort, regions.design, densities=0.3, penalty="group", permutations=19)
    assert_allclose(by_group.density_reached, 0.3, atol=0.03)
    with refused("groups of 3"):
        cw.taspu(regions.cohort, cw.Design(regions.table, test="age"), penalty="group")
    with refused("densities is '0.1,2'"):
        cw.tanbs(regions.cohort, regions.design, densities="0.1,2")
