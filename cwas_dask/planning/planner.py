"""What a run will take, before it is started."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.options import gather, keywords
from cwas_dask.catalogue import declaration, methods
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.dry_run import dry_run_store
from cwas_dask.design.design import Design
from cwas_dask.design.inference import RULES
from cwas_dask.design.repeated import people_of
from cwas_dask.engine.client import Resources, find_resources, parse_memory
from cwas_dask.engine.memory import Plan
from cwas_dask.engine.rates import Cost, reading
from cwas_dask.engine.reductions.factored import form_of
from cwas_dask.engine.reductions.noise_sample import sampling_costs
from cwas_dask.errors import InputError, check_choice, check_count, warn
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.node_analysis.node_job import NodeJob
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.planning.estimate import Estimate, Stage
from cwas_dask.planning.storage_model import (
    Storage,
    chunk_seconds,
    measured_latency,
    parse_bandwidth,
    parse_latency,
    scratch_seconds,
)
from cwas_dask.planning.task_costs import TrialDraws, stage_costs

logger = logging.getLogger("cwas_dask")

# Grayordinates at 2 mm and 1.6 mm; fsLR 32k without and with the medial wall; fsaverage 5, 6 and 7.
_STANDARD_SURFACES = (91_282, 170_494, 59_412, 64_984, 20_484, 81_924, 327_684)
_SECONDS_PER_RUN = 2.5  # to schedule, correct and write a small run; in a long one they hardly count
_ROUNDS_PER_OUTPUT = 200  # requests in a row, to claim a remote folder and to correct and write a result there


@with_shared_text
def plan(
    cohort: Cohort | None = None,
    *,
    subjects: int | None = None,
    nodes: int | None = None,
    frames: int | None = None,
    space: Literal["volume", "surface", "regions"] = "volume",
    method: Literal["skpcr", "phewas", "mdmr", "aspu", "lskm", "bwas-voxel"] = "skpcr",
    permutations: int = 2000,
    components: int | None = None,
    solver: Literal["exact", "streaming", "sampled"] | None = None,
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    bits: Literal[16, 32] | None = None,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    bandwidth: str | float | None = None,
    latency: str | float | None = None,
    out: Pathlike | None = None,
) -> Estimate:
    """Estimate the time, memory and reading of a node-wise run, from a few seconds of trials on this machine.

    The run is taken to test one phenotype, with an empty cache. Give a cohort, or else `subjects`, `nodes` and
    `frames`. `workers` and `memory` need not fit this machine. A budget that cannot work is refused, with the least
    that would.

    Parameters
    ----------
    cohort : Cohort, optional
        The subjects' data, from `ingest` or `open_cohort`.
    subjects, nodes, frames : int, optional
        The size of a cohort that is not ingested yet. `frames` is each subject's, after any compression.
    space : {"volume", "surface", "regions"}, default "volume"
        What that cohort's nodes are. For CIFTI, give ``"surface"``.
    method : {"skpcr", "phewas", "mdmr", "aspu", "lskm", "bwas-voxel"}, default "skpcr"
        The method to run.
    %(permutations)s
    %(components)s
    %(solver)s
    %(connectivity)s
    %(seed_mask)s
    %(workers)s
    %(memory)s
    bits : {16, 32}, optional
        The bits of each value in the store of a cohort that is not ingested yet, as for `ingest`.
    %(inference)s
    bandwidth : str or float, optional
        The bytes a second that storage gives all workers together, such as ``"2GB"``. By default it keeps up.
    latency : str or float, optional
        The wait for one request, such as ``"30ms"``. By default it is measured on a remote store.
    out : path, optional
        Where the run will write. It is not touched. A URL is taken to share the cohort's storage, which is also
        assumed if there is neither a cohort nor `out`.

    Returns
    -------
    Estimate
        It prints as a table, and has the attributes ``solver``, ``form``, ``blocks``, ``seeds_per_block``,
        ``peak_memory``, ``scratch_bytes``, ``bits``, ``bytes_read``, ``requests``, ``bandwidth``, ``core_bandwidth``,
        ``core_hours``, ``wall_seconds``, ``busy_workers``, ``reading_is_limit`` and ``stages``.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> estimate = cw.plan(cw.open_cohort("cohort.zarr"), method="mdmr", workers=2, memory="2GB")
    >>> estimate.subjects, estimate.peak_memory < 2e9
    (30, True)
    """
    check_choice("method", method, methods("nodewise"))
    sizes = {"subjects": subjects, "nodes": nodes, "frames": frames}
    sizes_given = sum(size is not None for size in sizes.values())
    if sizes_given != (len(sizes) if cohort is None else 0):
        raise InputError("Give a store, or else all of --subjects, --nodes and --frames.")
    if cohort is not None and bits is not None:
        raise InputError("A store has its own bits. Leave out --bits, or give sizes in place of the store.")
    if cohort is not None and space != "volume":  # the default, which may not have been asked for
        store_kind = store_of(cohort).space.kind
        if space != {"cifti": "surface"}.get(store_kind, store_kind):
            warn(f"--space {space} is not used, since a store has its own nodes. Leave it out.")
    check_choice("inference", inference, RULES)

    bytes_per_second = np.inf if bandwidth is None else parse_bandwidth(bandwidth)
    request_seconds = None if latency is None else parse_latency(latency)
    reads_ahead = cohort is None or not store_of(cohort).location.is_local
    holds_output = cohort is None if out is None else not Location.of(out).is_local

    method_class = declaration(method)
    skpcr_options = {"components": components, "solver": solver}
    given = {name: value for name, value in skpcr_options.items() if value is not None}
    unknown = sorted(given.keys() - {keyword.name for keyword in keywords(method_class)})
    if unknown:
        raise InputError(f"{method} has no {' or '.join(unknown)}, which skpcr has. Leave that out.")
    shared_options = {"permutations": permutations, "seed_mask": seed_mask, "connectivity": connectivity}
    # The robust test costs about the same, and choosing a rule would read the store.
    chosen = gather(method_class, given | shared_options | {"inference": "permutation", "cache": False})

    available = find_resources(None, None)
    worker_count = available.workers if workers is None else check_count("workers", workers, 1)
    resources = Resources(worker_count, available.threads, available.memory if memory is None else parse_memory(memory))

    with ExitStack() as stack:
        if cohort is None:
            checked = [check_count(name, size, 4) for name, size in sizes.items()]
            if space == "volume" and nodes in _STANDARD_SURFACES:
                logger.info(f"{nodes:,} nodes are planned as a volume. For a mesh or CIFTI, give --space surface.")
            cohort = Cohort(stack.enter_context(dry_run_store(checked[0], checked[1], checked[2], space, bits)))
        # The run is set up as a real one would be, with a made-up phenotype.
        people = people_of(cohort.subjects)[1] if store_of(cohort).apart else cohort.subjects
        table = pd.DataFrame({"participant_id": people, "y": np.sin(np.arange(len(people)))})
        study = chosen.align(store_of(cohort), Design(table, test="y"))
        draws = TrialDraws.of(study.draws)
        study = chosen.on(replace(study, draws=draws, resources=resources))
        job = chosen.job(study)
        planned = job.plan(study.seeds, resources)
        scope = job.scope
        with one_thread():
            costs = {} if inference == "permutation" else {"Sampling": sampling_costs(scope)}
            costs |= stage_costs(job, planned, draws)
            request_seconds = measured_latency(scope) if request_seconds is None else request_seconds
            storage = Storage(
                bytes_per_second, request_seconds, reads_ahead, holds_output, chunk_seconds(scope), *scratch_seconds()
            )
        return _estimate(method, job, planned, costs, storage)


def _estimate(method: str, job: NodeJob, planned: Plan, costs: dict[str, list[Cost]], storage: Storage) -> Estimate:
    """Add up the costs of each stage's tasks, on the given storage."""
    resources = planned.resources
    scope = job.scope
    store = scope.store
    # Each worker opens the store, and the result is many small files.
    small_requests = len(store.index.variables)
    if storage.holds_output:
        small_requests += _ROUNDS_PER_OUTPUT
    small_file_seconds = storage.latency * small_requests

    stages = []
    waiting = small_file_seconds
    for name, tasks in costs.items():
        total = sum(tasks, Cost())
        wall, unhindered = storage.wall(tasks, resources.workers * resources.threads)
        stage = Stage(
            name=name,
            tasks=len(tasks),
            workers=min(len(tasks), resources.workers),
            core_hours=storage.work(total) / 3600,
            wall_seconds=wall,
            bytes_read=total.store_bytes + total.file_bytes,
            requests=total.chunks + total.files,
        )
        stages.append(stage)
        waiting += wall - unhindered
    return Estimate(
        method=method,
        solver=job.options().get("solver", "exact"),
        subjects=len(scope.subjects),
        nodes=len(store.space),
        seeds=sum(map(len, planned.blocks)),
        workers=resources.workers,
        memory=resources.memory,
        blocks=len(planned.blocks),
        seeds_per_block=max(map(len, planned.blocks)),
        peak_memory=planned.peak,
        store_bytes=reading(scope, np.arange(len(store.space))).store_bytes,
        bytes_read=sum(stage.bytes_read for stage in stages),
        form=None if scope.fisher else form_of(job.reduction),
        core_hours=sum(stage.core_hours for stage in stages),
        wall_seconds=_SECONDS_PER_RUN + small_file_seconds + sum(stage.wall_seconds for stage in stages),
        bits=8 * store.layout.value_bytes,
        requests=sum(stage.requests for stage in stages),
        scratch_bytes=sum(cost.kept for tasks in costs.values() for cost in tasks),
        waiting_seconds=waiting,
        storage_bandwidth=storage.bandwidth if np.isfinite(storage.bandwidth) else None,
        latency=storage.latency,
        stages=tuple(stages),
    )
