"""How compiled kernels are built, and how many threads the libraries under them use."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any, TypeVar, cast

import locket
import numba
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit below finds it)
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import ThreadpoolController

from cwas_dask.numerics.compiled.simd import LANES
from cwas_dask.threads import SharedSetting

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_PATIENCE = 60  # seconds to wait for another process's compiling, in case that process is suspended


@cache
def say_compiling() -> None:
    """Tell the user, once."""
    logging.getLogger("cwas_dask").info("Compiling for this processor. This takes some seconds at first use.")


class _Compiling(event.Listener):
    """Calls `tell` when one of our kernels is not in the cache. A worker replaces it, to tell its client."""

    def __init__(self) -> None:
        self.tell: Callable[[], object] = say_compiling

    def on_start(self, started: event.Event) -> None:
        if hasattr(started.data["dispatcher"], "cwas_kernel"):
            self.tell()

    def on_end(self, ended: event.Event) -> None:
        pass


compiling = _Compiling()
event.register("numba:compile", compiling)


def _take_turns(dispatcher: Any) -> None:
    """Have one process compile a kernel, while the others wait and then load it.

    numba's cache has no lock: two processes that save different signatures at once can give them the same file.
    """
    load_or_compile = dispatcher.compile
    file = os.path.join(dispatcher.stats.cache_path, f"{dispatcher.__module__}.{dispatcher.__name__}.lock")

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as turn:  # in this order, since kernels compile those that they call
            with suppress(OSError, locket.LockError):  # some shared file systems have no locks
                turn.enter_context(locket.lock_file(file, timeout=_PATIENCE, retry_period=0.01))
            return load_or_compile(signature)

    dispatcher.compile = in_turn


def kernel(function: Function) -> Function:
    """Compile at first use. Sums may be reordered so that they vectorise; NaN keeps its meaning."""
    # This names the cache's files. numba keys them by the processor it compiles for, which can be a generic one.
    function.__qualname__ += f"_x{LANES}"
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is not function:  # as it is with NUMBA_DISABLE_JIT
        dispatcher.cwas_kernel = True
        if dispatcher.stats.cache_path:
            _take_turns(dispatcher)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A part of a kernel that is called too often to pay for passing its arrays."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


_pools = cache(ThreadpoolController)  # finding the libraries takes milliseconds
_one_thread = SharedSetting(lambda: _pools().limit(limits=1))


def one_thread() -> SharedSetting:
    """Hold BLAS to one thread. The limit is per process, so only the last task to leave lifts it."""
    return _one_thread
