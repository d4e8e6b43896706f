import gc
import logging
import os
import sys
from types import SimpleNamespace

import dask
import fsspec
import hypothesis
import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.cli.main import main
from cwas_dask.spelling import on_command_line
from tests import definitions, manual_study, support

hypothesis.settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the processes that tests start
gc.set_threshold(50_000)  # at the usual 700, the collector keeps walking the libraries' million objects


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _no_cluster_unless_asked():
    """A cluster takes seconds to start. Tests that want one make a client or run the command."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(autouse=True)
def _messages_as_the_command_prints_them():
    """So that a test can look for a flag. test_spelling.py covers what Python shows in its place."""
    with on_command_line():
        yield


@pytest.fixture(autouse=True)
def _no_pictures_unless_asked(request, monkeypatch):
    """Reports are written, but their pictures take seconds. Tests that want them are marked `pictures`."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setitem(
            sys.modules, "cwas_dask.report.pictures", SimpleNamespace(MOST_PHENOTYPES=4, pictures=lambda _: [])
        )


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """24 subjects on a small mask. The first ten voxels are more strongly connected in patients."""
    folder = tmp_path_factory.mktemp("study")
    mask, table = support.blob_mask(), support.phenotypes(24)
    series = support.noise(24, mask.sum())
    patients = (table.group == "patient").to_numpy()
    series[patients, :, :10] += 2.5 * support.noise(12, 1, seed=1)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return SimpleNamespace(
        folder=folder,
        store=folder / "cohort.zarr",
        mask=mask,
        series=series,
        table=table,
        cohort=support.volume_cohort(folder, series, mask),
        design=cw.Design(folder / "participants.tsv", test="group", covariates="age"),
        arguments=["--phenotypes", folder / "participants.tsv", "--test", "group", "--covariates", "age"],
    )


@pytest.fixture(scope="session")
def regions(tmp_path_factory):
    """30 subjects with 12 regions. The first four are more strongly connected in patients."""
    folder, table, series = tmp_path_factory.mktemp("regions"), support.phenotypes(30), support.noise(30, 12, 60)
    series[table.group == "patient", :, :4] += 0.8 * support.noise(15, 1, 60, seed=1)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return SimpleNamespace(
        store=folder / "cohort.zarr",
        series=series,
        z=definitions.fisher_z(series),
        table=table,
        cohort=support.region_cohort(folder, series),
        design=cw.Design(table, test="group", covariates="age"),
        arguments=["--phenotypes", folder / "participants.tsv", "--test", "group", "--covariates", "age"],
        communities=pd.DataFrame({"region": [f"R{n}" for n in range(12)], "community": np.repeat(list("abc"), 4)}),
    )


@pytest.fixture(scope="session")
def manual_files(tmp_path_factory):
    return manual_study.write_study(tmp_path_factory.mktemp("manual"))


@pytest.fixture(scope="module")
def s3():
    """An S3 mock on loopback, with the empty bucket `study`."""
    from moto.core.base_backend import BackendDict
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": support.S3_SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        filesystem = fsspec.filesystem("s3", use_listings_cache=False)
        filesystem.mkdir("study")
        yield filesystem
    server.stop()
    filesystem.clear_instance_cache()  # fsspec's connections and moto's buckets would outlive the server
    BackendDict.reset()


@pytest.fixture
def cwas(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(returncode=stop.value.code, stdout=out, stderr=err)

    return run
