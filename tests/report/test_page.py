"""What the report's tables say."""

import html
import re
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import cwas_dask as cw
from cwas_dask.report.tables.places import Places
from tests import support
from tests.support import refused


def table_under(folder, title):
    """The cells of each row."""
    section = (folder / "report.html").read_text("utf-8").split(f"<h2>{title}</h2>")[1].split("<h2>")[0]
    rows = re.findall(r"<tr[^>]*>(.*?)</tr>", section, re.DOTALL)
    return [[html.unescape(cell) for cell in re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row)] for row in rows]


def frame_under(folder, title):
    header, *rows = table_under(folder, title)
    return pd.DataFrame(rows, columns=header)


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    """A coarse brain in MNI152, whose left motor strip is more strongly connected in patients."""
    from nilearn.datasets import load_mni152_brain_mask

    folder, coarse, table = (
        tmp_path_factory.mktemp("brain"),
        load_mni152_brain_mask(resolution=12),
        support.phenotypes(20),
    )
    mask, affine = coarse.get_fdata() > 0, coarse.affine
    points = nib.affines.apply_affine(affine, np.argwhere(mask))
    series, near = support.noise(20, mask.sum()), np.linalg.norm(points - [-38, -14, 58], axis=1) < 15
    series[np.ix_(table.group == "patient", range(30), near)] += 3 * support.noise(10, 1, seed=1)
    for name, values in zip(support.ids(20), series, strict=True):
        support.write_volume(folder / f"in/{name}.nii", values, mask, affine)
    cohort = cw.ingest(
        folder / "in", folder / "c.zarr", mask=support.write_volume(folder / "m.nii", mask, affine=affine)
    )
    seeds = np.linalg.norm(points - [-38, -14, 58], axis=1) < 45
    seed_mask = support.write_volume(folder / "s.nii", seeds[None].astype("f4"), mask, affine)
    return cw.correct(cw.skpcr(cohort, cw.Design(table, test="group"), permutations=999, seed_mask=seed_mask))


@pytest.mark.slow
def test_clusters_are_marked_labelled_and_sized(brain, tmp_path):
    cw.save(brain, tmp_path)
    shown, saved = frame_under(tmp_path, "Clusters"), pd.read_csv(tmp_path / "clusters.tsv", sep="\t")
    assert list(shown[""] == "★") == list(saved.p_fwe_mass <= 0.05)
    first = shown.iloc[0]
    assert "Precentral_L" in first["Where"]
    assert int(first["Voxels"]) == saved["size"][0]
    assert float(first["p (FWE, cluster mass)"]) == pytest.approx(saved.p_fwe_mass[0], rel=0.05)
    assert float(first["Cohen's d"]) == pytest.approx(pd.read_csv(tmp_path / "drivers.tsv", sep="\t").cohens_d[0], 0.05)
    assert "assuming that the scans are in MNI152" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_labels_have_the_published_centres_of_aals_regions(brain):
    published = pd.read_csv(support.shared("data/atlases") / "aal116.csv").set_index("name").iloc[:, :3]
    points = pd.DataFrame(np.mgrid[-99:100:3, -132:100:3, -81:120:3].reshape(3, -1).T, columns=list("xyz"))
    centres = points.groupby(Places(brain).names(points)).mean().drop("")
    distances = pd.DataFrame(cdist(centres, published), centres.index, published.index)
    assert distances.idxmin(axis=1).nunique() == 116
    assert distances.min(axis=1).median() < 1.5  # half the grid's step
    nearest = distances.idxmin(axis=1)
    assert [nearest[name] for name in ("Precentral_L", "Thalamus_R")] == ["PreCG.L", "THA.R"]


@pytest.mark.filterwarnings("ignore:Random-field inference is outside")
def test_fc_clusters_have_both_ends_and_the_peak_links_size(study, tmp_path):
    saved = cw.save(cw.bwas(study.cohort, study.design, cdt=4.5), tmp_path)
    first, link = frame_under(tmp_path, "FC clusters").iloc[0], cw.links(saved).query("cluster == 1").iloc[0]
    assert first[""] == "★"
    assert first["End 2 (mm)"].replace("−", "-") == f"({link.x2:.0f}, {link.y2:.0f}, {link.z2:.0f})"
    assert float(first["Partial r at the peak"]) == pytest.approx(link.r, abs=1e-3)


def test_a_given_atlas_wins_and_nodes_outside_the_template_get_no_guess(study, tmp_path):
    result = cw.correct(cw.mdmr(study.cohort, study.design, permutations=999))
    cw.save(result, tmp_path / "plain")
    assert "Where" not in frame_under(tmp_path / "plain", "Clusters")
    (tmp_path / "labels.txt").write_text("1 <mine>\n")
    atlas = support.write_volume(tmp_path / "atlas.nii", study.mask)
    cw.save(result, tmp_path / "labelled", atlas=atlas, atlas_labels=tmp_path / "labels.txt")
    assert frame_under(tmp_path / "labelled", "Clusters").Where[0] == "<mine>"
    assert "<mine>" not in (tmp_path / "labelled/report.html").read_text("utf-8")


def test_no_phenotype_crowds_out_another(regions, tmp_path):
    copies = {f"y{n}": (regions.table.group == "patient") + 0.01 * n * regions.table.score for n in range(1, 9)}
    design = cw.Design(regions.table.assign(**copies), test=list(copies))
    saved = cw.save(cw.correct(cw.mdmr(regions.cohort, design, permutations=499)), tmp_path)
    shown = frame_under(tmp_path, "Regions")
    assert (saved.p_fwe_peak <= 0.05).sum() > len(shown)
    assert set(shown.Phenotype[shown[""] == "★"]) == set(copies)


def test_the_study_is_accounted_for(regions, tmp_path):
    table = regions.table.assign(mean_fd=0.1 + 0.2 * (regions.table.group == "patient") + 0.01 * regions.table.score)
    table.loc[[3, 4], "age"] = np.nan
    design = cw.Design(table, test="group", covariates="age", strata="site", where="score > -1.2")
    with pytest.warns(cw.CwasWarning):
        cw.save(cw.nbs(regions.cohort, design, permutations=99, inference="permutation"), tmp_path)
    used = table.query("score > -1.2").dropna()
    who = frame_under(tmp_path, "Who was analysed").set_index("")
    assert who.loc["Subjects"].tolist() == [*map(str, used.groupby("group").size()), str(len(used))]
    assert who.loc["site: b", "group: patient"] == str(len(used.query("site == 'b' and group == 'patient'")))
    assert who.loc["age, mean (SD)", "All"] == f"{used.age.mean():.0f} ({used.age.std():.0f})"
    motion = frame_under(tmp_path, "Quality of the scans").iloc[0]
    assert float(motion["group: patient"].split()[0]) == pytest.approx(0.3, abs=0.01)
    assert dict(table_under(tmp_path, "Design")) == {
        "Tested": "group",
        "Covariates": "age",
        "Subset": "score > -1.2",
        "Exchanged within": "site",
    }
    assert dict(table_under(tmp_path, "Inference"))["Rule used"].startswith("permutation.")
    subnetworks = frame_under(tmp_path, "Subnetworks")
    assert list(subnetworks[""] == "★") == list(subnetworks["p (FWE)"].astype(float) <= 0.05)
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "2, whom provenance.json names: age is missing" in text
    assert "sub-003" not in text  # which would tell that its score is above -1.2
    assert f"{(table.score <= -1.2).sum()} did not meet the subset" in text
    assert "motion (mean_fd) goes with" in text


@pytest.mark.pictures
@pytest.mark.slow
def test_figures_are_saved_with_their_text_as_text(cwas, regions, tmp_path):
    result = cw.correct(cw.mdmr(regions.cohort, regions.design, permutations=199))
    cw.save(result, tmp_path)
    assert [cwas("report", tmp_path, "--figures", ending).returncode for ending in ("svg", "pdf", "jpg")] == [0, 0, 2]
    pictures = (tmp_path / "report.html").read_text("utf-8").count("<img")
    assert len(list(tmp_path.glob("figures/*.svg"))) == len(list(tmp_path.glob("figures/*.pdf"))) == pictures
    assert "Uncorrected p-values" in ElementTree.parse(next(tmp_path.glob("figures/*-qq.svg"))).getroot().itertext()
    assert b"/Type3" not in next(tmp_path.glob("figures/*-qq.pdf")).read_bytes()  # which journals refuse
    (tmp_path / "figures/1-regions.png").write_text("mine")
    with refused("did not write it"):
        cw.write_report(tmp_path, figures="png")
    (tmp_path / "figures/1-regions.svg").write_text("edited")
    with refused("1-regions.svg", "did not write it"):
        cw.write_report(tmp_path, figures="svg")
    cw.write_report(tmp_path, figures="pdf")
    cw.save(cw.nbs(regions.cohort, regions.design, permutations=19), tmp_path, overwrite=True, report=False)
    assert sorted(file.read_text() for file in (tmp_path / "figures").iterdir()) == ["edited", "mine"]


def test_significant_nodes_outside_every_cluster_are_counted(study, tmp_path):
    saved = cw.save(cw.correct(cw.skpcr(study.cohort, study.design, permutations=999), primary="fdr"), tmp_path)
    outside = int(((saved.p_fdr <= 0.05) & (saved.cluster == 0)).sum())
    assert f"leave out {outside} significant nodes" in (tmp_path / "report.html").read_text("utf-8")
    assert frame_under(tmp_path, "Clusters").Contrast[0] == "patient vs control"


def test_a_selection_and_a_meta_analysis_claim_only_what_they_hold(regions, tmp_path):
    result = cw.correct(cw.mdmr(regions.cohort, cw.Design(regions.table, test=["group", "age"]), permutations=99))
    assert cw.summary(result.sel(phenotype="age")).title.startswith("MDMR of age, 30")
    assert "This selection lacks the chosen correction" in str(cw.summary(result[["p", "p_fdr", "statistic"]]))
    with refused("isel(node=[0])"):
        cw.save(result.isel(node=0), tmp_path)
    with pytest.warns(cw.CwasWarning, match="dropped 15"):
        sites = [
            cw.mdmr(regions.cohort, cw.Design(regions.table[row::2], test="age"), permutations=9) for row in (0, 1)
        ]
    cw.save(cw.correct(cw.meta(sites)), tmp_path)
    assert "does not record who was dropped" in (tmp_path / "report.html").read_text("utf-8")
