"""Simulated resting-state scans with a planted effect."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.errors import InputError, check_count
from cwas_dask.io.images.nifti import read_volume
from cwas_dask.io.images.volumes import binarise
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.simulate.population import MODES, NETWORKS, Brain, familial, pedigree

_TR = 2.0  # seconds


@dataclass(frozen=True)
class Simulation:
    """The files of a simulated cohort."""

    scans: Path
    phenotypes: Path
    mask: Path
    truth: Path  # 1 and 2 in the two blobs whose connection depends on the phenotype


def _default_mask() -> tuple[np.ndarray, np.ndarray]:
    """Return an ellipsoid of about 3,000 voxels of 4 mm, centred on the origin, and its affine."""
    shape = np.array([19, 23, 18])
    offsets = np.moveaxis(np.indices(shape.tolist()), 0, -1) - (shape - 1) / 2
    affine = np.diag([4.0, 4.0, 4.0, 1.0])
    affine[:3, 3] = -2 * (shape - 1)
    return ((offsets / (shape / 2 - 1)) ** 2).sum(axis=-1) <= 1, affine


@with_shared_text
def simulate_cohort(
    out: Pathlike,
    *,
    subjects: int = 60,
    frames: int = 120,
    mask: Pathlike | None = None,
    effect: float = 0.3,
    degree: int | None = None,
    families: bool = False,
    random_state: int = 0,
) -> Simulation:
    """Write simulated NIfTI scans with a planted effect, with their scan list and phenotype table.

    The series hold seven smooth networks and smooth noise, autocorrelated in time. The connection between two blobs
    depends on a phenotype. The table has ``diagnosis``, ``score``, ``age`` (which weakens one network), ``sex``,
    ``family`` and ``zygosity``.

    Parameters
    ----------
    out : path
        A local folder that is new or empty.
    subjects : int, default 60
        The number of subjects.
    frames : int, default 120
        The number of frames in each scan, which are 2 seconds apart.
    mask : path, optional
        An image of the voxels to simulate. By default they are an ellipsoid of about 3,000 voxels of 4 mm.
    effect : float, default 0.3
        How much the Fisher z between the two blobs' sources changes per standard deviation of its cause; 0 for none.
    degree : int, optional
        The cause is ``score ** degree``. By default it is ``diagnosis``.
    families : bool, default False
        Whether to make the subjects twins and siblings, with heritable networks and phenotypes.
    %(random_state)s

    Returns
    -------
    Simulation
        Its attributes are the paths ``scans``, ``phenotypes``, ``mask`` and ``truth``, an image of the two blobs.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> simulation = cw.simulate_cohort("simulated", subjects=8, frames=20)
    >>> simulation.scans.name, simulation.phenotypes.name
    ('scans.csv', 'participants.tsv')
    """
    folder = Path(out)
    if folder.exists() and (not folder.is_dir() or os.listdir(folder)):
        raise InputError(f"{folder}: this exists and is not an empty folder. Choose a new one.")
    check_count("subjects", subjects, 4)
    check_count("frames", frames, 3)
    if mask is None:
        inside, affine = _default_mask()
    else:
        values, header = read_volume(Location.of(mask))
        inside = binarise(values, mask, None, "Make it binary first.")
        affine = header.grid.affine

    # Each subject's scan has a random stream to itself, so the order in which threads write them does not matter.
    rng, *subject_rngs = np.random.default_rng(check_count("random_state", random_state, 0)).spawn(subjects + 1)
    digits = max(3, len(str(subjects)))
    ids = [f"sub-{number:0{digits}d}" for number in range(1, subjects + 1)]
    people = pedigree(rng, subjects, families)
    liability, score = familial(rng, people, 2).T
    patient = liability > np.median(liability)
    score = score.round(3)
    age = rng.uniform(20, 70, subjects).round(1)
    table = {"participant_id": ids, "diagnosis": np.where(patient, "patient", "control"), "score": score, "age": age}
    table |= {"sex": rng.choice(["F", "M"], subjects), **people}

    cause = patient.astype(float) if degree is None else score ** check_count("degree", degree, 1)
    coupling = np.tanh(effect * (cause - cause.mean()) / cause.std() + 0.1 * rng.standard_normal(subjects))
    traits = familial(rng, people, NETWORKS * (1 + MODES)).reshape(subjects, NETWORKS, -1)
    traits[:, 0, 0] -= (age - 45) / 15  # age weakens the first network
    brain = Brain.draw(rng, inside)

    def write_image(name: str, values: np.ndarray) -> Path:
        volume = np.zeros((*inside.shape, *values.shape[1:]), values.dtype, order="F")
        volume[inside] = values
        image = nib.Nifti1Image(volume, affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = _TR
        Location.of(folder / name).write(igzip.compress(image.to_bytes(), 1, mtime=0))
        return folder / name

    def write_subject(subject: int) -> None:
        series = brain.scan(subject_rngs[subject], frames, traits[subject], coupling[subject])
        write_image(f"scans/{ids[subject]}_bold.nii.gz", (1000 + 10 * series.T).astype(np.float32))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(write_subject, range(subjects)))
    pd.DataFrame(table).to_csv(folder / "participants.tsv", sep="\t", index=False)
    scans = pd.DataFrame({"participant_id": ids, "path": [f"scans/{name}_bold.nii.gz" for name in ids]})
    scans.to_csv(folder / "scans.csv", index=False)
    mask_file = write_image("mask.nii.gz", np.ones_like(brain.blobs))
    truth_file = write_image("truth.nii.gz", brain.blobs)
    return Simulation(folder / "scans.csv", folder / "participants.tsv", mask_file, truth_file)
