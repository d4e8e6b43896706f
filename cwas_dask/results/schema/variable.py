"""How a variable of a result is described."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal[
    "p-value",
    "statistic",
    "effect size",
    "count",
    "label",  # a cluster's or parcel's number, or a name
    "mask",
    "null",  # a value under every draw; large, so it is read only when it is needed
    "other",
]

# A result has each of these only where it holds several, so no variable lists them.
OPTIONAL_DIMS = ("phenotype", "contrast", "resolution", "variant")


@dataclass(frozen=True)
class BidsName:
    """The entities of a map's BIDS-style name, as in ``stat-p_desc-fdr_statmap.nii.gz``.

    No name may have all the entities of another with the same suffix, or it would inherit that one's sidecar.
    """

    stat: str = ""
    desc: str = ""
    suffix: str = "statmap"


@dataclass(frozen=True)
class ResultVariable:
    """A row of the registry, or of a report class's `variables`."""

    name: str
    dims: tuple[str, ...]  # in any order, and without `OPTIONAL_DIMS`
    kind: Kind
    meaning: str  # in full sentences, since a BIDS sidecar quotes it
    bids: BidsName | None = None  # only a map that has one is copied into the BIDS derivative
    correction: str = ""  # for a map of p-values, how its sidecar names the correction
    shared: bool = False  # whether it is the same for every phenotype
    of_clusters: bool = False  # whether it depends on the threshold at which clusters form
    never_blank: bool = False  # whether every chunk holds something besides zeros and NaN, so that none may be missing

    @property
    def background(self) -> float:
        """What its map holds where no node was tested."""
        return 1.0 if self.kind == "p-value" else 0.0
