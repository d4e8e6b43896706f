"""A NaN is no test, and changes no other node's answer but by leaving the family."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cwas_dask as cw
from cwas_dask.numerics.statistics.fdr import adjust
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


def test_fdr_passes_over_nan():
    p = np.array([[0.001, np.nan, 0.04], [0.5, 0.02, np.nan]])
    adjusted, tested = adjust(p), ~np.isnan(p)
    assert_allclose(adjusted[tested], stats.false_discovery_control(p[tested]))
    assert np.isnan(adjusted[~tested]).all()
    assert np.isnan(adjust(np.full(3, np.nan))).all()


@pytest.mark.parametrize("tested", ["group", ["group", "score"]])
def test_a_node_of_nan_is_corrected_as_if_it_were_absent(study, tested):
    design = cw.Design(study.table, test=tested)
    result = cw.mdmr(study.cohort, design, permutations=99, inference="permutation").compute()
    kept = result.node != 3
    masked, absent = cw.correct(result.where(kept)).compute(), cw.correct(result.isel(node=kept)).compute()
    for name in ("p_fdr", "p_fwe_peak", "p_fwe_cluster", "p_fwe_mass", "p_fwe_tfce"):
        assert_allclose(masked[name].isel(node=kept), absent[name], err_msg=name)
        assert masked[name].sel(node=3).isnull().all()
    assert (absent.p_fwe_peak <= 0.05).any()
    assert "p is NaN in" in str(cw.summary(masked))


def test_networks_pass_over_nan(regions):
    result = cw.mdmr(regions.cohort, regions.design, permutations=99).compute()
    kept = (result.node != 1) & (result.node < 8)  # a node of the first network, and all of the last
    masked, absent = (
        cw.correct(part, networks=regions.communities).compute()
        for part in (result.where(kept), result.isel(node=kept))
    )
    assert_allclose(masked.network_statistic[:2], absent.network_statistic, rtol=1e-6)
    assert_allclose(masked.p_network[:2], absent.p_network)
    assert masked.p_fwe_network[0] == absent.p_fwe_network[0] <= 0.05
    assert np.isnan(masked.p_fwe_network[2])


@pytest.mark.parametrize("method", ["fisher", "stouffer"])
def test_a_meta_analysis_passes_over_nan(regions, method):
    designs = [cw.Design(rows, test="group") for rows in (regions.table[:15], regions.table[15:])]
    first, second = (cw.mdmr(regions.cohort, design, permutations=999).compute() for design in designs)
    masked = [first.assign(p=first.p.where(first.node != 0)), second]
    absent = [first.isel(node=slice(1, None)), second]
    found, expected = (cw.correct(cw.meta(sites, method=method)).compute() for sites in (masked, absent))
    for name in ("p", "p_fdr", "p_bonferroni"):
        assert_allclose(found[name], [np.nan, *expected[name].values])
    assert second.p[0] <= 0.3
    assert_allclose(cw.dice(masked, threshold=0.3), cw.dice(absent, threshold=0.3))
    assert_allclose(cw.split_half(masked, splits=2), cw.split_half(absent, splits=2))


def test_a_table_in_order_may_have_a_row_for_a_dropped_region(tmp_path):
    series = support.noise(16, 6)
    series[3, :, 1] = 0
    cohort, design = support.region_cohort(tmp_path, series), cw.Design(support.phenotypes(16), test="score")
    result = cw.mdmr(cohort, design, permutations=19).compute()
    expected = [result.statistic[:2].mean(), result.statistic[2:].mean()]
    for networks in ("aaabbb", "aabbb"):
        table = pd.DataFrame({"network": list(networks)})
        assert_allclose(cw.correct(result, networks=table).network_statistic, expected, rtol=1e-6)
        assert cw.glm(cohort, design, permutations=19, networks=table).network_edges.values[0].tolist() == [1, 6]
    reordered = cw.correct(result.isel(node=[4, 0, 1]), networks=pd.DataFrame({"network": list("aaabbb")}))
    assert reordered.network_nodes.values.tolist() == [2, 1]
    with support.refused("4 rows for 6 regions"):
        cw.correct(result, networks=pd.DataFrame({"network": list("aabb")}))
