"""The descriptions of parameters that several public functions share, so that each is written once."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# Each value is a whole numpydoc entry, or several.
SHARED: dict[str, str] = {}


def with_shared_text(function: Function) -> Function:
    """Replace each line of a docstring such as ``%(workers)s`` by that entry of `SHARED`."""

    def entry(line: re.Match[str]) -> str:
        indent, name = line.groups()
        return textwrap.indent(textwrap.dedent(SHARED[name]).strip(), indent)

    if function.__doc__:  # python -OO removes it
        function.__doc__ = re.sub(r"(?m)^( *)%\((\w+)\)s$", entry, function.__doc__)
    return function
