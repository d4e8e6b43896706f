"""Spatial operators: the W (target, target) of the Gram matrix Z·W·Zᵀ.

W is the inverse of the noise covariance between connections: the R⁻¹ of Gong et al. (2019), equation 7. Section 2.2
gives three choices. With the identity, sKPCA is ordinary kernel PCA.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cwas_dask.arguments.specs import Parameters, Spec, parse_specs
from cwas_dask.errors import InputError
from cwas_dask.space.space import Space, neighbour_table

OPERATORS: Parameters = {"laplacian": {}, "normalised-laplacian": {}, "gaussian": {"variance": 2}, "identity": {}}
IDENTITY = Spec("identity")
_NODES_AT_ONCE = 2048
_REGRESSORS = 24  # how many earlier nodes each node is regressed on, for the Gaussian operator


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
    """The sparse, symmetric W (node, node) of Gong et al. (2019), section 2.2.

    A is the adjacency matrix, which is 1 between neighbours, and D is diagonal, with each node's number of neighbours.

    - laplacian: G = D − A. So z·G·zᵀ sums the squared differences between neighbours in a map z.
    - normalised-laplacian: G* = I − D^(−½)·A·D^(−½).
    - gaussian: a sparse approximation of Σ⁻¹, where Σᵢⱼ = exp(−distanceᵢⱼ / 2σ²).
    - identity: I.
    """
    identity = sparse.eye_array(len(space), format="csr")
    adjacency = space.adjacency()
    degrees = adjacency.sum(axis=1)
    if operator.name == "laplacian":
        return sparse.csr_array(sparse.diags_array(degrees) - adjacency)
    if operator.name == "normalised-laplacian":
        scaling = sparse.diags_array(np.maximum(degrees, 1) ** -0.5)
        return sparse.csr_array(identity - scaling @ adjacency @ scaling)
    if operator.name == "gaussian":
        return _field_precision(space, operator.get("variance") or 0)
    return identity


def _nearest_earlier(space: Space, adjacency: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    """For each node, the nearest of the nodes that are stored before it: (node, regressor), padded with -1."""
    from scipy.spatial import KDTree

    step = adjacency + sparse.eye_array(len(space))
    voxels = np.flatnonzero(space.is_voxel)  # they covary across gaps in the mask; vertices, not across folds
    first, second = voxels[KDTree(points[voxels]).query_pairs(2.5, output_type="ndarray")].T
    close_voxels = sparse.csr_array((np.ones(len(first)), (second, first)), shape=step.shape)
    near = step @ step @ step + close_voxels
    earlier = neighbour_table(sparse.tril(near, -1, format="csr"))
    distances = np.where(earlier < 0, np.inf, np.linalg.norm(points[earlier] - points[:, None], axis=-1))
    nearest_first = distances.round(4).argsort(axis=1, kind="stable")
    return np.take_along_axis(earlier, nearest_first[:, :_REGRESSORS], axis=1)


def _field_precision(space: Space, variance: float) -> sparse.csr_array:
    """A sparse inverse (node, node) of the covariance exp(−d / 2σ²), with d in units of the median edge.

    This is Vecchia's (1988) approximation. Each node is regressed on the nearest earlier ones, and a row of F gives its
    standardised residual. Then W = Fᵀ·F, which is positive definite by construction.
    """
    adjacency = space.adjacency()
    points = space.stack("xyz").astype(np.float64)
    rows, columns = adjacency.nonzero()
    points /= np.median(np.linalg.norm(points[rows] - points[columns], axis=1))

    # A row holds a node's regressors, and last the node itself.
    neighbourhoods = np.column_stack([_nearest_earlier(space, adjacency, points), np.arange(len(space))])
    weights = np.empty(neighbourhoods.shape)
    identity = np.eye(neighbourhoods.shape[1])
    for start in range(0, len(space), _NODES_AT_ONCE):
        batch = neighbourhoods[start : start + _NODES_AT_ONCE]
        distances = np.linalg.norm(points[batch][:, :, None] - points[batch][:, None], axis=-1)
        present = (batch >= 0)[:, :, None] & (batch >= 0)[:, None]
        covariance = np.where(present, np.exp(-distances / (2 * variance)), identity) + 1e-6 * identity
        precision_row = np.linalg.solve(covariance, identity[-1])
        weights[start : start + len(batch)] = precision_row / np.sqrt(precision_row[:, -1:])

    node, slot = np.nonzero(neighbourhoods >= 0)
    factor = sparse.csr_array((weights[node, slot], (node, neighbourhoods[node, slot])), shape=adjacency.shape)
    return sparse.csr_array(factor.T @ factor)
