"""The kernels and operators that a method tries, all from one pass over the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from cwas_dask.arguments.options import Flag
from cwas_dask.arguments.specs import Spec
from cwas_dask.engine.reductions.factored import gram_pass
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.io.tabular.subject_matrix import read_precision, read_subject_matrix
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.kernel_pca import choose_kernels, kernel_matrix
from cwas_dask.numerics.statistics.unequal_noise import UnequalNoise
from cwas_dask.space.operators import choose_operators

Choice = str | Sequence[str]
_KERNELS = "linear (the default), polynomial(DEGREE), sigmoid or gaussian; repeat for an omnibus test."
Kernels = Annotated[Choice, Flag("NAME", _KERNELS, list[str])]


def kernel_for(gram: np.ndarray, kernel: Spec, noise: UnequalNoise | None) -> np.ndarray:
    """The kernel matrix K (subject, subject) of a Gram matrix (subject, subject), under either inference rule.

    A curved kernel would turn unequal noise into a difference of means, so the robust test evens the noise out first.
    """
    if noise and kernel.name != "linear":
        gram = noise.standardised(gram)
    return kernel_matrix(gram, kernel)


@dataclass(frozen=True, eq=False)
class KernelSet:
    """The variants of a test: each operator of the reduction, with each kernel."""

    reduction: GramPass
    kernels: tuple[Spec, ...]
    precision: np.ndarray | None  # the inverse of the subject covariance Q
    covariance_key: str | None

    @classmethod
    def choose(
        cls, scope: Scope, kernel: Choice, operator: Choice | None, covariance: Pathlike | pd.DataFrame | None = None
    ) -> "KernelSet":
        if covariance is not None and scope.visits:
            raise InputError("--subject-covariance needs one scan of each subject. Use --family, or join the sessions.")
        subjects = [scope.store.subjects[subject] for subject in scope.subjects]
        precision = None if covariance is None else read_precision(covariance, subjects)
        key = None if covariance is None else digest(read_subject_matrix(covariance)[1:], subjects)
        reduction = gram_pass(scope, choose_operators(operator, scope.target_space))
        return cls(reduction, choose_kernels(kernel), precision, key)

    @property
    def names(self) -> list[str]:
        return [f"{operator}, {kernel}" for operator in self.reduction.operators for kernel in self.kernels]

    @property
    def keys(self) -> list[str]:
        common = digest(self.reduction.scope.key, self.covariance_key)
        return [digest(common, name) for name in self.names]

    @property
    def options(self) -> dict[str, object]:
        return {
            "kernel": ", ".join(map(str, self.kernels)),
            "operator": ", ".join(map(str, self.reduction.operators)),
            "subject_covariance": self.precision is not None,
        }

    def matrices(self, grams: np.ndarray, noise: UnequalNoise | None = None) -> Iterator[np.ndarray]:
        """One seed's kernel matrices K (subject, subject), in the order of `names` (Gong et al., 2019, section 2.1.3).

        `grams` (operator, subject + 2, subject + 2) hold Z·W·Zᵀ, with two extra rows that only MDMR uses. K is a
        function of X* = Q⁻¹·Z·W·Zᵀ·Q⁻¹. With `noise`, the kernels are those of the robust test.
        """
        subjects = self.reduction.scope.rows
        for gram in grams[:, :subjects, :subjects]:
            weighted = gram if self.precision is None else self.precision @ gram @ self.precision
            for kernel in self.kernels:
                yield kernel_for(weighted, kernel, noise)
