"""A phenotype as it is permuted or flipped: its residuals, among the subjects who have a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwas_dask.design.model import Model, Rule


@dataclass(frozen=True, eq=False, kw_only=True)
class PhenotypeResiduals:
    """Most methods drop a subject who lacks any value. In PheWAS, every phenotype has its own subjects."""

    name: str
    present: np.ndarray  # bool (subject,): which of the model's subjects have a value
    whitening: np.ndarray  # (column, column) makes the covariates' basis orthonormal among those subjects
    residuals: np.ndarray  # orthonormal (present subject, column), with the covariates removed
    flippable: np.ndarray | None = None  # the residuals as rescaled for sign flips, if this is set up for them

    @staticmethod
    def complete(model: Model, name: str) -> "PhenotypeResiduals":
        """One of a model's phenotypes, which every subject has."""
        subjects, covariates = model.basis.shape
        return PhenotypeResiduals(
            name=name, present=np.ones(subjects, bool), whitening=np.eye(covariates), residuals=model.phenotypes[name]
        )

    @property
    def rule(self) -> Rule:
        return Rule.PERMUTATION if self.flippable is None else Rule.ROBUST

    @property
    def n(self) -> int:
        """The number of subjects who have a value."""
        return len(self.residuals)

    @property
    def is_complete(self) -> bool:
        return self.n == len(self.present)

    @property
    def columns(self) -> int:
        return int(self.residuals.shape[1])

    @property
    def dof(self) -> int:
        """The degrees of freedom that the covariates leave."""
        return int(self.n - self.whitening.shape[1])

    @cached_property
    def nonzero(self) -> np.ndarray:
        """Bool (present subject,): whose residuals a sign flip would change."""
        return np.asarray(np.abs(self.residuals).max(axis=1) > 1e-9)

    def basis(self, common: np.ndarray) -> np.ndarray:
        """The covariates' orthonormal basis (present subject, column), from the `common` basis of all subjects."""
        return np.asarray(common[self.present] @ self.whitening)

    def filled(self) -> np.ndarray:
        """The residuals as (subject, column), with 0 for the subjects who have no value."""
        filled = np.zeros((len(self.present), self.columns))
        filled[self.present] = self.residuals
        return filled
