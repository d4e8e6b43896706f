"""Cross-validated effect sizes under the null and with a planted effect, and how often a site is singled out.

    python -m tests.validation.effect_sizes [--cohorts 50]

It prints the tables in docs/guides/effects.md. Arrays go straight to sKPCR's components and the effects, with no store.
"""

import argparse
import json
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.node_analysis.effects import Effects
from cwas_dask.numerics.statistics.kernel_pca import leading_components
from cwas_dask.results.site_table import odd_site
from tests.validation import noisy_cohorts as cohorts

SEEDS = 4


def confounded(rng, subjects):
    """Age drives both the phenotype and the connectivity."""
    table = cohorts.people(rng, subjects)
    age = (table.age.to_numpy() - 45) / 14
    size = cohorts.SOURCES * cohorts.NODES
    traits = rng.standard_normal((subjects, size)) + np.outer(age, rng.standard_normal(size))
    table["y"] = 2 * age + rng.standard_normal(subjects)
    return cohorts.Study(cohorts.scans(rng, np.ones(subjects), traits), table, {"covariates": "age"})


def abide(rng, subjects):
    """Real series from the four largest sites, with the diagnoses shuffled within each."""
    series, table = cohorts.abide_cc200()
    chosen = rng.choice(np.flatnonzero(table.site.isin(table.site.value_counts().index[:4])), subjects, replace=False)
    table, regions = table.iloc[chosen].reset_index(drop=True), rng.permutation(200)
    y = table.groupby("site").diagnosis.transform(lambda own: rng.permutation(own.to_numpy()))
    table = cohorts.people(rng, subjects, y=y, site=table.site).assign(age=table.age)
    return cohorts.Study([series[at][:, regions] for at in chosen], table, {"covariates": "age + site"})


def at_sites(rng, subjects, effects):
    """A score whose effect has its own size at each site."""
    site, y = np.arange(subjects) % len(effects), rng.standard_normal(subjects)
    traits = rng.standard_normal((subjects, cohorts.SOURCES * cohorts.NODES))
    traits[:, : cohorts.NODES] += np.outer(y * np.take(effects, site), rng.standard_normal(cohorts.NODES))
    table = cohorts.people(rng, subjects, y=y, site=site)
    return cohorts.Study(cohorts.scans(rng, np.ones(subjects), traits), table, {"covariates": "age + C(site)"})


def sizes(study, folds=None, robust=False, site=None):
    """The effects' options, and the first few nodes' outputs."""
    design = cw.Design(study.table, test="y", **study.options)
    model = align(design, list(study.table.participant_id), labels=["site"] * ("site" in study.table))
    model = replace(model, robust=frozenset(["y"] * robust))
    effects, found = Effects.choose(Draws(model, 1, 0), folds, site), []
    unit = [(each - each.mean(axis=0)) / each.std(axis=0) / len(each) ** 0.5 for each in study.series]
    maps = np.arctanh(np.array([each[:, :SEEDS].T @ each[:, SEEDS:] for each in unit]).clip(-0.9999, 0.9999))
    for z in (maps - maps.mean(axis=0)).swapaxes(0, 1):
        gram = model.noise.equalised(z @ z.T) if robust else z @ z.T
        found.append(effects({model.rule_of("y"): leading_components(gram, min(50, model.residual_dof // 2))}))
    return effects.options, {name: np.array([each[name][0] for each in found]) for name in found[0]}


def r_cv(make, folds, robust, count, subjects=100):
    studies = (make(np.random.default_rng(seed), subjects) for seed in range(count))
    return np.ravel([sizes(study, folds, robust)[1]["r_cv"] for study in studies])


def remark(study):
    """What the findings would say of the node with the largest r_cv."""
    options, found = sizes(study, 5, site="site")
    top = [found.pop("r_cv").argmax()]
    variables = {name: (("node", "site"), values[top]) for name, values in found.items()}
    coords = {"site": list(options["site_subjects"]), "region": ("node", ["top"])}
    result = xr.Dataset(variables, coords, {"provenance": json.dumps({"options": options})})
    line = "".join(odd_site(result.assign(p=("node", [0]), p_fdr=("node", [0]), statistic=("node", [1]))))
    return " ".join(line.split()[:3]) or "nothing"


NULLS = {
    "Equal noise": (partial(cohorts.groups, share=0.5, lost=0), 5),
    "Age drives both sides": (confounded, 5),
    "Families, unequal noise": (partial(cohorts.families, lost=0.35), 5),
    "A small, noisy group": (partial(cohorts.groups, share=0.25, lost=0.35), 5),
    "Sites as strata": (partial(cohorts.sites, lost=0.35, strata=True), 5),
    "Sites, each left out": (partial(cohorts.sites, lost=0.35), "site"),
    "ABIDE, shuffled": (abide, 5),
    "ABIDE, shuffled, each site left out": (abide, "site"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=50)
    count = parser.parse_args().cohorts
    warnings.simplefilter("ignore", cw.CwasWarning)
    planted = {f"Planted, size {size}": (partial(cohorts.planted, share=0.5, effect=size), 5) for size in (2, 4)}
    print("| Cohort | `permutation` | `robust` |\n|---|---|---|")
    for name, (make, folds) in (NULLS | planted).items():
        found = [r_cv(make, folds, robust, count) for robust in (False, True)]
        print(f"| {name} | " + " | ".join(f"{np.median(r):.3f} ({r.std():.2f})" for r in found) + " |", flush=True)
    for effects in [(1, 1, 1, 1), (2, 2, 2, 2), (4, 0, 0, 0), (-2, 2, 2, 2)]:
        said = pd.Series([remark(at_sites(np.random.default_rng(seed), 160, effects)) for seed in range(count)])
        print(effects, said.value_counts().to_dict(), flush=True)


if __name__ == "__main__":
    main()
