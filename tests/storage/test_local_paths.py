"""File URLs, and Windows's paths as `ntpath` reads them."""

import ntpath
import os
from types import SimpleNamespace

import pandas as pd
import pytest

from cwas_dask.io.pipelines import sources
from cwas_dask.io.storage import location
from cwas_dask.io.storage.location import Location


@pytest.fixture
def windows(monkeypatch):
    """`Location` follows Windows's rules, in the working folder D:\\elsewhere."""
    path = SimpleNamespace(**vars(ntpath))
    path.abspath = lambda text: ntpath.normpath(ntpath.join(r"D:\elsewhere", text))
    monkeypatch.setattr(location, "os", SimpleNamespace(**vars(os) | {"path": path, "sep": "\\"}))


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("file:///C:/study/a.nii", r"C:\study\a.nii"),
        ("file://C:/study/a.nii", r"C:\study\a.nii"),
        ("file://localhost/C:/study/a.nii", r"C:\study\a.nii"),
        ("file://server/share/a.nii", r"\\server\share\a.nii"),
        ("C://study/a.nii", r"C:\study\a.nii"),
        ("a.nii", r"D:\elsewhere\a.nii"),
    ],
)
def test_windows_paths_and_file_urls(windows, given, meant):
    assert (Location.of(given).url, Location.of(given).name) == (meant, "a.nii")


@pytest.mark.parametrize(
    ("folder", "listed", "meant"),
    [
        (r"C:\study\lists", "../func/a.nii", r"C:\study\func\a.nii"),
        (r"C:\study\lists", r"..\..\func\a.nii", r"C:\func\a.nii"),
        (r"C:\study\lists", r"E:\func\a.nii", r"E:\func\a.nii"),
        (r"C:\study\lists", "file:///E:/func/a.nii", r"E:\func\a.nii"),
        (r"\\server\share\lists", "../a.nii", r"\\server\share\a.nii"),
        ("s3://bucket/lists", r"..\func\a.nii", "s3://bucket/func/a.nii"),
    ],
)
def test_a_scan_list_on_windows_is_read_from_its_own_folder(windows, folder, listed, meant):
    table = pd.DataFrame({"participant_id": ["a"], "path": [listed], "confounds": [listed]})
    (run,) = sources._from_table(table, Location.of(folder), {})
    assert (run.file.url, run.confounds.url) == (meant, meant)


def test_a_file_url_is_decoded_unless_the_name_is_spelt_so(tmp_path):
    (tmp_path / "my study").mkdir()
    url = (tmp_path / "my study/out").as_uri()
    assert Location.of(url) == Location.of(tmp_path / "my study/out")
    (tmp_path / "my%20study").mkdir()
    assert Location.of(url) == Location.of(tmp_path / "my%20study/out")
