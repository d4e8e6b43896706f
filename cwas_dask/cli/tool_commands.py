"""Commands that plan a study, make parcels, or start from saved results."""

from typing import Annotated, Any

from typer import Argument, Option

import cwas_dask as cw
from cwas_dask.cli import shared_options as shared
from cwas_dask.errors import InputError, listing, warn


def plan(
    store: Annotated[str | None, Argument(metavar="[STORE]", help="A cohort store; or give the sizes.")] = None,
    subjects: Annotated[int | None, Option(metavar="N")] = None,
    nodes: Annotated[int | None, Option(metavar="N")] = None,
    frames: Annotated[int | None, Option(metavar="N", help="Per subject, after any compression.")] = None,
    space: Annotated[str, Option(metavar="volume|surface|regions")] = "volume",
    method: Annotated[str, Option(metavar="NAME", help="A node-wise method.")] = "skpcr",
    permutations: Annotated[int, Option(metavar="M", help="The smallest p-value is 1/(M+1).")] = 2000,
    components: Annotated[int | None, Option(metavar="K", help="The most components to use.")] = None,
    solver: Annotated[
        str | None, Option(metavar="exact|streaming|sampled", help="[default: exact up to 3,000 subjects]")
    ] = None,
    connectivity: Annotated[str, Option(metavar="z|r")] = "z",
    seed_mask: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="Test only these nodes.")] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Single-threaded workers to plan for.")] = None,
    memory: shared.Memory = None,
    bits: Annotated[int | None, Option(metavar="16|32", help="Of a stored value.  [default: as for ingest]")] = None,
    inference: Annotated[str, Option(metavar="auto|permutation|robust")] = "auto",
    bandwidth: Annotated[
        str | None, Option(metavar="SIZE", help="Bytes a second for all workers, such as 2GB.")
    ] = None,
    latency: Annotated[
        str | None, Option(metavar="TIME", help="Of a request, such as 30ms.  [default: measured]")
    ] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="Where the run will write; nothing is written.")] = None,
) -> None:
    """Estimate a run's blocks, memory, reading and time."""
    options: dict[str, Any] = dict(locals())
    del options["store"]
    print(cw.plan(cw.open_cohort(store) if store else None, **options))
    print("Times are projected from short trials on this machine.")


def power(
    subjects: Annotated[int | None, Option(metavar="N")] = None,
    effect: Annotated[float | None, Option(metavar="X", help="z/sqrt(n); about half of Cohen's d.")] = None,
    power: Annotated[float | None, Option(metavar="SHARE", help="Such as 0.9.")] = None,
    fwhm_voxels: Annotated[float | None, Option(metavar="X", help="The smoothness, in voxels.")] = None,
    nodes: Annotated[int | None, Option(metavar="N", help="Voxels searched.  [default: 47636]")] = None,
    alpha: Annotated[float, Option(metavar="P", help="The family-wise level.")] = 0.05,
    pilot: Annotated[str | None, Option(metavar="DIR", help="A bwas result, for effect and smoothness.")] = None,
) -> None:
    """The power of bwas: give two of --subjects, --effect and --power."""
    print(cw.power(**locals()))


def parcellate(
    store: shared.Store,
    output: shared.OutputOptions,
    atlas: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="An image of labels.")] = None,
    atlas_labels: Annotated[str | None, Option(metavar="FILE", help="The atlas's numbers and names.")] = None,
    resolutions: Annotated[str | None, Option(metavar="LIST", help="Numbers of BASC parcels, such as 10,50.")] = None,
    atoms: Annotated[int, Option(metavar="N", help="Small regions to grow, then cluster.")] = 500,
    bootstraps: Annotated[int, Option(metavar="N", help="Resamples of each subject's series.")] = 100,
    group_bootstraps: Annotated[int, Option(metavar="N", help="Resamples of the subjects.")] = 500,
    random_state: shared.RandomState = 0,
    workers: shared.Workers = None,
    memory: shared.Memory = None,
) -> None:
    """Apply an atlas, or derive parcels at many resolutions by BASC."""
    options: dict[str, Any] = {name: value for name, value in locals().items() if name not in ("store", "output")}
    with output.connected(workers):
        output.save({output.out: cw.parcellate(cw.open_cohort(store), **options)})


def meta(
    results: Annotated[list[str], Argument(metavar="RESULTS...", help="The sites' output folders.")],
    output: shared.SaveOptions,
    method: Annotated[str, Option(metavar="fisher|stouffer")] = "fisher",
    variable: Annotated[str, Option(metavar="NAME", help="The p-values to combine.")] = "p",
    primary: Annotated[str, Option(metavar="fdr|bonferroni", help="The correction that gives the verdict.")] = "fdr",
    splits: Annotated[int, Option(metavar="N", help="Random halvings of the sites, for reproducibility.")] = 0,
    random_state: shared.RandomState = 0,
    dice_variable: Annotated[str, Option(metavar="NAME", help="The p map to threshold for overlap.")] = "p",
    dice_threshold: Annotated[float, Option(metavar="P", help="Its threshold.")] = 0.001,
    dice_mask: Annotated[list[str] | None, Option(metavar="FILE", help="A further binary map to compare.")] = None,
) -> None:
    """Combine sites' p-values, and measure their Dice overlap."""
    options: dict[str, Any] = {name: value for name, value in locals().items() if name != "output"}
    output.save({output.out: cw.meta(**options)})


def _cluster_of(result: Any, folder: str, cluster: int, tested: list[str]) -> Any:
    """A mask of the nodes in one cluster of the `result` that was saved in `folder`."""
    if "phenotype" in result.dims:
        known = result.phenotype.values.tolist()
        if len(tested) > 1 or tested[0] not in known:
            raise InputError(f"{folder}: it has clusters for {listing(known)}. Give one of them as --test.")
        result = result.sel(phenotype=tested[0])
    if "cluster" not in result or not 1 <= cluster <= result.cluster.max():
        raise InputError(f"{folder}: it has no cluster {cluster}. Take a number from its clusters.tsv.")
    return result.cluster == cluster


def follow_up(
    store: shared.Store,
    design: shared.DesignOptions,
    output: shared.SaveOptions,
    result: Annotated[str | None, Option(metavar="DIR", help="The output folder that has the cluster.")] = None,
    cluster: Annotated[int, Option(metavar="N", help="Its number in clusters.tsv.")] = 1,
    seed_mask: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="A seed in place of a cluster.")] = None,
    connectivity: Annotated[str | None, Option(metavar="z|r", help="[default: that of --result, or z]")] = None,
    remote: shared.ClusterOptions = shared.LOCAL,
) -> None:
    """Map which connections drive a cluster, and in which direction. Descriptive."""
    from cwas_dask.results.attributes import open_result, provenance_of

    if bool(result) == bool(seed_mask):
        raise InputError("Name the seed with --result DIR and --cluster N, or else with --seed-mask.")
    if seed_mask and cluster != 1:
        warn("--cluster is not used, since the seed is --seed-mask. Give --result in its place, or leave it out.")
    seed: Any = seed_mask
    scale: Any = connectivity
    if result:
        saved = open_result(result)
        scale = connectivity or provenance_of(saved).get("options", {}).get("connectivity")
        seed = _cluster_of(saved, result, cluster, design.test)
    with remote.connected():
        described = cw.follow_up(cw.open_cohort(store), design.design(), seed, connectivity=scale or "z")
        output.save({output.out: described})


def report(
    result: Annotated[str, Argument(metavar="DIR", help="The output folder of a run.")],
    figures: Annotated[str | None, Option(metavar="svg|pdf|png", help="Also save each picture in DIR/figures.")] = None,
) -> None:
    """Write a result's report.html again."""
    figure_format: Any = figures  # `write_report` checks the choice
    print(f"The report is {cw.write_report(result, figures=figure_format)}")
