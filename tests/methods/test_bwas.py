import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, ndimage, special, stats
from scipy.sparse.csgraph import connected_components

import cwas_dask as cw
from cwas_dask.engine import graph
from cwas_dask.numerics.networks import link_clusters
from cwas_dask.numerics.statistics.link_scores import t_to_z
from cwas_dask.numerics.statistics.random_field import LinkField, Region
from cwas_dask.space.space import Mesh, surface_space, volume_space
from cwas_dask.space.topology import regions, touching
from tests import definitions, support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore:Random-field inference is outside")


def link_z(series, y, covariates):
    """(seed, target), by the textbook route."""
    z = definitions.fisher_z(series)
    x, y = definitions.residuals(z.reshape(len(z), -1), covariates), definitions.residuals(y, covariates)
    r, dof = y @ x / np.linalg.norm(y) / np.maximum(np.linalg.norm(x, axis=0), 1e-12), len(y) - 3
    return (np.sign(r) * stats.norm.isf(stats.t.sf(np.abs(r) * np.sqrt(dof / (1 - r**2)), dof))).reshape(z.shape[1:])


def nodes_of(table, mask):
    number = np.cumsum(mask).reshape(mask.shape) - 1
    return [number[table[f"i{end}"], table[f"j{end}"], table[f"k{end}"]] for end in "12"]


@pytest.mark.slow
def test_links_equal_the_authors(tmp_path):
    reference = np.load(support.shared("reference/voxel_reference.npz"))
    table = cw.links(cw.bwas(*support.reference_study(reference, tmp_path), cdt=1e-9, workers=3))
    listed = np.zeros((198, 198), int)
    np.add.at(listed, tuple(nodes_of(table, reference["mask"])), 1)
    assert listed.max() == 1
    assert (listed + listed.T == 1)[np.abs(np.triu(reference["link_t"], 1)) > 1e-5].all()  # float32 rounds less to 0
    t = np.sign(table.z) * stats.t.isf(stats.norm.sf(table.z.abs().astype(float)), 26)
    assert_allclose(t, reference["link_t"][*nodes_of(table, reference["mask"])], atol=2e-4)


@pytest.mark.slow
def test_cluster_p_on_a_ball_equals_the_authors():
    for row in pd.read_csv(support.shared("reference/bwas_cluster_p.csv")).itertuples():
        ball = [Region.ball(row.voxels, row.fwhm_voxels)]
        found = LinkField.between(ball, ball, ball).cluster_p(np.array([row.cluster_size]), row.cdt)
        assert_allclose(np.ravel(found), [row.p_fwe, row.p_uncorrected], rtol=1e-5)
    ball = [Region.ball(47636, 3)]
    assert LinkField.between(ball, ball, ball).peak_thresholds(0.05) == pytest.approx(
        {"random field": 6.95, "Bonferroni": 6.59}, abs=0.006
    )


@pytest.mark.parametrize("dof", [5, 100, 40000])
def test_t_becomes_z_without_overflow(dof):
    t = np.array([0.5, 3, 30, 45, 300, 5000])
    z = t_to_z(t, dof)
    # The tail, integrated relative to the density at t so that it stays in range.
    tails = [
        integrate.quad(
            lambda x, start=start: np.exp(stats.t.logpdf(start * x, dof) - stats.t.logpdf(start, dof)),
            1,
            1 + 60 * (1 + dof / start**2) / dof * (1 + 2000 / dof**2),
            points=[1.01],
            limit=200,
        )[0]
        for start in t
    ]
    assert_allclose(special.log_ndtr(-z), np.log(np.multiply(tails, t)) + stats.t.logpdf(t, dof), rtol=1e-4)
    assert_array_equal(t_to_z(-t, dof), -z)


def test_intrinsic_volumes_of_a_box_a_ring_and_a_sheet():
    (box,) = regions(volume_space(np.ones((4, 5, 6), bool), np.diag([1, 2, 3, 1.0])), 1)
    assert_allclose(box.resels, [1, 3 + 8 + 15, 3 * 8 + 8 * 15 + 3 * 15, 3 * 8 * 15])
    ring = np.pad(np.zeros((1, 1, 1), bool), [(1, 1), (1, 1), (0, 0)], constant_values=True)
    assert_allclose(regions(volume_space(ring, np.eye(4)), 2)[0].resels, [0, 4, 0, 0])
    assert_allclose(regions(surface_space({"L": Mesh(*support.sheet(5, shuffle=0))}), 2)[0].resels, [1, 12, 36])


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [2, 3, 4, 5, 6])
def test_smoothness_is_recovered_within_a_tenth(tmp_path, fwhm):
    fields = np.random.default_rng(fwhm).standard_normal((6, 20, 20, 20, 20), np.float32)
    fields = ndimage.gaussian_filter(fields, (0, 0, *[fwhm / 2.3548] * 3), mode="wrap")
    mask = np.linalg.norm(np.indices((20,) * 3) - 9.5, axis=0) < 8
    result = cw.bwas(
        support.volume_cohort(tmp_path, fields[..., mask], mask), cw.Design(support.phenotypes(6), test="age")
    )
    assert json.loads(result.attrs["provenance"])["inference"]["age"]["fwhm_voxels"] == pytest.approx(fwhm, rel=0.1)


def slow_clusters(ends, negative, mask):
    voxels = np.argwhere(mask)
    steps = np.abs(voxels[:, None] - voxels)
    near = (steps.max(axis=-1) <= 1) & (steps.sum(axis=-1) <= 2)
    a, b = ends.T
    touch = (near[np.ix_(a, a)] & near[np.ix_(b, b)]) | (near[np.ix_(a, b)] & near[np.ix_(b, a)])
    return connected_components(touch & (negative == negative[:, None]))[1]


@given(st.integers(0, 1000), st.integers(1, 400))
def test_fc_clusters_equal_their_definition(seed, count):
    rng, mask = np.random.default_rng(seed), support.blob_mask(seed=seed)
    ends = np.unique(np.sort([rng.choice(mask.sum(), 2, replace=False) for _ in range(count)]), axis=0)
    negative, neighbours = rng.random(len(ends)) < 0.3, touching(volume_space(mask, np.eye(4)))
    found, expected = link_clusters.connected(ends, negative, neighbours)[0], slow_clusters(ends, negative, mask)
    assert_array_equal(found == found[:, None], expected == expected[:, None])
    coarser = link_clusters.paired(ends, negative, neighbours)[0]
    assert (coarser == coarser[:, None])[found == found[:, None]].all()
    assert (negative == negative[:, None])[coarser == coarser[:, None]].all()


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_summaries_and_permutation_p_equal_their_definitions(study, masked):
    nodes = np.arange(study.cohort.n_nodes)
    seeds, targets = (nodes % 3 < 2, nodes % 2 == 0) if masked else (nodes >= 0,) * 2
    design = cw.Design(study.table, test=["score", "group"], covariates="age")
    masks = {"seed_mask": seeds, "target_mask": targets}
    result = cw.bwas(
        study.cohort, design, cdt=3, permutations=19, inference="permutation", workers=3, **masks
    ).compute()
    tested = (np.outer(seeds, targets) | np.outer(targets, seeds)) & (nodes != nodes[:, None])
    orders = support.orders(design, study.cohort, 19)
    peaks, sizes = np.zeros((2, 2, 20))
    for phenotype, y in enumerate([study.table.score, study.table.group == "patient"]):
        y = definitions.residuals(np.float64(y), study.table.age)
        for draw in reversed(range(20)):
            z = link_z(study.series, y[orders[draw]], study.table.age) * tested
            ends = np.argwhere(np.triu(np.abs(z) >= 3))
            peaks[phenotype, draw] = np.abs(z).max()
            sizes[phenotype, draw] = np.bincount(slow_clusters(ends, z[*ends.T] < 0, study.mask)).max()
    of_group = result.sel(phenotype="group")
    links = cw.links(result).query("phenotype == 'group'")
    clusters = cw.fc_clusters(result).query("phenotype == 'group'")
    assert len(links) == len(ends)
    assert_allclose(links.z, z[*nodes_of(links, study.mask)], atol=1e-4)
    assert_allclose(
        links.p_fwe_peak_permutation, (peaks.max(axis=0) >= links.z.abs().to_numpy()[:, None] - 1e-4).mean(axis=1)
    )
    assert clusters["size"].max() == sizes[1, 0]
    assert_allclose(
        clusters.p_fwe_cluster_permutation,
        (1 + (sizes.max(axis=0)[1:] >= clusters[["size"]].to_numpy()).sum(axis=1)) / 20,
    )
    threshold = min(
        json.loads(result.attrs["provenance"])["inference"]["group: patient vs control"]["peak_thresholds"].values()
    )
    assert_array_equal(of_group.ma, (np.abs(z) >= threshold).sum(axis=1))
    assert_allclose(of_group.socs, (z**2).sum(axis=1), rtol=1e-4)
    heights = np.arange(0.001, 9, 0.002)
    gtfce = sum(np.sqrt((sign * z[..., None] > heights).sum(axis=1)) @ heights**2 * 0.002 for sign in (1, -1))
    assert_allclose(of_group.gtfce, gtfce, rtol=0.05)


@pytest.mark.slow
def test_the_command_finds_the_planted_links_and_feeds_the_power_analysis(cwas, tmp_path):
    mask = support.write_volume(tmp_path / "box.nii", np.ones((9, 12, 8), bool))
    files = cw.simulate_cohort(tmp_path / "data", subjects=40, frames=80, mask=mask, effect=0.6)
    cw.ingest(files.scans, tmp_path / "c.zarr", mask=files.mask)
    design = [tmp_path / "c.zarr", "--phenotypes", files.phenotypes, "--test", "diagnosis", "--covariates", "age"]
    done = support.command("bwas", *design, "--cdt", 4.5, "--permutations", 99, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "40 subjects (120 or more)" in done.stderr
    links, clusters = (pd.read_csv(tmp_path / f"out/{name}.tsv", sep="\t") for name in ("links", "fc_clusters"))
    truth, ends = (nib.load(file).get_fdata() for file in (files.truth, tmp_path / "out/fc_cluster-1.nii.gz"))
    assert (clusters.peak_z[0] > 0, clusters.p_fwe_cluster_permutation[0]) == (True, 0.01)
    assert max((ends == truth)[truth > 0].mean(), (ends == 3 - truth)[truth > 0].mean()) > 0.9
    assert_allclose(links[["x2", "y2", "z2"]], nib.affines.apply_affine(support.AFFINE, links[["i2", "j2", "k2"]]))
    assert_allclose(xr.open_zarr(tmp_path / "out/result.zarr").link_z, links.z)
    with pytest.warns(cw.CwasWarning, match="too high"):
        assert cw.power(pilot=tmp_path / "out").effect == pytest.approx(links.z.abs().median() / 40**0.5)
    done = cwas("bwas", *design, "--cdt", 30, "--out", tmp_path / "none")
    assert ("0 links" in done.stdout, len(pd.read_csv(tmp_path / "none/links.tsv", sep="\t"))) == (True, 0)


@pytest.mark.slow
def test_it_resumes_with_any_blocks(study, tmp_path, monkeypatch):
    keep, done = graph.run_block, []

    def interrupted(*arguments):
        if done:
            raise KeyboardInterrupt
        done.append(keep(*arguments))
        return done[0]

    expected = cw.links(cw.bwas(study.cohort, study.design, cdt=3))
    for workers in (4, 1):
        done.clear()
        with monkeypatch.context() as patch:
            patch.setattr(graph, "run_block", interrupted)
            with pytest.raises(KeyboardInterrupt):
                cw.save(cw.bwas(study.cohort, study.design, cdt=3, workers=4), tmp_path / str(workers))
        cw.save(cw.correct(cw.bwas(study.cohort, study.design, cdt=3, workers=workers)), tmp_path / str(workers))
        pd.testing.assert_frame_equal(cw.links(tmp_path / str(workers)), expected)


def test_surfaces(tmp_path):
    mesh, series, table = (
        support.write_mesh(tmp_path / "lh.gii", *support.sheet(6)),
        support.noise(12, 36),
        support.phenotypes(12),
    )
    for name, values in zip(support.ids(12), series, strict=True):
        support.write_surface(tmp_path / f"in/{name}.lh.mgz", values)
    result = cw.bwas(
        cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=mesh),
        cw.Design(table, test="score", covariates="age"),
        cdt=2,
    )
    links = cw.links(cw.save(result, tmp_path / "out"))
    assert len(links) > 5
    assert_allclose(links.z, link_z(series, table.score.to_numpy(), table.age)[links.vertex1, links.vertex2], atol=1e-4)


def test_what_is_refused_beforehand(study):
    with refused("by chance alone", "Raise --cdt to"):
        cw.bwas(study.cohort, study.design, cdt=0.5, permutations=5000)
    with refused("'site' has several columns"):
        cw.bwas(study.cohort, cw.Design(study.table, test="site"))
    with refused("independent subjects"):
        cw.bwas(study.cohort, cw.Design(study.table, test="age", family="site"))
    with refused("paired clusters", "--permutations"):
        cw.bwas(study.cohort, study.design, clustering="paired")


@pytest.mark.filterwarnings("ignore:Random-field inference is outside")
def test_random_field_p_is_withheld_or_warned_of_where_it_fails(study):
    with pytest.warns(cw.CwasWarning, match="end in _permutation"):
        cw.bwas(study.cohort, cw.Design(study.table, test="age", family="site"), permutations=9)
    with pytest.warns(cw.CwasWarning, match="no account of the strata"):
        cw.bwas(study.cohort, cw.Design(study.table, test="age", strata="site"))
    clusters = cw.fc_clusters(cw.bwas(study.cohort, study.design, cdt=4, permutations=19, clustering="paired"))
    assert clusters.p_fwe_cluster.isna().all()
    assert clusters.p_fwe_cluster_permutation.min() == 0.05


@pytest.mark.parametrize("test", ["score", "group"])
def test_voxel_likelihood_ratios_equal_statsmodels(study, test):
    design = cw.Design(study.table, test=test, covariates="age")
    result = (
        cw.bwas_voxel(study.cohort, design, components=3, permutations=99, inference="permutation")
        .isel(node=90)
        .compute()
    )
    left, singular, _ = np.linalg.svd(definitions.residuals(definitions.fisher_z(study.series)[:, 90], study.table.age))
    y, model = (study.table.score, sm.OLS) if test == "score" else (study.table.group == "patient", sm.Logit)
    fits = [
        model(np.float64(y), sm.add_constant(np.column_stack([study.table.age, left[:, :k]]))).fit() for k in (0, 3)
    ]
    ratio = 2 * (fits[1].llf - fits[0].llf)
    assert_allclose([result.likelihood_ratio, result.p_chi2], [ratio, stats.chi2.sf(ratio, 3)], rtol=1e-3)
    assert (
        cw.bwas_voxel(study.cohort, design, permutations=9, inference="permutation").dof[90]
        == (singular[:22] ** 2 > np.mean(singular[:22] ** 2)).sum()
    )


@pytest.mark.slow
def test_voxel_results_feed_split_half_reproducibility(cwas, study, tmp_path):
    for site in range(3):
        study.table[site::3].assign(group=np.arange(8)).to_csv(tmp_path / "table.csv")
        done = cwas(
            "bwas-voxel",
            study.store,
            "--phenotypes",
            tmp_path / "table.csv",
            "--test",
            "score",
            "--components",
            4,
            "--permutations",
            50,
            "--out",
            tmp_path / str(site),
        )
        assert done.returncode == 0, done.stderr
    sites = [tmp_path / str(site) for site in range(3)]
    assert cwas("meta", *sites, "--variable", "p_chi2", "--splits", 30, "--out", tmp_path / "meta").returncode == 0
    p = np.array([xr.open_zarr(site / "result.zarr").p_chi2.values for site in sites])
    halves = [
        (p[n] < stats.norm.sf(3), stats.combine_pvalues(np.delete(p, n, 0)).pvalue < stats.norm.sf(3)) for n in range(3)
    ]
    expected = {round(2 * (a & b).sum() / (a.sum() + b.sum()), 6) for a, b in halves}
    assert set(xr.open_zarr(tmp_path / "meta/result.zarr").split_half[:, 0].values.round(6)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [1, 3, 6])
def test_power_rises_towards_one_and_inverts(cwas, fwhm):
    curve = [cw.power(subjects=n, effect=0.2, fwhm_voxels=fwhm).power for n in (20, 200, 400, 800, 1600, 10**5)]
    assert (np.diff(curve) >= 0).all()
    assert (curve[0] < 0.01, curve[-1] > 0.999) == (True, True)
    needed = cw.power(power=0.9, effect=0.2, fwhm_voxels=fwhm).subjects
    assert (
        cw.power(subjects=needed - 1, effect=0.2, fwhm_voxels=fwhm).power
        < 0.9
        <= cw.power(subjects=needed, effect=0.2, fwhm_voxels=fwhm).power
    )
    assert cw.power(power=0.9, subjects=needed, fwhm_voxels=fwhm).effect == pytest.approx(0.2, abs=1e-3)
    assert f"{needed:,}" in cwas("power", "--power", 0.9, "--effect", 0.2, "--fwhm-voxels", fwhm).stdout
    assert cwas("power", "--effect", 0.2).returncode == 2
