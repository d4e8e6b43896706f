"""Messages name an option as the caller typed it. Elsewhere the tests read them as the command prints them."""

import ast
import inspect
import pickle
import re
from pathlib import Path
from unittest import mock

import distributed
import numpy as np
import pytest

import cwas_dask as cw
from cwas_dask.engine.client import compute_each
from cwas_dask.spelling import ONLY_FLAGS, for_caller, on_command_line
from tests import support
from tests.test_messages import strings


@pytest.fixture(autouse=True)
def _in_python():
    with on_command_line(False):
        yield


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Give --seed, or else --seed-mask.", "Give seed=, or else seed_mask=."),
        ("Replace it with --overwrite or move it.", "Replace it with overwrite=True or move it."),
        ("Add --permutations 1000. Use --inference robust.", "Add permutations=1000. Use inference='robust'."),
        ("Give --site a column.", "Give site= a column."),
        ("--max-permutations is 5. Give more.", "max_permutations is 5. Give more."),
        ("--tr is not used.", "tr= is not used."),
        ("Give them with --mesh LEFT RIGHT.", "Give them with mesh=[LEFT, RIGHT]."),
        ("If it is a code, pass --missing=777,999.", "If it is a code, pass missing='777,999'."),
        ("Add --real=age:999 --real='my iq:-1,-2' instead.", "Add real=['age:999', 'my iq:-1,-2'] instead."),
        ("Pass --missing=a:9 or --real=a:9.", "Pass missing='a:9' or real='a:9'."),
        ("Ingest with --bits 32 --overwrite.", "Ingest with bits=32, overwrite=True."),
        ("Such as --band-pass 0.01 0.1.", "Such as band_pass=(0.01, 0.1)."),
        ("Give that as another --phenotypes.", "Give that as another table, as in Design([first, second], ...)."),
        ("--where 'age > 5 --x' keeps nobody.", "where='age > 5 --x' keeps nobody."),
        (":\n  --filter ses=1 --filter desc='a b'  (2 files)", ":\n  filters={'ses': '1', 'desc': 'a b'}  (2 files)"),
        ("Either:\n  --exclude s1 --exclude 's 2'\nor", "Either:\n  exclude=['s1', 's 2']\nor"),
        ("Take it out with --exclude or lower --min-coverage.", "Take it out with exclude= or lower min_coverage=."),
        ("The subject's row needs --where; the table's too.", "The subject's row needs where=; the table's too."),
    ],
)
def test_flags_become_keywords(written, shown):
    assert for_caller(written) == shown
    with on_command_line():
        assert for_caller(written) == written


@pytest.mark.parametrize(
    "text",
    [
        "/data/old --mask copy/scans.csv: no such file.",
        "scans --old.csv: no such file.",
        "s3://bucket/a --b/c: no such file.",
        "There is no column 'score --raw' or a--b.",
        "Run `cwas info --verify`, or check --scheduler.",
    ],
)
def test_a_users_text_and_whole_commands_stay_as_they_are(text):
    assert for_caller(text) == text


def test_one_fault_is_told_in_either_language(regions, cwas, tmp_path):
    with pytest.raises(cw.InputError, match="Give one seed: a parcel's name with seed=, or else seed_mask=") as refusal:
        cw.glm(regions.cohort, regions.design, seed="R0", seed_mask="mask.nii")
    with on_command_line():  # as when a worker raised it
        assert "with --seed, or else --seed-mask" in str(pickle.loads(pickle.dumps(refusal.value)))
    with pytest.raises(cw.InputError, match="max_permutations is 0"):
        cw.mdmr(regions.cohort, regions.design, max_permutations=0)
    done = cwas("mdmr", regions.store, *regions.arguments, "--max-permutations", 0, "--out", tmp_path)
    assert "--max-permutations is 0" in done.stderr


def test_the_advice_on_codes_in_several_columns_can_be_pasted(regions):
    subjects = len(regions.cohort.subjects)
    table = support.phenotypes(subjects).assign(iq=np.arange(subjects) + 100, contrast=np.arange(subjects) % 3 - 1)
    table.loc[0, "age"] = 999
    table.loc[1, "iq"] = -1
    options = {"test": "group", "covariates": "age + iq + contrast"}
    with pytest.raises(cw.InputError) as refusal:
        cw.mdmr(regions.cohort, cw.Design(table, **options))
    advice = ast.literal_eval(re.search(r"add missing=(.*) to the options", str(refusal.value))[1])
    with pytest.warns(cw.CwasWarning):
        result = cw.mdmr(regions.cohort, cw.Design(table, **options, missing=advice), permutations=9)
    assert f"{subjects - 2} subjects" in result.attrs["summary"]


def test_the_death_of_workers_is_told_in_python(monkeypatch):
    def die(*arguments, **options):
        raise distributed.KilledWorker("block", None, 3)

    monkeypatch.setattr(distributed, "as_completed", die)
    with pytest.raises(ChildProcessError, match=r"lower memory=$"):
        compute_each(mock.Mock(), {}, [], print)


def test_warnings_are_told_in_python_too(regions, tmp_path):
    with pytest.warns(cw.CwasWarning, match="tr= is not used, since only band_pass= needs it"):
        cw.ingest(regions.store.parent / "regions", tmp_path / "cohort.zarr", tr=2.0, progress=False)


def test_every_flag_in_a_message_has_a_keyword():
    public = [getattr(module, name) for module in (cw, cw.plot) for name in module.__all__]
    functions = [member for member in public if inspect.isfunction(member) or member is cw.Design]
    keywords = {name for function in functions for name in inspect.signature(function).parameters}
    package = Path(cw.__file__).parent
    files = [file for file in package.rglob("*.py") if "cli" not in file.parts[-2:] and file.stem != "spelling"]
    texts = [text for file in files for text in strings(ast.parse(file.read_bytes()))]
    flags = {flag for text in texts for flag in re.findall(r"(?<![\w`-])--[a-z]+(?:-[a-z]+)*", text)}
    assert len(flags) > 50
    assert {for_caller(flag).partition("=")[0] for flag in flags.difference(ONLY_FLAGS)} - keywords == set()
