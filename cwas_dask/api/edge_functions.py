"""The methods that fit a linear model to each edge between regions: the connectome GLM and the NBS."""

from typing import Literal

import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.specs import Numbers
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.edge_analysis.parcel_choice import ParcelSource
from cwas_dask.io.images.node_maps import Mask
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.run import lazy_result
from cwas_dask.study.network_choice import NetworkSource


@with_shared_text
def glm(
    cohort: Cohort,
    design: Design | None = None,
    *,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    fdr: float = 0.05,
    baseline: Cohort | None = None,
    seed: str | None = None,
    seed_mask: Mask | None = None,
    networks: NetworkSource | None = None,
    network_column: str | None = None,
    network_labels: Pathlike | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Fit a linear model to each connection between and within parcels. Nothing is computed yet.

    The false discovery rate is controlled at each resolution, and an omnibus permutation test asks whether there
    are more discoveries over all resolutions than chance gives. With `networks`, each pair of networks, and each
    network with itself, is also tested by the mean t of its edges.

    Parameters
    ----------
    %(cohort)s
    design : Design, optional
        The phenotypes to test, the covariates, and which subjects are exchangeable. It may be left out only with
        a `baseline`.
    %(parcels)s
    %(atlas_labels)s
    %(resolutions)s
    %(permutations)s
    %(random_state)s
    %(inference)s
    fdr : float, default 0.05
        The false discovery rate at which a connection counts as a discovery.
    baseline : Cohort, optional
        The same subjects' other runs. The differences from them are analysed: their mean if the design tests no
        column or is left out, and otherwise their relation to the phenotype.
    seed : str, optional
        The name of the parcel whose connections are mapped in ``seed_t``. By default, it is the parcel with the
        most discoveries.
    seed_mask : path, pair of paths or array of bool, optional
        In place of `seed`, a mask. The seed is the parcel under it.
    %(networks)s
    %(network_column)s
    %(network_labels)s
    %(site_of_links)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``effect``, ``t`` (or ``F``), ``p``, ``p_fdr`` and ``p_fwe_peak`` over (source, target), the
        ``p_omnibus`` of all resolutions, and the maps ``discovery_rate`` and ``seed_t``. ``r`` is the partial
        correlation, with its 95% interval from ``r_low`` to ``r_high``. Pairs of networks have ``p_network`` and
        ``p_fwe_network``. Its p-values are already corrected.

    References
    ----------
    Bellec et al. (2015). Impact of the resolution of brain parcels on connectome-wide association studies in fMRI.
    NeuroImage. doi:10.1016/j.neuroimage.2015.07.071.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.glm(cohort, design, atlas="atlas.nii.gz", permutations=199)
    >>> result.p_fdr.dims
    ('source', 'target')
    """
    return lazy_result("glm", **locals())


@with_shared_text
def nbs(
    cohort: Cohort,
    design: Design,
    *,
    atlas: ParcelSource | None = None,
    atlas_labels: Pathlike | None = None,
    resolutions: Numbers | None = None,
    permutations: int = 2000,
    random_state: int = 0,
    inference: Literal["auto", "permutation", "robust"] = "auto",
    cluster_p: float | None = None,
    cdt: float | None = None,
    measure: Literal["extent", "intensity", "threshold-free"] = "extent",
    signs: Literal["apart", "together"] = "apart",
    networks: NetworkSource | None = None,
    network_column: str | None = None,
    network_labels: Pathlike | None = None,
    site: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Test connected subnetworks of the edges that relate to a phenotype. Nothing is computed yet.

    This is the network-based statistic. The edges that pass a threshold form subnetworks, and the size of each is
    compared with that of the largest in every permutation.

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
    cluster_p : float, optional
        The two-sided p that an edge must pass. By default it is 0.001.
    cdt : float, optional
        In place of `cluster_p`, a threshold on ``|t|``. For a phenotype of several columns, it is an F.
    measure : {"extent", "intensity", "threshold-free"}, default "extent"
        A subnetwork's size. ``"extent"`` is its number of edges, and ``"intensity"`` their summed excess over
        the threshold. With ``"threshold-free"``, each edge gets a score, ``tfce``, from its subnetworks at all
        thresholds, and its own ``p_fwe``; the significant edges then form the clusters.
    signs : {"apart", "together"}, default "apart"
        Whether edges that rise and edges that fall form subnetworks apart or together. Either way the test is
        two-sided. Together, the excess is that of F = t².
    %(networks)s
    %(network_column)s
    %(network_labels)s
    %(site_of_links)s
    %(workers)s
    %(memory)s

    Returns
    -------
    xarray.Dataset
        Lazy ``t``, ``p``, ``cluster`` (from 1, the largest; 0 for none), ``excess`` and the subnetwork's ``p_fwe``
        over (source, target), and each node's ``degree`` in the subnetworks with p ≤ 0.05. Effect sizes, networks
        and sites are as for `glm`. Its p-values are already corrected.

    References
    ----------
    Zalesky et al. (2010). Network-based statistic: identifying differences in brain networks. NeuroImage 53:1197.

    Baggio et al. (2018). Statistical inference in brain graphs using threshold-free network-based statistics. Human
    Brain Mapping.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis", covariates="age + sex")
    >>> result = cw.nbs(cohort, design, atlas="atlas.nii.gz", permutations=199, measure="intensity")
    >>> result.p_fwe.dims
    ('source', 'target')
    """
    return lazy_result("nbs", **locals())
