"""A save deletes only what it wrote, and the earlier result stays until the new one is whole."""

import json
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask import saving as save
from cwas_dask.io.storage.checksums import sealed
from cwas_dask.io.storage.location import Location
from cwas_dask.output import identity
from cwas_dask.output.folder import interrupted_draft
from cwas_dask.output.whole import check_output
from cwas_dask.report import page
from tests.interruption import Killed, count_changes, files_in, steps_of, stopping_at, write_files
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
QUIET = {"report": False, "progress": False}
USERS = {".work/notes.txt": b"a", ".work/writing.json": b"{}", ".git/HEAD": b"b", "notes.txt": b"c"}


def mdmr(regions, test="group"):
    return cw.mdmr(regions.cohort, cw.Design(regions.table, test=test), permutations=19)


@pytest.fixture(scope="module")
def old(regions):
    return mdmr(regions).compute()


@pytest.fixture(scope="module")
def new(regions):
    return mdmr(regions, "age").compute()


def whole(out):
    """The result that a folder holds, in its place or as a draft, with every checksum verified."""
    folder = Location.of(out)
    return check_output(interrupted_draft(folder) or folder, nulls=True).load()


@pytest.mark.parametrize("route", ["link", "merge", "exchange"])
def test_a_result_that_reads_from_the_folder_keeps_its_nulls(old, new, tmp_path, route):
    out, other = tmp_path / "out", tmp_path / "other"
    cw.save(old, out, **QUIET)
    opened = xr.open_zarr(out / "result.zarr")
    if route == "link":
        other.symlink_to(out)
        saved = cw.save(opened, other, overwrite=True, **QUIET)
    elif route == "merge":
        merged = xr.merge([opened, (-np.log10(opened.p)).rename("logp")], combine_attrs="override")
        saved = cw.save(merged, out, overwrite=True, **QUIET)
    else:
        saved = cw.save_all({out: new, other: opened.drop_encoding()}, overwrite=True, **QUIET)[1]
    xr.testing.assert_equal(saved[list(old.data_vars)], old)


@pytest.mark.slow
@pytest.mark.parametrize(("storage", "killed", "most"), [("disk", True, 6), ("disk", False, 5), ("remote", True, 3)])
def test_a_save_that_stops_anywhere_leaves_a_whole_result(old, new, tmp_path, storage, killed, most):
    root = f"memory://{tmp_path.name}" if storage == "remote" else tmp_path
    cw.save(old, tmp_path / "first", **QUIET)
    before = files_in(tmp_path / "first") | USERS
    write_files(f"{root}/count", before)
    count = count_changes(lambda: cw.save(new, f"{root}/count", overwrite=True, **QUIET))
    after, seen = files_in(f"{root}/count"), set()
    for step in steps_of(count, most):
        write_files(out := f"{root}/{step}", before)
        with stopping_at(step, killed=killed), suppress(Killed, OSError):
            cw.save(new, out, overwrite=True, **QUIET)
        found = whole(out)
        assert found.equals(old) or found.equals(new), step
        seen.add("old" if found.equals(old) else "draft" if interrupted_draft(Location.of(out)) else "new")
        cw.save(new, out, overwrite=True, **QUIET)
        left = files_in(out)
        assert left.keys() == after.keys(), step
        assert all(left[name] == after[name] for name in left.keys() - {"provenance.json"}), step
    assert seen == {"old", "draft", "new"}
    assert USERS.items() <= after.items()


def test_a_half_replaced_result_is_guarded_and_the_report_finishes_it(old, new, tmp_path):
    cw.save(old, tmp_path, **QUIET)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cwas_dask.output.replacing.copy_file", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cw.save(new, tmp_path, overwrite=True, **QUIET)
    with refused("another analysis"):
        cw.save(old, tmp_path, **QUIET)
    with refused("The new result is whole in", "cwas report"):
        check_output(Location.of(tmp_path), nulls=True)
    cw.write_report(tmp_path)
    assert not (tmp_path / ".work").exists()
    xr.testing.assert_equal(whole(tmp_path), new)


def test_what_a_user_added_or_changed_stays(regions, old, tmp_path):
    write_files(tmp_path, USERS)
    edges = cw.glm(regions.cohort, regions.design, permutations=19)
    cw.save(edges, tmp_path, **QUIET)
    theirs = {"result.zarr/.git/HEAD": b"d", "result.zarr/notes/a.txt": b"e", "edges.tsv": b"annotated"}
    write_files(tmp_path, theirs)
    with refused("edges.tsv, changed since saving", "--overwrite"):
        cw.save(edges, tmp_path, **QUIET)
    assert (USERS | theirs).items() <= files_in(tmp_path).items()
    with pytest.warns(cw.CwasWarning, match="left as they are: edges.tsv"):
        cw.save(old, tmp_path, overwrite=True, **QUIET)
    assert (USERS | theirs).items() <= files_in(tmp_path).items()
    assert {file.name for file in (tmp_path / ".work").iterdir()} == {"notes.txt", "writing.json"}


@pytest.mark.parametrize(("name", "words"), [(".work", "a folder is needed"), ("regions.tsv/a", "a file is to be")])
def test_a_users_file_or_folder_in_the_way_is_refused(old, tmp_path, name, words):
    write_files(tmp_path, {name: b"mine"})
    with refused(words):
        cw.save(old, tmp_path, overwrite=True, **QUIET)
    assert files_in(tmp_path) == {name: b"mine"}


def test_a_linked_result_is_not_deleted_through_its_link(old, new, tmp_path):
    cw.save(old, tmp_path / "a", **QUIET)
    (tmp_path / "b").mkdir()
    (tmp_path / "b/result.zarr").symlink_to(tmp_path / "a/result.zarr")
    cw.save(new, tmp_path / "b", overwrite=True, **QUIET)
    xr.testing.assert_equal(whole(tmp_path / "a"), old)


def test_what_an_earlier_release_left_is_taken_over(old, tmp_path, monkeypatch):
    journal = sealed({"format": "cwas_dask.result", "files": ["result.zarr", "regions.tsv"], "checksums": {}})
    left = {".work/writing.json": json.dumps(journal).encode(), f".work/{'0a' * 12}/0-1-0a0a0a0a.done": b""}
    write_files(tmp_path, left | {"result.zarr/gone/c/0": b"", "regions.tsv": b""})
    with monkeypatch.context() as patch:
        patch.setattr(save, "saving_keys", lambda result: identity.saving_keys(result)[1:])
        cw.save(old, tmp_path, **QUIET)
    assert not [name for name in files_in(tmp_path) if name.startswith((".work", "result.zarr/gone"))]
    xr.testing.assert_equal(cw.save(old, tmp_path, **QUIET), old)


def test_a_chain_of_steps_runs_again_in_the_folders_of_an_earlier_release(regions, tmp_path, monkeypatch):
    halves = {"a": regions.table[:12], "b": regions.table[12:]}
    sites = {
        tmp_path / name: cw.mdmr(regions.cohort, cw.Design(rows, test="age"), permutations=19).compute()
        for name, rows in halves.items()
    }

    def script():
        first, _ = cw.save_all(sites, **QUIET)
        corrected = cw.save(cw.correct(first), tmp_path / "corrected", **QUIET)
        combined = cw.save(cw.meta(list(sites), primary="fdr"), tmp_path / "meta", **QUIET)
        return corrected.load(), combined.load()

    with monkeypatch.context() as patch:
        patch.setattr(save, "saving_keys", lambda result: identity.saving_keys(result)[1:])
        earlier = script()
    for result, expected in zip(script(), earlier, strict=True):
        xr.testing.assert_equal(result, expected)


@pytest.mark.parametrize("drawing", ["save", "report"])
def test_no_other_result_arrives_while_a_report_is_drawn(old, new, tmp_path, monkeypatch, drawing):
    def draw(*_):
        with refused("another run is writing here"):
            cw.save(new, tmp_path, overwrite=True, **QUIET)
        return "drawn"

    monkeypatch.setattr(page, "_page", draw)
    cw.save(old, tmp_path, report=drawing == "save", progress=False)
    if drawing == "report":
        cw.write_report(tmp_path)
    assert (tmp_path / "report.html").read_text() == "drawn"
    xr.testing.assert_equal(whole(tmp_path), old)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda r: cw.correct(r).isel(node=[4, 5]), lambda r: cw.correct(r.isel(node=[4, 5]))),
        (lambda r: r, lambda r: r.isel(draw=slice(10))),
        (lambda r: r, lambda r: r.assign(p=r.p / 2)),
    ],
)
def test_other_values_are_another_analysis(old, tmp_path, first, second):
    saved = cw.save(first(old), tmp_path, **QUIET).load()
    with refused("another analysis"):
        cw.save(second(old), tmp_path, **QUIET)
    xr.testing.assert_equal(whole(tmp_path), saved)


def test_results_saved_together_are_replaced_together(old, new, tmp_path):
    cw.save_all({tmp_path: old, tmp_path / "mdmr": old}, **QUIET)
    cw.save(old, tmp_path, overwrite=True, **QUIET)
    xr.testing.assert_equal(whole(tmp_path / "mdmr"), old)
    (tmp_path / "mdmr/notes.txt").write_text("mine")
    cw.save(new, tmp_path, overwrite=True, **QUIET)
    assert [file.name for file in (tmp_path / "mdmr").iterdir()] == ["notes.txt"]


def test_a_result_saved_apart_stays_with_a_warning(old, new, tmp_path):
    for out in (tmp_path, tmp_path / "mdmr"):
        cw.save(old, out, **QUIET)
    with pytest.warns(cw.CwasWarning, match="mdmr: this holds the result of an earlier run"):
        cw.save(new, tmp_path, overwrite=True, **QUIET)
    xr.testing.assert_equal(whole(tmp_path / "mdmr"), old)


def test_qc_leaves_a_link_to_a_file_that_is_not_fetched(regions, tmp_path):
    (tmp_path / "qc.tsv").symlink_to("absent")
    with refused("already holds qc.tsv"):
        cw.qc(regions.cohort, out=tmp_path)


def test_the_demo_deletes_nothing(tmp_path, monkeypatch, cwas):
    from cwas_dask.cli import demo

    simulate = cw.simulate_cohort
    monkeypatch.setattr(cw, "simulate_cohort", lambda out, **_: simulate(out, subjects=4, frames=5))
    files = demo._simulate(tmp_path / "data")
    write_files(tmp_path, {"data/notes.txt": b"a", "results/notes.txt": b"b", ".cwas-demo": b""})
    before = files_in(tmp_path)
    files.mask.unlink()
    assert demo._simulate(tmp_path / "data") == files
    files.phenotypes.write_text("edited")
    done = cwas("demo", "--out", tmp_path)
    assert (done.returncode, "participants.tsv" in done.stderr) == (2, True)
    assert files_in(tmp_path) == before | {"data/participants.tsv": b"edited"}
