"""Where one core's time goes at the COBRE size, beside plain NumPy; and TFCE beside nilearn's."""

import cProfile
import pstats
import time

import nibabel as nib
import numpy as np
import pandas as pd
import threadpoolctl
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import ndimage

import cwas_dask as cw
from cwas_dask.arguments.specs import Spec
from cwas_dask.cohort.cohort import store_of
from cwas_dask.engine.graph import Block, run_block
from cwas_dask.engine.stated_jobs import blocks_of
from cwas_dask.numerics.networks.node_clusters import tfce
from cwas_dask.space.operators import operator_matrix
from cwas_dask.space.space import volume_space
from tests import support
from tests.benchmarks import measure
from tests.benchmarks.cobre import BAND, FRAMES, MANY_SUBJECTS, SOME_SEEDS, SUBJECTS, noise_store

COMPONENTS, PERMUTATIONS = 50, 2000
PLAIN_SEEDS = 96

STAGES = {
    "read": ("reading.py:read",),
    "correlate and atanh": ("correlation.py:correlate", "correlation.py:put"),
    "Laplacian and Gram": ("gram_sums.py:add", "gram_sums.py:finish"),
    "eigenvectors": ("components.py:_solve",),
    "permutations": ("statistic_job.py:test_seeds",),
}


def our_stages(store, seeds=None):
    """Seconds per seed in each stage, for one block as the command would plan it."""
    cohort = cw.open_cohort(store)
    table = support.phenotypes(len(cohort.subjects)).assign(participant_id=cohort.subjects)
    design = cw.Design(table, test="score", covariates="age + group")
    options = {"seed_mask": np.arange(cohort.n_nodes) < seeds, "memory": "5GB"} if seeds else {"memory": "3GB"}
    result = cw.skpcr(cohort, design, components=COMPONENTS, cache=False, workers=2, **options)
    (blocks,) = blocks_of(result)
    block = Block(blocks.plan.blocks[0], blocks.plan.width)
    run_block(blocks.job, Block(block.indices[:2], block.width), None)  # compile
    np.ones(blocks.plan.peak, np.uint8)  # map the pages, as the block before would have
    with cProfile.Profile() as profile:
        run_block(blocks.job, block, None)
    stats = pstats.Stats(profile).stats
    seconds = {
        stage: sum(row[3] for (file, _, name), row in stats.items() if f"{file}:{name}".endswith(functions))
        / len(block.indices)
        for stage, functions in STAGES.items()
    }
    assert all(seconds.values()), f"STAGES names a function that did not run: {seconds}"
    return seconds


def plain_stages(cohort):
    """The same for the direct float32 NumPy program, with every series already in memory."""
    rng, nodes = np.random.default_rng(0), cohort.n_nodes
    series = rng.standard_normal((SUBJECTS, FRAMES, nodes), np.float32)
    series /= np.sqrt(np.einsum("stn,stn->sn", series, series))[:, None]
    laplacian = operator_matrix(Spec("laplacian"), store_of(cohort).space)
    draws = rng.standard_normal((SUBJECTS, PERMUTATIONS + 1), np.float32)
    z, seconds = np.ones((SUBJECTS, PLAIN_SEEDS, nodes), np.float32), dict.fromkeys(STAGES, 0.0)
    clock = time.perf_counter()

    def ended(stage):
        nonlocal clock
        seconds[stage] += (time.perf_counter() - clock) / PLAIN_SEEDS
        clock = time.perf_counter()

    for own, out in zip(series, z, strict=True):
        r = (own[:, :PLAIN_SEEDS].T @ own).clip(-0.999, 0.999)
        np.multiply(np.log((1 + r) / (1 - r)), 0.5, out=out)  # NumPy's arctanh is slower without AVX-512
    ended("correlate and atanh")
    for seed in range(PLAIN_SEEDS):
        centred = z[:, seed] - z[:, seed].mean(axis=0)
        gram = centred @ (laplacian @ centred.T)
        ended("Laplacian and Gram")
        vectors = np.linalg.eigh(gram)[1][:, ::-1][:, :COMPONENTS]
        ended("eigenvectors")
        scores = np.cumsum((vectors.T @ draws) ** 2, axis=0)
        (-scores).argsort(axis=1).argsort(axis=1).min(axis=0)
        ended("permutations")
    return seconds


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
    store, _ = measure.simulated(options.folder, options.mask, SUBJECTS, FRAMES)
    image, cohort, rate = nib.load(options.mask), cw.open_cohort(store), measure.matmul_rate()
    with threadpoolctl.threadpool_limits(1):
        columns = {
            ("plain NumPy", SUBJECTS): plain_stages(cohort),
            ("full rank", SUBJECTS): our_stages(store),
            ("band-passed", SUBJECTS): our_stages(noise_store(options.folder, image, SUBJECTS, BAND)),
            ("many", MANY_SUBJECTS): our_stages(noise_store(options.folder, image, MANY_SUBJECTS), SOME_SEEDS),
        }
    rate, table = max(rate, measure.matmul_rate()), 1e3 * pd.DataFrame(columns)
    floor = [1e3 * measure.gram_flops(subjects, FRAMES, cohort.n_nodes) / rate for _, subjects in columns]
    table.loc["total"], table.loc["floor"] = table.sum(), floor
    print(f"{measure.hardware()}; {rate / 1e9:.0f} GFLOP/s a core; ms a seed\n{table.round(1)}")
    tfce_speed(image.get_fdata() > 0)


if __name__ == "__main__":
    main()
