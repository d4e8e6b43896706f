"""Gaussian random-field theory for the field of links (Gong et al. 2018, sections 2.1.2 and 2.1.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

LOWEST_Z = 3.4  # below about this, the sixth Euler density is not yet falling, and approximates nothing


@dataclass(frozen=True, eq=False)
class Region:
    """A search region whose nodes all have one dimension: a volume or a surface."""

    nodes: int
    resels: np.ndarray  # intrinsic volumes of dimension 0 upwards, in FWHM

    @classmethod
    def ball(cls, voxels: int, fwhm: float) -> "Region":
        """Return a ball with the volume of that many voxels. `fwhm` is in voxels."""
        radius = (3 * voxels / (4 * np.pi)) ** (1 / 3) / fwhm
        return cls(voxels, np.array([1, 4 * radius, 2 * np.pi * radius**2, 4 / 3 * np.pi * radius**3]))


def euler_densities(z: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the Euler characteristic's density per resel (..., d) at heights `z` (...), for d up to `dimensions`.

    ρ₀(z) = 1 − Φ(z), and by formulas 2 and 3, ρ_d(z) = (4·ln 2)^(d/2) · (2π)^(−(d+1)/2) · He_(d−1)(z) · exp(−z²/2).
    The sum in formula 2 is the Hermite polynomial He.
    """
    d = np.arange(1, dimensions + 1)
    z = np.asarray(z, np.float64)[..., None]
    polynomials = (4 * np.log(2)) ** (d / 2) / (2 * np.pi) ** ((d + 1) / 2) * special.eval_hermitenorm(d - 1, z)
    return np.concatenate([special.ndtr(-z), polynomials * np.exp(-(z**2) / 2)], axis=-1)


@dataclass(frozen=True, eq=False)
class LinkField:
    """The links between seeds and targets, tested in both tails.

    P×P holds each link twice, so its one-tailed expectations are those of a two-tailed test over distinct
    links. In general they are twice those of seeds × targets, less those of the overlap with itself.
    """

    products: tuple[tuple[float, Region, Region], ...]  # the terms of that sum: a weight, and the regions P and Q

    @classmethod
    def between(
        cls, seeds: Sequence[Region], targets: Sequence[Region], overlap: Sequence[Region], tests: int = 1
    ) -> "LinkField":
        """Return the field of the links from seeds to targets. `tests` counts the phenotypes corrected together."""
        both_tails = [(2.0 * tests, first, second) for first in seeds for second in targets]
        counted_twice = [(-1.0 * tests, first, second) for first in overlap for second in overlap]
        return cls((*both_tails, *counted_twice))

    def _expected(self, z: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return the expected numbers of clusters and of links beyond `z`, for each dimension D of the field.

        By formula 1, E(N) ≈ Σᵢ Σⱼ μᵢ(P)·μⱼ(Q)·ρ_(i+j)(z), where μ are the resels. E(M) = |P|·|Q|·(1 − Φ(z)).
        """
        totals: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for weight, first, second in self.products:
            resels = np.convolve(first.resels, second.resels)  # μ_d(P×Q), the sum over i + j = d
            dimension = len(resels) - 1
            densities = weight * euler_densities(z, dimension)
            clusters, links = totals.get(dimension, (0, 0))
            totals[dimension] = clusters + densities @ resels, links + densities[..., 0] * first.nodes * second.nodes
        return totals

    def expected_links(self, z: np.ndarray | float) -> np.ndarray:
        """Return E(M), the number of links expected beyond each `z` by chance. It is also Bonferroni's bound on p."""
        return np.sum([links for _, links in self._expected(np.asarray(z)).values()], axis=0)

    def expected_clusters(self, z: np.ndarray | float) -> np.ndarray:
        """Return E(N), the number of clusters expected beyond each `z` by chance, or infinity where theory has none."""
        expected = np.sum([clusters for clusters, _ in self._expected(np.asarray(z)).values()], axis=0)
        return np.where(np.greater_equal(z, LOWEST_Z) & (expected >= 0), expected, np.inf)

    def peak_p(self, z: np.ndarray) -> np.ndarray:
        """Return the family-wise p of each |z|: the smaller of the random-field and the Bonferroni p-value."""
        return np.minimum(np.minimum(self.expected_clusters(z), self.expected_links(z)), 1)

    def peak_thresholds(self, alpha: float) -> dict[str, float]:
        """Return the lowest |z|, to 0.001, from which a peak is significant at `alpha` by each of the two bounds."""
        heights = np.arange(0, 12, 0.001)
        bounds = {"random field": self.expected_clusters(heights), "Bonferroni": self.expected_links(heights)}
        thresholds = {}
        for name, p in bounds.items():
            last_to_fail = np.flatnonzero(p > alpha).max(initial=0)
            thresholds[name] = round(float(heights[last_to_fail]) + 0.001, 3)
        return thresholds

    def cluster_p(self, sizes: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the family-wise and the uncorrected p of clusters of `sizes` (cluster) links, or NaN without theory.

        By section 2.1.3, P(S > s) = exp(−(Γ(D/2 + 1)·E(N)·s / E(M))^(2/D)), and the family-wise p is
        1 − exp(−E(N)·P(S > s)). A space of both surfaces and volumes has fields of several D, whose clusters add up.
        """
        fields = [
            (dimension, float(clusters), float(links))
            for dimension, (clusters, links) in self._expected(np.asarray(threshold)).items()
            if links > 0
        ]
        cluster_counts = [clusters for _, clusters, _ in fields]
        if threshold < LOWEST_Z or not fields or min(cluster_counts) <= 0:
            return np.full(len(sizes), np.nan), np.full(len(sizes), np.nan)
        expected_larger = np.zeros(len(sizes))
        for dimension, clusters, links in fields:
            p_larger = np.exp(-((special.gamma(dimension / 2 + 1) * clusters * sizes / links) ** (2 / dimension)))
            expected_larger += clusters * p_larger
        return -np.expm1(-expected_larger), expected_larger / sum(cluster_counts)
