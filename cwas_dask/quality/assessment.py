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
from cwas_dask.io.tabular.region_join import Regions, with_join
from cwas_dask.io.tabular.region_lists import read_places
from cwas_dask.numerics.statistics.edge_moments import RunningAnova, RunningCorrelation

OUTLYING = 3.5  # robust standard deviations
# Shares of the median. Where nearly everyone has one value, any other is far in deviations; and from a few regions,
# the degrees of freedom are rough.
_LEAST_DIFFERENCE = dict.fromkeys(NAMES, 0.05) | {"temporal_dof": 0.2}
_HIGH_IS_BAD = ("mean_fd", "noise")
_FEWEST_AT_SITE = 8  # for a site to have a median of its own
_MOST_SITES = 500
_USUAL_SITE = ("site", "site_id", "site_id_l", "site_name", "scan_site", "centre", "center", "scanner")


@dataclass(frozen=True, eq=False)
class Quality:
    subjects: pd.DataFrame  # qc.tsv
    findings: dict[str, Any]  # JSON values, as `qc` describes them
    qc_fc: np.ndarray | None  # for each sampled edge
    distances: np.ndarray | None


def assess(
    store: Store,
    design: Design | None,
    motion: str | None,
    site: str | None,
    coordinates: Pathlike | pd.DataFrame | None,
    workers: int | None,
    progress: bool,
) -> Quality:
    measures, nodes = store.covariates(), sample_nodes(store)
    distances, joined_by = _distances(store, nodes, coordinates)
    asked = None if design is None else question_of(design)
    if asked is None and (motion or site):
        raise InputError(f"{motion or site!r} would be a column of a table, and there is none. Give --phenotypes.")
    if asked and not asked.tests and (asked.covariates != "1" or asked.subset or asked.grouping or asked.palm):
        warn(
            "Without --test, the design's covariates, subset and exchangeability are not used. "
            "Every subject is measured."
        )
    rows: dict[str, int] = {}
    if asked:  # every subject is measured, in the subset or not
        more = list(filter(None, map(asked.table.find, filter(None, [motion, site, *_USUAL_SITE]))))
        chosen = select(replace(asked, subset=None), store.subjects, measures, more)
        asked, rows = chosen.asked, chosen.rows
    each_row = [rows.get(subject) for subject in store.subjects]
    motion_name, moved = _motion(asked, motion, each_row, measures["mean_fd"])
    site_name, sites = _sites(asked, site, each_row)
    model = align(design, store.subjects, measures) if design and asked and asked.tests else None
    if asked and not model and (absent := [subject for subject in store.subjects if subject not in rows]):
        warn(f"{asked.table.name}: it has no row for {counted(len(absent), 'subject')}: {listing(absent, 10)}.")

    edges, groups = len(nodes) * (len(nodes) - 1) // 2, pd.factorize(sites, sort=True)[0]
    with_motion = RunningCorrelation(moved, edges) if np.isfinite(moved).any() else None
    by_site = RunningAnova(groups, edges) if groups.max() > 0 else None

    def visit(block: SubjectEdges) -> None:
        if with_motion:
            with_motion.add(block.subjects, block.z)
        if by_site:
            by_site.add(block.subjects, block.z)

    measures.read(visit, workers, progress)
    values = dict(measures) | {"mean_fd": moved}
    qc_fc, counts = with_motion.result() if with_motion else (np.full(edges, np.nan), np.zeros(edges))
    findings = {
        "nodes_sampled": len(nodes),
        "excluded": list(store.excluded),
        "motion": motion_name if with_motion else None,
        "site": site_name,
        "qc_fc": _qc_fc(qc_fc, counts, distances),
        "sites": _site_differences(values, groups, by_site) if by_site else None,
        "phenotypes": _with_phenotypes(store, asked, model, rows, values) if asked and model else [],
    }
    table = _table(store, values, groups).assign(**{"site": sites} if site_name else {})
    return Quality(table, with_join(findings, joined_by), qc_fc if findings["qc_fc"] else None, distances)


def _distances(
    store: Store, nodes: np.ndarray, coordinates: Pathlike | pd.DataFrame | None
) -> tuple[np.ndarray | None, str]:
    """The length in mm of each edge between `nodes`, if known; and how a table of coordinates was joined."""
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
    """The column of sites, and each subject's as the table first spells it, or None."""
    name = asked and (asked.table.require(column) if column else asked.table.find(*_USUAL_SITE))
    if not asked or not name:
        return None, np.full(len(rows), None)
    levels, cells = table_column(asked, name, rows, categorical=True), asked.table.cells(name)
    spelled: dict[str, str] = {}
    for level, row in zip(levels, rows, strict=True):
        if level is not None and row is not None:
            spelled.setdefault(level, cells[row])
    if len(spelled) > min(_MOST_SITES, max(2, len(rows) // 2)):
        problem = f"{asked.table.name}: {name!r} has {len(spelled):,} levels among {len(rows):,} subjects"
        if column:
            raise InputError(f"{problem}. Give --site a column that groups them.")
        warn(f"{problem}, so it is not taken for the site. Name another column with --site.")
        return None, np.full(len(rows), None)
    return name, np.array([spelled.get(level) for level in levels], object)


def _outlying(name: str, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Who is far on the bad side of their site's median; in a small or unknown site, of the cohort's."""
    if np.isnan(values).all():
        return np.zeros(len(values), bool)
    by_site = pd.Series(values).groupby(groups)
    own = (groups >= 0) & (by_site.transform("count").to_numpy() >= _FEWEST_AT_SITE)
    centre = np.where(own, by_site.transform("median"), np.nanmedian(values))
    worse = (values - centre) * (1 if name in _HIGH_IS_BAD else -1)
    deviation = np.nanmedian(np.abs(worse)) / special.ndtri(0.75)
    return np.asarray(worse > np.maximum(OUTLYING * deviation, _LEAST_DIFFERENCE[name] * np.abs(centre) + 1e-9))


def _table(store: Store, values: Mapping[str, np.ndarray], groups: np.ndarray) -> pd.DataFrame:
    marks = np.column_stack([_outlying(name, values[name], groups) for name in NAMES])
    table = pd.DataFrame({"participant_id": store.subjects, **values})
    table = table if store.holds_matrices else table.astype({"frames": np.int64})
    return table.assign(outlier=marks.any(axis=1), outlier_in=[",".join(np.array(NAMES)[row]) for row in marks])


def _f_test(share: np.ndarray, between: np.ndarray | int, within: np.ndarray) -> np.ndarray:
    return np.asarray(special.betaincc(np.divide(between, 2), within / 2, share.clip(0, 1)))


def _qc_fc(r: np.ndarray, counts: np.ndarray, distances: np.ndarray | None) -> dict[str, Any] | None:
    known = np.isfinite(r)
    if not known.any():
        return None
    r, dof = r[known], counts[known] - 2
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


def _site_differences(values: Mapping[str, np.ndarray], groups: np.ndarray, by_site: RunningAnova) -> dict[str, Any]:
    indicators = np.where(groups[:, None] < 0, np.nan, groups[:, None] == np.arange(1, groups.max() + 1))
    measures = [
        {"measure": name, "share": found.r**2, "p": found.p, "marked": found.marked}
        for name in NAMES
        for found in associations(values[name], np.ones((len(groups), 1)), {"site": indicators})
    ]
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
    used = store.positions(model.scans)
    records = []

    def record(measure: str, found: Association, alone: float | None, adjusted: bool = True) -> None:
        after = {"r": found.r, "p": found.p, "marked": found.marked} if adjusted else {}
        names = {"phenotype": label(found, model), "measure": measure, "signed": found.signed, "r_alone": alone}
        higher = {"higher_in": higher_in(found, model) if adjusted else None}
        records.append(names | {"r": None, "p": None, "marked": False} | after | higher)

    for name in NAMES:
        after = {each.phenotype: each for each in with_phenotypes(values[name][used], model, model.basis)}
        for alone in with_phenotypes(values[name][used], model, model.basis[:, :1]):
            record(name, after.get(alone.phenotype, alone), alone.r, alone.phenotype in after)
    rows = {unit: row for unit, row in rows.items() if model.record["subjects_dropped"].get(unit) != LEFT_OUT}
    matched = store.positions(tuple(rows))
    own = {name: each[matched] for name, each in store.covariates().items() if name not in asked.table.header}
    for found in dropping(asked, model, rows, own):
        record("dropped", found, None)
    return records
