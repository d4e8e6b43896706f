"""Small runs of the validation studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import assert_rate
from tests.validation import bwas, error_rates, power


def test_every_method_and_correction_holds_its_level():
    rows = ("sKPCR, omnibus", "MDMR", "LSKM", "aSPU", "voxel-based BWAS", "sKPCR, three groups within strata")
    cohorts = [error_rates.one_cohort(seed, rows, 40) for seed in range(3)]
    for row in rows:
        uncorrected, *corrected = np.vstack([cohort[row] for cohort in cohorts]).T
        assert abs(uncorrected.mean() - 0.05) < 3.3 * uncorrected.std() / len(uncorrected) ** 0.5, row
        for erred in corrected:
            assert_rate(1 - erred, 0.05)


def test_families_break_free_permutation_and_blocks_mend_it():
    free, blocks = "families, free: MDMR", "families, blocks: MDMR"
    cohorts = [error_rates.one_cohort(seed, (free, blocks), 60) for seed in range(3)]
    rates = {row: np.concatenate([cohort[row][:, 0] for cohort in cohorts]) for row in (free, blocks)}
    assert rates[free].mean() > 0.1
    assert abs(rates[blocks].mean() - 0.05) < 3.3 * rates[blocks].std() / 180**0.5


def test_the_laplacian_gains_power_for_scattered_signal():
    found = power.power("volume", "scattered", 0.02, 1, ("sKPCR", "KPCR"), repeats=40, ratios=(0.03,))
    assert found.sKPCR.item() > found.KPCR.item() + 0.2


def test_bwas_holds_its_level_on_smooth_fields():
    errors = pd.concat([bwas.null_errors(4, seed, (4.5,)) for seed in range(2)])
    for label in ("peaks", "clusters at 4.5"):
        assert_rate(1 - errors[label, "permutation"], 0.05)
        assert errors[label, "random field"].mean() <= stats.binom.isf(0.001, len(errors), 0.05) / len(errors)


@pytest.mark.parametrize(("fwhm", "subjects"), [(1, 1000), (3, 400)])
def test_bwas_power_agrees_with_simulation(fwhm, subjects):
    simulated, ours = bwas.simulated_power(fwhm, subjects)
    assert 0.1 < simulated < 0.9
    assert ours == pytest.approx(simulated, abs=0.07)
