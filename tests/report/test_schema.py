"""Results have a schema: registered variables, a typed provenance, and findings as data."""

import gc
import json
import warnings
import weakref

import nibabel as nib
import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.primary import CORRECTIONS
from cwas_dask.results.result_kind import NOTHING, Chart
from cwas_dask.results.schema.findings import Row
from cwas_dask.results.schema.registry import VARIABLES, node_variable, rows_named
from cwas_dask.results.schema.variable import OPTIONAL_DIMS, BidsName, ResultVariable
from cwas_dask.seed_maps import drivers
from tests.report.every_result import every_result


@pytest.fixture(scope="module")
def results(study, regions):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cw.CwasWarning)
        return {name: result.compute() for name, result in every_result(study, regions).items()}


@pytest.fixture
def mdmr(study):
    return cw.correct(cw.mdmr(study.cohort, study.design, permutations=199))


@pytest.mark.slow
def test_every_variable_is_registered_with_its_dimensions(results):
    made_by = {result.attrs["method"] for result in results.values()}
    assert made_by == {*catalogue.METHODS, *catalogue.OTHER_RESULTS}, "Add the method to every_result.py."
    unregistered = []
    for label, result in results.items():
        declared = catalogue.kind_of(result).variables
        for name, array in {**result, **unboxed(result)}.items():
            rows = [row for row in rows_named(name, declared) if set(row.dims) == set(array.dims) - set(OPTIONAL_DIMS)]
            if not rows:
                unregistered.append((label, name, array.dims))
                continue
            assert (rows[0].kind == "null") == ("draw" in array.dims), (label, name)
            if rows[0].kind == "p-value":
                assert not ((array < 0) | (array > 1)).any(), (label, name)
    assert unregistered == []


@pytest.mark.slow
def test_every_field_of_a_provenance_is_declared(results):
    for label, result in results.items():
        assert provenance_of(result).keys() <= Provenance.__annotations__.keys(), label


@pytest.mark.slow
def test_a_verdict_is_significant_unless_it_says_that_nothing_is(results):
    judged = [verdict for result in results.values() for verdict in cw.summary(result).findings.verdicts]
    assert {verdict.significant for verdict in judged} == {True, False, None}
    for verdict in judged:
        assert (verdict.significant is False) == verdict.text.startswith(NOTHING), verdict


def test_no_two_rows_describe_one_variable_or_share_a_bids_name():
    assert len({(row.name, frozenset(row.dims)) for row in VARIABLES}) == len(VARIABLES)
    names = [row.bids for row in VARIABLES if row.bids]
    assert len(set(names)) == len(names)


def test_a_sidecar_names_a_correction_as_the_summary_does():
    for name, correction in CORRECTIONS.items():
        if name != "network":
            assert node_variable(correction.variable).correction == correction.label


def test_one_row_is_primary_and_the_other_corrections_are_secondary(study):
    result = cw.correct(cw.mdmr(study.cohort, study.design, permutations=199), primary="fdr")
    (verdict,) = cw.summary(result).findings.verdicts
    roles = [detail.role for detail in verdict.details if isinstance(detail, Row)]
    assert roles == [None, "primary", "secondary", "secondary", "secondary", "secondary"]


def test_a_phenotypes_name_is_not_taken_for_a_secondary_result(regions, tmp_path):
    table = regions.table.rename(columns={"age": "Secondary_school"})
    cw.save(cw.glm(regions.cohort, cw.Design(table, test=["group", "Secondary_school"]), permutations=19), tmp_path)
    assert "<h3>Details</h3>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.pictures
def test_a_report_class_declares_its_own_variable_and_plot(mdmr, tmp_path, monkeypatch):
    drawn = []

    def effect_histogram(axes, result):
        drawn.append(axes.hist(result.r2.values)[0].sum())

    report = catalogue.kind_of(mdmr)
    chance = ResultVariable("chance", ("node",), "p-value", "A p-value of our own.", BidsName("p", "chance"))
    monkeypatch.setattr(report, "variables", [chance])
    monkeypatch.setattr(report, "pictures", lambda one: [Chart(effect_histogram, one, "Our own caption.")])
    cw.save(mdmr.assign(chance=mdmr.p / 2).drop_encoding(), tmp_path)

    sidecar = json.loads((tmp_path / "group/contrast-group_stat-p_desc-chance_statmap.json").read_text("utf-8"))
    assert sidecar["Description"] == "A p-value of our own. It is 1 where no node was tested."
    assert (tmp_path / "logchance.nii.gz").exists()
    assert drawn == [mdmr.sizes["node"]]
    assert '<img alt="Our own caption."' in (tmp_path / "report.html").read_text("utf-8")


def test_a_users_own_p_values_are_1_outside_the_mask(study, mdmr, tmp_path):
    cw.save(mdmr.assign(p_mine=mdmr.p, mine=mdmr.p), tmp_path, report=False)
    assert np.all(nib.load(tmp_path / "p_mine.nii.gz").get_fdata()[~study.mask] == 1)
    assert np.all(nib.load(tmp_path / "mine.nii.gz").get_fdata()[~study.mask] == 0)


def test_the_inputs_of_drivers_are_outside_the_result_and_last_as_long_as_any_copy(study):
    result = cw.correct(cw.mdmr(study.cohort, study.design, permutations=19))
    assert json.loads(json.dumps(result.encoding)) == result.encoding
    inputs = weakref.ref(drivers._inputs_of(result))
    copy = result.compute().isel(node=slice(5)).copy(deep=True)
    del result
    gc.collect()
    assert drivers.can_describe(copy)
    del copy
    gc.collect()
    assert inputs() is None
