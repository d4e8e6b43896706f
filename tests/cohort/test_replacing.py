"""An ingest deletes only what it wrote, and an earlier store stays until the new one is whole."""

import shutil
from contextlib import suppress

import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask.cohort.ingestion import writer
from cwas_dask.cohort.ingestion.store_draft import DRAFT
from tests import support
from tests.cohort.test_exclude import assert_holds, ingest, scans
from tests.interruption import Killed, count_changes, files_in, steps_of, stopping_at, write_files
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
HIDDEN = {".git/HEAD": b"a", ".gitattributes": b"b"}


@pytest.fixture
def first(tmp_path):
    return scans(tmp_path / "first", names=list("abcd"))


@pytest.fixture
def second(tmp_path):
    return scans(tmp_path / "second", names=list("xyz"))


def test_a_users_files_stay_in_a_new_or_replaced_store(study, first, tmp_path):
    store = tmp_path / "c.zarr"
    write_files(store, HIDDEN)
    ingest(first[0], store)
    fresh = files_in(store)
    assert HIDDEN.items() <= fresh.items()
    theirs = {"README": b"c", "results/result.zarr/zarr.json": b"d", "series/notes.txt": b"e", "x/notes.txt": b"f"}
    shutil.copytree(study.store, replaced := tmp_path / "volumes.zarr")
    write_files(replaced, HIDDEN | theirs)
    ingest(first[0], replaced, overwrite=True)
    assert files_in(replaced) == fresh | theirs


@pytest.mark.parametrize("name", ["sub-01.partial_scans/a.csv", "notes.partial", ".zgroup"])
def test_a_users_folder_is_not_taken_for_a_free_place(first, tmp_path, name):
    write_files(tmp_path / "c.zarr", {name: b"mine"})
    with refused("is not a cohort store"):
        ingest(first[0], tmp_path / "c.zarr", overwrite=True)
    assert files_in(tmp_path / "c.zarr") == {name: b"mine"}


def test_a_bad_scan_leaves_the_earlier_store_and_the_replacement_resumes(first, second, tmp_path, monkeypatch):
    store, write_subject, read, bad = tmp_path / "c.zarr", writer.write_subject, [], {"y"}

    def reading(*arguments):
        read.append(arguments[-2].name)
        return "The scan is corrupt." if arguments[-2].name in bad else write_subject(*arguments)

    ingest(first[0], store)
    monkeypatch.setattr(writer, "write_subject", reading)
    with refused("corrupt"):
        ingest(second[0], store, overwrite=True)
    assert_holds(store, first[1])
    bad.clear()
    ingest(second[0], store, overwrite=True)
    assert sorted(read) == list("xyyz")
    assert_holds(store, second[1])


@pytest.mark.slow
@pytest.mark.parametrize(("storage", "most"), [("disk", 5), ("remote", 3)])
def test_a_replacement_that_is_killed_anywhere_leaves_a_whole_store(first, second, tmp_path, storage, most):
    root = f"memory://{tmp_path.name}" if storage == "remote" else tmp_path
    ingest(first[0], tmp_path / "c.zarr")
    before = files_in(tmp_path / "c.zarr") | HIDDEN
    write_files(f"{root}/count", before)
    count = count_changes(lambda: ingest(second[0], f"{root}/count", overwrite=True))
    after, seen = files_in(f"{root}/count"), set()
    for step in steps_of(count, most):
        write_files(store := f"{root}/{step}", before)
        with stopping_at(step), pytest.raises(Killed):
            ingest(second[0], store, overwrite=True)
        try:
            cohort = cw.open_cohort(store)
            seen.add(cohort.subjects[0])
        except cw.InputError:
            cohort = cw.open_cohort(f"{store}/{DRAFT}")
            seen.add("draft")
        assert cohort.subjects in (tuple("abcd"), tuple("xyz"))
        assert all(np.isfinite(cohort.series(name)).all() for name in cohort.subjects)
        ingest(second[0], store, overwrite=True)
        assert files_in(store) == after, step
    assert seen == {"a", "draft", "x"}


@pytest.mark.slow
def test_an_exclusion_that_is_killed_anywhere_still_deletes_the_series(first, tmp_path):
    ingest(first[0], tmp_path / "count")
    before = files_in(tmp_path / "count")
    count = count_changes(lambda: ingest(first[0], tmp_path / "count", exclude="b"))
    after = files_in(tmp_path / "count")
    assert not [name for name in after if "/c/3/" in name]
    for step in steps_of(count, 12):
        write_files(store := tmp_path / str(step), before)
        with stopping_at(step), suppress(Killed):
            ingest(first[0], store, exclude="b")
        ingest(first[0], store, exclude="b")
        assert files_in(store) == after, step


@pytest.mark.parametrize("change", [{"exclude": "sub-001"}, {"overwrite": True, "bits": 16}])
def test_an_open_cohort_says_that_its_store_has_changed(tmp_path, change):
    source, _ = scans(tmp_path)
    cohort = ingest(source, tmp_path / "c.zarr")
    result = cw.mdmr(cohort, cw.Design(support.phenotypes(12), test="score"), permutations=9)
    ingest(source, tmp_path / "c.zarr", **change)
    for use in (result.compute, lambda: cohort.series("sub-001")):
        with refused("the store has changed since it was opened"):
            use()
