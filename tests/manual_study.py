"""A small study under the names that the manual and the docstrings' examples use."""

import shutil
from contextlib import chdir
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import cwas_dask as cw
from tests import support


def write_other_cohorts(folder, series):
    """Write the same subjects as a cohort of 8 regions, and as one of 25 vertices in each hemisphere."""
    support.region_cohort(folder / "few-regions", series[:, :, 16:24])
    shutil.move(folder / "few-regions/cohort.zarr", folder / "few-regions.zarr")

    points, faces = support.sheet(5)
    files = folder / "surface-scans"
    rows = []
    for subject, subject_series in zip(support.ids(len(series)), series, strict=True):
        for side, vertices in (("L", slice(0, 25)), ("R", slice(25, 50))):
            name = f"{subject}_hemi-{side}_bold.mgz"
            support.write_surface(files / name, subject_series[:, vertices])
            rows.append((subject, name))
    scans = support.write_list(files, rows)
    meshes = [
        support.write_mesh(files / f"{side}.surf.gii", points[:, ::-1] + np.float32([x, 0, 0]), faces)
        for side, x in (("L", -30), ("R", 30))
    ]
    cw.ingest(scans, folder / "surface.zarr", mesh=meshes, progress=False)


def write_study(folder):
    """Write 30 subjects' scans, tables, stores and results to `folder`. Patients differ in 20 voxels."""
    mask = support.blob_mask((6, 6, 5))
    table = (
        support.phenotypes(30).rename(columns={"group": "diagnosis"}).assign(sex=list("FFM") * 10, mean_fd=range(30))
    )
    series = support.noise(30, mask.sum())
    series[table.diagnosis == "patient", :, :20] += 2.5 * support.noise(15, 1, seed=1)
    with chdir(folder):
        table.to_csv("participants.tsv", sep="\t", index=False)
        cohort, design = support.volume_cohort(folder, series, mask), cw.Design(table, test="diagnosis")
        result = cw.correct(cw.skpcr(cohort, design))
        cw.save(result, "results", report=False)
        # A result has drivers only if it is saved with its report, whose pictures would take many seconds to draw.
        with mock.patch("cwas_dask.saving.draw_report"), mock.patch("cwas_dask.saving.prepare_reports"):
            cw.save(result, "reported")
        write_other_cohorts(folder, series)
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
