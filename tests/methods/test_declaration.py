"""A method is declared once: the example in CONTRIBUTING.md works everywhere with no other file changed."""

import ast
import inspect
import json
import pickle
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.methods import nodewise
from tests import definitions

PACKAGE = Path(cw.__file__).parent
EXAMPLE = re.search(r"(?s)```python\n(.*?)```", (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8"))[1]


@pytest.fixture
def added(tmp_path, monkeypatch):
    (tmp_path / "first_pcs.py").write_text(EXAMPLE)
    monkeypatch.setattr(nodewise, "__path__", [*nodewise.__path__, str(tmp_path)])
    yield
    sys.modules.pop(f"{nodewise.__name__}.first_pcs", None)


@pytest.mark.slow
@pytest.mark.usefixtures("added")
def test_the_example_runs_through_the_command_the_planner_and_the_report(study, cwas, tmp_path):
    assert len(EXAMPLE.splitlines()) < 60
    assert "first-pcs" in cwas("--help").stdout
    assert "How many components." in cwas("first-pcs", "--help").stdout
    assert "first-pcs, exact solver" in cwas("plan", study.store, "--method", "first-pcs", "--permutations", 99).stdout

    out = tmp_path / "out"
    done = cwas("first-pcs", study.store, *study.arguments, "--count", 2, "--permutations", 99, "--out", out)
    assert (done.returncode, done.stdout.startswith("First PCs of group, 24 subjects")) == (0, True), done.stderr
    assert json.loads((out / "provenance.json").read_text())["options"]["count"] == 2
    assert {"p_fwe_tfce.nii.gz", "r2.nii.gz", "clusters.tsv"} <= {file.name for file in out.iterdir()}
    page = (out / "report.html").read_text("utf-8")
    assert "first 2 principal components" in page
    assert "Appl Stat 31:300" in page

    saved = xr.open_zarr(out / "result.zarr")
    xr.testing.assert_equal(saved.p, cw.first_pcs(study.cohort, study.design, count=2, permutations=99).p)
    z = definitions.fisher_z(np.array([study.cohort.series(each) for each in study.cohort.subjects]))[:, 0]
    y, x = (study.table.group == "patient").to_numpy(float), np.c_[np.ones(24), study.table.age]
    without, full = (np.linalg.lstsq(a, y)[1][0] for a in (x, np.c_[x, np.linalg.svd(z - z.mean(axis=0))[0][:, :2]]))
    assert saved.r2.values[0] == pytest.approx(1 - full / without, abs=1e-3)


@pytest.mark.parametrize("name", catalogue.methods())
def test_a_declaration_makes_an_ordinary_function(name):
    function = getattr(cw, name.replace("-", "_"))
    assert inspect.isfunction(function)
    assert pickle.loads(pickle.dumps(function)) is function
    assert "Nothing is computed yet." in function.__doc__
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\).*(permutation|communities)"):
        function(None, None, permutation=9)


def test_nothing_above_the_methods_branches_on_a_name():
    """The demo runs sKPCR, which is also the planner's default; a plot checks that a result is the kind it draws."""
    files = [
        *(file for file in PACKAGE.glob("*.py") if file.stem != "catalogue"),
        *(file for part in ("cli", "report", "correction") for file in (PACKAGE / part).glob("*.py")),
    ]
    for file in [*files, PACKAGE / "planning/planner.py"]:
        words = {node.value for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Constant)}
        assert words & set(catalogue.methods()) <= (
            {"skpcr"} if file.stem in ("demo", "planner", "tool_commands") else set()
        ), file


def test_packages_are_small_and_no_module_name_repeats():
    modules = [file for file in PACKAGE.rglob("*.py") if not file.stem.startswith("__")]
    assert [name for name, count in Counter(file.stem for file in modules).items() if count > 1] == []
    assert [folder for folder, count in Counter(file.parent for file in modules).items() if count > 13] == []
