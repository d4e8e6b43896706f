"""A method's command, made from its declaration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Context, Option

from cwas_dask import catalogue
from cwas_dask.arguments.options import Flag, Switch, gather, keywords
from cwas_dask.cli import shared_options as o
from cwas_dask.cli.words import OVERRIDDEN
from cwas_dask.errors import InputError, check_choice, listing, warn

_PRIMARY = Option(
    metavar="mass|cluster|tfce|peak|fdr|network",
    help="The correction that gives the verdict.  [default: mass; peak for regions or under 999 permutations]",
)


@dataclass(frozen=True)
class Correction:
    """For a method whose p-values do not come corrected."""

    primary: Annotated[str | None, _PRIMARY] = None
    cluster_p: Annotated[float | None, Option(metavar="P", help="Forms clusters.  [default: 0.001]")] = None
    each_phenotype: Annotated[bool, Option("--each-phenotype", help="Correct each phenotype alone.")] = False
    also: Annotated[
        list[str] | None, Option(metavar="METHOD", help="Run this too, with the options it has, into DIR/METHOD.")
    ] = None


@dataclass(frozen=True)
class Labels:
    """For a method that takes no atlas itself."""

    atlas: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="Labels the clusters.")] = None
    atlas_labels: Annotated[str | None, Option(metavar="FILE", help="The atlas's numbers and names.")] = None


def flags(group: Callable[..., Any]) -> Iterator[Parameter]:
    """Typer's parameters for the options of a declaration."""
    for each in keywords(group):
        for mark in each.annotation.__metadata__:
            if isinstance(mark, Switch):
                switch = Annotated[bool, Option(_spelled(mark.name), help=mark.help)]
                yield each.replace(name=mark.name, annotation=switch, default=False)
            elif mark.type is None:
                yield each.replace(
                    annotation=Annotated[each.annotation.__origin__, Option(metavar=mark.metavar, help=mark.help)]
                )
            else:
                annotation: Any = Annotated[mark.type | None, Option(metavar=mark.metavar, help=mark.help)]
                yield each.replace(annotation=annotation, default=each.empty if each.default is each.empty else None)


def _spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def from_flags(group: Callable[..., Any], given: dict[str, Any]) -> Any:
    """A declaration, with each of its options that is among the `given` flags."""
    values = {}
    for each in keywords(group):
        for mark in each.annotation.__metadata__:
            if isinstance(mark, Flag) and (value := given.get(each.name)) not in (None, []):
                values[each.name] = mark.convert(value) if mark.convert else value
            elif isinstance(mark, Switch) and given.get(mark.name):
                if each.name in values:
                    warn(f"{_spelled(each.name)} is not used, since {_spelled(mark.name)} is given. Give one of them.")
                values[each.name] = False
    return gather(group, values)


def not_passed_on(name: str, other: str, given: dict[str, Any]) -> list[str]:
    """The warnings for running `--also other` with the flags that were `given` to the method `name`."""
    check_choice("method", other, catalogue.methods("nodewise"))
    if other == name:
        return [f"--also {other} repeats the same analysis in a second folder. Leave it out."]
    known = {flag.name for flag in flags(catalogue.declaration(other))}
    lacking = [
        flag.name
        for flag in flags(catalogue.declaration(name))
        if flag.name not in known and given.get(flag.name) not in (None, [], flag.default)
    ]
    if "max_permutations" in lacking:
        raise InputError(f"{other} has no --max-permutations. Run it apart, or leave that option out.")
    if not lacking:
        return []
    return [f"--also {other} runs without {listing(map(_spelled, lacking), 99)}, which that method does not have."]


def method_command(name: str) -> Callable[..., None]:
    from cwas_dask.io.storage.location import Location
    from cwas_dask.results.attributes import with_warnings
    from cwas_dask.run import run
    from cwas_dask.study.network_choice import NetworkChoice

    kind = catalogue.declaration(name)
    own, designs = list(flags(kind)), o.DesignOptions if kind.needs_design else o.OptionalDesign
    labelled = "atlas" not in [each.name for each in own]
    own += [] if kind.report.corrected else flags(NetworkChoice)

    def command(context: Context, **given: Any) -> None:
        correction, output = gather(Correction, given), gather(o.OutputOptions, given)
        labels = vars(gather(Labels, given)) if labelled else {}
        design, methods = gather(designs, given).design(), {output.out: from_flags(kind, given)}
        unused = {output.out: context.meta[OVERRIDDEN]}  # for each folder, the warnings of options that go unused
        for other in correction.also or ():
            folder = f"{output.out}/{other}"
            unused[folder] = unused[output.out] + not_passed_on(name, other, given)
            methods[folder] = from_flags(catalogue.declaration(other), given)
        corrections: dict[str, Any] = {}
        if not kind.report.corrected:
            corrections = vars(from_flags(NetworkChoice, given)) | {
                "primary": correction.primary,
                "cluster_p": correction.cluster_p,
                "across_phenotypes": not correction.each_phenotype,
            }

        def write(results: list[Any]) -> None:
            by_folder = {}
            for folder, result in zip(methods, results, strict=True):
                for message in unused[folder]:
                    warn(message)
                by_folder[folder] = with_warnings(result, unused[folder])
            output.save(by_folder, **labels)

        with output.connected(given.get("workers")):
            run(list(methods.values()), Location.of(given["store"]), design, corrections, write)

    groups = [o.OutputOptions, *[Correction] * (not kind.report.corrected), *[Labels] * labelled]
    store = Parameter("store", Parameter.KEYWORD_ONLY, annotation=o.Store)
    parameters = [store, *keywords(designs), *own, *(each for group in groups for each in keywords(group))]
    parameters.append(Parameter("context", Parameter.KEYWORD_ONLY, annotation=Context))
    vars(command)["__signature__"] = Signature(parameters)
    return command
