"""The check of whether noise goes with a phenotype."""

import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.inference import noise_goes_with
from cwas_dask.design.resampling import noise_check
from tests import support


def test_the_shortcuts_for_large_studies_change_no_p_value(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 50))).add_prefix("y").assign(participant_id=support.ids(60))
    model = align(cw.Design(table, test="y*"), support.ids(60))
    sample = noise_check.NoiseSample([rng.normal(size=(60, 90)) * rng.lognormal(0, 0.2, (60, 1))])
    expected = noise_goes_with(model, sample)
    assert 2 < len(expected) < 15

    monkeypatch.setattr(noise_check, "_LARGE_COHORT", 10)
    monkeypatch.setattr(noise_check, "_PHENOTYPES_AT_ONCE", 16)
    assert noise_goes_with(model, sample) == expected
