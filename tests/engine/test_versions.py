"""A cluster that cannot run our tasks is refused before it is sent any function, since one could crash it."""

import pickle
import sys

import distributed
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask.io.storage import workers
from tests.support import refused

pytestmark = pytest.mark.slow

MAJOR, MINOR = sys.version_info[:2]


@pytest.fixture(scope="module")
def cluster():
    private = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, scheduler_kwargs={"dashboard": False}, **private
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def computed(study):
    return cw.mdmr(study.cohort, study.design, permutations=19).compute(scheduler="threads")


@pytest.fixture
def client(cluster, study, computed):
    with distributed.Client(cluster) as client:
        yield client


def report_python(monkeypatch, process, version):
    """Have the scheduler, or a worker, answer Dask's question about versions with another Python."""

    def versions(packages=None):
        reported = distributed.versions.get_versions(packages)
        reported["host"]["python"] = reported["packages"]["python"] = version
        return reported

    monkeypatch.setitem(process.handlers, "versions", versions)


def record_sending(monkeypatch, client):
    """The arguments of each call by which the client sends functions to its cluster."""
    sent = []

    def recording(send):
        return lambda *arguments, **options: (sent.append(arguments), send(*arguments, **options))[1]

    for name in ("run", "run_on_scheduler", "_graph_to_futures"):
        monkeypatch.setattr(client, name, recording(getattr(client, name)))
    return sent


USES = {
    "ingest": lambda study, _, out: cw.ingest(study.folder / "scans.csv", out, mask=study.folder / "mask.nii.gz"),
    "compute": lambda study, *_: cw.mdmr(study.cohort, study.design, permutations=19).compute(),
    "components": lambda study, *_: cw.components(study.cohort, cache=False).compute(),
    "save": lambda _, computed, out: cw.save(computed, out),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("odd", ["scheduler", "worker"])
def test_another_minor_python_is_sent_nothing(cluster, client, study, computed, tmp_path, monkeypatch, odd, use):
    process = cluster.scheduler if odd == "scheduler" else cluster.workers[0]
    report_python(monkeypatch, process, f"{MAJOR}.{MINOR + 1}.0.final.0")
    sent = record_sending(monkeypatch, client)
    name = "the scheduler" if odd == "scheduler" else process.address
    with refused(f"Python is {MAJOR}.{MINOR} here", f"{name} ({MAJOR}.{MINOR + 1})", "Install the same version"):
        USES[use](study, computed, tmp_path / "out")
    assert sent == []


def test_another_patch_of_python_is_accepted(cluster, client, study, computed, monkeypatch):
    report_python(monkeypatch, cluster.workers[0], f"{MAJOR}.{MINOR}.99.final.0")
    xr.testing.assert_allclose(cw.mdmr(study.cohort, study.design, permutations=19).compute(), computed)


def test_the_check_sends_no_bytecode_and_needs_nothing_of_ours(client, monkeypatch):
    sent = record_sending(monkeypatch, client)
    workers.check_versions(client)
    assert sent
    for function, *_ in sent:
        assert pickle.loads(pickle.dumps(function)) is function  # pickle sends only names, and refuses a local function
        assert function.__module__ in sys.stdlib_module_names


def test_a_cluster_is_checked_again_when_a_run_starts(cluster, client, study, tmp_path, monkeypatch):
    result = cw.mdmr(study.cohort, study.design, permutations=19)
    report_python(monkeypatch, cluster.workers[0], f"{MAJOR}.{MINOR + 1}.0.final.0")
    with refused("Python is"):
        cw.save(result, tmp_path / "out")
