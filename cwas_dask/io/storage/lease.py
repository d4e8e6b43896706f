"""One writer at a time for a folder, on any file system.

The holder keeps changing a small file. A lease whose file has stopped changing belongs to a run that died,
and is taken over. No two machines' clocks are compared.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location

logger = logging.getLogger("cwas_dask")

LEASE = ".lease"
BEAT_SECONDS = 4.0
_BEATS_MISSED = 5


def _read(file: Location) -> dict[str, Any] | None:
    """Return the holder of a lease, or None if there is none."""
    try:
        return dict(json.loads(file.read()))
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except (ValueError, TypeError):  # made but not yet written, or damaged
        return {}


def _machine() -> list[object]:
    """Identify this host, and this container within it, which is where a process id has meaning."""
    namespace = "/proc/self/ns/pid"
    return [socket.gethostname(), os.readlink(namespace) if os.path.exists(namespace) else ""]


def _is_alive(file: Location, holder: dict[str, Any]) -> bool:
    """Tell whether a lease's holder still runs: by its process if it is here, or else by waiting for its next beat."""
    pid, started = holder.get("pid"), holder.get("started")
    if holder.get("machine") == _machine() and isinstance(pid, int) and pid > 0 and isinstance(started, float):
        try:
            process = psutil.Process(pid)
            return bool(abs(process.create_time() - started) < 5 and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False
    logger.info(f"{file.parent}: checking whether the run that last wrote here is still going.")
    for _ in range(_BEATS_MISSED):
        time.sleep(BEAT_SECONDS)
        if (now := _read(file)) != holder:
            return now is not None
    return False


@contextmanager
def lease(folder: Location) -> Iterator[Callable[[], None]]:
    """Be the only writer in `folder`. Yields a check to call before each step that two writers must not share."""
    file = folder / LEASE
    busy = InputError(f"{folder}: another run is writing here. Wait for it to end, or choose another place.")
    this_run = {
        "id": uuid.uuid4().hex,
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }
    holder = _read(file)
    if holder is not None:
        if _is_alive(file, holder) or _read(file) not in (holder, None):
            raise busy
        file.remove()
    # If the answer to our write was lost, the second try finds a file, and it is our own.
    if not file.create(json.dumps(this_run).encode()) and _read(file) != this_run:
        raise busy
    stop = threading.Event()

    def check() -> None:
        if (_read(file) or {}).get("id") != this_run["id"]:
            raise busy

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError, InputError):  # the run itself reports a full disk or a lost lease
                check()
                file.write(json.dumps(this_run | {"beat": time.time()}).encode())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield check
    finally:
        stop.set()
        thread.join()
        with suppress(OSError, InputError):
            check()
            file.remove()
