"""The methods that give one p for the whole network of regions: taSPU, taNBS and MSNR."""

from typing import Literal

import pandas as pd
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.specs import Numbers
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.edge_analysis.parcel_choice import ParcelSource
from cwas_dask.io.images.atlas import Atlas
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.run import lazy_result


@with_shared_text
def taspu(
    cohort: Cohort,
    design: Design,
    *,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    powers: Numbers | None = None,
    densities: Numbers | None = None,
    penalty: Literal["pooled", "group"] = "pooled",
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test the whole network by the best SPU test over densities, powers and associations. Nothing is computed yet.

    The graphical lasso gives each subject's correlations and partial correlations at several densities. A sum of
    powered scores (SPU) tests each of those networks, and minimum-p tests then adapt over the densities, the
    powers and the two kinds of association.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(parcels)s
    %(atlas_labels)s
    %(resolutions)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    %(powers)s
    %(densities)s
    %(penalty)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``p``, and the levels below it, which are not corrected for the search: ``p_doubly``, ``p_adaptive`` and
        ``p_single``. For the ``best`` single test it has each edge's ``score``, and ``cluster``, which is 1 for the
        50 largest.

    References
    ----------
    Kim and Pan (2015). Highly adaptive tests for group differences in brain functional connectivity. NeuroImage:
    Clinical. doi:10.1016/j.nicl.2015.10.004.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.taspu(cohort, design, atlas="atlas.nii.gz", permutations=199, densities=[0.3, 1])
    >>> result.p.size
    1
    """
    return lazy_result("taspu", **locals())


@with_shared_text
def tanbs(
    cohort: Cohort,
    design: Design,
    *,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    percentiles: Numbers | None = None,
    densities: Numbers | None = None,
    penalty: Literal["pooled", "group"] = "pooled",
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test the whole network by the best NBS test over densities, thresholds and associations. Nothing is computed yet.

    The graphical lasso gives each subject's correlations and partial correlations at several densities. The
    network-based statistic (NBS) tests each of those networks, and minimum-p tests then adapt over the densities,
    the thresholds and the two kinds of association.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    %(parcels)s
    %(atlas_labels)s
    %(resolutions)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    percentiles : str, float or list of float, optional
        The thresholds, as percentiles of the observed ``|t|``. By default they are 10, 25, 50, 75, 90 and 95.
    %(densities)s
    %(penalty)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``p``, and the levels below it, which are not corrected for the search: ``p_doubly``, ``p_adaptive`` and
        ``p_single``. For the ``best`` single test it has each edge's t as ``score``, and its subnetwork as
        ``cluster``.

    References
    ----------
    Kim and Pan (2015). Highly adaptive tests for group differences in brain functional connectivity. NeuroImage:
    Clinical. doi:10.1016/j.nicl.2015.10.004.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.tanbs(cohort, design, atlas="atlas.nii.gz", permutations=199, densities=[0.3, 1])
    >>> result.p.size
    1
    """
    return lazy_result("tanbs", **locals())


@with_shared_text
def msnr(
    cohort: Cohort,
    design: Design,
    *,
    communities: Atlas | pd.DataFrame,
    community_column: str | None = None,
    community_labels: Pathlike | None = None,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Model each network as a low-rank mean, plus sparse effects between communities. Nothing is computed yet.

    This is multi-scale network regression. The tested columns and the covariates are all terms of one model. Its
    penalties are tuned by cross-validation, anew in every draw, and it is judged on a fifth of the subjects that
    is held out.

    Parameters
    ----------
    %(cohort)s
    %(design)s
    communities : path, pair of paths or pandas.DataFrame
        A table with a row for each region, whose column ``community`` gives its community. With an `atlas` it
        may be an image of labels, such as Yeo's networks.
    community_column : str, optional
        The column of the `communities` table, if it is not ``community``.
    community_labels : path, optional
        A file of the numbers and names in the `communities` image.
    %(parcels)s
    %(atlas_labels)s
    %(resolutions)s
    %(permutations)s
    random_state : int, default 0
        The seed of the permutations, the folds and the choice of the held-out subjects.
    %(inference)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``gamma(term, community, other_community)``, the low-rank mean ``theta``, each model's held-out
        ``error``, and ``p``, which tests the tested columns together.

    References
    ----------
    Xia et al. (2020). Multi-scale network regression for brain-phenotype associations. Human Brain Mapping.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.msnr(cohort, design, atlas="atlas.nii.gz", communities="communities.csv", permutations=99)
    >>> result.gamma.dims
    ('term', 'community', 'other_community')
    """
    return lazy_result("msnr", **locals())
