"""Quality control: each subject's measures and outliers, and how motion, site and phenotypes go with them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cwas_dask.cohort.measures import NAMES, SubjectEdges, sample_nodes
from cwas_dask.cohort.store import Store
from cwas_dask.design.align import align
from cwas_dask.design.association import Association, associations
from cwas_dask.design.confounding import dropping, find_motion, higher_in, label, table_column, with_phenotypes
from cwas_dask.design.design import Design, Question, question_of
from cwas_dask.design.model import Model
from cwas_dask.design.selection import LEFT_OUT, select
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.region_join import Regions
from cwas_dask.io.tabular.region_lists import read_places
from cwas_dask.numerics.statistics.edge_moments import RunningAnova, RunningCorrelation

OUTLYING = 3.5  # robust standard deviations
# An outlier must also differ from the median by this share of it. Where nearly everyone has one value, any other is
# many deviations away. The degrees of freedom need a larger share, since they are rough when there are few regions.
_LEAST_DIFFERENCE = dict.fromkeys(NAMES, 0.05) | {"temporal_dof": 0.2}
_HIGH_IS_BAD = ("mean_fd", "noise")
_FEWEST_AT_SITE = 8  # for a site to have a median of its own
_MOST_SITES = 500
_USUAL_SITE = ("site", "site_id", "site_id_l", "site_name", "scan_site", "centre", "center", "scanner")


@dataclass(frozen=True, eq=False)
class Quality:
    """Everything that quality control found."""

    subjects: pd.DataFrame  # the table that is written as qc.tsv
    findings: dict[str, Any]  # JSON values, as `qc` describes them
    qc_fc: np.ndarray | None  # each sampled edge's correlation with motion
    distances: np.ndarray | None  # each sampled edge's length in mm


def assess(
    store: Store,
    design: Design | None,
    motion: str | None,
    site: str | None,
    coordinates: Pathlike | pd.DataFrame | None,
    workers: int | None,
    progress: bool,
) -> Quality:
    """Measure every subject, and relate the measures and a sample of edges to motion, site and phenotypes."""
    measures = store.covariates()
    nodes = sample_nodes(store)
    distances, joined_by = _distances(store, nodes, coordinates)
    asked = None if design is None else question_of(design)
    if asked is None and (motion or site):
        raise InputError(f"{motion or site!r} would be a column of a table, and there is none. Give --phenotypes.")
    if asked and not asked.tests and (asked.covariates != "1" or asked.subset or asked.grouping or asked.palm):
        warn(
            "Without --test, the design's covariates, subset and exchangeability are not used. "
            "Every subject is measured."
        )

    rows: dict[str, int] = {}  # each subject's row of the phenotype table
    if asked:  # every subject is measured, in the subset or not
        columns = [asked.table.find(name) for name in (motion, site, *_USUAL_SITE) if name]
        chosen = select(replace(asked, subset=None), store.subjects, measures, [name for name in columns if name])
        asked = chosen.asked
        rows = chosen.rows
    subject_rows = [rows.get(subject) for subject in store.subjects]
    motion_name, mean_fd = _motion(asked, motion, subject_rows, measures["mean_fd"])
    site_name, sites = _sites(asked, site, subject_rows)
    model = align(design, store.subjects, measures) if design and asked and asked.tests else None
    absent = [subject for subject in store.subjects if subject not in rows]
    if asked and not model and absent:
        warn(f"{asked.table.name}: it has no row for {counted(len(absent), 'subject')}: {listing(absent, 10)}.")

    edges = len(nodes) * (len(nodes) - 1) // 2
    site_numbers = pd.factorize(sites, sort=True)[0]  # -1 where the site is unknown
    with_motion = RunningCorrelation(mean_fd, edges) if np.isfinite(mean_fd).any() else None
    by_site = RunningAnova(site_numbers, edges) if site_numbers.max() > 0 else None

    def add_subjects(block: SubjectEdges) -> None:
        if with_motion:
            with_motion.add(block.subjects, block.z)
        if by_site:
            by_site.add(block.subjects, block.z)

    measures.read(add_subjects, workers, progress)
    values = dict(measures) | {"mean_fd": mean_fd}
    if with_motion:
        qc_fc, counts = with_motion.result()
    else:
        qc_fc, counts = np.full(edges, np.nan), np.zeros(edges)
    findings = {
        "nodes_sampled": len(nodes),
        "excluded": list(store.excluded),
        "motion": motion_name if with_motion else None,
        "site": site_name,
        "qc_fc": _qc_fc(qc_fc, counts, distances),
        "sites": _site_differences(values, site_numbers, by_site) if by_site else None,
        "phenotypes": _with_phenotypes(store, asked, model, rows, values) if asked and model else [],
    }
    if joined_by:
        findings["regions_joined_by"] = joined_by
    table = _table(store, values, site_numbers)
    if site_name:
        table = table.assign(site=sites)
    return Quality(table, findings, qc_fc if findings["qc_fc"] else None, distances)


def _distances(
    store: Store, nodes: np.ndarray, coordinates: Pathlike | pd.DataFrame | None
) -> tuple[np.ndarray | None, str]:
    """Return the length in mm of each edge between `nodes`, if known, and how a table of coordinates was joined."""
    joined_by = ""
    if "x" in store.space.coords:
        if coordinates is not None:
            raise InputError(f"{store.location}: its nodes have coordinates of their own. Leave out --coordinates.")
        places = store.space.stack("xyz").astype(np.float64)[nodes]
    elif coordinates is None:
        return None, joined_by
    else:
        regions = Regions.of(store.space, store.full_space.coords["region"].tolist())
        places, joined_by = read_places(coordinates, regions)
        places = places[nodes]
    first, second = np.triu_indices(len(nodes), 1)
    return np.asarray(np.linalg.norm(places[first] - places[second], axis=1)), joined_by


def _motion(
    asked: Question | None, column: str | None, rows: list[int | None], recorded: np.ndarray
) -> tuple[str, np.ndarray]:
    """Return the name of the measure of motion, and its values (subject,). `recorded` are those from ingest."""
    if asked is None:
        return "mean_fd", recorded
    if column is None:
        return find_motion(asked, rows, recorded)
    name = asked.table.require(column)
    values = table_column(asked, name, rows)
    if values.dtype == object or np.isnan(values).all():
        raise InputError(f"{asked.table.name}: {name!r} holds no numbers. Give --motion a column of motion in mm.")
    return name, values


def _sites(asked: Question | None, column: str | None, rows: list[int | None]) -> tuple[str | None, np.ndarray]:
    """Return the name of the column of sites, and each subject's site as the table first spells it, or None."""
    unknown = None, np.full(len(rows), None)
    if asked is None:
        return unknown
    name = asked.table.require(column) if column else asked.table.find(*_USUAL_SITE)
    if not name:
        return unknown
    levels = table_column(asked, name, rows, categorical=True)
    cells = asked.table.cells(name)
    spelled: dict[str, str] = {}
    for level, row in zip(levels, rows, strict=True):
        if level is not None and row is not None:
            spelled.setdefault(level, cells[row])
    if len(spelled) > min(_MOST_SITES, max(2, len(rows) // 2)):
        problem = f"{asked.table.name}: {name!r} has {len(spelled):,} levels among {len(rows):,} subjects"
        if column:
            raise InputError(f"{problem}. Give --site a column that groups them.")
        warn(f"{problem}, so it is not taken for the site. Name another column with --site.")
        return unknown
    return name, np.array([spelled.get(level) for level in levels], object)


def _outlying(name: str, values: np.ndarray, site_numbers: np.ndarray) -> np.ndarray:
    """Return whether each subject is an outlier in the measure `name`. `values` and `site_numbers` are (subject,).

    An outlier is over 3.5 robust standard deviations on the bad side of the median of its site, or of the cohort if
    the site is small or unknown. The robust standard deviation is the median absolute deviation over Φ⁻¹(0.75).
    """
    if np.isnan(values).all():
        return np.zeros(len(values), bool)
    by_site = pd.Series(values).groupby(site_numbers)
    site_has_median = (site_numbers >= 0) & (by_site.transform("count").to_numpy() >= _FEWEST_AT_SITE)
    centre = np.where(site_has_median, by_site.transform("median"), np.nanmedian(values))
    worse_by = (values - centre) * (1 if name in _HIGH_IS_BAD else -1)
    deviation = np.nanmedian(np.abs(worse_by)) / special.ndtri(0.75)
    least_difference = _LEAST_DIFFERENCE[name] * np.abs(centre) + 1e-9
    return np.asarray(worse_by > np.maximum(OUTLYING * deviation, least_difference))


def _table(store: Store, values: Mapping[str, np.ndarray], site_numbers: np.ndarray) -> pd.DataFrame:
    """Make the table of subjects, with their measures and the ones in which they are outliers."""
    marks = np.column_stack([_outlying(name, values[name], site_numbers) for name in NAMES])
    table = pd.DataFrame({"participant_id": store.subjects, **values})
    if not store.holds_matrices:
        table = table.astype({"frames": np.int64})
    return table.assign(outlier=marks.any(axis=1), outlier_in=[",".join(np.array(NAMES)[row]) for row in marks])


def _f_test(share: np.ndarray, between: np.ndarray | int, within: np.ndarray) -> np.ndarray:
    """Return the p of an F test from the `share` of variance explained, R², and its two degrees of freedom.

    Under the null, R² follows Beta(between / 2, within / 2). The arrays are (edge,).
    """
    return np.asarray(special.betaincc(np.divide(between, 2), within / 2, share.clip(0, 1)))


def _qc_fc(r: np.ndarray, counts: np.ndarray, distances: np.ndarray | None) -> dict[str, Any] | None:
    """Summarise QC-FC (Ciric et al. 2017), or return None if no edge has it.

    `r` is each edge's correlation with motion, over `counts` subjects, and `distances` its length. All are (edge,).
    By chance, r² follows Beta(1/2, (n − 2) / 2).
    """
    known = np.isfinite(r)
    if not known.any():
        return None
    r = r[known]
    dof = counts[known] - 2
    dependence = None
    if distances is not None and np.ptp(distances[known]) and np.ptp(r):
        dependence = float(pd.Series(r).corr(pd.Series(distances[known]), method="spearman"))
    return {
        "subjects": int(counts.max()),
        "edges": len(r),
        "median": float(np.median(r)),
        "median_absolute": float(np.median(np.abs(r))),
        "median_absolute_by_chance": float(np.sqrt(special.betaincinv(0.5, np.median(dof) / 2, 0.5))),
        "share_significant": float(np.mean(_f_test(r**2, 1, dof) <= 0.05)),
        "distance_dependence": dependence,
    }


def _site_differences(
    values: Mapping[str, np.ndarray], site_numbers: np.ndarray, by_site: RunningAnova
) -> dict[str, Any]:
    """Give the share of variance that site explains in each measure and in the edges, by one-way ANOVA.

    `site_numbers` and each of `values` are (subject,). By chance, the mean share is between / (between + within), for
    those degrees of freedom.
    """
    indicators = np.where(
        site_numbers[:, None] < 0, np.nan, site_numbers[:, None] == np.arange(1, site_numbers.max() + 1)
    )
    intercept = np.ones((len(site_numbers), 1))
    measures = []
    for name in NAMES:
        for found in associations(values[name], intercept, {"site": indicators}):
            measures.append({"measure": name, "share": found.r**2, "p": found.p, "marked": found.marked})

    share, between, within = by_site.result()
    known = np.isfinite(share)
    if not known.any():
        return {"measures": measures, "edges": None}
    share, between, within = share[known], between[known], within[known]
    edges = {
        "mean_share": float(share.mean()),
        "mean_share_by_chance": float(np.mean(between / (between + within))),
        "share_significant": float(np.mean(_f_test(share, between, within) <= 0.05)),
    }
    return {"measures": measures, "edges": edges}


def _with_phenotypes(
    store: Store, asked: Question, model: Model, rows: Mapping[str, int], values: Mapping[str, np.ndarray]
) -> list[dict[str, Any]]:
    """Relate each phenotype to each measure, before and after the covariates, and to being dropped from the design."""
    used = store.positions(model.scans)
    intercept = model.basis[:, :1]
    records = []
    for name in NAMES:
        measure = values[name][used]
        adjusted = {found.phenotype: found for found in with_phenotypes(measure, model, model.basis)}
        for alone in with_phenotypes(measure, model, intercept):
            if alone.phenotype in adjusted:
                records.append(_record(name, adjusted[alone.phenotype], alone.r, model))
            else:  # it cannot be tested after the covariates, as when it is one of them
                untested = {"r": None, "p": None, "marked": False, "higher_in": None}
                records.append(_record(name, alone, alone.r, model) | untested)

    # Subjects that the design's subset leaves out do not count as dropped.
    rows = {unit: row for unit, row in rows.items() if model.record["subjects_dropped"].get(unit) != LEFT_OUT}
    matched = store.positions(tuple(rows))
    measures = {name: column[matched] for name, column in store.covariates().items() if name not in asked.table.header}
    for found in dropping(asked, model, rows, measures):
        records.append(_record("dropped", found, None, model))
    return records


def _record(measure: str, found: Association, r_alone: float | None, model: Model) -> dict[str, Any]:
    """Describe one measure's association with one phenotype. `r_alone` is their correlation without covariates."""
    return {
        "phenotype": label(found, model),
        "measure": measure,
        "signed": found.signed,
        "r_alone": r_alone,
        "r": found.r,
        "p": found.p,
        "marked": found.marked,
        "higher_in": higher_in(found, model),
    }
