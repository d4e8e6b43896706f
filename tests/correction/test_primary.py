"""One correction, chosen before the run, gives the verdict whatever the others find."""

import json

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.results.primary import CORRECTIONS
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore:Random-field inference is outside", "ignore:The verdict rests")
SPATIAL = ["fdr", "peak", "cluster", "mass", "tfce"]


@pytest.fixture(scope="module")
def uncorrected(study):
    return cw.skpcr(study.cohort, study.design, permutations=999).compute()


@pytest.mark.parametrize("primary", SPATIAL)
def test_only_the_primary_correction_decides(uncorrected, primary):
    result = cw.correct(uncorrected, primary=primary).compute()
    variables, found = [CORRECTIONS[name].variable for name in SPATIAL], xr.where(result.cluster == 1, 0.01, 0.5)
    for winner in variables:
        one = result.assign({name: found if name == winner else found * 0 + 0.5 for name in variables})
        decides = winner == CORRECTIONS[primary].variable
        assert cw.summary(one).lines[0].startswith("Significant by" if decides else "Nothing is significant by")
        assert cw.clusters(one).significant.any() == decides


def test_the_defaults(uncorrected, study, regions):
    assert "by peak height" in cw.summary(cw.correct(cw.mdmr(study.cohort, study.design, permutations=998))).lines[0]
    assert "by cluster mass" in cw.summary(cw.correct(uncorrected)).lines[0]
    assert "by peak height" in cw.summary(cw.correct(cw.mdmr(regions.cohort, regions.design))).lines[0]


def test_the_choice_is_recorded_and_cannot_be_changed_quietly(cwas, regions, tmp_path):
    run = ["mdmr", regions.store, *regions.arguments, "--permutations", 99, "--out", tmp_path]
    assert "by FDR 0.05" in cwas(*run, "--primary", "fdr").stdout
    assert json.loads((tmp_path / "provenance.json").read_text())["correction"]["primary"] == "fdr"
    assert "Significance was judged by FDR 0.05" in (tmp_path / "report.html").read_text("utf-8")
    assert "another analysis" in cwas(*run, "--primary", "peak").stderr


@pytest.mark.parametrize(
    ("primary", "cause"), [("tfce", "regions have no neighbours"), ("network", "no networks"), ("best", "'best'")]
)
def test_a_correction_that_the_result_lacks_is_refused(regions, primary, cause):
    with refused(cause):
        cw.correct(cw.mdmr(regions.cohort, regions.design), primary=primary)


@pytest.mark.parametrize(
    ("options", "decisive"),
    [
        ({}, "link_p_fwe_peak"),
        ({"primary": "cluster"}, "fc_cluster_p_fwe_cluster"),
        ({"permutations": 19, "primary": "cluster"}, "fc_cluster_p_fwe_cluster_permutation"),
        ({"permutations": 19}, "link_p_fwe_peak_permutation"),
    ],
)
def test_only_one_of_bwass_p_values_decides(study, options, decisive):
    result = unboxed(cw.bwas(study.cohort, study.design, cdt=4.5, **options).compute())
    variables = [name for name in result if "p_fwe" in name]
    assert decisive in variables
    for winner in variables:
        one = result.assign({name: xr.full_like(result[name], 0.01 if name == winner else 0.5) for name in variables})
        assert cw.summary(one).lines[0].startswith("Significant" if winner == decisive else "Nothing is significant")


def test_bwas_judges_each_phenotype_and_refuses_clusters_without_p_values(study):
    design = cw.Design(study.table, test=["group", "age"])
    lines = cw.summary(cw.bwas(study.cohort, design, cdt=4.5)).lines
    assert lines[1].startswith("Connectivity in them: ")
    assert [line.split(" by ")[0] for line in lines[:4:3]] == ["group: Significant", "age: Nothing is significant"]
    with pytest.warns(cw.CwasWarning, match="The verdict rests on random-field"):
        cw.bwas(study.cohort, design, primary="cluster")
    with refused("cannot give the verdict", "--permutations"):
        cw.bwas(study.cohort, design, cdt=3, primary="cluster")


def test_bwass_qq_plot_counts_each_link_once(study):
    nodes = np.arange(study.cohort.n_nodes)
    result = cw.bwas(study.cohort, study.design, cdt=4.5, seed_mask=nodes < 20, target_mask=nodes >= 5)
    pairs = {frozenset((seed, target)) for seed in nodes[:20] for target in nodes[5:] if seed != target}
    assert cw.plot.qq(result).axes[0].lines[1].get_xdata()[0] == pytest.approx(np.log10(len(pairs) + 1))


def test_few_permutations_warn_of_clusters_only_where_there_are_any(study, regions, recwarn):
    cw.correct(cw.mdmr(regions.cohort, regions.design, permutations=99))
    assert not [warning for warning in recwarn if "clusters" in str(warning.message)]
    with pytest.warns(cw.CwasWarning, match="clusters are formed at p = 0.01"):
        cw.correct(cw.mdmr(study.cohort, study.design, permutations=99))
