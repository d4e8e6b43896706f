"""Ingest of .nii.gz against a nibabel loop that only loads and masks, and its memory by cohort size."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from tests.benchmarks import measure

PLAIN_LOOP = """
import sys, nibabel as nib, numpy as np, pandas as pd
mask = np.asarray(nib.load(sys.argv[2]).dataobj) > 0
for path in pd.read_csv(sys.argv[1]).path:
    np.asarray(nib.load(path).dataobj)[mask]
"""


def main():
    options = measure.parser(__doc__).parse_args()
    _, table = measure.simulated(options.folder, options.mask, 130, 150)
    scans = sorted(table.parent.glob("scans/*"))
    print(measure.hardware())
    for subjects in (20, 200):
        with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
            links = [Path(scratch, f"{index}.nii.gz") for index in range(subjects)]
            for index, link in enumerate(links):
                link.symlink_to(scans[index % len(scans)].resolve())
            listed = Path(scratch, "scans.csv")
            pd.DataFrame({"participant_id": range(subjects), "path": links}).to_csv(listed, index=False)
            plain = measure.run(sys.executable, "-c", PLAIN_LOOP, listed, options.mask)
            ours = measure.cwas(
                "ingest", listed, f"{scratch}/c.zarr", "--mask", options.mask, "--workers", options.workers
            )
        print(
            f"{subjects} subjects: {ours.seconds:.1f} s against {plain.seconds:.1f} s "
            f"({plain.seconds / ours.seconds:.1f} times as fast), peak {ours.peak / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    main()
