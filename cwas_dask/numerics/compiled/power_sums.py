"""Sums of powered scores, for SPU tests (Pan et al. 2014).

With connectivity z (subject, link) and a draw y (subject) of the phenotype's residuals, the scores are U = y @ z. Then
SPU(γ) = (U ** γ).sum(), and SPU(∞) = abs(U).max().
"""

from collections.abc import Sequence

import numpy as np

from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.compiled.simd import LANES, add, aligned_zeros, fma, load, maximum, multiply, splat, store

POWERS = (1, 2, 3, 4, 5, 6, 7, 8, np.inf)
_TARGETS_AT_ONCE = 128
_DRAWS_AT_ONCE = 512


def choose_powers(powers: Numbers | None) -> tuple[float, ...]:
    mend = "Choose among 1 to 8 and inf, such as 1,2,inf."
    return parse_numbers("powers", POWERS if powers is None else powers, POWERS.__contains__, mend)


def roots(sums: np.ndarray, powers: Sequence[float]) -> np.ndarray:
    """|SPU(γ)|^(1/γ) of `sums` (power, draw), which is far less skewed."""
    exponents = [1 / power if power < np.inf else 1 for power in powers]
    return np.abs(sums, dtype=np.float64) ** np.array(exponents)[:, None]


def add_power_sums(draws: np.ndarray, z: np.ndarray, sums: np.ndarray) -> None:
    """Add `z` (subject, target, seed) to `sums` (draw, power, lane), where each of up to LANES seeds has a lane.

    `draws` is (column, subject, draw). A link's score is y·z, or its length if y has several columns.
    The last row of `sums` is the largest squared score.
    """
    for low in range(0, z.shape[1], _TARGETS_AT_ONCE):
        links = np.zeros((len(z), min(_TARGETS_AT_ONCE, z.shape[1] - low), LANES), np.float32)
        links[..., : z.shape[2]] = z[:, low : low + _TARGETS_AT_ONCE]
        for first in range(0, draws.shape[2], _DRAWS_AT_ONCE):
            part = slice(first, first + _DRAWS_AT_ONCE)
            scores = draws[..., part].swapaxes(1, 2) @ links.reshape(len(z), -1)
            _add_powers(
                scores[0] if len(scores) == 1 else np.sqrt(np.einsum("cdl,cdl->dl", scores, scores)), sums[part]
            )


def edge_power_sums(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """SPU statistics (power, draw) of `edges` (subject, edge), in units that keep float32's eighth powers in range."""
    lanes = aligned_zeros(len(edges), -(-edges.shape[1] // LANES) * LANES)
    np.divide(edges, np.abs(edges).max() or 1, out=lanes[:, : edges.shape[1]])
    sums = aligned_zeros(draws.shape[2], len(POWERS), LANES)
    add_power_sums(draws, lanes.reshape(len(edges), -1, LANES), sums)
    return np.vstack([sums[:, :-1].sum(axis=2, dtype=np.float64).T, np.sqrt(sums[:, -1].max(axis=1))])


@kernel
def _add_powers(scores: np.ndarray, sums: np.ndarray) -> None:
    """Add the first eight powers of `scores` to `sums` (draw, power, lane), and keep the largest square.

    In NumPy, with the scores as u (draw, link, lane):

        for power in range(1, 9):
            sums[:, power - 1] += (u**power).sum(axis=1)
        sums[:, 8] = np.maximum(sums[:, 8], (u**2).max(axis=1))
    """
    draws, links = scores.shape
    for draw in range(draws):
        s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = largest = splat(0)
        for offset in range(draw * links, (draw + 1) * links, LANES):
            u = load(scores, offset)
            u2 = multiply(u, u)
            u3, u4 = multiply(u2, u), multiply(u2, u2)
            s1, s2, s3, s4, largest = add(s1, u), add(s2, u2), add(s3, u3), add(s4, u4), maximum(largest, u2)
            s5, s6, s7, s8 = fma(u4, u, s5), fma(u4, u2, s6), fma(u4, u3, s7), fma(u4, u4, s8)
        row, parts = draw * 9 * LANES, (s1, s2, s3, s4, s5, s6, s7, s8)
        for power in range(8):
            store(sums, row + power * LANES, add(load(sums, row + power * LANES), parts[power]))
        store(sums, row + 8 * LANES, maximum(load(sums, row + 8 * LANES), largest))
