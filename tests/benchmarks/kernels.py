"""The two kernels at the COBRE size, in float32 and in 16 bits, with this processor's vectors and with AVX2's.

python -m tests.benchmarks.kernels
"""

import os
import subprocess
import sys
import tempfile
from unittest import mock

SUBJECTS, FRAMES, SEEDS, WIDTH = 130, 150, 64, 1024
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2,+sse4.2"}


def time_kernels():
    import nibabel as nib
    import numpy as np

    from cwas_dask.arguments.specs import Spec
    from cwas_dask.numerics.compiled.correlation import SEED_PANEL, TARGET_PANEL, Panels, correlate
    from cwas_dask.numerics.compiled.gram_sums import GramAccumulator
    from cwas_dask.numerics.compiled.simd import LANES, aligned_zeros, padded
    from cwas_dask.space.operators import operator_matrix
    from cwas_dask.space.space import volume_space
    from tests.benchmarks import measure

    image, rng = nib.load(measure.SHARED / "data/masks/gm_maskfile.nii.gz"), np.random.default_rng(0)
    laplacian = operator_matrix(Spec("laplacian"), volume_space(image.get_fdata() > 0, image.affine))
    nodes, series = laplacian.shape[0], rng.standard_normal((FRAMES, WIDTH), np.float32) / FRAMES**0.5
    bounds = [*range(0, nodes, WIDTH), nodes]
    for pairs in (False, True):
        panels = [Panels(np.full(LANES, FRAMES), WIDTH, width, pairs=pairs) for width in (SEED_PANEL, TARGET_PANEL)]
        for member in range(LANES):
            for each in panels:
                each.put(member, series)
        z = aligned_zeros(WIDTH, WIDTH + 2, LANES)
        first = min(measure.timed(correlate, *panels, z, 0) for _ in range(20)) * SUBJECTS / LANES * nodes / WIDTH**2
        sums = GramAccumulator([laplacian], bounds, SEEDS, SUBJECTS, pairs)
        ring = aligned_zeros(padded(SUBJECTS) // LANES, SEEDS, sums.slots, LANES)
        ring[:] = rng.standard_normal(ring.shape[2:], np.float32)
        tiles = range(len(bounds) - 1)
        second = min(sum(measure.timed(sums.add, tile, ring) for tile in tiles) for _ in range(6)) / SEEDS
        print(f"{LANES} lanes, {'16 bits' if pairs else 'float32'}: {1e3 * first:.1f} + {1e3 * second:.1f} ms a seed")


def main():
    if os.environ.get("NUMBA_CPU_NAME") == AVX2["NUMBA_CPU_NAME"]:
        with mock.patch("llvmlite.binding.get_host_cpu_features", return_value={"avx2": True}):
            import cwas_dask.numerics.compiled.simd  # noqa: F401
        return time_kernels()
    time_kernels()
    with tempfile.TemporaryDirectory() as cache:
        subprocess.run(
            [sys.executable, "-m", __spec__.name], env=os.environ | AVX2 | {"NUMBA_CACHE_DIR": cache}, check=True
        )
    return None


if __name__ == "__main__":
    main()
