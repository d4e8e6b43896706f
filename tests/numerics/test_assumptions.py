"""White's test with many covariates, against a regression on every product of the design's columns."""

import itertools
import tracemalloc

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from cwas_dask.numerics.statistics.assumptions import check_assumptions


def white(values, design):
    squares = (values - design @ np.linalg.lstsq(design, values)[0]) ** 2
    products = np.transpose([a * b for a, b in itertools.combinations_with_replacement(design.T, 2)])
    fit, _, rank, _ = np.linalg.lstsq(products, squares, rcond=1e-10)
    error, total = ((squares - products @ fit) ** 2).sum(axis=0), squares.var(axis=0) * len(squares)
    return stats.f.sf((total - error) / (rank - 1) / (error / (len(design) - rank)), rank - 1, len(design) - rank)


def test_sites_have_more_products_than_subjects_but_few_that_differ():
    generator = np.random.default_rng(0)
    age = generator.uniform(20, 70, 400)
    design = np.column_stack([np.equal.outer(np.arange(400) % 30, range(30)), age, age**2])
    values = generator.standard_normal((400, 5)) * (1 + np.outer(age, np.arange(5)) / 100)
    assert_allclose(
        check_assumptions(values, np.linalg.qr(design)[0])[1], white(values, design / design.max(axis=0)), 1e-5
    )


def test_too_many_products_are_not_built():
    generator = np.random.default_rng(0)
    design = np.linalg.qr(np.column_stack([np.ones(400), generator.standard_normal((400, 200))]))[0]
    tracemalloc.start()
    normal, equal = check_assumptions(generator.standard_normal((400, 5)), design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(normal).all()
    assert np.isnan(equal).all()
    assert peak < 8 * 400 * (201 * 202 // 2) / 10
