"""The power and the error rate of each correction, for focal, medium and broad effects; and why TFCE finds less.

python -m tests.validation.corrections [demo, or names of STUDIES ...]
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

import cwas_dask as cw
from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.numerics.networks.node_clusters import label_clusters, tfce
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.results.primary import corrections_of
from cwas_dask.simulate.population import MODES, NETWORKS, Brain
from cwas_dask.space.space import Mesh, region_space, surface_space, volume_space
from tests import support
from tests.validation import noisy_cohorts
from tests.validation.bwas import smooth_noise
from tests.validation.regions import scratch

SUBJECTS, FRAMES = 60, 60
EXTENTS = ("focal", "medium", "broad")
STRENGTHS = (0.85, 1, 1.15)
USUAL, ROBUST, FEW = ("permutation", 2000), ("robust", 2000), ("permutation", 199)


class Study(NamedTuple):
    background: str
    method: str
    cohorts: int
    # The middle one of each extent. On other seeds, they put the chance of a finding, averaged over the corrections,
    # away from 0 and 1.
    amplitudes: tuple
    runs: tuple
    nulls: int = 4


STUDIES = {
    "volume": Study("volume", "skpcr", 10, (0.72, 0.45, 0.32), (USUAL, ROBUST, FEW)),
    "MDMR": Study("volume", "mdmr", 12, (1.6, 0.68, 0.36), (USUAL,)),
    "surface": Study("surface", "skpcr", 12, (0.75, 0.48, 0.38), (USUAL,)),
    "surface-nulls": Study("surface", "skpcr", 8, (0.75, 0.48, 0.38), (("permutation", 999),), nulls=50),
    "regions": Study("regions", "skpcr", 24, (0.68, 0.5, 0.32), (USUAL, ROBUST, FEW)),
    "regions-MDMR": Study("regions", "mdmr", 24, (0.9, 0.65, 0.4), (USUAL,)),
    "links": Study("smooth", "bwas", 16, (0.47, 0.41, 0.35), (("permutation", 99),)),
    "rough-links": Study("rough", "bwas", 16, (0.5, 0.38, 0.28), (("permutation", 99),)),
}


def background(rng, name):
    """A space, and each subject's series (frame, node), with no effect."""
    if name == "regions":
        series, table = noisy_cohorts.abide_cc200()
        chosen = rng.choice(np.flatnonzero(table.site == "NYU"), SUBJECTS, replace=False)
        return region_space(list(map(str, range(200)))), [series[at] for at in chosen]
    if name in ("smooth", "rough"):
        fields, ball = smooth_noise(rng, 120 * 20, 3 if name == "smooth" else 2, 6)
        return volume_space(ball, np.eye(4)), fields.reshape(120, 20, -1)
    if name == "volume":
        mask = np.linalg.norm(np.indices((14, 14, 14)) - 6.5, axis=0) < 7
        space, order = volume_space(mask, np.eye(4)), slice(None)
    else:
        mask, space = np.ones((32, 32, 1), bool), surface_space({"L": Mesh(*support.sheet(32))})
        order = space.coords["vertex"]
    brain = replace(Brain.draw(rng, mask), blobs=np.zeros(len(space)))
    traits = rng.standard_normal((SUBJECTS, NETWORKS, 1 + MODES))
    return space, [brain.scan(rng, FRAMES, own, 0)[:, order] for own in traits]


def patches(rng, space, extent):
    """Weights (2, node) of two patches that do not overlap. They fall from 1 at the centre to ½ at the rim."""
    regions = space.kind == "regions"
    size = ((2, 5, 25) if regions else (7, 40, 200))[EXTENTS.index(extent)]
    points, weights = rng.random((len(space), 3)) if regions else space.stack("xyz"), np.zeros((2, len(space)))
    for patch in weights:
        free = np.flatnonzero(~weights.any(axis=0))
        distances = np.linalg.norm(points[free] - points[rng.choice(free)], axis=1)
        patch[free[np.argsort(distances, kind="stable")[:size]]] = np.linspace(1, 0.5, size)
    return weights


def planted(rng, folder, study):
    """A cohort, its design, and each phenotype's extent and true nodes.

    A phenotype sets the correlation between the sources of its own two patches, which changes no other connection.
    """
    space, series = background(rng, study.background)
    series = [stats.zscore(each) for each in series]
    effects = [
        (extent, each * middle) for extent, middle in zip(EXTENTS, study.amplitudes, strict=True) for each in STRENGTHS
    ]
    table, truths = pd.DataFrame({"participant_id": support.ids(len(series))}), {}
    for number, (extent, amplitude) in enumerate(effects + [("null", 0)] * study.nulls):
        y = table[f"y{number}"] = rng.standard_normal(len(series))
        weights = amplitude * patches(rng, space, extent) if amplitude else np.zeros((2, len(space)))
        truths[f"y{number}"] = extent, weights.any(axis=0)
        for own, coupling in zip(series, np.tanh(y), strict=True):
            mixing = np.array([[1, coupling], [0, (1 - coupling**2) ** 0.5]])
            own += rng.standard_normal((len(own), 2)) @ mixing @ weights
    cohort = support.cohort_in_memory(folder / "cohort.zarr", space, len(series), lambda at: np.float32(series[at]))
    return cohort, cw.Design(table, test=list(truths)), truths


def findings(cohort, design, method, **options):
    """For each correction and phenotype, the nodes found. For BWAS they are the ends of the links found."""
    if method == "bwas":
        return link_findings(cohort, design, **options)
    result = cw.correct(getattr(cw, method)(cohort, design, **options), across_phenotypes=False)
    variables = {kind: each.variable for kind, each in corrections_of(result).items()}
    found = result[list(variables.values())].compute() <= 0.05
    return {
        (kind, y): found[variable].sel(phenotype=y).values
        for kind, variable in variables.items()
        for y in found.phenotype.values
    }


def link_findings(cohort, design, **options):
    result = unboxed(cw.bwas(cohort, design, across_phenotypes=False, **options).compute())
    links, clusters = cw.links(result), cw.fc_clusters(result).set_index(["phenotype", "cluster"])
    links = links.join(clusters.filter(like="p_fwe_cluster"), on=["phenotype", "cluster"])
    ends = np.stack([result.link_node1.values, result.link_node2.values])
    return {
        (column.removeprefix("p_fwe_"), y): np.isin(result.node, ends[:, (links.phenotype == y) & (p <= 0.05)])
        for column, p in links.filter(like="p_fwe_").items()
        for y in result.phenotype.values
    }


def one_cohort(study, seed):
    """A row for each run, correction and phenotype."""
    rows = []
    with scratch() as folder:
        cohort, design, truths = planted(np.random.default_rng([18, seed]), folder, study)
        for rule, permutations in study.runs:
            options = {"inference": rule, "permutations": permutations, "random_state": seed, "workers": 1}
            for (kind, y), found in findings(cohort, design, study.method, **options).items():
                extent, true = truths[y]
                row = {"cohort": seed, "run": f"{rule}, {permutations}", "correction": kind, "extent": extent}
                row["any"] = found[true].any() if true.any() else found.any()
                row["found"] = found[true].mean() if true.any() else np.nan
                row["outside"] = (~true[found]).mean() if true.any() and found.any() else np.nan
                rows.append(row)
    return pd.DataFrame(rows)


def summary(rows):
    """Percentages. A cohort's phenotypes share its scans and draws, so standard errors come from the cohorts' means."""

    def cells(part, measure):
        means = 100 * part.groupby(["run", "correction", "cohort"], sort=False)[measure].mean()
        both = means.groupby(["run", "correction"], sort=False).agg(["mean", "sem"])
        return both.apply(lambda row: "{:.0f} ± {:.0f}".format(*row), axis=1)

    parts = dict(iter(rows.groupby("extent"))) | {"all": rows[rows.extent != "null"]}
    columns = [("any", "null"), *((measure, extent) for measure in ("any", "found") for extent in (*EXTENTS, "all"))]
    columns.append(("outside", "all"))
    return pd.DataFrame({(measure, extent): cells(parts[extent], measure) for measure, extent in columns})


def explain_demo():
    """Where the TFCE scores of `cwas demo` come from, and what other heights and exponents would find."""
    with scratch() as folder:
        files = cw.simulate_cohort(folder / "data", subjects=60)
        cohort = cw.ingest(files.scans, folder / "cohort.zarr", mask=files.mask, progress=False)
        raw = cw.skpcr(cohort, cw.Design(files.phenotypes, test="diagnosis", covariates="age + sex"), workers=1)
        raw = raw.compute()
        true, result = nib.load(files.truth).get_fdata()[raw.i, raw.j, raw.k] > 0, cw.correct(raw).compute()
    for kind, each in corrections_of(result).items():
        found = result[each.variable].values <= 0.05
        print(
            f"{kind}: {found[true].sum()} of {true.sum()} planted voxels, and {found[~true].sum()} of {(~true).sum()}"
        )
    maps, neighbours = np.ascontiguousarray(raw.null_statistic.values.T), raw.neighbours.values
    scores = np.array([tfce(each, neighbours, 0.5) for each in maps])
    largest = scores[1:].max(axis=1)
    print(f"The null statistic has mean {maps[1:].mean():.2f}, and {(maps[1:] > 0).mean():.0%} of it is positive.")
    print(f"A draw's largest score correlates {np.corrcoef(largest, maps[1:].mean(axis=1))[0, 1]:.2f} with its mean.")

    def parts(draw, node):
        """A node's height and score; and, by a sum over steps, the score and its parts below and above 3."""
        heights = np.arange(0.005, maps[draw, node], 0.01)
        labels = np.array([label_clusters(maps[draw] >= height, neighbours) for height in heights])
        sizes = (labels == labels[:, [node]]).sum(axis=1)
        terms = sizes**0.5 * heights**2 * 0.01
        own = {
            "height": maps[draw, node],
            "size at 2": sizes[200],
            "score": scores[draw, node],
            "by steps": terms.sum(),
        }
        return own | {"below 3": terms[heights < 3].sum(), "above 3": terms[heights >= 3].sum()}

    critical = 1 + np.argsort(-largest)[90:110]  # the draws around the 95th percentile
    nodes = {
        "planted": [(0, at) for at in np.flatnonzero(true)],
        "null": [(at, scores[at].argmax()) for at in critical],
    }
    print(pd.DataFrame({name: pd.DataFrame(parts(*at) for at in own).mean() for name, own in nodes.items()}).round(1))
    variants = {
        "as it is": (maps, 0.5),
        "less the null's mean": (maps - maps[1:].mean(), 0.5),
        "less 2": (maps - 2, 0.5),
        "with every draw moved to the null's mean": (maps - maps.mean(axis=1, keepdims=True) + maps[1:].mean(), 0.5),
        "with E = 0.25": (maps, 0.25),
        "with E = 1": (maps, 1),
    }
    for name, (heights, extent) in variants.items():
        scores = np.array([tfce(each, neighbours, extent) for each in heights])
        found = share_at_least(scores.max(axis=1), scores[0]) <= 0.05
        print(f"TFCE of the statistic {name}: {found[true].sum()} planted voxels, and {found[~true].sum()} others")


def main(names):
    for name in names:
        print(f"\n{name}", flush=True)
        if name == "demo":
            explain_demo()
        else:
            study = STUDIES[name]
            print(summary(pd.concat(one_cohort(study, seed) for seed in range(study.cohorts))).to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or [*STUDIES, "demo"])
