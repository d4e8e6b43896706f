"""Tests of networks and their pairs, threshold-free NBS, and the effect sizes and sites of edges and links."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse, stats

import cwas_dask as cw
from cwas_dask.numerics.networks.link_clusters import threshold_free
from cwas_dask.numerics.statistics.linear import FTest
from cwas_dask.numerics.statistics.link_scores import effect_sizes
from cwas_dask.space.space import region_space
from cwas_dask.study.site_effects import site_table
from tests import definitions, support, visits
from tests.validation import network_tests

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
QUICK = {"permutations": 99, "inference": "permutation"}


def family_wise(means):
    """p and family-wise p from (network, ..., draw)."""
    z = stats.zscore(means, axis=-1)
    return [(nulls >= z[..., :1] - 1e-6).mean(axis=-1) for nulls in (z, z.reshape(-1, z.shape[-1]).max(axis=0))]


def partial_r(table, z, formula="group + age", term="group[T.patient]"):
    fit = smf.ols(f"z ~ {formula}", table.assign(z=z)).fit()
    return fit.tvalues[term] / np.hypot(fit.tvalues[term], fit.df_resid**0.5)


@pytest.mark.parametrize("across", [True, False])
def test_a_network_is_tested_by_its_nodes_mean(regions, across):
    raw = cw.mdmr(regions.cohort, cw.Design(regions.table, test=["group", "score"]), **QUICK)
    groups = regions.communities.assign(community=[*"aaaabbbbbbc", "n/a"])
    with pytest.warns(cw.CwasWarning, match="1 node in no network: R11"):
        found = cw.correct(raw, networks=groups, across_phenotypes=across)
    assert found.p_fwe_network.chunks
    nulls = raw.null_statistic.transpose("node", "phenotype", "draw").values.astype(float)
    means = np.array([nulls[groups.community == name].mean(axis=0) for name in "abc"])
    p, fwe = family_wise(means)
    fwe = fwe if across else np.transpose([family_wise(means[:, phenotype])[1] for phenotype in range(2)])
    np.testing.assert_allclose(found.p_network, p)
    np.testing.assert_allclose(found.p_fwe_network, fwe)
    assert found.attrs["key"] != cw.correct(raw, networks=regions.communities, across_phenotypes=across).attrs["key"]


def test_the_command_tests_the_networks_of_an_image(study, cwas, tmp_path):
    labels = np.where(np.arange(study.mask.sum()) < 10, 1, 2).astype("i2")
    image = support.write_volume(tmp_path / "networks.nii.gz", labels[None], study.mask)
    (tmp_path / "names.tsv").write_text("index\tname\n1\tplanted\n2\trest\n")
    options = ["--networks", image, "--network-labels", tmp_path / "names.tsv", "--permutations", 99]
    done = cwas("mdmr", study.store, *study.arguments, *options, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "out/networks.tsv", sep="\t").set_index("network")
    assert (table.nodes["planted"], table.p_fwe_network["planted"]) == (10, 0.01)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert all(words in page for words in ("networks.tsv", "of 2 networks at FWE", "mean statistic of its nodes"))


def test_bad_networks_are_refused(study, regions):
    nodes, voxels = (cw.mdmr(sample.cohort, sample.design, **QUICK) for sample in (regions, study))
    for result, options, words in [
        (voxels, {"networks": regions.communities}, "Give an image"),
        (nodes, {"networks": study.folder / "mask.nii.gz"}, "Give a table"),
        (nodes, {"networks": "absent.csv"}, "absent.csv"),
        (nodes, {"networks": regions.communities.assign(community="n/a")}, "no node lies"),
        (nodes, {"networks": regions.communities, "network_labels": "names.tsv"}, "with an image"),
        (nodes, {"network_column": "lobe"}, "--networks"),
        (cw.glm(regions.cohort, regions.design, **QUICK), {"networks": regions.communities}, "glm or nbs itself"),
    ]:
        with support.refused(words):
            cw.correct(result, **options)
    with support.refused("takes no threshold"):
        cw.nbs(regions.cohort, regions.design, measure="threshold-free", cdt=3)


@pytest.mark.parametrize(("method", "test"), [("glm", "group"), ("nbs", "group"), ("nbs", "site")])
def test_a_pair_is_tested_by_its_edges_mean(regions, method, test):
    design, ends = cw.Design(regions.table, test=test), np.triu_indices(12, 1)
    found = getattr(cw, method)(regions.cohort, design, networks=regions.communities, **QUICK).compute()
    edges, levels, drawn = regions.z[:, *ends], regions.table[test].to_numpy(), []
    for order in support.orders(design, regions.cohort, 99):
        groups = [edges[levels[order] == level] for level in sorted(set(levels), reverse=True)]
        drawn.append((stats.ttest_ind if test == "group" else stats.f_oneway)(*groups).statistic)
    means = pd.DataFrame(drawn).T.groupby([ends[0] // 4, ends[1] // 4]).mean().to_numpy()
    upper, (p, fwe) = np.triu_indices(3), family_wise(np.abs(means))
    np.testing.assert_allclose(
        found["network_t" if test == "group" else "network_F"].values[upper], means[:, 0], atol=1e-4
    )
    np.testing.assert_allclose(found.p_network.values[upper], p)
    np.testing.assert_allclose(found.p_fwe_network.values[upper], fwe)
    assert "of 6 pairs of networks" in str(cw.summary(found))


def test_a_mean_change_has_networks_and_sites(regions, tmp_path):
    before = regions.series.copy()
    before[:, :, 4:8] += support.noise(30, 1, 60, seed=5)
    baseline, design = support.region_cohort(tmp_path, before), cw.Design(regions.table, covariates="site")
    found = cw.glm(regions.cohort, design, baseline=baseline, networks=regions.communities, **QUICK).compute()
    assert found.p_fwe_network.sel(network="b", other_network="b") == 0.01
    first = site_table(found).iloc[0]
    change = (regions.z - definitions.fisher_z(before))[:, *(int(name[1:]) for name in first.finding.split(" – "))]
    site_change = change[regions.table.site == first.site]
    assert first.r == pytest.approx(site_change.mean() / np.sqrt(np.mean(site_change**2)), abs=1e-4)


def test_threshold_free_scores_follow_their_definition():
    ends = np.ascontiguousarray(np.transpose(np.triu_indices(9, 1)))
    heights = np.random.default_rng(0).normal(0, 2, (3, len(ends))).round(1).astype("f4")  # with ties
    for values, found in zip(heights.astype(float), threshold_free(heights, ends), strict=True):
        expected, levels = np.zeros(len(ends)), np.unique(np.r_[0, values.clip(0)])
        for low, high in pairwise(levels):
            inside = values >= high
            graph = sparse.coo_array((np.ones(inside.sum()), tuple(ends[inside].T)), (9, 9))
            labels = sparse.csgraph.connected_components(graph, directed=False)[1][ends[inside, 0]]
            expected[inside] += np.bincount(labels)[labels] ** 0.5 * (high**4 - low**4) / 4
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("signs", ["apart", "together"])
def test_threshold_free_nbs_finds_the_planted_edges(regions, signs, tmp_path):
    design = cw.Design(regions.table, test=["group", "site"], covariates="age")
    options = {"measure": "threshold-free", "signs": signs, "networks": regions.communities, "site": "site"}
    saved = cw.save(cw.nbs(regions.cohort, design, **options, **QUICK), tmp_path, progress=False)
    one, ends = saved.sel(phenotype="group").compute(), np.triu_indices(12, 1)
    t = one.t.values[ends][None]
    tails = [t, -t] if signs == "apart" else [abs(t)]
    expected = sum(threshold_free(tail, np.transpose(ends).copy()) for tail in tails)[0]
    np.testing.assert_allclose(one.tfce.values[ends], expected, rtol=1e-4)
    assert (one.p_fwe.values[:4, :4] <= 0.05).sum() >= 8
    assert not (one.p_fwe.values[4:, 4:] <= 0.05).any()
    np.testing.assert_array_equal(one.cluster > 0, one.p_fwe <= 0.05)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        words in page for words in ("Baggio et al., 2018. ", "Noble et al., 2022. ", "sites.tsv", "edges at FWE")
    )


@pytest.mark.parametrize("method", ["glm", "nbs"])
@pytest.mark.parametrize("rule", ["permutation", "robust"])
def test_an_edges_interval_goes_with_its_p(regions, method, rule):
    found = getattr(cw, method)(regions.cohort, regions.design, permutations=9, inference=rule).compute()
    for a, b in ((0, 1), (5, 9)):
        assert found.r.values[a, b] == pytest.approx(partial_r(regions.table, regions.z[:, a, b]), abs=1e-4)
    np.testing.assert_array_equal(found.r_low * found.r_high > 0, found.p < 0.05)


@pytest.mark.parametrize("rho", [0, 0.3, -0.6])
def test_intervals_cover_the_true_correlation(rho):
    x, e = np.random.default_rng(0).standard_normal((2, 40, 10_000))
    r = stats.pearsonr(x, rho * x + np.sqrt(1 - rho**2) * e).statistic
    found = effect_sizes(np.r_[r, 0], FTest.ordinary(1, 38))
    assert 0.94 <= np.mean((found["r_low"] <= rho) & (rho <= found["r_high"])) <= 0.965
    assert found["r_high"][-1] == pytest.approx(np.tanh(1.96 / 37**0.5), abs=0.005)


def test_robust_intervals_allow_for_unequal_noise():
    assert network_tests.coverage(np.random.default_rng(0), "robust", 10).min() > 0.93


def test_a_site_that_drives_a_finding_stands_out(tmp_path):
    table, series = support.phenotypes(60), support.noise(60, 8, 200)
    table.loc[:1, "site"] = "tiny"
    driving = (table.site == "b") & (table.group == "patient")
    series[driving, :, :2] += 3 * np.random.default_rng(1).standard_normal((driving.sum(), 200, 1))
    cohort, design = support.region_cohort(tmp_path, series), cw.Design(table, test="group", covariates="age + site")
    found = site_table(cw.glm(cohort, design, **QUICK).compute()).query("finding == 'R0 – R1'").set_index("site")
    z = definitions.fisher_z(series)[:, 0, 1]
    for site in "abc":
        here = table.site == site
        assert (found.n[site], found.r[site]) == (here.sum(), pytest.approx(partial_r(table[here], z[here]), abs=1e-4))
    assert found.r["b"] > 0.9
    assert np.isnan(found.r["tiny"])
    assert "site_r" not in cw.glm(cohort, design, site="", **QUICK)


def test_a_change_over_visits_has_networks_and_sites(regions, tmp_path):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 20, 2).assign(site=lambda rows: np.where(rows.person < 8, "a", "b"))
    series = visits.scans(rng, table, 12, 80, effect=1.5 * (table.session == 2), stable=0.5)
    cohort = visits.cohort_apart(tmp_path / "s", region_space([f"R{n}" for n in range(12)]), table, series)
    design = cw.Design(table, test="session")
    found = cw.glm(cohort, design, networks=regions.communities, site="site", **QUICK).compute()
    assert found.p_fwe_network.sel(network="a", other_network="a") <= 0.02
    row, z = site_table(found).query("finding == 'R0 – R1'").iloc[0], definitions.fisher_z(np.array(series))[:16, 0, 1]
    t = stats.ttest_rel(z[1::2], z[::2]).statistic
    assert (row.site, row.n, row.r) == ("a", 8, pytest.approx(t / np.hypot(t, 7**0.5), abs=1e-4))


def test_several_resolutions_have_networks_at_the_finest(study, tmp_path):
    nodes = np.arange(study.mask.sum(), dtype="i2")[None]
    maps = {"coarse": 1 + nodes // 40, "fine": 1 + nodes // 5, "networks": 1 + (nodes >= 10).astype("i2")}
    *atlases, networks = (support.write_volume(tmp_path / f"{name}.nii.gz", maps[name], study.mask) for name in maps)
    design = cw.Design(study.table, test=["group", "score"], strata="site")
    found = cw.glm(study.cohort, design, atlas=atlases, networks=networks, **QUICK)
    one = cw.save(found, tmp_path / "out", progress=False).sel(phenotype="group").compute()
    assert one.network_t.values[0, 0] == pytest.approx(one.t.values[1, 0, 1], rel=1e-4)
    assert "networks 1 – 1" in set(site_table(one).finding)


def test_links_have_effect_sizes_and_sites(study, tmp_path):
    design = cw.Design(study.table, test="group", covariates="age + site")
    saved = cw.save(cw.bwas(study.cohort, design, cdt=4, **QUICK), tmp_path, progress=False, report=False)
    node_of_voxel = {tuple(voxel): number for number, voxel in enumerate(np.argwhere(study.mask))}

    def values(row):
        a, b = (node_of_voxel[tuple(row[axis + end] for axis in "ijk")] for end in "12")
        return definitions.fisher_z(study.series[..., [a, b]])[:, 0, 1]

    link, sites = cw.links(saved).iloc[0], pd.read_csv(tmp_path / "sites.tsv", sep="\t")
    assert link.r == pytest.approx(partial_r(study.table, values(link), "group + age + site"), abs=1e-4)
    assert 0 < link.r_low < link.r < link.r_high < 1
    here, peak = study.table.site == "a", values(cw.fc_clusters(saved).iloc[0])
    assert tuple(sites.iloc[0, :3]) == ("FC cluster 1", "a", 8)
    assert sites.r[0] == pytest.approx(partial_r(study.table[here], peak[here]), abs=1e-4)


def test_no_finding_gives_an_empty_table_of_sites(regions, tmp_path):
    design = cw.Design(regions.table, test="score", covariates="site")
    cw.save(cw.nbs(regions.cohort, design, cdt=9, **QUICK), tmp_path, progress=False)
    assert (tmp_path / "sites.tsv").read_text() == "finding\tsite\tn\tr\tr_all_sites\n"


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["permutation", "robust"])
def test_family_wise_error_among_siblings(rule):
    rng = np.random.default_rng(0)
    for p in network_tests.null_p(rng, *network_tests.simulated(rng), 60, rule, siblings=True).to_numpy().T:
        support.assert_rate(p, 0.05)
        support.assert_rate(p, 0.5)
