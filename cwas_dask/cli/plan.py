"""`cwas plan`."""

from typing import Annotated, Any

from typer import Argument, Option

import cwas_dask as cw
from cwas_dask.cli import options as o


def plan(
    store: Annotated[str | None, Argument(metavar="[STORE]", help="A cohort store; or give the sizes.")] = None,
    subjects: Annotated[int | None, Option(metavar="N")] = None,
    nodes: Annotated[int | None, Option(metavar="N")] = None,
    frames: Annotated[int | None, Option(metavar="N", help="Per subject, after any compression.")] = None,
    space: Annotated[str, Option(metavar="volume|surface|regions")] = "volume",
    method: Annotated[str, Option(metavar="NAME", help="skpcr, mdmr, lskm or aspu.")] = "skpcr",
    permutations: o.Permutations = 2000,
    components: o.Components = None,
    solver: o.Solver = None,
    seed_mask: o.SeedMask = None,
    workers: Annotated[int | None, Option(metavar="N", help="Single-threaded workers to plan for.")] = None,
    memory: o.Memory = None,
) -> None:
    """Estimate a run's blocks, memory, reading and time."""
    options: dict[str, Any] = dict(locals())
    del options["store"]
    print(cw.plan(cw.open_cohort(store) if store else None, **options))
    print("Times are projected from short trials on this machine.")
