"""How a meta-analysis is reported."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.node_results import NodeResults
from cwas_dask.results.result_kind import Tables
from cwas_dask.results.schema.findings import Detail, Findings, Row, Sentence


def _dice_table(result: xr.Dataset) -> pd.DataFrame:
    names = result["map"].values
    return pd.DataFrame(result.dice.values, index=names, columns=names).reset_index(names="map")


class Meta(NodeResults):
    """A node-wise report, which also tells how well the sites' maps overlap."""

    title = "Meta-analysis"
    sentence = "The p-values of {sites} sites were combined at each node by {combination}'s method."
    statistic = "combined statistic"

    @classmethod
    def facts(cls, result: xr.Dataset) -> dict[str, Any]:
        record = provenance_of(result)
        return {"sites": len(record["sites"]), "combination": record["options"]["method"].capitalize()}

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        remarks: list[Detail] = []
        if "dice" in result:
            remarks.append(Sentence(f"Dice overlap at {result.attrs['dice_threshold']}:"))
            for name, overlaps in zip(result["map"].values, result.dice.values, strict=True):
                cells = [" n/a" if np.isnan(overlap) else f"{overlap:.2f}" for overlap in overlaps]
                remarks.append(Row(f"{' '.join(cells)}  {name}"))
        if "split_half" in result:
            means = pd.DataFrame(result.split_half.values, columns=result.threshold.values).mean()
            by_threshold = ", ".join(f"{mean:.2f} at z > {z:g}" for z, mean in means.items())
            remarks.append(Sentence(f"Mean split-half overlap: {by_threshold}"))
        return super().findings(result).with_remarks(*remarks)

    @classmethod
    def tables(cls, result: xr.Dataset, labels: np.ndarray | None = None) -> Tables:
        tables = super().tables(result, labels)
        if "dice" in result:
            tables["dice"] = _dice_table
        return tables
