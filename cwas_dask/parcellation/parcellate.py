"""Parcels from an atlas, or from the data by bootstrap analysis of stable clusters (Bellec et al. 2010)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from cwas_dask.arguments.docstrings import with_shared_text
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
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import cohort_record, node_coordinates, noting_warnings, result_attributes
from cwas_dask.space.parcels import Parcels, grow_regions, numbered

_MOST_FOR_GROWING = 64  # subjects; more would hardly change the neighbours' mean correlation
_PAIRS_PER_READ = 2**14  # pairs of neighbours
_PAIRS_PER_PRODUCT = 2**10


@dataclass(frozen=True, eq=False)
class StabilityPass(Job):
    """BASC's first level: how often each pair of atoms shares a cluster in bootstraps of one subject's series."""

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
        """Return each node's atom (node,). Atoms are small regions, grown by joining neighbours that correlate."""
        store = self.scope.store
        nodes = np.arange(len(store.space))
        neighbours = np.transpose(store.space.adjacency().nonzero())
        neighbours = neighbours[neighbours[:, 0] < neighbours[:, 1]]  # (pair, 2), with each pair once
        if len(nodes) <= self.atoms or not len(neighbours):
            return nodes.astype(np.int32)

        summed_r = np.zeros(len(neighbours))
        step = math.ceil(len(self.scope.subjects) / _MOST_FOR_GROWING)
        for subject in self.scope.subjects[::step]:
            for first in range(0, len(neighbours), _PAIRS_PER_READ):
                needed, pairs = np.unique(neighbours[first : first + _PAIRS_PER_READ], return_inverse=True)
                series = np.ascontiguousarray(store.read(subject, needed).T)  # (node, frame), of unit length
                for offset in range(0, len(pairs), _PAIRS_PER_PRODUCT):
                    one_end, other_end = pairs[offset : offset + _PAIRS_PER_PRODUCT].T
                    start = first + offset
                    summed_r[start : start + len(one_end)] += np.einsum("et,et->e", series[one_end], series[other_end])
        atoms = grow_regions(len(nodes), neighbours, summed_r, self.atoms)
        if atoms.max() >= 3 * self.atoms:
            raise InputError(
                f"{store.location}: its mask has {atoms.max():,} separate pieces. Use one with fewer specks."
            )
        return atoms

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        """Return the atoms and, under each resolution, the stability (subject, pair of atoms) in a block."""
        store = self.scope.store
        atoms = block.given
        stabilities = []
        indicator = Parcels(atoms, ("",) * (atoms.max() + 1)).indicator()
        for subject in self.scope.subjects[block.indices]:
            series = store.in_time(subject, parcel_sums(store, subject, indicator)[0])
            rng = np.random.default_rng([0, self.random_state, subject])
            stabilities.append(individual_stability(series, np.array(self.resolutions), self.bootstraps, rng))
        by_resolution = zip(map(str, self.resolutions), np.stack(stabilities, axis=1), strict=True)
        return {"atoms": atoms, **dict(by_resolution)}


def _group(resolution: int, bootstraps: int, random_state: int, blocks: list[np.ndarray]) -> np.ndarray:
    """Return the group's stability (pair of atoms,) over bootstraps of the subjects: BASC's second level.

    Each of `blocks` is some subjects' stability (subject, pair of atoms).
    """
    rng = np.random.default_rng([1, random_state, resolution])
    return group_stability(np.concatenate(blocks), resolution, bootstraps, rng)


def _parcels(resolutions: list[int], stabilities: list[np.ndarray], atoms: np.ndarray) -> dict[str, Any]:
    """Cluster the group's stability (pair of atoms,) at each resolution into consensus parcels.

    Returns each node's ``parcel`` and ``stability`` (node, resolution), and whether MSTEPS ``selected`` each
    resolution. An atom's stability is its mean with the atoms of its parcel, where that with itself is 1.
    """
    from scipy.spatial.distance import squareform

    labels = []
    node_stabilities = []
    for resolution, stability in zip(resolutions, stabilities, strict=True):
        clusters = numbered(consensus(stability, resolution)[0])
        together = clusters == clusters[:, None]
        labels.append(clusters[atoms] + 1)
        atom_stability = ((squareform(stability) * together).sum(axis=1) + 1) / together.sum(axis=1)
        node_stabilities.append(atom_stability[atoms])
    return {
        "parcel": np.transpose(labels),
        "stability": np.transpose(node_stabilities),
        "selected": msteps(np.array(stabilities)),
    }


def _basc(store: Store, options: dict[str, Any], random_state: int, resources: Resources) -> tuple[dict[str, Any], str]:
    """Return the lazy variables of a BASC parcellation, and its key."""
    if store.holds_matrices:
        raise InputError(f"{store.location}: BASC resamples time series, and this store holds matrices. Give an atlas.")
    resolutions = options["resolutions"]
    scope = Scope(store, np.arange(len(store.subjects)))
    pairs = len(store.subjects) * options["atoms"] ** 2
    bytes_per_worker = pairs * (len(resolutions) + 4 * resources.workers) // (2 * resources.workers)
    if bytes_per_worker > resources.memory:
        megabytes = bytes_per_worker // 10**6
        raise InputError(
            f"{store.location}: BASC needs {megabytes}MB per worker for these subjects, atoms and resolutions. "
            "Raise --memory, or use fewer of any."
        )
    job = StabilityPass(scope, options["atoms"], resolutions, options["bootstraps"], random_state)
    key = digest(job.key, options)
    parts = Blocks(job, job.plan(scope.subjects, resources)).parts
    groups = []
    for resolution in resolutions:
        second_level = partial(_group, resolution, options["group_bootstraps"], random_state)
        groups.append(named_task(f"group-{resolution}-{key}", second_level, parts(str(resolution))))
    arrays = named_task(f"parcels-{key}", partial(_parcels, resolutions), groups, parts("atoms")[0])
    by_node = ("node", "resolution")
    shapes: Shapes = {"parcel": (by_node, np.int32), "stability": (by_node, float), "selected": (by_node[1:], bool)}
    variables = lazy_variables(arrays, shapes, {"node": len(store.space), "resolution": len(resolutions)})
    names = np.full((len(resolutions), max(resolutions)), "", object)  # a parcel's name is its number
    for row, resolution in enumerate(resolutions):
        names[row, :resolution] = [str(number) for number in range(1, resolution + 1)]
    return variables | {"parcel_name": xr.Variable(("resolution", "number"), names)}, key


@noting_warnings
@with_shared_text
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
    """Apply an atlas to a cohort, or derive its parcels by bootstrap analysis of stable clusters (BASC).

    Save the result, and give it to a method as `atlas`.

    Parameters
    ----------
    %(cohort)s
    atlas : path, pair of paths, xarray.Dataset or pandas.DataFrame, optional
        The parcels to apply, as for `glm`. Empty and poorly covered parcels are reported. Without it, BASC is run.
    %(atlas_labels)s
    resolutions : str, int or list of int, optional
        The numbers of parcels that BASC makes. By default they are 10 to 300 in steps of 10, up to two thirds of the
        atoms. If `atlas` is a parcellation, these choose among its resolutions.
    atoms : int, default 500
        How many small regions to grow first, which are clustered in place of the nodes.
    bootstraps : int, default 100
        How often each subject's series are resampled.
    group_bootstraps : int, default 500
        How often the subjects are resampled.
    %(random_state)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Each node's ``parcel`` (from 1; 0 for none) at each resolution. From BASC, it is lazy, and has each node's
        ``stability`` in its parcel and the resolutions that MSTEPS ``selected``.

    References
    ----------
    Bellec et al. (2010). Multi-level bootstrap analysis of stable clusters in resting-state fMRI. NeuroImage 51:1126.

    Bellec (2013). Mining the hierarchy of resting-state brain networks: selection of representative clusters in a
    multiscale structure. International Workshop on Pattern Recognition in Neuroimaging, 54.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> parcels = cw.parcellate(cohort, resolutions=[3, 5], atoms=20, bootstraps=5, group_bootstraps=5)
    >>> parcels.parcel.max("node").values.tolist()
    [3, 5]
    """
    store = store_of(cohort)
    record: Provenance = {"subjects": len(store.subjects), "cohort": cohort_record(store), "options": {}}
    if atlas is not None or atlas_labels:
        given = {
            "--atoms": atoms != 500,
            "--bootstraps": bootstraps != 100,
            "--group-bootstraps": group_bootstraps != 500,
            "--random-state": random_state != 0,
            "--workers": workers is not None,
            "--memory": memory is not None,
        }
        unused = [option for option, is_given in given.items() if is_given]
        if unused:
            warn(f"An atlas is applied as it is, without {listing(unused)}. Only BASC uses that, so leave it out.")
        parcellations, record["atlases"] = choose_parcels(store, atlas, atlas_labels, resolutions)
        record = with_join(record, *(described["joined_by"] for described in record["atlases"]))
        sizes = [len(parcels) for parcels in parcellations]
        key = digest([parcels.key for parcels in parcellations])
        variables: dict[str, Any] = parcel_variables(parcellations, "number")
        variables["selected"] = ("resolution", np.ones(len(sizes), bool))
    else:
        if store.space.kind == "regions" and atoms != 500:
            warn("--atoms is not used, since each region is an atom. Leave it out.")
        count = min(check_count("atoms", atoms, 3), len(store.space))
        if store.space.kind == "regions":
            count = len(store.space)
        default_sizes = [size for size in range(10, 301, 10) if size <= 2 * count / 3] or [2]
        sizes = choose_resolutions(default_sizes if resolutions is None else resolutions)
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
