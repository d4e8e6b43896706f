"""Files, and a whole small study, behave alike on every kind of storage."""

import json
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import cwas_dask as cw
from cwas_dask.io.pipelines.bids import confounds_beside
from cwas_dask.io.storage import remote
from cwas_dask.io.storage.lease import lease
from cwas_dask.io.storage.location import Location, read_input
from tests import support
from tests.storage import servers
from tests.storage.kinds import EVERY, READ_ONLY, WRITABLE, on

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")


def publish(storage, tmp_path, files):
    """The folder `data` on the storage, with these contents by name."""
    for name, content in files.items():
        (Location.of(tmp_path / "data") / name).write(content)
    return storage.publish(tmp_path / "data")


def analyse(store, table):
    design = cw.Design(table, test="age")
    return cw.correct(cw.skpcr(cw.open_cohort(store), design, permutations=19, components=2, workers=1))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Six BIDS-named scans, listed from a folder beside theirs, and their store and result on the local disk."""
    folder, mask, table = tmp_path_factory.mktemp("small"), support.blob_mask((4, 4, 4)), support.phenotypes(6)
    rows = [(name, f"../func/{name}_task-rest_bold.nii.gz") for name in table.participant_id]
    (lists := folder / "inputs/lists").mkdir(parents=True)
    for (_, path), series in zip(rows, support.noise(6, mask.sum()), strict=True):
        support.write_volume((lists / path).resolve(), series, mask)
    mask_file = support.write_volume(folder / "inputs/mask.nii.gz", mask)
    table.to_csv(folder / "inputs/participants.csv", index=False)
    cw.ingest(support.write_list(lists, rows), folder / "cohort.zarr", mask=mask_file, progress=False)
    result = cw.save(analyse(folder / "cohort.zarr", table), folder / "age", report=False)
    return SimpleNamespace(folder=folder, table=table, result=result.load())


@pytest.mark.slow
@on(*EVERY)
def test_a_study_is_ingested_analysed_saved_and_checked(storage, small, tmp_path, cwas):
    inputs = storage.publish(small.folder / "inputs")
    outputs = storage.root if storage.is_writable else Location.of(tmp_path)
    store, out = outputs / "cohort.zarr", outputs / "age"
    cw.ingest((inputs / "lists/scans.csv").url, store.url, mask=(inputs / "mask.nii.gz").url, progress=False)
    if not storage.is_writable:
        store = storage.publish(tmp_path / "cohort.zarr")
    saved = cw.save(analyse(store.url, (inputs / "participants.csv").url), out.url, report=False)
    xr.testing.assert_equal(saved.load(), small.result)
    assert ".work" not in out.names()
    assert servers.SFTP_PASSWORD not in (out / "provenance.json").read().decode()
    if not storage.is_writable:
        out = storage.publish(tmp_path / "age")
    for place in (store, out):
        checked = cwas("info", place.url, "--verify")
        assert checked.returncode == 0, checked.stderr
        assert "the contents of every file" in checked.stdout


@on(*READ_ONLY)
@pytest.mark.parametrize("lost", ["series/records/3.json", "series/c/3"])
def test_a_loss_is_found_in_a_store_that_is_only_read(storage, lost, small, tmp_path, cwas):
    shutil.copytree(small.folder / "cohort.zarr", tmp_path / "cohort.zarr")
    (Location.of(tmp_path / "cohort.zarr") / lost).remove()
    checked = cwas("info", storage.publish(tmp_path / "cohort.zarr").url)
    assert checked.returncode == 2
    assert f"is damaged: {lost}" in checked.stderr
    assert checked.stderr.count("is missing") == 1


@on(*EVERY)
def test_a_file_is_read_whole_or_in_parts(storage, tmp_path):
    content = np.random.default_rng(0).bytes(100_000) + b"\r"
    folder = publish(storage, tmp_path, {"a b.bin": content, "empty": b""})
    file = folder / "a b.bin"
    assert (file.exists(), file.is_folder(), file.size(), file.read()) == (True, False, len(content), content)
    with file.open(1024) as opened:
        assert opened.read(10) == content[:10]
        opened.seek(50_000)
        assert opened.read(40_000) == content[50_000:90_000]
        assert (opened.tell(), opened.read(), opened.read(1)) == (90_000, content[90_000:], b"")
    assert folder.file_sizes(["a b.bin", "empty", "absent"]) == {"a b.bin": len(content), "empty": 0}
    assert (file.is_visible(), (folder / "a").is_visible()) == (True, False)


@on(*EVERY)
def test_a_stamp_changes_with_the_contents_though_the_size_stays(storage, tmp_path):
    file = publish(storage, tmp_path, {"scan": b"old"}) / "scan"
    if storage.on_disk:  # these servers give times in whole seconds
        os.utime(storage.on_disk / "data/scan", (1e9, 1e9))
    before = file.stamp()
    assert file.stamp() == before
    publish(storage, tmp_path, {"scan": b"new"})
    assert file.stamp() != before


@on(*WRITABLE, "http")
def test_folders_are_listed_and_matched(storage, tmp_path):
    folder = publish(storage, tmp_path, {"s1/a.tsv": b"1", "s1/b.txt": b"2", "s10/a.tsv": b"3", "s1.tsv": b"4"})
    assert folder.names() == ["s1", "s1.tsv", "s10"]
    assert [(folder / name).names() for name in ("s1", "s", "s1.tsv")] == [["a.tsv", "b.txt"], [], []]
    assert [(folder / name).is_folder() for name in ("s1", "s", "s1.tsv")] == [True, False, False]
    assert (folder / "s*/*.tsv").glob() == [folder / "s1/a.tsv", folder / "s10/a.tsv"]


@on(*WRITABLE)
def test_removing_spares_the_neighbours(storage, tmp_path):
    neighbours = {"age2/map": b"1", "age.tsv": b"22"}
    folder = publish(storage, tmp_path, {"age/in/map": b"", "age/table": b"", **neighbours})
    for name in ("ag", "age/table", "age", "age", "age.t"):
        (folder / name).remove()
        assert not (folder / name).exists()
        assert (folder / name).file_sizes() == {}
    assert folder.file_sizes() == {"age2/map": 1, "age.tsv": 2}


@on(*WRITABLE)
@pytest.mark.parametrize("name", ["age#1", "age?", "ag[e]"])
def test_an_odd_name_is_kept_or_refused_but_never_cut(storage, name):
    (storage.root / "age").write(b"mine")
    if (storage.root.url[:2], name) in [("az", "age?"), ("gs", "age#1")]:
        with pytest.raises(cw.InputError, match="this kind of storage cannot"):
            (storage.root / name).remove()
    else:
        (storage.root / name).write(b"odd")
        assert (storage.root / name).read() == b"odd"
        (storage.root / name).remove()
    assert storage.root.file_sizes() == {"age": 4}


@on("local", "sftp")
def test_removing_a_link_spares_what_it_points_to(storage, tmp_path):
    folder = publish(storage, tmp_path, {"kept/scan": b"1", "out/map": b"2"})
    (storage.on_disk / "data/link").symlink_to("kept")
    (storage.on_disk / "data/out/link").symlink_to("../kept")
    assert (folder / "out").file_sizes() == {"map": 1, "link/scan": 1}
    (folder / "link").remove()
    (folder / "out").remove()
    assert (folder.names(), folder.file_sizes()) == (["kept"], {"kept/scan": 1})


@on(*WRITABLE)
def test_many_threads_write_and_read_at_once(storage):
    def echo(number):
        file = storage.root / f"new/folder/{number}"
        file.write(bytes([number]))
        return file.read()[0]

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(echo, range(12))) == list(range(12))


@on(*WRITABLE)
def test_one_writer_holds_a_folder(storage):
    file = storage.root / "first"
    storage.root.check_writable("")
    assert (file.create(b"1"), file.create(b"2"), file.read()) == (True, False, b"1")
    with lease(storage.root) as check:
        with pytest.raises(cw.InputError, match="another run is writing here"), lease(storage.root):
            pass
        check()
    assert storage.root.names() == ["first"]


@on("s3", "sftp", "azure")
def test_the_server_settles_a_race_to_create(storage, monkeypatch):
    (storage.root / "first").write(b"rival")
    if not storage.root.url.startswith("sftp"):
        monkeypatch.setattr(remote.Remote, "_exists", lambda _: False)  # the rival wrote just after we looked
    assert not (storage.root / "first").create(b"ours")
    assert (storage.root / "first").read() == b"rival"


@on("s3-no-conditional-put")
def test_without_conditional_put_the_overwritten_writer_gives_way(storage, monkeypatch):
    file = storage.root / "first"
    monkeypatch.setattr(remote, "time", SimpleNamespace(sleep=lambda _: file.write(b"rival")))
    assert not file.create(b"ours")


@on("memory")
def test_a_lease_is_ours_though_the_answer_to_its_write_was_lost(storage, monkeypatch):
    pipe_file = MemoryFileSystem.pipe_file

    def lose_the_answer(*arguments, **options):
        pipe_file(*arguments, **options)
        raise TimeoutError

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", lose_the_answer)
    with lease(storage.root):
        assert json.loads((storage.root / ".lease").read())["pid"] == os.getpid()


@on("memory")
def test_a_file_system_that_matches_prefixes_loses_no_neighbour(storage, monkeypatch):
    """As gcsfs does before 2025.3.1."""
    (storage.root / "age2/map").write(b"mine")

    def find_by_prefix(filesystem, path, **_):
        return {name: filesystem.info(name) for name in filesystem.store if name.startswith(path)}

    monkeypatch.setattr(MemoryFileSystem, "find", find_by_prefix)
    assert (storage.root / "age").file_sizes() == {}
    (storage.root / "age").remove()
    assert (storage.root / "age2/map").read() == b"mine"


@on("http")
def test_a_busy_web_server_is_asked_again(storage, tmp_path):
    file = publish(storage, tmp_path, {"scan": b"0123456789"}) / "scan"
    with file.open(2) as opened:
        actions = [(file.exists, True), (file.size, 10), (file.read, b"0123456789"), (opened.read, b"0123456789")]
        for action, expected in actions:
            storage.server.failures[:] = [503, 429, 500]
            assert action() == expected
    storage.server.failures[:] = [503] * 100
    for action in (file.exists, file.stamp, file.open, lambda: file.parent.file_sizes(["scan"])):
        with pytest.raises(ConnectionError, match=r"still failing.*503"):
            action()


@on("http")
def test_a_refusal_on_the_web_is_not_tried_again(storage):
    storage.server.failures[:] = [401] * 3
    with pytest.raises(cw.InputError, match="access was refused") as error:
        read_input(storage.root / "scan")
    assert len(storage.server.failures) == 2
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)  # as when a worker raises it


@on(*READ_ONLY)
def test_a_store_is_refused_where_nothing_can_be_written(storage, small, cwas):
    inputs = small.folder / "inputs"
    done = cwas("ingest", inputs / "lists/scans.csv", (storage.root / "c.zarr").url, "--mask", inputs / "mask.nii.gz")
    assert done.returncode == 2
    assert ("can only be read" if storage.server else "access was refused") in done.stderr


@on(*READ_ONLY)
def test_confounds_are_found_by_name_if_they_are_there(storage, tmp_path):
    table = "sub-1_task-rest_desc-confounds_regressors.tsv"
    folder = publish(storage, tmp_path, {table: b"csf\n1\n"})
    assert confounds_beside(folder / "sub-1_task-rest_bold.nii.gz") == folder / table
    assert confounds_beside(folder / "sub-2_task-rest_bold.nii.gz") is None


@on("sftp")
def test_a_lost_ssh_connection_is_made_again(storage):
    file = storage.root / "scan"
    file.write(b"1")
    with file._remote().connection.borrow() as filesystem:
        filesystem.client.close()
    assert file.read() == b"1"


@on("sftp")
def test_a_wrong_ssh_password_is_reported_but_not_shown(storage):
    with pytest.raises(cw.InputError, match="access was refused") as error:
        Location.of(storage.root.url.replace(servers.SFTP_PASSWORD, "hunter2")).exists()
    assert "hunter2" not in str(error.value)


@on("azure")
def test_a_wrong_azure_key_is_reported(storage, monkeypatch):
    connection = fsspec.config.conf["az"]["connection_string"].replace("AccountKey=", "AccountKey=AAAA")
    for protocol in ("abfs", "az"):
        monkeypatch.setitem(fsspec.config.conf, protocol, {"connection_string": connection})
    with pytest.raises(cw.InputError, match="access was refused"):
        (storage.root / "scan").read()
