"""Spatial operators: the W of Z·W·Zᵀ (Gong et al. 2019, section 2.2)."""

from scipy import sparse

from cwas_dask.errors import InputError, check_choice
from cwas_dask.space.space import Space

OPERATORS = ("laplacian", "identity")


def choose_operator(name: str | None, space: Space) -> str:
    """Check a user's choice. The default is the Laplacian wherever nodes have neighbours."""
    connected = bool((space.neighbours >= 0).any())
    if name is None:
        return "laplacian" if connected else "identity"
    check_choice("operator", name, OPERATORS)
    if name != "identity" and not connected:
        raise InputError(
            f"The {name} operator needs neighbouring nodes, and these {space.kind} have none. "
            "Use the identity operator."
        )
    return name


def operator_matrix(name: str, space: Space) -> sparse.csr_array:
    if name == "identity":
        return sparse.eye_array(len(space), format="csr")
    adjacency = space.adjacency()
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)
