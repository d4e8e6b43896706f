"""Fisher's z of correlations."""

import numpy as np

from cwas_dask.numerics.jit import kernel

CLIP = np.float32(0.9999)
_ONE = np.float32(1)
_HALF_LN2 = np.float32(np.log(2) / 2)
_C3, _C5, _C7, _C9 = (np.float32(1 / k) for k in (3, 5, 7, 9))


@kernel
def fisher_z(values: np.ndarray) -> None:
    """Replace a float32 vector of correlations by atanh(clip(r)), to within 1e-6.

    atanh(r) = ½·ln(a/b) with a = 1+r and b = 1−r. Scaling b by the power of two that brings it nearest
    to a leaves |s| ≤ 0.2 in atanh((a−b)/(a+b)), where five terms of the series suffice. Unlike the C
    library's atanh, this vectorises.
    """
    for index in range(values.size):
        r = min(max(values[index], -CLIP), CLIP)
        a = np.float32(_ONE + r)
        b_bits = np.float32(_ONE - r).view(np.int32)
        exponent = np.int32(np.int32(a.view(np.int32) - b_bits + (1 << 22)) >> 23)
        b = np.int32(b_bits + (exponent << 23)).view(np.float32)
        s = (a - b) / (a + b)
        s2 = s * s
        series = s + s * s2 * (_C3 + s2 * (_C5 + s2 * (_C7 + s2 * _C9)))
        values[index] = np.float32(exponent) * _HALF_LN2 + series


def correlate(seeds: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    """Fill contiguous `out` (seed, target) with z, from unit-norm series (frame, seed), (frame, target)."""
    np.matmul(seeds.T, targets, out=out)
    fisher_z(out.reshape(-1))
