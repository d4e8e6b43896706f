"""`cw.bwas`, which tests every link between two nodes."""

from typing import Literal

import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.run import lazy_result


@with_shared_text
def bwas(
    cohort: Cohort,
    design: Design,
    *,
    cdt: float = 5.0,
    permutations: int = 0,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    primary: Literal["peak", "cluster"] | None = None,
    fwhm: float | None = None,
    search_region: Literal["mask", "ball"] = "mask",
    clustering: Literal["connected", "paired"] = "connected",
    across_phenotypes: bool = True,
    seed_mask: Mask | None = None,
    target_mask: Mask | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Fit a linear model to every link, and test its peaks and FC clusters. Nothing is computed yet.

    Each link's t is turned into a z. Random field theory corrects the height of a link, and the size of each
    functional connectivity (FC) cluster of neighbouring links. The phenotype must be binary or continuous.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    cdt : float, default 5.0
        The cluster-defining threshold on ``|z|``. Only the links that reach it are kept.
    permutations : int, default 0
        If above 0, this many permutations add their p-values to the random-field ones, from the same pass.
    %(random_state)s
    %(inference)s
    primary : {"peak", "cluster"}, optional
        What gives the verdict: peak height, which is the default, or FC-cluster size, which is best judged with
        `permutations`.
    fwhm : float, optional
        The smoothness in mm. By default, it is estimated from the data.
    search_region : {"mask", "ball"}, default "mask"
        ``"mask"`` is the true shape. ``"ball"`` is a ball of equal volume, as in the authors' code.
    clustering : {"connected", "paired"}, default "connected"
        ``"connected"`` joins links that are neighbours in six dimensions. ``"paired"`` is the paper's pairs of
        voxel clusters, which need `permutations`.
    across_phenotypes : bool, default True
        Whether several phenotypes are one family of tests. If False, each is corrected alone.
    %(seed_mask)s
    %(target_mask)s
    %(site_of_links)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``ma``, ``socs`` and ``gtfce`` for each node. `links` and `fc_clusters` give its tables, and `save`
        writes them. Its p-values are already corrected.

    References
    ----------
    Gong et al. (2018). Statistical testing and power analysis for brain-wide association study. Medical Image
    Analysis 47:15. doi:10.1016/j.media.2018.03.014.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.bwas(cohort, design, cdt=4.5).compute()
    >>> bool(cw.links(result).z.abs().min() >= 4.5)
    True
    """
    return lazy_result("bwas", **locals())
