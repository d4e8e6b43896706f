"""Reading, standardising, compressing and writing one subject's runs."""

import base64
import hashlib
import zlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from cwas_dask.cohort.ingestion.repeats import check_repeats
from cwas_dask.cohort.layout import Layout
from cwas_dask.cohort.records import Record, packed, write_record
from cwas_dask.errors import InputError
from cwas_dask.io.images.runs import Reader, Run
from cwas_dask.io.region_data.region_readers import MatrixReader
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.temporal import standardise, temporal_basis
from cwas_dask.space.smoothing import estimate_fwhm


@dataclass(frozen=True)
class Subject:
    """A subject to ingest."""

    name: str
    runs: tuple[Run, ...]
    frames: int
    sources: str  # a key of its files, to tell later whether they have changed
    mean_fd: float | None


def write_subject(reader: Reader, layout: Layout, tolerance: float, subject: Subject, row: int) -> Record | str:
    """Read, standardise and store one subject. A bad scan is returned as a message, so that others go on."""
    with one_thread():
        try:
            runs = [reader.read(run) for run in subject.runs]
            if not isinstance(reader, MatrixReader):
                check_repeats(subject.runs, runs)
        except InputError as error:
            return str(error)
        lengths = [len(run) for run in runs]
        basis = None
        if isinstance(reader, MatrixReader):
            series = np.nan_to_num(runs[0]).astype(np.float32, order="C")
            usable = np.isfinite(np.diag(runs[0]))
        else:
            series, usable = _join(runs)
        fwhm = estimate_fwhm(series, reader.space, usable)
        if tolerance and not isinstance(reader, MatrixReader):
            # Reading gives 16-bit series their lost length back, which can double the change in a correlation.
            series, basis = _compress(series, lengths, tolerance / 2 if layout.value_bytes == 2 else tolerance)
    series = layout.as_stored(series)
    written = layout.write(row, series)
    if basis is not None:
        written += layout.basis(sum(lengths)).write(row, basis)
    record = Record(
        subject=subject.name,
        row=row,
        sources=subject.sources,
        digest=hashlib.sha256(series.data).hexdigest()[:24],
        frames=sum(lengths),
        rank=len(series),
        runs=len(subject.runs),
        mean_fd=subject.mean_fd,
        fwhm=fwhm,
        unusable=base64.b64encode(zlib.compress(np.packbits(~usable).tobytes())).decode(),
        checksums=packed(written),
    )
    write_record(layout.store, record)
    return record


def _join(runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Join runs (frame, node) in time, so that each has zero mean and the same variance, and the whole has unit norm.

    Returns the series (frame, node), and whether each node is usable in every run (node,). The other nodes are zero.
    The list `runs` is emptied on the way, to free memory.
    """
    frames = sum(map(len, runs))
    nodes = runs[0].shape[1]
    in_place = len(runs) == 1 and runs[0].dtype == np.float32 and runs[0].flags.c_contiguous
    series = runs[0] if in_place else np.empty((frames, nodes), np.float32)
    usable = np.ones(nodes, bool)
    start = 0
    while runs:
        run = runs.pop(0)
        usable &= standardise(run, series[start : start + len(run)], np.sqrt(len(run) / frames))
        start += len(run)
    series[:, ~usable] = 0
    return series, usable


def _compress(series: np.ndarray, lengths: list[int], tolerance: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Rotate each run onto its own temporal basis, within its share of the tolerance.

    `series` is (frame, node), and `lengths` has the frames of each run. Returns B @ series (rank, node) and the
    block-diagonal basis B (rank, frame), or the series as they are and None if no run can be shortened.
    """
    runs = np.split(series, np.cumsum(lengths)[:-1])
    # A tenth of the tolerance is left for float32 rounding.
    found = [temporal_basis(run, 0.9 * tolerance * len(run) / len(series)) for run in runs]
    if all(basis is None for basis in found):
        return series, None
    bases = [
        np.eye(len(run), dtype=np.float32) if basis is None else basis for run, basis in zip(runs, found, strict=True)
    ]
    return np.vstack([basis @ run for basis, run in zip(bases, runs, strict=True)]), block_diag(*bases)
