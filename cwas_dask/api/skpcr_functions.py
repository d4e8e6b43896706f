"""`cw.skpcr` and `cw.phewas`: structured kernel principal component regression, of a few phenotypes or of many."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.run import lazy_result


@with_shared_text
def skpcr(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    components: int | None = None,
    kernel: str | Sequence[str] = "linear",
    operator: str | Sequence[str] | None = None,
    subject_covariance: Pathlike | pd.DataFrame | None = None,
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    max_permutations: int | None = None,
    cross_validate: int | str | None = None,
    site: str | None = None,
    solver: Literal["exact", "streaming", "sampled"] | None = None,
    cache: Pathlike | Literal[False] | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test each node's whole-brain connectivity against a phenotype, by sKPCR. Nothing is computed yet.

    Structured kernel principal component regression reduces the subjects' connectivity maps of a seed to their
    leading components. The score S_k sums the squared partial correlations of the first k components with the
    phenotype, and the test adapts to the best k. Several kernels or operators give one omnibus test over every
    pair of them, with each pair's own p in ``p_variant``.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    %(components)s
    %(kernel)s
    %(operator)s
    %(subject_covariance)s
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(max_permutations)s
    %(cross_validate)s
    %(site)s
    %(solver)s
    %(cache)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic(node)``, ``p(node)`` and ``score(node, component)``, the paper's S_k, with the permutation
        nulls that `correct` uses. Pass it to `correct`, and then to `save`.

    References
    ----------
    Gong et al. (2019). A powerful and efficient multivariate approach for voxel-level connectome-wide association
    studies. NeuroImage. doi:10.1016/j.neuroimage.2018.12.032.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.skpcr(cohort, design, permutations=199, components=5)
    >>> result.score.dims
    ('node', 'component')
    >>> saved = cw.save(cw.correct(result), "skpcr", report=False, progress=False)
    >>> float(saved.p.min())
    0.005
    """
    return lazy_result("skpcr", **locals())


@with_shared_text
def phewas(
    cohort: Cohort,
    design: Design,
    *,
    permutations: int = 2000,
    max_permutations: int | None = None,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    components: int | None = None,
    kernel: str | Sequence[str] = "linear",
    operator: str | Sequence[str] | None = None,
    subject_covariance: Pathlike | pd.DataFrame | None = None,
    connectivity: Literal["z", "r"] = "z",
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    solver: Literal["exact", "streaming", "sampled"] | None = None,
    cache: Pathlike | Literal[False] | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test each node against many phenotypes by sKPCR, with one set of components. Nothing is computed yet.

    The design's ``test`` may be a pattern such as ``"y*"``, or a file of names. A missing value drops its subject
    for that phenotype alone, and a column that cannot be tested is listed with its reason. A tabulated null
    distribution screens every test, and draws give the p of those that pass the screen.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    permutations : int, default 2000
        How precise the p-values from draws are. A p near 0.005 gets about this many draws, and at least 2,000.
    max_permutations : int, optional
        The most draws of one test: by default 50,000, or `permutations` if that is more. The smallest p-value
        is 1 / (max_permutations + 1).
    %(random_state)s
    %(inference)s
    %(components)s
    %(kernel)s
    %(operator)s
    %(subject_covariance)s
    %(connectivity)s
    %(seed_mask)s
    %(target_mask)s
    %(solver)s
    %(cache)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic``, ``p``, ``p_fdr`` (across phenotypes), ``p_fdr_within``, ``confirmed`` (whether p is from
        draws) and ``draws``, each over (phenotype, node). It also has each phenotype's ``n``, and
        ``reason(skipped)`` if any column was skipped. Its p-values are already corrected.

    References
    ----------
    Gong et al. (2019). A powerful and efficient multivariate approach for voxel-level connectome-wide association
    studies. NeuroImage. doi:10.1016/j.neuroimage.2018.12.032.

    Besag and Clifford (1991). Sequential Monte Carlo p-values. Biometrika 78:301.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test=["diagnosis", "score"], covariates="age")
    >>> result = cw.phewas(cohort, design, components=5)
    >>> result.p_fdr.dims
    ('phenotype', 'node')
    """
    return lazy_result("phewas", **locals())
