"""A linear model on every link of a tile (Gong et al. 2018, section 2.1.1).

Arrays over links are flat, in the tile's (seed, target) order. A link's partial correlation r with the phenotype gives
its t, and t becomes the z that has the same tail probability.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from cwas_dask.numerics.compiled.fisher import CLIP, fisher_z
from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.statistics.linear import FTest

EFFECT_SIZES = ("r", "r_low", "r_high")
BINS = 32  # of |z| below the threshold, for each sign
_LINKS_AT_ONCE = 1024
_KNOTS_PER_UNIT = 2048


def t_to_z(t: np.ndarray, dof: float) -> np.ndarray:
    """Return z = Φ⁻¹(F_t(t)), of any shape. It goes through the logarithm of the tail, which cannot underflow."""
    size = np.abs(t)
    x = dof / (dof + size**2)
    tail = special.stdtr(dof, -size)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The tail is ½·I_x(a, ½) with a = dof/2, and I_x(a, b) = xᵃ(1−x)ᵇ·₂F₁(a+b, 1; a+1; x) / (a·B(a, b)).
        a = dof / 2
        far = tail < 1e-290
        series = np.log(special.hyp2f1(a + 0.5, 1, a + 1, np.where(far, x, 0)))
        exact = a * np.log(x) + 0.5 * np.log1p(-x) + series - np.log(2 * a) - special.betaln(a, 0.5)
        return np.asarray(-np.sign(t) * special.ndtri_exp(np.where(far, exact, np.log(tail))))


def z_to_r(z: float, test: FTest) -> float:
    """The partial correlation whose t becomes this z."""
    return float(partial_correlations(np.asarray(z), test))


def partial_correlations(z: np.ndarray, test: FTest) -> np.ndarray:
    """Return the partial correlations that give these `z`, of any shape and either sign, by inverting `z_table`."""
    table = z_table(test)
    return np.asarray(np.sign(z) * np.tanh(np.interp(np.abs(z), table, np.arange(len(table)) / _KNOTS_PER_UNIT)))


def effect_sizes(r: np.ndarray, test: FTest) -> dict[str, np.ndarray]:
    """Return the partial correlations `r`, of any shape, with the ends of their 95% intervals.

    An interval is tanh(atanh(r) ± 1.96·SE). The standard error is taken as atanh(r)/z, so that the interval leaves
    out 0 just where `test` gives p < 0.05. At r = 0 that ratio is taken at its limit.
    """
    table = z_table(test)
    centre = np.arctanh(np.clip(r, -CLIP, CLIP, dtype=np.float64))
    size = np.maximum(np.abs(centre), 1 / _KNOTS_PER_UNIT)
    margin = special.ndtri(0.975) * size / np.interp(size * _KNOTS_PER_UNIT, np.arange(len(table)), table)
    return dict(zip(EFFECT_SIZES, np.tanh([centre, centre - margin, centre + margin]), strict=True))


@lru_cache(maxsize=64)
def z_table(test: FTest) -> np.ndarray:
    """Tabulate z at equal steps of atanh(r), where it is so nearly straight that interpolation is exact to float32.

    It uses t = √gain · r/√(1 − r²) = √gain · sinh(atanh(r)). The ordinary test's gain is its degrees of freedom.
    """
    knots = np.arange(np.arctanh(CLIP) * _KNOTS_PER_UNIT + 3) / _KNOTS_PER_UNIT
    return t_to_z(np.sinh(knots) * test.gain**0.5, test.dof)


@kernel
def r_to_z(values: np.ndarray, table: np.ndarray) -> None:
    """Replace float32 partial correlations (link) by z, in place, by interpolating in their `z_table`."""
    fisher_z(values)
    for link in range(len(values)):
        place = abs(values[link]) * _KNOTS_PER_UNIT
        knot = int(place)
        z = table[knot] + (place - knot) * (table[knot + 1] - table[knot])
        values[link] = z if values[link] > 0 else -z


@kernel
def project(
    z: np.ndarray, first: int, links: int, design: np.ndarray, covariates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regress `links` columns of `z` (subject, link), from the `first`, on an orthonormal `design` (subject, column).

    Its first columns are the intercept and `covariates` more. Returns the partial correlations with each of
    the others (phenotype, link), and 1 / the norm of each link's residuals on the covariates.
    """
    subjects, columns = design.shape
    partial = np.empty((columns - covariates - 1, links), np.float32)
    scale = np.empty(links, np.float32)
    shifted = np.empty(_LINKS_AT_ONCE, np.float32)
    for start in range(0, links, _LINKS_AT_ONCE):
        count = min(_LINKS_AT_ONCE, links - start)
        sums = np.zeros((columns + 1, _LINKS_AT_ONCE), np.float32)
        squares = sums[columns]  # the rows before this one hold the products with each column of the design
        origin = z[0, first + start : first + start + count]
        for subject in range(subjects):
            row = z[subject, first + start : first + start + count]
            for link in range(count):  # measured from the first subject, lest the mean swamp the variance
                shifted[link] = row[link] - origin[link]
                squares[link] += shifted[link] * shifted[link]
            for column in range(columns):
                weight = design[subject, column]
                total = sums[column]
                for link in range(count):
                    total[link] += weight * shifted[link]
        for link in range(count):
            residual = squares[link]
            for column in range(covariates + 1):
                residual -= sums[column, link] ** 2
            scale[start + link] = 1 / np.sqrt(residual) if residual > 1e-6 * squares[link] + 1e-10 else 0
            for phenotype in range(len(partial)):
                partial[phenotype, start + link] = sums[covariates + 1 + phenotype, link] * scale[start + link]
    return partial, scale


@kernel
def tally(
    z: np.ndarray,
    counted: np.ndarray,
    seeds: np.ndarray,
    targets: np.ndarray,
    level: float,
    squares: np.ndarray,
    histogram: np.ndarray,
) -> None:
    """Add each `counted` link's `z` (link) to both its nodes' Σ z² in `squares` (node), and to their histograms.

    `histogram` is (node, sign, BINS + 1). Its last bin holds the links whose |z| is `level` or more.
    """
    for row in range(len(seeds)):
        for link in range(row * len(targets), (row + 1) * len(targets)):
            if counted[link]:
                sign = int(z[link] < 0)
                size = abs(z[link])
                place = BINS if size >= level else min(int(size * BINS / level), BINS - 1)
                for node in (seeds[row], targets[link - row * len(targets)]):
                    squares[node] += size * size
                    histogram[node, sign, place] += 1


@kernel
def exceeding(scores: np.ndarray, scale: np.ndarray, level: float, maxima: np.ndarray) -> np.ndarray:
    """Raise `maxima` (draw) to the largest |score·scale|, and list the draws in which that reaches `level`.

    `scores` is (draw, link) and `scale` is (link), and their product is a partial correlation.
    """
    reached = np.zeros(len(scores), np.bool_)
    for draw in range(len(scores)):
        largest = np.int32(0)  # the bits of a float that is not negative sort as it does, and integers vectorise
        for link in range(len(scale)):
            largest = max(largest, np.float32(abs(scores[draw, link] * scale[link])).view(np.int32))
        value = np.int32(largest).view(np.float32)
        maxima[draw] = max(maxima[draw], value)
        reached[draw] = value >= level
    return np.flatnonzero(reached)


def global_tfce(histogram: np.ndarray, level: float, nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return each node's gTFCE, ∫ √s(h)·h² dh summed over the two signs (Gong et al. 2018, section 2.2.2).

    s(h) counts the node's links beyond h. Below `level`, it comes from the `histogram` of `tally`, by the trapezoid
    rule. Above it, it comes from the links themselves, which `nodes` and `z` list once for each end.
    """
    beyond = np.cumsum(histogram[..., ::-1], axis=-1, dtype=np.float64)[..., ::-1]  # s at each bin's lower edge
    roots = np.sqrt(beyond)
    bin_edges = np.linspace(0, level, BINS + 1)
    below_level = ((roots[..., 1:] + roots[..., :-1]) / 2 @ np.diff(bin_edges**3 / 3)).sum(axis=1)

    order = np.lexsort((-np.abs(z), z < 0, nodes))
    node_and_sign = (2 * nodes.astype(np.int64) + (z < 0))[order]
    rank = np.arange(len(order)) - np.searchsorted(node_and_sign, node_and_sign)  # from 0, the highest of its kind
    # The k-th highest link raises √s from √(k−1) to √k at every height below its own.
    gains = (np.sqrt(rank + 1) - np.sqrt(rank)) * (np.abs(z[order], dtype=np.float64) ** 3 - level**3) / 3
    return np.asarray(below_level + np.bincount(nodes[order], gains, len(below_level)))
