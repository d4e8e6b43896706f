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
from cwas_dask.plot.canvas import Figure, panels, png_text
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
    """A picture that has been drawn, and its place on the page."""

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


def _brain_maps(asked: BrainMap, with_viewer: bool) -> Iterator[Picture]:
    """One map, in each of the views that suit its space."""
    one = asked.of
    variable = asked.variable
    threshold = asked.threshold
    space = space_of(one)
    if space.kind == "regions":
        if variable != "parcel" and one[variable].any():
            yield Picture("regions", "The regions with the largest values.", plot.regions(one, variable))
        return
    whole = cohort_space(one)
    has_vertices = not space.is_voxel.all()
    if has_vertices:
        yield Picture("surface", asked.caption, plot.surface(one, variable, threshold=threshold))
    if space.is_voxel.any():
        slices = plot.slices(one, variable, threshold=threshold)
        yield Picture("slices", f"{asked.caption} Left is on the left.", slices)
    if not with_viewer:
        return
    if space.kind == "volume" and variable != "parcel" and in_template(whole):
        glass = plot.glass_brain(one, variable, threshold=threshold)
        yield Picture("glass-brain", "The same, through MNI152's outline.", glass)
    has_mesh = has_vertices and (whole.neighbours >= 0).any()
    if space.kind == "volume" or has_mesh:
        how = "Click to move through the slices." if space.kind == "volume" else "Drag to turn the cortex."
        yield Picture("viewer", f"The same map. {how}", page=plot.viewer(one, variable, threshold=threshold).html)


def _chart(asked: Chart) -> Picture:
    if isinstance(asked.plot, str):
        name = asked.plot
        figure = getattr(plot, name)(asked.of)
    else:
        name = getattr(asked.plot, "__name__", "chart").strip("<_>")
        figure, (axes,) = panels(6, 4)
        asked.plot(axes, asked.of)
    return Picture(name.replace("_", "-"), asked.caption, figure, section="inference" if asked.is_qq else "figures")


def _drivers(result: xr.Dataset) -> Iterator[Picture]:
    """For each of the leading findings, its seed map and the subjects' connectivity where that map peaks."""
    phenotypes_drawn = min(result.sizes.get("phenotype", 1), MOST_PHENOTYPES)
    for facts, maps in saved_drivers(result)[: max(_MOST_DRIVERS, phenotypes_drawn)]:
        name = facts["finding"]
        heading = f"{facts['phenotype']}: {name}" if "phenotype" in result.dims else name[0].upper() + name[1:]
        caption = f"How the connections of {name} go with {facts['contrast']}, as t. Red rises and blue falls."
        for figure in seed_maps((facts, maps)):
            yield Picture("seed-map", caption, figure, section="drivers", heading=heading)
            heading = ""
            caption = "The same map, where the seed is."

        partner = Places(maps).partner(facts)
        if facts["partner_size"] > 1:
            partner = f"the {facts['partner_size']} {node_noun(maps)} around {partner}"
        unit = "scan" if maps.attrs["within"] else "subject"
        red = "lines are means" if facts["levels"] else "line is the fit"
        caption = (
            f"Each {unit}'s connectivity between {name} and {partner}, where the map peaks at "
            f"t = {facts['peak_t']:.1f}. The red {red}."
        )
        yield Picture("subjects", caption, subjects((facts, maps)), section="drivers")


def prepare(result: xr.Dataset) -> None:
    """Import nilearn and read the template, if the result has voxels to draw."""
    space = space_of(result)
    if space.kind != "regions" and space.is_voxel.any():
        with nilearn_plotting():
            in_template(cohort_space(result))


def _phenotypes_to_draw(result: xr.Dataset) -> list[xr.Dataset]:
    """The parts of the result for the few phenotypes or contrasts with the smallest p-values."""
    if has_leaders(result):
        return [result.sel(phenotype=name) for name in kind_of(result).leading(result)[:MOST_PHENOTYPES]]
    parts = [one for _, one in slices_of(result, ["phenotype", "contrast"])]
    p_values = [name for name in ("p_omnibus", "p_fwe", "p_fdr", "p") if name in result]
    if p_values:
        parts.sort(key=lambda one: float(one[p_values[0]].fillna(1).min()))
    return parts[:MOST_PHENOTYPES]


def pictures(result: xr.Dataset) -> Iterator[Picture]:
    """Draw what the result's report class asks for, Q-Q plots and the drivers. The first map also gets a viewer."""
    kind = kind_of(result)
    parts = _phenotypes_to_draw(result)
    wanted = list(kind.overview(result))
    for one in parts:
        wanted += kind.pictures(one)
    if not any(isinstance(asked, Chart) and asked.is_qq for asked in wanted):
        for one in parts:
            finest = one.isel(resolution=-1, missing_dims="ignore")
            if has_qq(finest):
                wanted.append(Chart("qq", finest, _QQ, is_qq=True))

    is_first_map = True
    for asked in wanted:
        if isinstance(asked, BrainMap):
            yield from _brain_maps(asked, with_viewer=is_first_map)
            is_first_map = False
        else:
            yield _chart(asked)
    yield from _drivers(result)
