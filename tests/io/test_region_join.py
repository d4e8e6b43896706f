"""Which row of a table goes with which region, and which axis of a file is time."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import cwas_dask as cw
from cwas_dask.io.images.runs import Run
from cwas_dask.io.readers import ReadOptions, open_reader
from cwas_dask.io.storage.location import Location
from cwas_dask.io.tabular.region_join import Regions
from cwas_dask.io.tabular.region_lists import read_groups, read_places
from tests import support
from tests.support import refused

NETWORKS = ["Vis", "Default", "Default", "Vis"]
SCHAEFER = ["7Networks_LH_Vis_1", "7Networks_LH_Default_PFC_1", "7Networks_RH_Default_PFC_1", "7Networks_RH_Vis_1"]
PLACES = [[-26.5, -34, -18], [-8, 50.5, 12], [9, 48, 10], [30, -36, -16.5]]
COUNTERS = [list("1234"), list("0123"), ["V1", "V2", "V3", "V4"], ["Parcel_1", "Parcel_2", "Parcel_3", "Parcel_4"]]


def regions(names, **options):
    return Regions(list(names), list(names), **options)


@pytest.fixture
def shipped(tmp_path):
    def write(header, line):
        rows = [
            line.format(label=row + 1, name=name, short=name[10:], network=network, x=x, y=y, z=z)
            for row, (name, network, (x, y, z)) in enumerate(zip(SCHAEFER, NETWORKS, PLACES, strict=True))
        ]
        (tmp_path / "atlas.txt").write_text(header + "\n".join(rows) + "\n")
        return tmp_path / "atlas.txt"

    return write


@pytest.mark.parametrize("names", [SCHAEFER, [name[10:] for name in SCHAEFER], *COUNTERS])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("ROI Label,ROI Name,R,A,S\n", "{label},{name},{x},{y},{z}"),
        ("0,NONE,0,0,0\n", "{label},{name},{x},{y},{z}"),
        ("", "{label}\t{name}\t120\t18\t{label}\t0"),
        ("", "{name}\n{label} 120 18 131 255"),
        ("index\tlabel\tnetwork_label\tnetwork_label_17network\n", "{label}\t{short}\t{network}\tA"),
        ("ParcelID,Hem,Centroid (MNI),Community\n", "{label},L,{x} {y} {z},{network}"),
        ("INDEX\tKEYVALUE\tLABEL\tNETWORK\tNETWORKKEY\n", "{label}\t{label}0\tctx{label}\t{network}\t1"),
        ("index,name,network\n0,Background,\n", "{label},{name},{network}"),
        ("parcel,module\n", "{name},{network}"),
        ("", "{network}"),
        ("", "{label} {network}"),
    ],
)
def test_networks_as_atlases_ship_them(shipped, header, line, names):
    assert read_groups(shipped(header, line), regions(names))[0] == NETWORKS


@pytest.mark.parametrize("names", [SCHAEFER, *COUNTERS])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("ROI Label,ROI Name,R,A,S\n", "{label},{name},{x},{y},{z}"),
        ("ParcelID,Hem,Centroid (MNI),Community\n", "{label},L,{x} {y} {z},{network}"),
        ("index,name,x,y,z\n0,Background,,,\n", "{label},{name},{x},{y},{z}"),
        ("", "{x} {y} {z}"),
        ("", "{label},{name},{x},{y},{z}"),
    ],
)
def test_coordinates_as_atlases_ship_them(shipped, header, line, names):
    assert read_places(shipped(header, line), regions(names))[0].tolist() == PLACES


def test_a_network_number_on_each_line(tmp_path):
    (tmp_path / "assignments.txt").write_text("3\n2\n2\n1\n")
    with pytest.warns(cw.CwasWarning, match="taken in the regions' order"):
        assert read_groups(tmp_path / "assignments.txt", regions("ABCD"))[0] == list("3221")


def test_a_group_spelled_in_several_ways_is_one():
    table = pd.DataFrame({"name": list("ABCD"), "network": ["Vis", "vis", "Vis.", "None"]})
    with pytest.warns(cw.CwasWarning, match="'vis' as 'Vis', 'Vis.' as 'Vis'"):
        assert read_groups(table, regions("ABCD"))[0] == ["Vis", "Vis", "Vis", ""]


@pytest.mark.parametrize("names", COUNTERS)
def test_positions_are_not_labels(names):
    table = pd.DataFrame({"index": range(1, 7), "network": list("aabbcc")})
    with refused("6 rows for 4 regions that have no names"):
        read_groups(table, regions(names))
    with pytest.warns(cw.CwasWarning, match="taken in the regions' order"):
        assert read_groups(table.iloc[[3, 0, 2, 1]].reset_index(drop=True), regions(names))[0] == list("aabb")
    with pytest.warns(cw.CwasWarning, match="taken in the regions' order"):
        assert read_groups(table.iloc[[0, 3, 4, 5]].reset_index(drop=True), regions(names))[0] == list("abcc")
    with refused("either order may be the regions'"):
        read_groups(table.iloc[[5, 0, 3, 4]].reset_index(drop=True), regions(names))


def test_labels_pass_over_rows_that_the_image_lacks():
    table = pd.DataFrame({"index": range(1, 7), "network": list("aabbcc")})
    assert read_groups(table, regions("1456"))[0] == list("abcc")
    assert read_groups(table, regions("WXYZ", labels=[1, 4, 5, 6]))[0] == list("abcc")
    assert read_groups(table, regions("1234", from_atlas=True))[0] == list("aabb")
    with pytest.warns(cw.CwasWarning, match="If they only count the columns"):
        assert read_groups(table, regions("1234", numbered_in_files=True))[0] == list("aabb")
    from_zero = table.assign(index=range(6))
    with pytest.warns(cw.CwasWarning, match="counts from 0"):
        assert read_groups(from_zero, regions("1456"))[0] == list("abcc")
    with pytest.warns(cw.CwasWarning, match="its 0 is not named as the background"):
        assert read_groups(from_zero, regions("1345"))[0] == list("abcc")


def test_dropped_regions_and_regions_of_one_name():
    table = pd.DataFrame({"name": list("ABAC"), "network": list("wxyz")})
    assert read_groups(table, Regions(list("ABAC"), list("AAC")))[0] == list("wyz")
    table = pd.DataFrame({"index": [4, 1, 2], "network": list("baa")})
    assert read_groups(table, Regions(list("1234"), list("124")))[0] == list("aab")


def test_two_readings_are_never_chosen_between_silently():
    table = pd.DataFrame({"name": list("ABCD"), "community_yeo": list("aabb"), "community_mmp": list("abab")})
    with refused("may each hold the groups", "--network-column"):
        read_groups(table, regions("ABCD"), None, "--network-column")
    with pytest.warns(cw.CwasWarning, match="taken from 'community', and not from 'network'"):
        read_groups(table.set_axis(["name", "network", "community"], axis=1), regions("ABCD"))
    with refused("'E' must each have one row"):
        read_places(table.assign(x=1, y=2, z=3), regions("BACE"))
    with refused("'index' and 'id' both fit"):
        read_groups(pd.DataFrame({"index": [1, 2, 3], "id": [2, 3, 1], "network": list("aab")}), regions("123"))


@pytest.mark.slow
def test_each_run_records_its_join(tmp_path):
    cohort = support.region_cohort(tmp_path, support.noise(16, 4))
    design = cw.Design(support.phenotypes(16), test="score")
    table = pd.DataFrame(PLACES, columns=list("xyz")).assign(name=["R0", "R1", "R2", "R3"], network=NETWORKS)
    results = [
        cw.correct(cw.mdmr(cohort, design, permutations=9), networks=table),
        cw.glm(cohort, design, permutations=9, networks=table),
        cw.glm(cohort, design, permutations=9, atlas=table),
        cw.parcellate(cohort, atlas=table),
        cw.msnr(cohort, design, permutations=9, communities=table),
    ]
    records = [json.loads(result.attrs["provenance"]) for result in results]
    for record in [*records, cw.qc(cohort, coordinates=table).attrs]:
        assert "by the names in its column 'name'" in record["regions_joined_by"]


@pytest.mark.slow
def test_an_images_labels_find_their_rows(study, tmp_path):
    labels = np.array([1, 1, 4, 4, 5, 6, 6], np.int16)[np.indices(study.mask.shape)[0]]
    atlas = support.write_volume(tmp_path / "atlas.nii", labels)
    (tmp_path / "names.txt").write_text("0 Background\n1 A\n2 B\n3 C\n4 D\n5 E\n6 F\n")
    table = pd.DataFrame({"index": range(1, 7), "network": list("aaabba")})
    for names in (None, tmp_path / "names.txt"):
        result = cw.msnr(study.cohort, study.design, atlas=atlas, atlas_labels=names, communities=table, permutations=9)
        assert result.source_community.values.tolist() == list("abba")
        assert "labels in its column 'index'" in json.loads(result.attrs["provenance"])["regions_joined_by"]


@pytest.mark.slow
def test_a_store_knows_whether_its_files_numbered_the_regions(tmp_path):
    design = cw.Design(support.phenotypes(8), test="score")
    table = pd.DataFrame({"index": range(1, 7), "network": list("abbbcc")})
    results = {}
    for kind, header in (("bare", ""), ("numbered", "1 2 3 4")):
        (tmp_path / kind).mkdir()
        for subject, values in zip(support.ids(8), support.noise(8, 4), strict=True):
            np.savetxt(tmp_path / kind / f"{subject}.txt", values, header=header, comments="")
        cohort = cw.ingest(tmp_path / kind, tmp_path / f"{kind}.zarr", regions="columns", progress=False)
        results[kind] = cw.mdmr(cohort, design, permutations=9)
    with refused("6 rows for 4 regions that have no names"):
        cw.correct(results["bare"], networks=table)
    with pytest.warns(cw.CwasWarning, match="If they only count the columns"):
        assert cw.correct(results["numbered"], networks=table).network_nodes.values.tolist() == [1, 3]


def test_gordons_spreadsheet(tmp_path):
    centroids = [" ".join(map(str, place)) for place in PLACES]
    table = pd.DataFrame({"ParcelID": range(1, 5), "Hem": "L", "Centroid (MNI)": centroids, "Community": NETWORKS})
    table.iloc[[1, 0, 3, 2]].to_excel(tmp_path / "Parcels.xlsx", index=False)
    assert read_groups(tmp_path / "Parcels.xlsx", regions("1234"))[0] == NETWORKS
    assert read_places(tmp_path / "Parcels.xlsx", regions("1234"))[0].tolist() == PLACES


@pytest.fixture
def count_regions(tmp_path):
    def run(arrays, regions=None):
        runs = []
        for subject, values in zip(support.ids(len(arrays)), arrays, strict=True):
            np.save(tmp_path / f"{subject}.npy", values)
            runs.append(Run(subject, (Location.of(tmp_path / f"{subject}.npy"),)))
        return len(open_reader(runs, ReadOptions([], None, None, None, [], regions, None))[0].space)

    return run


@pytest.mark.parametrize(("size", "smooth", "turned"), [(12, 0, 0), (12, 0, 1), (90, 0, 0), (90, 1, 0), (90, 1, 1)])
def test_a_lost_region_does_not_turn_frames_into_regions(count_regions, size, smooth, turned):
    arrays = list(gaussian_filter1d(support.noise(6, size, 40), 2, axis=1) if smooth else support.noise(6, size, 40))
    arrays[3] = arrays[3][:, 1:]
    with refused("sub-003", f"{size - 1} regions where they have {size}", "--regions"):
        count_regions([values.T if turned else values for values in arrays])


def test_a_short_scan_is_read_and_a_guess_is_warned_of(count_regions, recwarn):
    arrays = list(support.noise(6, 12, 40))
    arrays[3] = arrays[3][1:]
    smooth = [gaussian_filter1d(values, 2, axis=0) for values in arrays]
    assert (count_regions(smooth), count_regions(arrays, "columns"), len(recwarn)) == (12, 12, 0)
    with pytest.warns(cw.CwasWarning, match="12 columns are taken for the regions"):
        assert count_regions(arrays) == 12
    with pytest.warns(cw.CwasWarning, match="12 rows are taken for the regions"):
        assert count_regions([values.T for values in smooth]) == 12


def test_files_of_one_shape_are_read_only_if_z_scores_and_smoothness_agree(count_regions):
    smooth = gaussian_filter1d(support.noise(4, 30, 40), 2, axis=1)
    in_time, across_regions = stats.zscore(smooth, axis=1), stats.zscore(smooth, axis=2)
    assert count_regions(list(in_time)) == count_regions([values.T for values in in_time]) == 30
    for doubtful in (smooth, across_regions, stats.zscore(support.noise(4, 30, 40), axis=1)):
        with support.refused("--regions columns or --regions rows"):
            count_regions(list(doubtful))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
def test_real_visits_are_read_from_their_folder_alone(tmp_path):
    cohort = cw.ingest(support.shared("data/stages"), tmp_path / "stages.zarr", sessions="apart", progress=False)
    assert (len(cohort.subjects), cohort.n_nodes) == (55 + 37, 419)


def test_the_background_of_schaefers_surfaces_is_no_region(shipped):
    file = shipped("label,name\n0,Background+FreeSurfer_Defined_Medial_Wall\n", "{label},{name}")
    assert read_groups(file, regions("1234", numbered_in_files=True))[0] == NETWORKS


def test_a_region_that_takes_the_backgrounds_row_is_pointed_out(shipped):
    file = shipped("label,name,network\n0,Background,n/a\n", "{label},{name},{network}")
    with pytest.warns(cw.CwasWarning, match="gives to the background"):
        assert read_groups(file, regions("013"))[0] == ["", "Vis", "Default"]
