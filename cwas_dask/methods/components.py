"""Structured kernel PCA of each node's connectivity (Gong et al. 2019, section 2.1), and its cache."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Cohort, Store, store_of
from cwas_dask.engine.client import find_resources
from cwas_dask.engine.gram import GramPass
from cwas_dask.engine.graph import Block, Output, map_seeds
from cwas_dask.engine.plan import Need
from cwas_dask.engine.results import node_coordinates
from cwas_dask.engine.shelf import DamagedPiece, Shelf
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, check_count
from cwas_dask.io.location import Location, Pathlike
from cwas_dask.io.node_maps import Mask, select_nodes
from cwas_dask.keys import digest
from cwas_dask.numerics.kernels import leading_components
from cwas_dask.space.operators import choose_operator
from cwas_dask.version import __version__

logger = logging.getLogger("cwas_dask")

Cache = Pathlike | Literal[False] | None
_USUAL_COUNT = 50


@dataclass(frozen=True, eq=False)
class ComponentsJob:
    reduction: GramPass
    count: int
    cache: Location | None

    @property
    def _subjects(self) -> int:
        return len(self.reduction.scope.subjects)

    @property
    def _kept(self) -> int:
        """The cache holds the usual number at least, to serve designs whose defaults differ."""
        return max(self.count, min(_USUAL_COUNT, self._subjects - 1))

    @property
    def key(self) -> str:
        return digest(self._cache_key, self.count)

    @property
    def _cache_key(self) -> str:
        return digest("components", __version__, self.reduction.key, self._kept)

    @property
    def outputs(self) -> dict[str, Output]:
        return {"components": Output(np.float32, {"subject": self._subjects, "component": self.count})}

    @property
    def need(self) -> Need:
        return Need(6 * 8 * self._subjects**2, 3 * 4 * self._subjects * self._kept)

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        found = Shelf(self.cache / self._cache_key).find(blocks) if self.cache else [None] * len(blocks)
        return [piece is not None for piece in found]

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        shelf = Shelf(self.cache / self._cache_key) if self.cache else None
        with suppress(DamagedPiece):
            if shelf and (found := shelf.find([block.seeds])[0]):
                return {"components": found["components"][..., : self.count]}
        n = self._subjects
        grams = block.reduced()
        vectors = np.empty((len(grams), n, self._kept), np.float32)
        for seed, gram in enumerate(grams):
            vectors[seed] = leading_components(gram[0, :n, :n], self._kept)
        if shelf:
            try:
                shelf.put(block.seeds, {"components": vectors})
            except OSError as error:  # the run itself does not need the cache
                logger.warning(f"{self.cache}: components are not cached ({error}). Choose a place with --cache.")
        return {"components": vectors[..., : self.count]}


def _cache_folder(cache: Cache, store: Store) -> Location | None:
    if cache is False:
        return None
    folder = Location.of(f"{store.location.url}.cache" if cache is None else cache)
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder}: this is a file, so it cannot hold the cache. Name a folder with --cache.")
    return folder


def components_job(scope: Scope, count: int | None, dof: int, operator: str | None, cache: Cache) -> ComponentsJob:
    """Check the options. The default count is at most half of `dof`, the residual degrees of freedom."""
    most = min(len(scope.subjects), len(scope.targets)) - 1
    if count is None:
        count = max(1, min(_USUAL_COUNT, dof // 2, most))
    elif check_count("components", count, 1) > most:
        raise InputError(
            f"{scope.store.location}: {len(scope.subjects)} subjects and {len(scope.targets):,} targets give "
            f"at most {most} components, not {count}. Ask for fewer."
        )
    gram = GramPass(scope, (choose_operator(operator, scope.target_space),))
    return ComponentsJob(gram, int(count), _cache_folder(cache, scope.store))


def components(
    cohort: Cohort,
    *,
    components: int | None = None,
    operator: str | None = None,
    seed_mask: Mask | None = None,
    cache: Cache = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.DataArray:
    """Each node's principal components, as a lazy float32 array (node, subject, component).

    They depend on no phenotype. Each has unit norm and its largest entry positive. The options are those
    of `skpcr`, and so is the cache.
    """
    store = store_of(cohort)
    subjects = len(store.subjects)
    job = components_job(Scope(store, np.arange(subjects)), components, subjects - 1, operator, cache)
    seeds = select_nodes(store.space, seed_mask, "seed mask")
    coords = node_coordinates(store, seeds)
    coords |= {"subject": np.array(store.subjects, object), "component": np.arange(1, job.count + 1)}
    variable = map_seeds(job, seeds, find_resources(workers, memory))["components"]
    return xr.DataArray(variable, coords, name="components")
