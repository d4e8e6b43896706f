"""What drives a finding: its seed map, and the subjects where that map differs most."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.errors import InputError, check_choice, check_count, counted
from cwas_dask.output.driver_files import Driver, saved_drivers
from cwas_dask.plot.brain import slices, surface
from cwas_dask.plot.canvas import BLUE, RED, Figure, Result, panels, text
from cwas_dask.plot.charts import regions
from cwas_dask.results.attributes import open_result, space_of


def _choose(result: Result, finding: int) -> Driver:
    """Return the saved description of a result's finding, counted from 1."""
    opened = open_result(result)
    if opened.sizes.get("phenotype", 1) > 1:
        first = opened.phenotype.values.tolist()[0]
        raise InputError(f"This result has several phenotypes. Choose one, as in result.sel(phenotype={first!r}).")
    known = saved_drivers(opened)
    if not known:
        raise InputError(
            "This result has no drivers. They are written when a node-wise result with a significant finding is "
            "saved with its report: pass that folder, or what save() returned. follow_up describes any other seed."
        )
    if check_count("finding", finding, 1) > len(known):
        raise InputError(f"This result describes {counted(len(known), 'finding')}. Choose from 1 to {len(known)}.")
    return known[finding - 1]


def seed_maps(driver: Driver) -> Iterator[Figure]:
    """Draw a finding's seed map in the view that holds its peak.

    With CIFTI, the peak may be on the cortex and the seed below it, or the reverse. The seed's view then follows.
    """
    facts, maps = driver
    result = maps.assign_coords(contrast=facts["contrast"]).drop_vars("points")
    space = space_of(maps)
    if space.kind == "regions":
        yield regions(result, "t")
        return
    threshold = 3 if abs(facts["peak_t"]) > 4 else 2
    peak_view = slices if space.is_voxel[maps["partner"].values].any() else surface
    seed_view = slices if space.is_voxel[maps["seed"].values].any() else surface
    yield peak_view(result, "t", threshold=threshold)
    if seed_view is not peak_view:
        yield seed_view(result, "t", threshold=threshold)


def _effect_size_text(facts: dict[str, Any]) -> str:
    """Give Cohen's d for two groups, and otherwise the partial correlation."""
    if len(facts["levels"]) == 2 and "cohens_d" in facts:
        size = f"d = {facts['cohens_d']:.2f}"
    else:
        size = f"partial r = {facts['partial_r']:.2f}"
    return size.replace("-", "−")


def subjects(driver: Driver) -> Figure:
    """Draw each subject's connectivity against the phenotype, with the groups' means or the fitted line."""
    facts, maps = driver
    phenotype, connectivity = maps.points.dropna("point").values.astype(float)
    figure, (axes,) = panels(4.6, 3.5)
    levels = facts["levels"]
    if levels:
        groups = xr.DataArray(connectivity, {"level": phenotype}).groupby("level")
        means = groups.mean()
        axes.hlines(means, means.level - 0.3, means.level + 0.3, color=RED, zorder=3)
        labels = [
            f"{text(levels[int(level)], 14)}\nn = {count:,}"
            for level, count in zip(means.level.values, groups.count().values, strict=True)
        ]
        axes.set_xticks(means.level, labels, fontsize=9 if len(labels) < 6 else 6)
        axes.set(xlabel=text(facts["phenotype"]), xmargin=0.15)
        x = phenotype + np.random.default_rng(0).uniform(-0.2, 0.2, len(phenotype))
    else:
        ends = np.array([phenotype.min(), phenotype.max()])
        axes.plot(ends, connectivity.mean() + facts["effect"] * (ends - phenotype.mean()), color=RED, zorder=3)
        axes.set_xlabel(f"{text(facts['contrast'])}, adjusted")
        x = phenotype

    crowding = max(len(x) / 100, 1) ** 0.25  # the more subjects, the smaller and fainter their points
    style = {"markersize": max(4.5 / crowding, 1.5), "alpha": max(0.7 / crowding, 0.15), "markeredgewidth": 0}
    axes.plot(x, connectivity, "o", color=BLUE, rasterized=len(x) > 2000, **style)

    measure = f"adjusted {maps.attrs['measure']}"
    if maps.attrs["within"]:
        measure += ", less the subject's mean"
    axes.set_ylabel(measure)
    name = text(facts["finding"], 24)
    title = f"{name[0].upper()}{name[1:]}: {_effect_size_text(facts)}; descriptive"
    if "higher_in" in facts:
        title += f"\nhigher in {text(facts['higher_in'], 36)}"
    axes.set_title(title, fontsize=10)
    return figure


@with_shared_text
def drivers(result: Result, finding: int = 1, *, show: Literal["subjects", "map"] = "subjects") -> Figure:
    """Draw what drives one of a saved result's significant clusters or regions. It is descriptive.

    Parameters
    ----------
    result : xarray.Dataset or path
        A node-wise result of one phenotype that was saved with its report: its folder, or what `save` returned.
    finding : int, default 1
        The cluster or region, counted from 1.
    show : {"subjects", "map"}, default "subjects"
        ``"map"`` draws the t of each connection of the finding. ``"subjects"`` draws a point for each subject: its
        connectivity between the finding and the nodes around that map's peak, adjusted for the covariates.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> figure = cw.plot.drivers("reported", finding=1)
    """
    check_choice("show", show, ("subjects", "map"))
    driver = _choose(result, finding)
    return next(seed_maps(driver)) if show == "map" else subjects(driver)
