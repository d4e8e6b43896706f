"""Computing results and writing them out."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import distributed
import xarray as xr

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
from cwas_dask.output.identity import check_same_values, saving_keys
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
_MOST_REDOS = 2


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

    It runs on the active client, or else on a local cluster that it starts and stops. Finished blocks are
    kept as it goes, so the same call resumes after an interruption. A different result already in `out`
    is replaced only with ``overwrite=True``, and only once the new one is whole. `atlas` and `atlas_labels` label the
    clusters, as in `clusters`. The `report` takes a few seconds to draw and, to show what drives a node-wise finding,
    one more read of the cohort.

    Returns the saved result, opened from ``result.zarr``.
    """
    return save_all(
        {out: result}, atlas=atlas, atlas_labels=atlas_labels, overwrite=overwrite, report=report, progress=progress
    )[0]


def save_all(
    results: Mapping[Pathlike, xr.Dataset],
    *,
    atlas: Atlas | None = None,
    atlas_labels: Pathlike | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
) -> list[xr.Dataset]:
    """`save` each result to its folder. Methods that share a reduction share one pass over the data."""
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
        outputs.append(_Output(folder, result.assign_attrs(key=keys[0]), keys, names, labels, overwrite, report))
    for output in outputs:
        output.check()
    with ExitStack() as leases:
        checks = [leases.enter_context(lease(folder)) for folder in folders]

        def still_ours() -> None:
            for check in checks:
                check()

        drafts = _compute_and_write(outputs, still_ours, progress)
        # Nothing is replaced until every result is written, since any of them may read from any of the folders.
        for output in outputs:
            if draft := drafts[output.folder]:
                still_ours()
                if not output.is_held():
                    remove_companions(output.folder, folders)
                put_in_place(output.folder, draft, [REPORT] if report else [])
        for folder in folders:
            clear_work(folder)
        saved = [open_result((folder / RESULT).url) for folder in folders]
        if report:
            for folder, result in zip(folders, saved, strict=True):
                _report(folder, result, still_ours, progress)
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
        check_folder(self.folder, self.keys, self.names, self.overwrite)

    def is_held(self) -> bool:
        """Whether the folder holds this same analysis."""
        return held_record(self.folder).get("key") in self.keys


def _resolved(place: Location) -> str:
    return os.path.realpath(place.url) if place.is_local else place.url


def _check_source(result: xr.Dataset, folders: list[Location]) -> None:
    """An uncorrected result that is saved over itself would go on reading from files that are not its own."""
    source = result.encoding.get("source")
    if DRAW in result.dims and source and Location.of(source) in [folder / RESULT for folder in folders]:
        raise InputError(f"{Location.of(source)}: the result still reads its nulls from here. Save it elsewhere.")


def _compute_and_write(
    outputs: list[_Output], still_ours: Callable[[], None], progress: bool
) -> dict[Location, Location | None]:
    """For each folder, the draft that is to replace its result, or None if the result is already in place."""
    started, work = time.monotonic(), outputs[0].folder / WORK
    results = [output.result for output in outputs]
    reported = [output.result for output in outputs if output.report]
    checkpoints = Checkpoints(results, work)
    drafts: dict[Location, Location | None] = {}

    def write(output: _Output, client: distributed.Client | None, relay: bool) -> Location | None:
        # With a relay the blocks are here, so the corrections run here.
        scheduler = "threads" if relay and checkpoints.resources else client
        loaded = _load_all_but_nulls(checkpoints.reading(output.result), scheduler)
        drivers = _drivers(output.folder, loaded, client) if output.report else []
        still_ours()
        output.check()  # another run may have ended as this one began
        if not output.overwrite:
            check_same_values(output.folder, loaded)
        loaded.attrs["summary"] = str(summary(loaded))
        more: dict[str, Any] = {"seconds": round(time.monotonic() - started, 1)}
        if also := _saved_together(output, outputs):
            more[ALSO] = also
        files = [*result_files(loaded, output.labels), *drivers]
        return write_folder(output.folder, loaded, files, [REPORT] if output.report else [], **more)

    with ExitStack() as stack:
        stack.push(lambda failure, *_: _discard_drafts(outputs, still_ours) if failure else None)
        resources = checkpoints.resources
        client = stack.enter_context(scheduler_for(resources)) if resources else active_client()
        checkpoints.check_stores(client)
        leases = [output.folder / LEASE for output in outputs]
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


def _discard_drafts(outputs: list[_Output], still_ours: Callable[[], None]) -> None:
    """Free the room that a failed save took, if storage allows. The next save does so otherwise."""
    with suppress(OSError, InputError):
        still_ours()
        for output in outputs:
            discard_drafts(output.folder)


def _saved_together(output: _Output, outputs: list[_Output]) -> dict[str, str]:
    """By method, the keys of the results in `OUT/METHOD` that belong to this one."""
    also = {}
    if output.is_held():
        also = dict(held_record(output.folder).get(ALSO, {}).items() & companions(output.folder).items())
    for other in outputs:
        if other.folder == output.folder / other.result.attrs["method"]:
            also[other.folder.name] = other.result.attrs["key"]
    return dict(sorted(also.items()))


def _report(folder: Location, result: xr.Dataset, still_ours: Callable[[], None], progress: bool) -> None:
    try:
        with busy("Drawing the report", show=progress):
            draw_report(folder, result.copy(), still_ours)
    except Exception as error:  # hours of finished work must not look like a failure for want of a picture
        warn(f"{folder}: the results are saved, but their report could not be drawn ({error!r}).")


def _drivers(folder: Location, result: xr.Dataset, client: distributed.Client | None) -> list[tuple[str, bytes]]:
    """The workers read the cohort for these, even if the output passes through this process."""
    try:
        drivers = describe_drivers(result, client if client and client.nthreads() else None)
        return [] if drivers is None else list(driver_files(drivers))
    except Exception as error:  # as for the report
        warn(f"{folder}: what drives the findings could not be described ({error!r}). `cwas follow-up` shows it too.")
        return []


def _load_all_but_nulls(result: xr.Dataset, scheduler: distributed.Client | str | None) -> xr.Dataset:
    nulls = [name for name, array in result.data_vars.items() if DRAW in array.dims]
    loaded = unboxed(result.drop_vars(nulls).compute(scheduler=scheduler))
    return loaded.assign({name: result[name].variable.chunk(_NULL_CHUNKS) for name in nulls})
