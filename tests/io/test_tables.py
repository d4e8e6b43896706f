"""Tables as people keep them."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.cohort.ingestion.exclusion import find_excluded
from cwas_dask.design.align import align
from cwas_dask.io.tabular.ids import match_ids
from tests import support
from tests.support import refused

SUBJECTS = support.ids(12)
TABLE = support.phenotypes(12).replace({"site": {"a": "Zürich"}})
CSV = TABLE.to_csv(index=False)


def residuals(table, test="score", covariates="age + site + group", **options):
    model = align(cw.Design(table, test=test, covariates=covariates, **options), SUBJECTS)
    return next(iter(model.phenotypes.values()))


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r\n").encode("cp1252"),
        CSV.encode().replace("ü".encode(), "ü".encode("cp1252"), 2),
        CSV.replace("\n", "\r").encode(),
        CSV.replace(",", "\t").encode(),
        CSV.replace(",", "   ").encode(),
        CSV.replace(",", ";").replace(".", ",").encode(),
        ("sep=;\n" + CSV.replace(",", ";")).encode(),
        ("My study, wave 2,,,\n\n" + CSV.replace("\n", "\n,,,,\n")).encode(),
        CSV.replace(",", " , ").upper().encode(),
        CSV.replace("control", "Control", 2).replace("sub-00", "").replace("-", "−").replace("sub−", "sub-").encode(),
        CSV.replace("control", "ｃｏｎｔｒｏｌ", 1).replace("patient", "patient.", 1).encode(),
        TABLE.to_csv(quoting=1).encode(),
        TABLE.to_csv(index=False, sep=",", decimal=",").encode(),
    ],
    ids=range(16),
)
def test_text_in_any_ordinary_form(tmp_path, data):
    (tmp_path / "table.csv").write_bytes(data)
    assert_allclose(residuals(tmp_path / "table.csv"), residuals(TABLE), atol=1e-12)


def test_xlsx_with_a_title_and_a_dataframe_indexed_by_id(tmp_path):
    TABLE.to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    assert_allclose(residuals(tmp_path / "table.xlsx"), residuals(TABLE))
    assert_allclose(residuals(TABLE.set_index("participant_id")), residuals(TABLE))


@pytest.mark.parametrize("name", ["21003-2.0", "Age (years)", "C", "31", "a+b", "__import__('os').abort()"])
@pytest.mark.parametrize("formula", ["{} + site", "site + `{}`"])
def test_any_column_name_works_and_none_is_evaluated(name, formula):
    table = TABLE.rename(columns={"age": name}).replace({"site": {"b": "__import__('os').abort()"}})
    assert_allclose(residuals(table, covariates=formula.format(name)), residuals(TABLE, covariates="age + site"))
    assert_allclose(residuals(table, name, "site"), residuals(TABLE, "age", "site"))


def with_age(value):
    table = TABLE.astype({"age": object})
    table.loc[2, "age"] = value
    return table


@pytest.mark.parametrize("value", ["n/a", "NA", "", " ", "#N/A", "NaN", None, "-9999", -999.0, "None"])
def test_missing_values(value):
    with pytest.warns(cw.CwasWarning, match=r"sub-002 \(age is missing"):
        assert len(residuals(with_age(value))) == 11


@pytest.mark.parametrize("value", [999, -1, -99, 9999])
def test_a_doubtful_code_must_be_declared_either_way(value):
    with refused("line 3", "'age'", f"--missing={value}"):
        residuals(with_age(value))
    assert len(residuals(with_age(value), real=value)) == 12
    with pytest.warns(cw.CwasWarning, match=f"used with {value} as real"):
        assert len(residuals(with_age(value), missing="n/a")) == 12
    with pytest.warns(cw.CwasWarning, match=f"coded {value}"):
        assert len(residuals(with_age(value), missing=value)) == 11


def test_a_mistyped_level_is_pointed_out():
    with pytest.warns(cw.CwasWarning, match="only one subject has the level 'contorl'"):
        residuals(TABLE.assign(group=["contorl", *TABLE.group[1:]]))


def test_ordinary_values_are_not_taken_for_codes():
    assert len(residuals(with_age(99))) == 12
    assert len(residuals(TABLE.assign(age=np.resize([-1, 1, 1, 0], 12)))) == 12


@pytest.mark.parametrize(
    ("value", "words"), [(">89", "not a number"), ("1,234", "thousands or decimals"), ("inf", "not a number")]
)
def test_a_cell_that_cannot_be_read_is_named(value, words):
    with refused("line 3", repr(value), words):
        residuals(with_age(value))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV + CSV.splitlines()[1].replace("sub-000", "0"), "'sub-000' has duplicate rows"),
        (CSV.replace("sub-003,", "sub-003,extra,"), "line 5: 6 cells"),
        (CSV.replace("sub-003,", 'sub-003,"'), "unclosed quote"),
        (CSV.replace("site", "age"), "2 columns are named 'age'"),
        (CSV.replace("participant_id", "x").replace("sub-", "p"), "--id-column"),
        ("", "no rows"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, text, words):
    (tmp_path / "table.csv").write_text(text)
    with refused("table.csv", words):
        residuals(tmp_path / "table.csv")


@given(st.lists(st.integers(1000, 99999), min_size=1, max_size=20, unique=True), st.data())
def test_ids_match_in_any_spelling(numbers, data):
    spellings = st.sampled_from(["sub-{:07d}", "{:07d}", "{}", "{}.0", "SUB-{}"])
    subjects = [data.draw(spellings | st.just("NYU_{:07d}")).format(number) for number in numbers]
    cells = [data.draw(spellings).format(number) for number in reversed(numbers)]
    assert match_ids(subjects, cells) == (
        {name: [len(cells) - 1 - position] for position, name in enumerate(subjects)},
        [],
    )


def test_ids_that_only_look_alike():
    assert match_ids(["01", "1"], ["1", "01"]) == ({"01": [1], "1": [0]}, [])
    assert match_ids(["sub-01", "sub-001"], ["1"])[1] == ["sub-001", "sub-01"]
    assert match_ids(["NYU_50954"], ["UCLA_50954"]) == ({}, [])


@pytest.mark.parametrize(
    "spellings",
    [
        ["sub-NDARINVAB12CD3{}", "NDAR_INVAB12CD3{}", "sub-AB12CD3{}"],
        ["sub-002S029{}", "002_S_029{}", "002-S-029{}", "sub-ADNI002S029{}"],
        ["HCA600223{}_V1_MR", "sub-HCA600223{}V1MR", "HCA600223{}_V1", "HCA600223{}"],
        ["100{}_01_MR", "sub-100{}"],
        ["100000{}_20227_2_0", "100000{}"],
    ],
)
def test_ids_match_as_cohorts_and_bids_spell_them(spellings):
    for ours, theirs in permutations(spellings, 2):
        subjects = [ours.format(n) for n in (1, 2)]
        assert match_ids(subjects, [theirs.format(n) for n in (3, 2, 1)]) == ({subjects[0]: [2], subjects[1]: [1]}, [])
        assert find_excluded(theirs.format(2), subjects, "scans") == {subjects[1]}


def test_ids_that_lose_their_separators_are_not_confused():
    for subject, cell in [("1_23", "12_3"), ("sub-15", "1.5"), ("sub-1", "-1"), ("HCA1_V1_MR", "HCA1_V2_MR")]:
        assert match_ids([subject], [cell]) == ({}, [])
    assert match_ids(["1_23", "12_3"], ["12_3", "1_23"]) == ({"1_23": [1], "12_3": [0]}, [])
    assert match_ids(["1_23", "12_3"], ["sub-123"]) == ({}, ["1_23", "12_3"])
    assert match_ids(["HCA1_V1_MR", "HCA1_V2_MR"], ["HCA1"]) == ({}, ["HCA1_V1_MR", "HCA1_V2_MR"])
    with refused("'sub-A123' has duplicate rows", "A1_23", "A12_3"):
        align(cw.Design(pd.DataFrame({"subjectkey": ["A1_23", "A12_3"], "y": [1, 2]}), test="y"), ["sub-A123"])


@pytest.mark.slow
def test_real_tables():
    bids = support.shared("data/tables/participants.tsv")
    subjects = [line.split("\t")[0] for line in bids.read_text().splitlines()[1:]]
    model = align(cw.Design(bids, test="age", covariates="gender + diagnosis + C(ScannerSerialNumber)"), subjects)
    assert model.basis.shape == (len(subjects), 6)
    with pytest.warns(cw.CwasWarning, match="dropped 9 of .*bart is missing"), refused("'bart' is constant"):
        align(cw.Design(bids, test="age", covariates="bart"), subjects)
    abide = support.shared("data/abide_nyu/Phenotypic_V1_0b_preprocessed1.csv")
    with pytest.warns(cw.CwasWarning, match="FIQ is missing, coded -9999"):
        align(cw.Design(abide, test="FIQ", id_column="SUB_ID"), _with_code(abide))


def _with_code(file):
    table = pd.read_csv(file)
    return [f"sub-{number:07d}" for number in table.SUB_ID[table.FIQ.notna()]]
