"""How local workers start. Nothing heavy is imported here, so that a command can begin with it."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from typing import Any

# Dask has glibc return freed memory at once, so that each seed's temporaries are page-faulted in anew.
MALLOC = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**24)}
YOUNG_OBJECTS = 50_000  # between garbage collections; at the usual 700, they take a fifth of the time of imports
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

_method = "spawn"


def start_method() -> str:
    """How `multiprocessing` should start a worker: "spawn", or "forkserver" after `import_ahead`."""
    return _method


def import_ahead() -> None:
    """Have another process import what workers need while this one does the same; workers are then forked from it.

    That process keeps the present environment for good, so this suits a command and not a notebook.
    """
    global _method
    if sys.platform != "linux":
        return
    forkserver.set_forkserver_preload(["cwas_dask.cli.preload"])
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited, so that it prints no traceback
    with spawning_cleanly(), suppress(OSError):  # such as a TMPDIR too long for a socket
        same_modules = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
        os.environ.update(MALLOC | _ONE_THREAD | same_modules)
        forkserver.ensure_running()
        _method = "forkserver"
    signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def spawning_cleanly() -> Iterator[None]:
    """Keep workers from running the user's script again, and their settings out of its environment.

    A spawned process imports `__main__` if it can find it. Ours need nothing from there, so hiding it
    spares scripts the `if __name__ == "__main__"` guard.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    before = dict(os.environ)
    try:
        yield
    finally:
        main.update(hidden)
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
