"""A small result of every kind, with the options that add variables."""

import numpy as np

import cwas_dask as cw
from tests import support


def every_result(study, regions):
    """Lazy results by name, from the fixtures `study` and `regions`."""
    voxels, parcels, networks = study.cohort, regions.cohort, regions.communities
    one = cw.Design(study.table, test="group", covariates="age + site")
    two = cw.Design(study.table, test=["group", "age"])
    by_site = cw.Design(regions.table, test="group", covariates="age + site")
    both = cw.Design(regions.table, test=["group", "age"])
    levels = cw.Design(regions.table, test="site")
    mixed = cw.Design(regions.table, test=["group", "site"])
    few = {"permutations": 39}
    grouped = {"networks": networks, "network_column": "community"}
    atlas = study.folder / "every-result-atlas.nii.gz"
    support.write_volume(atlas, np.int16(1 + np.arange(study.mask.size).reshape(study.mask.shape) // 25))
    halves = [cw.mdmr(voxels, cw.Design(rows, test="group"), **few) for rows in (study.table[:12], study.table[12:])]
    return {
        "skpcr": cw.correct(cw.skpcr(voxels, one, permutations=199, cross_validate=3, max_permutations=400)),
        "skpcr, omnibus": cw.skpcr(voxels, two, kernel="linear,gaussian", **few),
        "phewas": cw.phewas(voxels, two),
        "mdmr": cw.correct(cw.mdmr(parcels, both, permutations=199), **grouped),
        "aspu": cw.correct(cw.aspu(parcels, by_site, **few)),
        "lskm": cw.correct(cw.lskm(parcels, regions.design, **few)),
        "bwas-voxel": cw.correct(cw.bwas_voxel(parcels, by_site, **few)),
        "bwas": cw.bwas(voxels, one, cdt=3.5, **few),
        "bwas, two": cw.bwas(voxels, two, cdt=3.5),
        "glm": cw.glm(parcels, by_site, **few, **grouped),
        "glm, F": cw.glm(parcels, levels, **few, **grouped),
        "glm, t and F": cw.glm(parcels, mixed, **few),
        "glm, atlas": cw.glm(voxels, one, atlas=atlas, **few),
        "nbs": cw.nbs(parcels, by_site, **few, **grouped),
        "nbs, threshold-free": cw.nbs(parcels, both, measure="threshold-free", **few),
        "taspu": cw.taspu(parcels, both, densities=[0.3], **few),
        "tanbs": cw.tanbs(parcels, regions.design, densities=[0.3], **few),
        "msnr": cw.msnr(parcels, regions.design, communities=networks, permutations=3),
        "meta": cw.meta(halves, primary="fdr", splits=3, dice_threshold=0.1),
        "follow-up": cw.follow_up(voxels, cw.Design(study.table, test="site"), np.arange(study.mask.sum()) < 5),
        "parcellate": cw.parcellate(voxels, resolutions=[3, 5], atoms=12, bootstraps=2, group_bootstraps=2),
        "parcellate, atlas": cw.parcellate(voxels, atlas=atlas),
    }
