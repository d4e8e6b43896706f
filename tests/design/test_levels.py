"""What a column means: its levels, its type, and which level an effect is higher in."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.phenotypes.levels import Spelling, is_named_like_a_label, read_spelling
from cwas_dask.report.tables.study_tables import reading_table
from tests import support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("error::cwas_dask.CwasWarning", "ignore:.*may reflect data quality")

SUBJECTS = support.ids(24)
SEX = ["M", "F"] * 6 + ["male", "Female"] * 6
MERGED = "read as one level"


def model(columns, scans=None, **options):
    table = support.phenotypes(24).assign(**{name: np.resize(values, 24) for name, values in columns.items()})
    return align(cw.Design(table, **{"test": "score"} | options), SUBJECTS, scans)


@pytest.mark.parametrize("name", ["SITE_ID", "scannerNo", "site_id_l", "mri_info_deviceserialnumber", "54-2.0"])
def test_names_of_labels(name):
    assert is_named_like_a_label(name)


@pytest.mark.parametrize("name", ["age", "composite", "diagnosis_age", "batch_size", "center_x", "parasite", "540"])
def test_names_of_quantities(name):
    assert not is_named_like_a_label(name)


@pytest.mark.parametrize("role", [{"covariates": "batch"}, {"covariates": "age * batch"}, {"test": "batch"}])
def test_numbered_labels_keep_their_slope_with_a_warning(role):
    with pytest.warns(cw.CwasWarning, match=r"Write C\(batch\)"):
        terms = model({"batch": [1, 3, 4, 7]}, **role).record["terms"]
    assert next(term["type"] for term in terms if term["name"] == "batch") == "number"


def test_no_warning_where_the_type_is_stated_or_makes_no_difference():
    assert model({"batch": [1, 3, 4, 7]}, covariates="C(batch)").basis.shape[1] == 4
    assert model({"batch": [1, 3, 4, 7]}, covariates="I(batch)").basis.shape[1] == 2
    assert model({"batch": [1, 3]}, covariates="batch").basis.shape[1] == 2


def test_serial_numbers_are_labels_under_any_name():
    with pytest.warns(cw.CwasWarning, match=r"C\(x\)"):
        model({"x": [11025, 11026, 11027]}, covariates="x")


def test_levels_are_not_numbered_by_the_alphabet():
    with refused("scale()", "C(site)"):
        model({}, covariates="scale(site)")


@pytest.mark.parametrize(
    "cells",
    [SEX, ["yes", "no", "Y", "N", "1", "0"], ["L", "right", "left", "R"], ["non-user", "user", "Non user", "user"]],
)
def test_spellings_of_one_level_are_merged(cells):
    with pytest.warns(cw.CwasWarning, match=MERGED):
        (contrast,) = model({"x": cells}, test="x").contrasts["x"].values()
    assert set(contrast[::2]) == {1 - contrast[1]}
    assert set(contrast[1::2]) == {contrast[1]}


def test_merged_levels_in_every_role():
    with pytest.warns(cw.CwasWarning, match=MERGED):
        assert model({"sex": SEX}, where="sex != 'M'").subjects == tuple(SUBJECTS[1::2])
    with pytest.warns(cw.CwasWarning, match=MERGED):
        assert model({"sex": SEX}, covariates="sex").basis.shape[1] == 2
    with pytest.warns(cw.CwasWarning, match=MERGED):
        assert list(model({"sex": SEX}, strata="sex").strata) == ["male", "female"] * 12
    with pytest.warns(cw.CwasWarning, match=MERGED):
        found = model({"sex": SEX}, test="sex: F vs M")
    assert found.contrasts["sex: f vs m"]["sex: f vs m"].tolist() == [0, 1] * 12
    assert len(found.blocks.groups) == 1  # everybody can take everybody's place


def test_a_stratum_is_one_number_however_it_is_written():
    assert len(set(model({"x": ["1", "2", "1.0", "02"]}, strata="x").strata)) == 2


@pytest.mark.parametrize("cells", [["HC", "control", "mdd"], ["P", "patient", "mdd"], ["site 1", "site_01", "site 2"]])
def test_doubtful_spellings_stay_apart_with_a_warning(cells):
    with pytest.warns(cw.CwasWarning, match="may be spelled in two ways"):
        assert len(model({"x": cells}, test="x").contrasts["x"]) == 2


@pytest.mark.parametrize(
    "levels",
    [
        "a+ a- ab+ ab-",
        "ad adhd mci",
        "i ii iii iv",
        "a b f m n t w y",
        "um_1 um_2 usm",
        "male female other",
        "1-2 12 <5",
    ],
)
def test_distinct_levels_are_left_alone(levels):
    assert read_spelling(levels.split()) == Spelling()


def test_words_and_numbers_that_nothing_pairs_are_refused():
    with refused("which number is which", "--missing=sex:1,2"):
        model({"sex": ["M", "F", "M", "F", "1", "2"]}, test="sex")


@pytest.mark.parametrize("typed", ["group*age", "GROUP * age", "C(group)*age", "group*mean_fd"])
def test_a_product_of_columns_is_no_pattern(typed):
    with refused('"a:b"', "could be an interaction"):
        model({"group_age": range(24), "group_mean_fd": range(24)}, test=typed)


def test_a_pattern_that_begins_with_a_column_is_still_one():
    assert list(model({"group_age": range(24)}, test="group_*age").phenotypes) == ["group_age"]


def test_the_record_says_how_each_term_was_read_and_names_no_rare_level():
    columns = {"town": ["aaa", "aaa"] + ["oslo", "rome"] * 11, "dx": [1, 1, 2]}
    scans = {"mean_fd": np.random.default_rng(1).random(24)}
    covariates = "town + mean_fd + log(age) + dx + age:dx"
    record = model(columns, scans, test="group: control vs patient", covariates=covariates).record
    terms = {term["name"]: term for term in json.loads(json.dumps(record["terms"]))}
    assert [term["type"] for term in terms.values()] == [
        *("levels", "levels", "measure", "transformation", "number", "interaction")
    ]
    assert "aaa" not in json.dumps(terms)
    rows = dict(reading_table(record).rows)
    assert rows["group: control vs patient (tested)"] == "2 levels: control against the reference, patient."
    assert rows["town (covariate)"] == "3 levels: oslo, rome and 1 more; the reference is a rare level."
    assert rows["dx (covariate)"] == "A number with two values: 2 against the reference, 1."
    assert reading_table({"test": "group"}) is None
    assert reading_table({"regions_joined_by": "By name."}).rows == [("Regions", "By name.")]


@pytest.mark.parametrize(
    ("test", "level"), [("x", "case"), ("x: case vs well", "case"), ("x: well vs case", "case"), ("n", "n = 2")]
)
def test_warnings_say_which_level_moves_and_is_dropped_more(test, level):
    is_case = np.arange(80) % 2 == 0
    table = support.phenotypes(80).assign(x=np.where(is_case, "case", "well"), n=1 + is_case)
    table.loc[is_case & (np.arange(80) < 50), "age"] = np.nan
    motion = {"mean_fd": is_case + np.random.default_rng(0).random(80)}
    with pytest.warns(cw.CwasWarning) as caught:
        align(cw.Design(table, test=test, covariates="age"), support.ids(80), motion)
    said = [str(warning.message) for warning in caught if "goes with" in str(warning.message)]
    assert [f"higher in {level})" in message for message in said] == [True, True]


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Controls have the stronger connection between R0 and R1, and patients move more."""
    rng, table = np.random.default_rng(0), support.phenotypes(24)
    series = rng.normal(size=(24, 60, 6))
    series[table.group == "control", :, 1] += 1.5 * series[table.group == "control", :, 0]
    table = table.assign(mean_fd=rng.random(24) + (table.group == "patient"), batch=np.resize([1, 2, 5], 24), sex=SEX)
    return support.region_cohort(tmp_path_factory.mktemp("planted"), series), table


@pytest.mark.slow
@pytest.mark.parametrize("test", ["group", "group: control vs patient"])
@pytest.mark.parametrize(("method", "name"), [(cw.glm, "edges"), (cw.nbs, "subnetworks")])
def test_results_say_which_level_is_higher(planted, tmp_path, method, name, test):
    cohort, table = planted
    result = method(cohort, cw.Design(table, test=test, covariates="site"), permutations=99, inference="permutation")
    saved = cw.save(result, tmp_path / "out", report=False, progress=False)
    assert "; higher in control" in str(cw.summary(saved))
    rows = pd.read_csv(tmp_path / f"out/{name}.tsv", sep="\t")
    assert rows.sort_values("p" if name == "edges" else "p_fwe").higher_in.iloc[0] == "control"
    assert set(pd.read_csv(tmp_path / "out/sites.tsv", sep="\t").higher_in) == {"control"}


@pytest.mark.slow
def test_qc_says_which_level_and_site_is_higher(planted):
    cohort, table = planted
    table = table.assign(site=np.where(table.group == "patient", "clinic", "campus"))
    said = cw.qc(cohort, cw.Design(table, test="group"), progress=False).attrs["summary"]
    assert "mean_fd (higher at clinic)" in said
    assert "mean_fd (r = 0.87, higher in patient)" in said


@pytest.mark.slow
def test_phewas_reads_columns_in_the_same_way(planted):
    cohort, table = planted
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cw.phewas(cohort, cw.Design(table, test=["sex", "batch"], covariates="age"), permutations=19)
    said = " ".join(str(warning.message) for warning in caught)
    assert "C(batch)" in said
    assert MERGED in said
    terms = json.loads(result.attrs["provenance"])["terms"]
    assert [(term["name"], term.get("levels")) for term in terms] == [
        *(("sex", ["female", "male"]), ("batch", None), ("age", None))
    ]


def test_the_noisier_level_is_named(tmp_path):
    rng, table = np.random.default_rng(0), support.phenotypes(40)
    series = [rng.normal(size=(20 if group == "patient" else 200, 12)) for group in table.group]
    cohort = support.region_cohort(tmp_path, series)
    with pytest.warns(cw.CwasWarning) as caught:
        cw.glm(cohort, cw.Design(table, test="group"), permutations=19)
    (said,) = [str(warning.message) for warning in caught if "noise goes with" in str(warning.message)]
    assert "; higher in patient)" in said


@pytest.mark.parametrize("name", ["testsite", "scannersite", "headcoil", "magnet", "scan_loc"])
def test_more_names_of_numbered_labels(name):
    with pytest.warns(cw.CwasWarning, match="one slope"):
        model({name: [1, 2, 3]}, covariates=name)


@pytest.mark.parametrize("name", ["STAI_state", "treatment_response", "category_fluency", "family_support"])
def test_a_score_of_many_values_is_no_label(name):
    assert model({name: range(20, 38)}, covariates=name).basis.shape[1] == 2


@pytest.mark.parametrize("name", ["site", "family_number", "school"])
def test_sites_and_families_may_be_many(name):
    with pytest.warns(cw.CwasWarning, match="one slope"):
        model({name: range(20, 38)}, covariates=name)


def test_a_refusal_to_answer_is_no_silent_level():
    smoker = {"smoker": ["Yes", "No", "No", "Yes", "Refused"]}
    with pytest.warns(cw.CwasWarning, match="smoker:refused"):
        assert model(smoker, covariates="smoker").basis.shape == (24, 3)
    assert model(smoker, covariates="smoker", real="smoker:refused").basis.shape == (24, 3)
    with pytest.warns(cw.CwasWarning, match="dropped 4"):
        assert model(smoker, covariates="smoker", missing="smoker:refused").basis.shape == (20, 2)
