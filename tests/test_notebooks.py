"""The notebooks, as stored and in real kernels, and what a notebook shows of the package's objects."""

import html
import re
import time

import dask
import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbformat.v4 import new_code_cell, new_notebook, new_output

import cwas_dask as cw
from cwas_dask.results.result_view import result_html
from tests import notebooks, support
from tests.notebooks import NOTEBOOKS, STUDY

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
NASTY = "<img src=x onerror=alert(1)> & co"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return [sum("image/png" in each.get("data", ()) for each in cell.get("outputs", ())) for cell in notebook.cells]


def test_together_they_are_small():
    assert len(NOTEBOOKS) >= 6
    assert sum(path.stat().st_size for path in NOTEBOOKS) < 5_000_000


@each_notebook
def test_each_is_stored_as_it_ran_from_top_to_bottom(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run make notebooks."
    assert sum(pictures(notebook)) >= 2
    assert not [each for each in outputs(notebook) if each.output_type == "error"]


@each_notebook
def test_each_holds_nothing_of_a_machine_or_a_participant(path):
    assert notebooks.traces(nbformat.read(path, 4)) == []


@pytest.mark.parametrize(
    "text",
    ["in /home/me/x", "at /tmp/x1/c.zarr", r"C:\Users\me", "tcp://node7:8786", "NYU_0050954", "2031-01-02 10:11:12"],
)
def test_a_trace_is_seen_in_any_output(text):
    for output in new_output("stream", text=text), new_output("display_data", {"text/html": f"<td>{text}</td>"}):
        assert notebooks.traces(new_notebook(cells=[new_code_cell(outputs=[output])]))


def test_a_path_is_seen_in_a_cell_too():
    assert notebooks.traces(new_notebook(cells=[new_code_cell('folder = "/home/me/abide"')]))


def test_tidying_keeps_a_warning_and_drops_its_place(tmp_path):
    said = [
        f"/home/me/a.py:3: CwasWarning: {tmp_path}/tmpab_1/c.zarr: NYU_0050954 moved.\n  cw.ingest(scans)\n",
        "2031-01-02 10:11:12,345 - distributed.core - INFO - Event loop was unresponsive\n",
    ]
    cell = new_code_cell(outputs=[new_output("stream", name="stderr", text=text) for text in said])
    (kept,) = outputs(notebooks.tidy(new_notebook(cells=[cell]), tmp_path))
    assert kept.text == "CwasWarning: work/c.zarr: [id] moved.\n"


@pytest.mark.slow
@each_notebook
def test_each_runs_and_shows_what_is_stored(path, tmp_path):
    abide = None
    if path == STUDY:
        support.shared(notebooks.ABIDE_SERIES), support.shared(notebooks.ABIDE_TABLE)
        abide = notebooks.published_abide(tmp_path / "ABIDE_pcp")
    ran, stored = notebooks.execute(path, tmp_path.resolve(), abide), nbformat.read(path, 4)
    pages = [each.get("data", {}).get("text/html", "") for each in outputs(ran)]
    assert any("<progress" in page and "100% done" in page for page in pages)
    assert pictures(ran) == pictures(stored)
    assert notebooks.traces(ran) == []
    if path == STUDY:  # its text, and the README, quote these
        counts = [re.findall(r"(\d+) of 200 regions", str(outputs(each))) for each in (ran, stored)]
        assert counts[1]
        assert [*map(int, counts[0])] == pytest.approx([*map(int, counts[1])], abs=2)  # processors round differently


def test_a_design_shows_what_its_tested_columns_hold(regions):
    table = regions.table.assign(
        group=regions.table.group.replace("patient", NASTY),
        score=[None, *range(1, 30)],
        sleep=[999, *[6, 7, 8] * 9, 7, 7],
    )
    page = cw.Design(table, test=["group", "score", "sleep"])._repr_html_()
    assert html.escape(f"group: {NASTY} (15), control (15)") in page
    assert "score: median 15, from 1 to 29; 1 missing" in page
    assert "sleep: suspect codes for missing values (999)" in page


@pytest.mark.parametrize("method", ["skpcr", "glm", "phewas"])
def test_a_result_shows_its_question_and_once_saved_its_verdict(regions, tmp_path, method):
    table = regions.table.rename(columns={"group": NASTY}).iloc[2:]
    with pytest.warns(cw.CwasWarning):
        lazy = getattr(cw, method)(regions.cohort, cw.Design(table, test=NASTY, covariates="age"), permutations=999)
    lazy = cw.correct(lazy)
    saved = cw.save(lazy, tmp_path, report=False, progress=False)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Showing a result computed it.")):
        before, after = result_html(lazy), result_html(saved)
    for page in before, after:
        assert "<img" not in page
        assert all(fact in page for fact in (html.escape(NASTY), ">age<", "28; 2 dropped", "12 regions", "sub-000"))
    verdict = html.escape(cw.summary(saved).lines[0])
    assert ("save() computes it" in before, verdict in before) == (True, False)
    assert ("save() computes it" in after, verdict in after) == (False, True)


def test_correcting_a_saved_result_clears_its_findings(regions, tmp_path):
    saved = cw.save(cw.mdmr(regions.cohort, regions.design, permutations=999), tmp_path, report=False, progress=False)
    assert "When saved" in result_html(saved)
    page = result_html(cw.correct(saved, primary="fdr"))
    assert "When saved" not in page
    assert "FDR 0.05" in page


@pytest.mark.slow
def test_a_kernel_shows_results_and_progress(regions, tmp_path):
    cells = [
        "import dask, importlib, xarray, cwas_dask as cw\nimportlib.reload(cw)\ndask.config.set(scheduler='sync');",
        f"cohort = cw.open_cohort({str(regions.store)!r})\n"
        f"cw.nbs(cohort, cw.Design({str(regions.arguments[1])!r}, test='group'))",
        "xarray.Dataset({'mine': ('x', [1, 2])})",
        "from cwas_dask.progress import busy, progress_bar\n"
        "with progress_bar('a < b', 5000) as advance:\n    for _ in range(5000): advance(1)",
        "with progress_bar('Testing', 4) as advance:\n    advance(1)\n    raise KeyboardInterrupt",
        "with busy('Correcting'): pass",
        "with busy('Correcting', show=False), progress_bar('Testing', 1, show=False) as advance: advance(1)",
    ]
    manager, kernel = start_new_kernel(cwd=tmp_path)

    def pages(cell):
        said = []
        kernel.execute_interactive(cell, timeout=200, output_hook=said.append, stop_on_error=False)
        return [each["content"]["data"]["text/html"] for each in said if "data" in each["content"]]

    try:
        _, (result,), (other,), many, stopped, waited, quiet = map(pages, cells)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert (result.count("Result of"), result.count("<summary>The xarray Dataset")) == (1, 1)
    assert "mine" in other
    assert "Result of" not in other
    assert many[-1] == 'a &lt; b <progress value="1.000"></progress> 100% done'
    assert len(many) < 100
    assert stopped[-1].endswith("25% stopped")
    assert waited == ["Correcting <progress></progress> …", ""]
    assert quiet == []


@pytest.mark.slow
def test_an_interrupted_cell_resumes(study, tmp_path):
    cell = f"""
import logging, cwas_dask as cw
logging.basicConfig(level="WARNING")
logging.getLogger("cwas_dask").setLevel("INFO")
design = cw.Design({str(study.folder / "participants.tsv")!r}, test="score")
result = cw.aspu(cw.open_cohort({str(study.store)!r}), design, permutations=20000, workers=1)
cw.save(cw.correct(result), {str(tmp_path)!r}, report=False)
"""
    manager, kernel = start_new_kernel()
    try:
        request = kernel.execute(cell, stop_on_error=False)  # or the kernel may discard the next request
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob(".work/*/*.done")) and time.monotonic() < deadline:
            time.sleep(0.01)
        manager.interrupt_kernel()
        while (reply := kernel.get_shell_msg(timeout=100))["parent_header"]["msg_id"] != request:
            pass  # a kernel that starts slowly answers the greeting more than once
        assert reply["content"]["ename"] == "KeyboardInterrupt"
        said = []
        reply = kernel.execute_interactive(
            cell, timeout=200, output_hook=lambda message: said.append(message["content"])
        )
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    assert "Resuming" in str(said)
    assert (tmp_path / "p_fdr.nii.gz").exists()
