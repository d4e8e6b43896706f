"""A method's command, made from its declaration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Context, Option

from cwas_dask import catalogue
from cwas_dask.arguments.options import Flag, Switch, gather, keywords
from cwas_dask.cli import shared_options as shared
from cwas_dask.cli.words import OVERRIDDEN
from cwas_dask.errors import InputError, check_choice, listing, warn
from cwas_dask.spelling import flag

_PRIMARY = Option(
    metavar="mass|cluster|tfce|peak|fdr|network",
    help="The correction that gives the verdict.  [default: mass; peak for regions or under 999 permutations]",
)


@dataclass(frozen=True)
class Correction:
    """The options of a method whose p-values do not come corrected."""

    primary: Annotated[str | None, _PRIMARY] = None
    cluster_p: Annotated[float | None, Option(metavar="P", help="Forms clusters.  [default: 0.001]")] = None
    each_phenotype: Annotated[bool, Option("--each-phenotype", help="Correct each phenotype alone.")] = False
    also: Annotated[
        list[str] | None, Option(metavar="METHOD", help="Run this too, with the options it has, into DIR/METHOD.")
    ] = None


@dataclass(frozen=True)
class Labels:
    """The options that name the findings, for a method that takes no atlas itself."""

    atlas: Annotated[list[str] | None, Option(metavar="FILE [RIGHT]", help="Labels the clusters.")] = None
    atlas_labels: Annotated[str | None, Option(metavar="FILE", help="The atlas's numbers and names.")] = None


def flags(group: Callable[..., Any]) -> Iterator[Parameter]:
    """Typer's parameters for the options of a declaration, whose annotations hold a `Flag`, a `Switch` or both."""
    for option in keywords(group):
        for mark in option.annotation.__metadata__:
            annotation: Any
            if isinstance(mark, Switch):
                annotation = Annotated[bool, Option(flag(mark.name), help=mark.help)]
                yield option.replace(name=mark.name, annotation=annotation, default=False)
            elif mark.type is None:
                annotation = Annotated[option.annotation.__origin__, Option(metavar=mark.metavar, help=mark.help)]
                yield option.replace(annotation=annotation)
            else:
                # The default in Python may not be of the flag's type, so None stands for it.
                annotation = Annotated[mark.type | None, Option(metavar=mark.metavar, help=mark.help)]
                default = Parameter.empty if option.default is Parameter.empty else None
                yield option.replace(annotation=annotation, default=default)


def from_flags(group: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Make an instance of a declaration from the flags that were `given`. Its other options keep their defaults."""
    values = {}
    for option in keywords(group):
        value = given.get(option.name)
        for mark in option.annotation.__metadata__:
            if isinstance(mark, Flag) and value not in (None, []):
                values[option.name] = mark.convert(value) if mark.convert else value
            elif isinstance(mark, Switch) and given.get(mark.name):
                if option.name in values:
                    warn(f"{flag(option.name)} is not used, since {flag(mark.name)} is given. Give one of them.")
                values[option.name] = False
    return gather(group, values)


def not_passed_on(name: str, other: str, given: dict[str, Any]) -> list[str]:
    """The warnings for running `--also other` with the flags that were `given` to the method `name`."""
    check_choice("method", other, catalogue.methods("nodewise"))
    if other == name:
        return [f"--also {other} repeats the same analysis in a second folder. Leave it out."]
    known = {option.name for option in flags(catalogue.declaration(other))}
    lacking = [
        option.name
        for option in flags(catalogue.declaration(name))
        if option.name not in known and given.get(option.name) not in (None, [], option.default)
    ]
    if "max_permutations" in lacking:
        raise InputError(f"{other} has no --max-permutations. Run it apart, or leave that option out.")
    if not lacking:
        return []
    return [f"--also {other} runs without {listing(map(flag, lacking), 99)}, which that method does not have."]


def method_command(name: str) -> Callable[..., None]:
    """The command of the method `name`. Its signature, from which Typer makes the flags, depends on the method."""
    from cwas_dask.io.storage.location import Location
    from cwas_dask.results.attributes import with_warnings
    from cwas_dask.run import run
    from cwas_dask.study.network_choice import NetworkChoice

    declaration = catalogue.declaration(name)
    method_flags = list(flags(declaration))
    design_options = shared.DesignOptions if declaration.needs_design else shared.OptionalDesign
    needs_correction = not declaration.report.corrected
    has_atlas = any(option.name == "atlas" for option in method_flags)

    def command(context: Context, **given: Any) -> None:
        correction = gather(Correction, given)
        output = gather(shared.OutputOptions, given)
        labels = {} if has_atlas else vars(gather(Labels, given))
        design = gather(design_options, given).design()

        # For each output folder: its method, and the warnings about options that go unused there.
        methods = {output.out: from_flags(declaration, given)}
        unused = {output.out: context.meta[OVERRIDDEN]}
        for other in correction.also or ():
            folder = f"{output.out}/{other}"
            unused[folder] = unused[output.out] + not_passed_on(name, other, given)
            methods[folder] = from_flags(catalogue.declaration(other), given)

        correction_options: dict[str, Any] = {}
        if needs_correction:
            correction_options = vars(from_flags(NetworkChoice, given)) | {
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
            run(list(methods.values()), Location.of(given["store"]), design, correction_options, write)

    parameters = [Parameter("store", Parameter.KEYWORD_ONLY, annotation=shared.Store)]
    parameters += [*keywords(design_options), *method_flags, *keywords(shared.OutputOptions)]
    if needs_correction:
        parameters += [*flags(NetworkChoice), *keywords(Correction)]
    if not has_atlas:
        parameters += keywords(Labels)
    parameters.append(Parameter("context", Parameter.KEYWORD_ONLY, annotation=Context))
    vars(command)["__signature__"] = Signature(parameters)
    return command
