"""Null rates of `phewas` for each kind of phenotype, on simulated cohorts and on ABIDE.

Every phenotype is drawn independently of the connectivity's mean, and a tenth of its values are missing.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import cwas_dask as cw
from tests import support
from tests.validation import noisy_cohorts

SUBJECTS, NODES, LEVELS = 130, 200, (0.05, 1e-3, 1e-4)

# From a generator, the shape (subject, phenotype), and which subjects have short scans.
KINDS = {
    "normal": lambda rng, shape, _: rng.standard_normal(shape),
    "binary": lambda rng, shape, _: 1.0 * (rng.random(shape) < 0.4),
    "three levels": lambda rng, shape, _: rng.choice(np.array(list("abc"), object), shape, p=[0.5, 0.3, 0.2]),
    "log-normal": lambda rng, shape, _: rng.lognormal(size=shape),
    "t, 2 df": lambda rng, shape, _: rng.standard_t(2, shape),
    "rare, 5%": lambda rng, shape, _: 1.0 * (rng.random(shape).argsort(axis=0) < 0.05 * shape[0]),
    "half missing": lambda rng, shape, _: np.where(rng.random(shape) < 4 / 9, np.nan, rng.standard_normal(shape)),
    "wider when short": lambda rng, shape, short: rng.standard_normal(shape) * (1 + 2 * short[:, None]),
    "commoner when short": lambda rng, shape, short: 1.0 * (rng.random(shape) < 0.1 + 0.5 * short[:, None]),
}


def simulated(rng, subjects=SUBJECTS, nodes=NODES):
    """Series, covariates, and the quarter of subjects who have lost 35% of their frames."""
    short = np.arange(subjects) < subjects // 4
    return noisy_cohorts.scans(rng, 1 - 0.35 * short, nodes=nodes), noisy_cohorts.people(rng, subjects), short


def abide(rng):
    """The same, from the NYU site."""
    series, table = noisy_cohorts.abide_cc200()
    chosen = rng.choice(np.flatnonzero(table.site == "NYU"), SUBJECTS, False)
    short = np.arange(SUBJECTS) < SUBJECTS // 4
    scans = [series[subject] for subject in chosen]
    series = [scan[: int(len(scan) * (1 - 0.35 * cut))] for scan, cut in zip(scans, short, strict=True)]
    return series, pd.DataFrame({"participant_id": support.ids(SUBJECTS), "age": table.age.values[chosen]}), short


SOURCES = {"simulated": simulated, "ABIDE": abide}


def null_result(rng, cohort, people, short, kind, count, **options):
    columns = pd.DataFrame(KINDS[kind](rng, (len(short), count), short)).add_prefix("y")
    table = people.join(columns.mask(rng.random(columns.shape) < 0.1))
    with warnings.catch_warnings(action="ignore", category=cw.CwasWarning):
        design = cw.Design(table, test="y*", covariates="age")
        lazy = cw.phewas(cohort, design, random_state=int(rng.integers(2**31)), workers=1, **options)
    return lazy[["p", "confirmed"]].compute()


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--cohorts", type=int, default=3, help="of each source")
    arguments.add_argument("--phenotypes", type=int, default=200, help="of each kind, in each cohort")
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments.add_argument("--sources", nargs="+", choices=SOURCES, default=SOURCES)
    arguments.add_argument("--inference", default="auto")
    options = arguments.parse_args()
    print("| Data | Phenotype | robust | p ≤ 0.05 | p ≤ 0.001 | p ≤ 0.0001 | count, of expected |\n" + "|---" * 7 + "|")
    for name in options.sources:
        results = {kind: [] for kind in options.kinds}
        for seed in range(options.cohorts):
            series, people, short = SOURCES[name](np.random.default_rng(seed))
            with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
                cohort = support.region_cohort(Path(folder), series)
                for kind, found in results.items():
                    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
                    rules = {"inference": options.inference, "max_permutations": 19_999}
                    found.append(null_result(rng, cohort, people, short, kind, options.phenotypes, **rules))
        results["all kinds"] = [result for found in results.values() for result in found]
        for kind, found in results.items():
            p = np.concatenate([result.p.values.ravel() for result in found])
            robust = np.mean(np.concatenate([result.inference.values for result in found]) == "robust")
            rates = " | ".join(f"{np.mean(p <= level) / level:.2f}" for level in LEVELS)
            counts = f"{np.sum(p <= LEVELS[-1])} of {p.size * LEVELS[-1]:.0f}"
            print(f"| {name} | {kind} | {robust:.0%} | {rates} | {counts} |", flush=True)


if __name__ == "__main__":
    main()
