"""The power of BWAS's peak-level test (Gong et al. 2018, section 2.3)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import special

from cwas_dask.display import facts_html, facts_text
from cwas_dask.engine.named_tasks import TABLES
from cwas_dask.errors import InputError, check_count, check_positive, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.numerics.statistics.random_field import LinkField, Region
from cwas_dask.results.attributes import open_result, provenance_of, space_of
from cwas_dask.results.selected import as_selected

_PAPER_NODES = 47_636  # the voxels of the paper's 3 mm mask
_FIELDS = 8000  # how many null fields are drawn
_FIELDS_AT_ONCE = 50
_FINEST = 5.0  # FWHM in voxels beyond which a finer lattice hardly raises the maximum
_BLUR = 0.25  # the share of the maximum's spread that is smoothed over


@dataclass(frozen=True)
class Power:
    """The outcome of `power`."""

    subjects: int
    effect: float
    power: float
    threshold: float  # on |z|, for the family-wise level
    pilot_effects: np.ndarray | None = None  # z/√n of each link that the pilot kept

    def _facts(self) -> dict[str, str]:
        facts = {"Subjects": f"{self.subjects:,}", "Effect": f"{self.effect:.3f} (z/sqrt(n))"}
        facts |= {"Power": f"{self.power:.3f}", "Threshold": f"{self.threshold:.2f}"}
        if self.pilot_effects is not None:
            low, middle, high = np.quantile(self.pilot_effects, [0, 0.5, 1])
            facts["Pilot"] = f"{len(self.pilot_effects):,} links, effects {low:.3f} to {high:.3f}, median {middle:.3f}"
        return facts

    def __str__(self) -> str:
        return facts_text(self._facts())

    def _repr_html_(self) -> str:
        return facts_html("Power of BWAS", self._facts())


@lru_cache(maxsize=8)
def _maxima(fwhm: float) -> np.ndarray:
    """Draw the maximum (field,) of a null field of z over the links between two balls of radius FWHM/√2 voxels.

    Voxels at a distance d correlate by exp(−2 ln 2 · d² / FWHM²). The covariance of two links is the product of
    the covariances of their ends. So if L L' is the covariance within a ball and E is white noise, L E L' is a field.
    """
    reach = int(fwhm / 2**0.5)
    cube = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    ball = cube[(cube**2).sum(axis=1) <= fwhm**2 / 2 + 1e-9]  # (voxel, ijk)
    squared_distances = ((ball[:, None] - ball) ** 2).sum(axis=-1)
    eigenvalues, eigenvectors = np.linalg.eigh(np.exp(-2 * np.log(2) * squared_distances / fwhm**2))
    factor = (eigenvectors * np.sqrt(eigenvalues.clip(0)))[:, eigenvalues > 1e-3].astype(np.float32)
    rank = factor.shape[1]

    rng = np.random.default_rng(0)
    maxima = []
    for _ in range(_FIELDS // _FIELDS_AT_ONCE):
        fields = factor @ rng.standard_normal((_FIELDS_AT_ONCE, rank, rank), np.float32) @ factor.T
        maxima.append(fields.max(axis=(1, 2)))
    return np.concatenate(maxima)


def detection(shift: np.ndarray | float, threshold: float, fwhm: float) -> np.ndarray:
    """Return the chance that any of a signal's links, whose mean z is `shift`, reaches the threshold.

    It is P(M + shift > threshold), where M is the maximum of the null field over those links (Gong et al. 2018,
    section 2.3), and has the shape of `shift`. The draws of M are blurred with a Gaussian, so that the power is
    smooth in `shift`. They are first drawn towards their mean, so that the blur leaves their variance as it was.
    """
    maxima = _maxima(min(fwhm, _FINEST)).astype(np.float64)
    centres = maxima.mean() + (maxima - maxima.mean()) * (1 - _BLUR**2) ** 0.5
    return special.ndtr((centres + np.asarray(shift)[..., None] - threshold) / (_BLUR * maxima.std())).mean(axis=-1)


def _from_pilot(pilot: xr.Dataset | Pathlike) -> tuple[np.ndarray, float, int]:
    """Return a pilot's effects z/√n (link,), its FWHM in voxels, and its number of nodes."""
    result = as_selected(open_result(pilot))
    is_one_bwas = result.attrs["method"] == "bwas" and TABLES not in result and "phenotype" not in result.dims
    if not is_one_bwas or space_of(result).kind != "volume":
        raise InputError("A pilot must be a saved bwas result, on volumes, for one phenotype. Give its folder.")
    record = provenance_of(result)
    z = result.link_z.values
    if "link_phenotype" in result:  # a selection keeps every phenotype's links
        z = z[result.link_phenotype.values == record["test"]]
    if not len(z):
        raise InputError("The pilot kept no link. Run it with a lower --cdt, or give --effect.")
    warn("A pilot's links were chosen for being large, so their effects are too high, and so is this power.")
    (inference,) = record["inference"].values()
    effects = np.abs(z) / len(record["subjects_used"]) ** 0.5
    return effects, inference["fwhm_voxels"], result.sizes["node"]


def power(
    *,
    subjects: int | None = None,
    effect: float | None = None,
    power: float | None = None,
    fwhm_voxels: float | None = None,
    nodes: int | None = None,
    alpha: float = 0.05,
    pilot: xr.Dataset | Pathlike | None = None,
) -> Power:
    """Find the power, the subjects or the effect of a `bwas` study, given the other two.

    The power is the chance that the peak test finds at least one link of a true signal.

    Parameters
    ----------
    subjects : int, optional
        The number of subjects, n.
    effect : float, optional
        The effect, as z/√n: about the partial correlation, or half of Cohen's d for two equal groups.
    power : float, optional
        The power, from 0.01 to 0.999. With a pilot and none of these three, it is 0.8.
    fwhm_voxels : float, optional
        The smoothness of the scans, in voxels. It is needed unless there is a pilot.
    nodes : int, optional
        The number of voxels searched. By default it is 47,636, as in the paper's 3 mm mask.
    alpha : float, default 0.05
        The family-wise level.
    pilot : xarray.Dataset or path, optional
        A saved `bwas` result. It supplies the smoothness, the nodes and, if needed, its links' median effect.

    Returns
    -------
    Power
        It prints as a table, and has the attributes ``subjects``, ``effect``, ``power``, ``threshold`` (on the absolute
        z) and ``pilot_effects``.

    References
    ----------
    Gong et al. (2018). Statistical testing and power analysis for brain-wide association study. Medical Image
    Analysis 47:15, section 2.3.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> study = cw.power(effect=0.2, power=0.8, fwhm_voxels=3)
    >>> study.subjects
    544
    """
    pilot_effects = None
    if pilot is not None:
        pilot_effects, pilot_fwhm, pilot_nodes = _from_pilot(pilot)
        fwhm_voxels = pilot_fwhm if fwhm_voxels is None else fwhm_voxels
        nodes = pilot_nodes if nodes is None else nodes
        if effect is None and None in (subjects, power):
            effect = float(np.median(pilot_effects))
            if subjects is None and power is None:
                power = 0.8
    if [subjects, effect, power].count(None) != 1 or fwhm_voxels is None:
        raise InputError("Give --fwhm-voxels and two of --subjects, --effect and --power; or else a --pilot.")
    check_positive("effect", effect)
    check_positive("fwhm_voxels", fwhm_voxels)
    if not 0 < alpha < 1 or (power is not None and not 0.01 <= power <= 0.999):
        raise InputError(f"--alpha is {alpha} and --power is {power}. Give shares, such as 0.05 and 0.8.")

    nodes = check_count("nodes", _PAPER_NODES if nodes is None else nodes, 2)
    brain = [Region.ball(nodes, fwhm_voxels)]
    threshold = min(LinkField.between(brain, brain, brain).peak_thresholds(alpha).values())
    if subjects is not None:
        check_count("subjects", subjects, 4)
    if power is not None:
        from scipy.optimize import brentq

        # Find the mean z that gives this power. It equals effect × √subjects, which is solved for the unknown one.
        shift = max(brentq(lambda mean_z: detection(mean_z, threshold, fwhm_voxels) - power, -20, 40), 1e-9)
        if subjects is not None:
            effect = shift / subjects**0.5
        elif effect is not None:
            subjects = max(4, int(np.ceil((shift / effect) ** 2)))
    assert subjects is not None
    assert effect is not None
    power_reached = float(detection(subjects**0.5 * effect, threshold, fwhm_voxels))
    return Power(subjects, effect, power_reached, threshold, pilot_effects)
