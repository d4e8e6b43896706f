"""An option is used, refused or warned of."""

import json
from dataclasses import fields, is_dataclass

import pytest
import typer
import xarray as xr

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.cli.main import program
from cwas_dask.cli.method_commands import flags
from cwas_dask.cli.words import repeat_paired
from tests import support

PAIRED = {"--mesh", "--mask", "--seed-mask", "--target-mask", "--atlas", "--communities", "--networks"}
NODEWISE = list(catalogue.methods("nodewise"))
WITH_ALSO = [name for name in NODEWISE if not catalogue.declaration(name).report.corrected]


def options_of(method):
    """A declaration's options by name, with its groups spread out."""
    options = {}
    for field in fields(method):
        value = getattr(method, field.name)
        options |= options_of(value) if is_dataclass(value) else {field.name: value}
    return options


def typed(flag):
    """Words that give a flag another value than its default. Only the declarations see them, so few are checked."""
    spelled = "--" + flag.name.replace("_", "-")
    if flag.default is False:
        return [spelled]
    return [spelled, {"connectivity": "r", "max_permutations": "99999"}.get(flag.name, "7")]


@pytest.fixture
def declared(monkeypatch):
    """The methods that a command asks to run. Nothing is computed."""
    methods = []

    def run(asked, source, design, correction, write):
        methods[:] = asked
        write([xr.Dataset(attrs={"provenance": "{}"})] * len(asked))

    monkeypatch.setattr("cwas_dask.run.run", run)
    monkeypatch.setattr("cwas_dask.cli.shared_options.SaveOptions.save", lambda *_, **__: None)
    return methods


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_ALSO)
def test_also_passes_on_every_option_or_says_that_it_cannot(name, cwas, regions, declared, tmp_path):
    others = [other for other in NODEWISE if other != name]
    command = [name, regions.store, *regions.arguments, "--out", tmp_path]
    also = [word for other in others for word in ("--also", other)]
    assert cwas(*command, *also).stderr == ""
    defaults = options_of(declared[0])
    for other, method in zip(others, declared[1:], strict=True):
        assert options_of(method) == options_of(catalogue.declaration(other)()), "a default was overridden"

    for flag in flags(catalogue.declaration(name)):
        words, takers = typed(flag), others
        done = cwas(*command, *also, *words)
        if done.returncode:
            takers = [other for other in others if flag.name in options_of(catalogue.declaration(other)())]
            assert any(f"{other} has no {words[0]}" in done.stderr for other in set(others) - set(takers))
            done = cwas(*command, *[word for other in takers for word in ("--also", other)], *words)
        assert done.returncode == 0, done.stderr
        ((option, value),) = [item for item in options_of(declared[0]).items() if item[1] != defaults[item[0]]]
        for other, method in zip(takers, declared[1:], strict=True):
            warned = f"--also {other} runs without {words[0]}," in done.stderr
            if option in options_of(method):
                assert (options_of(method)[option], warned) == (value, False), (other, words)
            else:
                assert warned, (other, words)


@pytest.mark.slow
def test_also_records_what_each_method_got(cwas, tmp_path):
    support.region_cohort(tmp_path, support.noise(20, 6))
    support.phenotypes(20).to_csv(tmp_path / "table.csv", index=False)
    words = ["skpcr", tmp_path / "cohort.zarr", "--phenotypes", tmp_path / "table.csv", "--test", "score"]
    words += ["--permutations", 19, "--kernel", "gaussian", "--components", 2, "--no-cache", "--no-report"]
    done = cwas(*words, "--also", "lskm", "--also", "bwas-voxel", "--also", "phewas", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    lskm, voxel, phewas = (
        json.loads((tmp_path / "out" / name / "provenance.json").read_text())
        for name in ("lskm", "bwas-voxel", "phewas")
    )
    assert lskm["options"]["kernel"] == phewas["options"]["kernel"] == "gaussian"
    assert voxel["options"]["components"] == phewas["options"]["components"] == 2
    assert any("runs without --components, --no-cache" in warning for warning in lskm["warnings"])
    assert not (tmp_path / "cohort.zarr.cache").exists()


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["--cache", "kept", "--no-cache"], "--cache is not used"),
        (["--covariates", "score"], "--covariates was given more than once"),
        (["--permutations=99", "--permutations", "199"], "--permutations was given more than once"),
        (["--also", "skpcr"], "repeats the same analysis"),
        (["--covariates", "age", "--test", "score"], None),
    ],
)
def test_options_that_cancel_each_other(cwas, regions, declared, tmp_path, words, warning):
    done = cwas("skpcr", regions.store, *regions.arguments, "--out", tmp_path, *words)
    assert done.returncode == 0
    assert warning in done.stderr if warning else done.stderr == ""


def parameters_of(name):
    return typer.main.get_command(program([name])).commands[name].params


@pytest.mark.parametrize("name", ["ingest", "plan", "parcellate", "follow-up", *catalogue.methods()])
def test_no_paired_option_swallows_an_argument(name):
    parameters = parameters_of(name)
    paired = sorted(PAIRED.intersection(parameter.opts[0] for parameter in parameters))
    assert paired
    for flag in paired:
        for first, argument in [("basc", "store"), ("a.zarr", "b.zarr"), ("a.csv", "b.csv"), ("lh.gii", "*.gii")]:
            arguments = [argument, "store"] if name == "ingest" else [argument]
            assert repeat_paired([flag, first, *arguments], parameters) == [flag, first, *arguments]
        for left, right in [("L.gii", "R.gii"), ("lh.white", "rh.white"), ("left", "right")]:
            both = [flag, left, flag, right]
            assert repeat_paired([flag, left, right, *arguments], parameters) == [*both, *arguments]
            assert repeat_paired([*arguments, flag, left, right], parameters) == [*arguments, *both]


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        ("glm", "--atlas basc store --seed-mask l.gii r.gii", "--atlas basc store --seed-mask l.gii --seed-mask r.gii"),
        ("glm", "--overwrite --out o --atlas basc store", "--overwrite --out o --atlas basc store"),
        ("ingest", "--band-pass 0 1 --mesh m scans store", "--band-pass 0 1 --mesh m scans store"),
        ("ingest", "scans store --mesh=l.gii r.gii", "scans store --mesh=l.gii --mesh r.gii"),
        ("ingest", "scans --mesh lh.pial rh.pial", "scans --mesh lh.pial --mesh rh.pial"),
        ("plan", "--seed-mask l.mgz r.mgz --nodes 9", "--seed-mask l.mgz --seed-mask r.mgz --nodes 9"),
    ],
)
def test_pairs_among_other_words(name, words, expected):
    assert repeat_paired(words.split(), parameters_of(name)) == expected.split()


def test_a_pair_that_could_be_either_is_refused():
    with support.refused("--atlas and --seed-mask"):
        repeat_paired(["--atlas", "a", "b", "--seed-mask", "c", "d"], parameters_of("glm"))


def test_parcellate_takes_its_store_after_the_atlas(cwas, regions, tmp_path):
    cw.save(cw.parcellate(regions.cohort, atlas=regions.communities), tmp_path / "parcels.zarr", report=False)
    done = cwas("parcellate", "--atlas", tmp_path / "parcels.zarr", regions.store, "--out", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    assert "3 parcels" in done.stdout


def test_tools_warn_of_options_that_they_cannot_use(cwas, regions, tmp_path):
    assert "--nodes was given more than once" in cwas("power", "--nodes", 5, "--nodes", 6).stderr
    assert "--random-state is not used" in cwas("meta", "a", "--out", tmp_path, "--random-state", 1).stderr
    assert "--space surface is not used" in cwas("plan", regions.store, "--space", "surface", "--memory", "1").stderr
    (tmp_path / "seed.txt").write_text("R0\n")
    words = ["--seed-mask", tmp_path / "seed.txt", "--cluster", 2, "--strata", "site", "--out", tmp_path / "out"]
    done = cwas("follow-up", regions.store, *regions.arguments, *words)
    assert done.returncode == 0
    assert "--cluster is not used" in done.stderr
    assert "no allowance for --strata" in done.stderr


def test_correct_warns_of_options_that_it_cannot_use(regions):
    nodewise, edgewise = (method(regions.cohort, regions.design, permutations=19) for method in (cw.mdmr, cw.glm))
    for result, options, words in [
        (edgewise, {"cluster_p": 0.1}, "--cluster-p is not applied"),
        (edgewise, {"across_phenotypes": False}, "--each-phenotype is not applied"),
        (nodewise, {"cluster_p": 0.1}, "regions have no neighbours"),
        (nodewise.drop_dims("draw"), {"cluster_p": 0.1}, "no draws"),
    ]:
        with pytest.warns(cw.CwasWarning, match=words):
            cw.correct(result, **options)


def test_msnr_warns_of_labels_for_a_table(regions):
    with pytest.warns(cw.CwasWarning, match="labels in names.txt are not used"):
        cw.msnr(regions.cohort, regions.design, communities=regions.communities, community_labels="names.txt")
