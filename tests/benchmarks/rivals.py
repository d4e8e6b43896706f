"""MDMR beside sKPCR, aSPU against its own floor, and TFCE against nilearn's, at the COBRE size."""

import tempfile

import nibabel as nib
import numpy as np
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import ndimage

from cwas_dask.numerics.clusters import tfce
from cwas_dask.space.build import volume_space
from tests.benchmarks import measure
from tests.benchmarks.cobre import FRAMES, SUBJECTS

ASPU_SEEDS = 512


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
    tfce_speed(mask)
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        seeds = mask & (mask.cumsum().reshape(mask.shape) <= ASPU_SEEDS)
        nib.save(nib.Nifti1Image(seeds.astype(np.uint8), image.affine), f"{scratch}/seeds.nii")
        common = ["--phenotypes", table, "--test", "diagnosis", "--covariates", "age + sex"]
        common += ["--workers", options.workers, "--memory", "3GB"]
        gram = (2 * SUBJECTS * FRAMES + SUBJECTS**2) * nodes**2
        for method, own, flops in (
            ("skpcr", ["--components", 50, "--cache", f"{scratch}/cache"], gram),
            ("mdmr", [], gram),
            ("aspu", ["--seed-mask", f"{scratch}/seeds.nii"], 2 * SUBJECTS * nodes * (FRAMES + 2000) * ASPU_SEEDS),
        ):
            run = measure.cwas(method, store, *common, *own, "--out", f"{scratch}/{method}")
            rate = max(rate, measure.matmul_rate())  # a busy host must not flatter the ratio
            floor = flops / rate / options.workers
            against = f"{run.seconds / floor:.2f} × its floor of {floor:.0f} s at {rate / 1e9:.0f} GFLOP/s"
            print(f"{method}: {run.seconds:.0f} s, {against}, peak {run.peak / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
