"""Options that read the same in Python and in a shell: lists, and calls such as `polynomial(degree=3)`."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from cwas_dask.errors import InputError, check_choice, check_limit
from cwas_dask.spelling import flag

Parameters = Mapping[str, Mapping[str, float | None]]  # name to its parameters and their defaults
Numbers = str | float | Sequence[float]


@dataclass(frozen=True)
class Spec:
    name: str
    values: tuple[tuple[str, float], ...] = ()

    def get(self, parameter: str) -> float | None:
        return dict(self.values).get(parameter)

    def __str__(self) -> str:
        values = ", ".join(f"{name}={value:.12g}" for name, value in self.values)
        return f"{self.name}({values})" if values else self.name


def parse_specs(option: str, texts: str | Sequence[str], known: Parameters) -> tuple[Spec, ...]:
    """One spec or several, as a list or separated by commas."""
    parts = re.split(r",(?![^(]*\))", texts if isinstance(texts, str) else ",".join(map(str, texts)))
    return tuple(dict.fromkeys(_parse(option, part.strip(), known) for part in parts))


def _parse(option: str, text: str, known: Parameters) -> Spec:
    name, _, arguments = text.removesuffix(")").partition("(")
    name = re.sub("[ _]", "-", name.strip().lower()).replace("normalized", "normalised")
    check_choice(option, name, known)
    values = dict(known[name])
    for position, argument in enumerate(filter(str.strip, arguments.split(","))):
        parameter, _, number = argument.rpartition("=")
        parameter = parameter.strip() or [*values, ""][min(position, len(values))]
        if parameter not in values or not re.fullmatch(r"\s*-?([0-9]+\.?[0-9]*|\.[0-9]+)(e-?[0-9]{1,2})?\s*", number):
            form = ", ".join(f"{each}=NUMBER" for each in values)
            raise InputError(f"The {option} {text!r} cannot be read. Write {name}({form}).")
        if parameter != "offset" and float(number) <= 0:
            raise InputError(f"In the {option} {text!r}, {parameter} must be above zero.")
        values[parameter] = float(number)
    return Spec(name, tuple((parameter, value) for parameter, value in values.items() if value is not None))


def parse_numbers(option: str, given: Numbers, allowed: Callable[[float], bool], mend: str) -> tuple[float, ...]:
    """The distinct numbers, ascending, in a list or separated by commas."""
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    try:
        numbers = tuple(sorted({float(item) for item in items}))
    except (ValueError, TypeError):
        numbers = ()
    if not numbers or not all(map(allowed, numbers)):
        raise InputError(f"{flag(option)} is {given!r}. {mend}")
    check_limit(option, numbers[-1])
    return numbers
