"""Who is who, and which visit: how tables are joined to each other and to a cohort's scans."""

import logging

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.design import untested
from cwas_dask.design.joining.visit_order import visit_numbers
from cwas_dask.io.tabular.tables import read_table
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")

PEOPLE = [f"sub-{number:02d}" for number in range(1, 17)]
UNITS = [f"{person}_ses-{session}" for person in PEOPLE for session in ("a", "b")]


class Apart(dict):
    """The measures of a store whose sessions are apart."""

    apart = True


@pytest.fixture
def long():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "participant_id": np.repeat(PEOPLE, 2),
            "session": ["a", "b"] * 16,
            "group": np.repeat(["control", "treated"] * 8, 2),
            "sex": np.repeat(["f", "f", "m", "m"] * 4, 2),
            "iq": np.repeat(rng.integers(80, 130, 16), 2),
            "score": rng.normal(20, 3, 32).round(2),
        }
    )


def model(tables, units=UNITS, **options):
    return align(cw.Design(tables, **options), units, Apart())


def assert_same(found, expected):
    assert found.scans == expected.scans
    assert found.within == expected.within
    assert_allclose(found.basis, expected.basis, atol=1e-12)
    assert_allclose(np.hstack([*found.phenotypes.values()]), np.hstack([*expected.phenotypes.values()]), atol=1e-12)


def at_baseline(table, *names):
    return table.assign(**{name: table[name].where(table.session == "a") for name in names})


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%b%Y", "%Y-%m-%d", "mr%Y%m%d"])
def test_dates_are_tested_as_visit_order(long, form):
    first = pd.Timestamp("2021-09-13")
    days = [first + pd.Timedelta(days=11 * person + 70 * visit) for person in range(16) for visit in (0, 1)]
    units = [f"{person}_ses-{day:{form}}" for person, day in zip(long.participant_id, days, strict=True)]
    with pytest.warns(cw.CwasWarning, match="order of each subject's scans"):
        found = model(long.drop(columns="session")[::2], units, test="session")
    assert_allclose(found.contrasts["session"]["session"], [-0.5, 0.5] * 16)
    assert "numbered in order" in found.record["visits_joined_by"]
    dated = long.assign(session=[f"{day:{form}}" for day in days]).rename(columns={"session": "day"})
    assert_same(model(dated, units, test="day", session_column="day"), found)


@pytest.mark.parametrize("label", ["{}", "E{}"])
def test_exam_numbers_are_tested_as_visit_order(label):
    units = [
        f"sub-{who}_ses-{label.format(980 + who + visit * 13 * (who + 1))}" for who in range(9) for visit in (1, 0)
    ]
    assert list(map(visit_numbers(units, "table").get, units)) == [2, 1] * 9


@pytest.mark.parametrize("labels", [["1", "2", "3"], ["0", "6", "24"], ["pre", "post"], ["m00", "m06"]])
def test_labels_that_subjects_share_are_kept(labels):
    assert visit_numbers([f"{person}_ses-{label}" for person in PEOPLE for label in labels], "table") is None


def test_sessions_in_no_known_order_are_refused():
    with refused("several ways"):
        visit_numbers(["sub-1_ses-01022020", "sub-1_ses-02012020"], "table")
    with refused("which visit came first"):
        visit_numbers([f"sub-{who}_ses-{word}{who}" for who in range(5) for word in ("red", "blue")], "table")


@pytest.mark.parametrize(
    "options",
    [
        {"test": "group:session"},
        {"test": "score", "covariates": "sex"},
        {"test": "group"},
        {"test": "score", "where": "sex == 'f'"},
    ],
)
def test_what_cannot_vary_serves_every_visit(long, options):
    found = model(at_baseline(long, "group", "sex"), **options)
    assert_same(found, model(long, **options))
    assert "served the visits that lacked it" in found.record["visits_joined_by"]


def test_it_also_serves_the_visit_chosen_for_a_store_of_joined_sessions(long):
    options = {"test": "score", "covariates": "sex", "where": "session == 'b'"}
    found, expected = (align(cw.Design(table, **options), PEOPLE) for table in (at_baseline(long, "sex"), long))
    assert_same(found, expected)


def test_a_score_measured_once_is_not_filled(long):
    once = at_baseline(long, "iq")
    with pytest.warns(cw.CwasWarning, match="'iq' is given at only one visit"):
        assert model(once, test="iq").scans == tuple(UNITS[::2])
    for options in (
        {"test": "score", "covariates": "iq"},
        {"test": "iq:session"},
        {"test": "score", "where": "iq > 9"},
    ):
        with refused("'iq' is given at only one visit", "another --phenotypes"):
            model(once, **options)
    mended = [long.drop(columns="iq"), long[["participant_id", "iq"]][::2]]
    assert_same(model(mended, test="iq:session"), model(long, test="iq:session"))


def test_repeated_values_are_evidence_and_one_change_ends_it(long):
    gap = long.assign(iq=long.iq.where(long.index != 1))
    with pytest.warns(cw.CwasWarning, match="nobody has two different"):
        assert_same(model(gap, test="iq"), model(long, test="iq"))
    changed = at_baseline(long, "group")
    changed.loc[1, "group"] = "treated"
    with refused("'group' changes between visits only in sub-01"):
        model(changed, test="group")


def test_a_row_per_subject_with_the_baselines_session(long):
    short = long[::2].rename(columns={"session": "session_id"})
    assert_same(model(short, test="group:session"), model(long, test="group:session"))
    with refused("'score'", "remove 'session_id'"):
        model(short, test="score:session")
    with pytest.warns(cw.CwasWarning, match="sessions b match no label.*remove 'session_id'"):
        assert model(short, test="group").scans == tuple(UNITS[::2])


def test_labels_that_match_nothing_are_named(long):
    misspelled = long.replace({"session": {"b": "later"}})
    with refused("sessions b match no label", "later match no scan"):
        model(misspelled, test="score")
    with pytest.warns(cw.CwasWarning, match="sessions b match no label.*later match no scan"):
        model(misspelled, test="group")
    with pytest.warns(cw.CwasWarning, match="no scan is of the sessions c"):
        model(pd.concat([long, long[:1].assign(session="c")]), test="group")


def test_spellings_of_one_session_are_one_level(long):
    mixed = long.assign(session=np.where(long.index < 12, "ses-" + long.session, long.session))
    assert_same(model(mixed, test="session"), model(long, test="session"))


def test_a_session_in_the_tables_ids_is_respected(long):
    table = long.assign(participant_id=[f"HCA60{row // 2:05d}_V{row % 2 + 1}_MR" for row in range(32)])
    units = [f"HCA60{row // 2:05d}_ses-V{row % 2 + 1}" for row in range(32)]
    found = model(table.drop(columns="session"), units, test="score")
    assert_allclose(found.phenotypes["score"], model(long, test="score").phenotypes["score"])


def test_two_scans_of_a_person_are_not_two_people(long):
    scans = [f"scan{number}" for number in range(32)]
    table = long.assign(scan=scans)
    for shown in (table, table.drop(columns="session")):
        with refused("scan0, scan1", "--sessions apart"):
            align(cw.Design(shown, test="group", id_column="scan"), scans)
    assert len(align(cw.Design(table, test="group", id_column="scan", where="session == 'a'"), scans).subjects) == 16
    with refused("visits of one person"):
        align(cw.Design(long.assign(participant_id=UNITS), test="group"), UNITS)


def test_numbers_that_restart_in_each_site_are_only_a_warning(long):
    table = long[::2].assign(subject=[*range(8)] * 2)
    with pytest.warns(cw.CwasWarning, match="analysed as different people"):
        assert len(align(cw.Design(table, test="group"), PEOPLE).subjects) == 16


def test_tables_are_joined_by_id_and_session(long):
    people = pd.DataFrame({"subject_id": range(1, 17), "group": long.group[::2].tolist()})[::-1]
    scores = long[["participant_id", "session", "score"]].sample(frac=1, random_state=0)
    others = long[["participant_id", "sex"]].assign(session_id="ses-" + long.session)
    for options in ({"test": "group:score", "covariates": "sex"}, {"test": "group:session"}):
        assert_same(model([people, scores, others], **options), model(long, **options))
    assert model([people, scores[scores.session == "a"]], test="group").scans == tuple(UNITS)
    assert align(cw.Design([people, scores], test="group"), PEOPLE).subjects == tuple(PEOPLE)
    with refused("duplicate rows"):
        align(cw.Design([people, scores], test="score"), PEOPLE)
    with refused("no id in column"):
        cw.Design([people.assign(subject_id=people.subject_id + 50), scores], test="group")


def test_tables_that_disagree_are_refused_once_the_column_is_used(long, tmp_path):
    long.to_csv(tmp_path / "visits.csv", index=False)
    long[::2].drop(columns="session").to_csv(tmp_path / "people.csv", index=False)
    tables = [tmp_path / "people.csv", tmp_path / "visits.csv"]
    assert_same(model(tables, test="iq"), model(long, test="iq"))
    with refused("disagree on 'score' in 16 rows", "line 2 of people.csv / 3 of visits.csv", "visits.score"):
        model(tables, test="score")
    assert_same(model(tables, test="visits.score"), model(long, test="score"))
    assert not model(tables, test="people.score").within


@pytest.mark.parametrize("top_level", [True, False])
def test_a_bids_dataset(long, tmp_path, top_level):
    def write(table, name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        table.to_csv(tmp_path / name, sep="\t", index=False)

    bids = long.assign(session_id="ses-" + long.session)
    write(bids[["participant_id", "group"]][::2], "participants.tsv")
    write(bids[["participant_id", "iq"]][::2], "phenotype/wasi.tsv")
    if top_level:
        write(bids[["participant_id", "session_id", "score"]], "sessions.tsv")
    else:
        for person, rows in bids.groupby("participant_id"):
            write(rows[["session_id", "score"]], f"{person}/{person}_sessions.tsv")
    options = {"test": "group:score", "covariates": "iq:score"}
    assert_same(model(tmp_path, **options), model(long, **options))
    assert_same(model(f"{tmp_path}/**/*.tsv", **options), model(long, **options))


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_spss_and_stata_files(long, tmp_path, suffix):
    coded = long.assign(
        group=(long.group == "treated") + 1, session=(long.session == "b") + 1, score=long.score.astype(object)
    )
    labels = {"group": {1: "control", 2: "treated"}, "session": {1: "a", 2: "b"}, "iq": {100: "average"}}
    file = tmp_path / f"table.{suffix}"
    if suffix == "sav":
        coded.loc[3, "score"] = 21.5  # among the real values, so that only the declaration shows it
        coded = coded.astype({"score": float})
        pyreadstat.write_sav(coded, file, variable_value_labels=labels, missing_ranges={"score": [21.5]})
    else:
        coded.loc[3, "score"] = "a"
        pyreadstat.write_dta(coded, file, variable_value_labels=labels, missing_user_values={"score": ["a"]})
    options = {"test": "group", "covariates": "score + iq"}
    expected = model(long.assign(score=long.score.where(long.index != 3)), **options)
    found = model(file, **options)
    assert_same(found, expected)
    assert list(found.contrasts["group"]) == ["group: treated vs control"]
    numbered = [unit.replace("ses-a", "ses-1").replace("ses-b", "ses-2") for unit in UNITS]
    assert_allclose(model(file, numbered, **options).basis, expected.basis)
    file.write_bytes(file.read_bytes()[:150])
    with refused("truncated or corrupt"):
        read_table(file)


def test_a_labelled_refusal_is_not_a_quantity(long, tmp_path):
    file = tmp_path / "table.sav"
    pyreadstat.write_sav(long.replace({"iq": {long.iq[0]: 79}}), file, variable_value_labels={"iq": {79: "Refused"}})
    with refused("'Refused'"):
        model(file, test="iq")
    assert "sub-01" not in model(file, test="iq", missing="Refused").subjects


def test_the_record_says_how_rows_were_joined(long, caplog):
    record = model(long.assign(participant_id=np.repeat(range(1, 17), 2)), test="score").record
    assert record["ids_joined_by"] == (
        "The cohort's ids were matched to column 'participant_id', ignoring a sub- prefix, letter case and leading "
        "zeros."
    )
    assert (
        record["visits_joined_by"]
        == "Each scan took its subject's row with the same session label in column 'session'."
    )
    assert "visits_joined_by" not in align(cw.Design(long[::2], test="iq"), PEOPLE).record
    with caplog.at_level(logging.INFO):
        align(untested(cw.Design(long, test="iq")), UNITS, Apart(), needs_test=False)
    assert "Each subject's scans are averaged: 16 subjects, 32 scans." in caplog.messages


def test_labels_that_could_give_a_scan_the_wrong_row_are_refused(long):
    numbered = [f"{person}_ses-{session}" for person in PEOPLE for session in (1, 2)]
    with refused("count from different starts"):
        model(long.assign(session=[0, 1] * 16), numbered, test="group")
    with refused("cannot tell sub-01_ses-1 from sub-01_ses-01"):
        model(long.assign(session=[1, 2] * 16), [*numbered, "sub-01_ses-01"], test="group")
    with refused("line 2", "every row"):
        model(at_baseline(long, "participant_id"), test="score")


def test_dates_are_visit_order_under_either_tables_name_for_them(long):
    days = [f"20{20 + visit}{1 + person % 12:02d}{10 + person * visit}" for person in range(16) for visit in (0, 1)]
    units = [f"{person}_ses-{day}" for person, day in zip(long.participant_id, days, strict=True)]
    tables = [long[["participant_id", "score"]].assign(session_id=days), long[["participant_id"]].assign(session=days)]
    for name in ("session", "session_id"):
        assert_allclose(model(tables, units, test=name).contrasts[name][name], [-0.5, 0.5] * 16)


NUMBERED = [f"{person}_ses-{session}" for person in PEOPLE for session in (1, 2)]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("SES", [1, 2, 2, 1]),
        ("ses", [1, 2, 3, 4, 5]),
        ("SES", [1.25, 12.5, -1.25, 7]),
        ("ses", ["low", "middle", "high"]),
        ("wave", [1, 1, 2]),
    ],
)
def test_a_trait_that_is_named_like_a_session_stays_a_trait(long, name, values):
    visits = long.assign(session=[1, 2] * 16).rename(columns={"session": "visit"})
    traits = pd.DataFrame({"participant_id": PEOPLE, name: np.resize(values, 16)})
    joined = visits.merge(traits)
    expected = model(joined.rename(columns={name: "trait"}), NUMBERED, test="group", covariates="trait")
    for tables in (joined, joined.drop(columns="visit")[::2], [visits, traits], [traits, visits]):
        assert_same(model(tables, NUMBERED, test="group", covariates=name), expected)
    baseline = align(cw.Design([visits, traits], test="group", covariates=name, where="visit == 1"), PEOPLE)
    assert_allclose(baseline.basis, expected.basis, atol=1e-12)


def test_status_is_read_beside_another_tables_sessions_of_that_name(long):
    visits = long.rename(columns={"session": "ses"})
    status = pd.DataFrame({"participant_id": PEOPLE, "SES": np.arange(16) % 5})
    expected = model(long.merge(status.rename(columns={"SES": "status"})), test="group", covariates="status")
    assert_same(model([visits, status], test="group", covariates="SES"), expected)


def test_ses_with_the_scans_labels_still_chooses_a_visit(long):
    chosen = long[::2].drop(columns="session").assign(ses=[1, 1, 2, 2] * 4)
    expected = [f"{person}_ses-{session}" for person, session in zip(PEOPLE, chosen.ses, strict=True)]
    assert model(chosen, NUMBERED, test="group").record["scans_used"] == expected
    in_capitals = chosen.rename(columns={"ses": "SES"})
    with pytest.warns(cw.CwasWarning, match="read as socioeconomic status"):
        assert model(in_capitals, NUMBERED, test="group").record["scans_used"] == NUMBERED
    assert model(in_capitals, NUMBERED, test="group", session_column="SES").record["scans_used"] == expected
