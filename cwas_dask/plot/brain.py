"""Maps on the brain. The left of the brain is on the left."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgba
from matplotlib.ticker import MaxNLocator

from cwas_dask.catalogue import kind_of
from cwas_dask.errors import InputError, check_choice
from cwas_dask.plot.anatomy import as_image, cohort_space, hemispheres, in_template, template
from cwas_dask.plot.canvas import P_MAPS, Figure, Result, loaded, titled
from cwas_dask.plot.charts import regions
from cwas_dask.results.attributes import space_of
from cwas_dask.space.space import Space
from cwas_dask.space.topology import oriented

_USUAL = ("p_fdr", "p", "t", "ma", "discovery_rate", "degree", "parcel")
_SIGNED = ("t", "effect", "mean_z", "mean_r", "seed_t")
_LABELS = {
    "ma": "significant links at the node",
    "socs": "sum of z²",
    "gtfce": "gTFCE",
    "discovery_rate": "share of connections found",
    "degree": "edges",
    "seed_t": "t of the connection to the seed",
    "effect": "change in Fisher z",
}
_AREA = (0.005, 0.05, 0.895, 0.84)
_SEED = "#1e8449"


@dataclass(frozen=True, eq=False)
class Overlay:
    values: np.ndarray  # for each node; NaN where nothing is drawn
    title: str
    label: str  # of the colour bar; empty for parcels, whose numbers mean nothing
    colours: Colormap
    low: float
    high: float

    @classmethod
    def of(cls, result: xr.Dataset, variable: str | None, threshold: float | None) -> "Overlay":
        maps = [str(name) for name, array in result.items() if array.dims == ("node",)]
        if not maps:
            raise InputError("This result has no map of its nodes.")
        variable = variable or next((name for name in _USUAL if name in maps), maps[0])
        check_choice("map", variable, maps)
        values, label = result[variable].values.astype(float), _LABELS.get(variable, variable)
        label = label.replace("Fisher z", "r") if "mean_r" in result else label
        if variable == "p" or variable.startswith("p_"):  # many nodes share the least p, so the statistic is drawn
            level, label = threshold or 0.05, kind_of(result).statistic
            shown, title = values <= level, f"nodes with p ≤ {level:g} ({P_MAPS.get(variable, variable)})"
            values, label = (result.statistic.values, label) if "statistic" in maps else (-np.log10(values), "−log₁₀ p")
        else:
            level = (2 if variable in ("t", "seed_t") else 0) if threshold is None else threshold
            shown, title = (
                np.abs(values) > level,
                f"{label}, beyond {'±' * (variable in _SIGNED)}{level:g}" if level else label,
            )
            shown &= ~result.seed.values if variable in _SIGNED and "seed" in maps else True
        title += "; descriptive" * ("note" in result.attrs) + ": none" * (not shown.any())
        low, high = (values[shown].min(), values[shown].max()) if shown.any() else (0, 1)
        colours: Colormap = ListedColormap(colormaps["autumn"](np.linspace(0, 0.92, 256)))
        if variable in _SIGNED:
            colours, high = colormaps["RdBu_r"], max(-low, high)
            low = -high
        elif variable == "parcel":
            order = np.random.default_rng(0).permutation(int(high))
            colours, title, label = (
                ListedColormap(colormaps["turbo"]((order + 0.5) / high)),
                "a colour for each parcel",
                "",
            )
            low, high = 0.5, high + 0.5
        low = low if low < high else high - max(abs(high), 1e-9)
        return cls(np.where(shown, values, np.nan), titled(result, title), label, colours, float(low), float(high))

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.values).all())

    def finish(self, figure: Figure) -> Figure:
        """Add the title, and the colour bar at the right."""
        figure.suptitle(self.title, x=0.01, ha="left", fontsize=11)
        if self.label and not self.empty:
            scale: Any = ScalarMappable(Normalize(self.low, self.high), self.colours)
            ticks = MaxNLocator(5, integer=bool((self.values[~np.isnan(self.values)] % 1 == 0).all()))
            figure.colorbar(scale, cax=figure.add_axes((0.915, 0.15, 0.013, 0.66)), label=self.label, ticks=ticks)
        return figure


@contextmanager
def nilearn_plotting() -> Iterator[Any]:
    from nilearn import plotting  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty maps, and of its own defaults
        yield plotting


def _prepare(
    result: Result, variable: str | None, threshold: float | None, voxels: bool
) -> tuple[xr.Dataset, Space, Space, Overlay]:
    one = loaded(result)
    space = space_of(one)
    if space.kind == "regions" or not (space.is_voxel == voxels).any():
        other = "regions" if space.kind == "regions" else "surface" if voxels else "slices"
        raise InputError(f"This result has no {'voxels' if voxels else 'vertices'}. Use plot.{other}.")
    return one, space, cohort_space(one), Overlay.of(one, variable, threshold)


def _background(whole: Space) -> Any:
    return template() if in_template(whole) else as_image(whole, np.ones(len(whole)), whole)


def _cuts(space: Space, values: np.ndarray, count: int = 7) -> list[float]:
    """Heights in mm: the slices that show the most, kept apart, and then evenly spaced ones."""
    heights, weights = space.coords["z"][space.is_voxel].round(1), np.abs(values[space.is_voxel])
    levels, slice_of = np.unique(heights, return_inverse=True)
    low, high = np.quantile(heights, [0.02, 0.98])
    shown = (
        np.bincount(slice_of, np.nan_to_num(weights)) if np.isfinite(weights).mean() < 0.5 else np.zeros(len(levels))
    )
    evenly = [levels[np.abs(levels - height).argmin()] for height in np.linspace(low, high, count + 2)[1:-1]]
    chosen: list[float] = []
    for level in [*levels[np.argsort(-shown)[: np.count_nonzero(shown)]], *evenly]:
        if len(chosen) < count and all(abs(level - other) > (high - low) / (2 * count + 2) for other in chosen):
            chosen.append(float(level))
    return sorted(chosen)


def slices(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """Axial slices through a map's findings.

    `variable` is any map of the result, by default ``p_fdr`` or the method's main one. For a p map, the statistic is
    drawn where p is at most `threshold`, by default 0.05. Other maps are drawn where they are beyond it.
    """
    one, space, whole, overlay = _prepare(result, variable, threshold, voxels=True)
    seed = one.seed.values if "seed" in one and overlay.low < 0 else np.zeros(len(space), bool)
    heights = np.where(one.partner.values, 1e6, overlay.values) if "partner" in one else overlay.values
    cuts = _cuts(space, np.where(seed, 1e9, heights))
    figure, background = Figure((11, 2.4)), _background(whole)
    standard = in_template(whole)
    scale = {"vmin": 0, "vmax": 1.1} if standard else {"vmin": -2.5, "vmax": 1.6}
    with nilearn_plotting() as plotting:
        display = plotting.plot_img(
            background, cuts, display_mode="z", figure=figure, axes=_AREA, cmap="gray", threshold=1e-6, colorbar=False,
            annotate=False, resampling_interpolation="nearest", **scale,
        )  # fmt: skip
        if not overlay.empty:
            colours = {"cmap": overlay.colours, "vmin": overlay.low, "vmax": overlay.high}
            display.add_overlay(as_image(space, overlay.values, whole), threshold=1e-12, **colours)
        if seed[space.is_voxel].any():
            display.add_overlay(as_image(space, seed, whole), threshold=0.5, cmap=ListedColormap([_SEED]))
            figure.text(0.89, 0.93, "■ seed", color=_SEED, ha="right")
        display.annotate(positions=False, size=9)
    for height, cut in display.axes.items():
        if not standard:  # a mask may fill its grid, and slices would touch
            left, right = cut.ax.get_xlim()
            cut.ax.set_xlim(left - 0.04 * (right - left), right + 0.04 * (right - left))
        cut.ax.text(
            0.5, 0, f"z = {height:g}".replace("-", "−"), transform=cut.ax.transAxes, ha="center", va="top", size=9
        )
    return overlay.finish(figure)


def glass_brain(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """The largest values seen through the outline of MNI152, from four sides. The options are those of `slices`."""
    _, space, whole, overlay = _prepare(result, variable, threshold, voxels=True)
    figure = Figure((11, 2.9))
    with nilearn_plotting() as plotting:
        display = plotting.plot_glass_brain(
            None, display_mode="lyrz", figure=figure, axes=_AREA, colorbar=False, plot_abs=False
        )
        if not overlay.empty:
            colours = {"cmap": overlay.colours, "vmin": overlay.low, "vmax": overlay.high}
            display.add_overlay(as_image(space, overlay.values, whole), threshold=1e-12, **colours)
    return overlay.finish(figure)


def _draw_mesh(axes: Any, points: np.ndarray, faces: np.ndarray, colours: np.ndarray, towards: int) -> None:
    """Seen from the left (-1) or from the right (1). Painted from back to front, it is far quicker than 3D axes."""
    screen, depth = points[:, 1:] * [towards, 1], points[:, 0] * towards
    if len(faces):
        normals = np.cross(*(points[faces[:, 1:]] - points[faces[:, :1]]).swapaxes(0, 1))
        light = 0.45 + 0.55 * np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
        corner = faces[np.arange(len(faces)), colours[faces, 3].argmax(axis=1)]
        shaded, order = colours[corner, :3] * light[:, None], depth[faces].mean(axis=1).argsort()
        shapes = screen[faces[order]]
        axes.add_collection(
            PolyCollection(shapes, facecolors=shaded[order], linewidths=0, antialiased=False, rasterized=True)
        )
    else:
        order = depth.argsort()
        axes.scatter(*screen[order].T, c=colours[order, :3], s=8, linewidths=0, rasterized=True)
    axes.autoscale()
    axes.set(aspect="equal")
    axes.set_axis_off()


def surface(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Figure:
    """Lateral and medial views of the cortex. The options are those of `slices`.

    The mesh comes from the cohort's store; if that has moved, the vertices are drawn as dots.
    """
    one, space, whole, overlay = _prepare(result, variable, threshold, voxels=False)
    seed = one.seed.values if "seed" in one and overlay.low < 0 else np.zeros(len(space), bool)
    meshes = hemispheres(whole, space, np.where(seed, np.inf, overlay.values))
    figure = Figure((11, 2.5 if len(meshes) > 1 else 4))
    grid = figure.add_gridspec(1, 2 * len(meshes), left=0, right=0.9, bottom=0.02, top=0.8, wspace=0.02)
    views = [(side, towards) for side in meshes for towards in (-1, 1)]
    for place, (side, towards) in enumerate(views):
        points, faces, values = meshes[side]
        colours = overlay.colours((values - overlay.low) / (overlay.high - overlay.low))
        colours[np.isnan(values)], colours[np.isinf(values)] = (0.88, 0.88, 0.88, 0), to_rgba(_SEED)
        axes = figure.add_subplot(grid[place])
        _draw_mesh(axes, points, faces, colours, towards)
        axes.set_title(f"{side}, {'lateral' if (side == 'Left') == (towards < 0) else 'medial'}", fontsize=9)
    if seed[~space.is_voxel].any():
        figure.text(0.89, 0.93, "■ seed", color=_SEED, ha="right")
    return overlay.finish(figure)


def follow_up(result: Result, *, threshold: float = 2) -> Figure:
    """The seed of a `follow_up` result, and the t of its connections where they are beyond `threshold`."""
    one = loaded(result, ["follow-up"])
    kind = space_of(one).kind
    if kind == "regions":
        return regions(one, "t")
    return (slices if kind == "volume" else surface)(one, "t", threshold=threshold)


def _fitted(page: str) -> str:
    """CSS for a viewer. Slices take their parent's width, so that is narrowed until the frame's height holds them."""
    style = "body { margin: 0; font: 14px system-ui, sans-serif } p { margin: 0.4rem 0 }"
    if found := re.search(r'"nbSlice": {"X": (\d+), "Y": (\d+), "Z": (\d+)}', page):
        x, y, z = map(int, found.groups())
        shape = (2 * x + y) / max(y, z) / 1.1  # a tenth more for the coordinates
        style += f" [id^=div_viewer] {{ max-width: calc((100vh - 3rem) * {shape:.3f}); margin: auto }}"
    return style


def viewer(result: Result, variable: str | None = None, *, threshold: float | None = None) -> Any:
    """An interactive view that needs no network: slices to click through, or a cortex to turn.

    The options are those of `slices`. It displays in a notebook, and has `save_as_html` and `open_in_browser`.
    """
    one = loaded(result)
    _, space, whole, overlay = _prepare(one, variable, threshold, voxels=bool(space_of(one).is_voxel.all()))
    colours = {"cmap": overlay.colours, "vmin": overlay.low, "vmax": overlay.high, "symmetric_cmap": False}
    colours["colorbar"] = bool(overlay.label) and not overlay.empty
    with nilearn_plotting() as plotting:
        if space.kind == "volume":
            peak = space.stack("xyz")[np.nan_to_num(np.abs(overlay.values)).argmax()]
            background, standard = _background(whole), in_template(whole)
            if not standard:  # a mask of one value would be white, whatever the dimming
                background.dataobj[0, 0, 0] = 0.01
            view = plotting.view_img(
                as_image(space, overlay.values, whole), background, None if overlay.empty else peak.tolist(),
                black_bg=True, dim=0 if standard else 2, resampling_interpolation="nearest",
                width_view=850, draw_cross=False, **colours,
            )  # fmt: skip
        else:
            points, faces, values = zip(*hemispheres(whole, space, overlay.values).values(), strict=True)
            if not len(faces[0]):
                raise InputError("The viewer takes its mesh from the cohort's store, which has moved. Put it back.")
            mesh = (
                np.vstack(points),
                np.vstack([oriented(each, points[at]) + at * len(points[0]) for at, each in enumerate(faces)]),
            )
            shown = np.nan_to_num(np.concatenate(values))
            side = "right" if mesh[0][np.abs(shown).argmax(), 0] > 0 else "left"
            view = plotting.view_surf(mesh, shown, threshold=1e-12, view=side, colorbar_fontsize=14, **colours)
    view.html = re.sub(r'<link rel="icon"[^>]*>', "", view.html)  # the one thing that it would fetch
    view.html = view.html.replace("</head>", f"<style>{_fitted(view.html)}</style></head>", 1)
    return view
