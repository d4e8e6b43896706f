"""Structured kernel PCA of each node's connectivity (Gong et al. 2019, section 2.1), and its cache."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.options import Flag, Switch
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.model import Model
from cwas_dask.engine.block_cache import BlockCache, DamagedPiece
from cwas_dask.engine.client import Resources, find_resources
from cwas_dask.engine.graph import Block, Blocks, Output
from cwas_dask.engine.memory import Need
from cwas_dask.engine.reductions.factored import on_r
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.reductions.sampled import SampledPass
from cwas_dask.engine.reductions.subspace import SubspacePass
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, check_choice, check_count
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.keys import digest
from cwas_dask.node_analysis.kernel_set import Choice, Kernels, KernelSet
from cwas_dask.node_analysis.node_job import NodeJob
from cwas_dask.numerics.statistics.kernel_pca import leading_components
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.results.attributes import node_coordinates
from cwas_dask.space.operators import choose_operators
from cwas_dask.study.study import Aligned, Masks, Study
from cwas_dask.version import __version__

logger = logging.getLogger("cwas_dask")

Cache = Pathlike | Literal[False] | None
Count = Annotated[int | None, Flag("K", "The most components to use.")]
_OPERATORS = Flag("NAME", "laplacian, normalised-laplacian, gaussian(VARIANCE) or identity.", list[str])
_CACHE = Flag("DIR", "For components.  [default: STORE.cache]", str)
_USUAL_COUNT = 50
_MOST_FOR_EXACT = 3000  # subjects
_MOST_FOR_STREAMING = 2048  # targets; with more, its six passes over the store are dear
_FEWEST_TO_SAMPLE = 30
_APPROXIMATE: dict[str, type[SubspacePass | SampledPass]] = {"streaming": SubspacePass, "sampled": SampledPass}


@dataclass(frozen=True, eq=False)
class ComponentsJob(NodeJob):
    """Find each seed's components u_1, …, u_K, or read them from the cache. They depend on no phenotype."""

    variants: KernelSet
    count: int
    cache: Location | None
    solver: str
    model: Model | None = None  # the robust test's components depend on its covariates and families

    @property
    def noises(self) -> tuple[UnequalNoise | None, ...]:
        """For each inference rule in turn, its allowance for noise. Every variant is solved under each."""
        if self.model is None:
            return (None,)
        return tuple(self.model.noise_under(rule) for rule in self.model.rules)

    @property
    def _keys(self) -> list[str]:
        """A key for each variant under each rule."""
        keys = []
        for noise in self.noises:
            if noise and self.model:
                keys += [digest(key, self.model.noise_key) for key in self.variants.keys]
            else:
                keys += self.variants.keys
        return keys

    @cached_property
    def reduction(self) -> GramPass | SubspacePass | SampledPass:  # type: ignore[override]
        gram = self.variants.reduction
        if self.solver == "exact":
            return gram
        noise_key = self.model.noise_key if self.model else ""
        return _APPROXIMATE[self.solver](gram.scope, gram.operators[0], self._kept, self.noises, noise_key)

    @property
    def _subjects(self) -> int:
        return self.variants.reduction.scope.rows

    @property
    def _kept(self) -> int:
        """How many components are solved for: at least the usual number, so that the cache serves other designs."""
        return max(self.count, min(_USUAL_COUNT, self._subjects - 1))

    @property
    def key(self) -> str:
        return digest("components", self._keys, self.count, self.solver)

    @property
    def _caches(self) -> list[BlockCache]:
        if not self.cache:
            return []
        return [BlockCache(self.cache / digest(__version__, key, self._kept, self.solver)) for key in self._keys]

    @property
    def outputs(self) -> dict[str, Output]:
        sizes = {"variant": len(self._keys), "subject": self._subjects, "component": self.count}
        return {"components": Output(np.float32, sizes)}

    @property
    def need(self) -> Need:
        vectors = 4 * self._subjects * self._kept  # writing them to the cache, or reading them, makes copies
        if self.solver != "exact":  # the reduction's output is the vectors themselves
            return Need(per_seed=2 * vectors * len(self._keys))
        return Need(8 * 8 * self._subjects**2, vectors * (2 + 2 * len(self._keys)))

    def cached(self, blocks: list[np.ndarray]) -> list[bool]:
        found = [cache.find(blocks) for cache in self._caches]
        if not found:
            return super().cached(blocks)
        return [all(pieces) for pieces in zip(*found, strict=True)]

    def _solve(self, summaries: np.ndarray) -> np.ndarray:
        """The eigenvectors of equation 8, as (seed, variant under each rule, subject, component).

        For the exact solver, `summaries` are Gram matrices (seed, operator, subject + 2, subject + 2). The others'
        reductions have already found the eigenvectors.
        """
        if self.solver != "exact":
            return summaries
        vectors = np.empty((len(summaries), len(self._keys), self._subjects, self._kept), np.float32)
        for seed, grams in enumerate(summaries):
            solved = []
            for noise in self.noises:
                for kernel in self.variants.matrices(grams, noise):
                    solved.append(leading_components(noise.equalised(kernel) if noise else kernel, self._kept))
            vectors[seed] = solved
        return vectors

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        caches = self._caches
        found = [cache.find([block.indices])[0] for cache in caches]
        pieces = [piece for piece in found if piece]
        if caches and len(pieces) == len(caches):
            with suppress(DamagedPiece):
                return {"components": np.stack([piece["components"][..., : self.count] for piece in pieces], axis=1)}
        vectors = self._solve(self.reduced(block))
        try:
            for variant, cache in enumerate(caches):
                cache.put(block.indices, {"components": vectors[:, variant]})
        except OSError as error:  # the run itself does not need the cache
            logger.warning(f"{self.cache}: components are not cached ({error}). Choose a place with --cache.")
        return {"components": vectors[..., : self.count]}


def _cache_folder(cache: Cache, store: Store) -> Location | None:
    if cache is False:
        return None
    folder = Location.of(f"{store.location.url}.cache" if cache is None else cache)
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder}: this is a file, so it cannot hold the cache. Name a folder with --cache.")
    if cache is None and not folder.is_listed():  # a published store, beside which no cache can be kept
        return None
    return folder


def components_job(variants: KernelSet, count: int | None, dof: int, cache: Cache, solver: str | None) -> ComponentsJob:
    """Check the options. The default count is at most half of `dof`, the residual degrees of freedom."""
    scope = variants.reduction.scope
    absorbed = scope.visits.absorbed if scope.visits else 0
    most = min(scope.rows - absorbed, len(scope.targets)) - 1
    if count is None:
        count = max(1, min(_USUAL_COUNT, dof // 2, most))
    elif check_count("components", count, 1) > most:
        raise InputError(
            f"{scope.store.location}: {scope.rows} subjects and {len(scope.targets):,} targets give "
            f"at most {most} components, not {count}. Ask for fewer."
        )
    linear = len(variants.names) == 1 and variants.kernels[0].name == "linear" and variants.precision is None
    # The memory budget has no say in this, so that it has none in the result.
    approximate = "sampled" if len(scope.targets) > _MOST_FOR_STREAMING else "streaming"
    solver = solver or (approximate if linear and len(scope.subjects) > _MOST_FOR_EXACT else "exact")
    check_choice("solver", solver, ("exact", *_APPROXIMATE))
    if solver != "exact" and not linear:
        raise InputError(f"The {solver} solver takes one operator, the linear kernel and no Q. Use the exact solver.")
    people = scope.visits.person.max() + 1 if scope.visits else scope.rows
    if solver == "sampled" and people < _FEWEST_TO_SAMPLE:
        raise InputError(f"The sampled solver needs {_FEWEST_TO_SAMPLE} subjects or more. Use the exact solver.")
    return ComponentsJob(variants, int(count), _cache_folder(cache, scope.store), solver)


def _scope_of(connectivity: str, scope: Scope, seeds: int, resources: Resources) -> Scope:
    check_choice("connectivity", connectivity, ("z", "r"))
    return scope if connectivity == "z" else on_r(scope, seeds, resources)


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentOptions:
    """Options shared by the methods that test principal components."""

    components: Count = None
    kernel: Kernels = "linear"
    operator: Annotated[Choice | None, _OPERATORS] = None
    subject_covariance: Annotated[Pathlike | pd.DataFrame | None, Flag("TABLE", "Q, labelled with ids.", str)] = None
    solver: Annotated[str | None, Flag("exact|streaming|sampled", "[default: exact up to 3,000 subjects]")] = None
    cache: Annotated[Cache, _CACHE, Switch("no_cache", "Keep no components.")] = None

    @property
    def obstacle(self) -> str | None:
        return None if self.subject_covariance is None else "a --subject-covariance mixes the subjects' noise"

    def operator_count(self, scope: Scope) -> int:
        return len(choose_operators(self.operator, scope.target_space))

    def source(self, study: Study) -> ComponentsJob:
        """The job that finds the study's components, under each of its inference rules."""
        model = study.draws.model
        variants = KernelSet.choose(study.scope, self.kernel, self.operator, self.subject_covariance)
        job = components_job(variants, self.components, model.residual_dof, self.cache, self.solver)
        return replace(job, model=model)


@with_shared_text
def components(
    cohort: Cohort,
    *,
    components: int | None = None,
    kernel: str = "linear",
    operator: str | None = None,
    connectivity: Literal["z", "r"] = "z",
    subject_covariance: Pathlike | pd.DataFrame | None = None,
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    solver: Literal["exact", "streaming", "sampled"] | None = None,
    cache: Cache = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.DataArray:
    """Find the structured kernel principal components of each node's connectivity. Nothing is computed yet.

    These are the components that `skpcr` tests, and the two functions share a cache. They depend on no phenotype.

    Parameters
    ----------
    %(cohort)s
    %(components)s
    kernel : str, default "linear"
        One of ``"linear"``, ``"polynomial(3)"``, ``"sigmoid"`` and ``"gaussian"``.
    operator : str, optional
        One spatial operator: ``"laplacian"`` (the default for voxels and vertices), ``"normalised-laplacian"``,
        ``"gaussian(2)"`` or ``"identity"`` (the default for regions).
    %(connectivity)s
    %(subject_covariance)s
    %(seed_mask)s
    %(target_mask)s
    %(solver)s
    %(cache)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.DataArray
        Lazy float32 components (node, subject, component), by descending eigenvalue. Each has unit norm, and its
        largest entry is positive. Those past the rank of the kernel are zero.

    References
    ----------
    Gong et al. (2019). A powerful and efficient multivariate approach for voxel-level connectome-wide association
    studies. NeuroImage, section 2.1. doi:10.1016/j.neuroimage.2018.12.032.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> found = cw.components(cw.open_cohort("cohort.zarr"), components=3, cache=False)
    >>> found.dims
    ('node', 'subject', 'component')
    >>> found.sizes["component"]
    3
    """
    store = store_of(cohort)
    subjects = len(store.subjects)
    masks = Masks(seed_mask, target_mask)
    seeds = masks.seeds(store)
    resources = find_resources(workers, memory)
    scope = _scope_of(connectivity, masks.scope(store, np.arange(subjects)), len(seeds), resources)
    variants = KernelSet.choose(scope, kernel, operator, subject_covariance)
    if len(variants.names) > 1:
        raise InputError("Components belong to one kernel and one operator. Ask for each in turn.")
    job = components_job(variants, components, subjects - 1, cache, solver)
    coords = node_coordinates(store.space, seeds)
    coords |= {"subject": np.array(store.subjects, object), "component": np.arange(1, job.count + 1)}
    variable = Blocks(job, job.plan(seeds, resources)).variables()["components"]
    attrs = {"solver": job.solver}
    if not scope.fisher:
        attrs["connectivity"] = "r"
    return xr.DataArray(variable.squeeze("variant"), coords, name="components", attrs=attrs)


def node_components(
    cohort: Cohort,
    design: Design,
    node: int,
    *,
    components: int | None = None,
    kernel: str = "linear",
    operator: str | None = None,
    connectivity: str = "z",
) -> tuple[np.ndarray, Model]:
    """One node's components (subject, component) among a design's subjects, computed at once, and the model."""
    store = store_of(cohort)
    if check_count("node", node, 0) >= len(store.space):
        raise InputError(f"node is {node}, and the cohort has {len(store.space):,}. Take one from a result's `node`.")
    aligned = Aligned.of(store, design)
    resources = find_resources(1, None)
    scope = _scope_of(connectivity, aligned.scope, 1, resources)
    job = components_job(KernelSet.choose(scope, kernel, operator), components, aligned.model.residual_dof, False, None)
    blocks = Blocks(job, job.plan(np.array([node]), resources))
    return blocks.variables()["components"].values[0, 0], aligned.model
