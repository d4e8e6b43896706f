"""A fault in the code, or in a library, must not send a user to replace sound files."""

import json
import shutil

import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask.cohort.layout import Layout
from cwas_dask.io.storage.zarr_files import CheckedStore
from cwas_dask.results.attributes import open_result
from tests.compatibility import archive
from tests.support import refused

OPENERS = {"volume.zarr": cw.open_cohort, "results/skpcr": open_result}


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """Files of 0.1.0 have no checksums, and those of 0.2.0 have."""
    return {version: archive.unpack(version, tmp_path_factory.mktemp("release")) for version in ("0.1.0", "0.2.0")}


def assert_passes_through(monkeypatch, owner, name, fault, open_it):
    def fail(*_, **__):
        raise fault("a fault in the code")

    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(fault, match="a fault in the code") as caught:
        open_it()
    assert not isinstance(caught.value, cw.InputError)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("fault", [TypeError, AttributeError])
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("volume.zarr", (xr, "open_zarr")),
        ("volume.zarr", (xr.Variable, "load")),
        ("volume.zarr", (Layout, "of")),
        ("results/skpcr", (xr, "open_zarr")),
        ("results/skpcr", (CheckedStore, "get")),
    ],
)
def test_a_call_that_does_not_fit_is_no_damage(releases, monkeypatch, version, fault, name, call):
    assert_passes_through(monkeypatch, *call, fault, lambda: OPENERS[name](releases[version] / name))


@pytest.mark.parametrize("fault", [ValueError, KeyError, RuntimeError, MemoryError])
@pytest.mark.parametrize("call", [(xr, "open_zarr"), (xr.Variable, "load"), (Layout, "of")], ids=lambda call: call[1])
def test_no_error_is_damage_once_the_checksums_fit(releases, monkeypatch, fault, call):
    assert_passes_through(monkeypatch, *call, fault, lambda: cw.open_cohort(releases["0.2.0"] / "volume.zarr"))


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("name", OPENERS)
@pytest.mark.parametrize(
    "path",
    [
        "consolidated_metadata",
        "consolidated_metadata/metadata",
        "consolidated_metadata/metadata/i",
        "consolidated_metadata/metadata/i/shape",
        "consolidated_metadata/metadata/i/codecs",
        "unknown_field",
    ],
)
def test_metadata_of_the_wrong_type_are_damage(releases, tmp_path, version, name, path):
    folder = shutil.copytree(releases[version] / name, tmp_path / "copy")
    file = folder / "zarr.json" if name == "volume.zarr" else folder / "result.zarr/zarr.json"
    record = root = json.loads(file.read_text())
    *parents, field = path.split("/")
    for parent in parents:
        record = record[parent]
    record[field] = 3
    file.write_text(json.dumps(root))
    with refused("is damaged", "zarr.json"):
        OPENERS[name](folder)


def test_a_misspelt_field_in_a_store_without_checksums_is_damage(releases, tmp_path):
    """Zarr then raises a FileNotFoundError, as if there were no group."""
    folder = shutil.copytree(releases["0.1.0"] / "volume.zarr", tmp_path / "copy")
    file = folder / "zarr.json"
    file.write_text(file.read_text().replace('"fill_value"', '"fill_valud"', 1))
    with refused("is damaged", "zarr.json"):
        cw.open_cohort(folder)
