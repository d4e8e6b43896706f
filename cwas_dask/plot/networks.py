"""Pictures of connections: links, edges, subnetworks and communities."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from cwas_dask.arguments.docstrings import with_shared_text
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


def _phenotype_table(result: xr.Dataset, dim: str) -> pd.DataFrame:
    """Return the table of links or FC clusters, with the rows of the selected phenotype only."""
    table = link_table(result, dim)
    if "phenotype" in table:
        return table[table.phenotype == result.phenotype.item()]
    return table


def _add_sign_legend(figure: Figure) -> None:
    lines = [Line2D([], [], color=RED, label="rises with the phenotype"), Line2D([], [], color=BLUE, label="falls")]
    figure.legend(handles=lines, loc="lower center", ncols=2, frameon=False, fontsize=9)


def _first_with_values(result: xr.Dataset, names: list[str]) -> str:
    """Return the first of these variables that the selected phenotype has. One with a t has only NaN for F."""
    return next(name for name in names if name in result and result[name].notnull().any())


@with_shared_text
def manhattan(result: Result) -> Figure:
    """Draw the absolute z of each link that `bwas` kept, at both its ends, from back to front of each hemisphere.

    Parameters
    ----------
    %(plotted_result)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.manhattan(cw.bwas(cw.open_cohort("cohort.zarr"), design))
    """
    result = loaded(result, ["bwas"])
    links = _phenotype_table(result, "link")
    provenance = provenance_of(result)
    phenotypes = np.atleast_1d(provenance["test"]).tolist()
    position = phenotypes.index(result.phenotype.item()) if len(phenotypes) > 1 else 0
    inference = list(provenance["inference"].values())[position]
    peak_threshold = min(inference["peak_thresholds"].values())
    cdt = provenance["options"]["cdt"]

    # There is a point for each end of a link, which is jittered within its voxel.
    x = np.concatenate([links.x1, links.x2])
    y = np.concatenate([links.y1, links.y2])
    y = y + np.random.default_rng(0).uniform(-0.4, 0.4, len(y)) * inference["fwhm_mm"] / inference["fwhm_voxels"]
    z = np.tile(links.z, 2)  # the statistic, not the coordinate

    figure, axes = panels(10, 3.8, 2, sharey=True, sharex=True)
    threshold_label = f"peak FWE {LEVEL} ({inference['peak_method']})"
    for panel, hemisphere, in_hemisphere in zip(axes, ("Left", "Right"), (x < 0, x >= 0), strict=True):
        for colour, label, has_sign in ((RED, "rises with the phenotype", z > 0), (BLUE, "falls", z < 0)):
            drawn = in_hemisphere & has_sign
            panel.plot(y[drawn], np.abs(z[drawn]), ".", color=colour, markersize=3, label=label, rasterized=True)
        panel.axhline(peak_threshold, color="black", linestyle="--", linewidth=1, label=threshold_label)
        panel.set(xlabel="y (mm), posterior to anterior", xlim=(result.y.min() - 4, result.y.max() + 4))
        panel.set_title(f"{hemisphere} hemisphere", fontsize=10)
    bottom = min(cdt, peak_threshold) - 0.05
    top = 0.3 + max(peak_threshold, cdt, np.abs(z).max(initial=0))
    axes[0].set(ylabel="|z|", ylim=(bottom, top))
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    figure.suptitle(titled(result, f"{counted(len(links), 'link')} with |z| ≥ {cdt:g}"), fontsize=11)
    return figure


def _on_brain(result: xr.Dataset, ends: np.ndarray, values: np.ndarray, title: str, signed: bool = True) -> Figure:
    """Draw lines between `ends` (line, 2, xyz) from three sides, over MNI152's outline or else over the nodes.

    The sign of `values` (line,) gives each line its colour.
    """
    figure = Figure((10, 3.9))
    cohort_nodes = cohort_space(result)
    views = {"x": [1, 2], "y": [0, 2], "z": [0, 1]}  # looking along each axis, the two that lie in the picture
    if in_template(cohort_nodes):
        with nilearn_plotting() as plotting:
            display = plotting.plot_glass_brain(None, figure=figure, axes=(0, 0.07, 1, 0.84), colorbar=False)
        axes = [display.axes[name].ax for name in views]
    else:
        axes = list(figure.subplots(1, 3, gridspec_kw={"left": 0.06, "right": 0.99, "bottom": 0.22, "wspace": 0.3}))
        for panel, plane in zip(axes, views.values(), strict=True):
            outline = np.unique(cohort_nodes.stack("xyz")[:, plane].round(), axis=0)
            panel.plot(*outline.T, ".", color="#dddddd", zorder=0)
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
    if signed:
        _add_sign_legend(figure)
    return figure


@with_shared_text
def fc_clusters(result: Result) -> Figure:
    """Draw the peak link of each significant FC cluster that `bwas` found, or of the 300 largest.

    Parameters
    ----------
    %(plotted_result)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.fc_clusters(cw.bwas(cw.open_cohort("cohort.zarr"), design))
    """
    result = loaded(result, ["bwas"])
    clusters = significant(result, _phenotype_table(result, "fc_cluster"))
    shown = clusters[:_MOST_LINES]
    ends = shown[["x1", "y1", "z1", "x2", "y2", "z2"]].to_numpy(float).reshape(-1, 2, 3)
    title = f"peak links of {counted(len(clusters), 'FC cluster')} at FWE {LEVEL}"
    return _on_brain(result, ends, shown.peak_z.to_numpy(), title)


def _on_circle(result: xr.Dataset, pairs: np.ndarray, values: np.ndarray, title: str, signed: bool) -> Figure:
    """Set the regions of `pairs` (edge, 2) clockwise around a circle, and join each pair with a curve."""
    regions, positions = np.unique(pairs, return_inverse=True)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(regions)) / max(len(regions), 1)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    figure = Figure((6.5, 6.8))
    axes = figure.add_axes((0, 0.04, 1, 0.9), aspect="equal", xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))

    # These are quadratic Bézier curves, which bend towards the centre.
    along = np.linspace(0, 1, 24)[:, None]
    curves = [
        (1 - along) ** 2 * start + 0.5 * along * (1 - along) * (start + end) + along**2 * end
        for start, end in points[positions.reshape(-1, 2)]
    ]
    axes.add_collection(LineCollection(curves, colors=np.where(values > 0, RED, BLUE), linewidths=1, alpha=0.7))
    degrees = np.bincount(positions.ravel())
    axes.scatter(points[:, 0], points[:, 1], s=8 + 4 * degrees, color="#333333", zorder=3)

    size = 8 if len(regions) < 80 else 6
    for name, (x, y), angle in zip(parcel_names(result)[regions], 1.05 * points, np.degrees(angles), strict=True):
        rotation = angle + 180 if x < 0 else angle  # names on the left would be upside down
        side = "right" if x < 0 else "left"
        axes.text(x, y, text(name, 18), va="center", ha=side, rotation=rotation, rotation_mode="anchor", fontsize=size)
    axes.set_axis_off()
    figure.suptitle(titled(result, title), fontsize=11)
    if signed:
        _add_sign_legend(figure)
    return figure


@with_shared_text
def subnetworks(result: Result) -> Figure:
    """Draw the significant subnetworks of `nbs`, or the edges behind the best test of `tanbs` or `taspu`.

    The 300 strongest edges are drawn: on the brain if the parcels have places, and otherwise around a circle.

    Parameters
    ----------
    %(plotted_result)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.subnetworks(cw.nbs(cw.open_cohort("few-regions.zarr"), design, permutations=99))
    """
    result = loaded(result, ["nbs", "tanbs", "taspu"])
    statistic = result[_first_with_values(result, ["t", "score", "F"])].values  # (parcel, parcel)
    if "excess" in result or "tfce" in result:  # the subnetworks themselves were tested
        pairs = np.argwhere(np.triu(result.p_fwe.values <= LEVEL))
        title = f"{counted(len(pairs), 'edge')} in subnetworks at FWE {LEVEL}"
    else:
        pairs = np.argwhere(np.triu(result.cluster.values == 1))
        title = f"{counted(len(pairs), 'edge')} of the best test; descriptive"
    if len(pairs) > _MOST_LINES:
        title += f"; the strongest {_MOST_LINES}"
    strongest = np.argsort(-np.abs(statistic[*pairs.T]), kind="stable")[:_MOST_LINES]
    pairs = pairs[strongest]
    values = statistic[*pairs.T]
    signed = bool((statistic < 0).any())

    space = space_of(result)
    if space.kind == "regions":
        return _on_circle(result, pairs, values, title, signed)
    # Parcel 0 holds the nodes that are in none.
    centres = pd.DataFrame(space.stack("xyz")).groupby(result.parcel.values).mean().loc[1:].to_numpy()
    return _on_brain(result, centres[pairs], values, title, signed)


def _draw_matrix(axes: Any, values: np.ndarray, names: Any, label: str, signed: bool = True, limit: float = 0) -> None:
    """Draw a square matrix, with NaN left white. The colour scale ends at `limit`, or else at the largest value."""
    limit = limit or np.abs(np.nan_to_num(values)).max() or 1
    if signed:
        image = axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    else:
        image = axes.imshow(values, "Reds", vmin=0, vmax=limit, interpolation="nearest")
    step = math.ceil(len(names) / _MOST_LABELS)
    ticks = range(0, len(names), step)
    labels = [text(name, 18) for name in names[::step]]
    size = 7 if len(ticks) > 15 else 9
    axes.set_xticks(ticks, labels, rotation=90, fontsize=size)
    axes.set_yticks(ticks, labels, fontsize=size)
    axes.spines[:].set(visible=True, color=GREY)
    if np.isfinite(values).any():
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0.1, 0.035, 0.8)), label=label)


@with_shared_text
def edges(result: Result) -> Figure:
    """Draw the matrix of `glm`'s t or F: every connection below the diagonal, and the discoveries on and above it.

    Parameters
    ----------
    %(plotted_result)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.edges(cw.glm(cw.open_cohort("cohort.zarr"), design, atlas="atlas.nii.gz", permutations=99))
    """
    result = loaded(result, ["glm"])
    statistic = _first_with_values(result, ["t", "F"])
    names = parcel_names(result)
    level = provenance_of(result)["options"]["fdr"]
    # The matrices are as large as the finest resolution needs.
    values = result[statistic].values[: len(names), : len(names)]
    p_fdr = result.p_fdr.values[: len(names), : len(names)]
    shown = np.tri(len(names), k=-1, dtype=bool) | (p_fdr <= level)
    figure, (axes,) = panels(7, 6.2)
    _draw_matrix(axes, np.where(shown, values, np.nan), names, statistic, signed=statistic == "t")
    axes.set_title(titled(result, f"all connections below the diagonal; FDR {level:g} above"), fontsize=10)
    return figure


def _network_pairs(result: xr.Dataset) -> Figure:
    """Draw the mean t or F of every pair of networks, and beside it those of the significant pairs."""
    if "p_network" not in result:
        raise InputError("This result has no tests of networks. Run it with --networks.")
    variable = _first_with_values(result, ["network_t", "network_F"])
    statistic = variable.removeprefix("network_")
    values = result[variable]
    limit = float(abs(values).max())
    matrices = {"all pairs of networks": values, f"those at FWE {LEVEL}": values.where(result.p_fwe_network <= LEVEL)}
    figure, axes = panels(10.4, 4.4, 2)
    for panel, (title, matrix) in zip(axes, matrices.items(), strict=True):
        _draw_matrix(panel, matrix.values, result.network.values, f"mean {statistic}", statistic == "t", limit)
        panel.set_title(titled(result, title), fontsize=10)
    return figure


@with_shared_text
def communities(result: Result, term: str | None = None) -> Figure:
    """Draw the effects between communities or networks, as matrices.

    For `msnr`, these are each term's Γ, where white is exactly zero. For `glm` or `nbs` with networks, they are the
    mean t or F of each pair of networks.

    Parameters
    ----------
    %(plotted_result)s
    term : str, optional
        The one term of `msnr` to draw. By default, the first six are drawn on one scale.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> networks = {"networks": "communities.csv", "network_column": "community"}
    >>> result = cw.glm(cohort, design, atlas="atlas.nii.gz", permutations=99, **networks)
    >>> figure = cw.plot.communities(result)
    """
    result = loaded(result, ["msnr", "glm", "nbs"])
    if "gamma" not in result:
        if term is not None:
            warn("term is not used, since only MSNR has terms. Select a phenotype with sel(phenotype=...).")
        return _network_pairs(result)

    all_terms = result.term.values.tolist()
    if term is None:
        terms = all_terms[:6]
    else:
        check_choice("term", term, all_terms)
        terms = [term]
    limit = np.abs(result.gamma.sel(term=terms).values).max()
    columns = min(len(terms), 2)
    rows = math.ceil(len(terms) / 2)
    figure, axes = panels(5.2 * columns, 4.2 * rows, columns, rows)
    for panel, name in zip(axes, terms, strict=False):
        gamma = result.gamma.values[all_terms.index(name)]
        nonzero = np.where(gamma == 0, np.nan, gamma)
        _draw_matrix(panel, nonzero, result.community.values, "Fisher z per SD", limit=limit)
        panel.set_title(text(name) if gamma.any() else f"{text(name)}: no effect", fontsize=10)
    for panel in axes[len(terms) :]:
        panel.set_axis_off()
    return figure
