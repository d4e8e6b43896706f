"""A small analysis for each method in the catalogue. A method that is not listed here gets its family's."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.run import lazy_result
from cwas_dask.space.space import volume_space
from tests import support
from tests.conformance import example

SUBJECTS, PERMUTATIONS = 24, 19
OPTIONS = {
    "skpcr": {"cache": False},
    "phewas": {"cache": False, "max_permutations": 199},
    "bwas": {"cdt": 4.5, "fwhm": 8.0},
    "bwas-voxel": {"components": 3},
    "nbs": {"cluster_p": 0.01},
    "taspu": {"densities": "1"},
    "tanbs": {"densities": "1"},
}


def simulate(folder, shape, regions):
    """A cohort of voxels on a full grid of that shape, and one of regions, with a table and communities."""
    table = support.phenotypes(SUBJECTS)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    communities = pd.DataFrame({"region": [f"R{n}" for n in range(regions)], "community": np.arange(regions) % 4})
    communities.to_csv(folder / "communities.tsv", sep="\t", index=False)
    generator, mask = np.random.default_rng(0), np.ones(shape, bool)
    voxels = generator.standard_normal((SUBJECTS, 30, mask.size)).astype(np.float32)
    space = volume_space(mask, support.AFFINE)
    return SimpleNamespace(
        folder=folder,
        voxels=support.cohort_in_memory(folder / "voxels.zarr", space, SUBJECTS, voxels.__getitem__),
        regions=support.region_cohort(folder, support.noise(SUBJECTS, regions, 40)),
    )


@dataclass
class Case:
    """One method on a simulated study, as a call or as a command."""

    method: str
    study: SimpleNamespace
    tests: tuple = ("group",)
    options: dict = field(init=False)

    def __post_init__(self):
        self.options = {"permutations": PERMUTATIONS, "inference": "permutation"} | OPTIONS.get(self.method, {})
        if self.method == "msnr":
            self.options["communities"] = self.study.folder / "communities.tsv"

    @property
    def on_regions(self):
        return self.method in catalogue.methods("regionwise")

    def lazy(self, **more):
        design = cw.Design(self.study.folder / "participants.tsv", test=list(self.tests), covariates="age + site")
        cohort = self.study.regions if self.on_regions else self.study.voxels
        if self.method == example.NAME:  # it has no public function
            return cw.correct(lazy_result(self.method, cohort, design, **self.options, **more))
        return cw.correct(getattr(cw, self.method.replace("-", "_"))(cohort, design, **self.options, **more))

    def command(self):
        words = [self.method, self.study.folder / ("cohort.zarr" if self.on_regions else "voxels.zarr")]
        words += ["--phenotypes", self.study.folder / "participants.tsv", "--covariates", "age + site"]
        for column in self.tests:
            words += ["--test", column]
        for name, value in self.options.items():
            flag = name.replace("_", "-")
            words += [f"--no-{flag}"] if value is False else [f"--{flag}", value]
        return [str(word) for word in words]
