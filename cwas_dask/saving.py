"""Computing results and writing them out."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.engine.block_cache import BlockCache, DamagedPiece
from cwas_dask.engine.checkpoints import Checkpoints
from cwas_dask.engine.client import scheduler_for
from cwas_dask.engine.graph import DRAW
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError, warn
from cwas_dask.io.images.atlas import Atlas
from cwas_dask.io.storage.lease import LEASE, lease
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.storage.workers import active_client, blind_workers
from cwas_dask.output.driver_files import DRIVERS, DRIVERS_TABLE, driver_files
from cwas_dask.output.files import file_names, result_files
from cwas_dask.output.folder import REPORT, check_folder, held_record
from cwas_dask.output.identity import check_same_values, key_to_save, saving_keys
from cwas_dask.output.replacing import ALSO, companions, put_in_place, remove_companions, write_folder
from cwas_dask.output.work_folder import WORK, checkpoint_folders, clear_work, discard_drafts
from cwas_dask.progress import busy
from cwas_dask.report.page import draw_report, prepare_reports
from cwas_dask.report.summary import summary
from cwas_dask.results.attributes import RESULT, check_result, open_result
from cwas_dask.results.cluster_table import node_labels
from cwas_dask.results.selected import as_selected
from cwas_dask.seed_maps.drivers import can_describe, describe_drivers

logger = logging.getLogger("cwas_dask")

_NULL_CHUNKS = {"node": 4096, DRAW: 128}
_MOST_REDOS = 2  # how often damaged checkpoints are computed again before the error is raised


@with_shared_text
def save(
    result: xr.Dataset,
    out: Pathlike,
    *,
    atlas: Atlas | None = None,
    atlas_labels: Pathlike | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
) -> xr.Dataset:
    """Compute a result and write ``result.zarr``, maps, tables, ``provenance.json`` and ``report.html``.

    It runs on the active Dask client, or else on a local cluster that it starts and stops. Finished blocks are kept
    as it goes, so the same call resumes after an interruption.

    Parameters
    ----------
    result : xarray.Dataset
        What a method or `correct` returned.
    out : path
        The folder to write in, which may be a URL.
    %(atlas)s
    %(atlas_labels)s
    overwrite : bool, default False
        Whether to replace a different result that is already in `out`. That happens only once the new one is whole.
    report : bool, default True
        Whether to write ``report.html``. It takes a few seconds to draw and, to show what drives a node-wise finding,
        one more read of the cohort.
    %(progress)s

    Returns
    -------
    xarray.Dataset
        The saved result, opened from ``result.zarr``.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> result = cw.correct(cw.mdmr(cw.open_cohort("cohort.zarr"), design, permutations=99))
    >>> saved = cw.save(result, "out/mdmr", report=False, progress=False)
    >>> saved.p_fdr.dims
    ('node',)
    """
    return save_all(
        {out: result}, atlas=atlas, atlas_labels=atlas_labels, overwrite=overwrite, report=report, progress=progress
    )[0]


@with_shared_text
def save_all(
    results: Mapping[Pathlike, xr.Dataset],
    *,
    atlas: Atlas | None = None,
    atlas_labels: Pathlike | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
) -> list[xr.Dataset]:
    """Compute several results together, and write each to its folder as `save` does.

    Methods that need the same summaries of the connectivity share one pass over the data.

    Parameters
    ----------
    results : dict of path to xarray.Dataset
        Each result, under the folder to write it in.
    %(atlas)s
    %(atlas_labels)s
    overwrite : bool, default False
        Whether to replace different results that are already in the folders. None is replaced until all are whole.
    report : bool, default True
        Whether to write a ``report.html`` for each result.
    %(progress)s

    Returns
    -------
    list of xarray.Dataset
        The saved results, in the order of `results`.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> mdmr = cw.correct(cw.mdmr(cohort, design, permutations=99))
    >>> lskm = cw.correct(cw.lskm(cohort, design, permutations=99))
    >>> saved = cw.save_all({"out/mdmr": mdmr, "out/lskm": lskm}, report=False, progress=False)
    >>> [result.attrs["method"] for result in saved]
    ['mdmr', 'lskm']
    """
    folders = [Location.of(out) for out in results]
    if not folders or len(set(map(_resolved, folders))) < len(folders):
        raise InputError("Give each result a folder of its own, as in {'out/mdmr': result}.")
    outputs = []
    for folder, result in zip(folders, results.values(), strict=True):
        result = as_selected(check_result(result))
        keys = saving_keys(result)
        _check_source(result, folders)
        names = list(file_names(result))
        if report:
            names.append(REPORT)
        if report and can_describe(result):
            names += [DRIVERS, DRIVERS_TABLE]
        labels = node_labels(result, atlas, atlas_labels)
        if labels is not None and not {"clusters.tsv", "fc_clusters.tsv", "findings.tsv"}.intersection(names):
            warn(f"{folder}: the atlas is not used, since this result has no clusters to label. Leave it out.")
        result = result.assign_attrs(key=key_to_save(folder, keys))
        outputs.append(_Output(folder, result, keys, names, labels, overwrite, report))
    for output in outputs:
        output.check()
    with ExitStack() as leases:
        lease_checks = [leases.enter_context(lease(folder)) for folder in folders]

        def check_leases() -> None:
            """Raise an error if another run has taken over any of the folders."""
            for check in lease_checks:
                check()

        drafts = _compute_and_write(outputs, check_leases, progress)
        # Nothing is replaced until every result is written, since any of them may read from any of the folders.
        for output in outputs:
            draft = drafts[output.folder]
            if draft:
                check_leases()
                if not output.is_held():
                    remove_companions(output.folder, folders)
                put_in_place(output.folder, draft, [REPORT] if report else [])
        for folder in folders:
            clear_work(folder)
        saved = [open_result((folder / RESULT).url) for folder in folders]
        if report:
            for folder, result in zip(folders, saved, strict=True):
                _report(folder, result, check_leases, progress)
    return saved


@dataclass(frozen=True, eq=False)
class _Output:
    """A lazy result, and how it is to be saved."""

    folder: Location
    result: xr.Dataset
    keys: tuple[str, ...]  # the folder holds this same analysis if its key is any of these
    names: list[str]  # of the files to write
    labels: Any  # of the nodes, from an atlas
    overwrite: bool
    report: bool

    def check(self) -> None:
        """Refuse the folder if saving there would destroy something."""
        check_folder(self.folder, self.keys, self.names, self.overwrite)

    def is_held(self) -> bool:
        """Whether the folder holds this same analysis."""
        return held_record(self.folder).get("key") in self.keys


def _resolved(place: Location) -> str:
    """Return one spelling for all the paths that lead to the same place."""
    return os.path.realpath(place.url) if place.is_local else place.url


def _check_source(result: xr.Dataset, folders: list[Location]) -> None:
    """Refuse to save an uncorrected result over itself, since it would go on to read the new result's nulls."""
    source = result.encoding.get("source")
    if DRAW in result.dims and source and Location.of(source) in [folder / RESULT for folder in folders]:
        raise InputError(f"{Location.of(source)}: the result still reads its nulls from here. Save it elsewhere.")


def _compute_and_write(
    outputs: list[_Output], check_leases: Callable[[], None], progress: bool
) -> dict[Location, Location | None]:
    """Compute the results, with checkpoints, and write them.

    Returns, for each folder, the draft that is to replace its result, or None if the result is already in place.
    """
    started = time.monotonic()
    work = outputs[0].folder / WORK
    results = [output.result for output in outputs]
    reported = [output.result for output in outputs if output.report]
    checkpoints = Checkpoints(results, work)
    drafts: dict[Location, Location | None] = {}

    def write(output: _Output, client: distributed.Client | None, relay: bool) -> Location | None:
        """Finish one result from its checkpoints, and write its files."""
        # With a relay, only this process can read the checkpoints, so the corrections run here.
        scheduler = "threads" if relay and checkpoints.resources else client
        loaded = _load_all_but_nulls(checkpoints.reading(output.result), scheduler)
        drivers = _drivers(output.folder, loaded, client) if output.report else []
        check_leases()
        output.check()  # another run may have ended as this one began
        if not output.overwrite:
            check_same_values(output.folder, loaded)
        loaded.attrs["summary"] = str(summary(loaded))
        more: dict[str, Any] = {"seconds": round(time.monotonic() - started, 1)}
        also = _saved_together(output, outputs)
        if also:
            more[ALSO] = also
        files = [*result_files(loaded, output.labels), *drivers]
        return write_folder(output.folder, loaded, files, [REPORT] if output.report else [], **more)

    with _discarding_drafts_on_failure(outputs, check_leases), ExitStack() as stack:
        resources = checkpoints.resources
        client = stack.enter_context(scheduler_for(resources)) if resources else active_client()
        checkpoints.check_stores(client)
        leases = [output.folder / LEASE for output in outputs]
        # If the workers cannot see the output folders, or there are none yet, their blocks pass through this process.
        relay = bool(client and (not client.nthreads() or blind_workers(client, leases)))
        for redos in range(_MOST_REDOS + 1):
            try:
                checkpoints.compute(client, progress, relay, lambda: prepare_reports(reported))
                for output in outputs:
                    if output.folder not in drafts:
                        with busy("Finishing the tests and writing", show=progress):
                            drafts[output.folder] = write(output, client, relay)
                break
            except DamagedPiece:
                if redos == _MOST_REDOS:
                    raise
            logger.info(f"{work}: some saved blocks are damaged, so they are computed again.")
            for cache in checkpoint_folders(outputs[0].folder):
                BlockCache(cache).drop_damaged()
            checkpoints = Checkpoints(results, work)
    return drafts


@contextmanager
def _discarding_drafts_on_failure(outputs: list[_Output], check_leases: Callable[[], None]) -> Iterator[None]:
    """Free the room that a failed save took, if storage allows. The next save does so otherwise."""
    try:
        yield
    except BaseException:
        with suppress(OSError, InputError):
            check_leases()
            for output in outputs:
                discard_drafts(output.folder)
        raise


def _saved_together(output: _Output, outputs: list[_Output]) -> dict[str, str]:
    """Return, by method, the keys of the results in `OUT/METHOD` that belong to this one."""
    also = {}
    if output.is_held():
        # Those that were saved with it before still belong to it, unless they have since been replaced.
        recorded = held_record(output.folder).get(ALSO, {})
        also = {method: key for method, key in companions(output.folder).items() if recorded.get(method) == key}
    for other in outputs:
        if other.folder == output.folder / other.result.attrs["method"]:
            also[other.folder.name] = other.result.attrs["key"]
    return dict(sorted(also.items()))


def _report(folder: Location, result: xr.Dataset, check_leases: Callable[[], None], progress: bool) -> None:
    """Draw a saved result's report, or warn that it could not be drawn."""
    try:
        with busy("Drawing the report", show=progress):
            draw_report(folder, result.copy(), check_leases)
    except Exception as error:  # hours of finished work must not look like a failure for want of a picture
        warn(f"{folder}: the results are saved, but their report could not be drawn ({error!r}).")


def _drivers(folder: Location, result: xr.Dataset, client: distributed.Client | None) -> list[tuple[str, bytes]]:
    """Return the names and contents of the files that describe what drives the findings.

    The workers read the cohort for these, even if the output passes through this process.
    """
    try:
        drivers = describe_drivers(result, client if client and client.nthreads() else None)
        return [] if drivers is None else list(driver_files(drivers))
    except Exception as error:  # as for the report
        warn(f"{folder}: what drives the findings could not be described ({error!r}). `cwas follow-up` shows it too.")
        return []


def _load_all_but_nulls(result: xr.Dataset, scheduler: distributed.Client | str | None) -> xr.Dataset:
    """Compute every variable except the null draws, which may not fit in memory and so stay lazy."""
    nulls = [name for name, array in result.data_vars.items() if DRAW in array.dims]
    loaded = unboxed(result.drop_vars(nulls).compute(scheduler=scheduler))
    return loaded.assign({name: result[name].variable.chunk(_NULL_CHUNKS) for name in nulls})
