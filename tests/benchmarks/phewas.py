"""`cwas phewas` at the size of the paper's COBRE study, against one sKPCR command; and reading a very wide table."""

import sys
import tempfile

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr

from tests.benchmarks import measure
from tests.benchmarks.cobre import FRAMES, SUBJECTS

PHENOTYPES, MISSING = 1000, 0.1
ROWS, COLUMNS = 40_000, 20_000
CASES = ("normal", "mixed", "table")


def phenotypes(table, mixed):
    """All are normal, or a fifth each are binary, skewed and rare. The first follows the diagnosis."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((SUBJECTS, PHENOTYPES))
    values[:, 0] = pd.factorize(table.diagnosis)[0] + 0.1 * values[:, 0]
    if mixed:
        values[:, 1::5], values[:, 2::5] = values[:, 1::5] > 0, np.exp(values[:, 2::5])
        values[:, 3::5] = values[:, 3::5] > 1.5
    values[rng.random(values.shape) < MISSING] = np.nan
    return table.join(pd.DataFrame(values.round(4)).add_prefix("y"))


def wide_table(file):
    rng = np.random.default_rng(0)
    header = ["participant_id", *(f"x{column}" for column in range(COLUMNS - 1))]
    bodies = [",".join(map(str, rng.integers(0, 50, COLUMNS - 1))) for _ in range(101)]
    with open(file, "w") as out:
        out.write(",".join(header) + "\n")
        out.writelines(f"sub-{row},{bodies[row % 101]}\n" for row in range(ROWS))
        size = out.tell()
    print(f"A table of {ROWS:,} rows and {COLUMNS:,} columns: {size / 1e9:.1f} GB")
    for label, test in (("imports alone", None), ("its last column", "x19998"), ("1,000 columns", "x18???")):
        design = f"({str(file)!r}, test={test!r}, covariates='x1 + x2')" if test else ""
        run = measure.run(sys.executable, "-c", f"import cwas_dask as cw; cw.Design{design}")
        print(f"{label}: {run.seconds:.0f} s, peak {run.peak / 1e9:.2f} GB", flush=True)


def commands(options, scratch):
    store, table = measure.simulated(options.folder, options.mask, SUBJECTS, FRAMES)
    image = nib.load(options.mask)
    mask = image.get_fdata() > 0

    def seconds(label, method, table, test, seeds=options.seeds):
        words = ["--phenotypes", table, "--test", test, "--covariates", "age + sex", "--components", 50]
        words += ["--cache", f"{scratch}/{label}", "--out", f"{scratch}/{label}.out"]
        if seeds:
            first = mask & (mask.cumsum().reshape(mask.shape) <= seeds)
            nib.save(nib.Nifti1Image(first.astype(np.uint8), image.affine), f"{scratch}/seeds.nii")
            words += ["--seed-mask", f"{scratch}/seeds.nii"]
        run = measure.cwas(method, store, *words, "--workers", options.workers, "--memory", "3GB")
        print(f"{label}: {run.seconds:.0f} s, peak {run.peak / 1e9:.2f} GB", flush=True)
        return run.seconds

    kinds = [kind for kind in CASES[:2] if kind in options.only]
    for kind in kinds:
        phenotypes(pd.read_csv(table, sep="\t"), kind == "mixed").to_csv(f"{scratch}/{kind}.csv", index=False)
    seconds("compiling phewas", "phewas", f"{scratch}/{kinds[-1]}.csv", "y??", 32)
    seconds("compiling sKPCR", "skpcr", table, "diagnosis", 32)
    one = seconds("sKPCR", "skpcr", table, "diagnosis")
    for kind in kinds:
        ratio = seconds(kind, "phewas", f"{scratch}/{kind}.csv", "y*") / one
        result = xr.open_zarr(f"{scratch}/{kind}.out/result.zarr", chunks=None)
        robust = (result.inference == "robust").sum().item()
        print(
            f"  {ratio:.2f} × sKPCR; {result.sizes['phenotype']:,} phenotypes, {robust} "
            f"robust; least p {result.p.min().item():.1e}; {result.draws.mean().item():.0f} draws a test"
        )


def main():
    arguments = measure.parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    arguments.add_argument("--seeds", type=int, help="test only this many nodes")
    options = arguments.parse_args()
    options.folder = options.folder.resolve()
    print(measure.hardware())
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        if set(options.only) - {"table"}:
            commands(options, scratch)
        if "table" in options.only:
            wide_table(f"{scratch}/wide.csv")


if __name__ == "__main__":
    main()
