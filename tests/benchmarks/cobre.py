"""sKPCR at the size of the paper's COBRE study, against the arithmetic floor."""

import cProfile
import pstats
import tempfile

import numpy as np

import cwas_dask as cw
from cwas_dask.engine.graph import Work, run_block
from tests.benchmarks import measure

SUBJECTS, FRAMES = 130, 150

# A stage's time is that of its functions, less that of the stages inside them.
STAGES = {
    "read": (["cohort.py:read"], []),
    "correlate and atanh": (["fisher.py:correlate", "fisher.py:pack_seeds"], []),
    "centre, Laplacian and Gram": (["gram.py:add", "gram.py:finish"], []),
    "eigenvectors": (["kernels.py:leading_components"], []),
    "permutations": (["nodewise.py:apply_test"], []),
}


def stage_times(store, table):
    """Milliseconds per seed in each stage, for one block as the command would plan it."""
    design = cw.Design(table, test="diagnosis", covariates="age + sex")
    result = cw.skpcr(cw.open_cohort(store), design, components=50, cache=False, workers=2, memory="3GB")
    work = next(task.args[0] for task in result.p.data.dask.values() if getattr(task, "func", None) is run_block)
    run_block(Work(work.job, work.plan, work.seeds[:2]))  # compile
    with cProfile.Profile() as profile:
        run_block(work)
    stats = pstats.Stats(profile).stats
    whole = {
        stage: sum(row[3] for (file, _, name), row in stats.items() if f"{file}:{name}".endswith(tuple(functions)))
        for stage, (functions, _) in STAGES.items()
    }
    own = {stage: whole[stage] - sum(whole[part] for part in inner) for stage, (_, inner) in STAGES.items()}
    return {stage: 1e3 * seconds / len(work.seeds) for stage, seconds in own.items() if stage != "components"}


def main():
    options = measure.parser(__doc__).parse_args()
    store, table = measure.simulated(options.folder, options.mask, SUBJECTS, FRAMES)
    nodes = cw.open_cohort(store).n_nodes
    stages = stage_times(store, table)
    rate = measure.matmul_rate()
    per_seed = (2 * SUBJECTS * FRAMES + SUBJECTS**2) * nodes / rate
    floor = per_seed * nodes / options.workers
    print(f"{measure.hardware()}; {rate / 1e9:.0f} GFLOP/s a core; {nodes:,} nodes")
    print(f"floor: {1e3 * per_seed:.1f} ms a seed, {floor:.0f} s in all")
    for stage, milliseconds in stages.items():
        print(f"  {stage}: {milliseconds:.1f} ms")
    print(f"  sum: {np.sum(list(stages.values())):.1f} ms", flush=True)
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        common = ["--phenotypes", table, "--components", 50, "--cache", f"{scratch}/cache"]
        common += ["--workers", options.workers, "--memory", "3GB"]
        for label, test, covariates in (("empty cache", "diagnosis", "age + sex"), ("second phenotype", "age", "sex")):
            design = ["--test", test, "--covariates", covariates, "--out", f"{scratch}/{test}"]
            run = measure.cwas("skpcr", store, *common, *design)
            print(f"{label}: {run.seconds:.0f} s, {run.seconds / floor:.2f} × floor, peak {run.peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
