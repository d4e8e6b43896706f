"""Pictures of connections: links, edges, subnetworks and communities."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from cwas_dask.edge_analysis.region_tables import parcel_names
from cwas_dask.errors import InputError, check_choice, counted, warn
from cwas_dask.methods.linkwise.bwas.link_tables import link_table, significant
from cwas_dask.plot.anatomy import cohort_space, in_template
from cwas_dask.plot.brain import nilearn_plotting
from cwas_dask.plot.canvas import BLUE, GREY, RED, Figure, Result, loaded, panels, text, titled
from cwas_dask.results.attributes import provenance_of, space_of
from cwas_dask.results.result_kind import LEVEL

_MOST_LINES = 300
_MOST_LABELS = 40


def _own(result: xr.Dataset, dim: str) -> pd.DataFrame:
    table = link_table(result, dim)
    return table[table.phenotype == result.phenotype.item()] if "phenotype" in table else table


def _legend(figure: Figure, signed: bool = True) -> None:
    if signed:
        lines = [Line2D([], [], color=RED, label="rises with the phenotype"), Line2D([], [], color=BLUE, label="falls")]
        figure.legend(handles=lines, loc="lower center", ncols=2, frameon=False, fontsize=9)


def manhattan(result: Result) -> Figure:
    """The |z| of each link that `bwas` kept, at both its ends, from the back of each hemisphere to the front."""
    one = loaded(result, ["bwas"])
    links, record = _own(one, "link"), provenance_of(one)
    tested = np.atleast_1d(record["test"]).tolist()
    facts = list(record["inference"].values())[tested.index(one.phenotype.item()) if len(tested) > 1 else 0]
    threshold, cdt = min(facts["peak_thresholds"].values()), record["options"]["cdt"]
    x, y, z = np.r_[links.x1, links.x2], np.r_[links.y1, links.y2], np.tile(links.z, 2)
    y = y + np.random.default_rng(0).uniform(-0.4, 0.4, len(y)) * facts["fwhm_mm"] / facts["fwhm_voxels"]
    figure, axes = panels(10, 3.8, 2, sharey=True, sharex=True)
    for panel, side, here in zip(axes, ("Left", "Right"), (x < 0, x >= 0), strict=True):
        for colour, label, sign in ((RED, "rises with the phenotype", z > 0), (BLUE, "falls", z < 0)):
            panel.plot(
                y[here & sign], np.abs(z[here & sign]), ".", color=colour, markersize=3, label=label, rasterized=True
            )
        panel.axhline(
            threshold, color="black", linestyle="--", linewidth=1, label=f"peak FWE {LEVEL} ({facts['peak_method']})"
        )
        panel.set(xlabel="y (mm), posterior to anterior", xlim=(one.y.min() - 4, one.y.max() + 4))
        panel.set_title(f"{side} hemisphere", fontsize=10)
    axes[0].set(ylabel="|z|", ylim=(min(cdt, threshold) - 0.05, 0.3 + max(threshold, cdt, np.abs(z).max(initial=0))))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, markerscale=3
    )
    figure.suptitle(titled(one, f"{counted(len(links), 'link')} with |z| ≥ {cdt:g}"), fontsize=11)
    return figure


def _on_brain(result: xr.Dataset, ends: np.ndarray, values: np.ndarray, title: str, signed: bool = True) -> Figure:
    """Lines between `ends` (line, 2, xyz) from three sides, over MNI152's outline or else the nodes' own."""
    figure, whole = Figure((10, 3.9)), cohort_space(result)
    views = {"x": [1, 2], "y": [0, 2], "z": [0, 1]}
    if in_template(whole):
        with nilearn_plotting() as plotting:
            display = plotting.plot_glass_brain(None, figure=figure, axes=(0, 0.07, 1, 0.84), colorbar=False)
        axes = [display.axes[name].ax for name in views]
    else:
        axes = list(figure.subplots(1, 3, gridspec_kw={"left": 0.06, "right": 0.99, "bottom": 0.22, "wspace": 0.3}))
        for panel, plane in zip(axes, views.values(), strict=True):
            panel.plot(*np.unique(whole.stack("xyz")[:, plane].round(), axis=0).T, ".", color="#dddddd", zorder=0)
            labels = ["x (mm), left to right", "y (mm), back to front", "z (mm)"]
            panel.set(aspect="equal", xlabel=labels[plane[0]], ylabel=labels[plane[1]])
    colours = np.where(values > 0, RED, BLUE)
    for panel, plane in zip(axes, views.values(), strict=True):
        width = 2.0 if len(ends) < 20 else 0.7
        panel.add_collection(
            LineCollection(list(ends[..., plane]), colors=colours, linewidths=width, alpha=0.7, zorder=5), autolim=False
        )
        panel.plot(
            *ends.reshape(-1, 3)[:, plane].T, "o", color="#333333", markersize=3, zorder=6, scalex=False, scaley=False
        )
    figure.suptitle(titled(result, title), x=0.01, ha="left", fontsize=11)
    _legend(figure, signed)
    return figure


def fc_clusters(result: Result) -> Figure:
    """The peak link of each significant FC cluster that `bwas` found, the 300 largest at most."""
    one = loaded(result, ["bwas"])
    found = significant(one, _own(one, "fc_cluster"))
    shown = found[:_MOST_LINES]
    ends = shown[[axis + end for end in "12" for axis in "xyz"]].to_numpy(float).reshape(-1, 2, 3)
    return _on_brain(
        one, ends, shown.peak_z.to_numpy(), f"peak links of {counted(len(found), 'FC cluster')} at FWE {LEVEL}"
    )


def _on_circle(result: xr.Dataset, pairs: np.ndarray, values: np.ndarray, title: str, signed: bool) -> Figure:
    nodes, places = np.unique(pairs, return_inverse=True)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(nodes)) / max(len(nodes), 1)
    points, figure = np.column_stack([np.cos(angles), np.sin(angles)]), Figure((6.5, 6.8))
    axes = figure.add_axes((0, 0.04, 1, 0.9), aspect="equal", xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    along = np.linspace(0, 1, 24)[:, None]
    curves = [
        (1 - along) ** 2 * a + 0.5 * along * (1 - along) * (a + b) + along**2 * b
        for a, b in points[places.reshape(-1, 2)]
    ]
    axes.add_collection(LineCollection(curves, colors=np.where(values > 0, RED, BLUE), linewidths=1, alpha=0.7))
    axes.scatter(points[:, 0], points[:, 1], s=8 + 4 * np.bincount(places.ravel()), color="#333333", zorder=3)
    for name, (x, y), angle in zip(parcel_names(result)[nodes], 1.05 * points, np.degrees(angles), strict=True):
        turned: dict[str, Any] = {"rotation": angle + 180 * (x < 0), "ha": "right" if x < 0 else "left"}
        axes.text(
            x, y, text(name, 18), va="center", rotation_mode="anchor", fontsize=8 if len(nodes) < 80 else 6, **turned
        )
    axes.set_axis_off()
    figure.suptitle(titled(result, title), fontsize=11)
    _legend(figure, signed)
    return figure


def subnetworks(result: Result) -> Figure:
    """The significant subnetworks of `nbs`, or the edges behind the best test of `tanbs` or `taspu`.

    The 300 strongest edges are drawn: on the brain if the parcels have places, and otherwise around a circle.
    """
    one = loaded(result, ["nbs", "tanbs", "taspu"])
    tested = "excess" in one or "tfce" in one  # of tested subnetworks
    name = next(name for name in ("t", "score", "F") if name in one and one[name].notnull().any())
    pairs = np.argwhere(np.triu(one.p_fwe.values <= LEVEL if tested else one.cluster.values == 1))
    title = f"{counted(len(pairs), 'edge')} " + (
        f"in subnetworks at FWE {LEVEL}" if tested else "of the best test; descriptive"
    )
    title += f"; the strongest {_MOST_LINES}" * (len(pairs) > _MOST_LINES)
    pairs = pairs[np.argsort(-np.abs(one[name].values[*pairs.T]), kind="stable")[:_MOST_LINES]]
    values, space, signed = one[name].values[*pairs.T], space_of(one), bool((one[name] < 0).any())
    if space.kind == "regions":
        return _on_circle(one, pairs, values, title, signed)
    centres = pd.DataFrame(space.stack("xyz")).groupby(one.parcel.values).mean().loc[1:].to_numpy()
    return _on_brain(one, centres[pairs], values, title, signed)


def _matrix(axes: Any, values: np.ndarray, names: Any, label: str, signed: bool = True, most: float = 0) -> None:
    most = most or np.abs(np.nan_to_num(values)).max() or 1
    image = axes.imshow(values, "RdBu_r" if signed else "Reds", vmin=-most * signed, vmax=most, interpolation="nearest")
    every = -(-len(names) // _MOST_LABELS)
    ticks, labels = range(0, len(names), every), [text(name, 18) for name in names[::every]]
    axes.set_xticks(ticks, labels, rotation=90, fontsize=7 if len(ticks) > 15 else 9)
    axes.set_yticks(ticks, labels, fontsize=7 if len(ticks) > 15 else 9)
    axes.spines[:].set(visible=True, color=GREY)
    if np.isfinite(values).any():
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0.1, 0.035, 0.8)), label=label)


def edges(result: Result) -> Figure:
    """The matrix of `glm`'s t or F: every connection below the diagonal, and the discoveries on and above it."""
    one = loaded(result, ["glm"])
    name = next(name for name in ("t", "F") if name in one and one[name].notnull().any())
    names, level = parcel_names(one), provenance_of(one)["options"]["fdr"]
    values, q = (each.values[: len(names), : len(names)] for each in (one[name], one.p_fdr))
    figure, (axes,) = panels(7, 6.2)
    _matrix(
        axes, np.where(np.tri(len(names), k=-1, dtype=bool) | (q <= level), values, np.nan), names, name, name == "t"
    )
    axes.set_title(titled(one, f"all connections below the diagonal; FDR {level:g} above"), fontsize=10)
    return figure


def _network_pairs(one: xr.Dataset) -> Figure:
    if "p_network" not in one:
        raise InputError("This result has no tests of networks. Run it with --networks.")
    name = next(name for name in "tF" if f"network_{name}" in one and one[f"network_{name}"].notnull().any())
    figure, axes = panels(10.4, 4.4, 2)
    values = one[f"network_{name}"]
    shown = {"all pairs of networks": values, f"those at FWE {LEVEL}": values.where(one.p_fwe_network <= LEVEL)}
    for panel, (title, own) in zip(axes, shown.items(), strict=True):
        _matrix(panel, own.values, one.network.values, f"mean {name}", name == "t", float(abs(values).max()))
        panel.set_title(titled(one, title), fontsize=10)
    return figure


def communities(result: Result, term: str | None = None) -> Figure:
    """MSNR's Γ for each term, up to six on one scale, or for one `term`. White is exactly zero.

    For `glm` or `nbs` with networks, the mean t or F of each pair of them.
    """
    one = loaded(result, ["msnr", "glm", "nbs"])
    if "gamma" not in one:
        if term is not None:
            warn("term is not used, since only MSNR has terms. Select a phenotype with sel(phenotype=...).")
        return _network_pairs(one)
    terms = one.term.values.tolist()
    if term is not None:
        check_choice("term", term, terms)
    terms = terms[:6] if term is None else [term]
    columns, most = min(len(terms), 2), np.abs(one.gamma.sel(term=terms).values).max()
    figure, axes = panels(5.2 * columns, 4.2 * -(-len(terms) // 2), columns, -(-len(terms) // 2))
    for panel, name in zip(axes, terms, strict=False):
        gamma = one.gamma.values[one.term.values.tolist().index(name)]
        _matrix(panel, np.where(gamma == 0, np.nan, gamma), one.community.values, "Fisher z per SD", most=most)
        panel.set_title(text(name) + ": no effect" * (not gamma.any()), fontsize=10)
    for panel in axes[len(terms) :]:
        panel.set_axis_off()
    return figure
