"""`report.html`: one file that needs no network, and puts no name to a phenotype's value."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib.resources import files
from itertools import groupby
from typing import Any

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
from cwas_dask.report.summary import methods_paragraph, summary
from cwas_dask.report.tables import study_tables
from cwas_dask.report.tables.findings_table import findings_table
from cwas_dask.report.tables.page_tables import result_tables
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import Verdict

logger = logging.getLogger("cwas_dask")

_DRAWING = threading.Lock()  # Matplotlib's settings and current figure belong to the whole process


def _details(lines: list[str]) -> list[tuple[bool, list[str]]]:
    """Runs of a table's rows, or of sentences. A verdict is repeated only to introduce what follows it."""
    alone = sum(isinstance(line, Verdict) for line in lines) == 1 and not lines[0].endswith(":")
    return [(rows, list(run)) for rows, run in groupby(lines[alone:], lambda line: line.startswith(" "))]


def _dropped(record: dict[str, Any]) -> dict[str, list[str]]:
    """By reason, without those outside a subset."""
    by_reason: dict[str, list[str]] = {}
    for unit, why in record.get("subjects_dropped", {}).items():
        if why != LEFT_OUT:
            by_reason.setdefault(why.split(", coded ")[0], []).append(unit)
    return by_reason


def _page(folder: Location, result: xr.Dataset, saved: dict[str, Any], figures: str | None) -> str:
    import jinja2

    from cwas_dask.report.pictures import MOST_PHENOTYPES, pictures  # slow to import

    found, record, drawn = summary(result), provenance_of(result), list(pictures(result))
    if figures:
        still = [(picture.name, picture.figure) for picture in drawn if picture.figure]
        for number, (stem, figure) in enumerate(still, 1):
            name, data = f"{FIGURES}/{number}-{stem}.{figures}", figure.encoded(figures, dpi=300)
            claim_file(folder, name, data)
            (folder / name).write(data)
        logger.info(f"Saved {counted(len(still), 'figure')} in {folder / FIGURES}")
    paragraph, references = methods_paragraph(result, saved["versions"]["cwas_dask"])
    template = files("cwas_dask.report").joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=found.title,
        notes=record.get("inference_rule", {}).get("notes", []),
        verdicts=[line[:-1] + "." if line[-1] == ":" else line for line in found.lines if isinstance(line, Verdict)],
        details=_details(found.lines),
        has_secondary=any(line.endswith("  secondary") or line.startswith("Secondary") for line in found.lines),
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


def write_report(out: Pathlike, *, figures: str | None = None) -> str:
    """Write ``report.html`` in the folder of a saved result, and return its path. `save` does so by default.

    With `figures` as ``"svg"``, ``"pdf"`` or ``"png"``, each of its pictures is also saved in ``figures/``.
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
    """The caller holds the folder's lease, so that no other result arrives meanwhile. `still_ours` checks it."""
    saved = claim_file(folder, REPORT)
    with _DRAWING:
        page = _page(folder, result.drop_dims("draw", errors="ignore").load(), saved, figures)
    still_ours()
    (folder / REPORT).write(page.encode(errors="replace"))
    return str(folder / REPORT)
