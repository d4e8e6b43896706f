import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from tests import definitions, support
from tests.support import refused


@pytest.mark.slow
def test_components_and_scores_equal_the_authors(tmp_path):
    reference = np.load(support.shared("reference/voxel_reference.npz"))
    cohort, design = support.reference_study(reference, tmp_path)
    vectors = cw.components(cohort, components=8).values
    signs = np.sign((vectors * reference["components"]).sum(axis=1, keepdims=True))
    error = np.abs(vectors * signs - reference["components"])
    assert np.median(error) < 1e-6
    assert error.max() < 5e-4  # where two eigenvalues nearly meet, rounding turns their vectors
    result = cw.skpcr(cohort, design, components=8, permutations=9)
    assert_allclose(result.score, reference["score"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["laplacian", "identity"])
@pytest.mark.parametrize("test", ["group", "score"])
def test_every_draw_equals_the_float64_definition(study, operator, test):
    design = cw.Design(study.table, test=test, covariates="age + site")
    options = {"components": 6, "operator": operator, "inference": "permutation", "cache": False}
    result = cw.skpcr(study.cohort, design, permutations=99, **options).compute()
    orders = np.vstack(list(Draws(align(design, study.cohort.subjects), 99, 0).orders()))
    y = np.float64(study.table.score if test == "score" else study.table.group == "patient")
    covariates = np.column_stack([study.table.age, study.table.site == "a", study.table.site == "b"])
    adjacency = definitions.grid_adjacency(study.mask)
    weights = definitions.laplacian(adjacency) if operator == "laplacian" else np.eye(len(adjacency))
    z = definitions.fisher_z(study.series)
    for node in (0, 57, 120):
        vectors = definitions.components(definitions.gram(z[:, node], weights), 6)
        statistic, p = definitions.skpcr(vectors, y, covariates, orders)
        assert_allclose(result.score[node], definitions.scores(vectors, y, covariates), atol=1e-4)
        assert_allclose(result.null_statistic[node], statistic, atol=1e-3)
        assert_allclose(result.null_rank[node] / 100, p)
        assert (result.p[node], result.statistic[node]) == (p[0], result.null_statistic[node, 0])


def test_planted_effect_survives_fdr(study):
    result = cw.correct(cw.skpcr(study.cohort, study.design, permutations=999)).compute()
    assert (result.p_fdr[:10] <= 0.05).all()
    assert_allclose(result.p_fdr, multipletests(result.p, method="fdr_bh")[1])
    assert_array_equal(np.stack([result.i, result.j, result.k], 1), np.argwhere(study.mask))


def test_default_components_are_half_the_residual_degrees_of_freedom(study):
    assert cw.skpcr(study.cohort, study.design).sizes["component"] == (24 - 3) // 2


def test_row_order_is_irrelevant_and_the_random_state_is_not(study):
    def p(table, random_state):
        design = cw.Design(table, test="group", covariates="age + site")
        return cw.skpcr(study.cohort, design, permutations=200, random_state=random_state).p.values

    assert_array_equal(p(study.table.sample(frac=1, random_state=1), 5), p(study.table, 5))
    assert (p(study.table, 6) != p(study.table, 5)).mean() > 0.5


def test_seed_mask_limits_the_seeds_and_not_the_targets(study, tmp_path):
    seeds = study.mask & (np.indices(study.mask.shape).sum(axis=0) % 5 == 0)
    file = support.write_volume(tmp_path / "seeds.nii.gz", seeds)
    part = cw.skpcr(study.cohort, study.design, permutations=99, seed_mask=file, cache=False).compute()
    whole = cw.skpcr(study.cohort, study.design, permutations=99).compute()
    assert_array_equal(part.node, np.flatnonzero(seeds[study.mask]))
    assert_allclose(part.score, whole.score.sel(node=part.node), atol=1e-4)
    with refused("seeds.nii.gz", "none of the cohort's nodes"):
        cw.skpcr(study.cohort, study.design, seed_mask=support.write_volume(file, ~study.mask))


def test_relabellings_that_are_the_same_split_tie(tmp_path):
    """Three against three has ten splits, so no p-value can be much below a tenth."""
    cohort = support.region_cohort(tmp_path, support.noise(6, 40))
    with pytest.warns(cw.CwasWarning, match="only 20 distinct permutations"):
        result = cw.skpcr(cohort, cw.Design(support.phenotypes(6), test="group"), permutations=999).compute()
    assert result.p.min() > 0.07
    assert len(np.unique(result.null_statistic[0])) == 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"components": 24}, "at most 23 components"),
        ({"components": 0}, "components is 0"),
        ({"permutations": 0}, "permutations is 0"),
        ({"random_state": -1}, "--random-state is -1"),
        ({"operator": "laplace"}, "Did you mean 'laplacian'"),
        ({"memory": "lots"}, "such as 4GB"),
        ({"workers": 0}, "workers is 0"),
        ({"seed_mask": np.arange(3)}, "booleans"),
    ],
)
def test_bad_options_are_refused_before_any_work(study, options, words):
    with refused(words):
        cw.skpcr(study.cohort, study.design, **options)
