"""Cross-validated effect sizes, and findings at each site."""

import json

import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.node_analysis.folds import Folds, balanced_folds, inseparable
from cwas_dask.space.space import region_space
from tests import definitions, support, visits
from tests.support import refused
from tests.validation import effect_sizes

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
QUICK = {"permutations": 19, "inference": "permutation"}


def slow_fit(u, y, x, train, absorbed=0):
    """Everyone's prediction and residual phenotype, from fits to the `train` rows."""
    u, y = (values - x @ np.linalg.lstsq(x[train], values[train], rcond=1e-9)[0] for values in (u, y))
    dof, fits = train.sum() - absorbed - np.linalg.matrix_rank(x[train]), []
    for k in range(1, min(u.shape[1], dof // 2) + 1):
        predicted = u[:, :k] @ np.linalg.lstsq(u[train, :k], y[train])[0]
        r2 = predicted[train] @ predicted[train] / (y[train] @ y[train])
        fits.append(((r2 - k / dof) / np.sqrt(2 * k * (dof - k) / (dof**2 * (dof + 2))), predicted))
    return max(fits, key=lambda fit: fit[0])[1], y


def slow_r(u, y, x, train, rows, absorbed=0):
    return np.corrcoef(*(values[rows] for values in slow_fit(u, y, x, train, absorbed)))[0, 1]


def covariates(table):
    return np.column_stack([table.age, pd.get_dummies(table.site)]).astype(float)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Regions 0 to 3 follow `everywhere` at all sites, `lone` at site a only, and `opposed` in reverse at site d."""
    rng, site = np.random.default_rng(0), np.repeat(list("abcd"), [30, 30, 28, 32])
    y = rng.standard_normal(120)
    table = support.phenotypes(120).assign(site=site, everywhere=y + 0.3 * rng.standard_normal(120))
    table["lone"] = np.where(site == "a", 2 * y, rng.standard_normal(120))
    table["opposed"] = np.where(site == "d", -y, y)
    z = 0.1 * rng.standard_normal((120, 10, 10))
    z[:, :4, :4] += 0.15 * y[:, None, None]
    z = (z + z.swapaxes(1, 2)) * (1 - np.eye(10))
    return support.matrix_cohort(tmp_path_factory.mktemp("sites"), z), table, z


@pytest.mark.parametrize("method", ["skpcr", "lskm", "bwas_voxel"])
def test_sizes_match_their_definition(sites, method):
    cohort, table, z = sites
    design = cw.Design(table, test=["everywhere", "score"], covariates="age + site")
    options = {} if method == "lskm" else {"components": 6}
    result = getattr(cw, method)(cohort, design, cross_validate="site", **options, **QUICK).compute()
    x, site_rows = covariates(table), [(table.site == name).to_numpy() for name in "abcd"]
    for node, name in [(0, "everywhere"), (1, "score"), (7, "everywhere")]:
        maps = z[:, node] - z[:, node].mean(axis=0) if method == "skpcr" else definitions.residuals(z[:, node], x)
        u, y = np.linalg.svd(maps, full_matrices=False)[0][:, : options.get("components", 9)], table[name].to_numpy()
        left_out, one = [slow_r(u, y, x, ~rows, rows) for rows in site_rows], result.sel(node=node, phenotype=name)
        np.testing.assert_allclose(one.r_site_left_out, left_out, atol=2e-3)
        np.testing.assert_allclose(one.r_site, [slow_r(u, y, x, y == y, rows) for rows in site_rows], atol=2e-3)
        assert one.r_cv == pytest.approx(np.average(left_out, weights=np.sum(site_rows, axis=1)), abs=2e-3)


def test_relatives_of_the_held_out_are_not_trained_on():
    table = support.phenotypes(60).assign(family=np.arange(60) // 2)
    model = align(cw.Design(table, test="score", covariates="age", family="family"), support.ids(60))
    u, x = np.random.default_rng(1).standard_normal((60, 25)) / 8, np.column_stack([np.ones(60), table.age])
    rows = (table.site == "a").to_numpy()
    train = ~table.family.isin(table.family[rows]).to_numpy()
    found = Folds.of(model, ["score"], [np.flatnonzero(rows)]).correlations(u)
    assert found.item() == pytest.approx(slow_r(u, table.score.to_numpy(), x, train, rows), abs=1e-6)


@pytest.mark.parametrize("role", ["family", "strata"])
def test_folds_are_seeded_and_balanced_and_keep_families_and_matched_pairs_whole(role):
    table = support.phenotypes(60).assign(pair=np.arange(60) // 2)
    units = inseparable(align(cw.Design(table, test="score", **{role: "pair"}), support.ids(60)))
    y = 1.0 * (table.pair < 10).to_numpy()
    folds = balanced_folds(y, units, 5, 0)
    assert (folds[::2] == folds[1::2]).all()
    assert (list(np.bincount(folds)), list(np.bincount(folds, y))) == ([12] * 5, [4] * 5)
    assert (folds == balanced_folds(y, units, 5, 0)).all()
    assert (folds != balanced_folds(y, units, 5, 1)).any()


@pytest.mark.parametrize("inference", ["permutation", "robust"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("skpcr", {"kernel": ["linear", "gaussian"]}),
        ("skpcr", {"solver": "streaming"}),
        ("mdmr", {}),
        ("lskm", {"kernel": ["linear", "gaussian"]}),
        ("bwas_voxel", {}),
    ],
)
def test_a_planted_effect_is_recovered_and_the_test_is_unchanged(sites, method, options, inference):
    design = cw.Design(sites[1], test="everywhere", covariates="age", strata="site")
    options = options | {"permutations": 19, "inference": inference}
    plain = getattr(cw, method)(sites[0], design, site="", **options).compute()
    sized = getattr(cw, method)(sites[0], design, cross_validate=5, **options).compute()
    assert set(sized) - set(plain) == {"r_cv", "r_site", "r_site_left_out"}
    assert all(plain[name].equals(sized[name]) for name in plain)
    assert plain.key != sized.key
    assert sized.r_cv[:4].min() > 0.75
    assert abs(sized.r_cv[4:].mean()) < 3 * 0.125 / 6**0.5  # a null node's SD is about 0.125


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if "ABIDE" in name else []) for name in effect_sizes.NULLS]
)
def test_r_cv_is_centred_on_zero_under_the_null(name):
    make, folds = effect_sizes.NULLS[name]
    assert abs(np.median(effect_sizes.r_cv(make, folds, "nois" in name, 25, subjects=80))) < 0.05


@pytest.mark.parametrize("test", ["years", "group"])
def test_visits_are_held_out_by_subject(tmp_path, test):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 48, 3, missing=0.2)
    table = table[table.duplicated("person", keep=False)].assign(site=lambda rows: "s" + (rows.person % 3).astype(str))
    table["y"] = table.years if test == "years" else 1.0 * (table.group == "patient")
    series = visits.scans(rng, table, 12, effect=1.5 * table.y.clip(0), stable=0.7)
    cohort = visits.cohort_apart(tmp_path / "s", region_space(list("abcdefghijkl")), table, series)
    design = cw.Design(table, test="y", covariates="motion")
    result = cw.lskm(cohort, design, cross_validate=4, site="site", **QUICK).compute()
    assert result.r_cv[:3].min() > 0.4
    assert sum(json.loads(result.provenance)["options"]["site_subjects"].values()) == table.person.nunique()
    scans = pd.DataFrame(np.column_stack([table.y, table.motion, definitions.fisher_z(np.array(series))[:, 0]]))
    people = scans.groupby(table.person.to_numpy())
    rows = (scans - people.transform("mean") if test == "years" else people.mean()).to_numpy()
    row_table = table if test == "years" else table.drop_duplicates("person")
    x, held = np.column_stack([np.ones(len(rows)), rows[:, 1]]), (row_table.site == "s0").to_numpy()
    u = np.linalg.svd(definitions.residuals(rows[:, 2:], x), full_matrices=False)[0][:, :11]
    absorbed = row_table.person[~held].nunique() - 1 if test == "years" else 0
    assert result.r_site_left_out.values[0, 0] == pytest.approx(
        slow_r(u, rows[:, 0], x, ~held, held, absorbed), abs=2e-3
    )


def test_the_table_and_the_findings_single_out_a_site(sites, tmp_path):
    design = cw.Design(sites[1], test=["everywhere", "lone", "opposed"], covariates="age + site")
    result = cw.skpcr(sites[0], design, permutations=199, inference="permutation")
    saved = cw.save(cw.correct(result, primary="fdr"), tmp_path, progress=False)
    table = pd.read_csv(tmp_path / "sites.tsv", sep="\t")
    assert list(table) == ["phenotype", "region", "site", "n", "r_site", "r_site_left_out"]
    assert list(table.n[:4]) == [30, 30, 28, 32]
    top = table.groupby(["phenotype", "site"]).first()
    assert top.r_site_left_out["everywhere"].min() > 0.7
    assert top.r_site["lone", "a"] > 0.7 > 0.4 > top.r_site["lone"][1:].max()
    assert top.r_site_left_out["opposed", "d"] < -0.7
    remarks = [line.split()[1:3] for line in cw.summary(saved).lines if line.startswith("Site")]
    assert remarks == [["a", "drives"], ["d", "goes"]]
    assert "sites.tsv" in (tmp_path / "report.html").read_text("utf-8")
    assert "r_site" not in cw.meta([saved, saved.assign_attrs(provenance=json.dumps({"subjects": 9}))])


def test_the_only_site_with_an_effect_is_not_said_to_go_against_it():
    studies = (effect_sizes.at_sites(np.random.default_rng(seed), 160, (4, 0, 0, 0)) for seed in range(10))
    remarks = [effect_sizes.remark(study) for study in studies]
    assert "Site 0 goes" not in remarks
    assert remarks.count("Site 0 drives") >= 7


def test_the_command_writes_a_map_and_both_tables(study, cwas, tmp_path):
    options = ["--cross-validate", 3, "--site", "site", "--permutations", 199, "--out", tmp_path]
    done = cwas("mdmr", study.store, *study.arguments, *options)
    assert done.returncode == 0, done.stderr
    assert [file.name for file in tmp_path.glob("*r_[cs]*")] == ["r_cv.nii.gz"]
    result, first = xr.open_zarr(tmp_path / "result.zarr").compute(), cw.clusters(tmp_path).iloc[0]
    inside = result.isel(node=result.cluster.values == 1)
    assert first.peak_r_cv == inside.r_cv[inside.statistic.values.argmax()]
    assert first.mean_r_cv == pytest.approx(inside.r_cv.mean().item())
    table = pd.read_csv(tmp_path / "sites.tsv", sep="\t").query("cluster == 1")
    np.testing.assert_allclose(table.r_site_left_out, inside.r_site_left_out.mean("node"), atol=1e-5)
    assert json.loads((tmp_path / "provenance.json").read_text())["options"]["cross_validate"] == 3
    assert "cross-validated, in 3 folds" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_cached_components_and_workers_give_the_same_sizes(sites, tmp_path):
    design = cw.Design(sites[1], test="everywhere", covariates="site")
    first = cw.skpcr(sites[0], design, cross_validate="site", cache=tmp_path, **QUICK).compute()
    again = cw.skpcr(sites[0], design, cross_validate="site", cache=tmp_path, **QUICK)
    with distributed.Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        again = again.compute(scheduler=client)
    for name in ("r_cv", "r_site"):
        np.testing.assert_allclose(again[name], first[name], atol=1e-6)


def test_a_table_of_distances_is_cross_validated(sites):
    _, table, z = sites
    distances = pd.DataFrame(np.linalg.norm(z[:, None, 0] - z[:, 0], axis=-1), support.ids(120), support.ids(120))
    design = cw.Design(table, test="everywhere", covariates="site")
    result = cw.mdmr(distances, design, cross_validate=5, **QUICK).compute()
    assert result.r_cv.item() == pytest.approx(
        cw.lskm(sites[0], design, cross_validate=5, **QUICK).r_cv.values[0], abs=1e-4
    )
    assert "r_cv" in str(cw.summary(cw.correct(result)))


def test_sites_that_cannot_be_described_do_not_stop_a_run(sites):
    table = sites[1].assign(three=list("xyz") * 40, centre=np.arange(120) // 3)
    for test, adjusted in [("three", "site"), ("score", "I(centre)")]:
        design = cw.Design(table, test=test, covariates=adjusted)
        result = cw.skpcr(sites[0], design, **QUICK)
        assert "r_site" not in result
        assert not json.loads(result.provenance)["warnings"]
        with pytest.warns(cw.CwasWarning, match="Sites are not described"):
            cw.skpcr(sites[0], design, site="site" if test == "three" else "centre", **QUICK)
    mixed = cw.skpcr(sites[0], cw.Design(table, test=["three", "score"], covariates="site"), **QUICK)
    assert mixed.r_site.isnull().mean(["node", "site"]).values.tolist() == [1, 0]


def test_unusable_folds_are_left_out_with_a_warning(sites):
    table = sites[1].copy()
    table.loc[:1, "site"], table.loc[2, "site"] = "tiny", None
    table.loc[table.site == "b", "group"] = "control"
    with pytest.warns(cw.CwasWarning) as said:
        result = cw.skpcr(sites[0], cw.Design(table, test="group"), cross_validate="site", **QUICK).compute()
    assert any("leaves out the fold b, tiny" in str(warning.message) for warning in said)
    assert any("missing for sub-002" in str(warning.message) for warning in said)
    assert list(result.site.values) == ["a", "c", "d"]
    np.testing.assert_allclose(result.r_cv, np.average(result.r_site_left_out, 1, [27, 28, 32]), atol=1e-6)


@pytest.mark.parametrize(
    ("test", "folds", "words"),
    [
        *[("score", bad, "at least 2") for bad in (1, "0", "-3", 2.5, True, "")],
        ("score", 31, "room for 30 folds"),
        ("score", "sight", "no column 'sight'"),
        ("site", 5, "several columns"),
        ("group", "group", "under two usable folds"),
        ("score", "participant_id", "under two usable folds"),
    ],
)
def test_what_cannot_be_cross_validated_is_refused(sites, test, folds, words):
    with refused(words):
        cw.skpcr(sites[0], cw.Design(sites[1], test=test), cross_validate=folds, **QUICK)
