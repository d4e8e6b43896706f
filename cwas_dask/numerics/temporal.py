"""One scan's time series: made ready for dot products, compressed, and counted in independent frames.

Filtered series span far fewer dimensions than they have frames.
"""

import numpy as np

# A series that varies by less than this share of its level is constant but for float32 rounding.
_FLAT = 2e-7
_COLUMNS_AT_ONCE = 512
_WORTHWHILE = 0.9  # the largest share of the frames at which rotating repays its basis
_NODES_AT_ONCE = 4096


def standardise(series: np.ndarray, out: np.ndarray, norm: float = 1.0) -> np.ndarray:
    """Write `series` (frame, node) to `out`, centred and of the given norm. Return which nodes are usable.

    Each column x becomes norm · (x − mean x) / ‖x − mean x‖, so that at unit norm Pearson's r is a dot product. A node
    that is constant or not finite becomes zero. `out` may be `series` itself.
    """
    frames, nodes = series.shape
    usable = np.empty(nodes, bool)
    for start in range(0, nodes, _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        part = series[:, columns].astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = part.mean(axis=0)
            part -= mean
            length = np.sqrt(np.einsum("tv,tv->v", part, part))
            good = np.isfinite(length) & (length > _FLAT * np.sqrt(frames) * np.abs(mean))
        part[:, ~good] = 0
        np.multiply(part, norm / np.where(good, length, 1), out=out[:, columns], casting="same_kind")
        usable[columns] = good
    return usable


def temporal_basis(series: np.ndarray, tolerance: float) -> np.ndarray | None:
    """The fewest temporal singular vectors B (rank, frame) with which B @ `series` keeps the correlations.

    `series` is (frame, node). No node's squared norm falls by more than `tolerance`, and so, by Cauchy–Schwarz, no dot
    product changes by more than that. Returns None if the basis would save too little.
    """
    frames, nodes = series.shape
    largest_rank = int(_WORTHWHILE * frames)
    # If a sample's mean loss is too great even in its own best basis, so is the worst loss in any basis.
    sample = series[:, :: max(1, nodes // (2 * frames))].astype(np.float64)
    if np.linalg.eigvalsh(sample @ sample.T)[: frames - largest_rank].sum() > tolerance * sample.shape[1]:
        return None
    parts = [series[:, start : start + _NODES_AT_ONCE] for start in range(0, nodes, _NODES_AT_ONCE)]
    products = np.zeros((frames, frames))
    for part in parts:
        part64 = part.astype(np.float64)
        products += part64 @ part64.T
    weakest_first = np.linalg.eigh(products)[1].T.astype(np.float32)
    # Entry k is the most that any node loses without the k + 1 weakest vectors.
    worst_loss = np.max([np.cumsum((weakest_first @ part) ** 2, axis=0).max(axis=1) for part in parts], axis=0)
    rank = max(1, int((worst_loss > tolerance).sum()))
    return weakest_first[::-1][:rank].copy() if rank <= largest_rank else None


def temporal_dof(series: np.ndarray) -> float:
    """The effective degrees of freedom of `series` (frame, node), which are centred and of unit norm.

    By Bartlett's formula, the correlation of two unrelated series with spectrum S has variance ΣS², and this is its
    inverse: T − 1 for white noise, and the Fourier coefficients in the band for an ideal filter. The nodes' mean
    periodogram stands in for S. It is rougher the more the nodes correlate, which raises ΣS² by their mean r².
    """
    frames, nodes = series.shape
    spectrum = (np.abs(np.fft.fft(series, axis=0)) ** 2).mean(axis=1) / frames
    roughness = 1 + ((series.T @ series) ** 2).sum() / nodes**2
    return float(np.clip(roughness / (spectrum**2).sum() - 1, 1, frames - 1))
