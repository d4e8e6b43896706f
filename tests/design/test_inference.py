"""Choosing the inference rule, and its error rates when subjects differ in noise."""

import json
import warnings
from types import SimpleNamespace

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.space.space import volume_space
from tests import support
from tests.support import assert_rate, refused
from tests.validation import unequal_noise

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """Pure noise on 512 voxels. The 15 patients of 60 have lost a third of their frames."""
    folder, table = tmp_path_factory.mktemp("noisy"), support.phenotypes(60).assign(patient=[0, 0, 0, 1] * 15)

    def scan(subject):
        return np.random.default_rng(subject).standard_normal((40 if table.patient[subject] else 60, 512), np.float32)

    cohort = support.cohort_in_memory(folder / "c.zarr", volume_space(np.ones((8, 8, 8), bool), np.eye(4)), 60, scan)
    table["other"] = [1, 1, 1, 1, 0, 0, 0, 0] * 7 + [1, 0, 1, 0]
    table.to_csv(folder / "table.csv")
    arguments = [folder / "c.zarr", "--phenotypes", folder / "table.csv", "--test", "patient", "--permutations", 39]
    design = cw.Design(table, test="patient", covariates="age")
    return SimpleNamespace(cohort=cohort, table=table, design=design, arguments=arguments, few=np.arange(512) < 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (cw.skpcr, {"cache": False}),
        (cw.skpcr, {"cache": False, "kernel": "gaussian"}),
        (cw.skpcr, {"cache": False, "solver": "streaming", "components": 10}),
        (cw.mdmr, {}),
        (cw.lskm, {"kernel": "polynomial"}),
        (cw.aspu, {}),
        (cw.bwas_voxel, {}),
    ],
)
def test_a_noisier_group_is_no_finding(noisy, method, options):
    options = options | {"permutations": 199, "seed_mask": np.arange(512) % 3 == 0}
    chosen = method(noisy.cohort, noisy.design, **options).compute()
    assert chosen.attrs["inference"] == "robust"
    for p in [chosen.p, *([chosen.p_chi2] if "p_chi2" in chosen else [])]:
        assert_rate(p, 0.05)
        assert_rate(p, 0.5)
    if method is not cw.mdmr:  # it divides each map by its own spread
        papers = method(noisy.cohort, noisy.design, inference="permutation", **options | {"seed_mask": noisy.few})
        assert (papers.p <= 0.05).mean() > 0.3


def test_links_of_a_noisier_group_are_no_finding(noisy):
    expected = 512 * 511 / 2 * 0.0004653  # beyond |z| = 3.5
    counts = {
        rule: len(cw.links(cw.bwas(noisy.cohort, noisy.design, cdt=3.5, inference=rule).compute()))
        for rule in ("permutation", "auto")
    }
    assert counts["permutation"] > 2 * expected
    assert abs(counts["auto"] - expected) < 3.3 * expected**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "label"),
    [
        ("simulated", "60; a skewed score"),
        ("simulated", "80; families"),
        ("abide", "100 of NYU; a group of 25% lost 35%"),
    ],
)
def test_a_part_of_the_validation_study(table, label, monkeypatch):
    monkeypatch.setattr(unequal_noise, "DRAWS", 99)
    repeats = [unequal_noise.repeat(table, label, seed) for seed in range(40)]
    for rule in ("robust", "auto"):
        for method in ("sKPCR", "MDMR", "aSPU", "links"):
            assert_rate([repeat[rule][method][0] for repeat in repeats], 0.05, independent=80)
        assert_rate([repeat[rule]["NBS"][1] for repeat in repeats], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", [cw.skpcr, cw.mdmr, cw.lskm, cw.aspu, cw.bwas_voxel, cw.bwas, cw.glm, cw.nbs])
def test_each_phenotype_gets_its_own_rule(noisy, method):
    options = {"permutations": 19, "seed_mask": noisy.few}
    options |= {cw.skpcr: {"cache": False}, cw.bwas: {"cdt": 4}}.get(method, {})
    cohort = noisy.cohort
    if method in (cw.glm, cw.nbs):
        atlas = support.write_volume(
            noisy.arguments[0].parent / "atlas.nii",
            np.int16(np.arange(512).reshape(8, 8, 8) // 32 + 1),
            None,
            np.eye(4),
        )
        options = {"permutations": 19, "atlas": atlas}
    table = noisy.table.assign(site=np.arange(60) % 3)
    both = method(cohort, cw.Design(table, test=["patient", "other"], strata="site"), **options).compute()
    rules = {"patient": "robust", "other": "permutation"}
    assert (
        both.inference.to_series().to_dict() == json.loads(both.attrs["provenance"])["inference_rule"]["used"] == rules
    )
    variable = "socs" if method is cw.bwas else "p"
    for name, rule in rules.items():
        alone = method(cohort, cw.Design(table, test=name, strata="site"), inference=rule, **options).compute()
        assert_allclose(both[variable].sel(phenotype=name), alone[variable], rtol=1e-5)


def test_a_true_effect_in_a_small_group_is_not_taken_for_noise(tmp_path):
    table = support.phenotypes(40).assign(y=[0, 0, 0, 1] * 10)
    z = 0.1 * np.random.default_rng(0).standard_normal((40, 30, 30)) + 0.1 * table.y.to_numpy()[:, None, None]
    cohort = support.matrix_cohort(tmp_path, (z + z.swapaxes(1, 2)) * (1 - np.eye(30)))
    assert cw.mdmr(cohort, cw.Design(table, test="y")).attrs["inference"] == "permutation"


def test_equal_groups_are_checked_too(noisy):
    table = noisy.table[(noisy.table.patient == 1) | (np.arange(60) % 4 == 0)]
    assert cw.skpcr(noisy.cohort, cw.Design(table, test="patient")).attrs["inference"] == "robust"


@pytest.mark.slow
def test_the_switch_is_said_and_recorded(noisy, cwas, tmp_path):
    done = cwas("lskm", *noisy.arguments, "--out", tmp_path)
    sentence = "which permutation could mistake for an effect, so the robust test is used."
    page = (tmp_path / "report.html").read_text()
    assert sentence in done.stderr
    assert page.index(sentence) < page.index("<h2>Findings")
    assert "was robust to unequal noise" in page
    assert "permutations of the residuals" not in page
    assert json.loads((tmp_path / "provenance.json").read_text())["inference_rule"]["used"] == {"patient": "robust"}
    assert xr.open_zarr(tmp_path / "result.zarr").attrs["inference"] == "robust"
    assert "another analysis" in cwas("lskm", *noisy.arguments, "--out", tmp_path, "--inference", "permutation").stderr


def test_what_has_no_robust_form_is_refused_and_warned_of(noisy, regions, tmp_path):
    ids = noisy.cohort.subjects
    options = {"subject_covariance": pd.DataFrame(np.eye(60), ids, ids), "permutations": 19, "seed_mask": noisy.few}
    with refused("no sound robust test", "--subject-covariance"):
        cw.skpcr(noisy.cohort, noisy.design, inference="robust", **options)
    with pytest.warns(cw.CwasWarning, match="far too small, and there is no robust test"):
        result = cw.skpcr(noisy.cohort, noisy.design, cache=False, **options)
    assert cw.save(result, tmp_path, progress=False).attrs["inference"] == "permutation"
    page = (tmp_path / "report.html").read_text()
    assert page.index("far too small") < page.index("<h2>Findings")
    for options in ({"penalty": "group"}, {"densities": "cv"}):
        with refused("no sound robust test"):
            cw.taspu(regions.cohort, regions.design, inference="robust", **options)
    table = noisy.table.assign(pair=np.arange(60) // 2, clan=np.arange(60) // 10)
    with refused("strata or blocks are too small"):
        cw.mdmr(noisy.cohort, cw.Design(table, test="score", strata="pair"), inference="robust")
    with refused("6 independent"):
        cw.mdmr(noisy.cohort, cw.Design(table, test="score", family="clan"), inference="robust")
    with refused("Did you mean 'robust'"):
        cw.mdmr(noisy.cohort, noisy.design, inference="robst")


def test_a_very_small_group_or_study_is_warned_of(noisy, regions):
    with pytest.warns(cw.CwasWarning, match="under 40 subjects"):
        cw.nbs(regions.cohort, regions.design, inference="robust")
    with pytest.warns(cw.CwasWarning, match="can find little"):
        cw.mdmr(noisy.cohort, cw.Design(noisy.table.assign(y=[1] * 3 + [0] * 57), test="y"), inference="robust")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(can find little|under 40)")
        cw.mdmr(noisy.cohort, noisy.design, inference="robust")


@pytest.mark.slow
@pytest.mark.parametrize("method", [cw.taspu, cw.tanbs])
def test_networks_that_noise_biases_have_no_say(regions, method, tmp_path):
    series = [scan[:25] if subject < 10 else scan for subject, scan in enumerate(support.noise(30, 8, 60))]
    design = cw.Design(regions.table.assign(y=[1] * 10 + [0] * 20), test="y")
    with pytest.warns(cw.CwasWarning, match="only the plain correlations"):
        result = method(support.region_cohort(tmp_path, series), design, densities="0.3,1", permutations=39).compute()
    counted = (result.p_single < 1).any(result.p_single.dims[-1])
    assert_array_equal(counted, [[False, True], [False, False]])
    equal = method(regions.cohort, regions.design, densities="0.3,1", permutations=39, inference="robust").compute()
    assert (equal.p_single < 1).any(result.p_single.dims[-1]).all()


def test_robust_finds_the_planted_effects(study, regions):
    robust = {"inference": "robust", "permutations": 99}
    for method in (cw.skpcr, cw.mdmr, cw.lskm, cw.aspu, cw.bwas_voxel):
        assert method(study.cohort, study.design, seed_mask=np.arange(study.mask.sum()) < 10, **robust).p.max() <= 0.05
    assert cw.glm(regions.cohort, regions.design, **robust).p_omnibus <= 0.05
    assert cw.nbs(regions.cohort, regions.design, **robust).p_fwe.min() <= 0.05
    assert cw.msnr(regions.cohort, regions.design, communities=regions.communities, **robust).p <= 0.05


@pytest.mark.slow
def test_distances_follow_the_rule(noisy):
    ids, p = noisy.cohort.subjects, {"permutation": [], "auto": []}
    for points in np.random.default_rng(0).standard_normal((20, 60, 300)) * (1 + noisy.table[["patient"]].values / 2):
        distances = pd.DataFrame(np.linalg.norm(points - points[:, None], axis=2), ids, ids)
        for rule, found in p.items():
            found.append(cw.mdmr(distances, noisy.design, permutations=99, inference=rule).p.values)
    assert np.max(p["permutation"]) <= 0.05
    assert_rate(p["auto"], 0.05)
    assert_rate(p["auto"], 0.5)


def test_paired_cohorts_follow_the_rule(regions, tmp_path):
    before = support.region_cohort(
        tmp_path, [scan[: 15 if subject < 8 else 60] for subject, scan in enumerate(regions.series[::-1])]
    )
    design = cw.Design(regions.table.assign(y=[1] * 8 + [0] * 22), test="y")
    assert cw.glm(regions.cohort, design, baseline=before).attrs["inference"] == "robust"
    plain, robust = (cw.glm(regions.cohort, baseline=before, inference=rule) for rule in ("auto", "robust"))
    assert_allclose(robust.t, plain.t, rtol=1e-4)


def test_robust_components_serve_other_phenotypes_with_the_same_covariates(noisy, tmp_path, monkeypatch):
    def run(test, covariates):
        design = cw.Design(noisy.table, test=test, covariates=covariates)
        options = {"inference": "robust", "permutations": 19, "seed_mask": noisy.few, "cache": tmp_path}
        return cw.skpcr(noisy.cohort, design, **options).p.values

    run("patient", "age")
    monkeypatch.setattr("cwas_dask.engine.reductions.gram.GramPass.__call__", lambda *_: 1 / 0)
    assert len(run("score", "age")) == 16
    with pytest.raises(ZeroDivisionError):
        run("score", "site")


@pytest.mark.slow
def test_worker_processes_sample_the_noise_and_flip_alike(noisy, monkeypatch):
    def run():
        result = cw.skpcr(noisy.cohort, noisy.design, permutations=39, seed_mask=noisy.few, cache=False)
        return result.compute()

    here = run()
    monkeypatch.setattr("cwas_dask.engine.reductions.noise_sample._MOST_READ_HERE", 10)
    monkeypatch.setattr("cwas_dask.engine.reductions.noise_sample._SUBJECTS_AT_ONCE", 25)
    with (
        dask.config.set(scheduler=None),
        distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
    ):
        there = run()
    assert there.attrs == here.attrs
    assert_array_equal(there.null_rank, here.null_rank)
