"""Error rates and power of each inference rule when subjects differ in noise.

    python -m tests.validation.unequal_noise FOLDER [--only simulated abide power corrections engine]

It prints the tables in docs/evidence/error-rates.md, and keeps each cell in FOLDER to resume. A cohort's store
takes longer to write than to test, so the first three tables give arrays to the methods' own tests.
"""

import argparse
import logging
import pickle
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.design.inference import NoiseSample, noise_goes_with
from cwas_dask.edge_analysis.edge_tests import edge_statistics, f_test, unit_edges
from cwas_dask.engine.reductions.projection import noise_factors
from cwas_dask.methods.nodewise.aspu import adaptive_spu
from cwas_dask.methods.nodewise.bwas_voxel import linear_test, principal_components
from cwas_dask.methods.nodewise.lskm import score_test
from cwas_dask.methods.nodewise.mdmr import pseudo_f
from cwas_dask.methods.nodewise.skpcr import adaptive_regression, unit_components
from cwas_dask.node_analysis.kernel_set import kernel_for
from cwas_dask.node_analysis.residual_kernel import ResidualKernel
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.compiled.power_sums import POWERS, edge_power_sums
from cwas_dask.numerics.networks.link_clusters import largest_subnetworks
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.numerics.statistics.kernel_pca import choose_kernels, double_centre, leading_components
from cwas_dask.space.space import region_space, volume_space
from tests import support
from tests.validation import noisy_cohorts as cohorts
from tests.validation.error_rates import CORRECTIONS

SEEDS, REGIONS, DRAWS, LEVELS = 4, 24, 999, (0.05, 0.01, 0.001)
RULES = ("permutation", "robust", "auto")
GRID = volume_space(np.ones((4, 4, 3), bool), np.eye(4))
LINEAR, POLYNOMIAL, GAUSSIAN = choose_kernels("linear,polynomial,gaussian")


def cell(make, repeats, **options):
    return partial(make, **options), repeats


def group_cell(subjects, share, lost):
    who = f"{'it' if lost > 0 else 'the rest'} lost {abs(lost):.0%}" if lost else "equal noise"
    return f"{subjects}; a group of {share:.0%}; {who}", cell(
        cohorts.groups, 120 if subjects > 200 else 400, subjects=subjects, share=share, lost=lost
    )


GROUPS = [(30, 0.1, 0.5), (30, 0.1, -0.5), (30, 0.25, 0.2), (30, 0.25, -0.5), (30, 0.5, 0.5), (60, 0.1, -0.2)]
GROUPS += [(60, 0.25, 0), (60, 0.25, 0.05), (60, 0.25, 0.5), (60, 0.5, 0.2), (100, 0.1, 0.5), (100, 0.1, -0.5)]
GROUPS += [(100, 0.25, 0.2), (400, 0.1, 0.5)]
TABLES = {
    "simulated": dict(group_cell(*each) for each in GROUPS)
    | {
        "60; a skewed score": cell(cohorts.skewed, 400, subjects=60, lost=0.5),
        "60; three groups": cell(cohorts.levels, 400, subjects=60, lost=0.35),
        "60; two columns jointly": cell(cohorts.levels, 400, subjects=60, lost=0.35, joint=True),
        "80; sites as a covariate": cell(cohorts.sites, 400, subjects=80, lost=0.5),
        "80; sites as strata": cell(cohorts.sites, 400, subjects=80, lost=0.5, strata=True),
        "80; families": cell(cohorts.families, 400, subjects=80, lost=0.35),
    },
    "abide": {
        "100 of NYU; a group of 25% lost 35%": cell(cohorts.abide, 400, subjects=100, labels="short"),
        "120; labels commoner in shortened scans": cell(cohorts.abide, 300, subjects=120, labels="commoner when short"),
        "120; labels commoner at sites with short scans": cell(cohorts.abide, 300, subjects=120, labels="site"),
        "300; labels commoner in shortened scans": cell(cohorts.abide, 100, subjects=300, labels="commoner when short"),
    },
    "power": {
        "simulated, 60; equal groups": cell(cohorts.planted, 200, subjects=60, share=0.5, effect=1.3),
        "simulated, 80; a group of 25%": cell(cohorts.planted, 200, subjects=80, share=0.25, effect=1.3),
        "ABIDE, 120; age": cell(cohorts.abide, 150, subjects=120, labels="age"),
        "ABIDE, 200; diagnosis": cell(cohorts.abide, 100, subjects=200, labels="diagnosis"),
    },
}


def family_wise(statistics):
    """The p of the largest of (test, draw)."""
    largest = np.max(statistics, axis=0)
    return np.mean(largest >= largest[0])


def node_tests(z, model, drawn):
    """Each node-wise method's test of one seed's z (subject, target)."""
    noise, centred = drawn.noise, z - z.mean(axis=0)
    basis, gram = (noise or model).basis, centred @ centred.T
    for name, kernel in {"sKPCR": LINEAR, "sKPCR, polynomial": POLYNOMIAL}.items():
        matrix = kernel_for(gram, kernel, noise)
        vectors = leading_components(noise.equalised(matrix) if noise else matrix, min(50, model.residual_dof // 2))
        yield name, adaptive_regression(unit_components(vectors[None], basis), drawn)
    yield "MDMR", pseudo_f([ResidualKernel(double_centre((np.cov if noise else np.corrcoef)(z)), basis, noise)], drawn)
    yield "LSKM, Gaussian", score_test([ResidualKernel(kernel_for(gram, GAUSSIAN, noise), basis, noise)], drawn)
    sums = drawn.expand(edge_power_sums(drawn.distinct, centred))
    yield "aSPU", adaptive_spu(sums * noise_factors(drawn, noise.products(centred)) if noise else sums, POWERS)
    if len(drawn.distinct) == 1:
        yield "voxel BWAS", linear_test(principal_components(gram, basis, noise, None), drawn)


def one_rule(z, model, seed):
    """For each test, its p-values and its family-wise p."""
    (name,), (drawn,) = model.phenotypes, Draws(model, DRAWS, seed).build()
    tested, found = defaultdict(list), {}
    for node in range(SEEDS):
        for method, outcome in node_tests(z[:, node], model, drawn):
            tested[method].append(outcome)
    for method, outcomes in tested.items():
        p = [each["null_rank"][0] / (DRAWS + 1) for each in outcomes]
        found[method] = p, family_wise([each["null_statistic"] for each in outcomes])
    if "voxel BWAS" in tested:
        found["voxel BWAS, χ²"] = [each["p_chi2"] for each in tested["voxel BWAS"]], np.nan
    ends = np.transpose(np.triu_indices(REGIONS, 1))
    unit = unit_edges(z[:, *ends.T], model.of(name).basis)
    test = f_test(model, name, unit)
    f = np.vstack(list(edge_statistics(unit, drawn.matched_to(unit), test))) ** (2 if len(drawn.distinct) == 1 else 1)
    sizes = largest_subnetworks(f, ends, test.critical_f(np.array([0.05])), True)
    found["links"] = test.p(f[0]), family_wise(drawn.expand(f.T))
    found["links, FDR"] = [], adjust(test.p(f[0])).min()
    found["NBS"] = [], family_wise(drawn.expand(sizes))
    return found


def from_arrays(make, seed):
    series, table, options = make(np.random.default_rng([seed, 7]))
    unit = [(each - each.mean(axis=0)) / each.std(axis=0) / len(each) ** 0.5 for each in series]
    z = np.arctanh(np.array([each[:, :REGIONS].T @ each for each in unit]).clip(-0.9999, 0.9999))
    z[:, range(REGIONS), range(REGIONS)] = 0
    model = align(cw.Design(table, **{"test": "y"} | options), table.participant_id.tolist())
    linked = noise_goes_with(model, NoiseSample([z.reshape(len(z), -1)], np.array(list(map(len, series)))))
    plain, robust = one_rule(z, model, seed), one_rule(z, replace(model, robust=frozenset(model.phenotypes)), seed)
    return {"permutation": plain, "robust": robust, "auto": robust if linked else plain}


def stored(folder, space, series):
    return support.cohort_in_memory(
        f"{folder}/{space.kind}", space, len(series), lambda at: series[at][:, : len(space)].copy()
    )


def through_the_engine(make, seed):
    """The methods that `from_arrays` leaves out, from a store."""
    series, table, options = make(np.random.default_rng([seed, 8]))
    design, found = cw.Design(table, test="y", **options), defaultdict(dict)
    groups = pd.DataFrame({"region": list(map(str, range(12))), "community": np.repeat(list("abc"), 4)})
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        few, many = stored(folder, region_space(list(groups.region)), series), stored(folder, GRID, series)
        for rule in RULES[:2]:
            common = {"permutations": 39, "random_state": seed, "inference": rule, "workers": 1}
            spu, nbs = dask.compute(
                *(test(few, design, densities="0.3,1", **common).p for test in (cw.taspu, cw.tanbs))
            )
            found[rule] |= {"taSPU": ([], spu.item()), "taNBS": ([], nbs.item())}
            found[rule]["MSNR"] = (
                [],
                cw.msnr(few, design, communities=groups, **common | {"permutations": 19}).p.values.item(),
            )
            found[rule]["GLM, omnibus"] = [], cw.glm(few, design, **common).p_omnibus.values.item()
            links = cw.links(cw.bwas(many, design, cdt=3.4, **common).compute())
            for name, column in {"BWAS, peak": "p_fwe_peak", "BWAS, drawn peak": "p_fwe_peak_permutation"}.items():
                found[rule][name] = [], min(links[column], default=1)
            seeds = np.arange(48) < 4
            tested = cw.skpcr(many, design, solver="streaming", seed_mask=seeds, cache=False, **common).compute()
            found[rule]["sKPCR, streaming"] = tested.p.values, family_wise(tested.null_statistic.values)
        found["auto"] = found[cw.nbs(few, design).attrs["inference"]]
    return dict(found)


def with_corrections(make, seed):
    """sKPCR of a small volume, with every correction."""
    series, table, options = make(np.random.default_rng([seed, 9]))
    design, found = cw.Design(table, test="y", **options), {}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        cohort = stored(folder, GRID, series)
        for rule in RULES[:2]:
            raw = cw.skpcr(cohort, design, permutations=99, random_state=seed, inference=rule, cache=False, workers=1)
            result = cw.correct(raw.compute(), cluster_p=0.02).compute()
            found[rule] = {f"sKPCR, {name}": ([], result[each].min().item()) for name, each in CORRECTIONS.items()}
        return found | {"auto": found[cw.skpcr(cohort, design).attrs["inference"]]}


TABLES["corrections"] = {
    "60; a group of 25%; it lost 35%": cell(cohorts.groups, 200, subjects=60, share=0.25, lost=0.35)
}
TABLES["engine"] = {
    "60; a group of 25%; it lost 35%": cell(cohorts.groups, 200, subjects=60, share=0.25, lost=0.35),
    "100 of NYU; a group of 25% lost 35%": cell(cohorts.abide, 100, subjects=100, labels="short"),
}


def repeat(table, label, seed):
    with warnings.catch_warnings(action="ignore"), one_thread():
        return {"engine": through_the_engine, "corrections": with_corrections}.get(table, from_arrays)(
            TABLES[table][label][0], seed
        )


def rates(repeats):
    """By rule and test, the share of p at each level, and of repeats with a family-wise finding."""
    rows = {}
    for rule in RULES:
        for test in repeats[0][rule]:
            p, fwe = (np.hstack([each[rule][test][part] for each in repeats]) for part in (0, 1))
            rows[rule, test] = [np.mean(p <= level) if len(p) else np.nan for level in LEVELS]
            rows[rule, test].append(np.nan if np.isnan(fwe).any() else np.mean(fwe <= 0.05))
    return pd.DataFrame.from_dict(rows, "index", columns=[*LEVELS, "FWE"]).set_axis(pd.MultiIndex.from_tuples(rows))


def markdown(frame, columns):
    """Percentages as "permutation / robust / auto", from rates by (row, rule) and column."""

    def text(values):
        return "" if values.isna().all() else " / ".join(f"{100 * value:.{1 + (value < 0.003)}f}" for value in values)

    cells = frame.groupby(level=0, sort=False).agg(text)
    cells = cells.loc[:, (cells != "").any()]
    lines = [[columns, *cells.columns], ["---"] * (cells.shape[1] + 1), *cells.itertuples()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    with ProcessPoolExecutor(options.workers, initializer=logging.disable) as pool:
        for table in options.only:
            found = {}
            for label, (_, count) in TABLES[table].items():
                file = options.folder / f"{table} {label}"
                if not file.exists():
                    file.write_bytes(pickle.dumps(list(pool.map(partial(repeat, table, label), range(count)))))
                found[label] = rates(pickle.loads(file.read_bytes()))
            frame = pd.concat(found)
            for column in (0.05, "FWE"):
                print(markdown(frame[column].unstack(sort=False), f"{table}, {column}"))
            print(markdown(frame.groupby(level=[2, 1], sort=False).mean(), f"{table}, mean of the cells"), flush=True)


if __name__ == "__main__":
    main()
