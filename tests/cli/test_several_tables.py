"""`--phenotypes` given several times."""

import numpy as np
import pandas as pd

from cwas_dask.space.space import region_space
from tests import visits


def test_qc_joins_several_tables(tmp_path, cwas):
    rng = np.random.default_rng(0)
    table = visits.long_table(rng, 8, 2)
    visits.cohort_apart(tmp_path / "store", region_space(list("ABCDE")), table, visits.scans(rng, table, 5))
    table[["participant_id", "group"]].drop_duplicates().to_csv(tmp_path / "people.csv", index=False)
    by_visit = table[["participant_id"]].assign(occasion=table.session, moved=table.motion.abs())
    by_visit.to_csv(tmp_path / "visits.csv", index=False)
    tables = ["--phenotypes", tmp_path / "people.csv", "--phenotypes", tmp_path / "visits.csv"]
    options = ["--session-column", "occasion", "--test", "group", "--motion", "moved", "--workers", "1"]
    done = cwas("qc", tmp_path / "store", *tables, *options, "--out", tmp_path / "qc")
    assert done.returncode == 0, done.stderr
    assert "8 subjects, 16 scans" in done.stderr
    assert len(pd.read_csv(tmp_path / "qc/qc.tsv", sep="\t")) == 16
