"""sKPCR at the COBRE size with 16-bit products and with float32, against the float64 definition on some seeds.

python -m tests.validation.precision scratch
"""

import os

import dask
import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.arguments.specs import Spec
from cwas_dask.cohort.cohort import store_of
from cwas_dask.space.operators import operator_matrix
from tests import definitions
from tests.benchmarks import measure
from tests.benchmarks.cobre import FRAMES, SUBJECTS

SEEDS, COMPONENTS = 96, 50


def exact_scores(store, seeds, table):
    z = np.empty((len(seeds), SUBJECTS, len(store.space)))
    for subject in range(SUBJECTS):
        series = np.float64(store.read(subject, np.arange(len(store.space))))
        z[:, subject] = np.arctanh((series[:, seeds].T @ series).clip(-0.9999, 0.9999))
    z[np.arange(len(seeds)), :, seeds] = 0
    weights = operator_matrix(Spec("laplacian"), store.space)
    vectors = (definitions.components(definitions.gram(own, weights), COMPONENTS) for own in z)
    return np.array([definitions.scores(each, table.score.values, table.age.values) for each in vectors])


def main():
    options = measure.parser(__doc__).parse_args()
    store, table = measure.simulated(options.folder, options.mask, SUBJECTS, FRAMES)
    cohort, design = cw.open_cohort(store), cw.Design(table, test="score", covariates="age")
    seeds, found = np.linspace(0, cohort.n_nodes - 1, SEEDS).astype(int), {}
    exact = exact_scores(store_of(cohort), seeds, pd.read_csv(table, sep="\t"))
    for label, float32 in (("16 bits", "0"), ("float32", "1")):
        os.environ["CWAS_FLOAT32"] = float32
        mask = np.isin(np.arange(cohort.n_nodes), seeds)
        with dask.config.set(scheduler="synchronous"):
            result = cw.skpcr(
                cohort, design, components=COMPONENTS, seed_mask=mask, cache=False, inference="permutation"
            )
            found[label] = result.compute()
        errors = abs(found[label].score.values - exact)
        print(
            f"{label}: scores of {exact.mean():.2f} err by {np.median(errors):.1e} (median), {errors.max():.1e} (most)"
        )
    apart = abs(found["16 bits"].null_rank.values.astype(int) - found["float32"].null_rank.values)
    extreme = found["float32"].null_rank.values <= 100
    print(f"at p ≤ 0.05, ranks differ in {(apart[extreme] > 0).mean():.1%}, by {apart[extreme].max()} at most")


if __name__ == "__main__":
    main()
