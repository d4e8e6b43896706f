"""Linear tests on edges, and their layout as matrices and maps.

An edge is the connection between two parcels. `edges` (subject, edge) holds their Fisher z, and `ends` (edge, 2) holds
the numbers of each edge's two parcels.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Model, Rule
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, unit_residuals
from cwas_dask.space.parcels import Parcels

_VALUES_AT_ONCE = 2**20


def unit_edges(edges: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove the covariates `basis` (subject, column) from `edges` (subject, edge), and scale each edge to unit norm.

    The result is float32 (subject, edge). Its product with a draw of the phenotype is a partial correlation.
    """
    residuals = np.empty(edges.shape, np.float32)
    for part in feature_slices(edges):
        residuals[:, part] = unit_residuals(edges[:, part].astype(np.float64), basis)
    return residuals


def f_test(model: Model, name: str, unit: np.ndarray) -> FTest:
    """Return the F test of the partial R² between a phenotype and the `unit_edges` (subject, edge).

    Under permutation it is the ordinary test. The robust test takes its degrees of freedom from the edges' noise.
    """
    tested = model.of(name).phenotypes[name]
    if model.rule_of(name) is Rule.ROBUST:
        return model.noise.f_test(tested, unit)
    columns = tested.shape[1]
    residual_dof = len(unit) - model.absorbed - model.basis.shape[1] - columns
    return FTest.ordinary(columns, residual_dof)


def edge_tests(edges: np.ndarray, draws: Draws) -> Iterator[tuple[np.ndarray, Drawn, FTest]]:
    """Yield what each phenotype's test needs: the `unit_edges`, its draws scaled for those edges, and its F test."""
    model = draws.model
    unit_by_rule = {rule: unit_edges(edges, model.under(rule).basis) for rule in model.rules}
    for name, drawn in zip(model.phenotypes, draws.build(), strict=True):
        unit = unit_by_rule[model.rule_of(name)]
        yield unit, drawn.matched_to(unit), f_test(model, name, unit)


def edge_statistics(unit: np.ndarray, drawn: Drawn, test: FTest) -> Iterator[np.ndarray]:
    """Yield each edge's t, or its F for a phenotype of several columns, in batches (distinct draw, edge).

    With r_c the partial correlation of an edge of `unit` (subject, edge) with the phenotype's column c, R² = Σ r_c².
    `test` turns R² into F, and t = sign(r)·√F. The first row of the first batch is the observed data.
    """
    columns, _, draws = drawn.distinct.shape
    batch_size = max(16, _VALUES_AT_ONCE // unit.shape[1])
    for start in range(0, draws, batch_size):
        r = drawn.distinct[..., start : start + batch_size].swapaxes(1, 2) @ unit  # (column, draw, edge)
        f = test.f(np.einsum("cde,cde->de", r, r))
        if columns == 1:
            yield np.copysign(np.sqrt(f), r[0])
        else:
            yield f


def as_matrix(values: np.ndarray, ends: np.ndarray, size: int, background: float = np.nan) -> np.ndarray:
    """Lay out `values` (..., edge) as symmetric matrices (..., parcel, parcel). Other entries get `background`."""
    matrix = np.full((*values.shape[:-1], size, size), background, np.float64)
    matrix[..., ends[:, 0], ends[:, 1]] = values
    matrix[..., ends[:, 1], ends[:, 0]] = values
    return matrix


def on_nodes(values: np.ndarray, parcels: Parcels, background: float = 0) -> np.ndarray:
    """Give each node its parcel's value, from (..., parcel) to (..., node). Nodes in no parcel get `background`."""
    return np.where(parcels.labels >= 0, values[..., parcels.labels], background)


def degrees(chosen: np.ndarray, ends: np.ndarray, parcels: Parcels) -> np.ndarray:
    """Count the `chosen` edges of each parcel, and return the counts as a map (node). `chosen` is a mask (edge)."""
    return on_nodes(np.bincount(ends[chosen].ravel(), minlength=len(parcels)), parcels)


def by_phenotype(phenotypes: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """Stack the phenotypes' arrays of the same name along a new first axis."""
    return {name: np.array([arrays[name] for arrays in phenotypes]) for name in phenotypes[0]}


def statistic_names(draws: Draws) -> list[str]:
    """Name the statistics that a result holds: t if some phenotype has one column, and F if some has several."""
    widths = {tested.shape[1] for tested in draws.model.phenotypes.values()}
    names = []
    if 1 in widths:
        names.append("t")
    if max(widths) > 1:
        names.append("F")
    return names
