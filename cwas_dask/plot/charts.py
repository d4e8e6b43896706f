"""Charts of p-values, components and power."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import NullFormatter
from scipy import special

from cwas_dask.arguments.docstrings import with_shared_text
from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.edge_analysis.region_tables import resolution_table
from cwas_dask.errors import InputError, check_choice
from cwas_dask.node_analysis.components import node_components
from cwas_dask.numerics.statistics.linear import unit_residuals
from cwas_dask.planning import power as power_analysis
from cwas_dask.plot.canvas import BLUE, GREY, P_MAPS, RED, Figure, Result, loaded, node_maps, panels, text, titled
from cwas_dask.results.attributes import provenance_of, slices_of, space_of
from cwas_dask.results.result_kind import LEVEL


def has_qq(result: xr.Dataset) -> bool:
    """Whether a result has several p-values, or some kept links, to draw a QQ plot of."""
    if "p" in result and result.p.size > 1:
        return True
    return "links" in provenance_of(result) and len(_kept_links(result)) > 0


def _kept_links(result: xr.Dataset) -> np.ndarray:
    """Return the z of each link that `bwas` kept for the selected phenotype."""
    z = result.link_z.values
    if "link_phenotype" in result:
        return z[result.link_phenotype.values == result.phenotype.item()]
    return z


@with_shared_text
def qq(result: Result) -> Figure:
    """Draw the nodes' or edges' p-values against those expected under the null.

    Neighbours' p-values are not independent, so the points may stray from the line together. For `bwas`, the plot
    shows only the tail that the kept links make up.

    Parameters
    ----------
    %(plotted_result)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.plot.qq("results").savefig("qq.svg")
    """
    result = loaded(result)
    if not has_qq(result):
        raise InputError(f"A QQ plot needs many p-values, which this result of {result.attrs['method']} does not have.")
    provenance = provenance_of(result)
    if "p" in result:
        p = result.p.values
        if p.ndim > 1:  # a symmetric matrix of edges
            p = p[np.triu_indices(len(p))]
        p = np.sort(p[np.isfinite(p)])
    else:
        p = np.sort(2 * special.ndtr(-np.abs(_kept_links(result), dtype=float)))
    tests = provenance.get("links", len(p))
    expected = -np.log10(np.arange(1, len(p) + 1) / (tests + 1))
    observed = -np.log10(p.clip(1e-300))

    figure, (axes,) = panels(4.4, 4)
    start = 0 if "p" in result else min(expected[-1], observed[-1])
    diagonal = [start, expected[0]]
    axes.plot(diagonal, diagonal, color=GREY, linewidth=1, label="no effect")
    axes.plot(expected, observed, ".", color=BLUE, markersize=4, rasterized=True)
    options = provenance.get("options", {})
    draws = options.get("max_permutations", options.get("permutations"))
    if draws and "p" in result and result.p.ndim == 1:
        axes.axhline(np.log10(draws + 1), color=GREY, linestyle=":", label=f"limit of {draws:,} permutations")
    axes.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p", title=titled(result, "uncorrected p-values"))
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure


@with_shared_text
def regions(result: Result, variable: str | None = None) -> Figure:
    """Draw a bar for each of the 30 regions with the largest values of a map.

    Parameters
    ----------
    %(plotted_result)s
    variable : str, optional
        The map to draw. By default it is ``p_fdr``, or else the method's main map. For a map of p-values, the bars
        are the statistic, and are red where p is at most 0.05.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.regions(cw.mdmr(cw.open_cohort("few-regions.zarr"), design, permutations=99))
    """
    result = loaded(result)
    maps = node_maps(result)
    if space_of(result).kind != "regions":
        raise InputError("This result's nodes are not regions. Use plot.slices or plot.surface.")
    if not variable:
        variable = next((name for name in ("p_fdr", "p", "t", "discovery_rate", "degree") if name in maps), "p")
    check_choice("map", variable, maps)

    if variable in P_MAPS:
        values = result["statistic"].values
        sizes = values
        colours = np.where(result[variable].values <= LEVEL, RED, GREY)
        label = "statistic"
        title = f"red where p ≤ {LEVEL} ({P_MAPS[variable]})"
    else:
        values = result[variable].values.astype(float)
        if variable == "t":  # the seed's connection to itself says nothing
            values = values * ~result.seed.values
        sizes = np.abs(values)
        colours = np.where(values > 0, RED, BLUE)
        label = variable.replace("_", " ")
        title = "top regions; descriptive" if "note" in result.attrs else "top regions"

    top = np.argsort(-sizes, kind="stable")[:30][::-1]  # bars are drawn from the bottom up
    figure, (axes,) = panels(6, 1.2 + 0.17 * len(top))
    axes.barh(range(len(top)), values[top], color=colours[top])
    axes.set_yticks(range(len(top)), map(text, result.region.values[top]), fontsize=8)
    axes.set(xlabel=label, title=titled(result, title), ymargin=0.01)
    return figure


@with_shared_text
def components(cohort: Cohort, design: Design, node: int, **options: Any) -> Figure:
    """Draw the three of a node's components that relate most to the phenotype, with a point for each subject.

    Parameters
    ----------
    %(cohort)s
    design : Design
        A design that tests one phenotype.
    node : int
        A value of a result's ``node``, such as ``int(result.statistic.idxmax())``.
    **options
        ``components``, ``kernel``, ``operator`` and ``connectivity``, as for `skpcr`.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> figure = cw.plot.components(cw.open_cohort("cohort.zarr"), design, node=3, components=5)
    """
    vectors, model = node_components(cohort, design, node, **options)
    if len(model.phenotypes) > 1:
        raise InputError("This design tests several phenotypes. Make one that tests the phenotype to draw.")
    ((name, tested),) = model.phenotypes.items()
    (contrasts,) = model.contrasts.values()
    scores = unit_residuals(vectors.astype(np.float64), model.basis)  # (subject, component)
    partial_r2 = ((tested.T @ scores) ** 2).sum(axis=0)
    chosen = np.argsort(-partial_r2)[:3]

    # The contrasts of a phenotype with levels are labelled "NAME: LEVEL vs REFERENCE".
    comparisons = [label.removeprefix(f"{name}: ").rpartition(" vs ") for label in contrasts]
    has_levels = all(separator for _, separator, _ in comparisons)
    if has_levels:
        reference = comparisons[0][2]
        level_names = [text(reference, 14)] + [text(level, 14) for level, _, _ in comparisons]
        level_of_subject = np.zeros(len(vectors))
        for number, indicator in enumerate(contrasts.values(), 1):
            level_of_subject += number * indicator
        x = level_of_subject + np.random.default_rng(0).uniform(-0.15, 0.15, len(vectors))
        x_label = name
    else:
        x_label, x = next(iter(contrasts.items()))

    figure, axes = panels(3.3 * len(chosen), 3.2, len(chosen), sharey=True)
    for panel, component in zip(axes, chosen, strict=True):
        if has_levels:
            means = pd.Series(scores[:, component]).groupby(level_of_subject).mean()
            panel.hlines(means, means.index - 0.25, means.index + 0.25, color=RED)
            panel.set_xticks(range(len(level_names)), level_names)
        panel.plot(x, scores[:, component], "o", color=BLUE, markersize=4, alpha=0.7, markeredgewidth=0)
        panel.set_xlabel(text(x_label))
        panel.set_title(f"Component {component + 1}, partial R² {partial_r2[component]:.2f}", fontsize=10)
    axes[0].set_ylabel("score, less the covariates")
    figure.suptitle(f"Node {node}; descriptive", fontsize=11)
    return figure


@with_shared_text
def power(*, effects: Numbers = (0.1, 0.15, 0.2, 0.3), fwhm_voxels: float = 3, **options: Any) -> Figure:
    """Draw the power of BWAS's peak test against the number of subjects, with a curve for each effect.

    Parameters
    ----------
    effects : str, float or list of float, default (0.1, 0.15, 0.2, 0.3)
        The effects, as z/√n: about the partial correlation, or half of Cohen's d for two equal groups.
    fwhm_voxels : float, default 3
        The smoothness of the scans, in voxels.
    **options
        ``nodes`` and ``alpha``, as for `cwas_dask.power`.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> figure = cw.plot.power(effects=[0.2, 0.3], fwhm_voxels=2)
    """
    chosen = parse_numbers(
        "effects", effects, lambda effect: 0 < effect < np.inf, "Give numbers above 0, such as 0.1,0.2."
    )
    largest_study = power_analysis.power(effect=chosen[0], power=0.99, fwhm_voxels=fwhm_voxels, **options)
    subjects = np.linspace(0, largest_study.subjects, 200)
    figure, (axes,) = panels(6, 3.8)
    for effect in chosen:
        powers = power_analysis.detection(effect * subjects**0.5, largest_study.threshold, fwhm_voxels)
        axes.plot(subjects, powers, label=f"{effect:g}")
    axes.axhline(0.8, color=GREY, linestyle=":")
    axes.set(xlabel="subjects", ylabel="power", xmargin=0, title=f"BWAS peak test, FWHM {fwhm_voxels:g} voxels")
    axes.legend(title="effect, z/√n", frameon=False, loc="lower right")
    return figure


@with_shared_text
def discovery_rate(result: Result) -> Figure:
    """Draw the share of connections that `glm` found at each resolution, with a curve for each phenotype.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `glm`, or the folder that it was saved in.

    Returns
    -------
    %(figure)s

    Examples
    --------
    >>> import cwas_dask as cw
    >>> design = cw.Design("participants.tsv", test="diagnosis")
    >>> result = cw.glm(cw.open_cohort("cohort.zarr"), design, atlas="atlas.nii.gz", permutations=99)
    >>> figure = cw.plot.discovery_rate(result)
    """
    result = loaded(result, ["glm"], several=["phenotype", "resolution"])
    figure, (axes,) = panels(6, 3.6)
    for selection, phenotype_result in slices_of(result, ["phenotype"]):
        table = resolution_table(phenotype_result).sort_values("resolution")
        label = "".join(f"{text(name)}: " for name in selection.values())
        label += f"omnibus p = {phenotype_result.p_omnibus.item():.3g}"
        axes.plot(table.resolution, 100 * table.share, "o-", label=label, clip_on=False)
    level = provenance_of(result)["options"]["fdr"]
    axes.set(xlabel="parcels", ylabel="connections found (%)", title=f"Discoveries at FDR {level:g}", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


@with_shared_text
def adaptive(result: Result) -> Figure:
    """Draw the p-value of each single test of `taspu` or `tanbs` by density, and give those of the adaptive tests.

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
    >>> result = cw.taspu(cw.open_cohort("few-regions.zarr"), design, densities=[0.5, 1], permutations=99)
    >>> figure = cw.plot.adaptive(result)
    """
    result = loaded(result, ["taspu", "tanbs"])
    dim = str(result.p_single.dims[-1])
    figure, axes = panels(9.5, 3.8, 2, sharey=True)
    for panel, (selection, tests) in zip(axes, slices_of(result, ["association"]), strict=True):
        for _, single_test in slices_of(tests, [dim]):
            label = f"{single_test[dim].item():g}".replace("inf", "∞")
            panel.plot(tests.density_reached, single_test.p_single, "o-", markersize=3, linewidth=1, label=label)
        panel.axhline(LEVEL, color=GREY, linestyle=":")
        association = selection["association"].capitalize()
        panel.set_title(f"{association}s: doubly adaptive p = {tests.p_doubly.item():.3g}", fontsize=10)
        panel.set(xlabel="density of the precision matrix", yscale="log")
    axes[0].set(ylabel="p of each single test", ylim=(0.7 * min(result.p_single.min().item(), LEVEL), 1.2))
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[0].yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes[0].get_legend_handles_labels(), title=dim, loc="outside right center", frameon=False)
    figure.suptitle(titled(result, f"triply adaptive p = {result.p.item():.3g}"), fontsize=11)
    return figure
