"""A subject-by-subject matrix, such as distances or a covariance, labelled with ids."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.ids import match_ids, natural, plain
from cwas_dask.io.tabular.tables import read_table


def read_subject_matrix(source: Pathlike | pd.DataFrame) -> tuple[str, list[str], np.ndarray]:
    """Return the source's name, the ids in natural order, and the matrix (subject, subject) in that order."""
    mend = "Give a square table with the subjects' ids as its header, and optionally as its first column."
    if isinstance(source, np.ndarray):
        raise InputError(f"An array does not say which subject is which. {mend}")
    table = read_table(source)
    labelled = len(table.header) - len(table.rows)  # 1 if the first column holds ids, and 0 if not
    ids = table.header[labelled:]
    if labelled not in (0, 1) or len(set(ids)) < len(ids):
        raise InputError(
            f"{table.name}: it has {len(table.rows)} rows and {len(set(table.header))} distinct columns. {mend}"
        )
    if labelled and [plain(row[0]) for row in table.rows] != [plain(name) for name in ids]:
        raise InputError(f"{table.name}: its rows and columns name different subjects, or in another order. {mend}")
    try:
        matrix = np.array([[cell.replace(",", ".") for cell in row[labelled:]] for row in table.rows], float)
    except ValueError as error:
        raise InputError(
            f"{table.name}: a cell is empty or not a number ({error}). Fill in the whole matrix."
        ) from None
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, 1e-4, 1e-6 * np.abs(matrix).max()):
        raise InputError(f"{table.name}: the matrix is not finite and symmetric. Fill in both triangles.")
    order = sorted(range(len(ids)), key=lambda row: natural(ids[row]))
    symmetric = (matrix + matrix.T) / 2
    return table.name, [ids[row] for row in order], symmetric[np.ix_(order, order)]


def read_precision(source: Pathlike | pd.DataFrame, subjects: Sequence[str]) -> np.ndarray:
    """Read a covariance Σ, and return Σ⁻¹ (subject, subject) of its rows and columns for these subjects."""
    name, ids, matrix = read_subject_matrix(source)
    found, rivals = match_ids(subjects, ids)
    unclear = rivals or [subject for subject in subjects if len(found.get(subject, ())) != 1]
    if unclear:
        raise InputError(f"{name}: it does not hold {listing(unclear)} exactly once. Give a row for every subject.")
    rows = [found[subject][0] for subject in subjects]
    values, vectors = np.linalg.eigh(matrix[np.ix_(rows, rows)])
    if values[0] <= 1e-8 * values[-1]:
        raise InputError(f"{name}: the covariance is not positive definite. Add a little to its diagonal.")
    return (vectors / values) @ vectors.T
