"""What drives a finding, against regressions on series that are correlated here in float64."""

import pickle
import shutil

import distributed
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import cwas_dask as cw
from cwas_dask import saving
from cwas_dask.output.driver_files import saved_drivers
from cwas_dask.seed_maps import seed_fits as seed_maps
from cwas_dask.space.space import region_space
from tests import support, visits
from tests.support import refused


@pytest.fixture(autouse=True)
def _many_tasks(monkeypatch):
    monkeypatch.setattr(seed_maps, "_SUBJECTS_AT_ONCE", 7)
    monkeypatch.setattr(seed_maps, "_NODES_AT_ONCE", 11)


def seed_r(series, seed):
    """(scan, node); NaN for a node that a scan lacks."""
    with np.errstate(invalid="ignore"):
        units = [stats.zscore(np.float64(scan)) for scan in series]
    return np.array([stats.zscore(np.nansum(scan[:, seed], axis=1)) @ scan / len(scan) for scan in units])


def first_driver(result, out, **correction):
    saved = cw.save(cw.correct(result, **correction), out, progress=False)
    facts, maps = saved_drivers(saved)[0]
    return facts, maps, np.flatnonzero(maps.seed), np.flatnonzero(maps.partner)


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("drivers")
    cw.save(cw.correct(cw.skpcr(study.cohort, study.design, permutations=999)), out)
    return out


def test_the_map_the_sizes_and_the_points_equal_a_regression(study, folder):
    saved = xr.open_zarr(folder / "result.zarr")
    facts, maps = saved_drivers(saved)[0]
    np.testing.assert_array_equal(maps.seed, saved.cluster == 1)
    z = np.arctanh(seed_r(study.series, maps.seed.values))
    fits = [smf.ols("z ~ group + age", study.table.assign(z=edge)).fit() for edge in z.T]
    assert_allclose(maps.t, [fit.tvalues.iloc[1] for fit in fits], atol=2e-3)
    assert_allclose(maps.effect, [fit.params.iloc[1] for fit in fits], atol=1e-4)
    assert maps.partner[np.abs(maps.t).argmax("node")]
    assert (maps.t[maps.partner] > 0.75 * facts["peak_t"]).all()
    assert np.flatnonzero(maps.partner).max() < 10  # where the effect was planted

    table = study.table.assign(z=z[:, maps.partner].mean(axis=1))
    fit = smf.ols("z ~ group + age", table).fit()
    t, row = fit.tvalues.iloc[1], pd.read_csv(folder / "drivers.tsv", sep="\t").iloc[0]
    assert (row.finding, row.contrast) == ("cluster 1", "group: patient vs control")
    expected = [fit.params.iloc[1], t / np.sqrt(t**2 + fit.df_resid), fit.params.iloc[1] / fit.scale**0.5]
    assert_allclose([row.effect, row.partial_r, row.cohens_d], expected, rtol=1e-3)
    adjusted = table.z - fit.params["age"] * (table.age - table.age.mean())
    drawn = cw.plot.drivers(folder).axes[0]
    assert_allclose(drawn.lines[0].get_ydata(), table.assign(y=adjusted).sort_values(["group", "y"]).y, atol=1e-4)
    assert [label.get_text() for label in drawn.get_xticklabels()] == ["control\nn = 12", "patient\nn = 12"]
    assert "descriptive" in drawn.get_title()


@pytest.mark.parametrize("connectivity", ["z", "r"])
def test_a_quantity_gets_its_added_variable_plot(regions, tmp_path, connectivity):
    table = regions.table.assign(y=(regions.table.group == "patient") + 0.1 * regions.table.score)
    design = cw.Design(table, test="y", covariates="age", strata="site")
    result = cw.mdmr(regions.cohort, design, permutations=199, connectivity=connectivity)
    facts, maps, seed, partner = first_driver(result, tmp_path)
    assert (facts["finding"], facts["partner_region"]) == (f"region R{seed.item()}", f"R{partner.item()}")
    assert seed != partner
    r = seed_r(regions.series, seed)[:, partner.item()]
    table = table.assign(z=np.arctanh(r) if connectivity == "z" else r)
    x, y = (smf.ols(f"{name} ~ age + site", table).fit().resid + table[name].mean() for name in "yz")
    assert_allclose(maps.points, [np.sort(x), y[np.argsort(x)]], atol=1e-4)
    assert facts["partial_r"] == pytest.approx(np.corrcoef(x, y)[0, 1], abs=1e-4)
    assert "cohens_d" not in facts


def test_matrices_and_a_contrast_of_two_levels_among_three(regions, tmp_path):
    table = regions.table.assign(group=["other"] * 6 + list(regions.table.group[6:]))
    design = cw.Design(table, test="group: patient vs control")
    result = cw.mdmr(support.matrix_cohort(tmp_path, regions.z), design, permutations=199)
    facts, maps, seed, partner = first_driver(result, tmp_path / "out")
    table = table.assign(z=regions.z[:, seed.item(), partner.item()])
    means = table.groupby("group").z.mean()
    assert facts["levels"] == ["control", "patient"]
    assert facts["effect"] == pytest.approx(means["patient"] - means["control"], abs=1e-4)
    assert maps.points.dropna("point").sizes["point"] == 24


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
def test_gaps_take_the_other_subjects_mean_and_only_targets_count(study, tmp_path):
    series, targets = study.series.copy(), np.arange(study.cohort.n_nodes) != 5
    series[3, :, :8] = series[8, :, 2:40] = 0
    cohort = support.volume_cohort(tmp_path, series, study.mask, min_coverage=0.9)
    result = cw.mdmr(cohort, study.design, permutations=999, target_mask=targets, inference="permutation")
    facts, maps, seed, partner = first_driver(result, tmp_path / "out")
    z = pd.DataFrame(np.arctanh(seed_r(series, seed)))
    z = z.fillna(z.mean()).to_numpy()
    t = [smf.ols("z ~ group + age", study.table.assign(z=edge)).fit().tvalues.iloc[1] for edge in z.T]
    assert_allclose(maps.t, t * targets, atol=2e-3)
    fit = smf.ols("z ~ group + age", study.table.assign(z=z[:, partner].mean(axis=1))).fit()
    assert facts["effect"] == pytest.approx(fit.params.iloc[1], abs=1e-4)


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("tested", ["years", "group"])
def test_visits_are_compared_as_the_test_compared_them(tmp_path, tested):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 24, 2)
    cause = table.years.clip(0) if tested == "years" else table.group == "patient"
    series = visits.scans(rng, table, 16, effect=2.0 * cause.to_numpy(), stable=0.5)
    cohort = visits.cohort_apart(tmp_path / "c.zarr", region_space([f"R{n}" for n in range(16)]), table, series)
    result = cw.mdmr(cohort, cw.Design(table, test=tested), permutations=199)
    facts, maps, seed, partner = first_driver(result, tmp_path / "out")
    table = table.assign(z=np.arctanh(seed_r(series, seed)[:, partner.item()]))
    if tested == "years":
        fit, points = smf.ols("z ~ years + C(person)", table).fit(), 48
    else:
        fit, points = smf.ols("z ~ group", table.groupby("person").agg({"z": "mean", "group": "first"})).fit(), 24
    assert_allclose([facts["effect"], facts["peak_t"]], [fit.params.iloc[-1], fit.tvalues.iloc[-1]], rtol=1e-3)
    assert maps.sizes["point"] == points


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
def test_a_change_between_sessions_is_drawn_by_session(tmp_path):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 24, 2)
    table = table.assign(dose=5 * table.session)
    series = visits.scans(rng, table, 16, effect=2.0 * (table.session == 2).to_numpy(), stable=0.5)
    cohort = visits.cohort_apart(tmp_path / "c.zarr", region_space([f"R{n}" for n in range(16)]), table, series)
    facts, maps, seed, partner = first_driver(cw.mdmr(cohort, cw.Design(table, test="dose")), tmp_path / "out")
    means = pd.Series(np.arctanh(seed_r(series, seed)[:, partner.item()])).groupby(table.dose).mean()
    assert facts["levels"] == ["5", "10"]
    assert_allclose(maps.points[1].values.reshape(2, 24).mean(axis=1), means - means.mean(), atol=1e-4)
    assert "partial r" in cw.plot.drivers(tmp_path / "out").axes[0].get_title()
    assert "flipped in sign" in (tmp_path / "out/report.html").read_text("utf-8")


def test_each_phenotype_has_its_own_and_a_selection_keeps_them(regions, tmp_path):
    table = regions.table.assign(reverse=1.0 * (regions.table.group == "control") + 0.05 * regions.table.score)
    result = cw.correct(cw.mdmr(regions.cohort, cw.Design(table, test=["group", "age", "reverse"]), permutations=499))
    saved = cw.save(result, tmp_path / "all")
    first = pd.read_csv(tmp_path / "all/drivers.tsv", sep="\t")[:2].set_index("phenotype").effect
    assert first["group"] > 0 > first["reverse"]
    assert cw.plot.drivers(saved.sel(phenotype="reverse")).axes[0].get_xlabel() == "reverse, adjusted"
    with refused("several phenotypes", "result.sel(phenotype='group')"):
        cw.plot.drivers(saved)
    with refused("no drivers"):
        cw.plot.drivers(saved.sel(phenotype="age"))
    cw.save(result.sel(phenotype="reverse"), tmp_path / "one")
    assert set(pd.read_csv(tmp_path / "one/drivers.tsv", sep="\t").phenotype) == {"reverse"}


def test_they_need_no_cohort_once_saved_and_damage_is_named(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert cw.plot.drivers(copy, show="map").get_suptitle().endswith("descriptive")
    with refused(f"Choose from 1 to {cw.clusters(copy).significant.sum()}"):
        cw.plot.drivers(copy, 9)
    (copy / "drivers.nc").write_bytes((copy / "drivers.nc").read_bytes()[:-4] + b"oops")
    for use in (cw.plot.drivers, cw.write_report):
        with refused("drivers.nc"):
            use(copy)


def test_without_them_the_result_is_still_saved(regions, tmp_path, monkeypatch):
    result = cw.correct(cw.mdmr(regions.cohort, regions.design, permutations=199))
    cw.save(result, tmp_path / "plain", report=False)
    copy = pickle.loads(pickle.dumps(result))
    assert not any(copy.encoding.values())  # which would be the subjects' phenotypes
    cw.save(copy, tmp_path / "pickled")
    monkeypatch.setattr(saving, "describe_drivers", lambda *_: 1 / 0)
    with pytest.warns(cw.CwasWarning, match="could not be described"):
        cw.save(result, tmp_path / "failed")
    for name in ("plain", "pickled", "failed"):
        assert (tmp_path / name / "regions.tsv").exists()
        assert not list((tmp_path / name).glob("drivers*"))


def test_a_users_file_of_that_name_is_safe(regions, tmp_path):
    (tmp_path / "drivers.tsv").write_text("mine")
    with refused("drivers.tsv", "--overwrite"):
        cw.save(cw.correct(cw.mdmr(regions.cohort, regions.design, permutations=199)), tmp_path)


@pytest.mark.slow
def test_worker_processes_give_the_same(study, folder, tmp_path):
    with distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        with distributed.get_task_stream() as stream:
            cw.save(cw.correct(cw.skpcr(study.cohort, study.design, permutations=999)), tmp_path)
        assert [task for task in stream.data if str(task["key"]).startswith("maps-")]
    pd.testing.assert_frame_equal(*(pd.read_csv(out / "drivers.tsv", sep="\t") for out in (tmp_path, folder)))
