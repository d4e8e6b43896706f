"""The largest values that options may have, which docs/reference/limits.md lists. Nothing heavy is imported here."""

MOST = {
    "permutations": 10_000_000,
    "max_permutations": 1_000_000_000,
    "subjects": 1_000_000,
    "nodes": 4_000_000,
    "frames": 100_000,
    "workers": 100_000,
    "components": 100_000,
    "atoms": 100_000,
    "resolutions": 100_000,
    "bootstraps": 1_000_000,
    "group_bootstraps": 1_000_000,
    "splits": 1_000_000,
    "fwhm": 100,
    "fwhm_voxels": 100,
    "voxel_size": 100,
    "cdt": 10_000,
    "effect": 100,
    "random_state": 2**128,
}
MOST_MODEL_COLUMNS = 5_000
MOST_DEGREE = 100  # of a polynomial or spline among the covariates
