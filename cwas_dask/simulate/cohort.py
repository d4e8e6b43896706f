"""Simulated resting-state scans with a planted effect."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy import ndimage

from cwas_dask.errors import InputError, check_count
from cwas_dask.io.location import Location, Pathlike
from cwas_dask.io.nifti import read_volume

_NETWORKS = 7
_NETWORK_WIDTH = 2.5  # the σ of a network's patches, in voxels
_NOISE_WIDTH = 0.65  # 6 mm FWHM at 4 mm
_TR = 2.0
_BLOB_SHARE = 0.015


@dataclass(frozen=True)
class Simulation:
    """The files of a simulated cohort."""

    scans: Path
    phenotypes: Path
    mask: Path
    truth: Path  # 1 and 2 in the two blobs whose connection depends on the phenotype


def _default_mask() -> tuple[np.ndarray, np.ndarray]:
    shape = np.array([19, 23, 18])
    offsets = np.moveaxis(np.indices(shape.tolist()), 0, -1) - (shape - 1) / 2
    affine = np.diag([4.0, 4.0, 4.0, 1.0])
    affine[:3, 3] = -2 * (shape - 1)
    return ((offsets / (shape / 2 - 1)) ** 2).sum(axis=-1) <= 1, affine


def _smooth_fields(rng: np.random.Generator, mask: np.ndarray, count: int, width: float) -> np.ndarray:
    """Gaussian fields (count, voxel) of unit variance."""
    fields = rng.standard_normal((count, *mask.shape), np.float32)
    fields = ndimage.gaussian_filter(fields, (0, width, width, width), mode="wrap", truncate=3)[:, mask]
    return fields / fields.std()


def _autocorrelated(series: np.ndarray, weight: float) -> np.ndarray:
    """Turn white rows into an AR(1) process of the same variance, in place."""
    for frame in range(1, len(series)):
        series[frame] = weight * series[frame - 1] + (1 - weight**2) ** 0.5 * series[frame]
    return series


def _blobs(mask: np.ndarray) -> np.ndarray:
    """Labels (voxel) for two compact blobs, one towards each end of the second axis."""
    voxels = np.argwhere(mask)
    labels = np.zeros(len(voxels), np.uint8)
    for label, place in ((1, (0.3, 0.8, 0.5)), (2, (0.7, 0.2, 0.5))):
        centre = [np.quantile(voxels[:, axis], share) for axis, share in enumerate(place)]
        nearest = np.argsort(((voxels - centre) ** 2).sum(axis=1), kind="stable")
        labels[nearest[: max(2, int(_BLOB_SHARE * len(voxels)))]] = label
    return labels


def _scan(
    rng: np.random.Generator,
    mask: np.ndarray,
    networks: np.ndarray,
    blobs: np.ndarray,
    coupling: float,
    frames: int,
) -> np.ndarray:
    """Series (frame, voxel): networks, smooth noise, and a source in each blob, the two correlated."""
    sources = _autocorrelated(rng.standard_normal((frames, len(networks) + 2), np.float32), 0.6)
    series = _autocorrelated(_smooth_fields(rng, mask, frames, _NOISE_WIDTH), 0.3)
    series += sources[:, 2:] @ networks
    series[:, blobs == 1] += sources[:, :1]
    series[:, blobs == 2] += coupling * sources[:, :1] + (1 - coupling**2) ** 0.5 * sources[:, 1:2]
    return series


def simulate_cohort(
    out: Pathlike,
    *,
    subjects: int = 60,
    frames: int = 120,
    mask: Pathlike | None = None,
    effect: float = 0.3,
    random_state: int = 0,
) -> Simulation:
    """Write NIfTI scans, a scan list and a phenotype table to the new folder `out`."""
    folder = Path(out)
    if folder.exists() and (not folder.is_dir() or os.listdir(folder)):
        raise InputError(f"{folder}: this exists and is not an empty folder. Choose a new one.")
    check_count("subjects", subjects, 4)
    check_count("frames", frames, 3)
    if mask is None:
        inside, affine = _default_mask()
    else:
        values, header = read_volume(Location.of(mask))
        inside, affine = values > 0, header.grid.affine
    rng, *streams = np.random.default_rng(check_count("random_state", random_state, 0)).spawn(subjects + 1)
    ids = [f"sub-{index + 1:0{max(3, len(str(subjects)))}d}" for index in range(subjects)]
    patient = rng.permutation(subjects) % 2
    age = rng.uniform(20, 70, subjects).round(1)
    table = {"participant_id": ids, "diagnosis": np.where(patient, "patient", "control"), "age": age}
    table["sex"] = rng.choice(["F", "M"], subjects)
    coupling = np.tanh(effect * (2 * patient - 1) + 0.1 * rng.standard_normal(subjects))
    template = np.maximum(_smooth_fields(rng, inside, _NETWORKS, _NETWORK_WIDTH), 0) * 0.6
    blobs = _blobs(inside)

    def write(name: str, values: np.ndarray) -> Path:
        volume = np.zeros((*inside.shape, *values.shape[1:]), values.dtype, order="F")
        volume[inside] = values
        image = nib.Nifti1Image(volume, affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = _TR
        Location.of(folder / name).write(igzip.compress(image.to_bytes(), 1, mtime=0))
        return folder / name

    def write_subject(index: int) -> None:
        own = streams[index]
        networks = template * own.lognormal(0, 0.15, (_NETWORKS, 1)).astype(np.float32)
        networks[0] *= 1.4 - age[index] / 100  # so age is a covariate worth adjusting for
        series = _scan(own, inside, networks, blobs, coupling[index], frames)
        write(f"scans/{ids[index]}_bold.nii.gz", (1000 + 10 * series.T).astype(np.float32))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(write_subject, range(subjects)))
    pd.DataFrame(table).to_csv(folder / "participants.tsv", sep="\t", index=False)
    scans = pd.DataFrame({"participant_id": ids, "path": [f"scans/{name}_bold.nii.gz" for name in ids]})
    scans.to_csv(folder / "scans.csv", index=False)
    masks = write("mask.nii.gz", np.ones(len(blobs), np.uint8)), write("truth.nii.gz", blobs)
    return Simulation(folder / "scans.csv", folder / "participants.tsv", *masks)
