"""Charts of many phenotypes at once."""

import numpy as np
import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.errors import counted
from cwas_dask.plot.canvas import BLUE, GREY, RED, Figure, Result, loaded, panels, text
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL

_MOST_POINTS, _MOST_TICKS, _NAMED, _QUANTILES = 60_000, 40, 5, 2000


def _opened(result: Result) -> xr.Dataset:
    return loaded(result, ["phewas"], several=["phenotype"])


def _ceiling(whole: xr.Dataset) -> tuple[float, str]:
    most = provenance_of(whole)["options"]["max_permutations"]
    return float(np.log10(most + 1)), f"limit of {most:,} draws"


def phenome(result: Result) -> Figure:
    """The Manhattan plot of `phewas`: each phenotype's nodes side by side. Of very many, the smallest p are drawn."""
    whole = _opened(result)
    p, fdr, names = np.atleast_2d(whole.p.values), np.atleast_2d(whole.p_fdr.values), np.atleast_1d(whole.phenotype)
    each = min(p.shape[1], max(1, _MOST_POINTS // len(p)))
    nodes = np.array([np.argpartition(own, each - 1)[:each].copy() for own in p]).ravel()
    rows = np.repeat(np.arange(len(p)), each)
    x, y, found = rows + 0.8 * ((nodes + 0.5) / p.shape[1] - 0.5), -np.log10(p[rows, nodes]), fdr[rows, nodes] <= LEVEL
    figure, (axes,) = panels(10, 4.4)
    band = rows // max(1, len(p) // _MOST_TICKS) % 2 == 0
    for colour, here in ((BLUE, band & ~found), (GREY, ~band & ~found), (RED, found)):
        label = f"FDR {LEVEL} across phenotypes" if colour == RED and found.any() else None
        axes.plot(
            x[here], y[here], ".", color=colour, markersize=5 if colour == RED else 3, label=label, rasterized=True
        )
    top, label = _ceiling(whole)
    axes.axhline(top, color=GREY, linestyle=":", label=label)
    axes.set(ylabel="−log₁₀ p", ylim=(y.min(), top + 0.32 * (top - y.min())), xmargin=0.01)
    if len(p) <= _MOST_TICKS:
        axes.set_xticks(range(len(p)), [text(name, 16) for name in names], rotation=90, fontsize=8)
        axes.set_ylim(top=top + 0.2)
    else:
        axes.set_xlabel("phenotype")
        for place, name in enumerate(kind_of(whole).leading(whole)[:_NAMED]):
            at = names.tolist().index(name)
            if fdr[at].min() <= LEVEL:
                spot = at, top + (0.03 + 0.055 * place) * (top - y.min())
                side = "left" if at < len(p) / 2 else "right"
                axes.plot([at, at], [-np.log10(p[at].min()), spot[1]], color=RED, linewidth=0.5)
                axes.annotate(text(name, 24), spot, ha=side, fontsize=8)
    shown = f"; the {each:,} smallest p of each" * (each < p.shape[1])
    axes.set_title(f"{counted(len(p), 'phenotype')} at {counted(p.shape[1], 'node')}{shown}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def phenome_qq(result: Result) -> Figure:
    """The QQ plot of `phewas`: all its p-values, and those of the phenotypes that have no finding."""
    whole = _opened(result)
    p, quiet = np.atleast_2d(whole.p.values), np.atleast_2d(whole.p_fdr.values).min(axis=1) > LEVEL
    figure, (axes,) = panels(5, 4.4)
    axes.plot([0, np.log10(p.size + 1)], [0, np.log10(p.size + 1)], color=GREY, linewidth=1, label="no effect")
    sets = [(p, BLUE, "all phenotypes")]
    if quiet.any() and not quiet.all():
        sets = [(p, RED, "all phenotypes"), (p[quiet], BLUE, "those with no finding")]
    for values, colour, label in sets:
        ranks = np.unique(np.geomspace(1, values.size, _QUANTILES).round().astype(int))
        observed = -np.log10(np.sort(values, axis=None)[ranks - 1])
        axes.plot(-np.log10(ranks / (values.size + 1)), observed, ".", color=colour, markersize=4, label=label)
    top, label = _ceiling(whole)
    axes.axhline(top, color=GREY, linestyle=":", label=label)
    axes.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p", title="Uncorrected p-values")
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
