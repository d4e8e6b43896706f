"""What a brain map shows of a result: which nodes, in which colours, and under which title."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from cwas_dask.catalogue import kind_of
from cwas_dask.errors import InputError, check_choice
from cwas_dask.plot.canvas import P_MAPS, Figure, node_maps, titled
from cwas_dask.results.schema.registry import node_variable

_DEFAULT_MAPS = ("p_fdr", "p", "t", "ma", "discovery_rate", "degree", "parcel")  # in order of preference
_SIGNED_MAPS = ("t", "effect", "mean_z", "mean_r", "seed_t")
_LABELS = {
    "ma": "significant links at the node",
    "socs": "sum of z²",
    "gtfce": "gTFCE",
    "discovery_rate": "share of connections found",
    "degree": "edges",
    "seed_t": "t of the connection to the seed",
    "effect": "change in Fisher z",
}


@dataclass(frozen=True, eq=False)
class Overlay:
    """A thresholded map of a result, with its title and its colour scale."""

    values: np.ndarray  # (node,), with NaN where nothing is drawn
    title: str
    label: str  # of the colour bar; empty for parcels, whose numbers mean nothing
    colours: Colormap
    low: float  # the value at the bottom of the colour scale
    high: float  # the value at its top

    @classmethod
    def of(cls, result: xr.Dataset, variable: str | None, threshold: float | None) -> "Overlay":
        """Threshold the map `variable` of a computed result, as `slices` describes."""
        maps = node_maps(result)
        if not maps:
            raise InputError("This result has no map of its nodes.")
        if not variable:
            variable = next((name for name in _DEFAULT_MAPS if name in maps), maps[0])
        check_choice("map", variable, maps)

        if node_variable(variable).kind == "p-value":
            values, shown, title, label = _significant_nodes(result, variable, threshold)
        else:
            values, shown, title, label = _nodes_beyond_threshold(result, variable, threshold)
        if "note" in result.attrs:
            title += "; descriptive"
        if shown.any():
            low, high = values[shown].min(), values[shown].max()
        else:
            title += ": none"
            low, high = 0, 1

        colours: Colormap
        if variable in _SIGNED_MAPS:
            colours = colormaps["RdBu_r"]
            high = max(-low, high)
            low = -high
        elif variable == "parcel":
            # Shuffle the colours, so that parcels with neighbouring numbers look different.
            order = np.random.default_rng(0).permutation(int(high))
            colours = ListedColormap(colormaps["turbo"]((order + 0.5) / high))
            title = "a colour for each parcel"
            label = ""
            low, high = 0.5, high + 0.5
        else:
            colours = ListedColormap(colormaps["autumn"](np.linspace(0, 0.92, 256)))
        if not low < high:  # a map of one value still needs a scale
            low = high - max(abs(high), 1e-9)
        return cls(np.where(shown, values, np.nan), titled(result, title), label, colours, float(low), float(high))

    @property
    def empty(self) -> bool:
        """Whether no node passed the threshold."""
        return bool(np.isnan(self.values).all())

    @property
    def colour_options(self) -> dict[str, Any]:
        """The colour scale, as keywords for nilearn."""
        return {"cmap": self.colours, "vmin": self.low, "vmax": self.high}

    def finish(self, figure: Figure) -> Figure:
        """Add the title, and the colour bar at the right."""
        figure.suptitle(self.title, x=0.01, ha="left", fontsize=11)
        if self.label and not self.empty:
            scale: Any = ScalarMappable(Normalize(self.low, self.high), self.colours)
            drawn = self.values[~np.isnan(self.values)]
            ticks = MaxNLocator(5, integer=bool((drawn % 1 == 0).all()))
            figure.colorbar(scale, cax=figure.add_axes((0.915, 0.15, 0.013, 0.66)), label=self.label, ticks=ticks)
        return figure


def _significant_nodes(
    result: xr.Dataset, variable: str, threshold: float | None
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """For a map of p-values, return the values to draw, whether each node is shown, the title and the scale's label.

    Many nodes share the smallest possible p-value, so the statistic is drawn if the result has a map of it.
    """
    p = result[variable].values.astype(float)
    level = threshold or 0.05
    title = f"nodes with p ≤ {level:g} ({P_MAPS.get(variable, variable)})"
    if "statistic" in node_maps(result):
        return result.statistic.values, p <= level, title, kind_of(result).statistic
    return -np.log10(p), p <= level, title, "−log₁₀ p"


def _nodes_beyond_threshold(
    result: xr.Dataset, variable: str, threshold: float | None
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """For any other map, return the values to draw, whether each node is shown, the title and the scale's label."""
    values = result[variable].values.astype(float)
    label = _LABELS.get(variable, variable)
    if "mean_r" in result:
        label = label.replace("Fisher z", "r")
    if threshold is None:
        threshold = 2 if variable in ("t", "seed_t") else 0

    shown = np.abs(values) > threshold
    if variable in _SIGNED_MAPS and "seed" in node_maps(result):
        shown &= ~result.seed.values

    if not threshold:
        title = label
    elif variable in _SIGNED_MAPS:
        title = f"{label}, beyond ±{threshold:g}"
    else:
        title = f"{label}, beyond {threshold:g}"
    return values, shown, title, label
