"""A result in a few lines."""

from typing import TYPE_CHECKING

from cwas_dask.errors import counted
from cwas_dask.io.retry import redact

if TYPE_CHECKING:
    import xarray as xr

_CORRECTIONS = {
    "p": "uncorrected",
    "p_fdr": "FDR",
    "p_bonferroni": "Bonferroni",
    "p_fwe_peak": "FWE, peak",
    "p_fwe_cluster": "FWE, cluster size",
    "p_fwe_mass": "FWE, cluster mass",
    "p_fwe_tfce": "FWE, TFCE",
}


def summarise(result: "xr.Dataset", out: str) -> None:
    method = result.attrs["method"] + " (streaming solver)" * (result.attrs.get("solver") == "streaming")
    for phenotype in result.phenotype.values if "phenotype" in result.dims else [None]:
        one, title = (
            (result, method) if phenotype is None else (result.sel(phenotype=phenotype), f"{method}, {phenotype}")
        )
        if one.sizes["node"] == 1:
            print(
                f"{title}: "
                + ", ".join(f"{name} {one[name].item():.5g}" for name in ("statistic", "r2", "p") if name in one)
            )
            continue
        print(
            f"{title}: {counted(one.sizes['node'], 'node')}, smallest p {float(one.p.min()):.2g}. Nodes with p <= 0.05:"
        )
        spatial = "region" not in one.coords
        for name, label in _CORRECTIONS.items():
            if name in one and (spatial or not name.endswith(("cluster", "mass", "tfce"))):
                print(f"  {label:18}{int((one[name] <= 0.05).sum()):8,}")
    print(f"Results are in {redact(out)}")
