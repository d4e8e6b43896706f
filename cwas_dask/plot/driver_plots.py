"""What drives a finding: its seed map, and the subjects where that map differs most."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cwas_dask.errors import InputError, check_choice, check_count, counted
from cwas_dask.output.driver_files import Driver, saved_drivers
from cwas_dask.plot.brain import slices, surface
from cwas_dask.plot.canvas import BLUE, RED, Figure, Result, panels, text
from cwas_dask.plot.charts import regions
from cwas_dask.results.attributes import open_result, space_of


def _choose(result: Result, finding: int) -> Driver:
    opened = open_result(result)
    if opened.sizes.get("phenotype", 1) > 1:
        first = opened.phenotype.values.tolist()[0]
        raise InputError(f"This result has several phenotypes. Choose one, as in result.sel(phenotype={first!r}).")
    if not (known := saved_drivers(opened)):
        raise InputError(
            "This result has no drivers. They are written when a node-wise result with a significant finding is "
            "saved with its report: pass that folder, or what save() returned. follow_up describes any other seed."
        )
    if check_count("finding", finding, 1) > len(known):
        raise InputError(f"This result describes {counted(len(known), 'finding')}. Choose from 1 to {len(known)}.")
    return known[finding - 1]


def seed_maps(driver: Driver) -> Iterator[Figure]:
    """The view that shows the map's peak and then, if CIFTI's other view has the seed, that one."""
    facts, maps = driver
    one, space = maps.assign_coords(contrast=facts["contrast"]).drop_vars("points"), space_of(maps)
    if space.kind == "regions":
        yield regions(one, "t")
        return
    for voxels in dict.fromkeys(space.is_voxel[maps[name].values].any() for name in ("partner", "seed")):
        yield (slices if voxels else surface)(one, "t", threshold=3 if abs(facts["peak_t"]) > 4 else 2)


def _size_text(facts: dict[str, Any]) -> str:
    name, key = ("d", "cohens_d") if len(facts["levels"]) == 2 and "cohens_d" in facts else ("partial r", "partial_r")
    return f"{name} = {facts[key]:.2f}".replace("-", "−")


def subjects(driver: Driver) -> Figure:
    facts, maps = driver
    x, y = maps.points.dropna("point").values.astype(float)
    figure, (axes,) = panels(4.6, 3.5)
    if levels := facts["levels"]:
        groups = xr.DataArray(y, {"level": x}).groupby("level")
        means, counts = groups.mean(), groups.count().values
        axes.hlines(means, means.level - 0.3, means.level + 0.3, color=RED, zorder=3)
        names = [f"{text(levels[int(at)], 14)}\nn = {n:,}" for at, n in zip(means.level.values, counts, strict=True)]
        axes.set_xticks(means.level, names, fontsize=9 if len(names) < 6 else 6)
        axes.set(xlabel=text(facts["phenotype"]), xmargin=0.15)
        x = x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
    else:
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, y.mean() + facts["effect"] * (ends - x.mean()), color=RED, zorder=3)
        axes.set_xlabel(f"{text(facts['contrast'])}, adjusted")
    crowd = max(len(x) / 100, 1)
    style = {"markersize": max(4.5 / crowd**0.25, 1.5), "alpha": max(0.7 / crowd**0.25, 0.15), "markeredgewidth": 0}
    axes.plot(x, y, "o", color=BLUE, rasterized=len(x) > 2000, **style)
    change = ", less the subject's mean" * maps.attrs["within"]
    axes.set_ylabel(f"adjusted {maps.attrs['measure']}{change}")
    name = text(facts["finding"], 24)
    higher = f"\nhigher in {text(facts['higher_in'], 36)}" if "higher_in" in facts else ""
    axes.set_title(f"{name[0].upper()}{name[1:]}: {_size_text(facts)}; descriptive{higher}", fontsize=10)
    return figure


def drivers(result: Result, finding: int = 1, *, show: str = "subjects") -> Figure:
    """What drives one of a saved result's significant clusters or regions, counted from 1. It is descriptive.

    ``show="map"`` gives the t of each connection of the finding. ``"subjects"`` gives a point for each subject: its
    connectivity between the finding and the nodes around that map's peak, adjusted for the covariates.
    """
    check_choice("show", show, ("subjects", "map"))
    driver = _choose(result, finding)
    return next(seed_maps(driver)) if show == "map" else subjects(driver)
