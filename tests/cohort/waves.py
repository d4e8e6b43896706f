"""Tiny scans by the thousand, released in waves. The tests and the benchmark of ingest share them."""

import signal
from functools import cache

import nibabel as nib
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from tests import support

GRID, FRAMES, LONGER = (3, 2, 2), 10, 25


def numbers(subjects, wave):
    """Three releases. The ids of the later two sort before, between and after those of the first."""
    first = [3 * (wave + subject) for subject in range(subjects)]
    spread = np.linspace(0, subjects + 2 * wave, wave).astype(int).tolist()
    return first, [3 * subject + 1 for subject in spread], [3 * subject + 2 for subject in spread]


def name(number):
    return f"sub-{number}"


def series(number, frames):
    return np.random.default_rng(number).standard_normal((frames, np.prod(GRID)), np.float32)


@cache
def _header(frames):
    return nib.Nifti1Image(np.zeros((*GRID, frames), np.float32), support.AFFINE).to_bytes()[:352]


def write_scans(folder, numbers, frames=FRAMES):
    support.write_volume(folder / "mask.nii", np.ones(GRID, bool))
    for number in numbers:
        volume = series(number, frames).T.reshape(*GRID, frames)
        (folder / f"{name(number)}.nii").write_bytes(_header(frames) + volume.tobytes("F"))


def write_list(folder, numbers):
    return support.write_list(folder, [(name(number), f"{name(number)}.nii") for number in numbers])


def kill_at_row(process, store, row):
    try:
        support.wait_for(lambda: process.poll() is not None or (store / f"series/records/{row}.json").exists(), 900)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL, "it ended before it was killed"


def assert_holds(cohort, short, long):
    for numbers, frames in ((short, FRAMES), (long, LONGER)):
        for number in numbers:
            assert_allclose(cohort.series(name(number)), stats.zscore(series(number, frames)) / frames**0.5, atol=5e-5)
