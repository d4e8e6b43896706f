"""`report.html`: one file that needs no network, and puts no name to a phenotype's value."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib.resources import files
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from cwas_dask.design.selection import LEFT_OUT
from cwas_dask.errors import check_choice, counted
from cwas_dask.io.storage.lease import lease
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.output.driver_files import saved_drivers
from cwas_dask.output.folder import FIGURES, REPORT, claim_file, finished_record, interrupted_draft
from cwas_dask.output.replacing import put_in_place
from cwas_dask.output.whole import check_output
from cwas_dask.output.work_folder import clear_work
from cwas_dask.provenance import Provenance
from cwas_dask.report.methods_paragraph import methods_paragraph
from cwas_dask.report.summary import summary
from cwas_dask.report.tables import study_tables
from cwas_dask.report.tables.findings_table import findings_table
from cwas_dask.report.tables.page_tables import result_tables
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.schema.findings import Findings, Row, plain_line

if TYPE_CHECKING:
    from cwas_dask.report.pictures import Picture

logger = logging.getLogger("cwas_dask")

_DRAWING = threading.Lock()  # Matplotlib's settings and current figure belong to the whole process


def _details(findings: Findings) -> list[tuple[bool, list[str]]]:
    """What the page shows under the verdicts, in runs of lines. Each run says whether its lines are a table's rows.

    A verdict is repeated here only to introduce its rows, or to say which phenotype the details are about.
    """
    items = findings.in_order()
    if len(findings.verdicts) == 1 and not findings.verdicts[0].introduces_rows:
        items = items[1:]
    runs = []
    for are_rows, run in groupby(items, lambda item: isinstance(item, Row)):
        runs.append((are_rows, [plain_line(item) for item in run]))
    return runs


def _dropped(record: Provenance) -> dict[str, list[str]]:
    """The subjects or scans that were dropped, by reason, without those outside a subset."""
    by_reason: dict[str, list[str]] = {}
    for unit, reason in record.get("subjects_dropped", {}).items():
        if reason != LEFT_OUT:
            # A stored reason may end with the code in the subject's cell, which the page must not put a name to.
            without_code = reason.partition(", coded ")[0]
            by_reason.setdefault(without_code, []).append(unit)
    return by_reason


def _save_figures(folder: Location, pictures: "list[Picture]", ending: str) -> None:
    """Save each picture but the interactive viewer as a file of its own."""
    stills = [(picture.name, picture.figure) for picture in pictures if picture.figure]
    for number, (stem, figure) in enumerate(stills, 1):
        name = f"{FIGURES}/{number}-{stem}.{ending}"
        data = figure.encoded(ending, dpi=300)
        claim_file(folder, name, data)
        (folder / name).write(data)
    logger.info(f"Saved {counted(len(stills), 'figure')} in {folder / FIGURES}")


def _page(folder: Location, result: xr.Dataset, saved: dict[str, Any], figures: str | None) -> str:
    """The report's HTML. `saved` is the contents of `provenance.json`."""
    import jinja2

    from cwas_dask.report.pictures import MOST_PHENOTYPES, pictures  # slow to import

    found = summary(result)
    record = provenance_of(result)
    drawn = list(pictures(result))
    if figures:
        _save_figures(folder, drawn, figures)
    paragraph, references = methods_paragraph(result, saved["versions"]["cwas_dask"])
    template = files("cwas_dask.report").joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=found.title,
        notes=record["inference_rule"].get("notes", []) if "inference_rule" in record else [],
        verdicts=[verdict.headline(above_details=False) for verdict in found.findings.verdicts],
        details=_details(found.findings),
        has_secondary=found.findings.has_secondary,
        pictures=drawn,
        drawn=MOST_PHENOTYPES if result.sizes.get("phenotype", 0) > MOST_PHENOTYPES else 0,
        findings=list(findings_table(folder, result, saved_drivers(result))),
        tables=list(result_tables(folder, result)),
        sample=study_tables.sample_table(record),
        design=study_tables.design_table(record),
        reading=study_tables.reading_table(record),
        quality=study_tables.quality_table(record),
        inference=study_tables.inference_table(result, record),
        dropped=_dropped(record) if "subjects_dropped" in record else None,
        named="where" not in record,  # to name those in a subset, or outside it, would tell their phenotypes
        outside=list(record.get("subjects_dropped", {}).values()).count(LEFT_OUT),
        unit="scan" if "visits" in record else "subject",
        cohort=record.get("cohort"),
        warnings=record.get("warnings", []),
        paragraph=paragraph,
        references=references,
        saved=saved,
    )


def prepare_reports(results: Iterable[xr.Dataset]) -> None:
    """Load what their pictures will need, which takes longer than drawing them. The results can still be lazy."""
    for result in results:
        with _DRAWING, suppress(Exception):  # it recurs in `draw_report`, once the results are safe
            from cwas_dask.report.pictures import prepare

            prepare(result)


def write_report(out: Pathlike, *, figures: Literal["svg", "pdf", "png"] | None = None) -> str:
    """Write ``report.html`` in the folder of a saved result. `save` does so by default.

    Parameters
    ----------
    out : path
        The folder that the result was saved in. Its files are checked first.
    figures : {"svg", "pdf", "png"}, optional
        Also save each of the report's pictures in this format, in the folder ``figures`` beside it.

    Returns
    -------
    str
        The path of the report.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.write_report("results")
    '...report.html'
    """
    if figures is not None:
        check_choice("figure format", figures, ("svg", "pdf", "png"))
    folder = Location.of(out)
    finished_record(interrupted_draft(folder) or folder)  # so that nothing is written in a folder without a result
    folder.check_writable("Copy the folder to a place where you may write.")
    with lease(folder) as still_ours:
        if draft := interrupted_draft(folder):
            put_in_place(folder, draft)
            clear_work(folder)
        return draw_report(folder, check_output(folder, nulls=True), still_ours, figures)


def draw_report(
    folder: Location, result: xr.Dataset, still_ours: Callable[[], None], figures: str | None = None
) -> str:
    """Write the report of the result in `folder`, and return its path.

    The caller holds the folder's lease, so that no other result arrives meanwhile. `still_ours` checks that lease.
    """
    saved = claim_file(folder, REPORT)
    with _DRAWING:
        page = _page(folder, result.drop_dims("draw", errors="ignore").load(), saved, figures)
    still_ours()
    (folder / REPORT).write(page.encode(errors="replace"))
    return str(folder / REPORT)
