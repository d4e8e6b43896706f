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

_FIELDS = 8000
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
    """Draws of the null field's maximum over the links between two balls of radius FWHM/√2."""
    reach = int(fwhm / 2**0.5)
    points = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    points = points[(points**2).sum(axis=1) <= fwhm**2 / 2 + 1e-9]
    values, vectors = np.linalg.eigh(np.exp(-2 * np.log(2) * ((points[:, None] - points) ** 2).sum(axis=-1) / fwhm**2))
    factor = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-3].astype(np.float32)
    rng, shape = np.random.default_rng(0), (50, factor.shape[1], factor.shape[1])
    # The field's covariance is the product of its two ends', so each side takes one factor.
    return np.concatenate(
        [(factor @ rng.standard_normal(shape, np.float32) @ factor.T).max(axis=(1, 2)) for _ in range(_FIELDS // 50)]
    )


def detection(shift: np.ndarray | float, threshold: float, fwhm: float) -> np.ndarray:
    """The chance that the signal's links, with mean z `shift`, reach the threshold anywhere."""
    maxima = _maxima(min(fwhm, _FINEST)).astype(np.float64)
    centres = maxima.mean() + (maxima - maxima.mean()) * (1 - _BLUR**2) ** 0.5
    return special.ndtr((centres + np.asarray(shift)[..., None] - threshold) / (_BLUR * maxima.std())).mean(axis=-1)


def _from_pilot(pilot: xr.Dataset | Pathlike) -> tuple[np.ndarray, float, int]:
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
    """The chance that `bwas` finds at least one link of a true signal. Give two of the first three, for the third.

    Parameters
    ----------
    subjects, effect, power
        The effect is z/√n: about the partial correlation, or half of Cohen's d for two equal groups.
    fwhm_voxels, nodes
        The smoothness, and the voxels searched; by default 47,636, the paper's 3 mm mask.
    alpha
        The family-wise level.
    pilot
        A saved `bwas` result. It supplies the smoothness, the nodes and, if needed, its links' median effect.
    """
    effects = None
    if pilot is not None:
        effects, own_fwhm, own_nodes = _from_pilot(pilot)
        fwhm_voxels = own_fwhm if fwhm_voxels is None else fwhm_voxels
        nodes = own_nodes if nodes is None else nodes
        if effect is None and None in (subjects, power):
            effect, power = float(np.median(effects)), 0.8 if subjects is None and power is None else power
    if [subjects, effect, power].count(None) != 1 or fwhm_voxels is None:
        raise InputError("Give --fwhm-voxels and two of --subjects, --effect and --power; or else a --pilot.")
    check_positive("effect", effect)
    check_positive("fwhm_voxels", fwhm_voxels)
    if not 0 < alpha < 1 or not 0.01 <= (0.5 if power is None else power) <= 0.999:
        raise InputError(f"--alpha is {alpha} and --power is {power}. Give shares, such as 0.05 and 0.8.")
    brain = [Region.ball(check_count("nodes", 47636 if nodes is None else nodes, 2), fwhm_voxels)]
    threshold = min(LinkField.between(brain, brain, brain).peak_thresholds(alpha).values())
    if subjects is not None:
        check_count("subjects", subjects, 4)
    if power is not None:
        from scipy.optimize import brentq

        shift = max(brentq(lambda x: detection(x, threshold, fwhm_voxels) - power, -20, 40), 1e-9)
        effect = effect or shift / (subjects or 1) ** 0.5
        subjects = subjects or max(4, int(np.ceil((shift / effect) ** 2)))
    assert subjects is not None
    assert effect is not None
    return Power(subjects, effect, float(detection(subjects**0.5 * effect, threshold, fwhm_voxels)), threshold, effects)
