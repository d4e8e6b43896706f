"""A release's record: its stores and results, `record.json` with its names, and `values/` with its numbers."""

import gzip
import inspect
import json
import shutil
import tarfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import dask
import numcodecs
import numpy as np
import xarray as xr

import cwas_dask as cw
from tests.compatibility import interface, study

FOLDER = Path(__file__).parent / "releases"
# Results name their store, and their checksums forbid editing that out. So every record is made in the same place.
SCRATCH = Path("/tmp/cwas-record")
RELEASES = sorted(file.name.removesuffix(".tar.xz") for file in FOLDER.glob("*.tar.xz"))


@cache
def record(release):
    with tarfile.open(FOLDER / f"{release}.tar.xz") as packed:
        return json.load(packed.extractfile("record.json"))


def unpack(release, folder):
    with tarfile.open(FOLDER / f"{release}.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    return folder


def numbers(folder, name):
    with np.load(folder / f"values/{name}.npz") as arrays:
        return dict(arrays)


def write(file, fill):
    """`fill` writes into a folder, and returns what goes in `record.json`."""
    with ExitStack() as stack, dask.config.set(scheduler="synchronous"):
        SCRATCH.mkdir()
        stack.callback(shutil.rmtree, SCRATCH)
        folder = SCRATCH / "study"
        (folder / "values").mkdir(parents=True)
        (folder / "record.json").write_text(json.dumps(fill(folder), indent=1))
        _pack(folder, file)


def main_study(folder):
    study.simulate(folder)
    names = {"python": interface.python(), "commands": interface.commands()}
    return names | {"stores": _stores(folder)} | _results(folder)


def _stores(folder):
    stores = {}
    for store in study.STORES:
        cohort = study.ingest(folder, store)
        stores[store] = {
            "subjects": cohort.subjects,
            "nodes": cohort.n_nodes,
            "attributes": interface.attributes(cohort),
            "names": study.dataset_names(xr.open_zarr(folder / f"{store}.zarr")),
        }
        np.savez(folder / f"values/store-{store}.npz", **study.contents(cohort, store))
        longer = study.append(folder, store, shutil.copytree(folder / f"{store}.zarr", folder.parent / store))
        np.savez(folder / f"values/appended-{store}.npz", **study.contents(longer, store))
        scans = folder / "scans" / store
        for scan in scans.iterdir():
            if scan.name != "last.csv" and not scan.name.startswith(longer.subjects[-1]):
                scan.unlink()
    return stores


def _results(folder):
    def save(name, result):
        out = (folder / "results" if name in study.KEPT else folder.parent) / name
        cw.save(result, out, report=False, progress=False)
        np.savez(folder / f"values/{name}.npz", **study.values(study.open_result(out)))
        return study.folder_names(out)

    inference = {"inference": "permutation"} if "inference" in inspect.signature(cw.skpcr).parameters else {}
    analyses = {name: save(name, each.run(folder, **inference)) for name, each in study.ANALYSES.items()}
    sequels = {name: save(name, make(folder)) for name, make in study.SEQUELS.items()}
    for name, make in study.TABLES.items():
        np.savez(folder / f"values/table-{name}.npz", **table_values(make(folder)))
    summaries = {name: str(cw.summary(folder / "results" / name)) for name in study.KEPT}
    return {"analyses": analyses, "sequels": sequels, "tables": list(study.TABLES), "summaries": summaries}


def table_values(table):
    return {name: np.array(column.tolist()) for name, column in table.items()}


def _plain(data):
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    return bytes(numcodecs.Zstd().decode(data)) if data.startswith(b"\x28\xb5\x2f\xfd") else data


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def _pack(folder, file):
    files = sorted((each for each in folder.rglob("*") if each.is_file()), key=lambda each: (each.suffix, each))
    places = Path.home(), FOLDER.parents[2], Path(cw.__file__).parents[1]
    private = [f"{place}/".encode(encoding) for place in places for encoding in ("utf-8", "utf-32-le")]
    for each in files:
        if any(path in _plain(each.read_bytes()) for path in private):
            raise ValueError(f"{each} holds a path of this machine")
    with tarfile.open(file, "w:xz") as packed:
        for each in files:
            packed.add(each, each.relative_to(folder), filter=_anonymous)
