"""The record of who was analysed, against pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.space.space import region_space
from tests import support, visits

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


def sample(table, scans=None, **design):
    return align(cw.Design(table, **design), list(table.participant_id), scans).record["sample"]


def test_counts_and_means_are_those_of_the_subjects_analysed():
    table = support.phenotypes(40).rename(columns={"site": "Site_ID"}).assign(mean_fd=np.linspace(0.1, 0.5, 40))
    table.loc[[2, 5], "age"] = np.nan
    found = sample(table, {"frames": np.arange(100.0, 140)}, test="group", covariates="age")
    used = table.assign(frames=np.arange(100, 140)).dropna()
    assert (found["by"], found["groups"]) == ("group", ["control", "patient"])
    assert found["subjects"] == [*used.groupby("group").size(), 38]
    sites = pd.crosstab(used.Site_ID, used.group, margins=True)[:-1]  # though the model leaves them out
    assert found["counts"] == {"Site_ID": {site: list(row) for site, row in sites.iterrows()}}
    for name, pairs in (found["means"] | found["quality"]).items():
        expected = [*used.groupby("group")[name].agg(["mean", "std"]).to_numpy(), used[name].agg(["mean", "std"])]
        assert_allclose(pairs, expected, rtol=1e-3)
    assert [*found["means"], *found["quality"]] == ["age", "mean_fd", "frames"]


def test_a_quantity_has_no_groups_and_two_numbers_make_two():
    table = support.phenotypes(20).assign(dx=[1, 2] * 10)
    assert (sample(table, test="score")["groups"], sample(table, test="score")["subjects"]) == ([], [20])
    assert sample(table, test=["score", "dx"])["groups"] == ["1", "2"]


def test_no_rare_level_is_named_and_no_individuals_value_can_be_worked_out():
    table = support.phenotypes(21)
    table.loc[0, ["group", "site"]] = "secret", "hidden"
    found = sample(table, test="group", covariates="age")
    assert not [word for word in ("secret", "hidden") if word in json.dumps(found)]
    assert found["groups"][-1] == "(rare levels)"
    for cells in (found["means"]["age"], *found["counts"]["site"].values()):
        assert [cell is None for cell in cells] == [False, False, True, True]


def test_levels_keep_their_spelling_and_numbers_their_order():
    table = support.phenotypes(20).assign(dx=["ASD", "Control", "asd", "Control"] * 5, dose=[5, 10] * 10)
    assert sample(table, test="dx")["groups"] == ["ASD", "Control"]
    assert sample(table, test="dose")["groups"] == ["5", "10"]


def test_a_site_column_that_nobody_asked_for_cannot_stop_a_run():
    table = support.phenotypes(20).assign(site=[-999] * 3 + [1] * 7 + [2] * 6 + [None] * 4)
    found = sample(table, test="group")
    assert all(sum(counts[-1] for counts in levels.values()) == 20 for levels in found["counts"].values())


def test_with_visits_subjects_are_counted_once(tmp_path):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 12, 3, missing=0.3)
    table = table.assign(site=np.where(table.person < 4, "A", "B"))
    cohort = visits.cohort_apart(tmp_path / "c.zarr", region_space(list("abcde")), table, visits.scans(rng, table, 5))
    found = json.loads(cw.mdmr(cohort, cw.Design(table, test="group"), permutations=9).attrs["provenance"])["sample"]
    assert found["subjects"] == [6, 6, 12]
    assert found["scans"] == [*table.groupby("group").size(), len(table)]
    assert {site: counts[-1] for site, counts in found["counts"]["site"].items()} == {"A": 4, "B": 8}
