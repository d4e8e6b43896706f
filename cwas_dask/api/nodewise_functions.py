"""The other methods that test each node's whole pattern of connections: MDMR, aSPU, LSKM and voxel-based BWAS."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.specs import Numbers
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.run import lazy_result


@with_shared_text
def mdmr(
    cohort: Cohort | Pathlike | pd.DataFrame,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    max_permutations: int | None = None,
    cross_validate: int | str | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test whether subjects with similar phenotypes have similar connectivity maps. Nothing is computed yet.

    This is multivariate distance matrix regression. At each node, the distance between two subjects is
    √(2(1 − ρ)), where ρ is the correlation of their connectivity maps.

    Parameters
    ----------
    cohort : Cohort, path or pandas.DataFrame
        The subjects' data, from `ingest` or `open_cohort`. It may instead be a square table of distances between
        subjects, labelled with their ids. The result then has one node, and `connectivity`, the masks, `workers`
        and `memory` do not apply.
    %(design)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(max_permutations)s
    %(cross_validate)s
    %(site)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)``, which is the pseudo-F, ``p(node)``, and ``r2(node)``, the phenotype's share of the
        total sum of squares, with the permutation nulls that `correct` uses.

    References
    ----------
    Shehzad et al. (2014). A multivariate distance-based analytic framework for connectome-wide association studies.
    NeuroImage 93:74.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.mdmr(cohort, design, permutations=199)
    >>> float(result.p.min().compute())
    0.005
    """
    return lazy_result("mdmr", **locals())


@with_shared_text
def aspu(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    powers: Numbers | None = None,
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test each node by the best of several sums of its links' powered scores. Nothing is computed yet.

    SPU(γ) sums the γ-th power of the score of each of a node's links. Low powers suit effects that are spread
    over many links, and high powers those in a few. The adaptive test takes the power with the smallest p, and
    allows for that choice. A single power gives that SPU test.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    %(powers)s
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)`` and ``p(node)`` of the adaptive test, and ``spu`` and ``p_spu`` for each ``power``,
        with the permutation nulls that `correct` uses.

    References
    ----------
    Pan et al. (2014). A powerful and adaptive association test for rare variants. Genetics 197:1081.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.aspu(cohort, design, permutations=199, powers=[1, 2, 4])
    >>> result.p_spu.sizes["power"]
    3
    """
    return lazy_result("aspu", **locals())


@with_shared_text
def lskm(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    kernel: str | Sequence[str] = "linear",
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    max_permutations: int | None = None,
    cross_validate: int | str | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test each node's connectivity with a least-squares kernel machine. Nothing is computed yet.

    The statistic is yᵀ·K·y, where y is the phenotype after the covariates and K is the kernel of the subjects'
    connectivity maps. Several kernels give one omnibus test, with each kernel's own p in ``p_variant``.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    %(kernel)s
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(max_permutations)s
    %(cross_validate)s
    %(site)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)``, standardised over the draws, and ``p(node)``, with the permutation nulls that
        `correct` uses.

    References
    ----------
    Liu et al. (2007). Semiparametric regression of multidimensional genetic pathway data: least-squares kernel
    machines and linear mixed models. Biometrics 63:1079.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.lskm(cohort, design, permutations=199, kernel="gaussian")
    >>> result.p.dims
    ('node',)
    """
    return lazy_result("lskm", **locals())


@with_shared_text
def bwas_voxel(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    components: int | None = None,
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    max_permutations: int | None = None,
    cross_validate: int | str | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Regress a phenotype on each node's leading principal components. Nothing is computed yet.

    The phenotype must be binary or continuous. The regression is logistic for a binary one and linear otherwise;
    under the robust test it is always linear, and its χ² is scaled to the draws.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    components : int, optional
        The number of components at every node. By default, a node uses those with more than the mean variance.
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(max_permutations)s
    %(cross_validate)s
    %(site)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)`` and the permutation ``p(node)``, with the nulls that `correct` uses. Beside them is
        the paper's test: ``likelihood_ratio``, its ``dof`` (the components used) and ``p_chi2``. That p-value is
        too small unless the components are far fewer than the subjects.

    References
    ----------
    Gong et al. Statistical testing and power analysis for brain-wide association study, section 2.2. An undated
    manuscript version of the article in Medical Image Analysis 47:15 (2018).

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.bwas_voxel(cohort, design, permutations=199, components=2)
    >>> result.likelihood_ratio.dims
    ('node',)
    """
    return lazy_result("bwas-voxel", **locals())
