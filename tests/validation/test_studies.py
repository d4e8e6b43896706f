"""Small runs of the validation studies."""

import numpy as np

from tests.support import assert_rate
from tests.validation import error_rates, power


def test_every_method_and_correction_holds_its_level():
    rows = ("sKPCR, omnibus", "MDMR", "LSKM", "aSPU", "sKPCR, three groups within strata")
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
