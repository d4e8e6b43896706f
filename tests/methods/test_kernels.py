"""Kernels, operators, Q, the omnibus test and target masks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import pdist, squareform
from sklearn.decomposition import KernelPCA

import cwas_dask as cw
from cwas_dask.arguments.specs import Spec
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.space.operators import operator_matrix
from cwas_dask.space.space import Mesh, surface_space, volume_space
from tests import definitions, support
from tests.support import refused

ONE_SEED = np.arange(support.blob_mask().sum()) == 40


@pytest.fixture(scope="module")
def maps(study):
    z = definitions.fisher_z(study.series)[:, 40]
    return z - z.mean(axis=0)


def assert_components(study, expected, **options):
    found = cw.components(study.cohort, components=4, seed_mask=ONE_SEED, cache=False, **options)[0].values
    assert_allclose(np.abs((found * expected).sum(axis=0)), 1, atol=1e-5)


@pytest.mark.parametrize(
    "kernel", ["polynomial", "polynomial(3, offset=0.5)", "sigmoid", "gaussian", "gaussian(sigma=3)"]
)
def test_kernels_equal_scikit_learns(study, maps, kernel):
    scale = 1 / (maps**2).sum(axis=1).mean()
    peer = {
        "polynomial": {"kernel": "poly", "degree": 2, "gamma": scale},
        "polynomial(3, offset=0.5)": {"kernel": "poly", "degree": 3, "gamma": scale, "coef0": 0.5},
        "sigmoid": {"kernel": "sigmoid", "gamma": scale},
        "gaussian": {"kernel": "rbf", "gamma": 0.5 / np.median(pdist(maps)) ** 2},
        "gaussian(sigma=3)": {"kernel": "rbf", "gamma": 0.5 / 9},
    }[kernel]
    assert_components(study, KernelPCA(4, **peer).fit(maps).eigenvectors_, kernel=kernel, operator="identity")


def test_normalised_laplacian_and_subject_covariance(study, maps):
    weights = laplacian(definitions.grid_adjacency(study.mask), normed=True)
    np.fill_diagonal(weights, 1)
    gram = maps @ weights @ maps.T
    assert_components(study, definitions.components(gram, 4), operator="normalized_laplacian")
    covariance = np.cov(np.random.default_rng(0).standard_normal((24, 200)))
    table = pd.DataFrame(covariance, support.ids(24), support.ids(24)).iloc[::-1, ::-1]
    expected = definitions.components(np.linalg.solve(covariance, np.linalg.solve(covariance, gram).T), 4)
    assert_components(study, expected, operator="normalised-laplacian", subject_covariance=table)
    with refused("does not hold sub-023"):
        cw.components(study.cohort, subject_covariance=table.iloc[1:, 1:])
    with refused("positive definite"):
        cw.components(study.cohort, subject_covariance=table * 0 + 1)


@pytest.mark.parametrize("variance", [2, 6])
@pytest.mark.parametrize("kind", ["volume", "surface"])
def test_sparse_gaussian_operator_is_close_to_the_dense_inverse(kind, variance):
    if kind == "volume":
        space, spacing = volume_space(support.blob_mask((9, 8, 7)), support.AFFINE), 4
    else:
        space, spacing = surface_space({"L": Mesh(*support.sheet(18, shuffle=0))}), 3
    points = np.stack([space.coords[axis] for axis in "xyz"], axis=1) / spacing
    dense = np.linalg.inv(np.exp(-squareform(pdist(points)) / (2 * variance)))
    sparse = operator_matrix(Spec("gaussian", (("variance", variance),)), space)
    print(kind, variance, np.linalg.norm(sparse - dense) / np.linalg.norm(dense))
    assert np.linalg.norm(sparse - dense) < 0.1 * np.linalg.norm(dense)
    assert sparse.nnz < 130 * len(space)


def test_gaussian_operator_gives_the_components_of_the_dense_inverse(study, maps):
    dense = np.linalg.inv(np.exp(-squareform(pdist(np.argwhere(study.mask))) / 4))
    found = cw.components(study.cohort, components=2, operator="gaussian", seed_mask=ONE_SEED)[0].values
    assert np.linalg.svd(found.T @ definitions.components(maps @ dense @ maps.T, 4))[1].min() > 0.99


def test_omnibus_is_the_minimum_p_over_every_variant_and_k(study):
    options = {"permutations": 99, "components": 5, "seed_mask": ONE_SEED, "cache": False}
    kernels, operators = ["linear", "polynomial(2)"], ["laplacian", "identity"]
    result = cw.skpcr(study.cohort, study.design, kernel=kernels, operator=operators, **options).compute()
    orders = np.vstack(list(Draws(align(study.design, study.cohort.subjects), 99, 0).orders()))
    y = definitions.residuals(np.float64(study.table.group == "patient"), study.table.age)
    sums, alone = [], []
    for variant in ({"operator": operator, "kernel": kernel} for operator in operators for kernel in kernels):
        vectors = cw.components(study.cohort, components=5, seed_mask=ONE_SEED, **variant)[0].values
        sums += list(np.transpose([definitions.scores(vectors, y[order], study.table.age) for order in orders]))
        alone.append(cw.skpcr(study.cohort, study.design, **variant, **options).p.values[0])
    expected = definitions.minimum_p(np.array(sums), definitions.standardised_maximum(np.array(sums)))
    assert_allclose(result.null_rank[0] / 100, expected)
    assert_array_equal(result.p_variant[0], alone)
    assert result.variant.values[1] == "laplacian, polynomial(degree=2, offset=1)"


def test_target_mask(study, maps):
    targets = study.mask & (np.indices(study.mask.shape)[0] > 2)
    inside = targets[study.mask]
    gram = definitions.gram(maps[:, inside], definitions.laplacian(definitions.grid_adjacency(targets)))
    assert_components(study, definitions.components(gram, 4), target_mask=inside)


@pytest.mark.parametrize("kernel", ["rbf", "polynomial(2.5)", "polynomial(x=1)", "gaussian(0)", "linear(1)", ""])
def test_bad_kernels(study, kernel):
    with refused("kernel"):
        cw.skpcr(study.cohort, study.design, kernel=kernel)
