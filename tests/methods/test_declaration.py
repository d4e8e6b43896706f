"""A method is declared once: the example in CONTRIBUTING.md works everywhere with one more row in the catalogue."""

import ast
import inspect
import json
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.run import lazy_result
from cwas_dask.space.space import region_space
from tests import definitions, support, visits
from tests.conformance import example

PACKAGE = Path(cw.__file__).parent


@pytest.fixture
def first_pcs(monkeypatch):
    """The example's function, with its row in the catalogue."""
    monkeypatch.setitem(catalogue.METHODS, example.NAME, example.ENTRY)
    return lambda cohort, design, **options: lazy_result(example.NAME, cohort, design, **options)


@pytest.fixture(scope="module")
def two_visits(tmp_path_factory):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 30, 2, 0.1)
    series = visits.scans(rng, table, 12)
    space = region_space([f"R{number}" for number in range(12)])
    return visits.cohort_apart(tmp_path_factory.mktemp("visits") / "store", space, table, series), table


@pytest.mark.slow
def test_the_example_runs_through_the_command_the_planner_and_the_report(first_pcs, study, cwas, tmp_path):
    assert len(example.SOURCE.splitlines()) < 60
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
    xr.testing.assert_equal(saved.p, first_pcs(study.cohort, study.design, count=2, permutations=99).p)
    z = definitions.fisher_z(np.array([study.cohort.series(subject) for subject in study.cohort.subjects]))[:, 0]
    y, x = (study.table.group == "patient").to_numpy(float), np.c_[np.ones(24), study.table.age]
    without, full = (np.linalg.lstsq(a, y)[1][0] for a in (x, np.c_[x, np.linalg.svd(z - z.mean(axis=0))[0][:, :2]]))
    assert saved.r2.values[0] == pytest.approx(1 - full / without, abs=1e-3)


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("inference", ["permutation", "robust"])
@pytest.mark.parametrize(
    ("repeated", "question"),
    [
        (False, {"test": "score", "family": "home"}),
        (False, {"test": "group", "strata": "site"}),
        (False, {"test": ["group", "score"]}),
        (False, {"test": "site"}),
        (True, {"test": "group"}),
        (True, {"test": "group:session"}),
    ],
    ids=["families", "strata", "several", "categorical", "between", "within"],
)
def test_the_example_runs_on_every_design(first_pcs, study, two_visits, repeated, question, inference):
    """Its R² orders the draws as that of sKPCR's first component does, and its effect sizes are the same."""
    if repeated:
        cohort, table = two_visits
    else:
        cohort, table = study.cohort, study.table.assign(home=np.arange(24) // 2)
    design = cw.Design(table, **question)
    options = {"permutations": 29, "max_permutations": 299, "inference": inference, "workers": 1}
    options["seed_mask"] = np.arange(12 if repeated else study.mask.sum()) < 8
    compared = ["p", "draws"]
    if question["test"] != "site":
        options["cross_validate"] = 2
        compared.append("r_cv")

    found = first_pcs(cohort, design, count=1, **options).compute()
    expected = cw.skpcr(cohort, design, components=1, operator="identity", cache=False, **options).compute()
    np.testing.assert_allclose(found.r2, expected.score.squeeze("component"), atol=1e-4)
    for name in compared:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4, err_msg=name)
    assert found.draws.max() > 29


def test_a_methods_options_are_in_its_key_and_are_checked(first_pcs, study):
    keys = {first_pcs(study.cohort, study.design, count=count, inference="permutation").key for count in (2, 3)}
    assert len(keys) == 2
    with support.refused("count is 30"):
        first_pcs(study.cohort, study.design, count=30)


@pytest.mark.parametrize("name", catalogue.methods())
def test_a_declaration_makes_an_ordinary_function(name):
    function = getattr(cw, name.replace("-", "_"))
    assert inspect.isfunction(function)
    assert pickle.loads(pickle.dumps(function)) is function
    assert "Nothing is computed yet." in function.__doc__
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\).*(permutation|communities)"):
        function(None, None, permutation=9)


# The files outside methods/ that may name a method. The catalogue and api/ list them all.
NAMED_METHODS = {
    "cli/demo.py": {"skpcr"},  # the demo runs it
    "cli/tool_commands.py": {"skpcr"},  # the planner's default
    "planning/planner.py": set(catalogue.methods("nodewise")),  # the choices in its signature
    "planning/power.py": {"bwas"},  # power is that of a link
    # A public plot checks that a result is of the kind that it draws.
    "plot/charts.py": {"glm", "taspu", "tanbs"},
    "plot/networks.py": {"bwas", "glm", "nbs", "taspu", "tanbs", "msnr"},
    "plot/phenome_plots.py": {"phewas"},
}


def test_nothing_outside_the_methods_names_one():
    unexpected = {}
    for file in PACKAGE.rglob("*.py"):
        path = file.relative_to(PACKAGE)
        if path.parts[0] in ("methods", "api", "catalogue.py"):
            continue
        words = {node.value for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Constant)}
        names = {name for name in catalogue.methods() if {name, name.replace("-", "_")} & words}
        names -= NAMED_METHODS.get(path.as_posix(), set())
        if names:
            unexpected[path.as_posix()] = names
    assert unexpected == {}


def test_packages_are_small_and_no_module_name_repeats():
    modules = [file for file in PACKAGE.rglob("*.py") if not file.stem.startswith("__")]
    assert [name for name, count in Counter(file.stem for file in modules).items() if count > 1] == []
    assert [folder for folder, count in Counter(file.parent for file in modules).items() if count > 13] == []
