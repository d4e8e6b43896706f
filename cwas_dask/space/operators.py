"""Spatial operators: the W of Z·W·Zᵀ (Gong et al. 2019, section 2.2)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Parameters, Spec, parse_specs
from cwas_dask.errors import InputError
from cwas_dask.space.space import Space, neighbour_table

OPERATORS: Parameters = {"laplacian": {}, "normalised-laplacian": {}, "gaussian": {"variance": 2}, "identity": {}}
IDENTITY = Spec("identity")
_NODES_AT_ONCE = 2048
_REGRESSORS = 24


def choose_operators(texts: str | Sequence[str] | None, space: Space) -> tuple[Spec, ...]:
    """Check a user's choice. The default is the Laplacian wherever nodes have neighbours."""
    connected = bool((space.neighbours >= 0).any())
    operators = parse_specs("operator", texts or ("laplacian" if connected else "identity"), OPERATORS)
    for operator in operators:
        if operator != IDENTITY and not connected:
            raise InputError(
                f"The {operator} operator needs neighbouring nodes, and these have none. Use the identity operator."
            )
    return operators


def operator_matrix(operator: Spec, space: Space) -> sparse.csr_array:
    identity, adjacency = sparse.eye_array(len(space), format="csr"), space.adjacency()
    degrees = adjacency.sum(axis=1)
    if operator.name == "laplacian":
        return sparse.csr_array(sparse.diags_array(degrees) - adjacency)
    if operator.name == "normalised-laplacian":
        scaling = sparse.diags_array(np.maximum(degrees, 1) ** -0.5)
        return sparse.csr_array(identity - scaling @ adjacency @ scaling)
    if operator.name == "gaussian":
        return _field_precision(space, operator.get("variance") or 0)
    return identity


def _field_precision(space: Space, variance: float) -> sparse.csr_array:
    """A sparse inverse of the covariance exp(−d / 2σ²), with d in units of the median edge.

    This is Vecchia's approximation: each node is regressed on the nearest earlier ones, and W
    sums the squared standardised residuals. It is positive definite by construction.
    """
    from scipy.spatial import KDTree

    adjacency = space.adjacency()
    points = space.stack("xyz").astype(np.float64)
    rows, columns = adjacency.nonzero()
    points /= np.median(np.linalg.norm(points[rows] - points[columns], axis=1))
    step = adjacency + sparse.eye_array(len(space))
    voxels = np.flatnonzero(space.is_voxel)  # they covary across gaps in the mask; vertices, not across folds
    low, high = voxels[KDTree(points[voxels]).query_pairs(2.5, output_type="ndarray")].T
    near = step @ step @ step + sparse.csr_array((np.ones(len(low)), (high, low)), shape=step.shape)
    earlier = neighbour_table(sparse.tril(near, -1, format="csr"))
    away = np.where(earlier < 0, np.inf, np.linalg.norm(points[earlier] - points[:, None], axis=-1))
    earlier = np.take_along_axis(earlier, away.round(4).argsort(axis=1, kind="stable")[:, :_REGRESSORS], axis=1)
    members = np.column_stack([earlier, np.arange(len(space))])
    weights, unit = np.empty(members.shape), np.eye(members.shape[1])
    for low in range(0, len(space), _NODES_AT_ONCE):
        group = members[low : low + _NODES_AT_ONCE]
        distances = np.linalg.norm(points[group][:, :, None] - points[group][:, None], axis=-1)
        present = (group >= 0)[:, :, None] & (group >= 0)[:, None]
        covariance = np.where(present, np.exp(-distances / (2 * variance)), unit) + 1e-6 * unit
        precision_row = np.linalg.solve(covariance, unit[-1])
        weights[low : low + len(group)] = precision_row / np.sqrt(precision_row[:, -1:])
    node, slot = np.nonzero(members >= 0)
    factor = sparse.csr_array((weights[node, slot], (node, members[node, slot])), shape=adjacency.shape)
    return sparse.csr_array(factor.T @ factor)
