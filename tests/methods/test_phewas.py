"""Many phenotypes at once."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.design.align import align
from cwas_dask.design.design import question_of, untested
from cwas_dask.design.inference import NoiseSample
from cwas_dask.design.resampling.shuffles import Shuffles
from cwas_dask.methods.nodewise.phewas.panel import read_panel, with_rules
from cwas_dask.simulate.population import pedigree
from tests import definitions, support, visits
from tests.support import refused
from tests.validation import phewas as validation

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
QUICK = {"max_permutations": 2000, "cache": False, "inference": "permutation"}
SUBJECTS, NODES = 70, 24


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """The first six regions are more strongly connected where `y_true` is high."""
    folder, rng, series = tmp_path_factory.mktemp("many"), np.random.default_rng(0), support.noise(SUBJECTS, NODES, 60)
    true = rng.random(SUBJECTS)
    series[:, :, :6] += 4 * true[:, None, None] * support.noise(SUBJECTS, 1, 60, seed=1)
    columns = {"y_normal": rng.normal(size=SUBJECTS), "y_true": true, "y_skewed": rng.lognormal(size=SUBJECTS)}
    columns |= {"y_levels": rng.choice(list("abc"), SUBJECTS), "y_rare": 1.0 * (np.arange(SUBJECTS) % 10 == 0)}
    gaps = pd.DataFrame(columns).mask(rng.random((SUBJECTS, 5)) < 0.12)
    table = support.phenotypes(SUBJECTS)[["participant_id", "age"]].join(gaps).assign(site=np.arange(SUBJECTS) % 3)
    table.to_csv(folder / "table.csv", index=False)
    cohort, design = support.region_cohort(folder, series), cw.Design(table, test="y_*", covariates="age")
    return SimpleNamespace(folder=folder, table=table, cohort=cohort, design=design, z=definitions.fisher_z(series))


def shuffles_of(design, cohort, batch):
    model = align(untested(design), cohort.subjects, needs_test=False)
    return read_panel(question_of(design), model, cohort.subjects, {}).phenotypes, Shuffles(model, 0, batch)


def statistic(vectors, y, covariates):
    """By definition, from a phenotype's own rows of the components."""
    vectors, y = (definitions.residuals(values, covariates) for values in (vectors, y))
    explained = np.square(np.linalg.qr(y)[0].T @ vectors).sum(axis=0) / np.square(vectors).sum(axis=0)
    columns, dof, whole = y.shape[1], len(y) - 2, SUBJECTS - 1
    k = np.arange(1, vectors.shape[1] + 1)
    a, b = columns * k / 2, columns * (whole - k) / 2
    mean, square = (special.beta(a + power, b) / special.beta(a, b) for power in (1 / 3, 2 / 3))
    return np.max((np.cbrt(explained.cumsum() * dof / whole / columns) - mean) / np.sqrt(square - mean**2))


@pytest.mark.slow
def test_statistics_and_drawn_p_values_agree_with_their_definition(many):
    result = cw.phewas(many.cohort, many.design, components=11, **QUICK | {"permutations": 99, "max_permutations": 256})
    result, (phenotypes, shuffles) = result.compute(), shuffles_of(many.design, many.cohort, range(256))
    assert result.p.dims == ("phenotype", "node")
    vectors = [definitions.components(definitions.gram(z, np.eye(NODES)), 11) for z in many.z.swapaxes(0, 1)]
    checked = 0
    for phenotype in phenotypes:
        one, column = result.sel(phenotype=phenotype.name), many.table[phenotype.name].dropna()
        y = pd.get_dummies(column.to_frame(), drop_first=True).to_numpy(float)
        rows, age = column.index, many.table.age[column.index]
        assert one.n == len(rows) < SUBJECTS
        assert_allclose(one.statistic, [statistic(of_node[rows], y, age) for of_node in vectors], atol=2e-3)
        drawn, subjects = shuffles.of(phenotype)
        assert_array_equal(subjects, rows)
        for node in np.flatnonzero(one.confirmed)[:1]:
            nulls = np.array([statistic(vectors[node][rows], draw.T, age) for draw in drawn.swapaxes(0, 1)])
            hits = np.flatnonzero(nulls >= one.statistic.values[node] - 1e-3)
            assert one.p.values[node] == (10 / (hits[9] + 1) if len(hits) >= 10 else (len(hits) + 1) / 257)
            checked += len(hits) > 0
    assert checked >= 2
    assert_allclose(result.p_fdr, stats.false_discovery_control(result.p, axis=None).reshape(result.p.shape))
    assert_allclose(result.p_fdr_within, stats.false_discovery_control(result.p, axis=1))
    assert (result.draws.values[result.p.values < 0.001] > 0).all()


@pytest.mark.parametrize("inference", ["permutation", "robust"])
def test_it_agrees_with_skpcr_on_a_phenotypes_own_subjects(many, inference):
    table = many.table.assign(y_whole=np.random.default_rng(1).normal(size=SUBJECTS))
    options = {"components": 10, "cache": False, "inference": inference}
    result = cw.phewas(many.cohort, cw.Design(table, test="y_*", covariates="age"), max_permutations=2000, **options)
    result = result.compute()
    for name, least in (("y_whole", 0.98), ("y_true", 0.9), ("y_levels", 0.6)):  # its components are of fewer subjects
        alone = cw.skpcr(many.cohort, cw.Design(table, test=name, covariates="age"), **options)[["p", "statistic"]]
        alone, among_many = alone.compute(), result.sel(phenotype=name)
        assert np.corrcoef(among_many.statistic, alone.statistic)[0, 1] > least
        if name == "y_whole":
            assert_allclose(among_many.p, alone.p, atol=0.08)
    assert (result.p_fdr.sel(phenotype="y_true")[:6] < 0.05).all()


def test_results_depend_on_neither_blocks_nor_other_phenotypes(many):
    whole = cw.phewas(many.cohort, many.design, workers=1, **QUICK).compute()
    xr.testing.assert_equal(whole, cw.phewas(many.cohort, many.design, workers=2, **QUICK).compute())
    design, seeds = cw.Design(many.table, test="y_skewed", covariates="age"), np.arange(NODES) % 2 == 1
    part = cw.phewas(many.cohort, design, seed_mask=seeds, **QUICK).compute()
    assert part.confirmed.any()
    assert_allclose(part.p, whole.p.sel(phenotype=["y_skewed"])[:, seeds], rtol=1e-5)


def test_columns_that_cannot_be_tested_are_listed_and_stop_nothing(many, tmp_path):
    count = np.arange(SUBJECTS)
    bad = {
        "constant": (1, "constant"),
        "empty": (np.nan, "no values"),
        "notes": ([f"secret {number}" for number in count], "free text"),
        "few": (np.where(count < 6, count, np.nan), "too few values"),
        "one_case": (1 * (count == 3), "too few cases"),
        "months": (many.table.age * 12, "collinear"),
        "coded": (np.where(count < 3, 999, count % 7), "suspect codes for missing values (999)"),
        "typo": (["secret", *map(str, count[1:])], "cannot be read"),
        "by_site": (many.table.site**2, "no permutation"),
    }
    table = many.table.assign(**{name: values for name, (values, _) in bad.items()})
    (tmp_path / "names.txt").write_text("\n".join(["# a remark", "y_*", "age", "absent", *bad]))
    with pytest.warns(cw.CwasWarning, match="not tested: 'age'"):
        design = cw.Design(table, test=tmp_path / "names.txt", covariates="age", strata="site")
    with pytest.warns(cw.CwasWarning) as caught:
        saved = cw.save(cw.correct(cw.phewas(many.cohort, design, **QUICK)), tmp_path / "out")
    assert len(caught) == 1
    reasons = pd.read_csv(tmp_path / "out/skipped.tsv", sep="\t", index_col="column").reason
    assert reasons.to_dict() == dict(zip(saved.skipped.values, saved.reason.values, strict=True))
    for name, words in (
        {name: words for name, (_, words) in bad.items()} | {"age": "covariate", "absent": "not in"}
    ).items():
        assert words in reasons[name]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert ("free text" in page, "secret" in page, saved.sizes["phenotype"]) == (True, False, 5)
    with refused("no column can be tested", "constant"):
        cw.phewas(many.cohort, cw.Design(table, test="constant"))
    with refused("no column matches", "z*"):
        cw.Design(table, test="z*")


def test_draws_keep_strata_and_families_when_values_are_missing(many):
    table = many.table.join(pedigree(np.random.default_rng(0), SUBJECTS, True))
    for role, column in (("strata", "site"), ("family", "family")):
        design = cw.Design(table, test="y_normal", **{role: column})
        (phenotype,), shuffles = shuffles_of(design, many.cohort, range(50))
        (drawn,), subjects = shuffles.of(phenotype)
        labels, filled = table[column].to_numpy()[subjects], phenotype.filled()[subjects, 0].astype(np.float32)

        def groups(values, labels=labels, role=role):
            found = [tuple(sorted(values[labels == label])) for label in np.unique(labels)]
            return found if role == "strata" else sorted(found)

        assert all(groups(draw) == groups(filled) for draw in drawn)
        assert len(np.unique(drawn, axis=0)) == 50
        for inference in ("permutation", "robust"):
            design = cw.Design(table, test="y_true", **{role: column})
            assert (cw.phewas(many.cohort, design, **QUICK | {"inference": inference}).p[0, :6] < 0.01).all()


@pytest.fixture(scope="module")
def unequal(tmp_path_factory):
    """A quarter of the subjects have short scans. The columns `y_*` are complete, and some go with that."""
    rng = np.random.default_rng(0)
    series, people, short = validation.simulated(rng, 60, 12)
    table = people[["participant_id", "age"]].join(pedigree(rng, 60, True))
    table = table.assign(
        site=np.arange(60) % 3,
        y_group=np.where(short, "patient", "control"),
        y_quiet=np.where(short, "a", "b"),
        y_wide=rng.normal(size=60) * (1 + 3 * short),
        y_levels=np.where(short & (rng.random(60) < 0.6), "c", rng.choice(["a", "b"], 60)),
        y_rare=1.0 * (np.arange(60) < 4),
        y_site=np.where(np.arange(60) % 3 == 0, "first", np.where(short, "short", "long")),
    )
    table = table.join(pd.DataFrame(rng.normal(size=(60, 20))).add_prefix("y_null"))
    return support.region_cohort(tmp_path_factory.mktemp("unequal"), series), table


def rule_record(method, cohort, design, inference="auto"):
    result = method(cohort, design, inference=inference, cache=False, workers=1)
    return json.loads(result.attrs["provenance"])["inference_rule"]


@pytest.mark.parametrize("inference", ["auto", "robust"])
@pytest.mark.parametrize(
    "options",
    [{}, {"covariates": "age"}, {"covariates": "age", "strata": "site"}, {"family": "family"}, {"where": "site > 0"}],
    ids=["plain", "covariates", "strata", "families", "subset"],
)
def test_it_chooses_the_rules_that_skpcr_does(unequal, options, inference):
    cohort, table = unequal
    design = cw.Design(
        table.drop(columns=["y_site", *(["y_rare"] if "where" in options else [])]), test="y_*", **options
    )
    record = rule_record(cw.phewas, cohort, design, inference)
    assert record == rule_record(cw.skpcr, cohort, design, inference)
    assert "y_group" in record["noise_p"]
    assert any(p > 0.002 for p in record["noise_p"].values())
    assert ("permutation" in record["used"].values()) == (inference == "auto")


def test_the_noisier_level_is_named_when_values_are_missing(unequal):
    cohort, table = unequal
    gaps = table.assign(y_group=table.y_group.mask(table.index % 7 == 0))
    (note,) = rule_record(cw.phewas, cohort, cw.Design(gaps, test=["y_group", "y_quiet"]))["notes"]
    assert "'y_group' (p = 0.001; higher in patient)" in note
    assert "'y_quiet' (p = 0.001; higher in a)" in note


def test_a_phenotype_without_a_robust_test_is_permuted_with_a_warning_or_listed(unequal):
    cohort, table = unequal
    design = cw.Design(table, test=["y_site", "y_group"], strata="site")
    record = rule_record(cw.phewas, cohort, design)
    alone = rule_record(cw.skpcr, cohort, cw.Design(table, test="y_site", strata="site"))
    assert record["used"] == alone["used"] | {"y_group": "robust"} == {"y_site": "permutation", "y_group": "robust"}
    assert record["noise_p"]["y_site"] == alone["noise_p"]["y_site"]
    assert any("'y_site'" in note and "far too small" in note for note in record["notes"])
    assert cw.phewas(cohort, design, inference="robust", cache=False).skipped.item() == "y_site"


def test_a_draw_that_flips_no_family_ties_with_the_data(many):
    design = cw.Design(
        many.table.assign(family=np.arange(SUBJECTS) % 8), test="y_true", covariates="age", family="family"
    )
    model = align(untested(design), many.cohort.subjects, needs_test=False)
    panel = read_panel(question_of(design), model, many.cohort.subjects, {})
    (phenotype,) = with_rules(panel, model, "robust", lambda: NoiseSample([]), None)[0].phenotypes
    (drawn,), _ = Shuffles(model, 0, range(12_800)).of(phenotype)
    assert 70 < (drawn == phenotype.residuals.T).all(axis=1).sum() < 130  # 2 of the 256 ways to flip 8 families


def test_visits_are_averaged_and_a_changing_column_is_listed(tmp_path):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 30, 2)
    series = visits.scans(rng, table, 12, effect=3.0 * (table.group == "patient"), stable=0.5)
    space = store_of(support.region_cohort(tmp_path, series[:4])).space
    cohort = visits.cohort_apart(tmp_path / "apart.zarr", space, table, series)
    result = cw.phewas(cohort, cw.Design(table, test=["group", "motion"], covariates="age"), **QUICK).compute()
    assert (result.n.item(), result.skipped.item()) == (30, "motion")
    assert (result.p[0, :3] < 0.01).all()


@pytest.mark.slow
def test_null_rates_of_each_kind(tmp_path):
    rng = np.random.default_rng(0)
    series, people, short = validation.simulated(rng, 80, 60)
    cohort = support.region_cohort(tmp_path, series)
    for kind in ("normal", "log-normal", "rare, 5%", "wider when short"):
        result = validation.null_result(rng, cohort, people, short, kind, 60, max_permutations=2000, components=15)
        assert 0.025 < (result.p <= 0.05).mean() < 0.075, kind
    assert (result.inference == "robust").mean() > 0.9


@pytest.mark.slow
@pytest.mark.pictures
def test_the_command_maps_only_the_leading_phenotypes(study, cwas, tmp_path):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 12))).add_prefix("y")
    study.table.join(noise).assign(**{"y/<b>": study.table.group}).to_csv(tmp_path / "t.csv", index=False)
    out, options = tmp_path / "out", ["--test", "y*", "--max-permutations", 5000, "--no-cache"]
    done = cwas("phewas", study.store, "--phenotypes", tmp_path / "t.csv", *options, "--out", out)
    assert done.returncode == 0, done.stderr
    assert xr.open_zarr(out / "result.zarr").p.dims == ("phenotype", "node")
    assert (len(list(out.glob("*_statistic.nii.gz"))), (out / "y_b_p_fdr.nii.gz").exists()) == (10, True)
    assert pd.read_csv(out / "findings.tsv", sep="\t").phenotype[0] == "y/<b>"
    assert len(pd.read_csv(out / "phenotypes.tsv", sep="\t")) == 13
    assert len(json.loads((out / "provenance.json").read_text())["inference_rule"]["used"]) == 13
    page = (out / "report.html").read_text("utf-8")
    assert (page.count("<img") >= 6, "y/<b>" in page) == (True, False)


@pytest.mark.parametrize("options", [{"solver": "sampled"}, {"solver": "streaming"}, {"connectivity": "r"}])
def test_every_solver_finds_the_effect_in_a_subset(many, options):
    design = cw.Design(many.table, test=["y_true", "y_normal"], covariates="age", where="age > 24")
    result = cw.phewas(many.cohort, design, **QUICK | options).compute()
    assert result.n.sel(phenotype="y_true") == many.table.query("age > 24").y_true.count() < many.table.y_true.count()
    assert result.p.sel(phenotype="y_true")[:6].max() < 0.002 < result.p.sel(phenotype="y_normal").median()
