"""Series and matrices as each tool writes them: only the data are read as data."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.io.images.runs import Run
from cwas_dask.io.readers import ReadOptions, open_reader
from cwas_dask.io.storage.location import Location
from tests import definitions, support
from tests.support import refused

CODES = [10, 11, 17, 18, 1002, 2005]
NAMES = ["Left amygdala", "4", "IFG (pars triangularis)", "TR", "V1", "f"]
NUMBERED = [str(number) for number in range(1, 7)]
FRAMES = np.arange(24)
SERIES = np.float64(support.noise(3, 6, 24)).round(3)
RAW = np.round(5000 + 300 * SERIES)
R = np.array([np.corrcoef(series.T) for series in SERIES])
Z = definitions.fisher_z(SERIES)
VOXELS = np.array([[30, 31, 32, 30, 31, 32], [40, 40, 40, 41, 41, 41], [22] * 6])


@pytest.fixture
def read(tmp_path):
    """The regions' names and each subject's values."""

    def run(name, write, arrays=SERIES, regions=None, matrices=None):
        runs = []
        for subject, values in zip(support.ids(len(arrays)), arrays, strict=True):
            path = tmp_path / (name.format(subject) if "{}" in name else f"{subject}.{name}")
            text = write(path, values)
            if isinstance(text, str):
                path.write_text(text)
            runs.append(Run(subject, (Location.of(path),)))
        reader, timings = open_reader(runs, ReadOptions([], None, None, None, [], regions, matrices))
        values = [reader.read(run) for run in runs]
        assert [timings[run].frames for run in runs] == list(map(len, values))
        return list(reader.space.coords["region"]), values

    return run


def lines(rows, delimiter="\t"):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def table(values):
    return pd.DataFrame(values, columns=NAMES)


def netts(_, x):
    return lines([code, *(f"{value:.3e}" for value in row)] for code, row in zip(CODES, x.T, strict=True))


def roi_stats(title, row, statistics=("Mean",)):
    def write(_, x):
        header = title + "".join(f"\t{name}_{code}  " for code in CODES for name in statistics)
        offsets = 7 * np.arange(len(statistics))
        cells = [[f"{value:f}" for value in np.add.outer(frame, offsets).flat] for frame in x]
        return lines([[header], *([row.format(frame), *values] for frame, values in enumerate(cells))])

    return write


def cell(items):
    array = np.empty((1, len(items)), object)
    for position, item in enumerate(items):
        array[0, position] = item
    return array


@pytest.mark.parametrize("arrays", [SERIES, RAW, RAW[:1]], ids=["cleaned", "raw", "one"])
@pytest.mark.parametrize(
    ("name", "write", "names"),
    [
        ("netts", netts, CODES),
        ("netts", lambda _, x: lines([f"{value:.3e}" for value in row] for row in x.T), NUMBERED),
        ("txt", roi_stats("File\tSub-brick", "rest+tlrc\t{0}[#{0}]"), CODES),
        ("txt", roi_stats("File\tSub-brick", "rest+tlrc\t{}", ("Mean", "NZMean", "NZcount", "Sigma")), CODES),
        ("txt", roi_stats("File\tSub-brick", "rest+tlrc\t{}[?]", ("NZMean", "NZcount")), CODES),
        ("1D", roi_stats("#File\tSub-brick\n\t\t#", "#rest+tlrc\t{0}[#{0}]\n\t\t"), CODES),
        ("1D", roi_stats("name\t\t", "rest+tlrc_{0}[#{0}]\t\t"), CODES),
        ("1D", lambda _, x: lines(["", *(f"{value:f}" for value in row)] for row in x), NUMBERED),
        ("1D", lambda _, x: lines([f"{value:g} [57 voxels]" for value in row] for row in x), NUMBERED),
        ("ROISignals_{}.txt", lambda _, x: lines([*(f"  {value:.16e}" for value in row), ""] for row in x), NUMBERED),
        ("mat", lambda path, x: scipy.io.savemat(path, {"ROISignals": x}), NUMBERED),
        ("dr_stage1_{}.txt", lambda _, x: lines(([*row, ""] for row in x), "  "), NUMBERED),
        ("csv", lambda _, x: table(x).reset_index().to_csv(), NAMES),
        ("csv", lambda _, x: table(x).reset_index(names="Unnamed: 0").to_csv(index=False), NAMES),
        ("csv", lambda _, x: table(x).set_index(FRAMES * 0.72).to_csv(), NAMES),
        ("csv", lambda _, x: pd.DataFrame(x, FRAMES * 0.72).to_csv(), range(6)),
        ("csv", lambda _, x: pd.DataFrame(x).to_csv(index_label="frame"), range(6)),
        ("csv", lambda _, x: table(x).assign(subject="a", run=1 + FRAMES // 12, time=FRAMES % 12).to_csv(), NAMES),
        ("csv", lambda _, x: table(x).set_index(pd.to_timedelta(FRAMES, "s")).to_csv(), NAMES),
        ("csv", lambda _, x: pd.DataFrame(x.T, CODES).to_csv(index_label="label"), CODES),
        ("csv", lambda _, x: pd.DataFrame(x.T, CODES).add_prefix("t").to_csv(), CODES),
        ("csv", lambda _, x: pd.DataFrame(x.T, CODES).add_prefix("V").assign(roi=CODES).to_csv(index=False), CODES),
        ("tsv", lambda _, x: lines([region, name, *x[:, region]] for region, name in enumerate(NAMES)), NAMES),
        ("tsv", lambda _, x: lines([*x[:, region], name] for region, name in enumerate(NAMES)), NAMES),
        ("tsv", lambda _, x: lines([*x, NAMES]), NAMES),
        ("tsv", lambda _, x: lines([["Background", *NAMES], *x]), NAMES),
    ],
)
def test_each_tools_series(read, name, write, names, arrays):
    found, values = read(name, write, arrays)
    assert found == list(map(str, names))
    assert_array_equal(values, arrays)


@pytest.mark.parametrize("arrays", [SERIES, RAW], ids=["cleaned", "raw"])
@pytest.mark.parametrize("regions", ["rows", "columns"])
@pytest.mark.parametrize("trailing", [False, True])
@pytest.mark.parametrize(
    ("counter", "labels"),
    [
        (FRAMES, None),
        (np.round(0.735 * (FRAMES + 1), 1), None),
        (np.delete(np.arange(28), [3, 4, 11, 20]), None),
        (FRAMES % 12, None),
        (None, CODES),
        (None, [18, 2005, 10, 1002, 17, 11]),
        (None, range(6)),
        (FRAMES + 1, CODES),
    ],
)
def test_bare_counters_and_labels(read, counter, labels, trailing, regions, arrays):
    def write(path, x):
        if counter is not None:
            x = np.insert(x, 6 if trailing else 0, counter, axis=1)
        if labels is not None:
            corner = [] if counter is None else [0]
            x = np.insert(x, 24 if trailing else 0, np.insert(labels, 6 if trailing else 0, corner), axis=0)
        np.savetxt(path, x.T if regions == "rows" else x, "%g")

    names, values = read("txt", write, arrays, regions)
    assert names == list(map(str, labels or NUMBERED))
    assert_array_equal(values, arrays)


def test_each_subjects_own_counter(read):
    def write(path, x):
        frames = np.delete(np.arange(30), np.abs(x[:, 0]).argsort()[:6])
        np.save(path, np.column_stack([frames * 0.8, x]))

    assert_array_equal(read("npy", write)[1], SERIES)


@pytest.mark.parametrize("arrays", [SERIES, RAW, SERIES[:1]], ids=["cleaned", "raw", "one"])
@pytest.mark.parametrize("tool", ["fslmeants --showall", "3dmaskdump"])
def test_voxels_coordinates(read, tool, arrays):
    def write(path, x):
        np.savetxt(path, np.vstack([VOXELS, x]).T if tool == "3dmaskdump" else np.vstack([VOXELS, x]), "%g")

    assert_array_equal(read("txt", write, arrays)[1], arrays)


@pytest.mark.parametrize("regions", ["rows", "columns"])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.round(3 * x),
        lambda x: np.round(100 * np.arange(1, 7) + 3 * x),
        lambda x: np.linspace(500, 9000, 6) + 0.1 * x,
        lambda x: x + 50 * FRAMES[:, None],
        lambda x: np.round(np.abs(5 * x) + 1).cumsum(axis=0),
        lambda x: np.column_stack([x[:, 1:], np.round(np.abs(5 * x[:, 0]) + 1).cumsum()]),
        lambda x: np.column_stack([np.round(900 + 80 * x[:, 0]), x[:, 1:]]),
        lambda x: np.vstack([np.round(20 + 2 * np.abs(x[0]).cumsum() + np.arange(6)), np.round(20 + 5 * x[1:])]),
        lambda x: x * (FRAMES > 1)[:, None] * (np.arange(6) > 0),
        lambda x: np.column_stack([SERIES[0, :, :4], x[:, 4:]]),
        lambda _: RAW[0],
    ],
)
def test_data_that_resemble_indices_are_kept(read, change, regions):
    arrays = [change(x) for x in SERIES]
    names, values = read(
        "txt", lambda path, x: np.savetxt(path, x.T if regions == "rows" else x, "%.17g"), arrays, regions
    )
    assert names == NUMBERED
    assert_array_equal(values, arrays)


def test_named_columns_that_are_left_out_are_reported(read):
    def write(_, x):
        return table(x).assign(Background=x[:, 0] ** 2, n=FRAMES).to_csv(index=False)

    with pytest.warns(cw.CwasWarning, match="not read as regions or frames: (Background, n|n, Background)"):
        assert_array_equal(read("csv", write)[1], SERIES)


def test_what_is_unclear_is_refused(read):
    with refused("first column holds whole numbers", "may be labels or a frame"):
        read("npy", lambda path, x: np.save(path, np.vstack([CODES[::-1], x]).T), SERIES[:1], "rows")
    with refused("--regions columns or --regions rows"):
        read("csv", lambda _, x: pd.DataFrame(x.T, columns=2 * FRAMES).to_csv(index=False))
    with refused("line 2: '#DIV/0!' is not a number"):
        read("csv", lambda _, x: table(x).assign(f="#DIV/0!").to_csv(index=False))
    with refused("line 1: '#N/A' is not a number"):
        read("csv", lambda _, x: lines([["#N/A", *x[0, 1:]], *x[1:]], ","))
    with refused("line 2", "is not a number"):
        read("tsv", lambda _, x: lines([NAMES, *([f"{5000 + row[0]:,.2f}", *row[1:]] for row in x)]))
    with refused("holds each region's Sigma"):
        read("txt", roi_stats("File\tSub-brick", "rest\t{}", ["Sigma"]))
    with refused("only labels and counters"):
        read("tsv", lambda *_: lines([["index", "name"], *enumerate(NAMES)]))


def test_conn_series_are_those_of_the_regions_in_the_condition(read):
    def write(path, x):
        x = np.vstack([x, 9 + x])
        data = [x[:, :1], x[:, :5], x[:, 1:6], *x.T[:, :, None], x, np.ones((48, 1))]
        names = ["Grey Matter", "White Matter", "CSF", *NAMES, "realignment", "Effect of rest"]
        weights = cell([np.repeat([[1.0], [0]], 24, axis=0)] * 2)
        scipy.io.savemat(path, {"data": cell(data), "names": cell(names), "conditionweights": weights})

    with pytest.warns(cw.CwasWarning, match="Grey Matter, White Matter, CSF, realignment, Effect of rest"):
        names, values = read("mat", write)
    assert names == NAMES
    assert_array_equal(values, SERIES)


def fisher(r, diagonal):
    return np.where(np.eye(6), diagonal, np.arctanh(r - np.eye(6)))


def netcc(names):
    def write(_, r):
        blocks = {"CC": r, "FZ": fisher(r, 4), "PC": -r}
        head = "# 6  # Number of network ROIs\n# 3  # Number of netcc matrices\n# WITH_ROI_LABELS\n"
        head += lines([f" {name:>10} " for name in row] for row in (names, CODES))
        return head + "".join(
            f"# {key}\n" + lines([f"{v:12.4f}" for v in row] for row in m) for key, m in blocks.items()
        )

    return write


def conn(path, r):
    order = [5, 0, 1, 2, 3, 4]
    z = np.column_stack([r[0] / 2, fisher(r, np.nan)[:, order], r[1] / 3])
    targets = ["Grey Matter", *np.take(NAMES, order), "other"]
    scipy.io.savemat(path, {"Z": z, "SE": z + 1, "names": cell(NAMES), "names2": cell(targets), "DOF": 22.0})


def pconn(path, r):
    parts = [nib.cifti2.BrainModelAxis.from_surface([vertex], 6, "CortexLeft") for vertex in range(6)]
    parcels = nib.cifti2.ParcelsAxis.from_brain_models(list(zip(NAMES, parts, strict=True)))
    nib.save(nib.Cifti2Image(np.float32(r), (parcels, parcels)), path)


@pytest.mark.parametrize(
    ("name", "write", "names", "scale"),
    [
        ("netcc", netcc(NAMES), NAMES, None),
        ("netcc", netcc([f"{code:03d}" for code in CODES]), CODES, None),
        ("netcc", netcc(NAMES), NAMES, "z"),
        ("pconn.nii", pconn, NAMES, None),
        ("mat", conn, NAMES, None),
        ("txt", lambda path, r: np.savetxt(path, np.c_[fisher(r, np.nan), r[:, :2] / 2]), NUMBERED, "z"),
        ("txt", lambda path, r: np.savetxt(path, fisher(r, [np.inf, 18.37] * 3)), NUMBERED, None),
        ("ROICorrelation_FisherZ_{}.txt", lambda path, r: np.savetxt(path, fisher(r, 0)), NUMBERED, None),
        ("txt", lambda path, r: np.savetxt(path, np.triu(r)), NUMBERED, None),
        ("txt", lambda path, r: np.savetxt(path, np.c_[CODES, r]), CODES, None),
        ("txt", lambda path, r: np.savetxt(path, np.c_[r, CODES[::-1]]), CODES[::-1], None),
        ("txt", lambda path, r: np.savetxt(path, np.c_[[0, *CODES], np.r_[[CODES], r]]), CODES, None),
        ("csv", lambda _, r: pd.DataFrame(r).to_csv(), range(6), None),
        ("csv", lambda _, r: pd.DataFrame(r, CODES, CODES).to_csv(index_label="Node"), CODES, None),
        ("csv", lambda _, r: pd.DataFrame(r, NAMES).reset_index().to_csv(), NAMES, None),
        ("csv", lambda _, r: pd.DataFrame(r, NAMES, NAMES).iloc[:, ::-1].to_csv(), NAMES, None),
    ],
)
def test_each_tools_matrices(read, name, write, names, scale):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, values = read(name, write, R, matrices=scale)
    assert found == list(map(str, names))
    assert_allclose(values, Z, atol=2e-4)
    assert bool(caught) == (write is conn or (name, scale) == ("txt", "z"))


def test_a_matrix_is_never_read_as_series(read):
    with refused("not a symmetric matrix (6 rows, 6 columns)"):
        read("npy", lambda path, r: np.save(path, fisher(r, np.nan) * np.arange(1, 7)), R, "columns")
    with refused("Fisher z, not correlations"):
        read("ROICorrelation_FisherZ_{}.txt", lambda path, r: np.savetxt(path, fisher(r, 0) / 9), R, matrices="r")
    with refused("does not fit its 6 labels"):
        read("netcc", lambda path, r: "\n".join(netcc(NAMES)(path, r).split("\n")[:10]), R)


def test_a_folder_of_labelled_netts(tmp_path):
    (tmp_path / "in").mkdir()
    for subject, series in zip(support.ids(3), SERIES, strict=True):
        (tmp_path / f"in/{subject}_000.netts").write_text(netts(None, series))
    cohort = cw.ingest(tmp_path / "in", tmp_path / "c.zarr", regions="rows", progress=False)
    assert_allclose(cw.connectivity(cohort), Z, atol=1e-5)


@pytest.mark.parametrize(
    "writers",
    [
        {"{}_000.netts": netts, "{}_000.netcc": netcc(NAMES)},
        {"{}_000.netcc": netcc(NAMES)},
        {"{}.pconn.nii": pconn},
        dict.fromkeys(["ROISignals_{}.txt", "ROICorrelation_{}.txt", "ROI_OrderKey_{}.tsv"], np.savetxt),
    ],
)
def test_a_tools_whole_folder(tmp_path, writers):
    (tmp_path / "in").mkdir()
    for name, write in writers.items():
        for subject, values in zip(support.ids(3), SERIES if "netts" in name or "Signals" in name else R, strict=True):
            path = tmp_path / "in" / name.format(subject)
            if text := write(path, values):
                path.write_text(text)
    assert_allclose(cw.connectivity(cw.ingest(tmp_path / "in", tmp_path / "c.zarr", progress=False)), Z, atol=2e-4)
