"""False-positive rates of every method and correction, on simulated cohorts with random phenotypes.

python -m tests.validation.error_rates  # prints the table in docs/evidence/error-rates.md
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from scipy import stats

import cwas_dask as cw
from cwas_dask.simulate.population import familial
from tests import support

METHODS = {
    "sKPCR, linear": (cw.skpcr, {}),
    "sKPCR, polynomial": (cw.skpcr, {"kernel": "polynomial"}),
    "sKPCR, sigmoid": (cw.skpcr, {"kernel": "sigmoid"}),
    "sKPCR, Gaussian": (cw.skpcr, {"kernel": "gaussian"}),
    "sKPCR, normalised Laplacian": (cw.skpcr, {"operator": "normalised-laplacian"}),
    "sKPCR, Gaussian field": (cw.skpcr, {"operator": "gaussian"}),
    "KPCR": (cw.skpcr, {"operator": "identity"}),
    "sKPCR, omnibus": (cw.skpcr, {"kernel": "linear,polynomial"}),
    "MDMR": (cw.mdmr, {}),
    "LSKM": (cw.lskm, {"kernel": "gaussian"}),
    "aSPU": (cw.aspu, {}),
    "voxel-based BWAS": (cw.bwas_voxel, {}),
}
FAMILY = {"family": "family", "zygosity": "zygosity"}
# A row's method, whether subjects are related, whether the phenotype has three levels, and its blocks.
ROWS = {name: (name, False, False, {}) for name in METHODS} | {
    "sKPCR, three groups within strata": ("sKPCR, linear", False, True, {"strata": "sex"}),
    "families, free: sKPCR": ("sKPCR, linear", True, False, {}),
    "families, free: MDMR": ("MDMR", True, False, {}),
    "families, blocks: sKPCR": ("sKPCR, linear", True, False, FAMILY),
    "families, blocks: MDMR": ("MDMR", True, False, FAMILY),
}
CORRECTIONS = {
    "FDR": "p_fdr",
    "peak": "p_fwe_peak",
    "size": "p_fwe_cluster",
    "mass": "p_fwe_mass",
    "TFCE": "p_fwe_tfce",
}


def one_cohort(seed, rows=tuple(ROWS), phenotypes=50):
    """For each row, (phenotype, column): the share of nodes with p ≤ 0.05, and whether each correction erred."""
    outcomes = {}
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="synchronous"):
        mask = support.write_volume(Path(scratch, "mask.nii"), np.ones((5, 6, 4), bool))
        for related in {ROWS[row][1] for row in rows}:
            files = cw.simulate_cohort(f"{scratch}/{related}", mask=mask, effect=0, families=related, random_state=seed)
            cohort = cw.ingest(files.scans, f"{scratch}/{related}.zarr", mask=mask, progress=False)
            people = pd.read_csv(files.phenotypes, sep="\t")
            # Age drives both the phenotypes and a network.
            traits = (
                familial(np.random.default_rng([1, seed]), people, phenotypes)
                + stats.zscore(people[["age"]].to_numpy()) / 2
            )
            for row in (row for row in rows if ROWS[row][1] == related):
                name, _, grouped, blocks = ROWS[row]
                values = np.array(["low", "mid", "high"])[np.digitize(traits, [-0.5, 0.5])] if grouped else traits
                columns = pd.DataFrame(values).add_prefix("y")
                design = cw.Design(people.join(columns), test=list(columns), covariates="age", **blocks)
                method, options = METHODS[name]
                raw = method(
                    cohort, design, permutations=199, inference="permutation", random_state=seed, workers=1, **options
                )
                result = cw.correct(raw, cluster_p=0.02, across_phenotypes=False).compute()
                erred = [(result[variable] <= 0.05).any("node") for variable in CORRECTIONS.values()]
                outcomes[row] = np.transpose([(result.p <= 0.05).mean("node"), *erred])
    return outcomes


def main():
    with ProcessPoolExecutor() as pool:
        cohorts = list(pool.map(one_cohort, range(12)))
    print("| Test | uncorrected | " + " | ".join(CORRECTIONS) + " |\n" + "|---" * (len(CORRECTIONS) + 2) + "|")
    for row in ROWS:
        # A cohort's phenotypes share its scans and permutations, so the interval comes from the cohorts' rates.
        rates = 100 * np.array([cohort[row].mean(axis=0) for cohort in cohorts])
        margins = stats.t.isf(0.025, len(rates) - 1) * stats.sem(rates)
        print(
            f"| {row} | "
            + " | ".join(f"{a:.1f} ± {b:.1f}" for a, b in zip(rates.mean(axis=0), margins, strict=True))
            + " |"
        )


if __name__ == "__main__":
    main()
