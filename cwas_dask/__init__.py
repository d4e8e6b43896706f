"""Connectome-wide association studies on Dask and Zarr.

The names in `__all__` are the public interface. Each is imported at first use, so that `cwas --help` is quick.
A method's function is made from its declaration.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cwas_dask.catalogue import methods as _methods
from cwas_dask.display import head_datasets as _head_datasets
from cwas_dask.version import __version__ as __version__

if TYPE_CHECKING:
    from cwas_dask import plot as plot
    from cwas_dask.cohort.cohort import Cohort as Cohort
    from cwas_dask.cohort.cohort import open_cohort as open_cohort
    from cwas_dask.cohort.ingestion.ingest import ingest as ingest
    from cwas_dask.correction.correct import correct as correct
    from cwas_dask.design.design import Design as Design
    from cwas_dask.errors import CwasWarning as CwasWarning
    from cwas_dask.errors import InputError as InputError
    from cwas_dask.meta_analysis.meta import dice as dice
    from cwas_dask.meta_analysis.meta import meta as meta
    from cwas_dask.meta_analysis.meta import split_half as split_half
    from cwas_dask.methods.linkwise.bwas.link_tables import fc_clusters as fc_clusters
    from cwas_dask.methods.linkwise.bwas.link_tables import links as links
    from cwas_dask.node_analysis.components import components as components
    from cwas_dask.parcellation.parcellate import parcellate as parcellate
    from cwas_dask.planning.planner import plan as plan
    from cwas_dask.planning.power import power as power
    from cwas_dask.quality.qc_files import qc as qc
    from cwas_dask.report.page import write_report as write_report
    from cwas_dask.report.summary import summary as summary
    from cwas_dask.results.cluster_table import clusters as clusters
    from cwas_dask.saving import save as save
    from cwas_dask.saving import save_all as save_all
    from cwas_dask.seed_maps.connectivity import connectivity as connectivity
    from cwas_dask.seed_maps.follow_up import follow_up as follow_up
    from cwas_dask.simulate.scans import simulate_cohort as simulate_cohort

# Each name's module is read from the imports above, which type checkers need as they are.
_HOMES = {
    each.names[0].name: each.module
    for block in ast.parse(Path(__file__).read_bytes()).body
    if isinstance(block, ast.If)
    for each in block.body
    if isinstance(each, ast.ImportFrom)
}
__all__ = sorted([*_HOMES, *(name.replace("-", "_") for name in _methods())])

_head_datasets(lambda dataset: import_module(f"{__name__}.results.result_view").result_html(dataset))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        if name.replace("_", "-") not in _methods():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f"{__name__}.run").function_of(name.replace("_", "-"))
    if name == "plot":
        return import_module(f"{__name__}.plot")
    return getattr(__import__(str(_HOMES[name]), fromlist=[name]), name)  # as `from home import name` does


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
