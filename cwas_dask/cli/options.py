"""Options that several commands share."""

from contextlib import AbstractContextManager, nullcontext
from typing import Annotated, Any

from typer import Argument, Option

from cwas_dask.errors import InputError

Store = Annotated[str, Argument(metavar="STORE", help="The cohort store, from `cwas ingest`.")]
Out = Annotated[str, Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]

SeedMask = Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="Test only these nodes.")]

Workers = Annotated[int | None, Option(metavar="N", help="Local workers.  [default: one per core]")]
Memory = Annotated[str | None, Option(metavar="SIZE", help="Memory per worker, such as 4GB.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]


def connected(scheduler: str | None, workers: int | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    if workers is not None:
        raise InputError("--workers sizes a local cluster, and --scheduler names another. Give one of them.")
    from cwas_dask.engine.client import connect

    return connect(scheduler)
