"""Fisher's z of correlations."""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.compiled.simd import CLIP, LANES, atanh, load_row, store


def exact_fisher_z(r: np.ndarray) -> np.ndarray:
    """atanh(clip(r)) in the precision of `r`, for arrays too small to need `fisher_z`."""
    return np.asarray(np.arctanh(r.clip(-CLIP, CLIP)))


@kernel
def fisher_z(values: np.ndarray) -> None:
    """Replace a float32 vector of correlations by ``np.arctanh(values.clip(-CLIP, CLIP))``, to within 1e-6."""
    whole = values.size - values.size % (3 * LANES)
    for start in range(0, whole, 3 * LANES):
        store(values, start, atanh(load_row(values, start, LANES, 3)))
    rest = np.zeros(3 * LANES, np.float32)
    for index in range(whole, values.size):
        rest[index - whole] = values[index]
    store(rest, 0, atanh(load_row(rest, 0, LANES, 3)))
    for index in range(whole, values.size):
        values[index] = rest[index - whole]
