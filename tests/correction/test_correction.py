import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.mass_univariate._utils import calculate_tfce
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

import cwas_dask as cw
from cwas_dask.correction.family_wise import Topology
from cwas_dask.numerics.networks.node_clusters import label_clusters, tfce
from cwas_dask.space.space import Mesh, surface_space, volume_space
from tests import support
from tests.support import refused

seeds = st.integers(0, 2**32 - 1)


def slow_tfce(values, mask):
    """The integral, summed between each two heights that occur."""
    volume, total = np.zeros(mask.shape), np.zeros(mask.shape)
    volume[mask] = values
    heights = np.unique(volume.clip(0))
    for low, high in zip(np.r_[0, heights], heights, strict=False):
        labels = ndimage.label(volume >= high)[0]
        total += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * (high**3 - low**3) / 3
    return total[mask]


@given(seeds, st.sampled_from([0, 1, 5]))
def test_clusters_and_tfce_equal_scipys_on_a_grid(seed, decimals):
    mask = support.blob_mask(seed=seed)
    values = np.random.default_rng(seed).standard_normal(mask.sum()).round(decimals).astype(np.float32)
    neighbours, volume = volume_space(mask, np.eye(4)).neighbours, np.zeros(mask.shape)
    volume[mask] = values
    assert_array_equal(label_clusters(values > 0.3, neighbours), ndimage.label(volume > np.float32(0.3))[0][mask])
    assert_allclose(tfce(values, neighbours, 0.5), slow_tfce(values, mask), atol=1e-9)


@given(seeds)
def test_clusters_equal_scipys_on_a_mesh(seed):
    space = surface_space({"L": Mesh(*support.sheet(9, shuffle=seed))})
    inside = np.random.default_rng(seed).random(81) < 0.4
    expected = connected_components(space.adjacency()[inside][:, inside])[1] + 1
    assert_array_equal(label_clusters(inside, space.neighbours)[inside], expected)


def test_tfce_agrees_with_nilearns():
    volume = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((14, 14, 14)), 1.2)
    volume /= volume.std()
    peer = calculate_tfce(volume[..., None], ndimage.generate_binary_structure(3, 1), two_sided_test=False).ravel()
    ours = tfce(volume.ravel(), volume_space(np.ones(volume.shape, bool), np.eye(4)).neighbours, 0.5)
    step = volume.max() / 100  # nilearn sums 100 steps and leaves out their width
    assert_allclose(ours, peer * step, atol=0.02 * ours.max())
    assert np.corrcoef(ours, peer)[0, 1] > 0.9995


@pytest.mark.slow
@pytest.mark.parametrize("across", [True, False])
def test_family_wise_p_equal_their_definitions(study, across):
    design = cw.Design(study.table, test=["group", "score"], covariates="age")
    raw = cw.skpcr(study.cohort, design, permutations=39).compute()
    result = cw.correct(raw, cluster_p=0.1, across_phenotypes=across).compute()

    def measures(statistic, rank):
        volume = np.zeros(study.mask.shape, bool)
        volume[study.mask] = rank <= 4
        labels = ndimage.label(volume)[0][study.mask]
        sums = [ndimage.sum_labels(each, labels, labels) * (labels > 0) for each in (labels > 0, statistic.clip(0))]
        return [statistic, *sums, slow_tfce(statistic, study.mask)]

    maps = zip(
        *(
            raw[name].transpose("draw", "phenotype", "node").values.reshape(80, -1)
            for name in ("null_statistic", "null_rank")
        ),
        strict=True,
    )
    values = np.array([measures(*pair) for pair in maps]).reshape(40, 2, 4, -1)
    maxima = values.max(axis=(1, 3) if across else 3, keepdims=True)
    for index, kind in enumerate(["peak", "cluster", "mass", "tfce"]):
        assert_allclose(result[f"p_fwe_{kind}"].T, (maxima >= values[0]).mean(axis=0)[:, index], err_msg=kind)
    alone = cw.skpcr(study.cohort, study.design, permutations=39)
    assert_array_equal(result.p.sel(phenotype="group"), alone.p)


def test_cluster_table_with_an_atlas_on_another_grid(cwas, study, tmp_path):
    codes = np.pad(np.where(np.indices(study.mask.shape)[1] < 1, 7, 9).astype(np.int16), 2)
    atlas = support.write_volume(
        tmp_path / "atlas.nii", codes, affine=support.AFFINE @ nib.affines.from_matvec(np.eye(3), [-2] * 3)
    )
    (tmp_path / "labels.csv").write_text("index,name\n7,=Back\n9,Front part\n")
    options = ["--permutations", 999, "--atlas", atlas, "--atlas-labels", tmp_path / "labels.csv", "--test", "score"]
    done = cwas("skpcr", study.store, *study.arguments, *options, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "out/clusters.tsv", sep="\t")
    first, numbers = table.iloc[0], nib.load(tmp_path / "out/group_cluster.nii.gz").get_fdata()
    peak = [first.peak_i, first.peak_j, first.peak_k]
    assert (first.phenotype, first.cluster, first["size"], first.size_mm3) == (
        "group",
        1,
        (numbers == 1).sum(),
        64 * first["size"],
    )
    assert first.p_fwe_cluster <= 0.01
    assert first.peak_statistic == pytest.approx(
        nib.load(tmp_path / "out/group_statistic.nii.gz").get_fdata()[numbers == 1].max()
    )
    assert_allclose([first.peak_x, first.peak_y, first.peak_z], nib.affines.apply_affine(support.AFFINE, peak))
    assert first.peak_label == ("'=Back" if first.peak_j < 1 else "Front part")
    assert f"Back ({(numbers[:, 0] == 1).sum() / first['size']:.0%})" in first.labels
    assert cw.clusters(tmp_path / "out")["size"].tolist() == table["size"].tolist()


def test_a_threshold_that_the_permutations_cannot_reach(study):
    result = cw.skpcr(study.cohort, study.design, permutations=99)
    with pytest.warns(cw.CwasWarning, match="clusters are formed at p = 0.01"):
        corrected = cw.correct(result)
    assert_array_equal(corrected.cluster > 0, corrected.p <= 0.01)
    with refused("--cluster-p is 0.001"):
        cw.correct(result, cluster_p=0.001)
    with refused("already corrected"):
        cw.correct(corrected)


def test_saving_never_gathers_the_nulls(study, tmp_path, monkeypatch):
    widths, maxima = [], Topology.maxima
    monkeypatch.setattr(Topology, "maxima", lambda self, s, r: widths.append(s.shape[-1]) or maxima(self, s, r))
    cw.save(cw.correct(cw.mdmr(study.cohort, study.design, permutations=999)), tmp_path)
    assert (sum(widths), max(widths)) == (1000, 128)
