"""Options as fields of dataclasses, from which both a function's keywords and a command's flags are made."""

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
    convert: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Switch:
    """A flag without a value, which sets its option to False."""

    name: str
    help: str


def keywords(group: Callable[..., Any]) -> Iterator[Parameter]:
    """The parameters of a class or function, with any that is itself a dataclass spread into its own."""
    for each in signature(group).parameters.values():
        if dataclasses.is_dataclass(each.annotation):
            yield from keywords(each.annotation)  # type: ignore[arg-type]
        else:
            yield each.replace(kind=Parameter.KEYWORD_ONLY)


def gather(group: Callable[..., Group], values: Mapping[str, Any]) -> Group:
    """Call `group` with those of `values` that are among its `keywords`."""
    return group(
        **{
            name: gather(each.annotation, values) if nested else values[name]
            for name, each in signature(group).parameters.items()
            if (nested := dataclasses.is_dataclass(each.annotation)) or name in values
        }
    )
