"""Families like the HCP's, and traits that run in them."""

import numpy as np
import pandas as pd

_FAMILIES = (["MZ", "MZ"], ["MZ", "MZ", "NotTwin"], ["DZ", "DZ"], ["DZ", "DZ", "NotTwin"], ["NotTwin"] * 2, ["NotTwin"])
_HERITABILITY = 0.6
_HOUSEHOLD = 0.3


def pedigree(rng: np.random.Generator, subjects: int, related: bool) -> pd.DataFrame:
    """Columns `family` and `zygosity`."""
    rows: list[tuple[str, str]] = []
    while len(rows) < subjects:
        members = _FAMILIES[rng.integers(len(_FAMILIES))] if related else ["NotTwin"]
        rows += [(f"F{len(rows) + 1}", kind) for kind in members]
    return pd.DataFrame(rows[:subjects], columns=["family", "zygosity"])


def familial(rng: np.random.Generator, people: pd.DataFrame, traits: int) -> np.ndarray:
    """Standard normal traits (subject, trait) that correlate 0.9 in identical twins and 0.6 in other siblings."""
    family = pd.factorize(people.family)[0]
    genome = np.where(people.zygosity == "MZ", len(people) + family, np.arange(len(people)))
    shared, genetic, own = rng.standard_normal((3, 2 * len(people), traits))
    weights = np.sqrt([_HOUSEHOLD + _HERITABILITY / 2, _HERITABILITY / 2, 1 - _HOUSEHOLD - _HERITABILITY])
    return np.asarray(weights[0] * shared[family] + weights[1] * genetic[genome] + weights[2] * own[: len(people)])
