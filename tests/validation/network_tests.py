"""Tests of networks, of pairs of networks, and threshold-free NBS: their family-wise error and their power.

python -m tests.validation.network_tests [simulated|abide|power|coverage ...]
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask.cohort.cohort import store_of
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.edge_analysis.edge_tests import edge_tests
from cwas_dask.edge_analysis.linear_method import PairTest
from cwas_dask.methods.regionwise.nbs.network_test import NetworkTest
from cwas_dask.numerics.statistics.link_scores import effect_sizes
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.study import Aligned, Resampling
from tests import support
from tests.validation.regions import scratch, series_cohort

PERMUTATIONS = 99
SIZES = (4, 6, 8, 12)


def simulated(rng):
    """Series of 30 pairs of siblings, who share the strength of each network; and each region's network."""
    networks = np.repeat(np.arange(len(SIZES)), SIZES)
    strengths = rng.uniform(0.3, 0.8, (30, 1, len(SIZES))).repeat(2, axis=0)
    sources = strengths * rng.standard_normal((60, 80, len(SIZES)))
    return sources[..., networks] + rng.standard_normal((60, 80, len(networks))), networks


def abide():
    """Real series of the left hemisphere's AAL regions, and their lobes."""
    atlas = pd.read_csv(support.shared("data/atlases/aal116.csv"))
    series = np.array([np.loadtxt(file) for file in sorted(support.shared("data/abide_nyu").glob("*.1D"))])
    left = (atlas.hemi == "L").to_numpy()
    series = series[..., left] - series[..., left].mean(axis=1, keepdims=True)
    return series / series.std(axis=1, keepdims=True), pd.factorize(atlas.lobe[left])[0]


def _table(networks):
    return pd.DataFrame({"region": [f"R{n}" for n in range(len(networks))], "network": [f"N{n}" for n in networks]})


def _edges(series, networks):
    parcels = Parcels(np.arange(len(networks)), tuple(map(str, range(len(networks)))))
    ends, groups = parcels.ends(within=False), Parcels(networks, tuple(map(str, range(networks.max() + 1))))
    return parcels, groups, ends, np.arctanh([np.corrcoef(each.T)[*ends.T] for each in series]).astype("f4")


def null_p(rng, series, networks, repeats, rule, siblings):
    """Each test's least family-wise p for unrelated phenotypes. Siblings' phenotypes are alike."""
    count = len(series)
    y = rng.standard_normal((count, repeats))
    y += rng.standard_normal((count // 2, repeats)).repeat(2, axis=0) if siblings else 0
    table = pd.DataFrame(y).add_prefix("y")
    names, more = list(table), {"participant_id": support.ids(count), "family": np.arange(count) // 2}
    table = pd.concat([table, pd.DataFrame(more | {"age": rng.uniform(20, 60, count)})], axis=1)
    design = cw.Design(table, test=names, covariates="age", family="family" if siblings else None)
    with scratch() as folder:
        cohort = series_cohort(folder, series)
        nodes = cw.mdmr(cohort, design, permutations=PERMUTATIONS, inference=rule, random_state=int(rng.integers(1e6)))
        nodes = (
            cw.correct(nodes, networks=_table(networks), across_phenotypes=False).p_fwe_network.min("network").values
        )
        model = Aligned.of(store_of(cohort), design).draws(Resampling(PERMUTATIONS, 0, "permutation")).model
    (parcels, groups, ends, edges), rows = _edges(series, networks), []
    for name in names:  # each alone, since the commands would correct across them
        own = replace(model, phenotypes={name: model.phenotypes[name]}, robust=frozenset([name] * (rule == "robust")))
        draws = Draws(own, PERMUTATIONS, int(rng.integers(1e6)))
        pairs = PairTest.of(draws, False, groups, ends)(edges)["p_fwe_network"]
        free = NetworkTest(draws, parcels, None, None, "threshold-free", True)(edges)["p_fwe"]
        rows.append({"pairs": np.nanmin(pairs), "threshold-free": np.nanmin(free)})
    return pd.DataFrame(rows).assign(networks=nodes)


def planted_p(rng, series, networks, size, repeats=30):
    """Half of a pool gets a signal in the largest network. In samples of 50, each test's least family-wise p there."""
    count, largest = len(series), np.bincount(networks).argmax()
    inside, group, rows = networks == largest, rng.permutation(count) % 2, []
    series = series + size * group[:, None, None] * inside * rng.standard_normal((*series.shape[:2], 1))
    table = pd.DataFrame({"participant_id": support.ids(count), "y": group})
    parcels, groups, ends, edges = _edges(series, networks)
    with scratch() as folder:
        cohort = series_cohort(folder, series)
        for seed in range(repeats):
            chosen = np.sort(rng.choice(count, 50, replace=False))
            design = cw.Design(table.iloc[chosen], test="y")
            nodes = cw.mdmr(cohort, design, permutations=PERMUTATIONS, inference="permutation", random_state=seed)
            nodes = cw.correct(nodes, networks=_table(networks))[["p_fwe_network", "p_fwe_peak"]].compute()
            draws = Draws(align(design, cohort.subjects), PERMUTATIONS, seed)
            row = {"networks": nodes.p_fwe_network.values[largest], "nodes": nodes.p_fwe_peak.values[inside].min()}
            row["pairs"] = PairTest.of(draws, False, groups, ends)(edges[chosen])["p_fwe_network"][0, largest, largest]
            for measure in ("threshold-free", "extent"):
                p = NetworkTest(draws, parcels, 0.001, None, measure, True)(edges[chosen])["p_fwe"][0]
                row[measure] = np.nanmin(p[inside][:, inside])
            rows.append(row)
    return pd.DataFrame(rows)


def coverage(rng, rule, repeats=20):
    """Of 95% intervals, where 20 of 80 subjects have twice the noise. A third of the edges have each effect."""
    group, shifts, covered = np.arange(80) < 20, np.repeat([0, 0.7, 1.5], 100), []
    table = pd.DataFrame({"participant_id": support.ids(80), "y": group.astype(int)})
    model = align(cw.Design(table, test="y"), support.ids(80))
    model, spread = replace(model, robust=frozenset(["y"] * (rule == "robust"))), 1 + group[:, None]
    true = shifts * group.std() / np.sqrt(shifts**2 * group.var() + np.mean(spread**2))
    for _ in range(repeats):
        edges = group[:, None] * shifts + spread * rng.standard_normal((80, len(shifts)))
        ((unit, drawn, test),) = edge_tests(edges, Draws(model, 1, 0))
        found = effect_sizes(drawn.distinct[0, :, 0] @ unit, test)
        covered.append((found["r_low"] <= true) & (true <= found["r_high"]))
    return np.mean(covered, axis=0).reshape(3, -1).mean(axis=1)


def show(label, p):
    print(label, len(p), (p <= 0.05).mean().round(3).to_dict(), flush=True)


def main(part):
    rng = np.random.default_rng(0)
    if part == "power":
        pool = [simulated(rng) for _ in range(3)]
        show("power, simulated", planted_p(rng, np.concatenate([each[0] for each in pool]), pool[0][1], 0.45))
        show("power, ABIDE", planted_p(rng, *abide(), 0.55))
        return
    for rule in ("permutation", "robust"):
        if part == "coverage":
            print(part, rule, coverage(np.random.default_rng(0), rule).round(3))
        elif part == "abide":
            show(f"ABIDE, {rule}", pd.concat([null_p(rng, *abide(), 250, rule, False) for _ in range(2)]))
        else:
            show(f"simulated, {rule}", pd.concat([null_p(rng, *simulated(rng), 100, rule, True) for _ in range(10)]))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("simulated", "abide", "power", "coverage"):
        main(part)
