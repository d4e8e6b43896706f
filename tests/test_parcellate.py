import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

import cwas_dask as cw
from cwas_dask.numerics.networks import stability
from cwas_dask.space.parcels import grow_regions
from tests import definitions, support
from tests.support import refused


@given(st.integers(0, 1000), st.integers(2, 19))
def test_ward_equals_scipy(seed, clusters):
    points = np.random.default_rng(seed).standard_normal((20, 5))
    expected = hierarchy.fcluster(hierarchy.ward(points), clusters, "maxclust")
    assert adjusted_rand_score(stability.ward(points @ points.T, np.array([clusters]))[0], expected) == 1


@given(st.integers(0, 1000), st.integers(2, 60))
def test_grown_regions_are_connected(seed, count):
    adjacency = definitions.grid_adjacency(np.ones((4, 5, 4), bool))
    ends = np.argwhere(np.triu(adjacency))
    labels = grow_regions(80, ends, np.random.default_rng(seed).random(len(ends)), count)
    assert labels.max() + 1 == connected_components(adjacency * (labels == labels[:, None]))[0] == count


def test_msteps_keeps_as_many_rows_as_span_the_rest():
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.standard_normal((3, 500)), 4, axis=0) + 0.1 * rng.standard_normal((12, 500))
    assert_array_equal(stability.msteps(rows).reshape(3, 4).sum(axis=1), 1)


@pytest.mark.slow
def test_basc_recovers_planted_parcels_and_feeds_the_glm(cwas, tmp_path):
    mask, rng = np.ones((8, 8, 6), bool), np.random.default_rng(0)
    i, j, k = np.argwhere(mask).T
    fine = i // 4 * 4 + j // 4 * 2 + k // 3
    coarse = np.array([0, 1, 1, 0, 1, 0, 0, 1])[fine]  # networks need not be contiguous
    series = sum(rng.standard_normal((10, 50, 512))[..., labels] for labels in (fine, coarse, np.arange(384)))
    series = series.astype(np.float32).repeat(2, axis=1)  # of half rank, so that it is compressed
    cohort = support.volume_cohort(tmp_path, series, mask)
    counts = ["--resolutions", "2,4,8,12", "--atoms", 40, "--bootstraps", 10, "--group-bootstraps", 20]
    done = cwas("parcellate", tmp_path / "cohort.zarr", *counts, "--out", tmp_path / "basc")
    assert "MSTEPS selected 2" in done.stdout, done.stderr
    for truth in (coarse, fine):
        found = nib.load(tmp_path / f"basc/resolution-{truth.max() + 1}_parcel.nii.gz").get_fdata()[mask]
        assert adjusted_rand_score(found.astype(int), truth) == 1
    design, saved = cw.Design(support.phenotypes(10), test="age"), xr.open_zarr(tmp_path / "basc/result.zarr")
    assert_array_equal(
        cw.glm(cohort, design, atlas=tmp_path / "basc").resolution, saved.resolution[saved.selected.values]
    )
    assert cw.nbs(cohort, design, atlas=tmp_path / "basc", resolutions=8).t.shape == (8, 8)
    with refused("has the resolutions 2, 4, 8, 12"):
        cw.nbs(cohort, design, atlas=tmp_path / "basc", resolutions=9)


def test_empty_and_poorly_covered_parcels_are_reported(cwas, study, tmp_path):
    atlas = np.where(study.mask, 1 + np.indices(study.mask.shape)[0] // 4, 3).astype(np.int16)
    atlas[*np.argwhere(study.mask)[0]], atlas[*np.argwhere(~study.mask)[0]] = 3, 4
    (tmp_path / "names.csv").write_text("1,front\n2,back\n3,rim\n4,=away\n")
    words = ["--atlas", support.write_volume(tmp_path / "atlas.nii", atlas), "--atlas-labels", tmp_path / "names.csv"]
    done = cwas("parcellate", study.store, *words, "--out", tmp_path / "out")
    assert "no node in the cohort: =away" in done.stderr
    assert "less than half of 1 parcel: rim" in done.stderr
    table = pd.read_csv(tmp_path / "out/parcels.tsv", sep="\t").set_index("name")
    assert table.nodes[["rim", "'=away"]].tolist() == [1, 0]
    assert cw.nbs(study.cohort, study.design, atlas=tmp_path / "out").source.values.tolist() == ["front", "back", "rim"]


def test_hemispheres_that_share_numbers_are_kept_apart(tmp_path):
    meshes = [support.write_mesh(tmp_path / f"{side}.gii", *support.sheet(4)) for side in ("lh", "rh")]
    for name, values in zip(support.ids(6), support.noise(6, 32), strict=True):
        support.write_surface(tmp_path / f"in/{name}.lh.mgz", values[:, :16])
        support.write_surface(tmp_path / f"in/{name}.rh.mgz", values[:, 16:])
    atlas = [support.write_surface(tmp_path / f"atlas.{side}.mgz", np.arange(16)[None] // 6) for side in ("rh", "lh")]
    result = cw.parcellate(cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=meshes), atlas=atlas)
    assert result.parcel_name.values.tolist() == [["L 1", "L 2", "R 1", "R 2"]]
    assert_array_equal(result.parcel[:, 0], (result.vertex // 6 + 2 * (result.hemisphere == "R")) * (result.vertex > 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
def test_basc_on_real_fsaverage5_segments(tmp_path):
    """Parcels from half of one real run are more homogeneous in the other half than a blind tiling is."""
    from sklearn.cluster import KMeans

    folder = support.shared("data/fsaverage5_rest")
    run = nib.load(next(folder.glob("*.lh.mgz"))).get_fdata(dtype="f4")[:, 0, 0].T
    for index, subject in enumerate(support.ids(5)):
        support.write_surface(tmp_path / f"in/{subject}.lh.mgz", run[65 * index : 65 * index + 65])
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=folder / "fsa5.pial.lh.gii")
    result = cw.parcellate(cohort, resolutions=[7, 20, 50], atoms=300, bootstraps=20, group_bootstraps=20).compute()
    later = run[326:, result.vertex] - run[326:, result.vertex].mean(axis=0)
    later /= np.linalg.norm(later, axis=0)

    def homogeneity(labels):
        return sum((later[:, labels == k].sum(axis=1) ** 2).sum() / (labels == k).sum() for k in set(labels)) / len(
            labels
        )

    blind = KMeans(20, random_state=0).fit_predict(np.transpose([result.x, result.y, result.z]))
    print(homogeneity(result.parcel.sel(resolution=20).values), homogeneity(blind), result.selected.values)
    assert homogeneity(result.parcel.sel(resolution=20).values) > homogeneity(blind)
