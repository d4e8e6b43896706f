"""How a parcellation is reported."""

import numpy as np
import xarray as xr

from cwas_dask.edge_analysis.region_tables import parcel_table
from cwas_dask.errors import counted, listing
from cwas_dask.provenance import AtlasRecord
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import BrainMap, Pictures, ResultKind, Tables
from cwas_dask.results.schema.findings import Findings, Sentence, Verdict

_MOST_DRAWN = 8  # resolutions


def _how_it_fits(atlas: AtlasRecord) -> str:
    empty = len(atlas["coverage"]) - atlas["parcels"]
    poorly_covered = sum(0 < share < 0.5 for share in atlas["coverage"].values())
    return (
        f"{atlas['atlas']}: {counted(atlas['parcels'], 'parcel')}; {empty} empty, {poorly_covered} less than half "
        f"covered; {counted(atlas['nodes_outside'], 'node')} in none."
    )


class Parcellation(ResultKind):
    """The report of BASC, whose result has ``stability``, or of atlases that were applied as they are."""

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
        if "stability" in result:
            return super().described(result)
        return "Nodes were assigned to the parcels of an atlas."

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        if "stability" in result:
            selected = listing(result.resolution.values[result.selected.values], 40)
            text = f"BASC at {counted(result.sizes['resolution'], 'resolution')}. MSTEPS selected {selected}."
            return Findings((Verdict(text, significant=None),))
        first, *others = [_how_it_fits(atlas) for atlas in provenance_of(result)["atlases"]]
        return Findings((Verdict(first, significant=None, details=tuple(map(Sentence, others))),))

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return {"parcels": parcel_table}

    @classmethod
    def overview(cls, result: xr.Dataset) -> Pictures:
        for index in np.flatnonzero(result.selected.values)[:_MOST_DRAWN]:
            yield BrainMap("parcel", result.isel(resolution=index), "A colour for each parcel.")
