"""Options as fields of dataclasses, which are filled from a function's keywords or from a command's flags."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any, TypeVar

Group = TypeVar("Group")


@dataclass(frozen=True)
class Flag:
    """How an option reads on the command line, as in ``Annotated[int, Flag("K", "The most components.")]``."""

    metavar: str
    help: str | None = None
    type: Any = None  # str or list[str], for an option whose type in Python is not a plain one
    convert: Callable[[Any], Any] | None = None  # turns the flag's value into the option's


@dataclass(frozen=True)
class Switch:
    """A flag without a value, which sets its option to False."""

    name: str
    help: str


def keywords(group: Callable[..., Any]) -> Iterator[Parameter]:
    """The parameters of a class or function. One whose type is a dataclass is replaced by that class's fields."""
    for parameter in signature(group).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            yield from keywords(parameter.annotation)  # type: ignore[arg-type]
        else:
            yield parameter.replace(kind=Parameter.KEYWORD_ONLY)


def gather(group: Callable[..., Group], values: Mapping[str, Any]) -> Group:
    """Call `group` with those of `values` that are among its `keywords`, and build its dataclasses from them too."""
    arguments: dict[str, Any] = {}
    for name, parameter in signature(group).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            arguments[name] = gather(parameter.annotation, values)  # type: ignore[arg-type]
        elif name in values:
            arguments[name] = values[name]
    return group(**arguments)
