"""Codes for missing values, and the real numbers that resemble them."""

import re
import shlex

import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.phenotypes.codes import suspects
from cwas_dask.errors import collecting_warnings
from tests import support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(dropped|only one subject)")

SUBJECTS = support.ids(24)
HOURS, YES_NO, BRACKETS = range(5, 10), [0, 1], range(1, 11)


def column(values, *codes):
    return [*codes, *np.resize(list(values), 24 - len(codes)).tolist()]


def used(columns, **options):
    table = support.phenotypes(24).assign(**columns)
    return align(cw.Design(table, **{"test": "x"} | options), SUBJECTS).subjects


def advice(error, option):
    words = re.findall(rf"--{option}=(?:'[^']*'|\S+)", str(error.value))
    return {option: [shlex.split(word)[0].partition("=")[2] for word in words]}


@pytest.mark.parametrize("role", [{}, {"test": "C(x)"}, {"test": "score", "strata": "x"}])
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (HOURS, [-1, -3]),
        (HOURS, [-818, -121, -1]),
        (HOURS, [-2]),
        (YES_NO, [-1]),
        (YES_NO, [-3, -1, -1]),
        (YES_NO, [-2]),
        (range(4), [-10, -13, -21, -11]),
        (range(1, 7), [-7] * 8 + [-3]),
        (range(1, 6), [-1, -2, -3]),
        (BRACKETS, [555, 777, 888, 999]),
        (BRACKETS, [99, 9999, -1]),
        (range(0, 601, 100), [777, 999]),
    ],
)
def test_every_code_is_named_and_either_advice_works(values, codes, role):
    columns = {"x": column(values, *codes)}
    with refused("'x'", *(f"{code} (line" for code in codes)) as error:
        used(columns, **role)
    assert used(columns, **role, **advice(error, "missing")) == tuple(SUBJECTS[len(codes) :])
    assert len(used(columns, **advice(error, "real"))) == 24


@pytest.mark.parametrize(
    "values",
    [
        [-1, 1],
        [-1, 0, 1],
        [-1, 0],
        [-3, -1, 1, 3],
        range(-3, 6),
        [-8, -4, -3, -1, 0, 2, 3, 7],
        [-12, -7, -1, 4, 9],
        [-5, -4, -3, -2, -1],
        [-1, -3, -0.4, 0.2, 1.3, 2.2],
        [60, 77, 88, 99, 120],
        [-1200, -999, 300, 555, 777, 999, 1400],
    ],
)
def test_signed_and_large_values_are_real(values):
    assert len(used({"x": column(values)})) == 24


def test_a_negative_that_could_be_either_is_used_with_a_warning():
    columns = {"x": column(range(5), -2, -1)}
    with pytest.warns(cw.CwasWarning, match="--missing=x:-2,-1 or --real=x:-2,-1"):
        assert len(used(columns)) == 24
    assert len(used(columns, real="x:-2,-1")) == 24


def test_codes_among_signed_values_and_among_words():
    with refused("--missing=-818,-21 "):
        used({"x": column([-1, -0.4, 0.2, 1.3], -818, -21)})
    with refused("--missing=-3,999 "):
        used({"x": column("FM", 999, -3)})


def test_declaring_one_code_leaves_the_guard_and_the_defaults():
    income = {"x": column(BRACKETS, 999, 777)}
    with refused("--missing=777 "):
        used(income, missing=999)
    for missing in ("777,999", ["777", 999.0], {777, 999}, "x: 777, 999"):
        assert len(used(income, missing=missing)) == 22
    adhd = {"x": column(range(3), "pending"), "iq": column(range(80, 130, 7), 100, -999)}
    assert len(used(adhd, test="C(x)", covariates="iq", missing="pending")) == 22
    assert len(used(adhd, test="C(x)", covariates="iq", missing="pending", real=-999)) == 23


def test_one_error_covers_all_columns_and_its_advice_spares_a_contrast():
    columns = {"x": column(HOURS, -1, "don't know"), "in come": column(BRACKETS, 1, 1, 777), "c": column([-1, 1, 1])}
    with refused("'x' holds -1", "'in come' holds 777", "not a number", "--missing=x:-1 --missing='in come:777'"):
        used(columns, covariates="in come + c")
    assert used(columns, covariates="in come + c", missing=["x:-1", "in come:777", "don't know"]) == tuple(SUBJECTS[3:])


def test_a_code_that_matches_nothing_is_reported():
    with pytest.warns(cw.CwasWarning, match="--missing '888, age:999' matches nothing"):
        assert len(used({"x": column(HOURS, 999)}, missing=["999,888,NA", "age:999"])) == 23
    with refused("both missing and real"):
        used({"x": column(HOURS)}, missing=-1, real=-1)


@pytest.mark.parametrize(
    ("values", "code", "odd"),
    [
        (BRACKETS, 999, 5000),
        (BRACKETS, -1, -44),
        (range(20, 80, 3), -1, -14),
        (range(20, 60, 2), 999, 700),
        (range(20, 60, 2), 777, -2500),
    ],
)
def test_an_odd_value_does_not_hide_a_code(values, code, odd):
    with pytest.warns(cw.CwasWarning, match=f"used with {odd} as real"), refused(f"holds {code} (line"):
        used({"x": column(values, code, odd)})


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (BRACKETS, [1000] * 3),
        (range(20, 60, 2), [-100]),
        (range(20, 60, 2), [1234]),
        (range(80, 130, 3), [0]),
        (range(1, 6), [9, 9]),
        (YES_NO, [9]),
    ],
)
def test_a_code_on_no_list_is_used_with_a_warning_and_either_advice_works(values, codes):
    columns = {"x": column(values, *codes)}
    with pytest.warns(cw.CwasWarning, match=f"--missing=x:{codes[0]} or --real=x:{codes[0]}"):
        assert len(used(columns)) == 24
    assert len(used(columns, real=f"x:{codes[0]}")) == 24
    assert len(used(columns, missing=f"x:{codes[0]}")) == 24 - len(codes)


def test_a_result_does_not_quote_an_outlier():
    with collecting_warnings() as shared, pytest.warns(cw.CwasWarning, match="1234"):
        used({"x": column(range(20, 60, 2), 1234)})
    assert "'x'" in shared[0]
    assert "1234" not in shared[0]


def test_skewed_columns_are_seldom_doubted():
    rng, size = np.random.default_rng(0), (50, 100)
    bimodal = np.where(rng.random(size) < 0.8, rng.normal(22, 2, size), rng.normal(85, 8, size))
    columns = np.vstack([rng.lognormal(2, 1.5, size), rng.negative_binomial(0.5, 0.1, size), bimodal]).round()
    likely, possible = zip(*(suspects(values, among_words=False) for values in columns), strict=True)
    assert not any(likely)
    assert sum(map(bool, possible)) <= 3


def test_a_usual_code_that_ends_a_long_tail_is_not_refused():
    with pytest.warns(cw.CwasWarning, match="--real=x:99"):
        assert len(used({"x": column([0, 1, 1, 2, 2, 3, 3, 5, 8, 14, 40], 99)})) == 24
