"""A small study under the names that the manual and the docstrings' examples use."""

import shutil
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from tests import support


def write_study(folder):
    mask = support.blob_mask((6, 6, 5))
    table = (
        support.phenotypes(30).rename(columns={"group": "diagnosis"}).assign(sex=list("FFM") * 10, mean_fd=range(30))
    )
    series = support.noise(30, mask.sum())
    series[table.diagnosis == "patient", :, :20] += 2.5 * support.noise(15, 1, seed=1)
    with chdir(folder):
        table.to_csv("participants.tsv", sep="\t", index=False)
        cohort, design = support.volume_cohort(folder, series, mask), cw.Design(table, test="diagnosis")
        cw.save(cw.correct(cw.skpcr(cohort, design)), "results", report=False)
        support.volume_cohort(folder / "before", support.noise(30, mask.sum(), seed=2), mask)
        shutil.move("before/cohort.zarr", "before.zarr")
        for site, rows in (("site-a", table[:15]), ("site-b", table[15:])):
            with pytest.warns(cw.CwasWarning, match="dropped 15"):
                cw.save(cw.skpcr(cohort, cw.Design(rows, test="diagnosis")), site, report=False)
        support.write_volume(folder / "atlas.nii.gz", np.int16(1 + np.arange(mask.size).reshape(mask.shape) // 15))
        pd.DataFrame({"region": range(1, 13), "community": list("abc") * 4}).to_csv("communities.csv", index=False)
        table.site.map("-abc".index).to_csv("eb.csv", index=False, header=False)
        for subject in support.ids(4):
            for task in ("rest", "faces"):
                name = f"{subject}/func/{subject}_task-{task}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"
                support.write_volume(folder / "derivatives/fmriprep" / name, 100 + series[0], mask)
    return folder
