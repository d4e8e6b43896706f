"""The figures of `qc.html`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy import stats

from cwas_dask.plot.canvas import BLUE, GREY, RED, Figure, panels, text
from cwas_dask.quality.assessment import Quality

_LABELS = {
    "frames": "Frames kept",
    "temporal_dof": "Temporal degrees of freedom",
    "mean_fd": "Mean motion (mm)",
    "coverage": "Coverage",
    "noise": "Noise (Fisher z)",
    "likeness": "Likeness to the group (r)",
}
_MOST_SITES = 40
_MOST_PHENOTYPES = 4


def figures(quality: Quality) -> Iterator[tuple[str, Figure]]:
    """Draw each figure that the findings allow, and yield it with its name in the page."""
    table = quality.subjects
    names = [name for name in _LABELS if table[name].notna().any()]
    yield "measures", _measures(table, names)
    if quality.qc_fc is not None:
        yield "qc_fc", _qc_fc(quality.qc_fc, quality.distances, quality.findings["qc_fc"])
    if quality.findings["sites"]:
        yield "sites", _sites(table, names)
    if any(association["r"] is not None for association in quality.findings["phenotypes"]):
        yield "phenotypes", _phenotypes(quality.findings["phenotypes"])


def _grid(count: int, row_height: float, **options: Any) -> tuple[Figure, Any]:
    """Make a figure of `count` panels, with up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, axes = panels(9, row_height * rows, columns, rows, **options)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def _marked(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return whether each subject is an outlier in the measure `name`."""
    return np.array([name in measures.split(",") for measures in table.outlier_in])


def _measures(table: pd.DataFrame, names: list[str]) -> Figure:
    """Draw a histogram of each measure, with a red mark below it for each outlier."""
    figure, axes = _grid(len(names), 2.3)
    for name, axis in zip(names, axes, strict=True):
        values = table[name].to_numpy(float)
        marked = _marked(table, name)
        known = values[np.isfinite(values)]
        axis.set_xlabel(_LABELS[name])
        if np.ptp(known) <= 1e-9 * abs(known[0]):
            axis.text(0.5, 0.5, f"{known[0]:.4g} for everyone", ha="center", color=GREY, transform=axis.transAxes)
            axis.set(xticks=[], yticks=[])
            continue
        top = axis.hist(known, 30, color=BLUE)[0].max()
        axis.plot(values[marked], np.full(marked.sum(), -0.06 * top), "|", color=RED, markersize=8)
        axis.set(ylabel="Subjects", ylim=(-0.12 * top, None))
        axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axis.set_yticks([tick for tick in axis.get_yticks() if 0 <= tick <= 1.05 * top])
    return figure


def _qc_fc(r: np.ndarray, distances: np.ndarray | None, found: dict[str, Any]) -> Figure:
    """Draw the edges' correlations with motion, `r`, beside chance, and against the edges' lengths if known."""
    known = np.isfinite(r)
    r = r[known]
    by_distance = found["distance_dependence"] is not None
    figure, axes = panels(9, 3.2, 2) if by_distance else panels(5.5, 3.2)

    reach = min(1, max(1.05 * np.abs(r).max(), 3 / found["subjects"] ** 0.5))
    axes[0].hist(r, 60, range=(-reach, reach), density=True, color=BLUE, label="Observed")
    grid = np.linspace(-reach, reach, 201)[1:-1]
    shape = found["subjects"] / 2 - 1  # by chance, (r + 1) / 2 follows Beta(n/2 − 1, n/2 − 1)
    axes[0].plot(grid, stats.beta.pdf(grid, shape, shape, loc=-1, scale=2), color="black", label="By chance")
    axes[0].set(xlabel="QC-FC: a connection's correlation with motion", ylabel="Density")
    axes[0].legend(frameon=False)

    if by_distance and distances is not None:
        distances = distances[known]
        axes[1].plot(distances, r, ".", color=BLUE, markersize=2, alpha=min(1, 0.05 + 800 / len(r)))
        bins = np.array_split(np.argsort(distances), int(np.clip(len(r) // 30, 1, 20)))
        means = np.array([(distances[edges].mean(), r[edges].mean()) for edges in bins])
        axes[1].axhline(0, color=GREY, linewidth=0.8)
        axes[1].plot(*means.T, color=RED, label=f"Mean; ρ = {found['distance_dependence']:.2f}")
        axes[1].set(xlabel="Distance (mm)", ylabel="QC-FC")
        axes[1].legend(frameon=False, loc="upper right")
    return figure


def _sites(table: pd.DataFrame, names: list[str]) -> Figure:
    """Draw each measure at the largest sites, with a point for each subject and a line at each site's median."""
    sites = sorted(table.site.value_counts().index[:_MOST_SITES])
    figure, axes = _grid(len(names), 0.9 + 0.24 * max(len(sites), 4), sharey=True)
    places = table.site.map({site: place for place, site in enumerate(sites)}).to_numpy(float)
    jittered = places + np.random.default_rng(0).uniform(-0.25, 0.25, len(table))
    for name, axis in zip(names, axes, strict=True):
        values = table[name].to_numpy(float)
        marked = _marked(table, name)
        axis.plot(values[~marked], jittered[~marked], ".", color=BLUE, markersize=3, alpha=0.5)
        axis.plot(values[marked], jittered[marked], ".", color=RED, markersize=4)
        medians = table[name].groupby(places).quantile()
        axis.vlines(medians, medians.index - 0.4, medians.index + 0.4, color="black", zorder=3)
        axis.set(xlabel=_LABELS[name], ylim=(len(sites) - 0.4, -0.6))
        axis.set_yticks(range(len(sites)), [text(site, 18) for site in sites])
    return figure


def _phenotypes(records: list[dict[str, Any]]) -> Figure:
    """Draw the measures' correlations with the most related phenotypes: bars after the covariates, circles before."""
    table = pd.DataFrame(records).astype({"r": float, "r_alone": float, "p": float})
    shown = table.groupby("phenotype").p.min().sort_values(kind="stable").index[:_MOST_PHENOTYPES]
    measures = list(dict.fromkeys(table.measure))
    labels = _LABELS | {"dropped": "Being dropped"}
    figure, axes = _grid(len(shown), 1.2 + 0.3 * len(measures), sharey=True)
    reach = min(1.05, max(0.3, 1.15 * np.nanmax(table[["r", "r_alone"]].abs())))
    for phenotype, axis in zip(shown, axes, strict=True):
        rows = table[table.phenotype == phenotype]
        places = rows.measure.map(measures.index)
        signed = rows.signed.all()
        axis.barh(places, rows.r.fillna(0), 0.6, color=np.where(rows.marked, RED, BLUE))
        axis.plot(rows.r_alone, places, "o", color="black", markerfacecolor="white", markersize=5)
        axis.axvline(0, color=GREY, linewidth=0.8)
        if signed:
            axis.set(xlabel="Correlation", xlim=(-reach, reach))
        else:
            axis.set(xlabel="Multiple correlation", xlim=(0, reach))
        if signed and "higher_in" in rows:
            for row in rows.dropna(subset=["higher_in"])[:1].itertuples():
                side = "right" if row.r > 0 else "left"
                axis.set_xlabel(f"Correlation\n{side}: higher in {text(row.higher_in, 24)}")
        axis.set_title(text(phenotype, 60 // min(len(shown), 2)), fontsize="medium")
        axis.set_yticks(range(len(measures)), [labels[name].split(" (")[0] for name in measures])
        axis.set_ylim(len(measures) - 0.5, -0.5)
    return figure
