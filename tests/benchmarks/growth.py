"""How sKPCR's time and memory grow with tenfold subjects, nodes and permutations."""

import tempfile

from cwas_dask.cohort.cohort import store_of
from tests import support
from tests.benchmarks import measure
from tests.benchmarks.scale import noise_cohort

SIZES = ((60, 1500, 1000), (600, 1500, 1000), (60, 15000, 1000), (60, 1500, 10000))
FRAMES = 150


def main():
    options = measure.parser(__doc__).parse_args()
    print(measure.hardware())
    for subjects, nodes, permutations in SIZES[:1] + SIZES:  # the first run compiles
        store = store_of(noise_cohort(options.folder, subjects, nodes, FRAMES, "volume")).location.url
        with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
            support.phenotypes(subjects).to_csv(f"{scratch}/table.csv")
            words = ["--phenotypes", f"{scratch}/table.csv", "--test", "score", "--components", 50, "--no-cache"]
            words += ["--permutations", permutations, "--workers", options.workers, "--memory", "3GB"]
            run = measure.cwas("skpcr", store, *words, "--no-report", "--out", f"{scratch}/out")
        floor = measure.gram_flops(subjects, FRAMES, nodes) * nodes / measure.matmul_rate() / options.workers
        print(f"| {subjects} | {nodes:,} | {permutations:,} | {floor:.1f} | {run.seconds:.1f} | {run.peak / 1e9:.2f} |")


if __name__ == "__main__":
    main()
