"""What is simulated: families like the HCP's, their traits, and smooth networks and noise, autocorrelated in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

NETWORKS = 7
MODES = 8  # the ways in which a network's map differs between people
_NETWORK_WIDTH = 2.5  # the σ of a network's patches, in voxels
_NOISE_WIDTH = 0.65  # 6 mm FWHM at 4 mm
_BLOB_SHARE = 0.015
_FAMILIES = (["MZ", "MZ"], ["MZ", "MZ", "NotTwin"], ["DZ", "DZ"], ["DZ", "DZ", "NotTwin"], ["NotTwin"] * 2, ["NotTwin"])
_HERITABILITY = 0.6
_HOUSEHOLD = 0.3


def smooth_fields(rng: np.random.Generator, mask: np.ndarray, count: int, width: float) -> np.ndarray:
    """Draw Gaussian fields (count, voxel) of unit variance, smoothed by a kernel whose σ is `width` voxels."""
    fields = rng.standard_normal((count, *mask.shape), np.float32)
    fields = ndimage.gaussian_filter(fields, (0, width, width, width), mode="wrap", truncate=3)[:, mask]
    return fields / fields.std()


def _autocorrelated(series: np.ndarray, weight: float) -> np.ndarray:
    """Turn white `series` (frame, source) into an AR(1) process of the same variance, in place.

    For the weight w, x[t] = w · x[t − 1] + √(1 − w²) · e[t].
    """
    for frame in range(1, len(series)):
        series[frame] = weight * series[frame - 1] + (1 - weight**2) ** 0.5 * series[frame]
    return series


@dataclass(frozen=True, eq=False)
class Brain:
    """What a cohort's subjects have in common."""

    mask: np.ndarray
    networks: np.ndarray  # (network, voxel)
    modes: np.ndarray  # (mode, voxel)
    blobs: np.ndarray  # 1 and 2 in two compact blobs, one towards each end of the second axis

    @classmethod
    def draw(cls, rng: np.random.Generator, mask: np.ndarray) -> "Brain":
        """Draw the networks and their modes within a 3D boolean `mask`, and place the two blobs."""
        voxels = np.argwhere(mask)
        blobs = np.zeros(len(voxels), np.uint8)
        for label, place in ((1, (0.3, 0.8, 0.5)), (2, (0.7, 0.2, 0.5))):
            centre = [np.quantile(voxels[:, axis], share) for axis, share in enumerate(place)]
            nearest = np.argsort(((voxels - centre) ** 2).sum(axis=1), kind="stable")
            blobs[nearest[: max(2, int(_BLOB_SHARE * len(voxels)))]] = label
        networks = 0.6 * np.maximum(smooth_fields(rng, mask, NETWORKS, _NETWORK_WIDTH), 0)
        return cls(mask, networks, 0.08 * smooth_fields(rng, mask, MODES, _NETWORK_WIDTH / 2), blobs)

    def scan(self, rng: np.random.Generator, frames: int, traits: np.ndarray, coupling: float) -> np.ndarray:
        """Draw one subject's series (frame, voxel), in which the two blobs' sources correlate by `coupling`.

        Standard normal `traits` (network, 1 + mode) set each network's strength and shape in this subject.
        """
        networks = np.exp(0.2 * traits[:, :1]) * (self.networks + traits[:, 1:] @ self.modes)
        # The first two sources drive the blobs, and the others the networks.
        sources = _autocorrelated(rng.standard_normal((frames, NETWORKS + 2), np.float32), 0.6)
        series = _autocorrelated(smooth_fields(rng, self.mask, frames, _NOISE_WIDTH), 0.3)
        series += sources[:, 2:] @ networks.astype(np.float32)
        series[:, self.blobs == 1] += sources[:, :1]
        series[:, self.blobs == 2] += coupling * sources[:, :1] + (1 - coupling**2) ** 0.5 * sources[:, 1:2]
        return series


def pedigree(rng: np.random.Generator, subjects: int, related: bool) -> pd.DataFrame:
    """Draw a table of each subject's `family` and `zygosity`. Unless they are `related`, each is a family of one."""
    rows: list[tuple[str, str]] = []
    while len(rows) < subjects:
        siblings = _FAMILIES[rng.integers(len(_FAMILIES))] if related else ["NotTwin"]
        rows += [(f"F{len(rows) + 1}", zygosity) for zygosity in siblings]
    return pd.DataFrame(rows[:subjects], columns=["family", "zygosity"])


def familial(rng: np.random.Generator, people: pd.DataFrame, traits: int) -> np.ndarray:
    """Draw standard normal traits (subject, trait) for a `pedigree`, by the ACE model of twin studies.

    Siblings share their household and half of the genetic variance, so their traits correlate 0.6. Identical twins
    share the other half too, and correlate 0.9.
    """
    count = len(people)
    family = pd.factorize(people.family)[0]
    genome = np.where(people.zygosity == "MZ", count + family, np.arange(count))  # identical twins have one number
    of_family, of_genome, of_person = rng.standard_normal((3, 2 * count, traits))
    weights = np.sqrt([_HOUSEHOLD + _HERITABILITY / 2, _HERITABILITY / 2, 1 - _HOUSEHOLD - _HERITABILITY])
    return np.asarray(weights[0] * of_family[family] + weights[1] * of_genome[genome] + weights[2] * of_person[:count])
