"""What the scans themselves tell of each subject's quality (docs/guides/quality.md).

Every subject's connections among a fixed sample of nodes are streamed, a few subjects at a time.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from cwas_dask.cohort.reading import StoreReader
from cwas_dask.io.storage import zarr_files
from cwas_dask.io.storage.workers import seeing_client, watching
from cwas_dask.numerics.compiled.fisher import exact_fisher_z
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.temporal import temporal_dof
from cwas_dask.progress import progress_bar

MOST_NODES = 256
# Nodes are sampled from a few stretches of whole chunks, which bounds the cost of reading a subject.
_STRETCH = 1024
_MOST_STRETCHES = 32
_SUBJECTS_AT_ONCE = 16
_MOST_THREADS = 8
NAMES = ("frames", "temporal_dof", "mean_fd", "coverage", "noise", "likeness")
_MOST_HELD = 2**25  # values of z kept between the two passes; a larger cohort is read twice


@dataclass(frozen=True, eq=False)
class SubjectEdges:
    """The connectivity among the sampled nodes, for a few consecutive subjects."""

    subjects: slice  # positions in the cohort
    z: np.ndarray  # float32 (subject, edge) in the order of `triu_indices`; NaN where a subject lacks a node
    temporal_dof: np.ndarray


def sample_nodes(store: StoreReader) -> np.ndarray:
    """Choose the nodes to measure, as ascending positions among the kept nodes.

    A small space gives all its nodes, and a large one the same random sample each time.
    """
    if len(store.nodes) <= MOST_NODES:
        return np.arange(len(store.nodes))
    stretches = store.nodes // _STRETCH
    found = np.unique(stretches)
    spread = found[np.linspace(0, len(found) - 1, _MOST_STRETCHES).round().astype(int)]
    candidates = np.flatnonzero(np.isin(stretches, spread))
    return np.sort(np.random.default_rng(0).permutation(candidates)[:MOST_NODES])


def _read_block(store: StoreReader, subjects: slice) -> SubjectEdges:
    """Read some subjects, and compute Fisher's z of every pair of sampled nodes."""
    nodes = sample_nodes(store)
    positions = np.arange(len(store.subjects))[subjects]
    first, second = np.triu_indices(len(nodes), 1)
    z = np.empty((len(positions), len(first)), np.float32)
    dof = np.full(len(positions), np.nan)
    with one_thread():
        for row, (subject, read) in enumerate(zip(positions, store.read_each(positions, nodes), strict=True)):
            values = read.astype(np.float64)
            usable = np.asarray(values.any(axis=0))
            if store.holds_matrices:
                z[row] = values[store.nodes[nodes]][first, second]
            else:
                z[row] = exact_fisher_z((values.T @ values)[first, second])
                if usable.any():
                    dof[row] = temporal_dof(store.in_time(subject, values[:, usable]))
            z[row, ~(usable[first] & usable[second])] = np.nan
    return SubjectEdges(subjects, z, dof)


def stream_blocks(store: StoreReader, workers: int | None = None) -> Iterator[SubjectEdges]:
    """Yield every subject's sampled connectivity, computed by the active Dask client or else by threads.

    The blocks come in the order of the subjects, so sums over them are the same on every run.
    """
    otherwise = "The workers cannot see the store, so this machine reads it."
    client = seeing_client([store.location / zarr_files.ROOT], otherwise)
    pending: deque[Any] = deque()
    with watching(client), ExitStack() as stack:
        if client:
            threads = max(1, sum(client.nthreads().values()))
            pool = client.get_executor(pure=False)
        else:
            threads = workers or min(CPU_COUNT, _MOST_THREADS)
            pool = stack.enter_context(ThreadPoolExecutor(threads))
        stack.callback(lambda: [future.cancel() for future in pending])
        for low in range(0, len(store.subjects), _SUBJECTS_AT_ONCE):
            pending.append(pool.submit(_read_block, store, slice(low, low + _SUBJECTS_AT_ONCE)))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class Measures(Mapping[str, np.ndarray]):
    """The measures of quality by name: each is an array (subject,), with NaN where it is unknown.

    Those that need the series are computed when one of them is first used.
    """

    def __init__(self, store: StoreReader) -> None:
        self._store = store
        self.excluded = store.excluded
        self.key = store.attrs["key"]
        self.apart = store.apart
        index = store.index
        nodes_in_any_subject = np.count_nonzero(index.unusable_in.values < len(store.subjects))
        self._known = {
            "frames": np.where(store.holds_matrices, np.nan, index.frames.values),
            "mean_fd": index.mean_fd.values,
            "coverage": 1 - index.nodes_lost.values / nodes_in_any_subject,
        }

    def __getitem__(self, name: str) -> np.ndarray:
        if name in NAMES and name not in self._known:
            self.read()
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in NAMES

    def __iter__(self) -> Iterator[str]:
        return iter(NAMES)

    def __len__(self) -> int:
        return len(NAMES)

    def read(
        self, visit: Callable[[SubjectEdges], None] | None = None, workers: int | None = None, progress: bool = False
    ) -> None:
        """Find the group's mean connectivity in one pass, and compare each subject with it in a second.

        `visit` is called with each block of the first pass.
        """
        store = self._store
        subjects = len(store.subjects)
        nodes = len(sample_nodes(store))
        total, count = np.zeros((2, nodes * (nodes - 1) // 2))
        dof, noise, likeness = np.full((3, subjects), np.nan)
        holding = subjects * len(total) <= _MOST_HELD
        held = []
        with progress_bar("Measuring quality", subjects * (1 if holding else 2), show=progress) as advance:
            for block in stream_blocks(store, workers):
                total += np.nansum(block.z, axis=0, dtype=np.float64)
                count += np.isfinite(block.z).sum(axis=0)
                dof[block.subjects] = block.temporal_dof
                if holding:
                    held.append(block)
                if visit:
                    visit(block)
                advance(len(block.z))
            for block in held or stream_blocks(store, workers):
                noise[block.subjects], likeness[block.subjects] = np.transpose(
                    [_against_the_others(z, total, count) for z in block.z]
                )
                if not holding:
                    advance(len(block.z))
        self._known |= {"temporal_dof": dof, "noise": noise, "likeness": likeness}


def _against_the_others(z: np.ndarray, total: np.ndarray, count: np.ndarray) -> tuple[float, float]:
    """Compare one subject's connectivity `z` (edge,) with the mean of the other subjects.

    `total` and `count` (edge,) are the sum of z and the number of subjects, this one included. With the others' mean
    m = (total - z) / (count - 1), returns noise = sqrt(mean((z - m)²)) and likeness = corr(z, m) over the edges.
    """
    shared = np.isfinite(z) & (count > 1)
    if not shared.any():
        return np.nan, np.nan
    subject_z = z[shared].astype(np.float64)
    others_z = (total[shared] - subject_z) / (count[shared] - 1)
    noise = np.sqrt(np.mean((subject_z - others_z) ** 2))
    spread = subject_z.std() * others_z.std()
    if not spread:
        return noise, np.nan
    covariance = np.mean((subject_z - subject_z.mean()) * (others_z - others_z.mean()))
    return noise, covariance / spread
