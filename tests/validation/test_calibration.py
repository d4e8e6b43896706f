"""Null p-values are uniform, far into the tail."""

import numpy as np
import pytest

from cwas_dask.design.blocks import from_columns
from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Model, covariate_basis, new_directions
from cwas_dask.methods.nodewise.skpcr import adaptive_regression, unit_components
from cwas_dask.numerics.compiled.jit import one_thread
from tests.support import assert_rate, ids

pytestmark = pytest.mark.slow

SUBJECTS, COMPONENTS = 60, 25


def null_p_values(binary, confounding, designs=100, nodes=200):
    """Independent nodes, whose leading components follow a covariate that the phenotype follows too."""
    rng = np.random.default_rng([binary, confounding])
    p = np.empty((designs, nodes))
    for design in range(designs):
        covariate = rng.standard_normal((SUBJECTS, 1))
        y = confounding * covariate + rng.standard_normal((SUBJECTS, 1))
        basis = covariate_basis([("covariate", covariate)], SUBJECTS, "")
        tested = new_directions(("y", np.float64(y > 0) if binary else y), basis, [], "")
        (drawn,) = Draws(
            Model(tuple(ids(SUBJECTS)), basis, {"y": tested}, {}, from_columns([""] * SUBJECTS), {}), 999, design
        ).build()
        features = rng.standard_normal((nodes, SUBJECTS, COMPONENTS))
        features[..., :3] += 2 * confounding * covariate
        for node, vectors in enumerate(np.linalg.qr(features - features.mean(axis=1, keepdims=True)).Q):
            p[design, node] = adaptive_regression(unit_components(vectors[None], basis), drawn)["null_rank"][0] / 1000
    return p


@pytest.mark.parametrize(("binary", "confounding"), [(True, 0), (False, 1), (True, 1)])
def test_skpcr_is_uniform_down_to_a_thousandth(binary, confounding):
    with one_thread():
        p = null_p_values(binary, confounding)
    for level in (0.5, 0.05, 0.01, 0.001):
        assert_rate(p, level)
