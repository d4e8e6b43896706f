"""A cluster's workers: whether there are any, and whether they have this package and sight of the files."""

import logging
import pkgutil
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from weakref import WeakSet

import dask
import distributed
from dask.utils import format_time, parse_timedelta
from distributed.comm import CommClosedError

from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.location import Location
from cwas_dask.io.storage.retry import redact
from cwas_dask.io.storage.zarr_files import ROOT
from cwas_dask.version import __version__

logger = logging.getLogger("cwas_dask")

_PATIENCE = "5 minutes"
_SCHEDULER = "the scheduler"
_NOT_FOUND = (ImportError, AttributeError)  # `resolve_name` raises either
_checked: WeakSet[distributed.Client] = WeakSet()
_watched: WeakSet[distributed.Client] = WeakSet()


def active_client() -> distributed.Client | None:
    """Return the client that Dask would use, if there is one. Its versions are checked the first time it is found.

    A lazy result may be computed without `save`, so the check cannot wait for the start of a run.
    """
    try:
        client = distributed.get_client()
    except ValueError:
        return None
    if client not in _checked and not client.asynchronous and _this_worker() is None:
        check_versions(client)
    return client


def _this_worker() -> distributed.Worker | None:
    try:
        return distributed.get_worker()
    except ValueError:
        return None


def _give_up_without_workers(client: distributed.Client, patience: float, ended: threading.Event) -> None:
    """Watch the cluster until `ended` is set.

    If work waits for `patience` seconds after the last worker has gone, set `ended` and cancel the work that was
    submitted since the watch began.
    """
    earlier = set(client.futures)
    any_yet = False  # whether there has been a worker
    since = None  # when work began to wait with no worker
    with suppress(Exception):  # the scheduler has gone, which whoever waits for it will see
        while True:
            waiting = [key for key, state in dict(client.futures).items() if key not in earlier and not state.done()]
            working = bool(client.nthreads())
            any_yet |= working
            if working or not waiting:
                since = None
            elif since is None:
                since = time.monotonic()
                logger.warning(
                    f"No worker is left. Waiting up to {format_time(patience)} for one."
                    if any_yet
                    else "Waiting for the scheduler's first worker."
                )
            elif any_yet and time.monotonic() - since >= patience:
                ended.set()
                client.cancel([distributed.Future(key, client) for key in waiting])
            if ended.wait(min(2, patience / 2)):
                return


@contextmanager
def watching(client: distributed.Client | None) -> Iterator[None]:
    """Raise a ConnectionError if the scheduler is lost, or if work waits too long after the last worker is."""
    if client is None or client in _watched:
        yield
        return
    patience = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None) or _PATIENCE)
    address = redact(client.scheduler.address)
    ended = threading.Event()
    threading.Thread(target=_give_up_without_workers, args=(client, patience, ended), daemon=True).start()
    _watched.add(client)
    try:
        yield
    except Exception as error:
        if ended.is_set() or type(error).__name__ == "NoWorkerError":
            raise ConnectionError(f"{address}: the scheduler has had no worker for {format_time(patience)}") from None
        lost = str(getattr(error, "reason", "")).startswith("scheduler") or isinstance(error, CommClosedError)
        if lost or client.status != "running":
            raise ConnectionError(f"{address}: the connection to the scheduler was lost") from None
        raise
    finally:
        ended.set()
        _watched.discard(client)


def wait_for_a_worker(client: distributed.Client) -> None:
    """Wait for the first worker, if the cluster has asked for some, as from a queue. Only then can it be checked."""
    if getattr(client.cluster, "plan", None) and not client.nthreads():
        logger.info("Waiting for the scheduler's first worker.")
        while client.cluster.plan and not client.nthreads():
            time.sleep(0.2)


def check_versions(client: distributed.Client) -> None:
    """Refuse a cluster that cannot run our tasks. Call this before sending it any function of ours."""
    reported = client.get_versions()
    processes = {_SCHEDULER: reported["scheduler"], **reported["workers"]}
    _check_python({name: versions["host"]["python"] for name, versions in processes.items()})
    _check_package(client, list(reported["workers"]))
    _checked.add(client)


def _check_python(pythons: Mapping[str, str]) -> None:
    """Refuse another minor version of Python, which the functions that Dask sends as bytecode can crash."""
    here = f"{sys.version_info.major}.{sys.version_info.minor}"
    minors = {name: ".".join(version.split(".")[:2]) for name, version in pythons.items()}
    _refuse_others("Python", here, minors)


def _check_package(client: distributed.Client, workers: list[str]) -> None:
    """Compare the cwas_dask that each process imports, by a function of the standard library that travels as a name.

    `Client.get_versions` reads pip's records. Those miss a package that is on PYTHONPATH, and are stale for a checkout.
    """
    name = "cwas_dask.version:__version__"
    try:
        answers = {_SCHEDULER: client.run_on_scheduler(pkgutil.resolve_name, name)}
    except _NOT_FOUND as error:
        answers = {_SCHEDULER: error}
    if workers:
        answers |= client.run(pkgutil.resolve_name, name, workers=workers, on_error="return")
    versions = {}
    for process, answer in answers.items():
        if isinstance(answer, _NOT_FOUND):
            versions[process] = "not installed"
        elif isinstance(answer, Exception):
            raise answer
        else:
            versions[process] = answer
    _refuse_others("cwas_dask", __version__, versions)


def _refuse_others(software: str, here: str, versions: Mapping[str, str]) -> None:
    others = [f"{process} ({version})" for process, version in versions.items() if version != here]
    if others:
        raise InputError(
            f"{software} is {here} here, but not on {listing(others)}. Install the same version on the scheduler "
            "and on every worker."
        )


def _sees(files: Sequence[Location]) -> bool:
    try:
        return all(file.exists() for file in files)
    except (OSError, InputError):
        return False


def blind_workers(client: distributed.Client, files: Sequence[Location]) -> list[str]:
    """Return the addresses of the workers that cannot see all these files."""
    return [address for address, sees in client.run(_sees, files).items() if not sees]


def _sees_store(store: Location, dask_worker: distributed.Worker) -> bool:
    """Tell whether this worker can see a store. Storage that does not answer at all is still a ConnectionError."""
    try:
        return (store / ROOT).exists()
    except ConnectionError as error:
        raise ConnectionError(f"{error}, on the worker {dask_worker.address}") from None
    except (OSError, InputError):
        return False


def _out_of_sight(store: Location, workers: Sequence[str]) -> InputError:
    return InputError(
        f"{store}: the {'workers' if len(workers) > 1 else 'worker'} {listing(workers, 3)} cannot read this store. "
        "Put it where every worker can, such as on S3, and give them its credentials."
    )


def check_workers_see(client: distributed.Client, store: Location) -> None:
    if blind := [address for address, sees in client.run(_sees_store, store).items() if not sees]:
        raise _out_of_sight(store, blind)


def check_sight(store: Location) -> None:
    """After a failed open, raise a clearer error if this is a worker that cannot see the store.

    A worker may have joined after the checks at the start of the run.
    """
    worker = _this_worker()
    if worker is not None and not _sees_store(store, worker):
        raise _out_of_sight(store, [worker.address]) from None


def seeing_client(files: Sequence[Location], otherwise: str) -> distributed.Client | None:
    """Return the active client if all its workers can see these files. If they cannot, log `otherwise`."""
    if client := active_client():
        wait_for_a_worker(client)
        check_versions(client)
        if not blind_workers(client, files):
            return client
        logger.info(otherwise)
    return None
