"""The partial correlation of each finding on edges or links, within each site."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy import linalg

from cwas_dask.design.design import Design, question_of
from cwas_dask.design.model import MEAN, Model
from cwas_dask.engine.named_tasks import Shapes, lazy_variables
from cwas_dask.errors import warn
from cwas_dask.io.tabular.ids import natural
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import COLLINEAR, residualise, unit_residuals
from cwas_dask.results.attributes import labelled, slices_of
from cwas_dask.results.result_kind import Tables
from cwas_dask.study.study import Sites

MOST_FINDINGS = 20  # of each kind, for each phenotype
_MOST_SITES, _FEWEST_DOF = 200, 2


@dataclass(frozen=True, eq=False)
class Finding:
    name: str
    values: np.ndarray  # (row, connection)
    aligned: bool = False  # whether connections that go against the rest are turned over before they are summed


def site_columns(sites: Sites, design: Design | None) -> list[str]:
    """The `labels` to align with: the site's column, if the table has one."""
    if sites.site and design is None:
        warn("--site is not used, since there is no table to hold that column. Give --phenotypes, or leave it out.")
    column = sites.column(design) if design else None
    return [column] if design and column in question_of(design).table.header else []


@dataclass(frozen=True, eq=False)
class SiteEffects:
    model: Model
    sites: tuple[str, ...]
    most: int  # findings for each phenotype

    @classmethod
    def of(cls, model: Model, kinds: int = 1) -> "SiteEffects | None":
        """None unless the model's label column has several sites."""
        for column, labels in model.labels.items():
            sites = sorted(set(labels), key=lambda name: (not name, natural(name)))
            if 1 < len(sites) <= _MOST_SITES:
                return cls(model, tuple(sites), kinds * MOST_FINDINGS)
            if len(sites) > 1:
                warn(f"{column!r} has over {_MOST_SITES} levels, so there is no sites.tsv. Name another with --site.")
        return None

    @property
    def key(self) -> str:
        return digest(dict(self.model.labels), self.most)

    def _rows(self, site: str) -> tuple[np.ndarray, np.ndarray]:
        """A site's rows, and how many of them each subject has."""
        (labels,), visits = self.model.labels.values(), self.model.visits
        rows = np.flatnonzero(labels == site)
        return rows, np.unique(visits.person[rows] if visits and visits.within else rows, return_counts=True)[1]

    def _one(self, name: str, findings: Iterable[Finding]) -> dict[str, np.ndarray]:
        model = self.model.of(name)
        x, y = np.zeros((2, len(model.subjects), self.most))
        names = np.full(self.most, "", object)
        for at, finding in enumerate(findings):
            names[at] = finding.name
            x[:, at], y[:, at] = _as_one(finding, model.phenotypes[name], model.basis)
        r = np.full((self.most, len(self.sites)), np.nan)
        for at, site in enumerate(self.sites if names[0] else ()):
            rows, scans = self._rows(site)
            covariates, own = model.basis[rows], y[rows]
            if (
                name == MEAN and "baseline" in model.record
            ):  # a covariate that is constant here must not take the mean away
                covariates, own = covariates - covariates.mean(axis=0), np.ones(own.shape)
            basis, sizes, _ = linalg.svd(covariates, full_matrices=False)
            basis, absorbed = basis[:, sizes > 1e-9], max(int((scans > 1).sum()) - 1, 0)
            if len(rows) - absorbed - basis.shape[1] - 1 >= _FEWEST_DOF:
                r[:, at] = _correlations(x[rows], own, basis)
        return {"finding_name": names, "finding_r": _correlations(x, y, model.basis), "site_r": r}

    def __call__(self, findings: Iterable[Iterable[Finding]]) -> dict[str, np.ndarray]:
        """From each phenotype's findings."""
        each = [self._one(name, own) for name, own in zip(self.model.phenotypes, findings, strict=True)]
        return {name: np.array([one[name] for one in each]) for name in each[0]}

    def added_to(self, result: xr.Dataset, arrays: Delayed) -> xr.Dataset:
        """`arrays` come from calling this."""
        own = ("phenotype", "finding")
        shapes: Shapes = {"finding_name": (own, object), "finding_r": (own, float), "site_r": ((*own, "site"), float)}
        sizes = {"phenotype": len(self.model.phenotypes), "finding": self.most, "site": len(self.sites)}
        counts = xr.Variable("site", [len(self._rows(site)[1]) for site in self.sites])
        variables = lazy_variables(arrays, shapes, sizes) | {"site_n": counts}
        return extended(result, variables, {"site": [site or "unknown" for site in self.sites]}, self.key)


def extended(
    result: xr.Dataset, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any], key: str
) -> xr.Dataset:
    """A result with more variables, which lose the dimension `phenotype` if it has none."""
    only = {} if "phenotype" in result.dims else {"phenotype": 0}
    added = {name: each.isel(only, missing_dims="ignore") for name, each in variables.items()}
    return result.assign_coords(labelled(coords)).assign(added).assign_attrs(key=digest(result.attrs["key"], key))


def _as_one(finding: Finding, tested: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A finding as one connection, and the phenotype as one column. Of several columns, the two that agree most."""
    residuals = residualise(finding.values.astype(np.float64), basis)
    norms = np.linalg.norm(residuals, axis=0)
    scales = 1 / np.where(norms > COLLINEAR, norms, np.inf)
    scaled, r = finding.values * scales, tested.T @ residuals * scales  # a site's own mean change must stay
    if len(r) > 1:
        columns, _, connections = linalg.svd(r, full_matrices=False)
        return scaled @ connections[0], tested @ columns[:, 0]
    return scaled @ np.where(finding.aligned & (r[0] * r.sum() < 0), -1.0, 1.0), tested[:, 0]


def _correlations(x: np.ndarray, y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Column by column; NaN where the covariates leave nothing of either."""
    x, y = unit_residuals(x, basis), unit_residuals(y, basis)
    return np.where(x.any(axis=0) & y.any(axis=0), (x * y).sum(axis=0), np.nan)


def site_table(result: xr.Dataset) -> pd.DataFrame:
    rows = [
        [*place.values(), name, site, n, r, overall]
        for place, one in slices_of(result, ["phenotype"])
        for name, overall, own in zip(one.finding_name.values, one.finding_r.values, one.site_r.values, strict=True)
        for site, n, r in zip(one.site.values, one.site_n.values, own, strict=True)
        if name
    ]
    columns = ["phenotype"] * ("phenotype" in result.dims) + ["finding", "site", "n", "r", "r_all_sites"]
    return pd.DataFrame(rows, columns=columns)


def site_tables(result: xr.Dataset) -> Tables:
    return {"sites": site_table} if "site_r" in result else {}
