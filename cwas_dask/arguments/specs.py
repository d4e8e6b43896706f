"""Options that read the same in Python and in a shell: lists, and calls such as `polynomial(degree=3)`."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from cwas_dask.errors import InputError, check_choice, check_limit
from cwas_dask.spelling import flag

Parameters = Mapping[str, Mapping[str, float | None]]  # name to its parameters and their defaults
Numbers = str | float | Sequence[float]

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(]*\))")
_NUMBER = re.compile(r"\s*-?([0-9]+\.?[0-9]*|\.[0-9]+)(e-?[0-9]{1,2})?\s*")


@dataclass(frozen=True)
class Spec:
    """A kernel or an operator: its name, and the values of its parameters."""

    name: str
    values: tuple[tuple[str, float], ...] = ()

    def get(self, parameter: str) -> float | None:
        return dict(self.values).get(parameter)

    def __str__(self) -> str:
        values = ", ".join(f"{name}={value:.12g}" for name, value in self.values)
        return f"{self.name}({values})" if values else self.name


def parse_specs(option: str, texts: str | Sequence[str], known: Parameters) -> tuple[Spec, ...]:
    """Read one spec or several, given as a list or separated by commas. A repeated one counts once."""
    joined = texts if isinstance(texts, str) else ",".join(map(str, texts))
    specs = [_parse(option, text.strip(), known) for text in _COMMA_OUTSIDE_BRACKETS.split(joined)]
    return tuple(dict.fromkeys(specs))


def _parse(option: str, text: str, known: Parameters) -> Spec:
    """Read a text such as ``gaussian``, ``polynomial(3)`` or ``polynomial(degree=3)``."""
    name, _, arguments = text.removesuffix(")").partition("(")
    name = re.sub("[ _]", "-", name.strip().lower()).replace("normalized", "normalised")
    check_choice(option, name, known)
    values = dict(known[name])
    parameters = list(values)
    for position, argument in enumerate(filter(str.strip, arguments.split(","))):
        parameter, _, number = argument.rpartition("=")
        parameter = parameter.strip()
        if not parameter and position < len(parameters):
            parameter = parameters[position]
        if parameter not in parameters or not _NUMBER.fullmatch(number):
            form = ", ".join(f"{known_parameter}=NUMBER" for known_parameter in parameters)
            raise InputError(f"The {option} {text!r} cannot be read. Write {name}({form}).")
        if parameter != "offset" and float(number) <= 0:
            raise InputError(f"In the {option} {text!r}, {parameter} must be above zero.")
        values[parameter] = float(number)
    return Spec(name, tuple((parameter, value) for parameter, value in values.items() if value is not None))


def parse_numbers(option: str, given: Numbers, allowed: Callable[[float], bool], mend: str) -> tuple[float, ...]:
    """Read one number or several, given as a list or separated by commas. Return the distinct ones, ascending."""
    items: Iterable[str | float]
    if isinstance(given, str):
        items = given.split(",")
    elif isinstance(given, Iterable):
        items = given
    else:
        items = [given]
    try:
        numbers = tuple(sorted({float(item) for item in items}))
    except (ValueError, TypeError):
        numbers = ()
    if not numbers or not all(map(allowed, numbers)):
        raise InputError(f"{flag(option)} is {given!r}. {mend}")
    check_limit(option, numbers[-1])
    return numbers
