"""A run from top to bottom, for the command and for the methods' functions alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from cwas_dask.arguments.options import gather
from cwas_dask.catalogue import declaration
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.correction.correct import correct
from cwas_dask.design.design import Design
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import unfusable
from cwas_dask.engine.stated_jobs import with_job
from cwas_dask.errors import collecting_warnings
from cwas_dask.io.storage.location import Location
from cwas_dask.results.attributes import with_warnings
from cwas_dask.seed_maps.drivers import remember_inputs
from cwas_dask.study.method import Method


def lazy_result(name: str, /, cohort: Any, design: Any, **options: Any) -> xr.Dataset:
    """The result of the method that the catalogue calls `name`. Each method's public function ends here."""
    method = gather(declaration(name), options)
    return run([method], cohort, design)[0]


def run(
    methods: Sequence[Method[Any]],
    source: Cohort | Location,
    design: Design,
    correction: Mapping[str, Any] | None = None,
    write: Callable[[list[xr.Dataset]], object] | None = None,
) -> list[xr.Dataset]:
    """Open, align, plan, reduce, test, correct and write. Until the last step, all is lazy.

    `correction` holds the options of `correct`; with None, the results stay uncorrected. `write` gets all the results
    at once, so that methods which share a reduction share one pass over the data.
    """
    cohort = methods[0].open(source) if isinstance(source, Location) else source
    results = []
    for method in methods:
        with collecting_warnings() as warnings:
            if isinstance(cohort, Cohort):
                study = method.align(store_of(cohort), design)
                job = method.job(study)
                plan = method.plan(study, job)
                reduced = Blocks(job, plan)
                result = with_job(method.test(study, reduced), job)
                remember_inputs(result, study)
            else:
                result = method.without_cohort(cohort, design)
        result = unfusable(with_warnings(result, warnings))
        if correction is not None:
            result = correct(result, **correction)
        results.append(result)
    if write:
        write(results)
    return results
