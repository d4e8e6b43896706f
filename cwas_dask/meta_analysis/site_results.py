"""Opening the results of several sites, on the nodes that all of them tested."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cwas_dask.errors import InputError, counted, suggestion, warn
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.results.attributes import open_result, space_of
from cwas_dask.results.selected import as_selected

Result = xr.Dataset | Pathlike
SMALLEST_P = 1e-300  # a smaller p is raised to this, so that its logarithm is finite


def on_common_nodes(results: Sequence[Result]) -> tuple[list[str], list[xr.Dataset]]:
    """The results' names, and the results cut to the nodes that all of them tested, in one order."""
    names = [
        f"result {number}" if isinstance(result, xr.Dataset) else str(Location.of(result))
        for number, result in enumerate(results, start=1)
    ]
    sites = [as_selected(open_result(result)) for result in results]
    spaces = [space_of(site) for site in sites]
    for name, site, space in zip(names, sites, spaces, strict=True):
        if "p" not in site or site.p.dims[:1] != ("node",) or not space.same_place(spaces[0]):
            raise InputError(
                f"{name}: it is not a node-wise test on the same grid, mesh or atlas as {names[0]}. Analyse every "
                "site in one space."
            )
        if not _same_phenotypes(site, sites[0]):
            raise InputError(f"{name}: its phenotypes are not those of {names[0]}. Test the same ones at every site.")

    site_nodes = [space.addresses() for space in spaces]
    in_every_site = in_any_site = site_nodes[0]
    for nodes in site_nodes[1:]:
        in_every_site = in_every_site[in_every_site.isin(nodes)]
        in_any_site = in_any_site.union(nodes)
    if not len(in_every_site):
        raise InputError(f"{names[0]}: no node was tested in every result. Use the same mask at every site.")
    lost = len(in_any_site) - len(in_every_site)
    if lost:
        warn(f"{counted(lost, 'node')} left out, not having been tested in every result.")
    cut = [site.isel(node=nodes.get_indexer(in_every_site)) for site, nodes in zip(sites, site_nodes, strict=True)]
    return names, cut


def _same_phenotypes(site: xr.Dataset, other: xr.Dataset) -> bool:
    if site.p.sizes.get("phenotype") != other.p.sizes.get("phenotype"):
        return False
    return "phenotype" not in site.dims or np.array_equal(site.phenotype.values, other.phenotype.values)


def map_of(name: str, site: xr.Dataset, variable: str) -> xr.Variable:
    """A variable of the site called `name`, which must be over its nodes and at most its phenotypes."""
    if variable not in site or set(site[variable].dims) - {"node", "phenotype"}:
        raise InputError(f"{name}: it has no map {variable!r}. {suggestion(variable, list(map(str, site)))}")
    return site[variable].variable
