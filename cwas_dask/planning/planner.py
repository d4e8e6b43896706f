"""What a run will take, before it is started."""

import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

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


def plan(
    cohort: Cohort | None = None,
    *,
    subjects: int | None = None,
    nodes: int | None = None,
    frames: int | None = None,
    space: str = "volume",
    method: str = "skpcr",
    permutations: int = 2000,
    components: int | None = None,
    solver: str | None = None,
    connectivity: str = "z",
    seed_mask: Mask | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    bits: int | None = None,
    inference: str = "auto",
    bandwidth: str | float | None = None,
    latency: str | float | None = None,
    out: Pathlike | None = None,
) -> Estimate:
    """Estimate a run on one phenotype with an empty cache, from a few seconds of trials on this machine.

    Give a cohort, or else `subjects`, `nodes`, `frames` (after any compression) and `space`: ``"volume"``,
    ``"surface"`` (also for CIFTI) or ``"regions"``; `bits` is then as for `ingest`. The other options are the method's.
    `workers` and `memory` need not fit this machine. A budget that cannot work is refused, with the least that would.

    `bandwidth` is the bytes a second that storage gives all workers together, such as ``"2GB"``; by default it keeps
    up. `latency` is the wait for one request, such as ``"30ms"``; by default it is measured on a remote store.
    `out` is where the run will write, and is not touched. A URL shares that storage, as is assumed for sizes alone.

    The result prints as a table, and has the attributes ``solver``, ``form``, ``blocks``, ``seeds_per_block``,
    ``peak_memory``, ``scratch_bytes``, ``bits``, ``bytes_read``, ``requests``, ``bandwidth``, ``core_bandwidth``,
    ``core_hours``, ``wall_seconds``, ``busy_workers``, ``reading_is_limit`` and ``stages``.
    """
    check_choice("method", method, methods("nodewise"))
    sizes = {"subjects": subjects, "nodes": nodes, "frames": frames}
    if any((size is None) == (cohort is None) for size in sizes.values()):
        raise InputError("Give a store, or else all of --subjects, --nodes and --frames.")
    if cohort is not None and bits is not None:
        raise InputError("A store has its own bits. Leave out --bits, or give sizes in place of the store.")
    if cohort is not None and space != "volume":  # the default, which may not have been asked for
        store_kind = store_of(cohort).space.kind
        if space != {"cifti": "surface"}.get(store_kind, store_kind):
            warn(f"--space {space} is not used, since a store has its own nodes. Leave it out.")
    check_choice("inference", inference, RULES)
    rate = np.inf if bandwidth is None else parse_bandwidth(bandwidth)
    wait = None if latency is None else parse_latency(latency)
    reads_ahead = cohort is None or not store_of(cohort).location.is_local
    holds_output = cohort is None if out is None else not Location.of(out).is_local
    kind, own = declaration(method), {"components": components, "solver": solver}
    own = {name: value for name, value in own.items() if value is not None}
    if strange := sorted(own.keys() - {each.name for each in keywords(kind)}):
        raise InputError(f"{method} has no {' or '.join(strange)}, which skpcr has. Leave that out.")
    # The robust test costs about the same, and choosing a rule would read the store.
    own_and_shared = own | {"permutations": permutations, "seed_mask": seed_mask, "connectivity": connectivity}
    chosen = gather(kind, own_and_shared | {"inference": "permutation", "cache": False})
    here = find_resources(None, None)
    count = here.workers if workers is None else check_count("workers", workers, 1)
    resources = Resources(count, here.threads, here.memory if memory is None else parse_memory(memory))
    with ExitStack() as stack:
        if cohort is None:
            checked = [check_count(name, size, 4) for name, size in sizes.items()]
            if space == "volume" and nodes in _STANDARD_SURFACES:
                logger.info(f"{nodes:,} nodes are planned as a volume. For a mesh or CIFTI, give --space surface.")
            cohort = Cohort(stack.enter_context(dry_run_store(checked[0], checked[1], checked[2], space, bits)))
        people = people_of(cohort.subjects)[1] if store_of(cohort).apart else cohort.subjects
        table = pd.DataFrame({"participant_id": people, "y": np.sin(np.arange(len(people)))})
        study = chosen.align(store_of(cohort), Design(table, test="y"))
        draws = TrialDraws.of(study.draws)
        study = chosen.on(replace(study, draws=draws, resources=resources))
        job = chosen.job(study)
        planned, scope = job.plan(study.seeds, resources), job.scope
        with one_thread():
            costs = {} if inference == "permutation" else {"Sampling": sampling_costs(scope)}
            costs |= stage_costs(job, planned, draws)
            wait = measured_latency(scope) if wait is None else wait
            storage = Storage(rate, wait, reads_ahead, holds_output, chunk_seconds(scope), *scratch_seconds())
        return _estimate(method, job, planned, costs, storage)


def _estimate(method: str, job: NodeJob, planned: Plan, costs: dict[str, list[Cost]], storage: Storage) -> Estimate:
    resources, scope, store = planned.resources, job.scope, job.scope.store
    # Each worker opens the store, and the result is many small files.
    small_files = storage.latency * (len(store.index.variables) + _ROUNDS_PER_OUTPUT * storage.holds_output)
    stages, waiting = [], small_files
    for name, tasks in costs.items():
        total, (wall, unhindered) = sum(tasks, Cost()), storage.wall(tasks, resources.workers * resources.threads)
        busy, hours = min(len(tasks), resources.workers), storage.work(total) / 3600
        read, requests = total.store_bytes + total.file_bytes, total.chunks + total.files
        stages.append(Stage(name, len(tasks), busy, hours, wall, read, requests))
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
        wall_seconds=_SECONDS_PER_RUN + small_files + sum(stage.wall_seconds for stage in stages),
        bits=8 * store.layout.value_bytes,
        requests=sum(stage.requests for stage in stages),
        scratch_bytes=sum(cost.kept for tasks in costs.values() for cost in tasks),
        waiting_seconds=waiting,
        storage_bandwidth=storage.bandwidth if np.isfinite(storage.bandwidth) else None,
        latency=storage.latency,
        stages=tuple(stages),
    )
