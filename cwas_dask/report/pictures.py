"""Which pictures a report has."""

import base64
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cwas_dask.engine.results import slices_of, space_of
from cwas_dask.report import plot
from cwas_dask.report.plot.anatomy import cohort_space, in_template
from cwas_dask.report.plot.canvas import Figure
from cwas_dask.report.summary import LEVEL, corrections_of

MOST_PHENOTYPES = 4


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str = ""  # in base64
    page: str = ""  # or else a viewer's HTML


def _picture(figure: Figure, caption: str) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        return Picture(caption, base64.b64encode(figure._repr_png_()).decode())


def _maps(
    one: xr.Dataset, variable: str, caption: str, threshold: float | None = None, viewer: bool = False
) -> Iterator[Picture]:
    space = space_of(one)
    if space.kind == "regions":
        if variable != "parcel" and one[variable].any():
            yield _picture(plot.regions(one, variable), "The regions with the largest values.")
        return
    whole = cohort_space(one)
    if not space.is_voxel.all():
        yield _picture(plot.surface(one, variable, threshold=threshold), caption)
    if space.is_voxel.any():
        yield _picture(plot.slices(one, variable, threshold=threshold), f"{caption} Left is on the left.")
    if space.kind == "volume" and viewer and variable != "parcel" and in_template(whole):
        yield _picture(plot.glass_brain(one, variable, threshold=threshold), "The same, through MNI152's outline.")
    if viewer and (space.kind == "volume" or (not space.is_voxel.all() and (whole.neighbours >= 0).any())):
        how = "Click to move through the slices." if space.kind == "volume" else "Drag to turn the cortex."
        yield Picture(f"The same map. {how}", page=plot.viewer(one, variable, threshold=threshold).html)


def _node_wise(one: xr.Dataset, first: bool) -> Iterator[Picture]:
    if one.sizes["node"] == 1:
        return
    corrected = [name for name in corrections_of(one) if name != "p"]
    found = [name for name in corrected if (one[name] <= LEVEL).any()]
    if found or "region" in one.coords:
        caption = "The significant nodes. The findings above give the other corrections."
        yield from _maps(one, (found or corrected or ["p"])[0], caption, viewer=first)
    else:
        yield from _maps(one, "p", "Not significant: these nodes pass only an uncorrected threshold.", 0.01, first)
    yield _picture(plot.qq(one), "Points above the line are smaller p-values than chance would give.")


def _of_phenotype(one: xr.Dataset, first: bool) -> Iterator[Picture]:
    method = one.attrs["method"]
    if method == "bwas":
        yield _picture(plot.manhattan(one), "Each kept link, at both its ends.")
        yield _picture(plot.fc_clusters(one), "A line for each significant FC cluster.")
        summary = "ma" if one.ma.any() else "gtfce"
        yield from _maps(one, summary, "Each node's links, summarised. This map is descriptive.", viewer=first)
    elif method == "glm":
        best = one.isel(resolution=int(one.discoveries.values.argmax())) if "resolution" in one.dims else one
        yield _picture(plot.edges(best), "The connections, at the resolution with the highest share of discoveries.")
        yield from _maps(
            best, "discovery_rate", "The share of each parcel's connections that were found.", viewer=first
        )
        if "seed_t" in best and "region" not in best.coords:
            yield from _maps(best, "seed_t", "The seed parcel's connections, whether significant or not.")
    elif method in ("nbs", "taspu", "tanbs"):
        if method != "nbs":
            yield _picture(plot.adaptive(one), "The single tests are not corrected; the adaptive ones combine them.")
        if one.degree.any():
            yield _picture(plot.subnetworks(one), "The edges behind the result. No edge is significant by itself.")
    elif method == "follow-up":
        yield from _maps(one, "t", "The seed's connections. They are described, not tested.", viewer=first)
    else:
        yield from _node_wise(one, first)


def pictures(result: xr.Dataset) -> Iterator[Picture]:
    """Of several phenotypes, only the few with the smallest p are drawn."""
    method = result.attrs["method"]
    if method == "msnr":
        yield _picture(plot.communities(result), "Each term's effect between communities. White is exactly zero.")
        return
    if method == "parcellate":
        for at, index in enumerate(np.flatnonzero(result.selected.values)[:8]):
            yield from _maps(result.isel(resolution=index), "parcel", "A colour for each parcel.", viewer=not at)
        return
    if method == "glm" and "resolution" in result.dims:
        yield _picture(plot.discovery_rate(result), "The share of connections found at each resolution.")
    parts = [one for _, one in slices_of(result, ["phenotype", "contrast"])]
    key = next((name for name in ("p_omnibus", "p_fwe", "p_fdr", "p") if name in result), None)
    parts.sort(key=lambda one: float(one[key].fillna(1).min()) if key else 0)
    for at, one in enumerate(parts[:MOST_PHENOTYPES]):
        yield from _of_phenotype(one, not at)
