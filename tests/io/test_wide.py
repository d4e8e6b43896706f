"""A large table is read a few columns at a time, and gives what the usual reader gives."""

import tracemalloc

import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.design import question_of
from cwas_dask.io.tabular import tables
from tests.support import ids, refused

BODY = "".join(f"sub-{row},{row % 7},{row / 8},x{row}\n" for row in range(300))
TEXTS = {
    "plain": "participant_id,a,b,c\n" + BODY,
    "title and remarks": "A study\n\nparticipant_id,a,b,c\n" + BODY + "# a remark\n,,,\nparticipant_id,a,b,c\nz,1\n",
    "quotes": "participant_id,a,b,c\n" + BODY + '"z, y", 1 ,"two\nlines","say ""é"""\nlast,1,2,3,,\n',
    "tabs and no first name": ("\ufeff,a,b,c\n" + BODY + ",1,2,3\n").replace(",", "\t").replace("\n", "\r\n"),
    "decimal commas": "sep=;\n" + ("participant_id,a,b,c\n" + BODY).replace(",", ";").replace(".", ","),
}


@pytest.fixture(autouse=True)
def _every_file_is_large(monkeypatch):
    monkeypatch.setattr(tables, "LARGE", 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", TEXTS)
def test_it_gives_what_the_usual_reader_gives(form, encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(TEXTS[form].encode(encoding))
    usual, wide = (tables.read_table(tmp_path / "t.csv", ["a", "b"], lazy=lazy) for lazy in (False, True))
    assert (wide.header, wide.decimal_comma, bool(wide.wide)) == (usual.header, usual.decimal_comma, True)
    assert [wide.cells(name) for name in usual.header] == [usual.cells(name) for name in usual.header]
    assert wide.lines == usual.lines


@pytest.mark.parametrize(("row", "words"), [("z,1,2,3,4\n", "5 cells"), ('z,"1,2\nz,1,2,3\n', "unclosed quote")])
def test_a_bad_row_is_refused_though_its_columns_are_unused(row, words, tmp_path):
    (tmp_path / "t.csv").write_text(TEXTS["plain"] + row)
    with refused("line 302", words):
        cw.Design(tmp_path / "t.csv", test="a")


def test_a_file_that_changed_is_not_mixed_with_what_was_read(tmp_path):
    (tmp_path / "t.csv").write_text(TEXTS["plain"])
    table = question_of(cw.Design(tmp_path / "t.csv", test="a")).table
    (tmp_path / "t.csv").write_text(TEXTS["plain"] + "z,1,2,3\n")
    with refused("changed"):
        table.cells("c")


def test_unused_columns_are_not_held(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_HEAD", 1000)
    rest = ",".join(["12.5"] * 500)
    rows = [f"{name},{row % 5},{rest},{row % 7}\n" for row, name in enumerate(ids(1500))]
    (tmp_path / "t.csv").write_text(f"code,age,{','.join(f'u{number}' for number in range(500))},y\n" + "".join(rows))
    tracemalloc.start()
    design = cw.Design(tmp_path / "t.csv", test="y", covariates="age")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "t.csv").stat().st_size / 2
    frame = cw.Design(pd.read_csv(tmp_path / "t.csv", usecols=["code", "age", "y"]), test="y", covariates="age")
    assert align(design, ids(1500)[::9]).key == align(frame, ids(1500)[::9]).key
