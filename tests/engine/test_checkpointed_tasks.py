"""The permutations of a region-level method come after its blocks, and are kept too."""

import logging

import dask
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.methods.regionwise.msnr.protocol import Protocol


@pytest.mark.slow
def test_a_resumed_run_repeats_no_finished_permutations(regions, tmp_path, monkeypatch, caplog):
    def lazy():
        return cw.msnr(regions.cohort, regions.design, communities=regions.communities, permutations=5)

    expected, errors, shares = lazy().compute(), Protocol.errors, []

    def counting(protocol, share, *more):
        if len(shares) == 2 and not caplog.records:
            raise KeyboardInterrupt
        shares.append(share)
        return errors(protocol, share, *more)

    monkeypatch.setattr(Protocol, "errors", counting)
    with pytest.raises(KeyboardInterrupt):
        cw.save(lazy(), tmp_path, report=False)
    with caplog.at_level(logging.INFO, "cwas_dask"):
        saved = cw.save(lazy(), tmp_path, report=False)
    assert "2 of 6 parts of the test are already done" in caplog.text
    assert sorted(shares) == list(range(6))
    xr.testing.assert_equal(saved.permuted_error, expected.permuted_error)


def test_a_phenotype_in_another_unit_has_tasks_of_its_own(regions):
    tables = regions.table, regions.table.assign(age=regions.table.age * 16)
    results = [cw.glm(regions.cohort, cw.Design(table, test="age"), permutations=9) for table in tables]
    coarse, fine = dask.compute(*(result.effect for result in results))
    assert_allclose(coarse, fine * 16)
