"""The node-wise methods at the size of the paper's COBRE study, against their arithmetic floors."""

import cProfile
import pstats
import tempfile

import nibabel as nib
import numpy as np
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import ndimage

import cwas_dask as cw
from cwas_dask.engine.graph import Work, run_block, work_of
from cwas_dask.numerics.clusters import tfce
from cwas_dask.space.build import volume_space
from tests.benchmarks import measure

SUBJECTS, FRAMES = 130, 150
ASPU_SEEDS = 512

STAGES = {
    "read": ("cohort.py:read",),
    "correlate and atanh": ("fisher.py:correlate", "fisher.py:pack_seeds"),
    "centre and Laplacian": ("gram.py:_average", "gram.py:_gather"),
    "Gram": ("gram.py:_multiply", "gram.py:finish"),
    "eigenvectors": ("components.py:_solve",),
    "permutations": ("nodewise.py:apply_test",),
}


def stage_times(store, table):
    """Milliseconds per seed in each stage, for one block as the command would plan it."""
    design = cw.Design(table, test="diagnosis", covariates="age + sex")
    result = cw.skpcr(cw.open_cohort(store), design, components=50, cache=False, workers=2, memory="3GB")
    work = next(iter(work_of(result.p.data.dask).values()))
    run_block(Work(work.job, work.plan, work.seeds[:2]))  # compile
    with cProfile.Profile() as profile:
        run_block(work)
    stats = pstats.Stats(profile).stats
    seconds = {
        stage: sum(row[3] for (file, _, name), row in stats.items() if f"{file}:{name}".endswith(functions))
        for stage, functions in STAGES.items()
    }
    return {stage: 1e3 * total / len(work.seeds) for stage, total in seconds.items()}


def tfce_speed(mask):
    maps = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20, *mask.shape)), (0, 1, 1, 1))
    maps = (maps / maps.std() + 1).astype(np.float32) * mask  # mostly positive, like sKPCR's statistic
    neighbours, structure = volume_space(mask, np.eye(4)).neighbours, ndimage.generate_binary_structure(3, 1)
    tfce(maps[0][mask], neighbours, 0.5)  # compile
    ours = np.median([measure.timed(tfce, volume[mask], neighbours, 0.5) for volume in maps])
    peer = np.median([measure.timed(calculate_tfce, v[..., None], structure, two_sided_test=False) for v in maps])
    print(f"TFCE: {1e3 * ours:.1f} ms a map against nilearn's {1e3 * peer:.0f} ms, {peer / ours:.0f} times as fast")


def main():
    options = measure.parser(__doc__).parse_args()
    store, table = measure.simulated(options.folder, options.mask, SUBJECTS, FRAMES)
    image = nib.load(options.mask)
    mask = image.get_fdata() > 0
    nodes, rate = int(mask.sum()), measure.matmul_rate()
    print(f"{measure.hardware()}; {rate / 1e9:.0f} GFLOP/s a core")
    print(f"floor: {1e3 * (2 * SUBJECTS * FRAMES + SUBJECTS**2) * nodes / rate:.1f} ms a seed")
    for stage, milliseconds in stage_times(store, table).items():
        print(f"  {stage}: {milliseconds:.1f} ms")
    tfce_speed(mask)
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        seeds = mask & (mask.cumsum().reshape(mask.shape) <= ASPU_SEEDS)
        nib.save(nib.Nifti1Image(seeds.astype(np.uint8), image.affine), f"{scratch}/seeds.nii")
        common = ["--phenotypes", table, "--covariates", "age + sex"]
        common += ["--workers", options.workers, "--memory", "3GB"]
        gram = (2 * SUBJECTS * FRAMES + SUBJECTS**2) * nodes**2
        skpcr = ["skpcr", "--components", 50, "--cache", f"{scratch}/cache"]
        projection = 2 * SUBJECTS * nodes * (FRAMES + 2000) * ASPU_SEEDS
        for label, words, test, flops in (
            ("sKPCR", skpcr, "diagnosis", gram),
            ("sKPCR from the cache", skpcr, "score", gram),
            ("MDMR", ["mdmr"], "diagnosis", gram),
            ("aSPU", ["aspu", "--seed-mask", f"{scratch}/seeds.nii"], "diagnosis", projection),
        ):
            run = measure.cwas(*words, store, *common, "--test", test, "--out", f"{scratch}/{label}")
            rate = max(rate, measure.matmul_rate())  # a busy host must not flatter the ratio
            floor = flops / rate / options.workers
            against = f"{run.seconds / floor:.2f} × its floor of {floor:.0f} s at {rate / 1e9:.0f} GFLOP/s"
            print(f"{label}: {run.seconds:.0f} s, {against}, peak {run.peak / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
