"""`qc`: a cohort's quality, as a table, in words and as a page."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from operator import itemgetter
from typing import Any

import pandas as pd

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.cohort.measures import NAMES
from cwas_dask.cohort.store import Store
from cwas_dask.design.association import LEVEL
from cwas_dask.design.design import Design
from cwas_dask.errors import InputError, check_count, collecting_warnings, counted, listing
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.output.files import tsv_bytes
from cwas_dask.quality.assessment import OUTLYING, Quality, assess
from cwas_dask.version import __version__

TABLE = "qc.tsv"
PAGE = "qc.html"
_MOST_ROWS = 100


@with_shared_text
def qc(
    cohort: Cohort,
    design: Design | None = None,
    *,
    out: Pathlike | None = None,
    motion: str | None = None,
    site: str | None = None,
    coordinates: Pathlike | pd.DataFrame | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure each subject's data quality, mark outliers, and relate quality to motion, site and phenotypes.

    Parameters
    ----------
    %(cohort)s
    design : Design, optional
        Its table gives motion and site, and each measure is tested against its phenotypes. For the table alone, use
        ``Design(table, covariates="1")``.
    out : path, optional
        A folder to write ``qc.tsv`` and ``qc.html`` in.
    motion, site : str, optional
        The table's columns of mean framewise displacement and of site, where their names are not usual ones.
    coordinates : path or pandas.DataFrame, optional
        For regions, a table with their ``x``, ``y`` and ``z`` in mm.
    overwrite : bool, default False
        Whether to replace an earlier ``qc.tsv`` and ``qc.html``.
    workers : int, optional
        The number of threads that read the store, when there is no active Dask client.
    %(progress)s

    Returns
    -------
    pandas.DataFrame
        A row for each subject, with ``participant_id``, ``frames``, ``temporal_dof``, ``mean_fd``, ``coverage``,
        ``noise``, ``likeness``, ``outlier``, ``outlier_in``, and ``site`` if it is known. Its ``attrs`` hold the
        cohort's findings, ``qc_fc``, ``sites`` and ``phenotypes``, and the same in words as ``summary``.

    References
    ----------
    Ciric et al. (2017). Benchmarking of participant-level confound regression strategies for the control of motion
    artifact in studies of functional connectivity. NeuroImage 154:174.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> table = cw.qc(cw.open_cohort("cohort.zarr"), design, progress=False)
    >>> print(table.attrs["summary"])
    Outliers: ... of 30 subjects...
    """
    store = store_of(cohort)
    folder = None if out is None else Location.of(out)
    if workers is not None:
        check_count("workers", workers, 1)
    if folder:
        _check_folder(folder, overwrite)
    with collecting_warnings() as warnings:
        quality = assess(store, design, motion, site, coordinates, workers, progress)
    lines = summary_lines(store, quality)
    if folder:
        page = quality_page(store, quality, lines, list(dict.fromkeys(warnings)))
        _check_folder(folder, overwrite)  # another run may have ended meanwhile
        (folder / TABLE).write(tsv_bytes(quality.subjects))
        (folder / PAGE).write(page.encode(errors="replace"))
    quality.subjects.attrs = {**quality.findings, "summary": "\n".join(lines)}
    return quality.subjects


def _check_folder(folder: Location, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or where writing would replace a file unasked."""
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder}: this is a file. Name a folder for the output.")
    clashes = sorted({TABLE, PAGE}.intersection(folder.names()))  # a link counts, even to a file that is not fetched
    for name in clashes:
        if (folder / name).is_folder():
            raise InputError(f"{folder / name}: this is a folder, where a file is to be written. Move it away.")
    if clashes and not overwrite:
        raise InputError(
            f"{folder}: it already holds {listing(clashes)}. Choose another folder, or replace it with --overwrite."
        )
    folder.check_writable("Choose another folder for the output.")


def _unit(store: Store) -> str:
    """Return the noun for a row of the table."""
    return "scan" if store.apart else "subject"


def _number(value: Any) -> str:
    if pd.isna(value):
        return "n/a"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def quality_page(store: Store, quality: Quality, lines: Sequence[str], warnings: Sequence[str]) -> str:
    """Render `qc.html`, which needs no network and holds no individual's phenotype."""
    import jinja2

    from cwas_dask.plot.canvas import png_text
    from cwas_dask.quality.qc_figures import figures  # slow to import

    table = quality.subjects
    findings = quality.findings
    pictures = {name: png_text(figure) for name, figure in figures(quality)}
    outliers = table[table.outlier].to_dict("records")
    outliers.sort(key=lambda row: -row["outlier_in"].count(","))  # those marked in the most measures come first
    tested = sorted((record for record in findings["phenotypes"] if record["p"] is not None), key=itemgetter("p"))
    untested = [record for record in findings["phenotypes"] if record["p"] is None]
    sites = table.groupby("site") if findings["sites"] else ()
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = _number
    template = files("cwas_dask.quality").joinpath("quality.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        store=store.location.name,
        version=__version__,
        subjects=len(table),
        unit=_unit(store),
        nodes=len(store.space),
        lines=lines,
        warnings=warnings,
        pictures=pictures,
        names=[name for name in NAMES if table[name].notna().any()],
        outliers=outliers,
        site_rows=[(name, len(rows), rows.outlier.sum(), rows[list(NAMES)].quantile()) for name, rows in sites],
        associations=tested + untested,
        findings=findings,
        most=_MOST_ROWS,
        outlying=OUTLYING,
        level=LEVEL,
    )


def summary_lines(store: Store, quality: Quality) -> list[str]:
    """Put the findings into sentences, and say what could not be measured."""
    table = quality.subjects
    findings = quality.findings
    outliers = table[table.outlier]
    outliers = outliers.iloc[(-outliers.outlier_in.str.count(",")).argsort(kind="stable")]
    named = listing((f"{row.participant_id} ({row.outlier_in.replace(',', ', ')})" for row in outliers.itertuples()), 3)
    lines = [f"Outliers: {len(outliers):,} of {counted(len(table), _unit(store))}" + (f": {named}." if named else ".")]
    if findings["excluded"]:
        lines.append(f"Excluded at ingest: {listing(findings['excluded'], 10)}.")
    if store.holds_matrices:
        lines.append("The store holds connectivity matrices, so frames and temporal degrees of freedom are unknown.")
    return [*lines, *_motion(quality, _unit(store)), _sites(quality), *_phenotypes(findings["phenotypes"])]


def _motion(quality: Quality, unit: str) -> Iterator[str]:
    """Describe QC-FC and its dependence on distance."""
    name = quality.findings["motion"]
    found = quality.findings["qc_fc"]
    if name is None:
        yield (
            "Motion is unknown, so there is no QC-FC. Ingest the scans with their confounds tables, or name a column "
            "of the phenotype table with --motion."
        )
    elif found is None:
        yield f"There is no QC-FC: motion ({name}) or connectivity is constant, or known for under three {unit}s."
    else:
        yield (
            f"QC-FC ({name}, {counted(found['subjects'], unit)}): the median |r| is {found['median_absolute']:.3f}"
            f", where chance gives {found['median_absolute_by_chance']:.3f}, and {found['share_significant']:.0%} of "
            f"{counted(found['edges'], 'connection')} have p ≤ 0.05."
        )
        if quality.distances is None:
            yield "The regions' coordinates are unknown, so QC-FC's dependence on distance is too. Give --coordinates."
        elif found["distance_dependence"] is not None:
            yield f"Its dependence on distance is {found['distance_dependence']:.2f} (Spearman's ρ)."


def _with_higher_site(table: pd.DataFrame, measure: str) -> str:
    """Name a measure and, if there are two sites, the one where it ranks higher."""
    known = table.dropna(subset=["site", measure])
    ranks = known[measure].rank().groupby(known.site).mean()
    return f"{measure} (higher at {ranks.idxmax()})" if len(ranks) == 2 else measure


def _sites(quality: Quality) -> str:
    """Describe how the sites differ."""
    name = quality.findings["site"]
    found = quality.findings["sites"]
    if name is None:
        return "Sites are unknown. If there are several, name their column of the phenotype table with --site."
    if found is None:
        return f"There are no sites to compare: {name} has fewer than two levels."
    marked = [record["measure"] for record in found["measures"] if record["marked"]]
    differing = listing(_with_higher_site(quality.subjects, measure) for measure in marked)
    text = f"Sites ({name}) differ in {differing or 'no measure'}."
    edges = found["edges"]
    if edges:
        text += (
            f" Site explains {edges['mean_share']:.1%} of a connection's variance on average, where chance gives "
            f"{edges['mean_share_by_chance']:.1%}."
        )
    return text


def _phenotypes(records: list[dict[str, Any]], most: int = 5) -> Iterator[str]:
    """Name the measures that go with each phenotype, for the `most` phenotypes with the smallest p."""
    marked: dict[str, list[str]] = {}
    for record in sorted((record for record in records if record["marked"]), key=itemgetter("p")):
        measure = "being dropped" if record["measure"] == "dropped" else record["measure"]
        size = f"{'r' if record['signed'] else 'R'} = {record['r']:.2f}"
        if record.get("higher_in"):
            size += f", higher in {record['higher_in']}"
        marked.setdefault(record["phenotype"], []).append(f"{measure} ({size})")
    for phenotype, measures in list(marked.items())[:most]:
        yield f"After the covariates, {phenotype!r} goes with {listing(measures)}."
    if len(marked) > most:
        yield f"Some measure goes with {counted(len(marked) - most, 'more phenotype')}."
    if records and not marked:
        yield "After the covariates, no measure goes with a phenotype."
