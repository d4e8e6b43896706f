"""From 16-bit series to float32 ones of unit norm."""

import numpy as np

from cwas_dask.numerics.compiled.jit import kernel


@kernel
def widen(steps: np.ndarray, out: np.ndarray, scales: np.ndarray) -> None:
    """Write int16 `steps` (frame, node) to `out`, each node of unit norm or all zeros. `scales` (node) is scratch.

    In NumPy: ``out[:] = steps / np.maximum(np.linalg.norm(steps, axis=0), 1)``.

    A node's squares must sum to less than 2³¹. The sum is then exact, whichever nodes are read together.
    """
    frames, nodes = steps.shape
    squares = scales.view(np.int32)
    for node in range(nodes):
        squares[node] = 0
    for frame in range(frames):
        for node in range(nodes):
            squares[node] += np.int32(steps[frame, node]) * np.int32(steps[frame, node])
    for node in range(nodes):
        scales[node] = 1 / np.sqrt(np.float64(max(squares[node], 1)))
    for frame in range(frames):
        for node in range(nodes):
            out[frame, node] = np.float32(steps[frame, node]) * scales[node]
