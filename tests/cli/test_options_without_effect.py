"""An option that has no effect on a call is warned of, and a selection of phenotypes holds only its own links."""

import numpy as np
import pytest

import cwas_dask as cw
from tests import support


def test_bwas_draws_nothing_without_permutations(study):
    with pytest.warns(cw.CwasWarning) as caught:
        cw.bwas(study.cohort, study.design, random_state=3)
    assert any("--random-state is not used" in str(warning.message) for warning in caught)


def test_an_atlas_has_no_clusters_to_label_in_an_uncorrected_result(study, tmp_path):
    with pytest.warns(cw.CwasWarning, match="the atlas is not used"):
        cw.save(cw.mdmr(study.cohort, study.design, permutations=9), tmp_path, atlas=study.folder / "mask.nii.gz")


def test_an_atlas_takes_no_options_of_basc(study, tmp_path):
    atlas = support.write_volume(tmp_path / "atlas.nii.gz", 1 + np.indices(study.mask.shape, np.int16)[0])
    with pytest.warns(cw.CwasWarning, match="without --bootstraps"):
        cw.parcellate(study.cohort, atlas=atlas, bootstraps=5)


def test_a_repetition_time_serves_only_the_filter(regions, tmp_path):
    with pytest.warns(cw.CwasWarning, match="--tr is not used"):
        cw.ingest(regions.store.parent / "regions", tmp_path / "cohort.zarr", tr=2.0, progress=False)


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
def test_a_selected_phenotype_keeps_only_its_own_links(study):
    both = cw.bwas(study.cohort, cw.Design(study.table, test=["group", "score"]), cdt=3.5).compute()
    links = cw.links(both)
    expected = (links.phenotype == "score").sum()
    assert 0 < expected < len(links)
    assert len(cw.links(both.sel(phenotype="score"))) == expected
    assert f"{expected} links with" in str(cw.summary(both.sel(phenotype="score")))
