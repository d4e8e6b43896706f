"""Finding subjects and runs. Only names matter here, so the files are empty."""

import logging
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.cli.cohort_commands import _parse_filters
from cwas_dask.io.pipelines.sources import find_runs
from tests.support import refused


@pytest.fixture
def find(tmp_path):
    def run(names, pattern="", meshes=0, **filters):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        return find_runs(tmp_path / pattern, filters, meshes, [])

    return run


def subjects(runs):
    return [run.subject for run in runs]


def fmriprep(subject, task="rest", run=1):
    start = f"sub-{subject}/ses-a/func/sub-{subject}_ses-a_task-{task}_run-{run}"
    ends = [
        f"space-{space}_{end}.nii.gz"
        for space in ("MNI152NLin2009cAsym", "T1w")
        for end in ("desc-preproc_bold", "desc-brain_mask", "boldref")
    ]
    ends += ["desc-confounds_timeseries.tsv", "desc-confounds_timeseries.json", "desc-preproc_bold.json"]
    return [f"{start}_{end}" for end in ends] + [f"sub-{subject}.html", f"sub-{subject}/anat/sub-{subject}_T1w.nii.gz"]


def test_fmriprep(find):
    runs = find([*fmriprep("01"), *fmriprep("01", run=2), *fmriprep("02"), "dataset_description.json"])
    assert subjects(runs) == ["sub-01", "sub-01", "sub-02"]
    assert runs[1].file.name == "sub-01_ses-a_task-rest_run-2_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"
    assert runs[1].confounds.name == "sub-01_ses-a_task-rest_run-2_desc-confounds_timeseries.tsv"


def test_several_tasks_or_spaces_are_listed_and_need_a_filter(find):
    surfaces = [
        f"sub-01/ses-a/func/sub-01_ses-a_task-rest_run-1_hemi-{side}_space-fsaverage5_bold.func.gii" for side in "LR"
    ]
    names = [*fmriprep("01"), *fmriprep("01", "nback"), *fmriprep("02"), *surfaces]
    with refused("3 kinds of scan", "--filter task=nback", "--filter space=fsaverage5"):
        find(names)
    with refused("no scan has task=rets", "Did you mean 'rest'"):
        find(names, task="rets")
    assert subjects(find(names, task="rest", space="MNI152NLin2009cAsym")) == ["sub-01", "sub-02"]
    assert subjects(find(names, task="rest,nback", format="nifti")) == ["sub-01", "sub-01", "sub-02"]
    with pytest.warns(cw.CwasWarning, match="left out: sub-02"):
        (run,) = find(names, meshes=2, space="fsaverage5")
    assert [file.name for file in run.files] == [name.split("/")[-1] for name in surfaces]
    with refused("native space"):
        find(names, space="T1w")


def test_xcp_d(find):
    ends = ["desc-denoised_bold.nii.gz", "desc-denoisedSmoothed_bold.nii.gz", "seg-Gordon_stat-mean_timeseries.tsv"]
    ends += [
        "seg-Gordon_stat-pearsoncorrelation_relmat.tsv",
        "stat-alff_boldmap.nii.gz",
        "seg-Gordon_stat-coverage_bold.tsv",
    ]
    starts = [f"sub-{n}/func/sub-{n}_task-rest{run}" for n in (1, 2) for run in ("_run-1", "_run-2", "")]
    names = [f"{start}_space-MNI_{end}" for start in starts for end in ends] + [f"{s}_motion.tsv" for s in starts]
    with refused("desc=denoised ", "desc=denoisedSmoothed", "suffix=relmat"):
        find(names)
    with refused("run=none", "run='[0-9]*'"):
        find(names, desc="denoised")
    assert len(find(names, desc="denoised", run="[0-9]*")) == 4
    runs = find(names, suffix="timeseries", run="none")
    assert [run.confounds.name for run in runs] == ["sub-1_task-rest_motion.tsv", "sub-2_task-rest_motion.tsv"]


def test_hcp(find):
    scans = [f"rfMRI_REST{day}_{way}" for day in (1, 2) for way in ("LR", "RL")]
    ends = ["_Atlas_MSMAll_hp2000_clean.dtseries.nii", "_hp2000_clean.nii.gz", "_SBRef.nii.gz", "_Jacobian.nii.gz"]
    ends += ["_Atlas_hp2000_clean_vn.dscalar.nii"]
    names = [f"{n}/MNINonLinear/Results/{scan}/{scan}{end}" for n in (100307, 100408) for scan in scans for end in ends]
    with refused("2 kinds", "variant=Atlas_MSMAll_hp2000_clean", "variant=hp2000_clean"):
        find(names)
    assert subjects(find(names, format="dtseries")) == ["100307"] * 4 + ["100408"] * 4
    assert len(find(names, variant="hp2000_clean", ses="REST1")) == 4


def hcp(homes, scans, ends):
    return [f"{home}/MNINonLinear/Results/rfMRI_{s}/rfMRI_{s}{end}" for home in homes for s in scans for end in ends]


def bids(starts, ends):
    return [f"sub-{n}/func/sub-{n}_task-rest{start}_{end}" for n in (1, 2) for start in starts for end in ends]


RUNS = ["_run-1", "_run-2"]
VOLUMES = [".nii.gz", "_hp2000_clean.nii.gz", "_hp2000_clean_rclean_tclean.nii.gz", "_SBRef.nii.gz", "_Jacobian.nii.gz"]
DENSE = [f"_Atlas{end}.dtseries.nii" for end in ("", "_MSMAll_hp0_clean", "_1.6mm_MSMAll_hp2000_clean")]
LIFESPAN = ["REST1_AP", "REST1_PA", "REST2a_AP", "REST2b_AP", "REST1", "REST"]
FMRIPREP = ["space-MNI_res-1_desc-preproc", "space-MNI_res-2_desc-preproc", "space-MNI_desc-smoothAROMAnonaggr"]
XCP_D = [f"space-MNI_desc-{desc}_bold.nii.gz" for desc in ("denoised", "denoisedSmoothed", "interpolated")]
C_PAC = [f"space-MNI_reg-{reg}_desc-{desc}_bold.nii.gz" for reg in ("36P", "aCompCor") for desc in ("preproc", "mean")]
# The files of two subjects, and how many of one subject's are in each kind.
PIPELINES = {
    "7T": (hcp("12", ["REST1_7T_PA", "REST2_7T_AP"], VOLUMES + DENSE), [2] * 6),
    "3T and 7T": (hcp("12", ["REST1_LR", "REST1_RL", "REST1_LR_RL", "REST1_7T_PA", "REST_7T"], DENSE[:1]), [1, 2]),
    "Lifespan": (hcp(["HCA1_V1_MR", "HCA2_V1_MR"], LIFESPAN, DENSE[:2]), [4, 4]),
    "fMRIPrep": (bids(RUNS, [f"{end}_bold.nii.gz" for end in [*FMRIPREP, "echo-1_desc-preproc"]]), [2] * 3),
    "echoes": (bids(["_echo-1", "_echo-2", ""], ["space-MNI_desc-preproc_bold.nii.gz"]), [1] * 3),
    "XCP-D": (bids([*RUNS, ""], [*XCP_D, "seg-a_stat-coverage_bold.tsv"]), [1, 1, 1, 2, 2, 2]),
    "directions": (bids(["_dir-AP", "_dir-PA", ""], XCP_D[:1]), [1, 2]),
    "both": (bids(["_dir-AP_run-1", "_dir-AP_run-2", "_dir-AP", "_dir-PA", ""], XCP_D[:1]), [1, 2, 2]),
    "matrices": (bids([*RUNS, ""], ["seg-a_stat-pearsoncorrelation_relmat.tsv"]), [1] * 3),
    "DCAN": (
        bids(RUNS, ["bold_timeseries.dtseries.nii"]) + bids([""], ["bold_desc-filtered_timeseries.dtseries.nii"]),
        [1, 2],
    ),
    "C-PAC": (bids(RUNS, [*C_PAC, "desc-preproc_bold.nii.gz"]), [2, 2]),
    "odd labels": (bids([""], [f"desc-{desc}_bold.nii" for desc in ("a b", "[ab]", "a", "it's")]), [1] * 4),
    "UK Biobank": (
        [
            f"{n}_20227_{visit}_0/fMRI/rfMRI.ica/{name}.nii.gz"
            for n in "12"
            for visit in "23"
            for name in ("filtered_func_data_clean", "filtered_func_data_clean_MNI", "reg_standard/filtered_func_data")
        ],
        [1] * 4,
    ),
}


def suggested(message):
    return [_parse_filters(shlex.split(flags)[1::2]) for flags in re.findall(r"--filter .*?(?=  \(|$)", message)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", ["", "**/*.*"])
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_every_suggested_filter_gives_each_scan_once(find, pipeline, pattern):
    names, sizes = PIPELINES[pipeline]
    with refused("kinds of scan") as error:
        find(names, pattern)
    kinds = [find([], pattern, **filters) for filters in suggested(str(error.value))]
    assert sorted(len(runs) for runs in kinds) == [2 * size for size in sizes]
    assert all(len(set(subjects(runs))) == 2 for runs in kinds)
    assert len({run for runs in kinds for run in runs}) == 2 * sum(sizes)


def test_suggestions_keep_the_filters_given_and_name_a_real_session(find, caplog):
    with refused("2 kinds", "in place of those given") as error:
        find(PIPELINES["7T"][0], format="nifti", variant="*clean*")
    caplog.set_level(logging.INFO, "cwas_dask")
    for filters in suggested(str(error.value)):
        assert len(find([], **filters)) == 4
        assert len(find([], **filters, **suggested(caplog.messages[-1])[0])) == 2


def test_hcp_runs_are_taken_before_their_concatenation(find):
    names = hcp(["a"], LIFESPAN, DENSE[1:2]) + hcp(["b"], ["REST"], DENSE[1:2])
    assert subjects(find(names)) == ["a"] * 4 + ["b"]
    assert [run.file.parent.name for run in find([], ses="REST")] == ["rfMRI_REST"] * 2


@pytest.mark.filterwarnings("error")
def test_hcp_names_in_a_flat_folder(find):
    names = [f"{n}_rfMRI_REST1{way}{end}" for n in (100307, 100408) for way in ("_LR", "_RL", "") for end in DENSE[:2]]
    assert subjects(find(names, variant="Atlas")) == ["100307"] * 2 + ["100408"] * 2


@pytest.mark.parametrize(
    ("pipeline", "filters"),
    [
        ("7T", {"variant": "none,hp2000_clean"}),
        ("echoes", {"echo": "1,2"}),
        ("XCP-D", {"desc": "denoised", "run": "1,2,none"}),
        ("C-PAC", {"reg": "36P,aCompCor"}),
    ],
)
def test_a_list_in_a_filter_joins_no_copies(find, pipeline, filters):
    with refused("same scan twice"):
        find(PIPELINES[pipeline][0], **filters)


def listed(names):
    return find_runs(pd.DataFrame({"participant_id": "a", "path": names}), {}, 0, [])


@pytest.mark.parametrize(
    "names",
    [
        hcp("1", ["REST1_7T_PA"], VOLUMES[:2]),
        hcp("1", ["REST1_AP", "REST"], DENSE[:1]),
        bids([""], XCP_D)[:2],
        bids(["", "_run-01"], XCP_D[:1])[:2],
    ],
)
def test_a_scan_list_joins_no_copies(names):
    with refused("a would have the same scan twice", *(Path(name).name for name in names)):
        listed(names)


@pytest.mark.parametrize(
    "names",
    [
        hcp(["test/1", "retest/1"], ["REST1_LR", "REST1_7T_PA"], DENSE[:1]),
        bids(["", "_run-2", "_acq-b"], XCP_D[:1])[:3],
        ["sub-1_rest1.nii", "sub-1_rest2.nii", "x/rest.nii", "y/rest.nii"],
    ],
)
def test_a_scan_list_joins_separate_scans(names):
    assert len(listed(names)) == len(names)


def test_one_id_spelled_two_ways_in_a_scan_list_is_pointed_out():
    table = pd.DataFrame({"participant_id": ["sub-01", "Sub-1", "sub-02"], "path": ["a.nii", "b.nii", "c.nii"]})
    with pytest.warns(cw.CwasWarning, match="sub-01 and Sub-1 are taken as different subjects"):
        find_runs(table, {}, 0, [])


def test_uk_biobank(find):
    homes = ["1000001_20227_2_0/fMRI/rfMRI.ica", "1000002_20227_2_0/fMRI/rfMRI.ica"]
    with refused("native space", "applywarp"):
        find([f"{home}/{name}.nii.gz" for home in homes for name in ("filtered_func_data_clean", "mask")])
    runs = find([f"{home}/filtered_func_data_clean_standard.nii.gz" for home in homes])
    assert subjects(runs) == ["1000001", "1000002"]
    assert all("standard" in run.file.name for run in runs)


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        (["NYU_0050954_rois_aal.1D", "NYU_0050964_rois_aal.1D", "Phenotypic.csv"], "", ["NYU_0050954", "NYU_0050964"]),
        (["s10.nii", "s2.nii", "mask.nii", "participants.tsv", "._s2.nii"], "", ["s2", "s10"]),
        (["a_run1_bold.nii", "a_run2_bold.nii", "b_run1_bold.nii"], "", ["a", "a", "b"]),
        (["sub-1_run1.nii", "sub-1_run2.nii", "sub-2_run1.nii"], "", ["sub-1", "sub-1", "sub-2"]),
        (["sub-A_1.nii", "sub-A_2.nii"], "", ["sub-A_1", "sub-A_2"]),
        (["a_01.npy", "b_01.npy"], "", ["a_01", "b_01"]),
        (["x/rest.nii.gz", "y/rest.nii.gz"], "*/rest.nii.gz", ["x", "y"]),
        (["lh.a.mgz", "rh.a.mgz", "lh.b.mgz", "rh.b.mgz"], "", ["a", "b"]),
    ],
)
def test_flat_folders_and_globs(find, names, pattern, expected):
    assert subjects(find(names, pattern)) == expected


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["NYU/51/rest.nii", "NYU/52/rest.nii", "UM/61/rest.nii"], "*/*/rest.nii"),
        (["NYU/51_rest.nii", "NYU/52_rest.nii", "UM/61_rest.nii"], "*/*.nii"),
        (["NYU/sub-01_bold.nii", "NYU/sub-02_bold.nii", "UM/sub-01_bold.nii"], "*/*.nii"),
    ],
)
def test_people_who_would_be_joined_are_pointed_out(find, names, pattern):
    with pytest.warns(cw.CwasWarning, match="1 subject joined from files that may be of different people"):
        find(names, pattern)


@pytest.mark.filterwarnings("error")
def test_runs_sessions_and_hemispheres_are_joined_without_doubt(find):
    names = [
        f"{who}/session_{session}/rest_1/{side}.masked.mgz" for who in "ab" for session in "12" for side in ("lh", "rh")
    ]
    assert subjects(find(names, "*/*/*/*.mgz")) == ["a", "a", "b", "b"]


def test_nothing_found(find):
    with refused("no scans found"):
        find(["notes.docx"])
