"""Commands that make and describe stores."""

from typing import Annotated

from typer import Argument, Option

import cwas_dask as cw
from cwas_dask.cli import options as o


def ingest(
    source: Annotated[
        str,
        Argument(metavar="SOURCE", help="A folder, a quoted glob, or a table with participant_id and path."),
    ],
    store: Annotated[str, Argument(metavar="STORE", help="The store to write, such as cohort.zarr.")],
    mask: Annotated[str | None, Option(metavar="FILE", help="The voxels to keep.")] = None,
    mesh: Annotated[list[str] | None, Option(metavar="LEFT [RIGHT]", help="Meshes for surface data.")] = None,
    regions: Annotated[str | None, Option(metavar="rows|columns", help="Where text files have regions.")] = None,
    append: Annotated[bool, Option("--append", help="Add subjects to an existing store.")] = False,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Read scans into a cohort store."""
    with o.connected(scheduler, workers):
        cohort = cw.ingest(
            source,
            store,
            mask=mask,
            mesh=mesh,
            regions=regions,
            append=append,
            overwrite=overwrite,
            workers=workers,
        )
    print(f"{store}: {len(cohort.subjects):,} subjects, {cohort.n_nodes:,} nodes.")
