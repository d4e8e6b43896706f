"""Badly covered subjects: the mends that ingest offers, and leaving subjects out."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.cohort.ingestion import exclusion
from cwas_dask.cohort.layout import Layout
from tests import support
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
NODES = 40


def scans(folder, lacking=None, names=None):
    """A scan list, and each subject's series. Their lengths differ, and every second one compresses."""
    rng, series = np.random.default_rng(0), {}
    folder.mkdir(exist_ok=True)
    for subject, name in enumerate(names or support.ids(12)):
        rank = 9 if subject % 2 else 60
        series[name] = rng.standard_normal((20 + subject, rank)) @ rng.standard_normal((rank, NODES))
        series[name][:, (lacking or {}).get(subject, [])] = 0
        np.save(folder / f"{subject}.npy", series[name])
    return support.write_list(folder, [(name, f"{subject}.npy") for subject, name in enumerate(series)]), series


def ingest(source, store, **options):
    return cw.ingest(source, store, regions="columns", progress=False, **options)


def assert_holds(store, series):
    cohort = cw.open_cohort(store)
    assert sorted(cohort.subjects) == sorted(series)
    for name, values in series.items():
        centred = (values - values.mean(axis=0))[:, store_of(cohort).nodes]
        np.testing.assert_allclose(cohort.series(name), centred / np.linalg.norm(centred, axis=0), atol=1e-4)
    plain = xr.open_zarr(store)
    assert plain.sizes["subject"] == len(series) == len(list((store / "series/c").iterdir()))
    np.testing.assert_allclose((plain.series**2).sum("frame")[:, plain.kept.values], 1, atol=1e-4)


def offers(text):
    """Each pasted option, and the nodes that it promises."""
    return [(shlex.split(words), int(nodes)) for nodes, words in re.findall(r"for (\d+) in all:\n +(--.*)", text)]


@pytest.mark.slow
@pytest.mark.parametrize("odd", ["sub-x", "it's $HOME; a", "Doe, J", "-1x"])
@pytest.mark.parametrize(("second", "status"), [(range(25), 0), (range(15, 40), 2)], ids=["dropped", "too few"])
def test_the_pasted_options_bring_back_what_they_promise(cwas, tmp_path, odd, second, status):
    names = [*support.ids(11), odd]
    source, _ = scans(tmp_path, {2: range(20), 11: second, 5: [39]}, names)
    done = cwas("ingest", source, tmp_path / "c.zarr", "--regions", "columns")
    assert done.returncode == status
    (exclude, without), (coverage, relaxed) = offers(done.stderr)
    assert (exclude[0], without, coverage[0], relaxed) == ("--exclude", 39, "--min-coverage", 40)
    assert f"{39 if status else 25} nodes come back" in done.stderr
    for words, nodes, subjects in ((exclude, without, set(names) - {odd, "sub-002"}), (coverage, relaxed, set(names))):
        copy = shutil.copytree(tmp_path / "c.zarr", tmp_path / f"{words[0][2:]}.zarr")
        assert cwas("ingest", source, copy, "--regions", "columns", *words).returncode == 0
        assert (cw.open_cohort(copy).n_nodes, set(cw.open_cohort(copy).subjects)) == (nodes, subjects)


def test_nobody_is_blamed_for_what_many_or_all_lack(cwas, tmp_path):
    source, _ = scans(tmp_path, {subject: [0, 1] if subject < 5 else [0] for subject in range(12)})
    done = cwas("ingest", source, tmp_path / "c.zarr", "--regions", "columns")
    assert offers(done.stderr) == [(["--min-coverage", "0.58"], 39)]


def test_subjects_leave_a_store_without_a_scan_being_read(tmp_path, monkeypatch):
    source, series = scans(tmp_path, {0: range(9)})
    ingest(source, tmp_path / "c.zarr")
    monkeypatch.setattr(Layout, "write", lambda *_: pytest.fail("a subject was written again"))
    for _ in range(2):
        with pytest.warns(cw.CwasWarning, match="excluded 3 subjects.*sub-000, sub-003, sub-010"):
            assert ingest(source, tmp_path / "c.zarr", exclude=["sub-000, 3", "sub-010"]).n_nodes == NODES
    assert_holds(
        tmp_path / "c.zarr", {name: series[name] for name in series.keys() - {"sub-000", "sub-003", "sub-010"}}
    )


@pytest.mark.slow
@pytest.mark.parametrize(("step", "after"), [("write_record", 0), ("write_record", 1), ("remove_row", 0)])
@pytest.mark.parametrize("repeated", [True, False])
def test_an_interrupted_removal_resumes(tmp_path, monkeypatch, step, after, repeated):
    source, series = scans(tmp_path)
    store, real, calls = tmp_path / "c.zarr", getattr(exclusion, step), iter(range(after))
    ingest(source, store)

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(exclusion, step, interrupted)
        with pytest.raises(KeyboardInterrupt):
            ingest(source, store, exclude="1,2")
    with refused("did not finish"):
        cw.open_cohort(store)
    ingest(source, store, **{"exclude": "1,2"} if repeated else {"append": True})
    assert_holds(store, {name: series[name] for name in series if not repeated or name not in ("sub-001", "sub-002")})


def test_excluded_subjects_are_recorded_and_their_scans_not_opened(cwas, tmp_path):
    source, _ = scans(tmp_path)
    (tmp_path / "4.npy").write_bytes(b"corrupt")
    cohort = ingest(source, tmp_path / "c.zarr", exclude="sub-004")
    assert re.search(r"Excluded: +1 subject \(sub-004\)", cwas("info", tmp_path / "c.zarr").stdout)
    result = cw.mdmr(cohort, cw.Design(support.phenotypes(12), test="score"), permutations=9)
    assert json.loads(result.attrs["provenance"])["subjects_dropped"] == {"sub-004": "excluded at ingest"}


def test_exclusion_and_appending(tmp_path):
    first, series = scans(tmp_path / "first")
    second, more = scans(tmp_path / "second", {0: range(NODES)}, ["new"])
    store = tmp_path / "c.zarr"
    ingest(first, store)
    with refused("Too few", "--exclude new"):
        ingest(second, store, append=True)
    assert store_of(ingest(second, store, append=True, exclude="new,sub-001")).excluded == ("new", "sub-001")
    assert_holds(store, {name: values for name, values in series.items() if name not in {*more, "sub-001"}})
    with refused("other scans", "sub-001", "repeat --exclude"):
        ingest(first, store)
    with pytest.warns(cw.CwasWarning, match="adding sub-001, excluded earlier"):
        assert store_of(ingest(first, store, append=True)).excluded == ("new",)
    assert_holds(store, series)


def test_a_refused_exclusion_changes_nothing(tmp_path):
    source, series = scans(tmp_path)
    other, _ = scans(tmp_path / "other", names=["a", "b"])
    store = tmp_path / "c.zarr"
    ingest(source, store)
    with refused("scans.csv", "no subject 'sub-0x1'", "Did you mean"):
        ingest(source, store, exclude="sub-002,sub-0x1")
    with refused("every subject"):
        ingest(source, store, exclude=list(series))
    with refused("every subject"):
        ingest(source, store, exclude=list(series), append=True)
    with refused("other scans"):
        ingest(other, store, exclude="sub-002")
    assert_holds(store, series)
