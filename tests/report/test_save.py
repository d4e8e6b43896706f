import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.engine import graph
from tests import support
from tests.support import refused


def lazy(study, **options):
    return cw.correct(cw.skpcr(study.cohort, study.design, **{"permutations": 999, "workers": 4} | options))


@pytest.mark.filterwarnings("error")
def test_result_maps_and_provenance(study, tmp_path):
    cw.save(lazy(study, random_state=3), tmp_path)
    saved = xr.open_zarr(tmp_path / "result.zarr")
    xr.testing.assert_equal(saved, lazy(study, random_state=3).compute())
    image = nib.load(tmp_path / "p.nii.gz")
    assert_array_equal(image.affine, support.AFFINE)
    assert_allclose(image.get_fdata()[saved.i, saved.j, saved.k], saved.p, rtol=1e-6)
    assert (image.get_fdata()[~study.mask] == 1).all()
    assert_allclose(nib.load(tmp_path / "logp_fdr.nii.gz").get_fdata()[study.mask], -np.log10(saved.p_fdr), rtol=1e-6)
    provenance = json.loads((tmp_path / "provenance.json").read_text())
    assert provenance["random_state"] == 3
    assert provenance["subjects_used"] == support.ids(24)
    assert provenance["options"]["permutations"] == 999
    assert provenance["versions"]["numpy"] == np.__version__
    found = {file.relative_to(tmp_path).as_posix() for file in [*tmp_path.iterdir(), *tmp_path.glob("group/*")]}
    assert found == {*provenance["files"], "provenance.json", "group"}


@pytest.mark.slow
def test_an_uncorrected_result_can_be_corrected_later(study, tmp_path):
    cw.save(cw.skpcr(study.cohort, study.design, permutations=999), tmp_path / "raw")
    later = cw.save(cw.correct(xr.open_zarr(tmp_path / "raw/result.zarr")), tmp_path / "corrected")
    xr.testing.assert_equal(later, lazy(study).compute())


@pytest.mark.slow
def test_another_result_is_replaced_only_on_request(study, tmp_path):
    first = cw.save(lazy(study), tmp_path).load()
    xr.testing.assert_equal(cw.save(lazy(study), tmp_path), first)
    with refused(tmp_path, "another analysis", "--overwrite"):
        cw.save(lazy(study, random_state=1), tmp_path)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "result.zarr"), first)
    (tmp_path / "notes.txt").write_text("mine")
    assert (cw.save(lazy(study, random_state=1), tmp_path, overwrite=True).p != first.p).any()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_users_file_is_not_overwritten(study, tmp_path):
    (tmp_path / "p.nii.gz").write_text("mine")
    with refused("p.nii.gz"):
        cw.save(lazy(study), tmp_path)
    with refused("this is a file"):
        cw.save(lazy(study), tmp_path / "p.nii.gz")
    assert (tmp_path / "p.nii.gz").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(("options", "redone"), [({}, False), ({"random_state": 1}, True)])
def test_an_interrupted_save_resumes_and_never_mixes_options(study, tmp_path, monkeypatch, options, redone):
    done, run_block = [], graph.run_block

    def interrupted(job, block, *more):
        if len(done) == stop_after:
            raise KeyboardInterrupt
        done.append(len(block.indices))
        return run_block(job, block, *more)

    monkeypatch.setattr(graph, "run_block", interrupted)
    stop_after = 2
    with pytest.raises(KeyboardInterrupt):
        cw.save(lazy(study), tmp_path)
    assert not (tmp_path / "result.zarr").exists()
    stop_after, first = None, sum(done)
    saved = cw.save(lazy(study, **options), tmp_path)
    assert sum(done) == study.cohort.n_nodes + first * redone
    xr.testing.assert_equal(saved, lazy(study, **options).compute())


def test_region_names_cannot_become_spreadsheet_formulas(tmp_path):
    (tmp_path / "in").mkdir()
    for name, series in zip(support.ids(8), support.noise(8, 4), strict=True):
        pd.DataFrame(series, columns=["=1+1", "b", "@c", "d"]).to_csv(tmp_path / f"in/{name}.csv", index=False)
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr")
    saved = cw.save(cw.skpcr(cohort, cw.Design(support.phenotypes(8), test="score"), permutations=20), tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/regions.tsv", sep="\t")
    assert table.region.tolist() == ["'=1+1", "b", "'@c", "d"]
    assert_allclose(table.p, saved.p)


def test_saved_nulls_are_not_replaced_while_they_are_read(study, tmp_path):
    saved = cw.save(cw.mdmr(study.cohort, study.design, permutations=19), tmp_path)
    with refused("still reads its nulls"):
        cw.save(saved, tmp_path, overwrite=True)
    assert cw.save(cw.correct(saved), tmp_path, overwrite=True).p_fwe_peak.min() == 0.05


@pytest.mark.slow
def test_one_node_is_judged_across_its_phenotypes(study, tmp_path):
    scores = pd.DataFrame(np.random.default_rng(1).standard_normal((24, 40))).add_prefix("y")
    design, seed = cw.Design(study.table.join(scores), test=list(scores)), np.arange(study.mask.sum()) == 50
    saved = cw.save(cw.correct(cw.mdmr(study.cohort, design, seed_mask=seed)), tmp_path, report=False)
    assert saved.p.min() <= 0.05 < saved.p_fwe_peak.min()
    assert "Significant" not in saved.attrs["summary"]
