"""`dask scheduler` and `dask worker` as processes of their own, over TLS, with everything on S3 (moto, on loopback)."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import distributed
import pytest
import xarray as xr

import cwas_dask as cw
from tests import support
from tests.support import S3_SECRET, wait_for

pytestmark = pytest.mark.slow

PERMUTATIONS = 4000


@pytest.fixture(scope="module")
def cluster(s3, study, tmp_path_factory):
    folder, security = tmp_path_factory.mktemp("cluster"), distributed.Security.temporary()
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    tls = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    with ExitStack() as stack:

        def start(*words, **options):
            words = [sys.executable, "-m", *words, *tls]
            log = stack.enter_context((folder / "log").open("a"))
            process = subprocess.Popen(list(map(str, words)), stdout=log, stderr=log, **{"cwd": folder} | options)
            stack.callback(lambda: (process.kill(), process.wait()))
            return process

        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--protocol", "tls"]
        start("dask", "scheduler", *private, "--port", 0, "--scheduler-file", folder / "scheduler.json")
        text = wait_for(lambda: (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text())
        address = json.loads(text)["address"]
        client = stack.enter_context(distributed.Client(address, security=security, set_as_default=False))

        def add_worker(**options):
            before = set(client.nthreads())
            worker = start(
                "dask", "worker", address, *private, "--no-nanny", "--nthreads", 1, "--memory-limit", "1GB", **options
            )
            wait_for(lambda: set(client.nthreads()) - before)
            return worker

        add_worker()
        for file in [*study.folder.glob("*.nii.gz"), study.folder / "scans.csv", study.folder / "participants.tsv"]:
            s3.pipe_file(f"study/{file.name}", file.read_bytes())
        remote = ["--scheduler", address, *tls]
        done = support.command(
            "ingest", "s3://study/scans.csv", "s3://study/c.zarr", "--mask", "s3://study/mask.nii.gz", *remote
        )
        assert done.returncode == 0, done.stderr
        assert "cannot see" not in done.stderr
        design = ["--phenotypes", "s3://study/participants.tsv", *study.arguments[2:], "--permutations", PERMUTATIONS]
        yield SimpleNamespace(
            client=client, add_worker=add_worker, start=start, address=address, remote=remote, log=folder / "log",
            skpcr=["skpcr", "s3://study/c.zarr", *design],
        )  # fmt: skip


@pytest.fixture(scope="module")
def expected(study):
    return cw.correct(cw.skpcr(study.cohort, study.design, permutations=PERMUTATIONS)).compute()


def blocks_done(s3, out):
    return len([name for name in s3.find(f"study/{out}/.work") if name.endswith(".done")])


def test_the_result_equals_the_local_one(s3, cluster, expected):
    done = support.command(*cluster.skpcr, *cluster.remote, "--out", "s3://study/plain")
    assert done.returncode == 0, done.stderr
    xr.testing.assert_equal(xr.open_zarr("s3://study/plain/result.zarr"), expected)
    assert s3.find("study/c.zarr.cache")
    assert s3.exists("study/plain/p_fwe_tfce.nii.gz")
    assert (
        S3_SECRET
        not in done.stdout + done.stderr + cluster.log.read_text() + s3.cat("study/plain/provenance.json").decode()
    )


def test_after_a_worker_is_killed_in_the_middle_of_a_block(s3, cluster, expected):
    victim = cluster.add_worker()
    (address,) = [worker for worker, pid in cluster.client.run(os.getpid).items() if pid == victim.pid]
    run = cluster.start(
        "cwas_dask", *cluster.skpcr, "--no-cache", "--scheduler", cluster.address, "--out", "s3://study/lost"
    )
    wait_for(lambda: any("keep-" in str(key) for key in cluster.client.processing()[address]))
    victim.kill()
    assert run.wait(300) == 0, cluster.log.read_text()
    xr.testing.assert_equal(xr.open_zarr("s3://study/lost/result.zarr"), expected)


def test_after_the_client_is_killed_and_restarted(cwas, s3, cluster, expected):
    arguments = [*cluster.skpcr, "--no-cache", "--out", "s3://study/again"]
    run = cluster.start("cwas_dask", *arguments, "--scheduler", cluster.address)
    wait_for(lambda: blocks_done(s3, "again"))
    run.kill()
    run.wait()
    assert not s3.exists("study/again/provenance.json")
    done = cwas(*arguments, *cluster.remote)
    assert "Resuming" in done.stderr
    xr.testing.assert_equal(xr.open_zarr("s3://study/again/result.zarr"), expected)


def test_many_phenotypes_after_a_worker_and_then_the_client_are_killed(cwas, s3, cluster, study):
    arguments = ["phewas", "s3://study/c.zarr", "--phenotypes", "s3://study/participants.tsv", "--test", "*"]
    arguments += ["--max-permutations", 20_000, "--no-cache", "--no-report", "--out", "s3://study/many"]
    victim = cluster.add_worker()
    (address,) = [worker for worker, pid in cluster.client.run(os.getpid).items() if pid == victim.pid]
    run = cluster.start("cwas_dask", *arguments, "--scheduler", cluster.address)
    wait_for(lambda: any("keep-" in str(key) for key in cluster.client.processing()[address]))
    victim.kill()
    wait_for(lambda: blocks_done(s3, "many"))
    run.kill()
    run.wait()
    assert not s3.exists("study/many/provenance.json")
    spare = cluster.add_worker()  # so that the blocks are cut as before
    assert "Resuming" in cwas(*arguments, *cluster.remote).stderr
    spare.kill()
    with pytest.warns(cw.CwasWarning):
        local = cw.phewas(
            study.cohort, cw.Design(study.table, test="*"), max_permutations=20_000, cache=False
        ).compute()
    xr.testing.assert_allclose(xr.open_zarr("s3://study/many/result.zarr"), local)


def test_the_sampled_solver_after_a_worker_and_then_the_client_are_killed(cwas, s3, cluster, tmp_path):
    mask, table = support.blob_mask(), support.phenotypes(60)
    cohort = support.volume_cohort(tmp_path, support.noise(60, mask.sum()), mask)
    s3.put(str(tmp_path / "cohort.zarr"), "study/sixty.zarr", recursive=True)
    table.to_csv(tmp_path / "table.csv")
    arguments = ["skpcr", "s3://study/sixty.zarr", "--phenotypes", tmp_path / "table.csv", "--test", "score"]
    arguments += ["--solver", "sampled", "--no-cache", "--no-report", "--out", "s3://study/sampled"]
    victim = cluster.add_worker()
    (address,) = [worker for worker, pid in cluster.client.run(os.getpid).items() if pid == victim.pid]
    run = cluster.start("cwas_dask", *arguments, "--scheduler", cluster.address)
    wait_for(lambda: any("Learning-" in str(key) for key in cluster.client.processing()[address]))
    victim.kill()
    wait_for(lambda: any("Mapping-" in str(keys) for keys in cluster.client.processing().values()))
    run.kill()
    run.wait()
    spare = cluster.add_worker()  # so that the steps are cut as before
    said = cwas(*arguments, *cluster.remote).stderr
    spare.kill()
    wait_for(lambda: len(cluster.client.nthreads()) == 1)
    assert ("Learning" in said, "Projecting" in said) == (False, True), said
    local = cw.skpcr(cohort, cw.Design(table, test="score"), solver="sampled", cache=False)
    xr.testing.assert_allclose(xr.open_zarr("s3://study/sampled/result.zarr").score, local.score, atol=1e-3)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"__init__.py": "", "version.py": "__version__ = '0.0.1'"}, "(0.0.1)"),
        ({"__init__.py": "raise ImportError"}, "(not installed)"),
    ],
)
def test_a_worker_without_this_version_is_reported_at_the_start(cwas, cluster, tmp_path, files, words):
    (tmp_path / "cwas_dask").mkdir()
    for name, text in files.items():
        (tmp_path / "cwas_dask" / name).write_text(text)
    odd = cluster.add_worker(cwd=tmp_path)
    done = cwas(*cluster.skpcr, *cluster.remote, "--out", tmp_path / "out")
    odd.kill()
    wait_for(lambda: len(cluster.client.nthreads()) == 1)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_places_that_only_the_client_can_see(cwas, cluster, study, expected):
    """`memory://` is private to each process, as a laptop's disk is to a cloud's workers."""
    done = cwas(*cluster.skpcr, *cluster.remote, "--out", "memory://private/out")
    assert done.returncode == 0, done.stderr
    xr.testing.assert_equal(xr.open_zarr("memory://private/out/result.zarr"), expected)
    done = cwas("ingest", study.folder / "scans.csv", "memory://private/c.zarr", *cluster.remote)
    assert (done.returncode, "this machine reads them" in done.stderr) == (0, True)
    done = cwas("skpcr", "memory://private/c.zarr", *study.arguments, *cluster.remote, "--out", "s3://study/blind")
    assert (done.returncode, "cannot read this store" in done.stderr) == (2, True)
