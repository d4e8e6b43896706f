"""How a parcellation is reported."""


import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.region_tables import parcel_table
from cwas_dask.errors import counted, listing
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import BrainMap, Pictures, ResultKind, Tables


class Parcellation(ResultKind):
    title = "Parcellation"
    sentence = (
        "Parcels were derived by bootstrap analysis of stable clusters (Bellec et al., 2010) from {atoms} atoms, with "
        "{bootstraps} circular block bootstraps of each subject and {group_bootstraps} bootstraps of the group. "
        "Resolutions were selected by MSTEPS (Bellec, 2013)."
    )
    references = {
        "Bellec et al., 2010": "Multi-level bootstrap analysis of stable clusters in resting-state fMRI. "
        "NeuroImage 51:1126.",
        "Bellec, 2013": "Mining the hierarchy of resting-state brain networks: selection of representative clusters "
        "in a multiscale structure. International Workshop on Pattern Recognition in Neuroimaging, 54. "
        "doi:10.1109/PRNI.2013.23.",
    }

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        return super().described(result) if "stability" in result else "Nodes were assigned to the parcels of an atlas."

    @classmethod
    def findings(cls, result: xr.Dataset) -> list[str]:
        if "stability" in result:
            selected = listing(result.resolution.values[result.selected.values], 40)
            return [f"BASC at {counted(result.sizes['resolution'], 'resolution')}. MSTEPS selected {selected}."]
        return [
            f"{atlas['atlas']}: {counted(atlas['parcels'], 'parcel')}; "
            f"{len(atlas['coverage']) - atlas['parcels']} empty, "
            f"{sum(0 < share < 0.5 for share in atlas['coverage'].values())} less than half covered; "
            f"{counted(atlas['nodes_outside'], 'node')} in none."
            for atlas in provenance_of(result)["atlases"]
        ]

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"parcels": parcel_table}

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        for index in np.flatnonzero(result.selected.values)[:8]:
            yield BrainMap("parcel", result.isel(resolution=index), "A colour for each parcel.")
