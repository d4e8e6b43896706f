"""The table of methods. A saved result names its method by the key here, so a key never changes.

Each is imported only when it is used, since that takes seconds.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

from cwas_dask.errors import InputError

Family = Literal["nodewise", "linkwise", "regionwise"]


@dataclass(frozen=True)
class Entry:
    family: Family
    declaration: str  # "module:class", of a `Method`
    about: str  # the command's help


METHODS = {
    "skpcr": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.skpcr:Skpcr",
        "Structured kernel principal component regression.",
    ),
    "phewas": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.phewas.phewas_method:Phewas",
        "sKPCR of many phenotypes, each on its own subjects.",
    ),
    "mdmr": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.mdmr:Mdmr",
        "Multivariate distance matrix regression. STORE may be a table of distances between subjects.",
    ),
    "aspu": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.aspu:Aspu",
        "Adaptive sum of powered scores.",
    ),
    "lskm": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.lskm:Lskm",
        "Least-squares kernel machine.",
    ),
    "bwas-voxel": Entry(
        "nodewise",
        "cwas_dask.methods.nodewise.bwas_voxel:BwasVoxel",
        "Regression on each node's principal components, with a likelihood-ratio test.",
    ),
    "bwas": Entry(
        "linkwise",
        "cwas_dask.methods.linkwise.bwas.bwas_method:Bwas",
        "A linear model on every link, with peak and FC-cluster inference.",
    ),
    "glm": Entry(
        "regionwise",
        "cwas_dask.methods.regionwise.glm.glm_method:Glm",
        "A linear model on each connection, at one resolution or several.",
    ),
    "nbs": Entry(
        "regionwise",
        "cwas_dask.methods.regionwise.nbs.nbs_method:Nbs",
        "The network-based statistic.",
    ),
    "taspu": Entry(
        "regionwise",
        "cwas_dask.methods.regionwise.taspu:Taspu",
        "The triply adaptive SPU test of the whole network.",
    ),
    "tanbs": Entry(
        "regionwise",
        "cwas_dask.methods.regionwise.tanbs:Tanbs",
        "The triply adaptive NBS test of the whole network.",
    ),
    "msnr": Entry(
        "regionwise",
        "cwas_dask.methods.regionwise.msnr.msnr_method:Msnr",
        "Multi-scale network regression.",
    ),
}

# Results that no method makes, and how each is reported.
OTHER_RESULTS = {
    "meta": "cwas_dask.meta_analysis.meta_report:Meta",
    "follow-up": "cwas_dask.seed_maps.follow_up_report:FollowUp",
    "parcellate": "cwas_dask.parcellation.parcellation_report:Parcellation",
}


def methods(family: Family | None = None) -> list[str]:
    """The methods' names, as the command line spells them: those of one family, or all."""
    return [name for name, entry in METHODS.items() if family in (None, entry.family)]


def about(name: str) -> str:
    return METHODS[name].about


def declaration(name: str) -> Any:
    """The class that declares a method."""
    if name not in METHODS:
        raise InputError(f"This release has no method {name!r}. Upgrade cwas_dask.")
    return resolve_name(METHODS[name].declaration)


def name_of(method: type) -> str:
    """The name of the method that a class declares."""
    where = f"{method.__module__}:{method.__name__}"
    for name, entry in METHODS.items():
        if entry.declaration == where:
            return name
    raise LookupError(f"{where} is not in the table of methods. Add it to cwas_dask/catalogue.py.")


def kind_of(result: Any) -> Any:
    """The `ResultKind` that reports a result."""
    name = result.attrs["method"]
    if name in OTHER_RESULTS:
        return resolve_name(OTHER_RESULTS[name])
    return declaration(name).report
