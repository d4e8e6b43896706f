"""Null rates of refined p-values, and their power beside the plain test's.

    python -m tests.validation.small_p [--only tail noise abide power]

It prints the tables in docs/evidence/error-rates.md. `tail` and `power` give arrays to sKPCR's own test; the others run
whole methods on a store.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.methods.nodewise.skpcr import adaptive_regression, scores, unit_components
from cwas_dask.node_analysis.refinement import Refinement
from cwas_dask.numerics.compiled.jit import one_thread
from tests import support
from tests.validation import noisy_cohorts as cohorts

LEVELS = (0.05, 0.01, 0.005, 1e-3, 1e-4, 1e-5)


def skpcr_p(components, table, permutations, most, random_state):
    """The p of `components` (node, subject, component), for the table's `y` given `age`."""
    model = align(cw.Design(table, test="y", covariates="age"), list(table.participant_id))
    draws = Draws(model, permutations, random_state)
    (drawn,) = draws.build()
    units = [unit_components(vectors[None], model.basis) for vectors in components]
    ranks = np.array([adaptive_regression(vectors, drawn)["null_rank"][0] for vectors in units])
    refined = Refinement(draws, most)({"null_rank": ranks[:, None, None]}, lambda seed, _: partial(scores, units[seed]))
    return refined["p"][:, 0] if most else ranks / len(draws)


def independent_nulls(designs, nodes, most, permutations=499, subjects=40, count=8):
    """Heavy-tailed components. Age drives the first and the phenotype, which is skewed or a group of a quarter."""
    p = []
    for design in range(designs):
        rng = np.random.default_rng(design)
        table = cohorts.people(rng, subjects)
        age = (table.age.to_numpy() - 45) / 15
        y = 0.5 * age + rng.exponential(size=subjects)
        components = rng.laplace(size=(nodes, subjects, count))
        components[..., 0] += age
        table["y"] = 1.0 * (y > np.quantile(y, 0.75)) if design % 2 else y
        p.append(skpcr_p(components, table, permutations, most, design))
    return np.array(p)


def rates(label, p):
    """`p` is (independent repeat, test). Each level's rate over the level, with its standard error and count."""
    cells = []
    for level in LEVELS:
        ratios = (p <= level).mean(axis=1) / level
        error = ratios.std(ddof=1) / len(p) ** 0.5
        cells.append(f"{ratios.mean():.2f} ± {error:.2f} ({(p <= level).sum()})" * (p.size * level >= 2))
    print(f"| {label} | {p.size:,} | {' | '.join(cells)} |", flush=True)


def tail(_):
    rates("sKPCR, independent nodes", independent_nulls(20, 50_000, 999_999))


def noise(folder):
    """A quarter of 100 subjects lost 35% of their frames, and 80% of those are patients, against 5% of the others."""
    rng = np.random.default_rng(0)
    study = cohorts.groups(rng, 100, 0.25, 0.35, nodes=300)
    labels = pd.DataFrame({f"y{at}": 1 * (rng.random(100) < 0.05 + 0.75 * study.table.y) for at in range(80)})
    cohort = support.region_cohort(folder / "noise", study.series)
    design = cw.Design(study.table.join(labels), test=list(labels), covariates="age")
    for method in (cw.skpcr, cw.mdmr):
        result = method(cohort, design, permutations=499, max_permutations=99_999, inference="robust")
        rates(f"{method.__name__}, robust, unequal noise", result.p.transpose("phenotype", "node").values)


def abide(folder):
    """Shuffled ages, with sex as a covariate."""
    cohort, table, _ = support.abide(folder)
    rng = np.random.default_rng(0)
    shuffled = pd.DataFrame({f"y{at}": rng.permutation(table.AGE_AT_SCAN) for at in range(200)})
    design = cw.Design(table[["participant_id", "SEX"]].join(shuffled), test=list(shuffled), covariates="SEX")
    for rule in ("permutation", "robust"):
        result = cw.skpcr(cohort, design, permutations=499, max_permutations=99_999, inference=rule)
        rates(f"skpcr, {rule}, ABIDE", result.p.transpose("phenotype", "node").values)


def power(_):
    """130 subjects and 50 components. At these levels the plain test needs no refining, so the two should agree."""
    rng = np.random.default_rng(0)
    table = cohorts.people(rng, 130, y=rng.standard_normal(130))
    for where, size in ((slice(1), 0.33), (slice(10), 0.15), (slice(50), 0.1)):
        features = rng.standard_normal((300, 130, 50))
        features[..., where] += size * table.y.to_numpy()[:, None]
        components = np.linalg.qr(features - features.mean(axis=1, keepdims=True)).Q
        plain, refined = skpcr_p(components, table, 19_999, None, 0), skpcr_p(components, table, 2000, 19_999, 0)
        cells = [f"{np.mean(plain <= at):.2f} / {np.mean(refined <= at):.2f}" for at in (0.01, 0.005, 0.001)]
        print(f"| the first {where.stop} | {' | '.join(cells)} |", flush=True)


def main():
    warnings.filterwarnings("ignore", ".*goes with")
    parts = {part.__name__: part for part in (tail, noise, abide, power)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    print(f"| Null | Tests | {' | '.join(map(str, LEVELS))} |")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"), one_thread():
        for name in arguments.parse_args().only:
            started = time.process_time()
            parts[name](Path(folder))
            print(f"{name}: {time.process_time() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
