"""Whether a region-level analysis fits its memory. Unlike a block of seeds, its test needs all the edges at once."""

from dataclasses import dataclass

from cwas_dask.design.draws import Draws
from cwas_dask.engine.client import Resources
from cwas_dask.errors import InputError

_IDLE_PROCESS = 4 * 10**8  # the interpreter, the libraries and their fixed buffers
_COPIES = 3  # of the subjects' float32 edges: in blocks, joined, and residualised
_BYTES_A_DRAW = 4096  # of a phenotype's statistics; taSPU keeps the most


@dataclass(frozen=True)
class EdgeNeed:
    """Bytes that a method holds besides the subjects' edges. The defaults suit a linear model of one phenotype."""

    working: int = 250  # for each edge, while a task tests it
    result: int = 800  # for each edge, while its matrices and its rows of edges.tsv are put together
    fixed: int = 0  # in a task, however many edges there are


def check_memory(need: EdgeNeed, scans: int, parcels: int, draws: Draws, resources: Resources) -> None:
    """Refuse a budget that a worker, or the process that saves the result, would go over."""
    edges = parcels * (parcels + 1) // 2
    phenotypes = len(draws.model.phenotypes)
    bytes_to_test = (edges * (4 * _COPIES * scans + need.working) + need.fixed) * resources.threads
    bytes_to_save = edges * need.result
    bytes_without_draws = _IDLE_PROCESS + max(bytes_to_test, bytes_to_save)
    bytes_of_draws = (draws.nbytes + _BYTES_A_DRAW * len(draws) * phenotypes) * resources.threads
    bytes_needed = bytes_without_draws + bytes_of_draws

    too_little = f"{resources.memory / 1e6:,.0f} MB per worker is too little memory"
    if resources.memory < bytes_without_draws:
        fewer = "parcels or phenotypes" if phenotypes > 1 else "parcels"
        raise InputError(
            f"{too_little} for {parcels:,} parcels in {scans:,} subjects. It needs at least "
            f"{bytes_needed // 10**6 + 1}MB: raise --memory, or use fewer {fewer}."
        )
    if resources.memory < bytes_needed:
        raise InputError(
            f"{too_little} for {draws.permutations:,} permutations. They need at least "
            f"{bytes_needed // 10**6 + 1}MB: raise --memory, or use fewer."
        )
