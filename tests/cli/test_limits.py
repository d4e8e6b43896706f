"""Values past the limits are refused before any work."""

import re
import subprocess
import sys
from pathlib import Path

import dask
import pytest

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.limits import MOST, MOST_MODEL_COLUMNS
from tests import support


@pytest.mark.parametrize("method", ["skpcr", "mdmr", "aspu", "glm", "nbs", "taspu", "tanbs"])
@pytest.mark.parametrize(("count", "words"), [(10**9, "limit is 10,000,000"), (1e30, "limit"), (10**7, "memory")])
def test_too_many_permutations(regions, method, count, words):
    with support.refused("permutations", words):
        getattr(cw, method)(regions.cohort, regions.design, permutations=count, memory="1GB", inference="permutation")


@pytest.mark.parametrize(
    "call",
    [
        lambda _: cw.plan(subjects=10**9, nodes=100, frames=100),
        lambda _: cw.plan(subjects=100, nodes=10**9, frames=100),
        lambda _: cw.plan(subjects=100, nodes=100, frames=10**9),
        lambda _: cw.power(subjects=100, effect=0.2, fwhm_voxels=1e30),
        lambda _: cw.simulate_cohort("unused", subjects=10**9),
        lambda cohort: cw.parcellate(cohort, resolutions="1e30"),
        lambda cohort: cw.parcellate(cohort, bootstraps=10**30),
        lambda cohort: cw.components(cohort, workers=10**9),
    ],
)
def test_other_counts(regions, call):
    with support.refused("the limit is"):
        call(regions.cohort)


def test_more_local_workers_than_fit(regions, tmp_path):
    result = cw.mdmr(regions.cohort, regions.design, workers=50_000, memory="1GB")
    with support.refused("50,000 workers"), dask.config.set(scheduler=None):
        cw.save(result, tmp_path)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I(age+9**9**9**9)", "too large"),
        ("I(age * 9^9^9^9)", "too large"),
        ("I(age + abs(9)**abs(9**9))", "too large"),
        ("I(age + 1/0)", "undefined"),
        ("poly(age, 999999999)", "at most 100"),
        ("bs(age, df=10**9)", "at most 100"),
        ("*".join(f"I(age**{power})" for power in range(1, 30)), "5,000 columns"),
        ("(" * 5000 + "age" + ")" * 5000, "not a formula"),
    ],
    ids=range(8),
)
def test_formulas_that_would_take_for_ever(regions, formula, words):
    with support.refused(words):
        cw.Design(regions.table, test="group", covariates=formula)


def test_crossed_levels_are_counted_before_they_are_made():
    table = support.phenotypes(60).assign(**{name: [f"{name}{row % 25}" for row in range(60)] for name in "abcde"})
    with support.refused("5,000 columns"):
        align(cw.Design(table, test="group", covariates="a:b:c:d:e"), table.participant_id)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["nbs", "c.zarr", "--phenotypes", "p.tsv", "--test", "y", "--out", "o", "--permutations", "1000000000"],
        ["nbs", "c.zarr", "--phenotypes", "p.tsv", "--test", "y", "--out", "o", "--covariates", "I(age+9**9**9**9)"],
        ["plan", "--subjects", "1000000000", "--nodes", "100", "--frames", "100"],
    ],
)
def test_the_command_refuses_before_it_imports_anything_slow(words):
    script = f"""
import sys
from cwas_dask.cli.main import main
try:
    main({words})
finally:
    print(sorted({{"dask", "numba", "pandas"}} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.strip(), "Give a smaller" in done.stderr) == (2, "[]", True)


def test_the_manual_lists_every_limit():
    rows = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text("utf-8").splitlines()
    for name, most in MOST.items():
        (row,) = (row for row in rows if row.startswith("|") and re.search(f"`--{name.replace('_', '-')}`", row))
        assert f"| {'2¹²⁸' if most == 2**128 else f'{most:,}'} |" in row, name
    assert any(f"{MOST_MODEL_COLUMNS:,}" in row for row in rows)
