"""Linear tests on edges, and their layout as matrices and maps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import Model
from cwas_dask.numerics.statistics.linear import FTest, feature_slices, unit_residuals
from cwas_dask.space.parcels import Parcels

_VALUES_AT_ONCE = 2**20


def unit_edges(edges: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Float32 residuals of unit norm, whose products with a draw are partial correlations."""
    out = np.empty(edges.shape, np.float32)
    for part in feature_slices(edges):
        out[:, part] = unit_residuals(edges[:, part].astype(np.float64), basis)
    return out


def f_test(model: Model, name: str, unit: np.ndarray) -> FTest:
    """How to judge a phenotype's partial R² with these edges."""
    own = model.of(name)
    columns = own.phenotypes[name].shape[1]
    if name in model.robust:
        return model.noise.f_test(own.phenotypes[name], unit)
    return FTest.ordinary(columns, len(unit) - model.absorbed - own.basis.shape[1] - columns)


def edge_tests(edges: np.ndarray, draws: Draws) -> Iterator[tuple[np.ndarray, Drawn, FTest]]:
    """For each phenotype: its `unit_edges`, its draws on one scale for those edges, and its F test."""
    model = draws.model
    units = {robust: unit_edges(edges, (model.flipped if robust else model).basis) for robust in model.rules}
    for name, drawn in zip(model.phenotypes, draws.build(), strict=True):
        unit = units[name in model.robust]
        yield unit, drawn.matched_to(unit), f_test(model, name, unit)


def edge_statistics(unit: np.ndarray, drawn: Drawn, test: FTest) -> Iterator[np.ndarray]:
    """Each edge's t, or its F for a phenotype of several columns, as (distinct draw, edge) in batches."""
    columns, _, draws = drawn.distinct.shape
    size = max(16, _VALUES_AT_ONCE // unit.shape[1])
    for low in range(0, draws, size):
        r = drawn.distinct[..., low : low + size].swapaxes(1, 2) @ unit
        f = test.f(np.einsum("cde,cde->de", r, r))
        yield np.copysign(np.sqrt(f), r[0]) if columns == 1 else f


def as_matrix(values: np.ndarray, ends: np.ndarray, size: int, background: float = np.nan) -> np.ndarray:
    """From (..., edge) to symmetric (..., parcel, parcel)."""
    matrix = np.full((*values.shape[:-1], size, size), background, np.float64)
    matrix[..., ends[:, 0], ends[:, 1]] = matrix[..., ends[:, 1], ends[:, 0]] = values
    return matrix


def on_nodes(values: np.ndarray, parcels: Parcels, background: float = 0) -> np.ndarray:
    """From (..., parcel) to (..., node)."""
    return np.where(parcels.labels >= 0, values[..., parcels.labels], background)


def degrees(chosen: np.ndarray, ends: np.ndarray, parcels: Parcels) -> np.ndarray:
    """How many of the `chosen` edges each node's parcel has."""
    return on_nodes(np.bincount(ends[chosen].ravel(), minlength=len(parcels)), parcels)


def by_phenotype(each: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.array([one[name] for one in each]) for name in each[0]}


def statistic_names(draws: Draws) -> list[str]:
    """t for a phenotype of one column, and F for a wider one."""
    widths = {y.shape[1] for y in draws.model.phenotypes.values()}
    return ["t"] * (1 in widths) + ["F"] * (max(widths) > 1)
