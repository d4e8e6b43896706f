"""The words about a selection from a result describe that selection."""

import json

import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask.report.methods_paragraph import methods_paragraph
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_view import result_html
from cwas_dask.results.selected import as_selected
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Two phenotypes in 8 regions. Patients are noisier, so only `group` gets the robust test."""
    table, series = support.phenotypes(40), np.repeat(support.noise(1, 8, 60), 40, axis=0)
    table["age"] = 20 + table.groupby("group").cumcount()  # the same ages in both groups
    sizes = np.where(table.group == "patient", 1.5, 0.3)[:, None, None]
    series = series + sizes * np.random.default_rng(1).standard_normal(series.shape)
    cohort = support.region_cohort(tmp_path_factory.mktemp("selection"), series)
    found = cw.mdmr(cohort, cw.Design(table, test=["group", "age"]), permutations=19).compute()
    assert found.inference.values.tolist() == ["robust", "permutation"]
    return found


def paragraph(result):
    return methods_paragraph(result, "")[0]


def test_a_whole_result_is_no_selection(result):
    assert as_selected(result) is result
    assert "selection" not in paragraph(cw.correct(result))
    assert "Corrections ran across phenotypes." in paragraph(cw.correct(result))


@pytest.mark.parametrize("chosen", ["age", ["age"]])
def test_a_selected_phenotype(result, chosen):
    after = cw.correct(result).sel(phenotype=chosen)
    for text in (paragraph(after), cw.summary(after).title):
        assert "age" in text
        assert "group" not in text
        assert "robust" not in text
    assert "robust" not in result_html(after).partition("Warnings")[0]
    assert "1 of the 2 phenotypes that were analysed. Corrections ran across all 2 phenotypes." in paragraph(after)
    assert "only this selection of phenotypes" in paragraph(cw.correct(result.sel(phenotype=chosen)))
    assert "ran within phenotypes" in paragraph(cw.correct(result, across_phenotypes=False).sel(phenotype=chosen))
    assert provenance_of(as_selected(after))["inference_rule"]["notes"] == []


def test_the_rule_is_that_of_the_selected_phenotype(result):
    text = paragraph(result.sel(phenotype="group"))
    assert "Inference was robust" in text
    assert "Permutation p-values" not in text


def test_a_phenotype_that_lost_its_name(result):
    assert "of one of group, age" in cw.summary(result.isel(phenotype=0, drop=True)).title


def test_selected_nodes(result):
    after, before = cw.correct(result).isel(node=[0, 1]), cw.correct(result.isel(node=[0, 1]))
    assert "2 of the 8 regions that were analysed. Corrections were made before" in paragraph(after)
    assert "2 of the 8 regions that were analysed. Corrections covered only this" in paragraph(before)
    assert "Corrections covered 2 of the 8 regions" in paragraph(before.isel(node=[0]))
    assert "2 of 8 regions" in cw.summary(after).title
    with support.refused("isel(node=[0])"):
        cw.summary(result.isel(node=0))


def test_a_selection_can_be_narrowed_again(result):
    stepwise = as_selected(as_selected(result.sel(phenotype=["age"], node=[0, 1, 2])).isel(phenotype=0, node=[0]))
    assert provenance_of(stepwise) == provenance_of(as_selected(result.sel(phenotype="age", node=[0])))


def test_a_saved_selection(result, tmp_path):
    cw.save(cw.correct(result).sel(phenotype="age"), tmp_path, progress=False)
    assert json.loads((tmp_path / "dataset_description.json").read_text())["Name"] == "MDMR of age"
    assert "We tested age." in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "streaming", "sampled"])
def test_the_title_names_an_approximate_solver(regions, solver):
    found = cw.skpcr(regions.cohort, regions.design, permutations=19, components=2, solver=solver, cache=False)
    assert (f"({solver} solver)" in cw.summary(found).title) == (solver != "exact")


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("method", [cw.bwas, cw.phewas])
def test_a_result_that_lists_rows_by_phenotype_needs_the_selected_ones_name(method, study):
    result = method(study.cohort, cw.Design(study.table, test=["group", "age"]), inference="permutation")
    with pytest.raises(cw.InputError, match="without drop=True"):
        cw.summary(result.isel(phenotype=0, drop=True))
