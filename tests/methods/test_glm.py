import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.diagnostic import het_white

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from tests import definitions, support
from tests.support import refused


def parcel_z(series, labels):
    """(subject, parcel, parcel), by the paper's definitions."""
    parts = [stats.zscore(np.float64(series), axis=1)[..., labels == code] for code in np.unique(labels[labels > 0])]
    z = definitions.fisher_z(np.stack([part.mean(axis=2) for part in parts], axis=2))
    for parcel, part in enumerate(parts):
        z[:, parcel, parcel] = [
            np.arctanh(np.corrcoef(series_in_parcel.T)[np.triu_indices(part.shape[2], 1)].mean())
            for series_in_parcel in part
        ]
    return z


@pytest.fixture
def atlases(study, tmp_path):
    """Two resolutions, as files and as each voxel's label."""
    volumes = [np.indices(study.mask.shape)[0] // 3 + 1, np.indices(study.mask.shape)[:2].sum(axis=0) // 2]
    files = [
        support.write_volume(tmp_path / f"atlas{n}.nii.gz", volume.astype(np.int16)) for n, volume in enumerate(volumes)
    ]
    return files, [volume[study.mask] for volume in volumes]


@pytest.mark.parametrize("test", ["group", "score", "site"])
def test_t_f_and_the_checks_equal_statsmodels(regions, test):
    result = cw.glm(regions.cohort, cw.Design(regions.table, test=test, covariates="age"), permutations=9).compute()
    upper = np.triu_indices(12, 1)
    for a, b in np.transpose(upper)[::7]:
        fit = smf.ols(f"z ~ age + {test}", regions.table.assign(z=regions.z[:, a, b])).fit()
        edge, tested = result.isel(source=b, target=a), [name for name in fit.params.index if name.startswith(test)]
        whole = fit.f_test(np.eye(len(fit.params))[fit.params.index.get_indexer(tested)])
        if test == "site":
            assert_allclose(edge.F, whole.fvalue, rtol=1e-4)
        else:
            assert_allclose([edge.t, edge.effect], [fit.tvalues[tested[0]], fit.params[tested[0]]], atol=1e-4)
        assert_allclose(edge.p, whole.pvalue, rtol=1e-3)
        assert_allclose(edge.p_normality, stats.shapiro(fit.resid).pvalue, rtol=1e-2)
        if test == "score":  # statsmodels does not drop the redundant products of indicators
            assert_allclose(edge.p_homoscedasticity, het_white(fit.resid, fit.model.exog)[3], rtol=1e-2)
    assert_allclose(result.p_fdr.values[upper], stats.false_discovery_control(result.p.values[upper]))
    assert np.isnan(np.diag(result.p)).all()


def test_two_resolutions_and_the_omnibus_test_equal_their_definitions(study, atlases):
    design = cw.Design(study.table, test="score", covariates="age")
    result = cw.glm(study.cohort, design, atlas=atlases[0], permutations=59, fdr=0.6, inference="permutation").compute()
    x, shares, least = sm.add_constant(study.table[["age", "score"]].to_numpy()), [], []
    for resolution, labels in enumerate(atlases[1]):
        z = parcel_z(study.series, labels)
        upper = np.triu_indices(z.shape[1])
        residuals = definitions.residuals(z[:, *upper], study.table.age)
        orders = support.orders(design, study.cohort, 59)
        p = np.array([[sm.OLS(y, x).fit().pvalues[2] for y in residuals[order.argsort()].T] for order in orders])
        assert_allclose(result.p[resolution].values[upper], p[0], rtol=1e-3)
        found = stats.false_discovery_control(p, axis=1) <= 0.6
        shares.append(found.mean(axis=1))
        least.append(p.min(axis=1))
        matrix = np.zeros(z.shape[1:])
        matrix[upper] = matrix[upper[::-1]] = found[0]
        assert_allclose(result.discovery_rate[:, resolution], np.where(labels, matrix.mean(axis=1)[labels - 1], 0))
    volume = np.mean(shares, axis=0)
    assert volume[0] > 0
    assert result.p_omnibus == np.mean(volume >= volume[0] - 1e-12)
    assert_allclose(
        result.p_fwe_peak[1].values[upper], (np.min(least, axis=0) <= p[0, :, None]).mean(axis=1), atol=0.017
    )


def test_the_command_writes_maps_at_each_resolution(cwas, study, atlases, tmp_path):
    seed = support.write_volume(tmp_path / "seed.nii", study.mask & (np.indices(study.mask.shape)[0] == 4))
    words = ["--atlas", atlases[0][0], "--atlas", atlases[0][1], "--seed-mask", seed, "--out", tmp_path / "out"]
    done = cwas("glm", study.store, *study.arguments, *words)
    assert "relates to the phenotype" in done.stdout, done.stderr
    result = xr.open_zarr(tmp_path / "out/result.zarr").sel(resolution=3)
    t = nib.load(tmp_path / "out/resolution-3_seed_t.nii.gz").get_fdata()[study.mask]
    assert_allclose(t, result.t.values[1, atlases[1][0] - 1], rtol=1e-5)
    assert len(pd.read_csv(tmp_path / "out/edges.tsv", sep="\t")) == 6 + 15


@pytest.mark.slow
def test_paired_differences(cwas, regions, tmp_path):
    series = support.noise(29, 12, 60, seed=5)
    before, change = (
        support.region_cohort(tmp_path, series),
        regions.z[:29, 0, 1] - definitions.fisher_z(series)[:, 0, 1],
    )
    done = cwas("glm", regions.store, "--baseline", tmp_path / "cohort.zarr", "--out", tmp_path / "out")
    assert "one cohort only: sub-029" in done.stderr
    assert_allclose(xr.open_zarr(tmp_path / "out/result.zarr").t[0, 1], stats.ttest_1samp(change, 0)[0], rtol=1e-4)
    table = regions.table[:29].assign(z=change)
    for options, formula in (({}, "z ~ center(age)"), ({"test": "score"}, "z ~ 0 + score + age + I(age * 0 + 1)")):
        with pytest.warns(cw.CwasWarning):
            result = cw.glm(regions.cohort, cw.Design(table, covariates="age", **options), baseline=before)
        assert_allclose(result.t[0, 1], smf.ols(formula, table).fit().tvalues.iloc[0], rtol=1e-4)


@pytest.mark.slow
def test_sign_flips_hold_their_level(tmp_path):
    noise = np.random.default_rng(0).standard_normal((2, 10, 60, 60))
    after, before = (support.matrix_cohort(tmp_path / str(n), z + z.swapaxes(1, 2)) for n, z in enumerate(noise))
    table, p = pd.DataFrame({"region": cw.connectivity(after).seed_region.values}), []
    for repeat in range(40):  # each time three regions, whose edges no other repeat has
        chosen = table.assign(parcel=pd.Series(list("abc"), (repeat + np.array([0, 1, 4])) % 60))
        result = cw.glm(after, baseline=before, atlas=chosen, permutations=99, random_state=repeat)
        p.append(result.p_fwe_peak.min().values)
    support.assert_rate(p, 0.5)
    support.assert_rate(p, 0.1)


def test_what_is_refused(study, regions, atlases):
    with refused("works on parcels", "--atlas"):
        cw.glm(study.cohort, study.design)
    with refused("only glm takes several"):
        cw.nbs(study.cohort, study.design, atlas=atlases[0])
    with refused("same scans"):
        cw.glm(regions.cohort, baseline=regions.cohort)
    with refused("nodes are not"):
        cw.glm(regions.cohort, baseline=study.cohort)
    with refused("tests nothing"):
        cw.glm(regions.cohort, cw.Design(regions.table, covariates="age"))
    with refused("Did you mean 'R1"):
        cw.glm(regions.cohort, regions.design, seed="r1x")
    with refused("at least"):
        cw.glm(regions.cohort, regions.design, memory="100MB")


@pytest.mark.slow
def test_a_region_that_a_subject_lacks_takes_the_mean(regions, tmp_path):
    series, z = regions.series.copy(), regions.z[:, 0, 5].copy()
    series[3, :, 5], z[3] = 0, np.delete(z, 3).mean()
    (tmp_path / "in").mkdir()
    for name, values in zip(support.ids(30), series, strict=True):
        np.savetxt(tmp_path / f"in/{name}.txt", values)
    with pytest.warns(cw.CwasWarning):
        cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", min_coverage=0.9, regions="columns")
    expected = smf.ols("z ~ age + group", regions.table.assign(z=z)).fit().tvalues["group[T.patient]"]
    assert_allclose(cw.glm(cohort, regions.design, permutations=9).t[0, 5], expected, rtol=1e-4)
    assert_array_equal(np.isfinite(cw.taspu(cohort, regions.design, permutations=9).score).sum(), 12 * 11)


@pytest.mark.slow
def test_a_missing_difference_does_not_vote_for_the_mean(regions, tmp_path):
    series = support.noise(30, 12, 60, seed=5)
    change = regions.z[:, 0, 5] - definitions.fisher_z(series)[:, 0, 5]
    series[:6, :, 5] = change[:6] = 0
    support.region_cohort(tmp_path, support.noise(30, 12, 60))
    for name, values in zip(support.ids(30), series, strict=True):
        pd.DataFrame(values).add_prefix("R").to_csv(tmp_path / f"regions/{name}.tsv", sep="\t", index=False)
    with pytest.warns(cw.CwasWarning):
        before = cw.ingest(tmp_path / "regions", tmp_path / "gaps.zarr", min_coverage=0.7)
    result = cw.glm(regions.cohort, baseline=before, permutations=9)
    assert_allclose(result.t[0, 5], stats.ttest_1samp(change, 0)[0], rtol=1e-4)


@pytest.mark.slow
def test_the_mean_difference_is_at_no_change_in_motion(regions, tmp_path, monkeypatch):
    series, motion = support.noise(30, 12, 60, seed=5), np.random.default_rng(0).uniform(0.1, 0.4, 30)
    before = support.region_cohort(tmp_path, series)
    monkeypatch.setattr(store_of(before), "covariates", lambda: {"mean_fd": np.full(30, 0.1)})
    monkeypatch.setattr(store_of(regions.cohort), "covariates", lambda: {"mean_fd": motion})
    table = regions.table.assign(z=regions.z[:, 0, 1] - definitions.fisher_z(series)[:, 0, 1], moved=motion - 0.1)
    result = cw.glm(regions.cohort, cw.Design(table, covariates="age + mean_fd"), baseline=before, permutations=9)
    fit = smf.ols("z ~ center(age) + moved", table).fit()
    assert_allclose([result.effect[0, 1], result.t[0, 1]], [fit.params.iloc[0], fit.tvalues.iloc[0]], rtol=1e-4)


@pytest.mark.filterwarnings("error::cwas_dask.CwasWarning")
def test_strata_must_be_covariates_for_the_parametric_p(regions):
    with pytest.warns(cw.CwasWarning, match=r"Add C\(site\)"):
        cw.glm(regions.cohort, cw.Design(regions.table, test="score", strata="site"))
    cw.glm(regions.cohort, cw.Design(regions.table, test="score", strata="site", covariates="site"))
