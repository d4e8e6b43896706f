"""A run from top to bottom, for the command and for the methods' functions alike."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from inspect import Parameter, Signature
from typing import Annotated, Any, get_origin

import xarray as xr

from cwas_dask.arguments.options import gather, keywords
from cwas_dask.catalogue import declaration
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.correction.correct import correct
from cwas_dask.design.design import Design
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import unfusable
from cwas_dask.engine.stated_jobs import stating
from cwas_dask.errors import collecting_warnings
from cwas_dask.io.storage.location import Location
from cwas_dask.results.attributes import with_warnings
from cwas_dask.seed_maps.drivers import remember_inputs
from cwas_dask.study.method import Method


def run(
    methods: Sequence[Method[Any]],
    source: Cohort | Location,
    design: Design,
    correction: Mapping[str, Any] | None = None,
    write: Callable[[list[xr.Dataset]], object] | None = None,
) -> list[xr.Dataset]:
    """Open, align, plan, reduce, test, correct and write. Until the last step, all is lazy."""
    cohort = methods[0].open(source) if isinstance(source, Location) else source
    results = []
    for method in methods:
        with collecting_warnings() as warnings:
            if isinstance(cohort, Cohort):
                study = method.align(store_of(cohort), design)
                job = method.job(study)
                plan = method.plan(study, job)
                reduced = Blocks(job, plan)
                result = stating(method.test(study, reduced), job)
                remember_inputs(result, study)
            else:
                result = method.without_cohort(cohort, design)
        result = unfusable(with_warnings(result, warnings))
        results.append(result if correction is None else correct(result, **correction))
    if write:
        write(results)
    return results


@cache
def function_of(name: str) -> Callable[..., xr.Dataset]:
    """A method's public function, such as `cwas_dask.skpcr`."""
    kind, position = declaration(name), Parameter.POSITIONAL_OR_KEYWORD
    design = Parameter("design", position, annotation=Design, default=Parameter.empty if kind.needs_design else None)
    options = [
        each.replace(annotation=each.annotation.__origin__) if get_origin(each.annotation) is Annotated else each
        for each in keywords(kind)
    ]
    signature = Signature(
        [Parameter("cohort", position, annotation=Cohort), design, *options], return_annotation=xr.Dataset
    )

    def function(*arguments: Any, **options: Any) -> xr.Dataset:
        try:
            given = signature.bind(*arguments, **options).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        return run([gather(kind, given)], given["cohort"], given.get("design"))[0]  # type: ignore[arg-type]

    function.__name__ = function.__qualname__ = name.replace("-", "_")
    function.__module__, function.__doc__, vars(function)["__signature__"] = "cwas_dask", kind.__doc__, signature
    return function
