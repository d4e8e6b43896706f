"""The random field of a study's links: its smoothness and its search region (Gong et al. 2018, section 2.1.2)."""

import numpy as np

from cwas_dask.design.model import Model
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import warn
from cwas_dask.numerics.statistics.random_field import LOWEST_Z, LinkField, Region
from cwas_dask.space.topology import regions, spacing

_ROUGHEST = 0.5  # in voxels; white noise has no FWHM to divide by


def smoothness(scope: Scope, model: Model) -> list[float]:
    """Return the FWHM in mm of each phenotype's field of z, by the paper's formula 4.

    FWHM_Z⁻² is the mean over scans s of FWHM_s⁻², weighted by w_s² / (v_s − 3). FWHM_s is the smoothness that was
    measured at ingest, w_s is the scan's weight in the phenotype's contrast, and v_s is its number of frames.
    """
    index = scope.store.index
    scan_fwhm = np.fmax(index.fwhm.values[scope.subjects], _ROUGHEST * spacing(scope.store.space))
    frames = index.frames.values[scope.subjects]
    widths = []
    for tested in model.phenotypes.values():
        contrast = scope.visits.matrix.T @ tested if scope.visits else tested  # (scan, 1)
        weights = contrast[:, 0] ** 2 / np.maximum(frames - 3, 1)
        widths.append(float(np.average(scan_fwhm**-2.0, weights=weights) ** -0.5))
    return widths


def link_field(scope: Scope, seeds: np.ndarray, fwhm: float, tests: int, as_ball: bool) -> LinkField:
    """Return the field of the links from `seeds` to the scope's targets, at a smoothness of `fwhm` mm.

    `tests` counts the phenotypes that are corrected together. With `as_ball`, each set of voxels is taken as a ball
    of the same volume, as in the authors' code.
    """
    space = scope.store.space

    def search_region(nodes: np.ndarray) -> list[Region]:
        if as_ball and len(nodes):
            return [Region.ball(len(nodes), fwhm / spacing(space))]
        return regions(space.take(nodes), fwhm)

    overlap = np.intersect1d(seeds, scope.targets)
    return LinkField.between(search_region(seeds), search_region(scope.targets), search_region(overlap), tests)


def warn_outside_validation(subjects: int, fwhm: float, cdt: float, is_volume: bool) -> None:
    """Warn if a study lies outside the range in which the paper validated its p-values. `fwhm` is in voxels."""
    outside = []
    if subjects < 120:
        outside.append(f"{subjects} subjects (120 or more)")
    if fwhm < 3:
        outside.append(f"a smoothness of {fwhm:.1f} voxels (3 or more)")
    if cdt < 5:
        note = f"; under {LOWEST_Z} there are no cluster p-values" if cdt < LOWEST_Z else ""
        outside.append(f"a threshold of {cdt:g} (5 or more{note})")
    if not is_volume:
        outside.append("surface data (volumes)")
    if outside:
        warn(
            f"Random-field inference is outside the range that the paper validated: {'; '.join(outside)}. Its cluster "
            "p-values can be too small. For valid ones, add --permutations 1000 and read those that end in "
            "_permutation."
        )
