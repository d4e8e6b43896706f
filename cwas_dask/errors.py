"""What the package raises and warns, and the phrases its messages share."""

import difflib
import logging
import numbers
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from cwas_dask.limits import MOST
from cwas_dask.spelling import flag, for_caller


class InputError(ValueError):
    """A file or option cannot be used. The message names it, the cause and the mend."""

    def __str__(self) -> str:
        return for_caller(super().__str__())


class CwasWarning(UserWarning):
    """The analysis goes on, but the user should know: a subject was dropped, say."""


def _respelt(record: logging.LogRecord) -> bool:
    """What the package logs names options in the caller's language too."""
    record.msg = for_caller(str(record.msg))
    return True


logging.getLogger("cwas_dask").addFilter(_respelt)

_collected: ContextVar[tuple[list[str], ...]] = ContextVar("collected", default=())


def warn(message: str, shareable: str | None = None) -> None:
    """Give a `CwasWarning`, and pass its text to every `collecting_warnings` that is open.

    If the message quotes a subject's values, give a `shareable` one too. Results and reports keep that instead.
    """
    for messages in _collected.get():
        messages.append(for_caller(shareable or message))
    warnings.warn(for_caller(message), CwasWarning, stacklevel=3)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the text of each warning that `warn` gives meanwhile."""
    messages: list[str] = []
    token = _collected.set((*_collected.get(), messages))
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 node" or "2,000 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Collection[str]) -> str:
    """The mend for a name that is not among `known`."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    close = close or [folded for folded in by_folded if name.casefold() in folded][:3]
    if close:
        return f"Did you mean {' or '.join(repr(by_folded[match]) for match in close)}?"
    return f"Choose from: {listing(known, 20)}."


def check_choice(option: str, value: str, known: Collection[str]) -> None:
    """Refuse a value that is not among `known`, and suggest the nearest."""
    if value not in known:
        raise InputError(f"{value!r} is not a known {option}. {suggestion(str(value), known)}")


def check_limit(option: str, value: object) -> None:
    """Refuse a number above the option's limit in `cwas_dask.limits`, if it has one."""
    if option in MOST and isinstance(value, numbers.Real) and value > MOST[option]:  # type: ignore[operator]
        shown = f"{value:,}" if value < 10**40 else "too large"
        raise InputError(f"{flag(option)} is {shown}, and the limit is {MOST[option]:,}. Give a smaller number.")


def check_count(option: str, value: object, least: int) -> int:
    """Return the value as an int. Refuse it unless it is a whole number from `least` up to the option's limit."""
    check_limit(option, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{flag(option)} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def check_positive(option: str, value: float | None) -> None:
    """Refuse a value unless it is None, or a number above zero and within the option's limit."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < float("inf")):
        raise InputError(f"{flag(option)} is {value!r}. Give a number above zero, or leave it out.")
    check_limit(option, value)


def raise_all(problems: Sequence[str], most: int = 50) -> None:
    """Raise one error that lists every problem, if there are any."""
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        lines = [f"  - {problem}" for problem in problems[:most]]
        if len(problems) > most:
            lines.append(f"  - and {len(problems) - most:,} more")
        raise InputError("\n".join([f"{len(problems):,} problems:", *lines]))


def warn_once(doubts: Iterable[tuple[object, str]]) -> None:
    """Given (file, doubt), give each doubt once, under the first file that raised it."""
    files = defaultdict(list)
    for file, doubt in doubts:
        files[doubt].append(file)
    for doubt, (first, *others) in files.items():
        if others:
            warn(f"{first} and {counted(len(others), 'other')}: {doubt}")
        else:
            warn(f"{first}: {doubt}")
