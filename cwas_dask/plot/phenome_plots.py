"""Charts of many phenotypes at once."""

import numpy as np
import xarray as xr

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.catalogue import kind_of
from cwas_dask.errors import counted
from cwas_dask.plot.canvas import BLUE, GREY, RED, Figure, Result, loaded, panels, text
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.result_kind import LEVEL

_MOST_POINTS = 60_000  # in a Manhattan plot
_MOST_TICKS = 40  # with more phenotypes than this, only the leading ones are named
_MOST_NAMED = 5
_QUANTILES = 2000  # the points of a QQ plot


def _opened(result: Result) -> xr.Dataset:
    return loaded(result, ["phewas"], several=["phenotype"])


def _ceiling(result: xr.Dataset) -> tuple[float, str]:
    """Return the largest −log₁₀ p that the draws allow, and a label for its line."""
    most = provenance_of(result)["options"]["max_permutations"]
    return float(np.log10(most + 1)), f"limit of {most:,} draws"


@with_shared_text
def phenome(result: Result) -> Figure:
    """Draw the Manhattan plot of `phewas`, with each phenotype's nodes side by side.

    If there are over 60,000 p-values, only the smallest of each phenotype are drawn.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `phewas`, or the folder that it was saved in.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test=["score", "age"])
    >>> result = cw.phewas(cw.open_cohort("cohort.zarr"), design, permutations=99, max_permutations=199)
    >>> figure = cw.plot.phenome(result)
    """
    result = _opened(result)
    p = np.atleast_2d(result.p.values)  # (phenotype, node)
    p_fdr = np.atleast_2d(result.p_fdr.values)
    names = np.atleast_1d(result.phenotype)
    phenotype_count, node_count = p.shape

    # The phenotype and the node of each point. A copy lets the rest of a phenotype's indices be freed.
    per_phenotype = min(node_count, max(1, _MOST_POINTS // phenotype_count))
    phenotypes = np.repeat(np.arange(phenotype_count), per_phenotype)
    nodes = np.concatenate([np.argpartition(row, per_phenotype - 1)[:per_phenotype].copy() for row in p])
    x = phenotypes + 0.8 * ((nodes + 0.5) / node_count - 0.5)
    y = -np.log10(p[phenotypes, nodes])
    significant = p_fdr[phenotypes, nodes] <= LEVEL

    figure, (axes,) = panels(10, 4.4)
    in_blue_band = phenotypes // max(1, phenotype_count // _MOST_TICKS) % 2 == 0
    for colour, in_band in ((BLUE, in_blue_band), (GREY, ~in_blue_band)):
        drawn = in_band & ~significant
        axes.plot(x[drawn], y[drawn], ".", color=colour, markersize=3, rasterized=True)
    label = f"FDR {LEVEL} across phenotypes" if significant.any() else None
    axes.plot(x[significant], y[significant], ".", color=RED, markersize=5, label=label, rasterized=True)
    ceiling, label = _ceiling(result)
    axes.axhline(ceiling, color=GREY, linestyle=":", label=label)
    span = ceiling - y.min()
    axes.set(ylabel="−log₁₀ p", ylim=(y.min(), ceiling + 0.32 * span), xmargin=0.01)

    if phenotype_count <= _MOST_TICKS:
        axes.set_xticks(range(phenotype_count), [text(name, 16) for name in names], rotation=90, fontsize=8)
        axes.set_ylim(top=ceiling + 0.2)
    else:
        axes.set_xlabel("phenotype")
        for rank, name in enumerate(kind_of(result).leading(result)[:_MOST_NAMED]):
            position = names.tolist().index(name)
            if p_fdr[position].min() <= LEVEL:
                height = ceiling + (0.03 + 0.055 * rank) * span
                side = "left" if position < phenotype_count / 2 else "right"
                axes.plot([position, position], [-np.log10(p[position].min()), height], color=RED, linewidth=0.5)
                axes.annotate(text(name, 24), (position, height), ha=side, fontsize=8)

    title = f"{counted(phenotype_count, 'phenotype')} at {counted(node_count, 'node')}"
    if per_phenotype < node_count:
        title += f"; the {per_phenotype:,} smallest p of each"
    axes.set_title(title)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


@with_shared_text
def phenome_qq(result: Result) -> Figure:
    """Draw the QQ plot of `phewas`: all its p-values, and those of the phenotypes that have no finding.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `phewas`, or the folder that it was saved in.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test=["score", "age"])
    >>> result = cw.phewas(cw.open_cohort("cohort.zarr"), design, permutations=99, max_permutations=199)
    >>> figure = cw.plot.phenome_qq(result)
    """
    result = _opened(result)
    p = np.atleast_2d(result.p.values)  # (phenotype, node)
    has_no_finding = np.atleast_2d(result.p_fdr.values).min(axis=1) > LEVEL
    figure, (axes,) = panels(5, 4.4)
    axes.plot([0, np.log10(p.size + 1)], [0, np.log10(p.size + 1)], color=GREY, linewidth=1, label="no effect")
    curves = [(p, BLUE, "all phenotypes")]
    if has_no_finding.any() and not has_no_finding.all():
        curves = [(p, RED, "all phenotypes"), (p[has_no_finding], BLUE, "those with no finding")]
    for values, colour, label in curves:
        ranks = np.unique(np.geomspace(1, values.size, _QUANTILES).round().astype(int))
        observed = -np.log10(np.sort(values, axis=None)[ranks - 1])
        axes.plot(-np.log10(ranks / (values.size + 1)), observed, ".", color=colour, markersize=4, label=label)
    ceiling, label = _ceiling(result)
    axes.axhline(ceiling, color=GREY, linestyle=":", label=label)
    axes.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p", title="Uncorrected p-values")
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
