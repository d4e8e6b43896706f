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
_MOST_SITES = 200
_FEWEST_DOF = 2  # a site that leaves fewer degrees of freedom gets no correlation


@dataclass(frozen=True, eq=False)
class Finding:
    """A significant edge, subnetwork, pair of networks or link, with the Fisher z of its connections."""

    name: str
    values: np.ndarray  # (row, connection)
    aligned: bool = False  # whether connections that go against the rest are turned over before they are summed


def site_columns(sites: Sites, design: Design | None) -> list[str]:
    """Return the name of the site's column in a list, which is empty if the phenotype table has no such column."""
    if design is None:
        if sites.site:
            warn("--site is not used, since there is no table to hold that column. Give --phenotypes, or leave it out.")
        return []
    column = sites.column(design)
    if column is None or column not in question_of(design).table.header:
        return []
    return [column]


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """Describes findings site by site. It tests nothing, since the findings were chosen on the same subjects."""

    model: Model
    sites: tuple[str, ...]
    most: int  # findings for each phenotype

    @classmethod
    def of(cls, model: Model, kinds: int = 1) -> "SiteEffects | None":
        """Return None unless the model has several sites. `kinds` counts the tests that give findings."""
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
        """Return a site's rows of the model, and how many of those rows each of its subjects has."""
        (labels,) = self.model.labels.values()
        rows = np.flatnonzero(labels == site)
        visits = self.model.visits
        subject_of_row = visits.person[rows] if visits and visits.within else rows
        return rows, np.unique(subject_of_row, return_counts=True)[1]

    def _describe(self, name: str, findings: Iterable[Finding]) -> dict[str, np.ndarray]:
        """Correlate one phenotype with each of its findings, over all sites (finding) and in each (finding, site)."""
        model = self.model.of(name)
        connectivity, phenotype = np.zeros((2, len(model.subjects), self.most))  # both (row, finding)
        names = np.full(self.most, "", object)
        for column, finding in enumerate(findings):
            names[column] = finding.name
            connectivity[:, column], phenotype[:, column] = _as_one(finding, model.phenotypes[name], model.basis)

        site_r = np.full((self.most, len(self.sites)), np.nan)
        if names[0]:
            for column, site in enumerate(self.sites):
                site_r[:, column] = self._within_site(name, site, connectivity, phenotype)
        overall_r = _correlations(connectivity, phenotype, model.basis)
        return {"finding_name": names, "finding_r": overall_r, "site_r": site_r}

    def _within_site(self, name: str, site: str, connectivity: np.ndarray, phenotype: np.ndarray) -> np.ndarray:
        """Correlate two arrays (row, finding) within a site, given the covariates. A site too small gets NaN."""
        model = self.model.of(name)
        rows, rows_per_subject = self._rows(site)
        covariates = model.basis[rows]
        phenotype = phenotype[rows]
        if name == MEAN and "baseline" in model.record:
            # A covariate that is constant at this site must not take the mean difference away.
            covariates = covariates - covariates.mean(axis=0)
            phenotype = np.ones(phenotype.shape)
        vectors, singular_values, _ = linalg.svd(covariates, full_matrices=False)
        basis = vectors[:, singular_values > 1e-9]
        absorbed = max(int((rows_per_subject > 1).sum()) - 1, 0)  # by removing the subjects' means
        if len(rows) - absorbed - basis.shape[1] - 1 < _FEWEST_DOF:
            return np.full(self.most, np.nan)
        return _correlations(connectivity[rows], phenotype, basis)

    def __call__(self, findings: Iterable[Iterable[Finding]]) -> dict[str, np.ndarray]:
        """Describe each phenotype's findings. The first axis of each array that is returned is the phenotype."""
        described = [self._describe(name, found) for name, found in zip(self.model.phenotypes, findings, strict=True)]
        return {variable: np.array([arrays[variable] for arrays in described]) for variable in described[0]}

    def added_to(self, result: xr.Dataset, arrays: Delayed) -> xr.Dataset:
        """Return `result` with the variables by site. `arrays` is a lazy call of this object."""
        shapes: Shapes = {
            "finding_name": (("phenotype", "finding"), object),
            "finding_r": (("phenotype", "finding"), float),
            "site_r": (("phenotype", "finding", "site"), float),
        }
        sizes = {"phenotype": len(self.model.phenotypes), "finding": self.most, "site": len(self.sites)}
        subject_counts = xr.Variable("site", [len(self._rows(site)[1]) for site in self.sites])
        variables = lazy_variables(arrays, shapes, sizes) | {"site_n": subject_counts}
        return extended(result, variables, {"site": [site or "unknown" for site in self.sites]}, self.key)


def extended(
    result: xr.Dataset, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any], key: str
) -> xr.Dataset:
    """Add variables to a result and `key` to its key. They lose the dimension `phenotype` if the result has none."""
    if "phenotype" not in result.dims:
        variables = {name: array.isel(phenotype=0, missing_dims="ignore") for name, array in variables.items()}
    return result.assign_coords(labelled(coords)).assign(variables).assign_attrs(key=digest(result.attrs["key"], key))


def _as_one(finding: Finding, tested: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a finding to one connection (row), and the phenotype `tested` (row, column) to one column (row).

    The connections are scaled to equal residual variance, and summed. For a phenotype of several columns, the weights
    of both sides are the leading singular vectors of their partial correlations.
    """
    residuals = residualise(finding.values.astype(np.float64), basis)
    norms = np.linalg.norm(residuals, axis=0)
    scales = 1 / np.where(norms > COLLINEAR, norms, np.inf)
    scaled = finding.values * scales  # not the residuals, since a site's mean change must stay
    r = tested.T @ residuals * scales  # (column, connection)
    if len(r) > 1:
        column_weights, _, connection_weights = linalg.svd(r, full_matrices=False)
        return scaled @ connection_weights[0], tested @ column_weights[:, 0]
    signs = np.ones(r.shape[1])
    if finding.aligned:
        signs[r[0] * r.sum() < 0] = -1
    return scaled @ signs, tested[:, 0]


def _correlations(x: np.ndarray, y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the partial correlation of each column of `x` (row, column) with the same column of `y`.

    It is NaN where the covariates `basis` (row, covariate) leave nothing of either.
    """
    x = unit_residuals(x, basis)
    y = unit_residuals(y, basis)
    return np.where(x.any(axis=0) & y.any(axis=0), (x * y).sum(axis=0), np.nan)


def site_table(result: xr.Dataset) -> pd.DataFrame:
    """List each finding's correlation at each site, beside its correlation over all sites."""
    rows = []
    for place, part in slices_of(result, ["phenotype"]):
        findings = zip(part.finding_name.values, part.finding_r.values, part.site_r.values, strict=True)
        for name, overall_r, site_r in findings:
            if not name:  # the arrays are padded to a fixed number of findings
                continue
            for site, subjects, r in zip(part.site.values, part.site_n.values, site_r, strict=True):
                rows.append([*place.values(), name, site, subjects, r, overall_r])
    columns = ["finding", "site", "n", "r", "r_all_sites"]
    if "phenotype" in result.dims:
        columns.insert(0, "phenotype")
    return pd.DataFrame(rows, columns=columns)


def site_tables(result: xr.Dataset) -> Tables:
    return {"sites": site_table} if "site_r" in result else {}
