"""Whether a measure of data quality goes with the phenotypes, beyond what the covariates explain."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import linalg

from cwas_dask.numerics.statistics.linear import orthonormal_residuals, r2_to_p, unit_residuals

LEVEL = 0.005  # for each measure, shared among the phenotypes
_DRAWS = 1999
_MOST_CHECKED = 5
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Association:
    """How a measure goes with one phenotype."""

    phenotype: str
    r: float  # the partial correlation with the measure's ranks; for several columns, the multiple correlation
    p: float
    signed: bool  # whether the phenotype is one column
    marked: bool = False  # whether it is strong enough for a warning


def associations(
    values: np.ndarray, covariates: np.ndarray, phenotypes: Mapping[str, np.ndarray], absorbed: int = 0
) -> list[Association]:
    """Test the ranks of `values` (subject,) against each phenotype (subject, column), among those who have both.

    `covariates` (subject, column) include the intercept, and `absorbed` counts any others that were removed before.
    A phenotype is left out if they leave nothing to test.

    The p is from the F test of the partial correlation. It is too small where a few subjects make all the variance,
    as with coverage or a rare diagnosis. So the strongest associations are tested again by permutation. The first to
    pass is marked, and so are the weaker ones down to the level.
    """
    level = LEVEL / max(1, len(phenotypes))
    # These three are kept for the next phenotype, which usually has the same subjects.
    last_present = np.zeros(0, bool)
    basis = covariates
    measure = values

    def residuals(name: str) -> np.ndarray:
        """A phenotype's orthonormal residuals. This also sets `basis` and `measure` for its subjects."""
        nonlocal last_present, basis, measure
        present = np.isfinite(values) & np.isfinite(phenotypes[name]).all(axis=1)
        if not present.any() or not np.ptp(values[present]):
            return np.zeros((0, 0))
        if not np.array_equal(present, last_present):
            last_present = present
            basis = linalg.orth(covariates[present])
            ranks = pd.Series(values[present]).rank().to_numpy()
            measure = unit_residuals(ranks[:, None], basis)[:, 0]
        columns = phenotypes[name][present]
        tested = orthonormal_residuals(columns - columns.mean(axis=0), basis)
        return tested[:, tested.any(axis=0) & measure.any()]

    found = []
    for name in phenotypes:
        tested = residuals(name)
        dof = len(tested) - absorbed - basis.shape[1] - tested.shape[1]
        if tested.size and dof > 0:
            correlations = measure @ tested
            signed = phenotypes[name].shape[1] == 1
            r = correlations[0] if signed else np.linalg.norm(correlations)
            p = r2_to_p(correlations @ correlations, tested.shape[1], dof)
            found.append(Association(name, float(r), float(p), signed))

    significant = sorted((association for association in found if association.p <= level), key=attrgetter("p"))
    for strongest in significant[:_MOST_CHECKED]:
        tested = residuals(strongest.phenotype)
        if _permutation_p(measure, basis, tested) <= max(level, 1 / (_DRAWS + 1)):
            return [replace(association, marked=strongest.p <= association.p <= level) for association in found]
    return found


def _permutation_p(measure: np.ndarray, basis: np.ndarray, tested: np.ndarray) -> float:
    """The p of the partial R², by permuting the measure's residuals (Freedman and Lane, 1983).

    `measure` (subject,) has unit length. `basis` and `tested` are orthonormal (subject, column).
    """
    rng = np.random.default_rng(0)
    observed = ((measure @ tested) ** 2).sum()
    as_extreme = 1  # the data count as a draw
    step = max(1, _VALUES_AT_ONCE // len(measure))
    for done in range(0, _DRAWS, step):
        drawn = rng.permuted(np.tile(measure, (min(step, _DRAWS - done), 1)), axis=1)
        explained = ((drawn @ tested) ** 2).sum(axis=1)
        after_covariates = 1 - ((drawn @ basis) ** 2).sum(axis=1)
        as_extreme += int((explained >= observed * after_covariates - 1e-12).sum())
    return as_extreme / (_DRAWS + 1)
