"""How a meta-analysis is reported."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.node_results import NodeResults
from cwas_dask.results.result_kind import Tables


def _dice(result: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(result.dice.values, result["map"].values, result["map"].values).reset_index(names="map")


class Meta(NodeResults):
    title = "Meta-analysis"
    sentence = "The p-values of {sites} sites were combined at each node by {combination}'s method."
    statistic = "combined statistic"

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        record = provenance_of(result)
        return {"sites": len(record["sites"]), "combination": record["options"]["method"].capitalize()}

    @classmethod
    def findings(cls, result: xr.Dataset) -> list[str]:
        lines = super().findings(result)
        if "dice" in result:
            lines.append(f"Dice overlap at {result.attrs['dice_threshold']}:")
            for name, row in zip(result["map"].values, result.dice.values, strict=True):
                lines.append("  " + " ".join(" n/a" if np.isnan(x) else f"{x:.2f}" for x in row) + f"  {name}")
        if "split_half" in result:
            means = pd.DataFrame(result.split_half.values, columns=result.threshold.values).mean()
            overlaps = ", ".join(f"{mean:.2f} at z > {z:g}" for z, mean in means.items())
            lines.append(f"Mean split-half overlap: {overlaps}")
        return lines

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        return super().tables(result, labels) | ({"dice": _dice} if "dice" in result else {})
