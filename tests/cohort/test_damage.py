"""Files that were lost, altered or put in another's place give the same values or an error, never other values."""

import json
import shutil
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import cwas_dask as cw
from cwas_dask import saving as save
from cwas_dask.cohort import layout
from cwas_dask.io.storage import checksums, lease
from cwas_dask.io.storage.location import Location
from cwas_dask.results.attributes import open_result
from tests import support
from tests.compatibility import archive
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

KINDS = ("missing", "empty", "cut", "flipped", "swapped")


def files_in(folder, pattern="**/*"):
    return sorted(file for file in folder.glob(pattern) if file.is_file())


def swap(one, other):
    first, second = one.read_bytes(), other.read_bytes()
    assert first != second
    one.write_bytes(second)
    other.write_bytes(first)


@contextmanager
def damaged(file, kind, others, rng):
    """A swap is with the different file that is nearest in size."""
    data = file.read_bytes()
    other = min((o for o in others if o.read_bytes() != data), key=lambda o: abs(o.stat().st_size - len(data)))
    kept = other.read_bytes()
    if kind == "missing":
        file.unlink()
    elif kind == "swapped":
        swap(file, other)
    elif kind == "flipped":
        offset = rng.choice(
            [offset for offset, byte in enumerate(data) if file.suffix != ".json" or chr(byte).isalnum()]
        )
        file.write_bytes(data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :])
    else:
        file.write_bytes(data[: len(data) // 2] if kind == "cut" else b"")
    yield
    file.write_bytes(data)
    other.write_bytes(kept)


def trials(folder, kind, patterns):
    """Damage a random file of each sort in turn."""
    rng = np.random.default_rng(KINDS.index(kind))
    for pattern in patterns:
        files = files_in(folder, pattern)
        file = files[rng.integers(len(files))]
        with damaged(file, kind, files if len(files) > 1 else files_in(folder), rng):
            yield file


def assert_named(done, *words):
    assert done.returncode == 2, done.stdout
    assert all(str(word) in done.stderr for word in words), done.stderr


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Four subjects of three chunks each. Two are compressed, so have a basis too."""
    monkeypatch.setattr(layout, "_VALUES_PER_CHUNK", 1)
    rng = np.random.default_rng(0)
    for subject, rank in enumerate([5, 30, 5, 30]):
        np.save(tmp_path / f"{subject}.npy", rng.standard_normal((20, rank)) @ rng.standard_normal((rank, 300)))
    store = tmp_path / "c.zarr"

    def ingest(subjects=range(4), **options):
        scans = support.write_list(tmp_path, [(f"s{subject}", f"{subject}.npy") for subject in subjects])
        return cw.ingest(scans, store, regions="columns", progress=False, **options)

    def values():
        cohort = cw.open_cohort(store)
        return xr.concat([cohort.series(subject) for subject in cohort.subjects], "subject")

    ingest()
    return SimpleNamespace(store=store, ingest=ingest, values=values, expected=values())


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return archive.unpack("0.1.0", tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="module")
def saved(study, tmp_path_factory):
    """Uncorrected, with nulls in three chunks."""
    out = tmp_path_factory.mktemp("saved")
    cw.save(cw.mdmr(study.cohort, study.design, permutations=299), out, report=False)
    return out


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_damage_to_a_store_is_named_never_used_and_mended(tiny, cwas, kind):
    for file in trials(
        tiny.store, kind, ["series/c/*/*/*", "basis/c/*/*/*", "series/records/*", "*/c/0", "*/zarr.json"]
    ):
        done = cwas("info", tiny.store)
        names = [] if kind == "swapped" else [file.relative_to(tiny.store)]
        assert_named(done, "is damaged", "ingest again", *names)
        with suppress(cw.InputError):
            xr.testing.assert_identical(tiny.values(), tiny.expected)
        tiny.ingest()
        xr.testing.assert_identical(tiny.values(), tiny.expected)
    assert "the contents of every file" in cwas("info", tiny.store).stdout


def test_a_large_store_is_read_only_on_request_but_analyses_check_it(tiny, cwas, monkeypatch):
    monkeypatch.setattr(checksums, "_MOST_BYTES_FOR_QUICK", 0)
    swap(tiny.store / "series/c/1/0/0", tiny.store / "series/c/3/0/1")
    assert "sizes only. Add --verify" in cwas("info", tiny.store).stdout
    assert_named(cwas("info", tiny.store, "--verify"), "series/c/1/0/0", "series/c/3/0/1")
    with refused("series/c/", "out of place"):
        cw.connectivity(cw.open_cohort(tiny.store)).compute()
    (tiny.store / "series/c/0/0/2").write_bytes(b"cut")
    assert_named(cwas("info", tiny.store), "series/c/0/0/2 has 3 bytes")


@pytest.mark.parametrize("edit", [lambda _: "", lambda _: "[1]", lambda text: text.replace("1e-05", "0.1")])
def test_a_store_with_damaged_attributes_is_only_replaced_on_request(tiny, edit):
    root = tiny.store / "zarr.json"
    root.write_text(edit(root.read_text()))
    for use in (tiny.values, tiny.ingest):
        with refused("zarr.json", "--overwrite"):
            use()
    tiny.ingest(overwrite=True)
    xr.testing.assert_identical(tiny.values(), tiny.expected)


def test_a_lost_record_loses_no_subject(tiny):
    (tiny.store / "series/records/1.json").write_text("")
    with refused("records/1.json", "scans of s1"):
        tiny.ingest([0], append=True)
    with refused("records/1.json", "then exclude"):
        tiny.ingest(exclude="s0")
    xr.testing.assert_identical(tiny.values(), tiny.expected)


def test_one_scan_under_two_ids_is_reported(tiny, tmp_path):
    shutil.copy(tmp_path / "1.npy", tmp_path / "4.npy")
    with pytest.warns(cw.CwasWarning, match="identical data .s1 = s4"):
        tiny.ingest([4], append=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_released_store_is_checked_by_its_digests(released, cwas, tmp_path, kind):
    store = shutil.copytree(released / "volume.zarr", tmp_path / "c.zarr")
    for file in trials(store, kind, ["series/c/*/*/*", "[ijk]/c/0", "series/records/*"]):
        if file.suffix != ".json" or kind != "flipped":  # a record's key of its scans has no second copy
            assert_named(cwas("info", store), "is damaged")
        if file.suffix != ".json":
            with refused("is damaged"):
                cw.connectivity(cw.open_cohort(store))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_damage_to_a_result_is_named_and_never_used(saved, cwas, tmp_path, kind):
    out = shutil.copytree(saved, tmp_path / "out")
    expected = open_result(out).load()
    arrays = ["null_rank/c/*/*", "*/c/0", "*/zarr.json", "zarr.json", "node/checksums.json"]
    for file in trials(out, kind, [*(f"result.zarr/{pattern}" for pattern in arrays), "*.nii.gz", "provenance.json"]):
        for command in ("info", "report"):
            names = [] if kind == "swapped" else [file.name]
            assert_named(cwas(command, out), "is damaged", "--overwrite", *names)
        with suppress(cw.InputError):
            xr.testing.assert_identical(open_result(out).load(), expected)
    assert "the contents of every file" in cwas("info", out).stdout


def test_a_result_is_checked_when_it_was_moved_or_opened_by_xarray(saved, cwas, tmp_path):
    place = shutil.copytree(saved / "result.zarr", tmp_path / "moved.zarr")
    ours = open_result(place)
    assert cwas("info", place).returncode == 0
    xr.open_zarr(place).isel(node=slice(9)).to_zarr(tmp_path / "part.zarr", consolidated=False)
    assert cw.correct(xr.open_zarr(tmp_path / "part.zarr", consolidated=False)).sizes["node"] == 9
    swap(place / "null_rank/c/0/0", place / "null_rank/c/0/1")
    for result in (ours, xr.open_zarr(place)):
        with refused("null_rank/c/0/"):
            cw.correct(result).compute()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "chunk", "other"),
    [
        ("skpcr-first-half", "null_rank/c/0/0", None),
        ("skpcr", "cluster/c/0", None),
        ("skpcr", "k/c/0", None),
        ("skpcr", "p_fwe_tfce/c/0", "p_fwe_peak/c/0"),
        ("bwas", "link_z/c/0", None),
    ],
)
def test_a_released_result_is_checked_against_itself_and_its_maps(released, cwas, tmp_path, name, chunk, other):
    out = shutil.copytree(released / "results" / name, tmp_path / "out")
    assert "without checksums" in cwas("info", out).stdout
    swap(out / "result.zarr" / chunk, out / "result.zarr" / other) if other else (out / "result.zarr" / chunk).unlink()
    assert_named(cwas("report", out), "is damaged")


def components(study, cache):
    return cw.components(study.cohort, components=3, workers=4, cache=cache).values


def test_a_damaged_cache_is_computed_again(study, tmp_path):
    expected, rng = components(study, tmp_path), np.random.default_rng(0)
    for pattern in ("*/*/components", "*/*.done"):
        files = files_in(tmp_path, pattern)
        (files[0].parent / "notes.done").touch()
        swap(*files[:2])
        with damaged(files[2], "flipped", files, rng):
            assert_array_equal(components(study, tmp_path), expected)


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False])
def test_damaged_blocks_of_an_interrupted_run_are_redone(study, tmp_path, monkeypatch, corrected):
    result = cw.mdmr(study.cohort, study.design, permutations=299, workers=4)
    result = cw.correct(result) if corrected else result
    with monkeypatch.context() as patch:
        patch.setattr(save, "write_folder", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cw.save(result, tmp_path)
    pieces = sorted(folder for folder in tmp_path.glob(".work/*/*") if folder.is_dir())
    swap(pieces[0] / "null_rank.0", pieces[0] / "null_rank.1")
    swap(pieces[1] / "null_statistic.1", pieces[2] / "null_statistic.1")
    (pieces[3] / "null_rank.2").unlink()
    (tmp_path / ".work/writing.json").write_text('{"format": "cwas_dask.result"}')
    xr.testing.assert_equal(cw.save(result, tmp_path, report=False), result.compute())


@pytest.mark.parametrize("text", ["", "3", "[1]", '{"id', json.dumps({"machine": lease._machine()})])
def test_a_damaged_lease_is_taken_over(tmp_path, monkeypatch, text):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.01)
    (tmp_path / ".lease").write_text(text)
    with lease.lease(Location.of(tmp_path)):
        assert "pid" in json.loads((tmp_path / ".lease").read_text())
