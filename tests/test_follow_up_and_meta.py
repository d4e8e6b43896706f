import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import cwas_dask as cw
from tests import definitions, support
from tests.support import refused


def test_follow_up_equals_a_regression_on_the_seeds_mean_series(study):
    seed = np.arange(study.cohort.n_nodes) < 6
    result = cw.follow_up(study.cohort, cw.Design(study.table, test="site", covariates="age"), seed).compute()
    means = stats.zscore(np.float64(study.series), axis=1)[..., seed].mean(axis=-1)
    z = [np.arctanh(np.corrcoef(mean, series[:, 30])[0, 1]) for mean, series in zip(means, study.series, strict=True)]
    fit = smf.ols("z ~ site + age", study.table.assign(z=z)).fit()
    assert result.contrast.values.tolist() == ["site: b vs a", "site: c vs a"]
    assert_allclose(result.t[30], fit.tvalues[1:3], rtol=1e-4)
    assert_allclose(result.effect[30], fit.params[1:3], rtol=1e-4)


@pytest.mark.slow
def test_follow_up_of_a_cluster_shows_the_planted_direction(cwas, tmp_path):
    mask = support.write_volume(tmp_path / "box.nii", np.ones((9, 12, 8), bool))
    files = cw.simulate_cohort(tmp_path / "data", subjects=30, frames=80, mask=mask, effect=0.5)
    cw.ingest(files.scans, tmp_path / "c.zarr", mask=files.mask)
    design = [tmp_path / "c.zarr", "--phenotypes", files.phenotypes, "--test", "diagnosis"]
    assert cwas("skpcr", *design, "--permutations", 999, "--out", tmp_path / "out").returncode == 0
    done = cwas("follow-up", *design, "--result", tmp_path / "out", "--out", tmp_path / "seed")
    assert "patient vs control" in done.stdout, done.stderr
    assert "Descriptive" in json.loads((tmp_path / "seed/provenance.json").read_text())["note"]
    t, seed, truth = (
        nib.load(file).get_fdata()
        for file in (tmp_path / "seed/descriptive_t.nii.gz", tmp_path / "seed/descriptive_seed.nii.gz", files.truth)
    )
    other_blob = truth == 3 - np.median(truth[seed > 0])
    assert t[other_blob].min() > 3 > np.quantile(t[truth == 0], 0.95)
    assert (
        cwas("follow-up", *design, "--result", tmp_path / "out", "--cluster", 99, "--out", tmp_path / "x").returncode
        == 2
    )


@pytest.fixture(scope="module")
def sites(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    for name, rows in (("a", slice(0, 10)), ("b", slice(10, 24))):
        with pytest.warns(cw.CwasWarning):
            result = cw.mdmr(
                study.cohort, cw.Design(study.table[rows], test="group", covariates="age"), permutations=99
            )
        cw.save(cw.correct(result), folder / name)
    return [folder / "a", folder / "b"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fisher", "stouffer"])
def test_meta_equals_scipys(cwas, sites, tmp_path, method):
    done = cwas("meta", *sites, "--method", method, "--dice-threshold", 0.05, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    result = xr.open_zarr(tmp_path / "result.zarr")
    p = np.array([xr.open_zarr(site / "result.zarr").p.values for site in sites])
    expected = stats.combine_pvalues(p, method, np.sqrt([[10], [14]]) if method == "stouffer" else None)
    below_one = (p < 1).all(axis=0)
    assert_allclose(result.p[below_one], expected.pvalue[below_one])
    assert np.isfinite(result.statistic).all()
    assert_allclose(result.p_bonferroni, np.minimum(result.p * p.shape[1], 1))
    a, b = p <= 0.05
    assert_allclose(
        pd.read_csv(tmp_path / "dice.tsv", sep="\t").iloc[0, 1:].astype(float),
        [1, 2 * (a & b).sum() / (a.sum() + b.sum())],
    )
    assert (tmp_path / "p_fdr.nii.gz").exists()


def test_meta_joins_nodes_by_place_and_refuses_what_cannot_be_combined(sites, tmp_path):
    a, b = (xr.open_zarr(site / "result.zarr") for site in sites)
    with pytest.warns(cw.CwasWarning, match="5 nodes left out"):
        assert_allclose(cw.meta([a, b.isel(node=slice(None, 4, -1))]).p, cw.meta(sites).p[5:])
    with refused("not independent"):
        cw.meta([a, a])
    with refused("no finished result"):
        cw.meta([a, tmp_path])
    regions = cw.mdmr(
        support.region_cohort(tmp_path, support.noise(9, 5)), cw.Design(support.phenotypes(9), test="age")
    )
    with refused("same grid"):
        cw.meta([a, regions])


@pytest.mark.slow
def test_simulated_effects_are_polynomial_and_run_in_families(tmp_path):
    mask = support.write_volume(tmp_path / "box.nii", np.ones((5, 8, 5), bool))
    files = cw.simulate_cohort(
        tmp_path / "data", subjects=150, frames=100, mask=mask, effect=0.8, degree=2, families=True
    )
    table, truth = pd.read_csv(files.phenotypes, sep="\t"), nib.load(files.truth).get_fdata().ravel()
    series = [nib.load(path).get_fdata().reshape(200, -1).T for path in sorted(tmp_path.glob("data/scans/*"))]
    link = definitions.fisher_z(series)[:, truth == 1][:, :, truth == 2].mean(axis=(1, 2))
    assert np.corrcoef(link, table.score**2)[0, 1] > 0.5
    twins = table[table.zygosity == "MZ"].groupby("family").score.agg(["first", "last"])
    assert twins.corr().iloc[0, 1] > 0.6


def test_meta_warns_of_shared_ids_and_of_different_columns(study, tmp_path):
    other = support.volume_cohort(tmp_path, support.noise(24, study.mask.sum(), seed=7), study.mask)
    sites = [cw.mdmr(study.cohort, study.design), cw.mdmr(other, cw.Design(study.table, test="age"))]
    with pytest.warns(cw.CwasWarning, match="share 24 subject ids"), pytest.warns(match="'group', 'age'"):
        both = cw.meta(sites)
    with pytest.warns(cw.CwasWarning, match="share 24 subject ids"):
        cw.meta([both, sites[0]])
