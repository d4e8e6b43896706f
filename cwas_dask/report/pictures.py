"""Which pictures a report has."""

from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from cwas_dask import plot
from cwas_dask.catalogue import kind_of
from cwas_dask.output.driver_files import saved_drivers
from cwas_dask.output.files import has_leaders
from cwas_dask.plot.anatomy import cohort_space, in_template
from cwas_dask.plot.brain import nilearn_plotting
from cwas_dask.plot.canvas import Figure, png_text
from cwas_dask.plot.charts import has_qq
from cwas_dask.plot.driver_plots import seed_maps, subjects
from cwas_dask.report.tables.places import Places
from cwas_dask.results.attributes import node_noun, slices_of, space_of
from cwas_dask.results.result_kind import BrainMap, Chart

MOST_PHENOTYPES = 4
_MOST_DRIVERS = 3  # or one for each phenotype drawn
_QQ = (
    "Uncorrected p-values against chance. With no effect they follow the line, loosely, since they are not "
    "independent. A rise along its whole length is a widespread effect, or a confound."
)


@dataclass(frozen=True)
class Picture:
    name: str  # for a file
    caption: str
    figure: Figure | None = None
    page: str = ""  # or else a viewer's HTML
    section: str = "figures"  # or "drivers" or "inference"
    heading: str = ""  # that begins a group

    @property
    def png(self) -> str:
        return png_text(self.figure) if self.figure else ""

    @property
    def wide(self) -> bool:
        return bool(self.figure and self.figure.get_figwidth() > 8)


def _maps(asked: BrainMap, viewer: bool) -> Iterator[Picture]:
    one, variable, caption, threshold = asked.of, asked.variable, asked.caption, asked.threshold
    space = space_of(one)
    if space.kind == "regions":
        if variable != "parcel" and one[variable].any():
            yield Picture("regions", "The regions with the largest values.", plot.regions(one, variable))
        return
    whole = cohort_space(one)
    if not space.is_voxel.all():
        yield Picture("surface", caption, plot.surface(one, variable, threshold=threshold))
    if space.is_voxel.any():
        yield Picture("slices", f"{caption} Left is on the left.", plot.slices(one, variable, threshold=threshold))
    if space.kind == "volume" and viewer and variable != "parcel" and in_template(whole):
        glass = plot.glass_brain(one, variable, threshold=threshold)
        yield Picture("glass-brain", "The same, through MNI152's outline.", glass)
    if viewer and (space.kind == "volume" or (not space.is_voxel.all() and (whole.neighbours >= 0).any())):
        how = "Click to move through the slices." if space.kind == "volume" else "Drag to turn the cortex."
        yield Picture("viewer", f"The same map. {how}", page=plot.viewer(one, variable, threshold=threshold).html)


def _drivers(result: xr.Dataset) -> Iterator[Picture]:
    drivers = saved_drivers(result)[: max(_MOST_DRIVERS, min(result.sizes.get("phenotype", 1), MOST_PHENOTYPES))]
    for facts, maps in drivers:
        name, where = facts["finding"], Places(maps).partner(facts)
        heading = f"{facts['phenotype']}: {name}" if "phenotype" in result.dims else name[0].upper() + name[1:]
        caption = f"How the connections of {name} go with {facts['contrast']}, as t. Red rises and blue falls."
        for figure in seed_maps((facts, maps)):
            yield Picture("seed-map", caption, figure, section="drivers", heading=heading)
            heading, caption = "", "The same map, where the seed is."
        where = f"the {facts['partner_size']} {node_noun(maps)} around {where}" if facts["partner_size"] > 1 else where
        red = "lines are means" if facts["levels"] else "line is the fit"
        caption = (
            f"Each {'scan' if maps.attrs['within'] else 'subject'}'s connectivity between {name} and {where}, where "
            f"the map peaks at t = {facts['peak_t']:.1f}. The red {red}."
        )
        yield Picture("subjects", caption, subjects((facts, maps)), section="drivers")


def prepare(result: xr.Dataset) -> None:
    """Import nilearn and read the template, if the result has voxels to draw."""
    if (space := space_of(result)).kind != "regions" and space.is_voxel.any():
        with nilearn_plotting():
            in_template(cohort_space(result))


def pictures(result: xr.Dataset) -> Iterator[Picture]:
    """Of several phenotypes, only the few with the smallest p are drawn. The first map also gets a viewer."""
    kind, first = kind_of(result), True
    if has_leaders(result):
        parts = [result.sel(phenotype=name) for name in kind.leading(result)]
    else:
        parts = [one for _, one in slices_of(result, ["phenotype", "contrast"])]
        key = next((name for name in ("p_omnibus", "p_fwe", "p_fdr", "p") if name in result), None)
        parts.sort(key=lambda one: float(one[key].fillna(1).min()) if key else 0)
    parts = parts[:MOST_PHENOTYPES]
    wanted = [*kind.overview(result), *(each for one in parts for each in kind.pictures(one))]
    if not any(isinstance(each, Chart) and each.plot.endswith("qq") for each in wanted):
        finest = (one.isel(resolution=-1, missing_dims="ignore") for one in parts)
        wanted += [Chart("qq", one, _QQ) for one in finest if has_qq(one)]
    for asked in wanted:
        if isinstance(asked, BrainMap):
            yield from _maps(asked, first)
            first = False
        else:
            section, figure = (
                "inference" if asked.plot.endswith("qq") else "figures",
                getattr(plot, asked.plot)(asked.of),
            )
            yield Picture(asked.plot.replace("_", "-"), asked.caption, figure, section=section)
    yield from _drivers(result)
