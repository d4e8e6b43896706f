"""`--connectivity r` on band-passed series at 4 mm and at 2 mm, beside a projection of the direct form."""

import shlex
import tempfile
from unittest import mock

import nibabel as nib
import numpy as np

import cwas_dask as cw
from cwas_dask.engine.graph import Block, run_block
from cwas_dask.engine.reductions import factored
from cwas_dask.engine.stated_jobs import blocks_of
from cwas_dask.results.attributes import open_result, provenance_of
from tests import support
from tests.benchmarks import measure
from tests.benchmarks.cobre import BAND, FRAMES, SUBJECTS, noise_store

MEMORY, COVARIATES, MOST_SEEDS = "4GB", "age + group", 768


def refined(image, factor):
    """The same mask, in voxels that many times smaller along each axis."""
    inside = np.kron(image.get_fdata() > 0, np.ones((factor,) * 3, np.uint8))
    return nib.Nifti1Image(inside, image.affine @ np.diag([1 / factor] * 3 + [1]))


def direct_sample(cohort, workers, warm):
    """The size and the seconds of the direct form's middle block, on one core.

    That leaves out start-up, corrections and the workers' contention, all in the direct form's favour.
    """
    design = cw.Design(support.phenotypes(SUBJECTS), test="score", covariates=COVARIATES)
    options = {"connectivity": "r", "cache": False, "workers": workers, "memory": MEMORY}
    with mock.patch.object(factored, "_WORTH_FACTORING", np.inf):
        (blocks,) = blocks_of(cw.skpcr(cohort, design, **options))
    seeds, width = blocks.plan.blocks[len(blocks.plan.blocks) // 2][:MOST_SEEDS], blocks.plan.width
    if not warm:
        run_block(blocks.job, Block(seeds[:16], width), None)
    return len(seeds), measure.timed(run_block, blocks.job, Block(seeds, width), None)


def whole_command(store, folder, workers):
    """Its measures, and the form that it took."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        support.phenotypes(SUBJECTS).to_csv(f"{scratch}/table.csv")
        words = shlex.split(f"--test score --covariates '{COVARIATES}' --connectivity r --memory {MEMORY}")
        words += ["--phenotypes", f"{scratch}/table.csv", "--cache", f"{scratch}/cache", "--out", f"{scratch}/out"]
        run = measure.cwas("skpcr", store, *words, "--workers", workers, cores=workers)
        return run, provenance_of(open_result(f"{scratch}/out"))["options"]["form"]


def main():
    arguments = measure.parser(__doc__)
    arguments.add_argument("--factors", nargs="+", type=int, default=[1, 2], help="by which to refine the mask")
    options = arguments.parse_args()
    print(measure.hardware())
    for turn, factor in enumerate(options.factors):
        folder = options.folder / f"refined-{factor}" if factor > 1 else options.folder
        folder.mkdir(parents=True, exist_ok=True)
        image = nib.load(options.mask)
        store = noise_store(folder, refined(image, factor) if factor > 1 else image, SUBJECTS, BAND)
        nodes = (cohort := cw.open_cohort(store)).n_nodes
        seeds, seconds = direct_sample(cohort, options.workers, warm=turn > 0)
        run, form = whole_command(store, folder, options.workers)
        flops = measure.gram_flops(SUBJECTS, FRAMES, nodes) * nodes
        projected = seconds / seeds * nodes / options.workers
        print(f"{nodes:,} voxels, {form}: {run.against(flops, options.workers)}")
        print(f"  {1e3 * run.seconds * options.workers / nodes:.1f} ms of a core for each seed")
        print(
            f"  direct: {1e3 * seconds / seeds:.1f} ms on {seeds} seeds; projected, {projected:.0f} s, "
            f"{projected / run.seconds:.1f} times as long",
            flush=True,
        )


if __name__ == "__main__":
    main()
