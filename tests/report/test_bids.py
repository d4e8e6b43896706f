"""An output folder as pybids, the BIDS schema and our own readers see it. All data are simulated."""

import itertools
import json
import re
import shutil

import jsonschema
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from bidsschematools.schema import load_schema
from hypothesis import example, given, strategies
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.io.pipelines.sources import find_runs
from cwas_dask.io.storage.location import Location
from cwas_dask.output import files, folder
from cwas_dask.output.derivative import bids_labels
from cwas_dask.output.whole import check_output
from tests import support
from tests.io.test_cifti import write_series
from tests.support import refused

DESCRIPTION = "dataset_description.json"
P_MAP = "group/contrast-group_stat-p_desc-uncorrected_statmap.nii.gz"
AWKWARD = {"Âge (y)": "AgeY", "../a b": "aBN2", "a_b": "aBN3"}


def save(result, out, **options):
    return cw.save(result, out, report=False, progress=False, **options)


def whole(out):
    return check_output(Location.of(out), nulls=True)


def sidecar(out, stem):
    return json.loads((out / f"group/{stem}.json").read_text("utf-8"))


def maps_in(out):
    return {file.name for file in (out / "group").iterdir() if file.suffix != ".json"}


def assert_tidy(result, out):
    """Each map has one sidecar by BIDS's inheritance, names were foreseen, and nothing private is written."""
    parts = {file.name: set(file.name.partition(".")[0].split("_")) for file in (out / "group").iterdir()}
    for name in maps_in(out):
        assert re.fullmatch(r"([a-z]+-[A-Za-z0-9]+_)+(statmap|dseg|mask)\.[a-z.]+", name)
        assert sum(other.endswith(".json") and parts[other] <= parts[name] for other in parts) == 1, name
    assert {f"group/{name}" for name in parts if "fcCluster" not in name} <= set(files.file_names(result))
    text = "".join(file.read_text("utf-8") for file in [out / DESCRIPTION, *out.glob("group/*.json")])
    assert (str(out.parents[1]) in text, "sub-0" in text) == (False, False)
    whole(out)


@pytest.fixture(scope="module")
def small(study):
    return cw.mdmr(study.cohort, study.design, permutations=19).compute().drop_dims(["draw", "neighbour"])


@pytest.fixture(scope="module")
def saved(small, tmp_path_factory):
    save(small, out := tmp_path_factory.mktemp("saved"))
    return out


@pytest.fixture
def out(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "out")


@pytest.mark.slow
def test_pybids_finds_each_map_and_its_own_sidecar(study, tmp_path):
    table = study.table.assign(**dict(zip(AWKWARD, np.random.default_rng(0).normal(size=(3, 24)), strict=True)))
    table.to_csv(tmp_path / "t.csv", index=False)
    design = cw.Design(tmp_path / "t.csv", test=list(AWKWARD), covariates="age", where="participant_id != 'sub-003'")
    tested = cw.mdmr(study.cohort, design, permutations=39, cross_validate=3, inference="permutation")
    out = tmp_path / "derivatives/cwas"
    result = save(cw.correct(tested, cluster_p=0.1, primary="tfce"), out).load()
    (tmp_path / DESCRIPTION).write_text('{"Name": "raw", "BIDSVersion": "1.11.0"}')
    layout = BIDSLayout(tmp_path, derivatives=True)
    queries = {
        "statistic": {"stat": "pseudoF"},
        "p": {"stat": "p", "desc": "uncorrected"},
        "p_fdr": {"stat": "p", "desc": "fdr"},
        **{f"p_fwe_{kind}": {"desc": f"fwe{kind.title()}"} for kind in ("peak", "cluster", "mass", "tfce")},
        "r2": {"stat": "rsquared"},
        "r_cv": {"stat": "r"},
        "cluster": {"suffix": "dseg"},
    }
    for (name, label), (variable, query) in itertools.product(AWKWARD.items(), queries.items()):
        (file,) = layout.get(scope="cwas_dask", contrast=label, extension=".nii.gz", **query)
        values, said = nib.load(file.path).get_fdata()[result.i, result.j, result.k], file.get_metadata()
        assert_allclose(values, result[variable].sel(phenotype=name), rtol=1e-6)
        expected = {"Variable": variable, "Method": "MDMR", "Phenotype": name, "Covariates": "age"}
        expected |= {"NumberOfSubjects": 23, "NumberOfPermutations": 39, "InferenceRule": "permutation"}
        assert expected.items() <= said.items()
        assert said.get("IsPrimaryCorrection") == (variable == "p_fwe_tfce" if variable[0] == "p" else None)
        assert said.get("CorrectedAcrossPhenotypes") == (variable.startswith("p_") or None)
    primary = layout.get(IsPrimaryCorrection=True)
    assert [file.get_metadata()["Correction"] for file in primary] == ["FWE, TFCE"] * 3
    (mask,) = layout.get(suffix="mask", extension=".nii.gz")
    assert_array_equal(nib.load(mask.path).get_fdata(), study.mask)
    assert len(maps_in(out)) == 3 * len(queries) + 1
    assert_tidy(result, out)


def test_the_description_meets_the_schema(saved):
    schema, description = load_schema(), json.loads((saved / DESCRIPTION).read_text())
    rules = schema.rules.json.dataset
    levels = {**rules.dataset_description.fields, **rules.derivative_description.fields}
    assert {name for name, level in levels.items() if level == "required"} <= description.keys() <= levels.keys()
    for name, value in description.items():
        jsonschema.validate(value, schema.objects.metadata[name].to_dict())
    assert description["BIDSVersion"] in schema.meta.versions
    assert (description["DatasetType"], description["GeneratedBy"][0]["Version"]) == ("derivative", cw.__version__)


@given(
    strategies.lists(strategies.lists(strategies.sampled_from("aAN12x _./é年"), max_size=4).map("".join), unique=True)
)
@example(["a", "A", "aN1", "an1x", "年", "齢", "x" * 300, "x" * 301])
def test_any_names_get_safe_and_distinct_labels(names):
    labels = bids_labels(names)
    assert list(labels) == names
    assert len({label.lower() for label in labels.values()}) == len(names)
    assert all(re.fullmatch("[A-Za-z0-9]{1,50}", label) for label in labels.values())


def test_no_map_is_encoded_twice(small, monkeypatch):
    encoded, encode = [], files.volume_bytes
    monkeypatch.setattr(files, "volume_bytes", lambda *given: encoded.append(1) or encode(*given))
    written = dict(files.result_files(small, None))
    assert len(encoded) == sum(name.endswith(".gz") and "/" not in name for name in written) == 5
    assert written[P_MAP] == written["p.nii.gz"]


@pytest.mark.parametrize("ending", ["func.gii", "mgz"])
def test_hemispheres_share_a_sidecar(tmp_path, ending):
    meshes = [support.write_mesh(tmp_path / f"{side}.surf.gii", *support.sheet(3)) for side in "LR"]
    for name, series in zip(support.ids(8), support.noise(8, 18), strict=True):
        for side, half in zip("LR", np.split(series, 2, axis=1), strict=True):
            support.write_surface(tmp_path / f"in/{name}_hemi-{side}_bold.{ending}", half)
    cohort, out = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", mesh=meshes, progress=False), tmp_path / "out"
    result = save(cw.mdmr(cohort, cw.Design(support.phenotypes(8), test="score"), permutations=19), out)
    layout = BIDSLayout(out, is_derivative=True)
    for side in "LR":
        (file,) = layout.get(hemi=side, contrast="score", stat="pseudoF", extension=ending)
        image, half = nib.load(file.path), result.isel(node=result.hemisphere.values == side)
        values = image.get_fdata().ravel() if ending == "mgz" else image.agg_data()
        assert_allclose(values[half.vertex], half.statistic, rtol=1e-6)
        assert file.get_metadata()["Variable"] == "statistic"
    assert_tidy(result, out)


@pytest.mark.parametrize("kind", "dp")
def test_cifti_maps_and_tables_of_regions(tmp_path, kind):
    axis, out = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "thalamus_left", support.AFFINE), tmp_path / "out"
    axis = axis if kind == "d" else ParcelsAxis.from_brain_models([(f"R{n}", axis[n : n + 1]) for n in range(8)])
    for name, series in zip(support.ids(8), support.noise(8, 8), strict=True):
        write_series(tmp_path / f"in/{name}.{kind}tseries.nii", series, axis)
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", progress=False)
    result = save(cw.correct(cw.mdmr(cohort, cw.Design(support.phenotypes(8), test="score"), permutations=19)), out)
    image = nib.load(out / f"group/contrast-score_stat-p_desc-fwePeak_statmap.{kind}scalar.nii")
    assert_allclose(image.get_fdata()[0, result.cifti_index], result.p_fwe_peak, rtol=1e-6)
    assert any("fweMass" in name for name in maps_in(out)) == (kind == "d")  # regions have no neighbours
    if kind == "p":
        assert_allclose(pd.read_csv(out / "group/contrast-score_desc-regions_statmap.tsv", sep="\t").p, result.p)
        columns = sidecar(out, "contrast-score_desc-regions_statmap")
        assert [columns[name]["IsPrimaryCorrection"] for name in ("p", "p_fdr", "p_fwe_peak")] == [False, False, True]
    assert_tidy(result, out)


def test_resolutions_are_scales_and_no_map_of_edge_tests_is_primary(study, tmp_path):
    indices = np.indices(study.mask.shape, np.int16)
    atlases = [support.write_volume(tmp_path / f"{n}.nii.gz", axis + 1) for n, axis in enumerate(indices[:2])]
    design, out = cw.Design(study.table, test=["group", "score"]), tmp_path / "out"
    result = save(cw.glm(study.cohort, design, atlas=atlases, permutations=19, inference="robust"), out)
    layout = BIDSLayout(out, is_derivative=True)
    (file,) = layout.get(parcels="6", contrast="score", stat="t", extension=".nii.gz")
    expected = result.seed_t.sel(resolution=6, phenotype="score")
    assert_allclose(nib.load(file.path).get_fdata()[study.mask], expected, rtol=1e-6)
    assert {
        "NumberOfParcels": 6,
        "Phenotype": "score",
        "InferenceRule": "robust",
    }.items() <= file.get_metadata().items()
    assert {"scale-6_desc-parcels_dseg.nii.gz", "desc-analysis_mask.nii.gz"} <= maps_in(out)
    said = sidecar(out, "scale-7_contrast-group_stat-p_desc-fdrSeed_statmap")
    assert (said["IsPrimaryCorrection"], "PrimaryCorrection" in said) == (False, False)
    assert_tidy(result, out)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Random-field")
def test_bwas_has_its_clusters(study, tmp_path):
    result = save(cw.bwas(study.cohort, cw.Design(study.table, test=["score", "group"]), cdt=4.5, fwhm=8), tmp_path)
    for plain, name in [("fc_cluster-1", "desc-fcCluster1_dseg"), ("socs", "stat-socs_statmap")]:
        copy = tmp_path / f"group/contrast-group_{name}.nii.gz"
        assert copy.read_bytes() == (tmp_path / f"group_{plain}.nii.gz").read_bytes()
        assert sidecar(tmp_path, f"contrast-group_{name}")["Phenotype"] == "group"
    assert_tidy(result, tmp_path)


@pytest.mark.slow
def test_phewas_has_the_leading_phenotypes_each_with_its_own_subjects(study, tmp_path):
    table = study.table.join(pd.DataFrame(np.random.default_rng(0).normal(size=(24, 12))).add_prefix("y"))
    table["y_group"] = table.group[2:]
    result = save(cw.phewas(study.cohort, cw.Design(table, test="y*"), max_permutations=2000, cache=False), tmp_path)
    assert len(maps_in(tmp_path)) == 10 * 4 + 1
    for desc, is_primary in {"fdr": True, "fdrWithin": False}.items():
        said = sidecar(tmp_path, f"contrast-yGroup_stat-p_desc-{desc}_statmap")
        assert (said["Phenotype"], said["NumberOfSubjects"], said["MaximumPermutations"]) == ("y_group", 22, 2000)
        assert said["IsPrimaryCorrection"] == said["CorrectedAcrossPhenotypes"] == is_primary
    assert_tidy(result, tmp_path)


def test_a_follow_up_has_a_descriptive_map_for_each_contrast(study, tmp_path):
    result = save(
        cw.follow_up(study.cohort, cw.Design(study.table, test="site"), np.arange(study.mask.sum()) < 5), tmp_path
    )
    stem = "contrast-siteCVsA_stat-t_desc-descriptive_statmap"
    said, values = sidecar(tmp_path, stem), nib.load(tmp_path / f"group/{stem}.nii.gz").get_fdata()[study.mask]
    assert_allclose(values, result.t.sel(contrast=said["Contrast"]), rtol=1e-6)
    assert (said["Phenotype"], said["Note"][:16], "InferenceRule" in said) == ("site", "Descriptive only", False)
    assert_tidy(result, tmp_path)


@pytest.mark.filterwarnings("ignore:.*dropped 12")
def test_meta_reads_derivatives_and_writes_one(study, tmp_path):
    for site, rows in {"a": study.table[:12], "b": study.table[12:]}.items():
        save(cw.mdmr(study.cohort, cw.Design(rows, test="score"), permutations=19), tmp_path / site)
    result = save(cw.correct(cw.meta([tmp_path / "a", tmp_path / "b"]), primary="bonferroni"), out := tmp_path / "out")
    said = sidecar(out, "stat-p_desc-bonferroni_statmap")
    assert (said["NumberOfSubjects"], said["IsPrimaryCorrection"], "Phenotype" in said) == (24, True, False)
    assert_tidy(result, out)


@pytest.mark.parametrize(
    ("name", "source", "places"),
    [
        ("sub-{0}/func/sub-{0}_task-rest_bold.nii.gz", "", ["", "cwas"]),
        ("sub-{0}/func/sub-{0}_task-rest_bold.nii.gz", "**/*.nii.gz", ["", "cwas"]),
        ("s{0}.nii.gz", "", ["cwas"]),
        ("s{0}/rest.nii.gz", "*/*.nii.gz", [""]),
    ],
)
def test_ingest_finds_the_same_scans_beside_a_result(saved, tmp_path, name, source, places):
    for number in "12":
        support.write_volume(tmp_path / name.format(number), np.ones((2, 2, 2, 3)))
    before = find_runs(tmp_path / source, {}, 0, [])
    for place in places:
        shutil.copytree(saved, tmp_path / place, dirs_exist_ok=True)
    assert (find_runs(tmp_path / source, {}, 0, []), len(before)) == (before, 2)


def test_a_users_description_stays_and_nothing_of_theirs_is_hidden(small, tmp_path):
    (tmp_path / DESCRIPTION).write_text("mine")
    for overwrite in (False, True):
        with pytest.warns(cw.CwasWarning, match="this is yours"):
            save(small, tmp_path, overwrite=overwrite)
        assert ((tmp_path / DESCRIPTION).read_text(), (tmp_path / ".bidsignore").exists()) == ("mine", False)
    assert (tmp_path / P_MAP).exists()


def test_an_edited_description_is_no_damage_and_becomes_the_users(small, out):
    for name in (DESCRIPTION, ".bidsignore"):
        (out / name).write_text("edited")
    whole(out)
    with pytest.warns(cw.CwasWarning, match="this is yours"):
        save(cw.correct(small), out, overwrite=True)
    assert [(out / name).read_text() for name in (DESCRIPTION, ".bidsignore")] == ["edited"] * 2


@pytest.mark.parametrize("theirs", [False, True])
def test_an_interrupted_save_does_not_claim_a_description_written_since(
    study, small, out, monkeypatch, recwarn, theirs
):
    with monkeypatch.context() as patch:
        patch.setattr("cwas_dask.output.replacing.copy_file", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            save(small, out)
    if theirs:
        (out / DESCRIPTION).write_text('{"Name": "mine"}')
    save(cw.mdmr(study.cohort, cw.Design(study.table, test="age"), permutations=19), out, overwrite=True)
    assert json.loads((out / DESCRIPTION).read_text())["Name"] == ("mine" if theirs else "MDMR of age")
    assert sum("this is yours" in str(warning.message) for warning in recwarn) == theirs
    assert not list(out.glob("group/contrast-group*"))


@pytest.mark.filterwarnings("error")
def test_overwriting_removes_only_our_old_files(small, out):
    for name in ("figures/1-map.svg", "more/drawn.pdf"):
        folder.claim_file(Location.of(out), name)
        (Location.of(out) / name).write(b"drawn")
    for name in ("group/notes.txt", "figures/mine.svg"):
        (out / name).write_text("mine")
    whole(out)
    with refused("mine.svg", "did not write it"):
        folder.claim_file(Location.of(out), "figures/mine.svg")
    with pytest.raises(ValueError, match="not in the folder"):
        folder.claim_file(Location.of(out), "../map.svg")
    save(small.drop_vars("r2"), out, overwrite=True)
    assert not [*out.glob("group/*rsquared*"), *out.glob("more")]
    assert [file.read_text() for file in [out / "group/notes.txt", *out.glob("figures/*")]] == ["mine"] * 2
    whole(out)


def test_a_users_map_of_our_name_is_refused_and_a_changed_one_is_damage(small, out, tmp_path):
    (out / P_MAP).write_bytes(b"mine")
    with refused(P_MAP):
        whole(out)
    (Location.of(tmp_path / "other") / P_MAP).write(b"mine")
    with refused(P_MAP, "--overwrite"):
        save(small, tmp_path / "other")


@pytest.mark.parametrize("is_link", [False, True])
def test_a_file_or_link_in_the_subfolders_place_is_left_alone(small, out, tmp_path, is_link):
    moved = (out / "group").rename(tmp_path / "moved")
    before = sorted(moved.iterdir())
    (out / "group").symlink_to(moved) if is_link else (out / "group").write_text("mine")
    with pytest.warns(cw.CwasWarning, match="group: this is a file or a link"):
        save(cw.correct(small), out, overwrite=True)
    assert sorted(moved.iterdir()) == before
    assert (out / "group").is_symlink() or (out / "group").read_text() == "mine"
    with refused("a file or a link"):
        folder.claim_file(Location.of(out), "group/map.svg")
    whole(out)


@pytest.mark.slow
def test_on_s3(small, saved, s3):
    save(small, "s3://study/out")
    assert s3.cat(f"study/out/{P_MAP}") == (saved / P_MAP).read_bytes()
    s3.pipe({f"study/out/{DESCRIPTION}": b"edited", "study/out/group/notes.txt": b"mine"})
    with pytest.warns(cw.CwasWarning, match="this is yours"):
        save(small.drop_vars("r2"), "s3://study/out", overwrite=True)
    kept = {file.name for file in saved.glob("group/*") if "rsquared" not in file.name}
    assert set(Location.of("s3://study/out/group").names()) == {*kept, "notes.txt"}
    assert s3.cat(f"study/out/{DESCRIPTION}") == b"edited"
    whole("s3://study/out")
