"""Adding corrected p-values to a result."""

import numpy as np
import xarray as xr

from cwas_dask.engine.results import check_result
from cwas_dask.keys import digest

NULLS = ("null_statistic", "null_rank", "neighbours")


def _fdr(p: np.ndarray) -> np.ndarray:
    from scipy.stats import false_discovery_control  # slow to import

    return np.asarray(false_discovery_control(p.ravel())).reshape(p.shape)


def correct(result: xr.Dataset) -> xr.Dataset:
    """Add ``p_fdr``, the Benjamini–Hochberg adjusted p-values, and drop the permutation nulls. Lazy."""
    p = check_result(result).p.chunk(-1)
    corrected = result.drop_vars(NULLS, errors="ignore").assign(p_fdr=(p.dims, p.data.map_blocks(_fdr, dtype=float)))
    return corrected.assign_attrs(key=digest(result.attrs["key"], "corrected"))
