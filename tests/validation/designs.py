"""Null rates and power of the designs with visits, interactions and contrasts.

    python -m tests.validation.designs

It prints the tables in docs/evidence/error-rates.md. Each cohort serves several random phenotypes.
"""

import logging
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import dask
import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.space.space import region_space, volume_space
from tests import visits
from tests.validation import noisy_cohorts
from tests.validation.unequal_noise import RULES, markdown

GRID = volume_space(np.ones((4, 3, 3), bool), np.diag([3.0, 3, 3, 1]))
PLANTED = len(GRID) // 4
NODE_WISE = {"sKPCR": cw.skpcr, "MDMR": cw.mdmr, "LSKM": cw.lskm, "aSPU": cw.aspu, "voxel BWAS": cw.bwas_voxel}
SUBJECTS, COHORTS, PHENOTYPES = 60, 8, 16

# For each: the visits, what is tested, and whether the series are real.
DESIGNS = {
    "between subjects": (3, "group", False),
    "paired": (2, "time", False),
    "slope": (3, "time", False),
    "group × visit": (2, "group:session", False),
    "group × years": (3, "group:years", False),
    "group × age": (1, "group:age", False),
    "one level against another": (1, "level", False),
    "ABIDE halves, between subjects": (2, "group", True),
    "ABIDE halves, paired": (2, "time", True),
    "ABIDE halves, group × visit": (2, "group:session", True),
}


def random_column(rng, table, tested):
    """A phenotype, and the size of its effect on each scan if it had one."""
    if tested == "time":  # running forwards or backwards in each subject
        time = table.years * rng.choice([-1, 1], SUBJECTS)[table.person]
        return time, (time - time.groupby(table.person).transform("min")) / (table.session.max() - 1)
    patient = rng.permutation(np.arange(SUBJECTS) < 0.4 * SUBJECTS)[table.person]
    column = np.where(patient, "patient", "control")
    if tested == "level":
        return np.where(table.person % 3 == 0, "other", column), patient * 1.0
    by = {"session": table.session - 1, "years": table.years / 2, "age": (table.age - 20) / 50}
    return column, patient * np.asarray(by.get(tested.partition(":")[2], 1.0))


def cohort(folder, rng, label, planted):
    """Strong stable differences, a fifth of the later visits missing, and main effects that the test must ignore."""
    count, tested, real = DESIGNS[label]
    table = visits.long_table(rng, SUBJECTS, count, 0.2)
    columns = [random_column(rng, table, tested) for _ in range(1 if planted else PHENOTYPES if count > 1 else 4)]
    table = table.assign(**{f"y{at}": column for at, (column, _) in enumerate(columns)})
    variance = planted * columns[0][1] + (":" in tested) * (table.years + table.age / 70) / 2
    variance += (tested == "level") * (table.person % 3 == 0)
    if real:
        whole = noisy_cohorts.abide(rng, subjects=SUBJECTS, labels="age")[0]
        series = [np.array_split(whole[row.person], 2)[row.session - 1][:, : len(GRID)] for row in table.itertuples()]
        series = [((each - each.mean(axis=0)) / each.std(axis=0)).astype(np.float32) for each in series]
        for each, size in zip(series, variance, strict=True):
            each[:, :PLANTED] += (size / 5) ** 0.5 * rng.normal(size=(len(each), 1))
    else:
        series = visits.scans(rng, table, len(GRID), 80, np.sqrt(variance), spread=0.15 * (count > 2))
    names = [
        f"y{at}" + {"level": ": patient vs control"}.get(tested, "".join(tested.partition(":")[1:]))
        for at in range(len(columns))
    ]
    spaces = GRID, region_space(list(map(str, range(len(GRID)))))
    return *(visits.cohort_apart(f"{folder}/{each.kind}", each, table, series) for each in spaces), table, names


def shares(store, regions, table, names, rule, seed, planted):
    """By test, each phenotype's share of p ≤ 0.05: at all nodes and links, or at the planted ones."""
    nodes, options = PLANTED if planted else len(GRID), {"random_state": seed, "inference": rule, "workers": 1}
    seeds, found = np.isin(np.arange(len(GRID)), np.linspace(0, nodes - 1, 9).round()), {}
    designs = [cw.Design(table, test=name, covariates="motion") for name in names]
    together = [cw.Design(table, test=names, covariates="motion")] if "vs" not in names[0] else designs
    for name, method in NODE_WISE.items():
        own = {"cache": False} if method is cw.skpcr else {}
        p = [method(store, each, permutations=199, seed_mask=seeds, **options, **own).p.values for each in together]
        found[name] = (np.column_stack(p) <= 0.05).mean(axis=0)
    inside, links = np.arange(len(GRID)) < nodes, []
    for design in together:
        kept = cw.links(cw.bwas(store, design, cdt=1.959964, seed_mask=inside, target_mask=inside, **options))
        links += (
            kept.phenotype.value_counts().reindex(names, fill_value=0).tolist() if "phenotype" in kept else [len(kept)]
        )
    found["BWAS links"] = np.array(links) / (nodes * (nodes - 1) / 2)
    upper = np.triu_indices(nodes, 1)
    p = np.concatenate(
        [
            cw.glm(regions, each, permutations=1, **options).p.values.reshape(-1, len(GRID), len(GRID))
            for each in together
        ]
    )
    found["GLM"] = (p[:, *upper] <= 0.05).mean(axis=1)
    found["NBS, FWE"] = np.array(
        [cw.nbs(regions, each, permutations=99, cluster_p=0.01, **options).p_fwe.min() <= 0.05 for each in designs]
    )
    return found


def one_cohort(label, seed, planted):
    logging.disable(logging.CRITICAL)
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        dask.config.set(scheduler="synchronous"),
    ):
        store, regions, table, names = cohort(folder, np.random.default_rng([seed, 15]), label, planted)
        found = {rule: shares(store, regions, table, names, rule, seed, planted) for rule in RULES[:2]}
        designs = (cw.Design(table, test=name, covariates="motion") for name in names)
        robust = [cw.mdmr(store, each).attrs["inference"] == "robust" for each in designs]
    return found | {
        "auto": {test: np.where(robust, found["robust"][test], own) for test, own in found["permutation"].items()}
    }


def rates(cohorts):
    rows = defaultdict(dict)
    for rule, test in product(RULES, cohorts[0]["auto"]):
        rows[rule][test] = np.concatenate([each[rule][test] for each in cohorts]).mean()
    return pd.DataFrame(rows).T


def main():
    with ProcessPoolExecutor() as pool:
        for title, planted in (("null", 0), ("power", 1.5)):
            found = {}
            for label, (count, _, _) in DESIGNS.items():
                repeats = COHORTS * (1 if count > 1 or planted else 3)
                found[label] = rates(list(pool.map(one_cohort, [label] * repeats, range(repeats), [planted] * repeats)))
            if planted:  # in one scan, the subjects' stable differences hide the usual size
                strong = pool.map(one_cohort, ["group × age"] * COHORTS, range(COHORTS), [8 * planted] * COHORTS)
                found["group × age, 8 times the variance"] = rates(list(strong))
            print(markdown(pd.concat(found), title), flush=True)


if __name__ == "__main__":
    main()
