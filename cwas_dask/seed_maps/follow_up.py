"""The seed-based map of a cluster: which connections drive it, and in which direction."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cwas_dask.cohort.cohort import Cohort, store_of
from cwas_dask.design.design import Design
from cwas_dask.engine.named_tasks import Shapes, lazy_variables
from cwas_dask.errors import check_choice, listing, warn
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.keys import digest
from cwas_dask.results.attributes import cohort_record, node_coordinates, noting_warnings, result_attributes
from cwas_dask.seed_maps.seed_fits import seed_fits
from cwas_dask.study.study import Aligned

DESCRIPTIVE = (
    "Descriptive only. If these data chose the seed, the effects are inflated and t has no null distribution, "
    "so no p-value is given."
)


@noting_warnings
def follow_up(cohort: Cohort, design: Design, seed_mask: Mask, *, connectivity: str = "z") -> xr.Dataset:
    """Describe how a seed region's connections vary with the phenotype. Nothing is computed yet.

    `seed_mask` is a mask, or a cluster of a result, as in ``result.cluster == 1``.

    Returns a lazy Dataset with, for each node, ``effect`` (the change in Fisher z per unit of the phenotype,
    or between levels), its ``t``, the subjects' ``mean_z``, and ``seed``. It is descriptive, and has no p-values.
    The coordinate ``contrast`` says what a positive effect means. To follow up a result on Pearson's r, give
    ``connectivity="r"``: effects are then changes in r, and the mean is ``mean_r``.
    """
    check_choice("connectivity", connectivity, ("z", "r"))
    store, fisher = store_of(cohort), connectivity == "z"
    aligned = Aligned.of(store, design)
    model, subjects, nodes = aligned.model, aligned.scope.subjects, np.arange(len(store.space))
    if limits := [f"--{role}" for role in model.record["exchangeability"]]:
        warn(
            f"A follow-up draws no permutations, so its effects and t make no allowance for {listing(limits)}. To "
            "adjust for a column, add it to --covariates."
        )
    seeds = select_nodes(store.space, seed_mask, "seed mask")
    contrasts = {name: column for each in model.contrasts.values() for name, column in each.items()}
    key = digest("follow-up", store.data_key(subjects), seeds, model.key, *["r"] * (not fisher))
    shapes: Shapes = dict.fromkeys(("effect", "t"), (("node", "seeds", "contrast"), float))
    fits = lazy_variables(
        seed_fits(replace(aligned.scope, fisher=fisher), model, [seeds], key),
        {**shapes, "mean": (("node", "seeds"), np.float32)},
        {"node": len(nodes), "seeds": 1, "contrast": len(contrasts)},
    )
    variables = {name.replace("mean", f"mean_{connectivity}"): each.isel(seeds=0) for name, each in fits.items()}
    variables["seed"] = xr.Variable("node", np.isin(nodes, seeds))
    provenance = {"note": DESCRIPTIVE, "contrasts": list(contrasts), **model.record, "cohort": cohort_record(store)}
    provenance |= {} if fisher else {"options": {"connectivity": "r"}}
    attrs = result_attributes("follow-up", store.space, key, provenance) | {"note": DESCRIPTIVE}
    coords = node_coordinates(store.space, nodes) | {"contrast": np.array(list(contrasts), object)}
    result = xr.Dataset(variables, coords, attrs)
    return result.squeeze("contrast") if len(contrasts) == 1 else result
