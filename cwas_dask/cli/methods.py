"""A command per method."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import cwas_dask as cw
from cwas_dask.cli import options as o

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: "xr.Dataset", out: str) -> None:
    print(f"{result.sizes['node']:,} nodes tested; the smallest p is {float(result.p.min()):.2g}.")
    print(f"  p <= 0.05, uncorrected: {int((result.p <= 0.05).sum()):,}")
    print(f"  p <= 0.05, FDR:         {int((result.p_fdr <= 0.05).sum()):,}")
    print(f"Results are in {out}")


def skpcr(
    store: o.Store,
    phenotypes: o.Phenotypes,
    test: o.Test,
    out: o.Out,
    covariates: o.Covariates = None,
    id_column: o.IdColumn = None,
    missing: o.Missing = None,
    permutations: o.Permutations = 2000,
    random_state: o.RandomState = 0,
    seed_mask: o.SeedMask = None,
    components: Annotated[int | None, Option(metavar="K", help="The most components to use.")] = None,
    operator: Annotated[str | None, Option(metavar="NAME", help="laplacian or identity.")] = None,
    cache: Annotated[str | None, Option(metavar="DIR", help="Where to keep components.")] = None,
    no_cache: Annotated[bool, Option("--no-cache", help="Keep no components.")] = False,
    workers: o.Workers = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Structured kernel principal component regression."""
    cohort = cw.open_cohort(store)
    design = cw.Design(phenotypes, test=test, covariates=covariates, id_column=id_column, missing=missing or None)
    with o.connected(scheduler, workers):
        result = cw.skpcr(
            cohort,
            design,
            permutations=permutations,
            random_state=random_state,
            components=components,
            operator=operator,
            seed_mask=seed_mask or None,
            cache=False if no_cache else cache,
            workers=workers,
            memory=memory,
        )
        summarise(cw.save(cw.correct(result), out, overwrite=overwrite), out)
