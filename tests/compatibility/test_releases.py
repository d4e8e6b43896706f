"""The two promises, held against the record of each release. Only the public interface is used."""

import html
import re
import shutil
from functools import cache

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from tests.compatibility import archive, interface, sessions, study

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

ONE_PER_METHOD = ("skpcr", "mdmr", "lskm", "aspu", "bwas", "bwas-voxel", "glm", "nbs", "taspu", "tanbs", "msnr")

LEAKY = ("0.1.0", "cleaned")  # its scrubbed frames reached the filter

each_release = pytest.mark.parametrize("release", archive.RELEASES)


def each(part, but=()):
    pairs = [(release, name) for release in archive.RELEASES for name in archive.record(release)[part]]
    return pytest.mark.parametrize(("release", "name"), [pair for pair in pairs if pair not in but])


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    return cache(lambda release: archive.unpack(release, tmp_path_factory.mktemp("release")))


@pytest.fixture
def folder(unpacked, release):
    return unpacked(release)


def assert_same(found, released, tolerance=0):
    for name, old in released.items():
        if old.dtype.kind == "f":
            np.testing.assert_allclose(found[name], old, rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], old, err_msg=name)


def assert_reproduced(found, released):
    """Another processor's rounding can swap two draws that nearly tie, which moves a few of the values that come from
    ranks. Other draws move most of them."""
    for name, old in released.items():
        assert found[name].shape == old.shape, name
        if old.dtype.kind == "f":
            is_p = re.search("(^|_)p($|_)", name)
            floor = 1e-9 if is_p else 1e-4 * np.abs(old[np.isfinite(old)]).max(initial=0)
            moved = ~np.isclose(found[name], old, rtol=1e-3, atol=floor, equal_nan=True)
        else:
            is_p, moved = False, found[name] != old
        from_ranks = is_p or name in ("statistic", "tfce", "null_statistic", "null_rank")
        movable = (old < 1).sum() if is_p else old.size  # most corrected p-values are 1, whatever the draws
        assert moved.sum() <= (0.05 * movable if from_ranks else 0), f"{name}: {moved.sum()} of {old.size} values moved"
        if is_p:
            np.testing.assert_allclose(found[name], old, atol=5 / study.PERMUTATIONS, err_msg=name)


def assert_as_released(result, out, folder, name, names):
    """With no `out`, the result is only computed, which is quicker."""
    if out:
        result, found = cw.save(result, out, report=False, progress=False), study.folder_names(out)
    else:
        result, names = result.compute(), [each for each in names if each.startswith(("variable", "attribute"))]
        found = study.result_names(result)
    assert set(names) - set(found) == set()
    assert_reproduced(study.values(result), archive.numbers(folder, name))


def test_the_first_release_is_on_record():
    assert "0.1.0" in archive.RELEASES


@each_release
def test_names_and_arguments_are_kept(release):
    assert list(interface.breaks(archive.record(release)["python"], interface.python())) == []


@each_release
def test_commands_and_flags_are_kept(release):
    assert list(interface.breaks(archive.record(release)["commands"], interface.commands())) == []


@pytest.mark.slow
@each("stores")
def test_a_store_opens_whole(release, name, folder, cwas):
    released, cohort = archive.record(release)["stores"][name], cw.open_cohort(folder / f"{name}.zarr")
    assert (cohort.subjects, cohort.n_nodes) == (tuple(released["subjects"]), released["nodes"])
    assert set(released["attributes"]) <= set(interface.attributes(cohort))
    assert_same(study.contents(cohort, name), archive.numbers(folder, f"store-{name}"), 1e-4)
    done = cwas("info", folder / f"{name}.zarr")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("release", "name"), [LEAKY])
def test_a_store_that_was_wrongly_cleaned_says_so_and_can_only_be_replaced(name, folder, tmp_path, recwarn):
    copy, scans = shutil.copytree(folder / f"{name}.zarr", tmp_path / "s"), folder / "scans" / name / "last.csv"
    with pytest.raises(cw.InputError, match=r"scrubbed frames.*--overwrite"):
        study.append(folder, name, copy)
    with pytest.raises(cw.InputError, match=r"scrubbed frames.*--overwrite"):
        cw.ingest(scans, copy, **study.STORES[name])
    with pytest.warns(cw.CwasWarning, match="needs ingesting again"):
        cohort = cw.open_cohort(copy)
    assert_same(study.contents(cohort, name), archive.numbers(folder, f"store-{name}"), 1e-4)
    design = cw.Design(folder / "participants.tsv", test="score")
    assert "needs ingesting again" in cw.glm(cohort, design, permutations=9).attrs["provenance"]
    recwarn.clear()
    cw.ingest(scans, copy, overwrite=True, progress=False, **study.STORES[name])
    study.append(folder, name, copy)
    assert len(cw.open_cohort(copy).subjects) == 1
    assert not [each for each in recwarn if "ingesting again" in str(each.message)]


@pytest.mark.slow
@each("stores", but=[LEAKY])
def test_a_store_takes_another_subject(release, name, folder, tmp_path, cwas):
    released, copy = archive.record(release)["stores"][name], shutil.copytree(folder / f"{name}.zarr", tmp_path / "s")
    cohort = study.append(folder, name, copy)
    assert list(cohort.subjects[:-1]) == released["subjects"]
    assert_same(study.contents(cohort, name), archive.numbers(folder, f"appended-{name}"), 1e-4)
    before, after = xr.open_zarr(folder / f"{name}.zarr"), xr.open_zarr(copy)
    assert set(released["names"]) - set(study.dataset_names(after)) == set()
    facts = [fact for fact in before if before[fact].dims == ("subject",)]
    assert_same(study.values(after[facts].isel(subject=slice(-1))), study.values(before[facts]))
    done = cwas("info", copy)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@each("summaries")
def test_a_result_opens_whole(release, name, folder, tmp_path):
    again = cw.save(study.open_result(folder / "results" / name), tmp_path, report=False, progress=False)
    assert_same(study.values(again), archive.numbers(folder, name))
    assert set(archive.record(release)["analyses"][name]) - set(study.folder_names(tmp_path)) == set()


def figures(text):
    return set(re.findall(r"\d+(?:[.,]\d+)*", text))


@pytest.mark.slow
@each("summaries")
def test_a_result_is_summarised_and_reported(release, name, folder, tmp_path, cwas):
    """The wording may change, but no figure may go."""
    out = shutil.copytree(folder / "results" / name, tmp_path / name)
    summary = str(cw.summary(out))
    assert figures(archive.record(release)["summaries"][name]) <= figures(summary)
    done = cwas("report", out)
    assert done.returncode == 0, done.stderr
    assert summary.splitlines()[0] in html.unescape((out / "report.html").read_text("utf-8"))


@pytest.mark.pictures
@each_release
def test_a_result_is_drawn(folder, tmp_path):
    out = shutil.copytree(folder / "results/glm", tmp_path / "glm")
    cw.write_report(out)
    assert "data:image/" in (out / "report.html").read_text("utf-8")


@each("tables")
def test_a_result_gives_its_tables(name, folder):
    assert_same(archive.table_values(study.TABLES[name](folder)), archive.numbers(folder, f"table-{name}"), 1e-6)


@each("sequels")
def test_a_result_can_be_taken_further(release, name, folder, tmp_path):
    assert_as_released(study.SEQUELS[name](folder), tmp_path, folder, name, archive.record(release)["sequels"][name])


@each_release
def test_the_command_follows_up_a_cluster(folder, tmp_path, cwas):
    design = ["--phenotypes", folder / "participants.tsv", "--test", "group", "--covariates", "age"]
    done = cwas("follow-up", folder / "volume.zarr", *design, "--result", folder / "results/skpcr", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert_reproduced(study.values(study.open_result(tmp_path)), archive.numbers(folder, "follow-up"))


@pytest.mark.slow
@each("analyses")
def test_permutation_inference_gives_the_released_output(release, name, folder, tmp_path):
    result = study.ANALYSES[name].run(folder, inference="permutation")
    assert_as_released(
        result, tmp_path if name in ONE_PER_METHOD else None, folder, name, archive.record(release)["analyses"][name]
    )


@each_release
@pytest.mark.parametrize("name", ONE_PER_METHOD)
def test_the_default_gives_the_released_output_when_noise_is_equal(release, name, folder, tmp_path):
    result = study.ANALYSES[name].run(folder)
    out = tmp_path if name == "bwas" else None  # its tables become variables when it is saved
    assert_as_released(result, out, folder, name, archive.record(release)["analyses"][name])


def each_of_sessions(part):
    records = [f"sessions/{release}" for release in archive.RELEASES]
    return pytest.mark.parametrize(
        ("release", "name"), [(release, name) for release in records for name in archive.record(release)[part]]
    )


@each_of_sessions("stores")
def test_a_store_of_sessions_opens_whole_is_made_alike_and_grows(release, name, folder, tmp_path):
    made = sessions.ingest(folder / "scans", tmp_path / "made.zarr", name)
    for cohort in (cw.open_cohort(folder / f"{name}.zarr"), made):
        assert list(cohort.subjects) == archive.record(release)["stores"][name]
        assert_same(study.contents(cohort, name), archive.numbers(folder, f"store-{name}"), 1e-4)
    copy = shutil.copytree(folder / f"{name}.zarr", tmp_path / "copy.zarr")
    longer = sessions.ingest(folder / "later", copy, name, append=True)
    assert_same(study.contents(longer, name), archive.numbers(folder, f"appended-{name}"), 1e-4)


@each_of_sessions("analyses")
def test_an_analysis_of_sessions_gives_the_released_output_and_the_released_one_opens(release, name, folder, tmp_path):
    names = archive.record(release)["analyses"][name]
    assert_as_released(sessions.analyse(folder, name), tmp_path / "new", folder, name, names)
    released = shutil.copytree(folder / "results" / name, tmp_path / "released")
    cw.write_report(released)
    assert_same(study.values(study.open_result(released)), archive.numbers(folder, name))
