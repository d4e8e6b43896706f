"""Who is who, and which visit. Only names matter here, so the files are empty."""

import warnings

import pandas as pd
import pytest

from cwas_dask.errors import collecting_warnings
from cwas_dask.io.pipelines.sources import find_runs
from tests.support import refused

PEOPLE = ["01", "02", "03"]


def units(source, apart=False, stored=(), **filters):
    """The ids that are found, and the warnings as one text."""
    with collecting_warnings() as messages, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = find_runs(source, filters, 0, [], apart, stored)
    return {run.subject for run in runs}, " ".join(messages)


def touch(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder / "**/*.*"


def visits(folder, template, words):
    return touch(folder, [template.format(who=who, when=when) for who in PEOPLE for when in words])


def expected(person, labels):
    return {f"{person.format(who)}_ses-{label}" for who in PEOPLE for label in labels}


def scan_list(ids, **columns):
    return pd.DataFrame({"participant_id": ids, "path": [f"scan{n}x.npy" for n in range(len(ids))]} | columns)


HCP = "MNINonLinear/Results/rfMRI_REST1_LR/rfMRI_REST1_LR_Atlas.dtseries.nii"
# The path, the words for two visits, the person's id, and the sessions' labels.
CERTAIN = [
    ("{who}_{when}.npy", ["visit1", "visit2"], "{}", "12"),
    ("S{who}{when}_rois.1D", ["ses1", "ses2"], "S{}", "12"),
    ("{when}_S{who}.npy", ["baseline", "followup"], "S{}", ["baseline", "followup"]),
    ("{when}/{who}.npy", ["baseline", "followup"], "{}", ["baseline", "followup"]),
    ("{when}/{who}/rest.nii", ["T1", "T2"], "{}", ["T1", "T2"]),
    ("{who}/{when}/rest.nii", ["session_1", "session_2"], "{}", "12"),
    ("{when}/sub-{who}_bold.nii", ["wave1", "wave2"], "sub-{}", "12"),
    ("sub-{who}/{when}/func/rest.nii", ["ses-a", "ses-b"], "sub-{}", "ab"),
    ("{who}{when}.npy", ["", "_retest"], "{}", ["test", "retest"]),
    ("{who}_{when}.npy", ["visit1_20190101", "visit2_20200202"], "{}", "12"),
    ("10000{who}_20227_{when}_0.txt", "23", "10000{}", "23"),
    ("HCA{who}_{when}_MR/" + HCP, ["V1", "V2"], "HCA{}", ["V1", "V2"]),
    ("{when}/1003{who}/" + HCP, ["HCP_1200", "HCP_Retest"], "1003{}", ["test", "Retest"]),
    ("1003{who}{when}/" + HCP, ["", "_retest"], "1003{}", ["test", "retest"]),
]
DOUBTFUL = [
    ("S{who}_{when}.npy", ["T1", "T2"], "S{}"),
    ("S{who}_{when}_bold.nii", ["pre", "post"], "S{}"),
    ("sub-{who}_{when}.npy", ["20190101", "20200202"], "sub-{}"),
    ("sub-{who}{when}_bold.nii", ["V1", "V2"], "sub-{}"),
    ("S{who}_{when}.npy", ["1", "2"], "S{}"),
    ("{who}_{when}.npy", ["drug", "placebo"], "{}"),
    ("S{who}{when}.npy", ["a", "b"], "S{}"),
    ("sub-{who}{when}_bold.nii", ["a", "b"], "sub-{}"),
    ("S{who}_{when}.npy", ["01-02-2019", "23-04-2020"], "S{}"),
    ("S{who}_{when}.npy", ["01Feb2019", "23Apr2020"], "S{}"),
    ("S{who} {when}.npy", ["Time 1", "Time 2"], "S{}"),
]


@pytest.mark.parametrize(("template", "words", "person", "labels"), CERTAIN)
def test_a_session_anywhere_in_the_path_makes_no_second_person(tmp_path, template, words, person, labels):
    source = visits(tmp_path, template, words)
    assert units(source)[0] == {person.format(who) for who in PEOPLE}
    assert units(source, apart=True) == (expected(person, labels), "")


@pytest.mark.parametrize(("template", "words", "person"), DOUBTFUL)
def test_what_may_be_a_session_is_pointed_out_and_the_option_settles_it(tmp_path, template, words, person):
    source = visits(tmp_path, template, words)
    ids, said = units(source)
    assert len(ids) == 6
    assert "--sessions apart" in said
    assert units(source, apart=True) == (expected(person, words), "")


def test_a_visit_after_a_bids_id_is_no_kind_of_scan(tmp_path):
    source = visits(tmp_path, "sub-{who}_{when}_bold.nii", ["visit1", "visit2"])
    with refused("2 kinds", "--sessions apart"):
        units(source)
    assert units(source, apart=True) == (expected("sub-{}", "12"), "")


def test_sessions_folders_need_no_func(tmp_path):
    visits(tmp_path, "sub-{who}/{when}/rest.npy", ["baseline", "followup"])
    assert units(tmp_path, apart=True) == (expected("sub-{}", ["baseline", "followup"]), "")


@pytest.mark.parametrize(
    ("person", "endings", "labels"),
    [
        ("sub-{}", ["_ses-1", "_ses-2"], "12"),
        ("{}", ["_visit1", "_visit2"], "12"),
        ("S{}", ["_T1", "_T2"], ["T1", "T2"]),
    ],
)
def test_ids_in_a_scan_list_are_kept_with_a_warning_or_split_when_asked(person, endings, labels):
    ids = [person.format(who) + ending for who in PEOPLE for ending in endings]
    found, said = units(scan_list(ids))
    assert found == set(ids)
    assert f"{ids[0]} and {ids[1]} look like sessions" in said
    assert units(scan_list(ids), apart=True) == (expected(person, labels), "")
    assert units(scan_list(ids, session=[*labels] * 3), apart=True) == (expected(person, labels), "")
    assert "look like sessions" in units(scan_list(ids[1::2]), stored=ids[::2])[1]


def test_a_later_wave_names_its_people_as_the_first_did(tmp_path):
    ids = [f"{who}_visit2" for who in PEOPLE]
    for source in (scan_list(ids), touch(tmp_path, [f"{name}.npy" for name in ids])):
        assert units(source, apart=True, stored=expected("{}", "1")) == (expected("{}", "2"), "")


def test_twins_who_share_sessions_stay_two_people():
    ids = [f"F{who}_T{twin}" for who in PEOPLE for twin in "12" for _ in "ab"]
    assert len(units(scan_list(ids, session=[*"ab"] * 6), apart=True)[0]) == 12


def test_a_scan_lists_paths_and_visit_column_give_sessions():
    paths = [f"{when}/{who}.npy" for who in PEOPLE for when in ("baseline", "followup")]
    ids = [who for who in PEOPLE for _ in "12"]
    assert units(scan_list(ids, path=paths), apart=True) == (expected("{}", ["baseline", "followup"]), "")
    assert units(scan_list(ids, visit=[*"12"] * 3), apart=True) == (expected("{}", "12"), "")
    assert "a and b look like sessions" in units(scan_list([*"abcdef"], path=paths))[1]
    assert "given as session 2" in units(scan_list(["a_ses-1"], session=["2"]), apart=True)[1]


@pytest.mark.parametrize(
    "ids",
    [
        [f"{site}_V{n:02d}" for site in ("NYU", "UM") for n in range(1, 9)],
        [f"{group}_{n}" for group in ("con", "pat", "sib") for n in range(1, 9)],
        [f"{site}_{50000 + 2 * index + n}" for index, site in enumerate("ABCDEFG") for n in range(2)],
        ["T1", "T2", "T3"],
        ["20190101", "20190102", "20190103"],
        ["01_visit1", "02_visit2", "03_visit1"],
        ["002_S_0295", "002_S_0413", "003_S_0907"],
    ],
)
def test_ordinary_ids_are_left_alone(tmp_path, ids):
    assert units(touch(tmp_path, [f"{name}.npy" for name in ids])) == (set(ids), "")
    assert units(scan_list(ids)) == (set(ids), "")


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["sub-01_bold.nii", "sub-02.nii"], "left out: sub-02"),
        (["sub-01_bold.nii", "patient2.nii"], "patient2.nii"),
        (["sub-01_bold.nii", "sub-1_bold.nii"], "spell the id one way"),
        (["L_01.npy", "R_01.npy", "R_02.npy"], "may be of different people"),
    ],
)
def test_nobody_is_dropped_doubled_or_merged_without_a_word(tmp_path, names, words):
    touch(tmp_path, names)
    assert words in units(tmp_path)[1]


def test_a_scan_list_of_two_templates_is_pointed_out():
    paths = ["sub-1_space-MNI152NLin6Asym_bold.nii", "sub-2_space-MNI152NLin2009cAsym_bold.nii"]
    assert "not all in one template" in units(scan_list(["1", "2"], path=paths))[1]


def test_xcp_ds_cifti_matrices_can_be_chosen(tmp_path):
    endings = ["stat-mean_timeseries.ptseries.nii", "stat-mean_timeseries.tsv", "stat-pearsoncorrelation_relmat.tsv"]
    endings.append("stat-pearsoncorrelation_boldmap.pconn.nii")
    visits(tmp_path, "sub-{who}/func/sub-{who}_task-rest_space-fsLR_seg-Gordon_{when}", endings)
    runs = find_runs(tmp_path, {"format": "pconn"}, 0, [])
    assert [run.file.name.endswith("pconn.nii") for run in runs] == [True] * 3
