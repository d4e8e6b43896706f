"""Pictures of results, as `cw.plot.slices(result)` and so on.

Each takes a saved result or its folder, and returns a Matplotlib figure that displays in a notebook and has `savefig`.
Where a result has several phenotypes or resolutions, choose one first, as in ``result.sel(phenotype="age")``.
"""

from cwas_dask.plot.brain import follow_up, glass_brain, slices, surface, viewer
from cwas_dask.plot.charts import adaptive, components, discovery_rate, power, qq, regions
from cwas_dask.plot.driver_plots import drivers
from cwas_dask.plot.networks import communities, edges, fc_clusters, manhattan, subnetworks
from cwas_dask.plot.phenome_plots import phenome, phenome_qq

__all__ = [
    "adaptive",
    "communities",
    "components",
    "discovery_rate",
    "drivers",
    "edges",
    "fc_clusters",
    "follow_up",
    "glass_brain",
    "manhattan",
    "phenome",
    "phenome_qq",
    "power",
    "qq",
    "regions",
    "slices",
    "subnetworks",
    "surface",
    "viewer",
]
