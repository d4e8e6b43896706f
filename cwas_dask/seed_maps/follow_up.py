"""The seed-based map of a cluster: which connections drive it, and in which direction."""

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.design.design import Design
from cwas_dask.engine.named_tasks import Shapes, lazy_variables
from cwas_dask.errors import check_choice, listing, warn
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.keys import digest
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import cohort_record, node_coordinates, noting_warnings, result_attributes
from cwas_dask.seed_maps.seed_fits import seed_fits
from cwas_dask.study.study import Aligned

DESCRIPTIVE = (
    "Descriptive only. If these data chose the seed, the effects are inflated and t has no null distribution, "
    "so no p-value is given."
)


@noting_warnings
@with_shared_text
def follow_up(cohort: Cohort, design: Design, seed_mask: Mask, *, connectivity: Literal["z", "r"] = "z") -> xr.Dataset:
    """Describe how a seed region's connections vary with the phenotype. Nothing is computed yet.

    Each node's connectivity with the seed's mean series is regressed on the design. This is descriptive, and gives no
    p-values: if these data chose the seed, the effects are inflated.

    Parameters
    ----------
    %(cohort)s
    design : Design
        The phenotypes to describe, and the covariates.
    seed_mask : path, pair of paths or array of bool
        The seed: a mask in the cohort's format, or a cluster of a result, as in ``result.cluster == 1``.
    connectivity : {"z", "r"}, default "z"
        Fisher's z, or Pearson's r to follow up a result on r. With ``"r"``, the effects are changes in r, and the mean
        is ``mean_r``.

    Returns
    -------
    xarray.Dataset
        A lazy result. For each node it has ``effect`` (the change in Fisher z per unit of the phenotype, or between
        levels), its ``t``, the subjects' ``mean_z``, and whether it is in the ``seed``. The coordinate ``contrast``
        says what a positive effect means.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> import xarray as xr
    >>> seed = xr.open_zarr("results/result.zarr").cluster == 1
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> maps = cw.follow_up(cw.open_cohort("cohort.zarr"), design, seed).compute()
    >>> maps.contrast.item()
    'diagnosis: patient vs control'
    """
    check_choice("connectivity", connectivity, ("z", "r"))
    store = store_of(cohort)
    fisher = connectivity == "z"
    aligned = Aligned.of(store, design)
    model = aligned.model
    nodes = np.arange(len(store.space))
    limits = [f"--{role}" for role in model.record["exchangeability"]]
    if limits:
        warn(
            f"A follow-up draws no permutations, so its effects and t make no allowance for {listing(limits)}. To "
            "adjust for a column, add it to --covariates."
        )
    seeds = select_nodes(store.space, seed_mask, "seed mask")
    contrasts: dict[str, np.ndarray] = {}
    for phenotype_contrasts in model.contrasts.values():
        contrasts |= phenotype_contrasts
    key_parts = ["follow-up", store.data_key(aligned.scope.subjects), seeds, model.key]
    if not fisher:
        key_parts.append("r")
    key = digest(*key_parts)

    shapes: Shapes = dict.fromkeys(("effect", "t"), (("node", "seeds", "contrast"), float))
    fits = lazy_variables(
        seed_fits(replace(aligned.scope, fisher=fisher), model, [seeds], key),
        {**shapes, "mean": (("node", "seeds"), np.float32)},
        {"node": len(nodes), "seeds": 1, "contrast": len(contrasts)},
    )
    variables = {
        "effect": fits["effect"].isel(seeds=0),
        "t": fits["t"].isel(seeds=0),
        f"mean_{connectivity}": fits["mean"].isel(seeds=0),
        "seed": xr.Variable("node", np.isin(nodes, seeds)),
    }
    provenance: Provenance = {
        "note": DESCRIPTIVE,
        "contrasts": list(contrasts),
        **model.record,
        "cohort": cohort_record(store),
    }
    if not fisher:
        provenance["options"] = {"connectivity": "r"}
    attrs = result_attributes("follow-up", store.space, key, provenance) | {"note": DESCRIPTIVE}
    coords = node_coordinates(store.space, nodes) | {"contrast": np.array(list(contrasts), object)}
    result = xr.Dataset(variables, coords, attrs)
    return result.squeeze("contrast") if len(contrasts) == 1 else result
