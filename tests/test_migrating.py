"""What docs/guides/migrating.md says of CONN and PALM, beyond its commands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.multivariate.manova import MANOVA

import cwas_dask as cw
from cwas_dask.design.blocks import from_palm, read_palm
from cwas_dask.io.storage.location import Location
from tests import definitions


def test_voxel_bwas_on_r_has_the_statistic_of_a_manova_on_the_components(regions):
    design = cw.Design(regions.table, test="group")
    result = cw.bwas_voxel(regions.cohort, design, connectivity="r", components=3, inference="permutation")
    model = np.column_stack([np.ones(len(regions.table)), regions.table.group == "patient"])
    wilks = []
    for maps in np.tanh(regions.z).swapaxes(0, 1):
        test = MANOVA(definitions.components(maps @ maps.T, 3), model).mv_test([("group", np.array([[0, 1]]))])
        wilks.append(test.results["group"]["stat"].loc["Wilks' lambda", "Value"])
    assert_allclose(result.r2, 1 - np.array(wilks), atol=1e-4)


@pytest.mark.parametrize(
    ("text", "orders"),
    [
        ("/NumWaves 1\n/NumPoints 4\n/Matrix\n1\n1\n2\n2\n", {"0123", "1023", "0132", "1032"}),
        ("1,-1\n1,-1\n1,-2\n1,-2\n", {"0123", "2301"}),
        ("1,1\n1,1\n1,2\n1,2\n", {"0123", "1023", "0132", "1032", "2301", "2310", "3201", "3210"}),
    ],
    ids=["within", "whole", "whole-within"],
)
def test_block_files_stand_for_palms_options(tmp_path, text, orders):
    (tmp_path / "eb").write_text(text)
    blocks = from_palm(read_palm(Location.of(tmp_path / "eb"), 4), range(4))
    assert {"".join(map(str, order)) for order in blocks.shuffled(np.random.default_rng(0), 200)} == orders
