"""Tests of a linear model's assumptions, on every feature at once."""

import warnings

import numpy as np

from cwas_dask.numerics.statistics.linear import feature_slices, r2_to_p, residualise

_MOST_WHITE_VALUES = 2**24  # subjects × regressors: 134 MB
_PRODUCTS_AT_ONCE = 64


def most_white_regressors(subjects: int, columns: int) -> int:
    """How many regressors White's test may have besides the intercept, for a design of that many columns."""
    products = columns * (columns + 1) // 2
    return max(0, min(products, subjects - 2, _MOST_WHITE_VALUES // subjects))


def _white_regressors(design: np.ndarray) -> np.ndarray | None:
    """An orthonormal basis (subject, regressor) of the products of the design's columns, less the intercept.

    It is None if there are more than `most_white_regressors`. The products themselves are never listed: 100 sites
    have 5,050, of which 100 differ. Products of random mixtures of the columns span the same space, so those are
    added until they bring nothing new.
    """
    subjects, columns = design.shape
    most = most_white_regressors(subjects, columns)
    basis = np.empty((subjects, 1 + most), order="F")
    basis[:, 0] = subjects**-0.5
    filled = 1
    generator = np.random.default_rng(0)
    while True:
        first, second = design @ generator.standard_normal((2, columns, _PRODUCTS_AT_ONCE))
        products = first * second
        vectors, sizes, _ = np.linalg.svd(residualise(products, basis[:, :filled]), full_matrices=False)
        vectors = vectors[:, sizes > 1e-9 * np.linalg.norm(products)]
        if not vectors.shape[1]:
            return basis[:, 1:filled]
        if filled + vectors.shape[1] > 1 + most:
            return None
        # A second pass removes what rounding left of the earlier regressors.
        basis[:, filled : filled + vectors.shape[1]] = np.linalg.qr(residualise(vectors, basis[:, :filled]))[0]
        filled += vectors.shape[1]


def check_assumptions(values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's p in two tests of its residuals: normality, and equal variance. Both are (feature).

    `values` is (subject, feature). `design` (subject, column) is orthonormal and spans the intercept. The first test is
    Shapiro and Wilk's (1965). The second is White's (1980), as the F test of a regression of the squared residuals on
    the design's columns and their products. It is NaN if the design is only an intercept, or if the distinct products
    are more than `most_white_regressors`.
    """
    from scipy.stats import shapiro  # slow to import

    regressors = _white_regressors(design)
    p_normality, p_homoscedasticity = np.full((2, values.shape[1]), np.nan)
    for part in feature_slices(values):
        residuals = residualise(values[:, part].astype(np.float64), design)
        residuals /= np.maximum(residuals.std(axis=0), 1e-30)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of constant residuals, and of more than 5,000 subjects
            p_normality[part] = shapiro(residuals, axis=0).pvalue
        if regressors is not None and regressors.shape[1]:
            count = regressors.shape[1]
            squares = np.square(residuals, out=residuals)
            squares -= squares.mean(axis=0)
            explained = np.square(regressors.T @ squares).sum(axis=0)
            total = np.einsum("sf,sf->f", squares, squares)
            p_homoscedasticity[part] = r2_to_p(explained / np.maximum(total, 1e-30), count, len(design) - 1 - count)
    return p_normality, p_homoscedasticity
