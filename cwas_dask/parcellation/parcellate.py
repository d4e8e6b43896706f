"""Parcels from an atlas, or from the data by bootstrap analysis of stable clusters (Bellec et al. 2010)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from cwas_dask.arguments.specs import Numbers
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.store import Store
from cwas_dask.edge_analysis.parcel_choice import ParcelSource, choose_parcels, choose_resolutions
from cwas_dask.edge_analysis.region_method import parcel_variables
from cwas_dask.engine.client import Resources, find_resources
from cwas_dask.engine.graph import Block, Blocks, Job
from cwas_dask.engine.named_tasks import Shapes, lazy_variables, named_task
from cwas_dask.engine.reductions.connectomes import parcel_sums, subject_blocks
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, check_count, listing, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.region_join import with_join
from cwas_dask.keys import digest
from cwas_dask.numerics.networks.stability import consensus, group_stability, individual_stability, msteps
from cwas_dask.results.attributes import cohort_record, node_coordinates, noting_warnings, result_attributes
from cwas_dask.space.parcels import Parcels, grow_regions, numbered

_MOST_FOR_GROWING = 64  # subjects; more would hardly change the neighbours' mean correlation


@dataclass(frozen=True, eq=False)
class StabilityPass(Job):
    scope: Scope
    atoms: int
    resolutions: list[int]
    bootstraps: int
    random_state: int
    plan = subject_blocks

    @property
    def key(self) -> str:
        return digest("stability", self.scope.key, self.atoms, self.resolutions, self.bootstraps, self.random_state)

    @property
    def prepared(self) -> Delayed:
        return named_task(f"atoms-{self.key}", self.grow)

    def grow(self) -> np.ndarray:
        """Each node's atom: a small region whose neighbours correlate."""
        store, subjects = self.scope.store, self.scope.subjects
        nodes = np.arange(len(store.space))
        ends = np.transpose(store.space.adjacency().nonzero())
        ends, total = ends[ends[:, 0] < ends[:, 1]], np.zeros(len(ends) // 2)
        if len(nodes) <= self.atoms or not len(ends):
            return nodes.astype(np.int32)
        for subject in subjects[:: -(-len(subjects) // _MOST_FOR_GROWING)]:
            for low in range(0, len(ends), 2**14):
                needed, places = np.unique(ends[low : low + 2**14], return_inverse=True)
                series = np.ascontiguousarray(store.read(subject, needed).T)
                for start in range(0, len(places), 2**10):
                    a, b = places[start : start + 2**10].T
                    total[low + start : low + start + len(a)] += np.einsum("et,et->e", series[a], series[b])
        atoms = grow_regions(len(nodes), ends, total, self.atoms)
        if atoms.max() >= 3 * self.atoms:
            raise InputError(
                f"{store.location}: its mask has {atoms.max():,} separate pieces. Use one with fewer specks."
            )
        return atoms

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        store, atoms, found = self.scope.store, block.given, []
        indicator = Parcels(atoms, ("",) * (atoms.max() + 1)).indicator()
        for subject in self.scope.subjects[block.indices]:
            series = store.in_time(subject, parcel_sums(store, subject, indicator)[0])
            rng = np.random.default_rng([0, self.random_state, subject])
            found.append(individual_stability(series, np.array(self.resolutions), self.bootstraps, rng))
        by_resolution = zip(map(str, self.resolutions), np.stack(found, axis=1), strict=True)
        return {"atoms": atoms, **dict(by_resolution)}


def _group(resolution: int, bootstraps: int, random_state: int, blocks: list[np.ndarray]) -> np.ndarray:
    rng = np.random.default_rng([1, random_state, resolution])
    return group_stability(np.concatenate(blocks), resolution, bootstraps, rng)


def _parcels(resolutions: list[int], stabilities: list[np.ndarray], atoms: np.ndarray) -> dict[str, Any]:
    from scipy.spatial.distance import squareform

    labels, own = [], []
    for resolution, stability in zip(resolutions, stabilities, strict=True):
        clusters = numbered(consensus(stability, resolution)[0])
        together = clusters == clusters[:, None]
        labels.append(clusters[atoms] + 1)
        own.append((((squareform(stability) * together).sum(axis=1) + 1) / together.sum(axis=1))[atoms])
    return {"parcel": np.transpose(labels), "stability": np.transpose(own), "selected": msteps(np.array(stabilities))}


def _basc(store: Store, options: dict[str, Any], random_state: int, resources: Resources) -> tuple[dict[str, Any], str]:
    if store.holds_matrices:
        raise InputError(f"{store.location}: BASC resamples time series, and this store holds matrices. Give an atlas.")
    resolutions, scope = options["resolutions"], Scope(store, np.arange(len(store.subjects)))
    pairs = len(store.subjects) * options["atoms"] ** 2
    least = pairs * (len(resolutions) + 4 * resources.workers) // (2 * resources.workers)
    if least > resources.memory:
        raise InputError(
            f"{store.location}: BASC needs {least // 10**6}MB per worker for these subjects, atoms and resolutions. "
            "Raise --memory, or use fewer of any."
        )
    job = StabilityPass(scope, options["atoms"], resolutions, options["bootstraps"], random_state)
    key = digest(job.key, options)
    parts = Blocks(job, job.plan(scope.subjects, resources)).parts
    groups = [
        named_task(f"group-{k}-{key}", partial(_group, k, options["group_bootstraps"], random_state), parts(str(k)))
        for k in resolutions
    ]
    arrays = named_task(f"parcels-{key}", partial(_parcels, resolutions), groups, parts("atoms")[0])
    by_node = ("node", "resolution")
    shapes: Shapes = {"parcel": (by_node, np.int32), "stability": (by_node, float), "selected": (by_node[1:], bool)}
    variables = lazy_variables(arrays, shapes, {"node": len(store.space), "resolution": len(resolutions)})
    names = [[str(n + 1) if n < k else "" for n in range(max(resolutions))] for k in resolutions]
    return variables | {"parcel_name": xr.Variable(("resolution", "number"), np.array(names, object))}, key


@noting_warnings
def parcellate(
    cohort: Cohort,
    *,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    atoms: int = 500,
    bootstraps: int = 100,
    group_bootstraps: int = 500,
    random_state: int = 0,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Apply an atlas to a cohort, or derive its parcels by BASC. Save the result, and give it to a method as `atlas`.

    Parameters
    ----------
    atlas, atlas_labels
        As for `glm`. Empty and poorly covered parcels are reported.
    resolutions
        Without an atlas, the numbers of parcels. By default 10 to 300 in steps of 10, up to two thirds of the atoms.
    atoms
        How many small regions to grow first, to be clustered in place of the nodes.
    bootstraps, group_bootstraps
        How often each subject's series are resampled, and then the subjects.

    Returns
    -------
    xarray.Dataset
        Each node's ``parcel`` (from 1; 0 for none) at each resolution. From BASC, it is lazy, and has each node's
        ``stability`` in its parcel and the resolutions that MSTEPS ``selected``.
    """
    store = store_of(cohort)
    record: dict[str, Any] = {"subjects": len(store.subjects), "cohort": cohort_record(store), "options": {}}
    if atlas is not None or atlas_labels:
        given = {
            "--atoms": atoms != 500,
            "--bootstraps": bootstraps != 100,
            "--group-bootstraps": group_bootstraps != 500,
            "--random-state": random_state != 0,
            "--workers": workers is not None,
            "--memory": memory is not None,
        }
        if unused := [option for option, is_given in given.items() if is_given]:
            warn(f"An atlas is applied as it is, without {listing(unused)}. Only BASC uses that, so leave it out.")
        parcellations, record["atlases"] = choose_parcels(store, atlas, atlas_labels, resolutions)
        record = with_join(record, *(described["joined_by"] for described in record["atlases"]))
        sizes, key = list(map(len, parcellations)), digest([parcels.key for parcels in parcellations])
        variables: dict[str, Any] = parcel_variables(parcellations, "number")
        variables["selected"] = ("resolution", np.ones(len(sizes), bool))
    else:
        if store.space.kind == "regions" and atoms != 500:
            warn("--atoms is not used, since each region is an atom. Leave it out.")
        count = min(check_count("atoms", atoms, 3), len(store.space))
        count = len(store.space) if store.space.kind == "regions" else count
        usual = [k for k in range(10, 301, 10) if k <= 2 * count / 3] or [2]
        sizes = choose_resolutions(usual if resolutions is None else resolutions)
        if sizes[-1] >= count:
            raise InputError(f"{count:,} atoms cannot make {sizes[-1]} parcels. Ask for fewer, or raise --atoms.")
        record["random_state"] = check_count("random_state", random_state, 0)
        record["options"] = {"resolutions": sizes, "atoms": count}
        for name, resamples in (("bootstraps", bootstraps), ("group_bootstraps", group_bootstraps)):
            record["options"][name] = check_count(name, resamples, 1)
        variables, key = _basc(store, record["options"], random_state, find_resources(workers, memory))
    coords = node_coordinates(store.space, np.arange(len(store.space)))
    coords |= {"resolution": sizes, "number": np.arange(1, max(sizes) + 1)}
    return xr.Dataset(variables, coords, result_attributes("parcellate", store.space, key, record))
