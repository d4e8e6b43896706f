"""Maps on the brain. The left of the brain is on the left."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, to_rgba

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.errors import InputError
from cwas_dask.plot.anatomy import as_image, cohort_space, hemispheres, in_template, template
from cwas_dask.plot.canvas import Figure, Result, loaded
from cwas_dask.plot.charts import regions
from cwas_dask.plot.overlay import Overlay
from cwas_dask.results.attributes import space_of
from cwas_dask.space.space import Space
from cwas_dask.space.topology import oriented

_BRAIN_AREA = (0.005, 0.05, 0.895, 0.84)  # left, bottom, width and height, as shares of the figure
_SEED_COLOUR = "#1e8449"
_BARE_CORTEX = (0.88, 0.88, 0.88, 0)  # its alpha of 0 tells `_draw_mesh` that the vertex has no value


@contextmanager
def nilearn_plotting() -> Iterator[Any]:
    """Give `nilearn.plotting`, with its warnings about empty maps and its own defaults silenced."""
    from nilearn import plotting  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield plotting


def _prepare(
    result: Result, variable: str | None, threshold: float | None, voxels: bool
) -> tuple[xr.Dataset, Space, Space, Overlay]:
    """Return the computed result, its nodes, all of its cohort's nodes, and the map to draw.

    The result must have voxels if `voxels` is true, and vertices otherwise.
    """
    result = loaded(result)
    space = space_of(result)
    if space.kind == "regions" or not (space.is_voxel == voxels).any():
        if space.kind == "regions":
            fitting_plot = "regions"
        elif voxels:
            fitting_plot = "surface"
        else:
            fitting_plot = "slices"
        raise InputError(f"This result has no {'voxels' if voxels else 'vertices'}. Use plot.{fitting_plot}.")
    return result, space, cohort_space(result), Overlay.of(result, variable, threshold)


def _background(cohort_nodes: Space) -> Any:
    """Return MNI152 if the cohort lies in it, and otherwise an image of the cohort's mask."""
    if in_template(cohort_nodes):
        return template()
    return as_image(cohort_nodes, np.ones(len(cohort_nodes)), cohort_nodes)


def _seed_to_mark(result: xr.Dataset, overlay: Overlay) -> np.ndarray:
    """Return whether each node is drawn as the seed. Only a signed map of a seed's connections has one."""
    if "seed" in result and overlay.low < 0:
        return result.seed.values
    return np.zeros(len(overlay.values), bool)


def _slice_heights(space: Space, priority: np.ndarray, count: int = 7) -> list[float]:
    """Choose the z in mm of up to `count` slices: first those that show the most, and then evenly spaced ones.

    `priority` (node,) is how much each node is worth showing, with NaN for nodes that are not drawn.
    """
    voxel_heights = space.coords["z"][space.is_voxel].round(1)
    weights = np.abs(priority[space.is_voxel])
    heights, slice_of_voxel = np.unique(voxel_heights, return_inverse=True)
    low, high = np.quantile(voxel_heights, [0.02, 0.98])

    fullest = []
    if np.isfinite(weights).mean() < 0.5:  # a map that covers most of the brain is best seen evenly
        slice_weights = np.bincount(slice_of_voxel, np.nan_to_num(weights))
        fullest = list(heights[np.argsort(-slice_weights)[: np.count_nonzero(slice_weights)]])
    evenly_spaced = [heights[np.abs(heights - aim).argmin()] for aim in np.linspace(low, high, count + 2)[1:-1]]

    least_gap = (high - low) / (2 * count + 2)
    chosen: list[float] = []
    for height in fullest + evenly_spaced:
        if len(chosen) < count and all(abs(height - other) > least_gap for other in chosen):
            chosen.append(float(height))
    return sorted(chosen)


@with_shared_text
def slices(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """Draw axial slices through the findings of a map of voxels.

    Parameters
    ----------
    %(plotted_map)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.plot.slices("results").savefig("slices.png")
    """
    result, space, cohort_nodes, overlay = _prepare(result, variable, threshold, voxels=True)
    seed = _seed_to_mark(result, overlay)
    # The slices go first through the seed, and then through the nodes around its strongest connection.
    priority = overlay.values
    if "partner" in result:
        priority = np.where(result.partner.values, 1e6, priority)
    priority = np.where(seed, 1e9, priority)

    figure = Figure((11, 2.4))
    is_standard = in_template(cohort_nodes)
    grey_scale = {"vmin": 0, "vmax": 1.1} if is_standard else {"vmin": -2.5, "vmax": 1.6}
    with nilearn_plotting() as plotting:
        display = plotting.plot_img(
            _background(cohort_nodes),
            _slice_heights(space, priority),
            display_mode="z",
            figure=figure,
            axes=_BRAIN_AREA,
            cmap="gray",
            threshold=1e-6,
            colorbar=False,
            annotate=False,
            resampling_interpolation="nearest",
            **grey_scale,
        )
        if not overlay.empty:
            image = as_image(space, overlay.values, cohort_nodes)
            display.add_overlay(image, threshold=1e-12, **overlay.colour_options)
        if seed[space.is_voxel].any():
            seed_image = as_image(space, seed, cohort_nodes)
            display.add_overlay(seed_image, threshold=0.5, cmap=ListedColormap([_SEED_COLOUR]))
            figure.text(0.89, 0.93, "■ seed", color=_SEED_COLOUR, ha="right")
        display.annotate(positions=False, size=9)

    for height, cut in display.axes.items():
        if not is_standard:  # a mask may fill its grid, and slices would touch
            left, right = cut.ax.get_xlim()
            margin = 0.04 * (right - left)
            cut.ax.set_xlim(left - margin, right + margin)
        caption = f"z = {height:g}".replace("-", "−")
        cut.ax.text(0.5, 0, caption, transform=cut.ax.transAxes, ha="center", va="top", size=9)
    return overlay.finish(figure)


@with_shared_text
def glass_brain(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """Draw a map's largest values as they are seen through the outline of MNI152, from four sides.

    Parameters
    ----------
    %(plotted_map)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> figure = cw.plot.glass_brain("results", "p", threshold=0.01)
    """
    _, space, cohort_nodes, overlay = _prepare(result, variable, threshold, voxels=True)
    figure = Figure((11, 2.9))
    with nilearn_plotting() as plotting:
        display = plotting.plot_glass_brain(
            None, display_mode="lyrz", figure=figure, axes=_BRAIN_AREA, colorbar=False, plot_abs=False
        )
        if not overlay.empty:
            image = as_image(space, overlay.values, cohort_nodes)
            display.add_overlay(image, threshold=1e-12, **overlay.colour_options)
    return overlay.finish(figure)


def _draw_mesh(axes: Any, points: np.ndarray, faces: np.ndarray, colours: np.ndarray, seen_from: int) -> None:
    """Draw a mesh as it is seen from the left (-1) or from the right (1), or its vertices if it has no faces.

    `points` is (vertex, xyz), `faces` is (triangle, 3) and `colours` is (vertex, RGBA). The triangles are painted
    from back to front, which is far quicker than Matplotlib's 3D axes.
    """
    on_screen = points[:, 1:] * [seen_from, 1]
    depth = points[:, 0] * seen_from
    if len(faces):
        first, second, third = points[faces].swapaxes(0, 1)
        normals = np.cross(second - first, third - first)
        light = 0.45 + 0.55 * np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
        # A triangle takes the colour of a corner that has a value, so that a single vertex is not lost.
        corner = faces[np.arange(len(faces)), colours[faces, 3].argmax(axis=1)]
        shaded = colours[corner, :3] * light[:, None]
        order = depth[faces].mean(axis=1).argsort()
        shapes = on_screen[faces[order]]
        axes.add_collection(
            PolyCollection(shapes, facecolors=shaded[order], linewidths=0, antialiased=False, rasterized=True)
        )
    else:
        order = depth.argsort()
        axes.scatter(*on_screen[order].T, c=colours[order, :3], s=8, linewidths=0, rasterized=True)
    axes.autoscale()
    axes.set(aspect="equal")
    axes.set_axis_off()


@with_shared_text
def surface(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """Draw a map of vertices on lateral and medial views of the cortex.

    The mesh comes from the cohort's store. If that has moved, the vertices are drawn as dots.

    Parameters
    ----------
    %(plotted_map)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("surface.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.surface(cw.mdmr(cohort, design, permutations=99), "p")
    """
    result, space, cohort_nodes, overlay = _prepare(result, variable, threshold, voxels=False)
    seed = _seed_to_mark(result, overlay)
    meshes = hemispheres(cohort_nodes, space, np.where(seed, np.inf, overlay.values))  # infinity marks the seed
    figure = Figure((11, 2.5 if len(meshes) > 1 else 4))
    grid = figure.add_gridspec(1, 2 * len(meshes), left=0, right=0.9, bottom=0.02, top=0.8, wspace=0.02)
    views = [(hemisphere, seen_from) for hemisphere in meshes for seen_from in (-1, 1)]
    for column, (hemisphere, seen_from) in enumerate(views):
        points, faces, values = meshes[hemisphere]
        colours = overlay.colours((values - overlay.low) / (overlay.high - overlay.low))
        colours[np.isnan(values)] = _BARE_CORTEX
        colours[np.isinf(values)] = to_rgba(_SEED_COLOUR)
        axes = figure.add_subplot(grid[column])
        _draw_mesh(axes, points, faces, colours, seen_from)
        is_lateral = (hemisphere == "Left") == (seen_from < 0)
        axes.set_title(f"{hemisphere}, {'lateral' if is_lateral else 'medial'}", fontsize=9)
    if seed[~space.is_voxel].any():
        figure.text(0.89, 0.93, "■ seed", color=_SEED_COLOUR, ha="right")
    return overlay.finish(figure)


@with_shared_text
def follow_up(result: Result, *, threshold: float = 2) -> Figure:
    """Draw the seed of a `follow_up` result and the t of its connections, on slices, on the cortex or as bars.

    Parameters
    ----------
    %(plotted_result)s
    threshold : float, default 2
        Voxels and vertices are drawn where the absolute t is above this. For regions, the 30 largest are drawn.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> import xarray as xr
    >>> seed = xr.open_zarr("results/result.zarr").cluster == 1
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.follow_up(cw.follow_up(cw.open_cohort("cohort.zarr"), design, seed))
    """
    result = loaded(result, ["follow-up"])
    kind = space_of(result).kind
    if kind == "regions":
        return regions(result, "t")
    if kind == "volume":
        return slices(result, "t", threshold=threshold)
    return surface(result, "t", threshold=threshold)


def _viewer_style(page: str) -> str:
    """Return the CSS for a viewer's page.

    nilearn's slices take their parent's width, so that is narrowed until they fit the frame's height.
    """
    style = "body { margin: 0; font: 14px system-ui, sans-serif } p { margin: 0.4rem 0 }"
    grid = re.search(r'"nbSlice": {"X": (\d+), "Y": (\d+), "Z": (\d+)}', page)
    if grid:
        x, y, z = map(int, grid.groups())
        aspect = (2 * x + y) / max(y, z) / 1.1  # a tenth more height for the coordinates
        style += f" [id^=div_viewer] {{ max-width: calc((100vh - 3rem) * {aspect:.3f}); margin: auto }}"
    return style


def _volume_view(plotting: Any, space: Space, cohort_nodes: Space, overlay: Overlay, colours: dict[str, Any]) -> Any:
    """Make nilearn's view of three slices, which open at the map's peak."""
    peak = space.stack("xyz")[np.nan_to_num(np.abs(overlay.values)).argmax()]
    background = _background(cohort_nodes)
    is_standard = in_template(cohort_nodes)
    if not is_standard:  # a mask of one value would be white, whatever the dimming
        background.dataobj[0, 0, 0] = 0.01
    return plotting.view_img(
        as_image(space, overlay.values, cohort_nodes),
        background,
        None if overlay.empty else peak.tolist(),
        black_bg=True,
        dim=0 if is_standard else 2,
        resampling_interpolation="nearest",
        width_view=850,
        draw_cross=False,
        **colours,
    )


def _surface_view(plotting: Any, space: Space, cohort_nodes: Space, overlay: Overlay, colours: dict[str, Any]) -> Any:
    """Make nilearn's view of the hemispheres as one mesh, which opens on the side of the map's peak."""
    points, faces, values = zip(*hemispheres(cohort_nodes, space, overlay.values).values(), strict=True)
    if not len(faces[0]):
        raise InputError("The viewer takes its mesh from the cohort's store, which has moved. Put it back.")
    renumbered_faces = []
    first_vertex = 0
    for hemisphere_points, hemisphere_faces in zip(points, faces, strict=True):
        renumbered_faces.append(oriented(hemisphere_faces, hemisphere_points) + first_vertex)
        first_vertex += len(hemisphere_points)
    all_points = np.vstack(points)
    all_values = np.nan_to_num(np.concatenate(values))
    side = "right" if all_points[np.abs(all_values).argmax(), 0] > 0 else "left"
    mesh = (all_points, np.vstack(renumbered_faces))
    return plotting.view_surf(mesh, all_values, threshold=1e-12, view=side, colorbar_fontsize=14, **colours)


@with_shared_text
def viewer(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Any:
    """Make an interactive view that needs no network: slices to click through, or a cortex to turn.

    Parameters
    ----------
    %(plotted_map)s

    Returns
    -------
    nilearn HTML document
        It displays in a notebook, and has ``save_as_html`` and ``open_in_browser``.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.plot.viewer("results").save_as_html("viewer.html")
    """
    result = loaded(result)
    only_voxels = bool(space_of(result).is_voxel.all())
    _, space, cohort_nodes, overlay = _prepare(result, variable, threshold, voxels=only_voxels)
    has_colour_bar = bool(overlay.label) and not overlay.empty
    colours = overlay.colour_options | {"symmetric_cmap": False, "colorbar": has_colour_bar}
    with nilearn_plotting() as plotting:
        if space.kind == "volume":
            view = _volume_view(plotting, space, cohort_nodes, overlay, colours)
        else:
            view = _surface_view(plotting, space, cohort_nodes, overlay, colours)
    view.html = re.sub(r'<link rel="icon"[^>]*>', "", view.html)  # the icon is the one thing that it would fetch
    view.html = view.html.replace("</head>", f"<style>{_viewer_style(view.html)}</style></head>", 1)
    return view
