"""Where tasks run: the active client, or a local cluster started for the occasion."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from cwas_dask.errors import InputError, check_count, counted
from cwas_dask.io.storage.retry import redact
from cwas_dask.io.storage.workers import active_client, check_versions, wait_for_a_worker, watching
from cwas_dask.numerics.compiled.jit import compiling, say_compiling
from cwas_dask.spawning import MALLOC, spawning_cleanly, start_method
from cwas_dask.spelling import for_caller
from cwas_dask.threads import SharedSetting

logger = logging.getLogger("cwas_dask")

_COMPILING = "cwas-compiling"  # a topic of events
_TLS_FILES = "--tls-ca-file, --tls-cert and --tls-key"
_LOOPBACK = "127.0.0.1"
_SHARE_OF_MACHINE = 0.75
_LEAST_WORKER = 2 * 10**8
_LEAST_DEFAULT_MEMORY = 2 * 10**9
_MOST_DEFAULT_MEMORY = 16 * 10**9


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # per worker
    memory: int  # bytes per worker


def parse_memory(memory: str | int) -> int:
    """The bytes in a size such as "4GB"."""
    try:
        size = int(parse_bytes(memory))
    except (ValueError, TypeError, OverflowError):
        size = 0
    if not 0 < size < 10**15:
        raise InputError(f"--memory is {memory!r}. Give a size per worker, such as 4GB.")
    return size


def find_resources(workers: int | None, memory: str | int | None) -> Resources:
    """What the active client has, or else what a local cluster would get."""
    asked_memory = None if memory is None else parse_memory(memory)
    count = None if workers is None else check_count("workers", workers, 1)
    client = active_client()
    running = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    machine_memory = int(MEMORY_LIMIT * _SHARE_OF_MACHINE)
    if running:
        # The plan must fit the worker with the least memory for each thread.
        shapes = [(worker["memory_limit"] or machine_memory // len(running), worker["nthreads"]) for worker in running]
        limit, threads = min(shapes, key=lambda shape: shape[0] / shape[1])
        return Resources(count or len(running), threads, min(limit, asked_memory or limit))
    if client:  # an adaptive cluster, before its first worker
        return Resources(count or 1, 1, asked_memory or _LEAST_DEFAULT_MEMORY)
    if count is None:
        count = max(1, min(CPU_COUNT, machine_memory // (asked_memory or _LEAST_DEFAULT_MEMORY)))
    worker_memory = asked_memory or min(machine_memory // count, _MOST_DEFAULT_MEMORY)
    return Resources(count, 1, min(worker_memory, MEMORY_LIMIT))


@contextmanager
def scheduler_for(resources: Resources) -> Iterator[distributed.Client | None]:
    """The active client, or None if Dask is configured to use another scheduler, or else a new local cluster's.

    That cluster is the caller's alone. It is not Dask's default, so no other thread comes to depend on it.
    """
    client = active_client()
    if client or dask.config.get("scheduler", None):
        with watching(client):
            if client:
                wait_for_a_worker(client)
                check_versions(client)
            yield client
        return
    if resources.workers * _LEAST_WORKER > MEMORY_LIMIT:
        raise InputError(
            f"This machine's {format_bytes(MEMORY_LIMIT)} cannot hold {resources.workers:,} workers. Lower --workers."
        )
    logger.info(f"Starting {counted(resources.workers, 'local worker')}, {format_bytes(resources.memory)} each.")
    with local_client(resources, default=False) as client, watching(client):
        yield client


@contextmanager
def _local_settings() -> Iterator[None]:
    """Dask's settings for a local cluster. They must last as long as it does, since it replaces a worker that dies."""
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | MALLOC
    settings = {
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.worker.multiprocessing-method": start_method(),
        # No dashboard shows what these measure, and at their usual pace they take an eighth of a core.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    with spawning_cleanly(), dask.config.set(settings), silence_logging_cmgr(logging.CRITICAL):
        yield


_LOCAL_SETTINGS = SharedSetting(_local_settings)


@contextmanager
def local_client(resources: Resources, *, default: bool = True) -> Iterator[distributed.Client]:
    """Worker processes that listen on loopback only. Unless it is the `default`, no other thread finds the client."""
    with (
        _LOCAL_SETTINGS,
        distributed.LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            memory_limit=resources.memory,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=default) as client,
    ):
        client.subscribe_topic(_COMPILING, lambda _: say_compiling())
        client.run(_prepare_worker)
        yield client


def _prepare_worker(dask_worker: distributed.Worker) -> None:
    # An interrupt reaches the whole process group. The client then stops the workers, which print no tracebacks.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    compiling.tell = lambda: dask_worker.log_event(_COMPILING, None)


def _why_not_connected(address: str, error: Exception) -> str:
    secure = address.startswith("tls")
    cause = redact(str(error))
    if not isinstance(error, CommClosedError):
        mend = f"and the {_TLS_FILES}" if secure else "or leave it out"
        return f"no Dask scheduler answers there ({cause}). Check --scheduler, {mend}."
    mend = f"Check that {_TLS_FILES} are this cluster's" if secure else f"If it uses TLS, give tls:// and {_TLS_FILES}"
    return f"the connection was made, but then refused ({cause}). {mend}."


def _is_no_stale_timer(record: logging.LogRecord) -> bool:
    """The timer of Dask's batched sender can fire just as a closed client's loop stops, and asyncio then reports it."""
    error = record.exc_info[1] if record.exc_info else None
    return not (repr(error) == "TimeoutError('Timeout')" and "exception was never retrieved" in record.getMessage())


@contextmanager
def connect(address: str, tls: Mapping[str, str]) -> Iterator[distributed.Client]:
    """A client of a running scheduler. `tls` holds arguments of `distributed.Security`, over Dask's configuration."""
    security = distributed.Security(**tls)
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(f"{redact(address)}: TLS needs a certificate. Give {_TLS_FILES}.")
    try:
        client = distributed.Client(address, timeout=10, security=security)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{redact(address)}: {_why_not_connected(address, error)}") from None
    logging.getLogger("asyncio").addFilter(_is_no_stale_timer)  # for good, as the report may come at exit
    chatter = logging.getLogger("distributed.client")  # it logs tracebacks when the scheduler is lost
    with ExitStack() as stack:
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        stack.enter_context(client)
        stack.enter_context(watching(client))
        if not client.nthreads():
            logger.info("Waiting for the scheduler's first worker.")
            client.wait_for_workers(1)
        yield client


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Act on Ctrl-C only at the end. Raised in the middle of an import, it can be swallowed, and the run goes on."""
    usual_handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual_handler):
        yield
        return
    interrupted = threading.Event()
    signal.signal(signal.SIGINT, lambda _number, _frame: interrupted.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        if interrupted.is_set():
            usual_handler(signal.SIGINT, None)


def compute_each(
    client: distributed.Client | None,
    graph: dict[Any, Any],
    keys: list[Any],
    finished: Callable[[Any, Any], None],
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """Compute `keys`, calling `finished(key, value)` as each arrives, and `meanwhile` if workers leave us idle.

    Without a client, they run on the scheduler that Dask is configured to use.
    """
    if client is None:
        wanted = set(keys)

        def after_task(key: Any, value: Any, *_: Any) -> None:
            if key in wanted:
                finished(key, value)

        scheduler = dask.base.get_scheduler() or dask.get
        # As an argument, the callback sees only these tasks, and none of another thread's.
        scheduler(graph, keys, callbacks=[(None, None, None, after_task, None)])
        return
    futures = client.get(graph, keys, sync=False)
    try:
        with _interrupts_deferred():
            meanwhile()
        for future in distributed.as_completed(futures, loop=client.loop):
            finished(future.key, future.result())
            future.release()
    except distributed.KilledWorker:
        raise ChildProcessError(
            for_caller("several workers died on one block; if they ran out of memory, lower --memory")
        ) from None
    finally:
        if client.status == "running":
            client.cancel(futures)
