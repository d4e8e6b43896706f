"""Categorical and joint phenotypes, strata, families and PALM blocks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.simulate.population import pedigree
from tests import support
from tests.support import refused


def orders(table, permutations=300, **options):
    model = align(cw.Design(table, test="score", **options), sorted(table.participant_id))
    return np.vstack(list(Draws(model, permutations, 0).orders()))


@pytest.mark.parametrize(
    ("options", "terms"), [({"test": "site"}, "site"), ({"test": ["score", "C(code)"], "joint": True}, "score + site")]
)
def test_scores_sum_partial_r_squared(study, options, terms):
    table = study.table.assign(code=study.table.site.map({"a": 1, "b": 5, "c": 2}))
    result = cw.skpcr(
        study.cohort,
        cw.Design(table, covariates="age", **options),
        components=3,
        permutations=9,
        inference="permutation",
    )
    data = [table.assign(u=vector) for vector in cw.components(study.cohort, components=3)[5].values.T]
    r2 = [1 - smf.ols(f"u ~ age + {terms}", frame).fit().ssr / smf.ols("u ~ age", frame).fit().ssr for frame in data]
    assert_allclose(result.score[5], np.cumsum(r2), atol=1e-5)


def test_strata_are_never_crossed():
    table = support.phenotypes(30)
    drawn = orders(table, strata="site")
    assert (table.site.to_numpy()[drawn] == table.site.to_numpy()).all()
    assert len(np.unique(drawn[:, 0])) == 10


@given(st.integers(0, 1000), st.integers(8, 40))
def test_family_permutations_preserve_every_relationship(seed, subjects):
    table = pd.concat([support.phenotypes(subjects), pedigree(np.random.default_rng(seed), subjects, True)], axis=1)
    family, kind = table.family.to_numpy(), table.zygosity.to_numpy()
    related = (family == family[:, None]) * (1 + (kind == kind[:, None]) * ((kind == "MZ") + 2 * (kind == "DZ")))
    np.fill_diagonal(related, 9)
    drawn = orders(table, 30, family="family", zygosity="zygosity")
    assert all((related[np.ix_(order, order)] == related).all() for order in drawn)
    assert_array_equal(orders(table.sample(frac=1, random_state=0), 30, family="family", zygosity="zygosity"), drawn)


def test_every_allowed_permutation_is_equally_likely_and_they_are_counted():
    zygosity = ["MZ", "MZ", "", "MZ", "MZ", "NotTwin", "DZ", "DZ", "MZ"]
    table = support.phenotypes(9).assign(family=list("aaabbbccd"), zygosity=zygosity)
    counts = np.unique(orders(table, 4000, family="family", zygosity="zygosity"), axis=0, return_counts=True)[1]
    assert len(counts) == 2 * 2 * 2 * 2
    assert stats.chisquare(counts).pvalue > 0.001
    model = align(cw.Design(table, test="score", family="family", zygosity="zygosity"), support.ids(9))
    with pytest.warns(cw.CwasWarning, match="only 16 distinct permutations"):
        Draws.checked(model, 100, 0)


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        ([[1], [1], [1], [2], [2], [2]], 36),  # within blocks
        ([[1, -1], [1, -1], [1, -2], [1, -2], [1, -3], [1, -3]], 6),  # whole blocks
        ([[1, 1, 1], [1, 1, 2], [1, 2, 3], [1, 2, 4], [1, 3, 5], [1, 3, 6]], 48),  # both
        ([[-1, 1], [-1, 1], [-1, 2], [-1, 2], [-1, 3], [-1, 3]], 8),
        ([[1, -1], [1, -1], [1, -2], [1, -2], [1, -3], [1, -4]], 4),  # of unequal size
    ],
)
def test_palm_blocks(tmp_path, rows, count):
    np.savetxt(tmp_path / "eb.csv", rows, "%d", ",")
    assert len(np.unique(orders(support.phenotypes(6), 1000, blocks=tmp_path / "eb.csv"), axis=0)) == count


def test_palm_rows_follow_the_table(tmp_path):
    table = support.phenotypes(12).sample(frac=1, random_state=0)
    np.savetxt(tmp_path / "eb.csv", table.site.map({"a": 1, "b": 2, "c": 3}), "%d")
    site = table.sort_values("participant_id").site.to_numpy()
    assert (site[orders(table, blocks=tmp_path / "eb.csv")] == site).all()
    with refused("eb.csv", "12 rows", "11"):
        orders(table[1:], blocks=tmp_path / "eb.csv")


def test_a_phenotype_that_no_permutation_changes(study):
    with refused("no permutation", "'site'"):
        cw.skpcr(study.cohort, cw.Design(study.table, test="site", strata="site"))
    with refused("zygosity 'control'"):
        cw.skpcr(study.cohort, cw.Design(study.table, test="age", family="site", zygosity="group"))
