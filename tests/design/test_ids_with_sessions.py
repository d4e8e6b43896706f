"""Ids that hold a session, in a store that does not keep sessions apart."""

import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.errors import collecting_warnings


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize(("options", "is_warned"), [({}, True), ({"family": "pair"}, False)])
def test_an_analysis_points_them_out_unless_it_pairs_the_scans(options, is_warned):
    ids = [f"{person:02d}_visit{visit}" for person in range(10) for visit in (1, 2)]
    score = np.random.default_rng(0).standard_normal(20)
    table = pd.DataFrame({"participant_id": ids, "score": score, "pair": [f"p{name[:2]}" for name in ids]})
    with collecting_warnings() as messages:
        align(cw.Design(table, test="score", **options), ids)
    assert ("look like sessions of one person" in " ".join(messages)) == is_warned
