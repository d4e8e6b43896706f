"""A simulated study of two visits, and each release's record of it, in releases/sessions/VERSION.tar.xz.

Version 0.1.0 could only join a subject's sessions. Later ones also keep them apart.
"""

import inspect
import shutil

import numpy as np
import pandas as pd

import cwas_dask as cw
from tests.compatibility import study

SUBJECTS, REGIONS = 20, 8

# Each analysis's store, method, table and design.
ANALYSES = {
    "joined": ("joined", "glm", "participants.tsv", {"test": "group"}),
    "between": ("apart", "skpcr", "participants.tsv", {"test": "group", "covariates": "age"}),
    "session": ("apart", "glm", "participants.tsv", {"test": "session"}),
    "group-by-session": ("apart", "mdmr", "participants.tsv", {"test": "group:session"}),
    "change": ("apart", "nbs", "visits.tsv", {"test": "score"}),
}


def simulate(folder):
    """The last subject is under `later`, to be appended. The first has no second visit."""
    generator, visits = np.random.default_rng(1), []
    ids = [f"sub-{number:02d}" for number in range(SUBJECTS + 1)]
    for subject in ids:
        for session in ["ses-1"] if subject == ids[0] else ["ses-1", "ses-2"]:
            scans = folder / ("later" if subject == ids[-1] else "scans") / subject / session / "func"
            scans.mkdir(parents=True)
            series = pd.DataFrame(generator.standard_normal((30, REGIONS)), columns=[f"R{n}" for n in range(REGIONS)])
            series.to_csv(
                scans / f"{subject}_{session}_task-rest_timeseries.tsv", sep="\t", index=False, float_format="%.4f"
            )
            visits.append({"participant_id": subject, "session": session, "score": round(generator.normal(), 2)})
    people = {"participant_id": ids, "group": np.resize(["control", "patient"], len(ids))}
    people["age"] = generator.uniform(20, 60, len(ids)).round(1)
    pd.DataFrame(people).to_csv(folder / "participants.tsv", sep="\t", index=False)
    pd.DataFrame(visits).to_csv(folder / "visits.tsv", sep="\t", index=False)


def ingest(scans, store, kind, **options):
    if kind == "apart":
        options["sessions"] = "apart"
    return cw.ingest(scans, store, progress=False, **options)


def analyse(folder, name, store=None):
    """On the store in `folder`, unless another is given."""
    kind, method, table, design = ANALYSES[name]
    options = {"permutations": study.PERMUTATIONS}
    if "inference" in inspect.signature(cw.skpcr).parameters:
        options["inference"] = "permutation"
    if method == "skpcr":
        options["cache"] = False
    cohort = cw.open_cohort(store or folder / f"{kind}.zarr")
    return getattr(cw, method)(cohort, cw.Design(folder / table, **design), **options)


def write(folder):
    """Fill a folder with the study, the stores and results of the release that is imported, and their numbers."""
    simulate(folder)
    kinds = ["joined", "apart"] if "sessions" in inspect.signature(cw.ingest).parameters else ["joined"]
    record = {"stores": {}, "analyses": {}}
    for kind in kinds:
        cohort = ingest(folder / "scans", folder / f"{kind}.zarr", kind)
        record["stores"][kind] = cohort.subjects
        np.savez(folder / f"values/store-{kind}.npz", **study.contents(cohort, kind))
        copy = shutil.copytree(folder / f"{kind}.zarr", folder.parent / kind)
        longer = ingest(folder / "later", copy, kind, append=True)
        np.savez(folder / f"values/appended-{kind}.npz", **study.contents(longer, kind))
    for name, (kind, *_) in ANALYSES.items():
        if kind in kinds:
            out = folder / "results" / name
            cw.save(analyse(folder, name), out, report=False, progress=False)
            np.savez(folder / f"values/{name}.npz", **study.values(study.open_result(out)))
            record["analyses"][name] = study.folder_names(out)
    return record
