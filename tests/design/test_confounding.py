"""The warnings that data quality goes with the phenotype."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.association import LEVEL, associations
from cwas_dask.errors import collecting_warnings
from tests import support

N = 120
TABLE = support.phenotypes(N)
PATIENT = (TABLE.group == "patient").to_numpy()
JITTER = np.random.default_rng(5).standard_normal(N)


def said(table=TABLE, scans=None, **design):
    with warnings.catch_warnings(), collecting_warnings() as messages:
        warnings.simplefilter("ignore")
        align(cw.Design(table, **{"test": "group"} | design), support.ids(N), scans)
    return [message for message in messages if "goes with" in message]


@pytest.mark.parametrize("tested", ["score", "C(site)", "score + C(group)"])
def test_the_association_is_an_f_test_of_ranks(tested):
    table = TABLE.assign(measure=np.exp(JITTER + 0.4 * TABLE.score).round(1))
    table.loc[:6, "measure"] = np.nan
    table["ranks"] = table.measure.rank()
    full, null = (smf.ols(f"ranks ~ age {more}", table).fit() for more in (f"+ {tested}", ""))
    columns = smf.ols(f"age ~ {tested}", table).exog[:, 1:]
    (found,) = associations(table.measure.to_numpy(), np.c_[np.ones(N), table.age], {"y": columns})
    assert found.r**2 == pytest.approx(1 - full.ssr / null.ssr)
    assert found.p == pytest.approx(full.compare_f_test(null)[1])


@pytest.mark.parametrize(("name", "sign"), [("mean_fd", 1), ("frames", -1), ("coverage", -1)])
def test_a_measure_that_goes_with_the_phenotype_is_named_with_its_mend(name, sign):
    scans = {name: 10 + sign * PATIENT + JITTER}
    (message,) = said(scans=scans, covariates="age")
    assert f"'group: patient vs control' (r = {'-' if sign < 0 else ''}0." in message
    assert f"Add {name} to the covariates, and use --inference robust" in message
    assert said(scans=scans, covariates=f"age + log({name})") == said(scans=scans, test="age") == []
    assert said(scans=scans, test=name) == []


def test_motion_may_come_from_the_table():
    moved = 10 + PATIENT + JITTER
    assert "Add func_mean_fd to" in said(TABLE.assign(func_mean_fd=moved))[0]
    assert said(TABLE.assign(mean_fd=JITTER), {"mean_fd": moved}) == []
    assert said(TABLE.assign(func_mean_fd=["oops", *moved[1:]])) == []


def test_what_a_covariate_explains_is_no_alarm():
    table, frames = TABLE.assign(score=TABLE.score + 3 * (TABLE.site == "a")), 100.0 + 50 * (TABLE.site == "a").values
    assert len(said(table, {"frames": frames}, test="score")) == 1
    assert said(table, {"frames": frames}, test="score", covariates="site") == []


def test_categorical_joint_and_many_phenotypes_get_one_warning():
    scans = {"frames": JITTER + 2 * (TABLE.site == "b").values, "mean_fd": JITTER + TABLE.score.values}
    assert "frames goes with 'site' (R =" in said(scans=scans, test="site")[0]
    assert "'age + score' (R =" in said(scans=scans, test=["age", "score"], joint=True)[0]
    many = pd.DataFrame(2 * JITTER[:, None] + np.random.default_rng(0).standard_normal((N, 50))).add_prefix("y")
    (message,) = said(TABLE.join(many), scans, test=list(many))
    assert message.count("and 47 more") == 2
    assert "Add mean_fd + frames" in message


def test_being_dropped():
    lost = PATIENT & (np.arange(N) < 40)
    table = TABLE.assign(age=TABLE.age.mask(lost))
    assert "being dropped goes with 'group: patient vs control'" in said(table, covariates="age")[0]
    assert said(TABLE.assign(age=TABLE.age.mask(np.arange(N) < 20)), covariates="age") == []
    at_site = TABLE.assign(age=TABLE.age.mask(TABLE.site == "a"), score=TABLE.score + 3 * (TABLE.site == "a"))
    assert len(said(at_site, test="score", covariates="age")) == 1
    assert said(at_site, test="score", covariates="age + site") == []


@pytest.mark.slow
@pytest.mark.parametrize("spiky", [False, True], ids=["skewed", "a few subjects"])
def test_false_alarms_are_rare(spiky):
    rng, trials, marks = np.random.default_rng(1), 3000, 0
    for _ in range(trials):
        values, y = rng.exponential(size=(2, 60)) ** 2
        if spiky:  # the F test alone marks about one in ten of these
            values, y = (rng.permutation(60) < 2) * 1.0, (rng.permutation(60) < 3) * 1.0
        marks += associations(values, np.c_[np.ones(60), rng.standard_normal(60)], {"y": y[:, None]})[0].marked
    assert marks / trials <= 1.5 * LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("method", ["skpcr", "mdmr", "lskm", "aspu", "glm", "nbs", "taspu"])
def test_methods_warn_of_short_scans_and_of_exclusions(method, tmp_path):
    table = support.phenotypes(48)
    patient = (table.group == "patient").to_numpy()
    support.region_cohort(
        tmp_path, [scan[: 30 if ill else 40] for scan, ill in zip(support.noise(48, 6, 40), patient, strict=True)]
    )
    with pytest.warns(cw.CwasWarning, match="excluded 12"):
        cohort = cw.ingest(tmp_path / "regions", tmp_path / "cohort.zarr", exclude=table.participant_id[patient][:12])
    with pytest.warns(cw.CwasWarning) as caught:
        result = getattr(cw, method)(cohort, cw.Design(table, test="group"))
    for words in ("frames goes with 'group", "being dropped goes with 'group"):
        assert any(words in str(warning.message) for warning in caught)
        assert any(words in message for message in json.loads(result.attrs["provenance"])["warnings"])
