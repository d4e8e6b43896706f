"""Commands that make and describe stores."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

from typer import Argument, Option

import cwas_dask as cw
from cwas_dask.cli import shared_options as shared
from cwas_dask.errors import InputError
from cwas_dask.io.storage.retry import redact

Source = Annotated[
    str, Argument(metavar="SOURCE", help="A folder, a quoted glob, or a table with participant_id and path.")
]
Filters = Annotated[list[str] | None, Option("--filter", metavar="KEY=VALUE", help="Such as task=rest; repeatable.")]


def _parse_filters(pairs: list[str]) -> dict[str, str]:
    """Turn KEY=VALUE words into a dictionary. The values of a repeated key are joined by commas."""
    filters: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        if not value:
            raise InputError(f"--filter {pair}: a filter is KEY=VALUE, such as task=rest.")
        filters[key] = f"{filters[key]},{value}" if key in filters else value
    return filters


def ingest(
    source: Source,
    store: Annotated[str, Argument(metavar="STORE", help="The store to write, such as cohort.zarr.")],
    filters: Filters = None,
    sessions: Annotated[str, Option(metavar="join|apart", help="apart keeps a unit for each session.")] = "join",
    mask: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="The nodes to keep.")] = None,
    mask_threshold: Annotated[float | None, Option(metavar="X", help="Keep the mask's values above this.")] = None,
    resample_mask: Annotated[bool, Option("--resample-mask", help="Move the mask to the scans' grid.")] = False,
    voxel_size: Annotated[float | None, Option(metavar="MM", help="Average onto a coarser grid.")] = None,
    mesh: Annotated[list[str] | None, Option(metavar="LEFT [RIGHT]", help="Meshes for surfaces and CIFTI.")] = None,
    regions: Annotated[str | None, Option(metavar="rows|columns", help="Where series have their regions.")] = None,
    matrices: Annotated[str | None, Option(metavar="r|z", help="The scale of connectivity matrices.")] = None,
    confounds: Annotated[str | None, Option(metavar="NAMES", help="To regress, such as motion,wm_csf.")] = None,
    band_pass: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The band to keep, in Hz.")
    ] = None,
    scrub: Annotated[float | None, Option(metavar="MM", help="Drop frames that moved more than this.")] = None,
    fwhm: Annotated[float | None, Option(metavar="MM", help="Smooth by this much.")] = None,
    tr: Annotated[float | None, Option(metavar="SECONDS", help="The repetition time, if the files lack it.")] = None,
    min_coverage: Annotated[float | None, Option(metavar="SHARE", help="Keep nodes that this share has.")] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="IDS", help="Subjects to leave out, with commas; repeatable.")
    ] = None,
    tolerance: Annotated[float, Option(metavar="X", help="Compression's most change in r; 0 for none.")] = 1e-5,
    bits: Annotated[
        int | None, Option(metavar="16|32", help="Per value; by default 16 if 32 would pass 30 GB.")
    ] = None,
    append: Annotated[bool, Option("--append", help="Add subjects to an existing store.")] = False,
    overwrite: shared.Overwrite = False,
    workers: shared.Workers = None,
    remote: shared.ClusterOptions = shared.LOCAL,
) -> None:
    """Read scans into a cohort store."""
    options: dict[str, Any] = locals() | {"filters": _parse_filters(filters or [])}
    with options.pop("remote").connected(workers):
        cohort = cw.ingest(**options)
    print(f"{redact(store)}: {cohort._store.headcount}, {cohort.n_nodes:,} nodes.")


def info(
    store: Annotated[str, Argument(metavar="STORE", help="A cohort store, or the output folder of a run.")],
    verify: Annotated[bool, Option("--verify", help="Check all contents, even if large or remote.")] = False,
) -> None:
    """Describe a cohort store or a result, and check that it is whole."""
    from cwas_dask.cohort.cohort import describe
    from cwas_dask.cohort.damage import check_whole
    from cwas_dask.display import facts_text
    from cwas_dask.io.storage.location import Location
    from cwas_dask.output.whole import describe_result, is_result

    place = Location.of(store)
    if is_result(place):
        print(facts_text(describe_result(place, verify)))
        return
    opened = cw.open_cohort(store)._store
    size, contents_checked = check_whole(opened, verify)
    if contents_checked:
        checked = "the contents of every file"
    else:
        checked = "presence and sizes only. Add --verify to check the series"
    print(facts_text(describe(opened, size) | {"Checked": checked}))


@dataclass(frozen=True)
class _TableOrDesign(shared.OptionalDesign):
    """The design of `cwas qc`, whose table is of use even when nothing is tested."""

    phenotypes: Annotated[
        list[str] | None, Option(metavar="TABLE", help="A row per subject, for motion, site and --test; repeatable.")
    ] = None


def qc(
    store: shared.Store,
    out: shared.Out,
    design: _TableOrDesign,
    motion: Annotated[str | None, Option(metavar="COLUMN", help="The table's mean framewise displacement.")] = None,
    site: Annotated[str | None, Option(metavar="COLUMN", help="The table's sites.")] = None,
    coordinates: Annotated[str | None, Option(metavar="TABLE", help="The regions' x, y and z in mm.")] = None,
    overwrite: shared.Overwrite = False,
    workers: shared.Workers = None,
    remote: shared.ClusterOptions = shared.LOCAL,
) -> None:
    """Measure data quality, and how it goes with motion, site and phenotypes."""
    if any(design.phenotypes or ()) and not design.test and not design.covariates:
        design = replace(design, covariates="1")  # a design needs a term, so a table alone gets the intercept
    options: dict[str, Any] = {"motion": motion, "site": site, "coordinates": coordinates, "workers": workers}
    with remote.connected(workers):
        table = cw.qc(cw.open_cohort(store), design.design(), out=out, overwrite=overwrite, **options)
    print(f"{table.attrs['summary']}\nqc.tsv and qc.html are in {redact(out)}")
