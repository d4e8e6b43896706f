"""Charts of p-values, components and power."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import NullFormatter
from scipy import special

from cwas_dask.arguments.specs import Numbers, parse_numbers
from cwas_dask.cohort.cohort import Cohort
from cwas_dask.design.design import Design
from cwas_dask.edge_analysis.region_tables import resolution_table
from cwas_dask.errors import InputError, check_choice
from cwas_dask.node_analysis.components import node_components
from cwas_dask.numerics.statistics.linear import unit_residuals
from cwas_dask.planning import power as power_analysis
from cwas_dask.plot.canvas import BLUE, GREY, P_MAPS, RED, Figure, Result, loaded, panels, text, titled
from cwas_dask.results.attributes import provenance_of, slices_of, space_of
from cwas_dask.results.result_kind import LEVEL


def has_qq(one: xr.Dataset) -> bool:
    return ("p" in one and one.p.size > 1) or ("links" in provenance_of(one) and len(_kept_links(one)) > 0)


def _kept_links(one: xr.Dataset) -> np.ndarray:
    z = one.link_z.values
    return z[one.link_phenotype.values == one.phenotype.item()] if "link_phenotype" in one else z


def qq(result: Result) -> Figure:
    """The nodes' or edges' p-values against those expected under the null. Neighbours' p-values are not independent.

    For `bwas`, it is the tail that the kept links make up.
    """
    one = loaded(result)
    if not has_qq(one):
        raise InputError(f"A QQ plot needs many p-values, which this result of {one.attrs['method']} does not have.")
    if "p" in one:
        p = one.p.values if one.p.ndim == 1 else one.p.values[np.triu_indices(len(one.p))]
        p = np.sort(p[np.isfinite(p)])
    else:
        p = np.sort(2 * special.ndtr(-np.abs(_kept_links(one), dtype=float)))
    expected = -np.log10(np.arange(1, len(p) + 1) / (provenance_of(one).get("links", len(p)) + 1))
    figure, (axes,) = panels(4.4, 4)
    ends = [0 if "p" in one else min(expected[-1], -np.log10(p[-1].clip(1e-300))), expected[0]]
    axes.plot(ends, ends, color=GREY, linewidth=1, label="no effect")
    axes.plot(expected, -np.log10(p.clip(1e-300)), ".", color=BLUE, markersize=4, rasterized=True)
    options = provenance_of(one).get("options", {})
    draws = options.get("max_permutations", options.get("permutations"))
    if draws and "p" in one and one.p.ndim == 1:
        axes.axhline(np.log10(draws + 1), color=GREY, linestyle=":", label=f"limit of {draws:,} permutations")
    axes.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p", title=titled(one, "uncorrected p-values"))
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure


def regions(result: Result, variable: str | None = None) -> Figure:
    """The 30 regions with the largest values of a map. For a p map, by default ``p_fdr``, its statistic is drawn."""
    one = loaded(result)
    maps = [str(name) for name, array in one.items() if array.dims == ("node",)]
    if space_of(one).kind != "regions":
        raise InputError("This result's nodes are not regions. Use plot.slices or plot.surface.")
    variable = variable or next((name for name in ("p_fdr", "p", "t", "discovery_rate", "degree") if name in maps), "p")
    check_choice("map", variable, maps)
    tested = variable in P_MAPS
    values = one["statistic" if tested else variable].values * (~one.seed.values if variable == "t" else 1)
    top = np.argsort(-(values if tested else np.abs(values)), kind="stable")[:30][::-1]
    figure, (axes,) = panels(6, 1.2 + 0.17 * len(top))
    red = one[variable].values[top] <= LEVEL if tested else values[top] > 0
    axes.barh(range(len(top)), values[top], color=np.where(red, RED, GREY if tested else BLUE))
    axes.set_yticks(range(len(top)), map(text, one.region.values[top]), fontsize=8)
    untested = "top regions" + "; descriptive" * ("note" in one.attrs)
    title = f"red where p ≤ {LEVEL} ({P_MAPS[variable]})" if tested else untested
    axes.set(xlabel="statistic" if tested else variable.replace("_", " "), title=titled(one, title), ymargin=0.01)
    return figure


def components(cohort: Cohort, design: Design, node: int, **options: Any) -> Figure:
    """The three of a node's components that relate most to the phenotype, with a point for each subject.

    `node` is a value of a result's ``node``, such as ``int(result.statistic.idxmax())``. `options` are `skpcr`'s
    ``components``, ``kernel``, ``operator`` and ``connectivity``.
    """
    vectors, model = node_components(cohort, design, node, **options)
    if len(model.phenotypes) > 1:
        raise InputError("This design tests several phenotypes. Make one that tests the phenotype to draw.")
    (name, tested), (contrasts,) = *model.phenotypes.items(), model.contrasts.values()
    adjusted = unit_residuals(vectors.astype(np.float64), model.basis)
    shares = ((tested.T @ adjusted) ** 2).sum(axis=0)
    chosen = np.argsort(-shares)[:3]
    figure, axes = panels(3.3 * len(chosen), 3.2, len(chosen), sharey=True)
    levels = [label.removeprefix(f"{name}: ").rpartition(" vs ") for label in contrasts]
    grouped, x = all(level[1] for level in levels), next(iter(contrasts.values()))
    for panel, component in zip(axes, chosen, strict=True):
        if grouped:
            x = sum(at * column for at, column in enumerate(contrasts.values(), 1)) + np.zeros(len(vectors))
            means = pd.Series(adjusted[:, component]).groupby(x).mean()
            panel.hlines(means, means.index - 0.25, means.index + 0.25, color=RED)
            panel.set_xticks(
                range(len(levels) + 1), [text(levels[0][2], 14), *(text(level[0], 14) for level in levels)]
            )
            x = x + np.random.default_rng(0).uniform(-0.15, 0.15, len(x))
        panel.plot(x, adjusted[:, component], "o", color=BLUE, markersize=4, alpha=0.7, markeredgewidth=0)
        panel.set_xlabel(text(name if grouped else next(iter(contrasts))))
        panel.set_title(f"Component {component + 1}, partial R² {shares[component]:.2f}", fontsize=10)
    axes[0].set_ylabel("score, less the covariates")
    figure.suptitle(f"Node {node}; descriptive", fontsize=11)
    return figure


def power(*, effects: Numbers = (0.1, 0.15, 0.2, 0.3), fwhm_voxels: float = 3, **options: Any) -> Figure:
    """BWAS's power by sample size, a curve for each effect. `options` are `cw.power`'s ``nodes`` and ``alpha``."""
    chosen = parse_numbers(
        "effects", effects, lambda effect: 0 < effect < np.inf, "Give numbers above 0, such as 0.1,0.2."
    )
    last = power_analysis.power(effect=chosen[0], power=0.99, fwhm_voxels=fwhm_voxels, **options)
    subjects = np.linspace(0, last.subjects, 200)
    figure, (axes,) = panels(6, 3.8)
    for effect in chosen:
        axes.plot(
            subjects, power_analysis.detection(effect * subjects**0.5, last.threshold, fwhm_voxels), label=f"{effect:g}"
        )
    axes.axhline(0.8, color=GREY, linestyle=":")
    axes.set(xlabel="subjects", ylabel="power", xmargin=0, title=f"BWAS peak test, FWHM {fwhm_voxels:g} voxels")
    axes.legend(title="effect, z/√n", frameon=False, loc="lower right")
    return figure


def discovery_rate(result: Result) -> Figure:
    """The share of connections that `glm` found at each resolution."""
    whole = loaded(result, ["glm"], several=["phenotype", "resolution"])
    figure, (axes,) = panels(6, 3.6)
    for place, one in slices_of(whole, ["phenotype"]):
        table = resolution_table(one).sort_values("resolution")
        label = "".join(f"{text(name)}: " for name in place.values()) + f"omnibus p = {one.p_omnibus.item():.3g}"
        axes.plot(table.resolution, 100 * table.share, "o-", label=label, clip_on=False)
    level = provenance_of(whole)["options"]["fdr"]
    axes.set(xlabel="parcels", ylabel="connections found (%)", title=f"Discoveries at FDR {level:g}", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def adaptive(result: Result) -> Figure:
    """Each single test of `taspu` or `tanbs` by density, with the adaptive tests that combine them."""
    one = loaded(result, ["taspu", "tanbs"])
    dim = str(one.p_single.dims[-1])
    figure, axes = panels(9.5, 3.8, 2, sharey=True)
    for panel, (place, own) in zip(axes, slices_of(one, ["association"]), strict=True):
        for _, single in slices_of(own, [dim]):
            label = f"{single[dim].item():g}".replace("inf", "∞")
            panel.plot(own.density_reached, single.p_single, "o-", markersize=3, linewidth=1, label=label)
        panel.axhline(LEVEL, color=GREY, linestyle=":")
        panel.set_title(
            f"{place['association'].capitalize()}s: doubly adaptive p = {own.p_doubly.item():.3g}", fontsize=10
        )
        panel.set(xlabel="density of the precision matrix", yscale="log")
    axes[0].set(ylabel="p of each single test", ylim=(0.7 * min(one.p_single.min().item(), LEVEL), 1.2))
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[0].yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes[0].get_legend_handles_labels(), title=dim, loc="outside right center", frameon=False)
    figure.suptitle(titled(one, f"triply adaptive p = {one.p.item():.3g}"), fontsize=11)
    return figure
